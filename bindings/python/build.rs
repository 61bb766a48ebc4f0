//! Lets a plain `cargo build` link on macOS, where an extension must leave Python's symbols open.

fn main() {
    pyo3_build_config::add_extension_module_link_args();
}
