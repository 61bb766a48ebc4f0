cmake_minimum_required(VERSION 3.20)
set(CMAKE_TOOLCHAIN_FILE "${CMAKE_CURRENT_SOURCE_DIR}/cortex-m4.cmake" CACHE FILEPATH "")
project(ringsum_example C)

set(RINGSUM_TARGET thumbv7em-none-eabihf CACHE STRING "")
add_subdirectory(.. ringsum)

add_executable(mps2-an386-c.elf main.c board.c)
target_link_libraries(mps2-an386-c.elf PRIVATE ringsum::ringsum gcc)
target_compile_options(mps2-an386-c.elf PRIVATE
  -std=c11 -Os -ffreestanding -Wall -Wextra -Wpedantic -Wconversion -Wshadow -Werror)
# With no C library there is no heap to use by accident.
target_link_options(mps2-an386-c.elf PRIVATE
  -nostdlib "-T${CMAKE_CURRENT_SOURCE_DIR}/mps2-an386.ld" "LINKER:--fatal-warnings,-z,noexecstack")
