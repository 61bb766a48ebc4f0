//! The flash and RAM that each image takes, and the budgets that it is held to.

use anyhow::{Result, ensure};
use ringsum::options::Preset;
use ringsum_aggregator::Phase;
use xtask::cortex_m::Image;

use crate::firmware::Firmware;
use crate::fleet::Fleet;
use crate::pictures::Gallery;
use crate::training::{Federation, Setting};

const KIB: u64 = 1024;

/// A board, and how it is measured.
pub struct Board {
    /// The image for the board itself.
    pub image: Image,
    /// Runs it, or its twin for QEMU, through real rounds, and returns the peak of its stack.
    exercise: Option<fn() -> Result<u64>>,
    flash_budget: u64,
    ram_budget: u64,
}

/// QEMU's Cortex-M4.
pub const MPS2: Board = Board {
    image: Image::MPS2,
    exercise: Some(|| among_neighbours(Image::MPS2, Some(Preset::Paper1))),
    flash_budget: 160 * KIB,
    ram_budget: 48 * KIB,
};

/// Every board.
pub const BOARDS: [Board; 7] = [
    MPS2,
    Board {
        image: Image::MPS2_EMBASSY,
        exercise: Some(|| among_neighbours(Image::MPS2_EMBASSY, Some(Preset::Paper1))),
        flash_budget: 180 * KIB,
        ram_budget: 72 * KIB,
    },
    Board {
        image: Image::MPS2_C,
        exercise: Some(in_c),
        flash_budget: 160 * KIB,
        ram_budget: 56 * KIB,
    },
    Board {
        image: Image::MICROBIT,
        exercise: Some(|| among_neighbours(Image::MICROBIT_QEMU, None)),
        ram_budget: 16 * KIB - 256,
        ..MPS2
    },
    Board {
        image: Image::MICROBIT_TRUSTEE,
        exercise: Some(with_a_trustee),
        flash_budget: 80 * KIB,
        ram_budget: 14 * KIB + KIB / 2,
    },
    Board {
        image: Image::MICROBIT_MESSAGE,
        exercise: Some(by_message),
        flash_budget: 96 * KIB,
        ram_budget: 14 * KIB + KIB / 2,
    },
    Board { image: Image::NRF52840, exercise: None, ..MPS2 },
];

/// A board's use of memory, in bytes.
pub struct Memory {
    /// Code and constants.
    pub flash: u64,
    /// RAM outside the stack.
    pub statics: u64,
    /// The peak of the stack with an interrupt on top, where the board is emulated.
    pub stack: Option<u64>,
}

impl Memory {
    /// Statics and stack.
    pub fn ram(&self) -> Option<u64> {
        self.stack.map(|stack| self.statics + stack)
    }
}

/// Two rounds that each lose one client before its upload and one after. The second has an output
/// client.
fn among_neighbours(image: Image, preset: Option<Preset>) -> Result<u64> {
    let mut federation = Federation::start(&[image])?;
    for hidden in [false, true] {
        let losses = vec![Phase::Upload, Phase::Finish];
        let status = federation.round(&Setting { preset, losses, hidden })?;
        federation.devices[0].log.wait_for(&format!("round {}: the", status.round))?;
    }
    federation.devices[0].peak_stack_bytes()
}

/// A trustee round, and its result.
fn with_a_trustee() -> Result<u64> {
    let mut federation = Federation::with_trustee(&[Image::MICROBIT_TRUSTEE_QEMU])?;
    let setting = Setting::default();
    let round = federation.open(&setting)?;
    let device = federation.visit(0, Image::MICROBIT_TRUSTEE_QEMU, Vec::new())?;
    federation.finish(round, &setting)?;
    device.log.wait_for(&format!("round {round}: the"))?;
    device.peak_stack_bytes()
}

/// A trustee round by message, up to its receipt. The power stays on, since a reset paints the stack
/// anew. The upload goes through the flash all the same.
fn by_message() -> Result<u64> {
    let mut federation = Federation::with_trustee(&[Image::MICROBIT_MESSAGE_QEMU])?;
    let setting = Setting::default();
    let round = federation.open(&setting)?;
    let device = federation.visit(0, Image::MICROBIT_MESSAGE_QEMU, Vec::new())?;
    federation.finish(round, &setting)?;
    device.peak_stack_bytes()
}

/// A round of differences, with a metric.
fn in_c() -> Result<u64> {
    let gallery = Gallery::start(Fleet::start()?)?;
    gallery.round(|_| {})?;
    gallery.device.peak_stack_bytes()
}

impl Board {
    /// Builds the board's image, and runs it if QEMU can.
    pub fn measure(&self) -> Result<Memory> {
        let firmware = Firmware::get(self.image)?;
        let stack = self.exercise.map(|exercise| exercise()).transpose()?;
        Ok(Memory { flash: firmware.flash_bytes, statics: firmware.statics_bytes, stack })
    }

    /// Fails if the board is over a budget.
    pub fn hold(&self, memory: &Memory) -> Result<()> {
        let (name, ram) = (self.image.name, memory.ram().unwrap_or(memory.statics));
        for (what, bytes, budget) in
            [("flash", memory.flash, self.flash_budget), ("RAM", ram, self.ram_budget)]
        {
            ensure!(bytes <= budget, "{name} takes {bytes} bytes of {what}, over {budget}");
        }
        Ok(())
    }
}
