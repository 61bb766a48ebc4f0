//! Writes `include/ringsum.h`, or with `--check` fails unless it is current.

use std::error::Error;
use std::path::Path;

fn main() -> Result<(), Box<dyn Error>> {
    let here = Path::new(env!("CARGO_MANIFEST_DIR"));
    let config = cbindgen::Config::from_file(here.join("cbindgen.toml"))?;
    let builder = cbindgen::Builder::new().with_config(config).with_src(here.join("../src/lib.rs"));
    let (mut header, path) = (Vec::new(), here.join("../include/ringsum.h"));
    builder.generate()?.write(&mut header);
    if std::env::args().len() == 1 {
        std::fs::write(path, header)?;
    } else if std::fs::read(path)? != header {
        return Err("ringsum.h is out of date; run `cargo run` in bindings/c/header".into());
    }
    Ok(())
}
