//! Names the kind of Cortex-M, which a stable compiler's `cfg` does not tell apart.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!(r#"cargo::rustc-check-cfg=cfg(cortex_m, values(none(), "m0", "m3", "m4", "m33"))"#);
    let target = std::env::var("TARGET").unwrap_or_default();
    // Each is named for the first core with its instructions: an M23 is an "m0", an M7 an "m4".
    let kind = match target.split('-').next() {
        Some("thumbv6m" | "thumbv8m.base") => "m0",
        Some("thumbv7m") => "m3",
        Some("thumbv7em") => "m4",
        Some("thumbv8m.main") => "m33",
        _ => return,
    };
    println!("cargo::rustc-cfg=cortex_m");
    println!(r#"cargo::rustc-cfg=cortex_m="{kind}""#);
}
