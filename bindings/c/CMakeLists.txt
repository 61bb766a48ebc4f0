# The target `ringsum::ringsum`: the static library and its header. Add this folder with
# `add_subdirectory`, and link to it.
cmake_minimum_required(VERSION 3.20)
project(ringsum NONE)

set(RINGSUM_TARGET "" CACHE STRING
    "Rust's name for the core and its float ABI, such as thumbv7em-none-eabihf; empty for the host")
set(RINGSUM_CARGO_DIR "${CMAKE_CURRENT_BINARY_DIR}/cargo" CACHE PATH "Where Cargo builds")
find_program(RINGSUM_CARGO cargo HINTS "$ENV{HOME}/.cargo/bin" NO_CMAKE_FIND_ROOT_PATH REQUIRED)

if(RINGSUM_TARGET)
  set(target_flags --target "${RINGSUM_TARGET}")
elseif(CMAKE_CROSSCOMPILING)
  message(FATAL_ERROR "Set RINGSUM_TARGET to Rust's name for your core, such as thumbv7em-none-eabihf")
endif()

set(library "${RINGSUM_CARGO_DIR}/${RINGSUM_TARGET}/device/libringsum_c.a")
cmake_path(NORMAL_PATH library)
# It runs at every build, and Cargo decides whether there is anything to do.
add_custom_target(ringsum_cargo
  COMMAND "${RINGSUM_CARGO}" rustc --locked --package ringsum-c --crate-type staticlib
          --profile device --target-dir "${RINGSUM_CARGO_DIR}" ${target_flags}
  WORKING_DIRECTORY "${CMAKE_CURRENT_SOURCE_DIR}"
  BYPRODUCTS "${library}"
  VERBATIM)

add_library(ringsum::ringsum STATIC IMPORTED GLOBAL)
add_dependencies(ringsum::ringsum ringsum_cargo)
set_target_properties(ringsum::ringsum PROPERTIES
  IMPORTED_LOCATION "${library}"
  INTERFACE_INCLUDE_DIRECTORIES "${CMAKE_CURRENT_SOURCE_DIR}/include")
if(RINGSUM_TARGET MATCHES "-none-")
  # This is what drops the policies that a program never starts.
  target_link_options(ringsum::ringsum INTERFACE "LINKER:--gc-sections")
endif()
