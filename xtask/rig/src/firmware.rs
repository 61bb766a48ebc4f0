//! A built image, and what its ELF file says about it.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, ensure};
use object::{Object, ObjectSegment, ObjectSymbol};
use xtask::cortex_m::{Image, Toolchain};

use crate::lock;

/// Where RAM begins on every Cortex-M.
const RAM: u64 = 0x2000_0000;

/// An image, built.
pub struct Firmware {
    /// Which.
    pub image: Image,
    /// Its ELF file.
    pub path: PathBuf,
    /// The bytes of flash that its code and constants take.
    pub flash_bytes: u64,
    /// The RAM that is left for the stack.
    pub stack: Range<u64>,
    /// The bytes of RAM that its statics take.
    pub statics_bytes: u64,
    /// The address of its credential.
    pub credential: u64,
    /// The address of its samples.
    pub samples: u64,
    /// The strings of its logs, unless it logs plain text.
    pub strings: Option<defmt_decoder::Table>,
}

impl Firmware {
    /// Builds an image, unless this process has already.
    pub fn get(image: Image) -> Result<Arc<Self>> {
        static BUILT: Mutex<Vec<Arc<Firmware>>> = Mutex::new(Vec::new());
        let mut built = lock(&BUILT);
        if let Some(firmware) = built.iter().find(|firmware| firmware.image == image) {
            return Ok(firmware.clone());
        }
        let firmware = Arc::new(Self::read(image, Toolchain::set_up()?.build(image)?)?);
        built.push(firmware.clone());
        Ok(firmware)
    }

    fn read(image: Image, path: PathBuf) -> Result<Self> {
        let bytes = std::fs::read(&path)?;
        let elf = object::File::parse(&*bytes)?;
        let address = |name| {
            let symbol = elf.symbol_by_name(name);
            symbol.map(|symbol| symbol.address()).with_context(|| format!("no symbol {name}"))
        };
        let stack = address("_stack_end")?..address("_stack_start")?;
        ensure!(stack.start == RAM, "the stack of {} could overflow without a fault", image.name);
        Ok(Self {
            flash_bytes: elf.segments().map(|segment| segment.file_range().1).sum(),
            statics_bytes: address("__sheap")? - stack.end,
            stack,
            credential: address("_credential_start")?,
            samples: address("_samples_start")?,
            strings: defmt_decoder::Table::parse(&bytes)?,
            image,
            path,
        })
    }
}
