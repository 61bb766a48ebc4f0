//! What a board must do in the field: fit, and come back from a fault.

use anyhow::Result;
use rig::device::Device;
use rig::fleet::Fleet;
use rig::memory::BOARDS;
use xtask::cortex_m::Image;

#[test]
fn every_board_is_within_its_flash_and_ram() -> Result<()> {
    BOARDS.iter().try_for_each(|board| {
        let memory = board.measure()?;
        eprintln!("{}: {} of flash, {:?} of RAM", board.image.name, memory.flash, memory.ram());
        board.hold(&memory)
    })
}

#[test]
fn a_fault_resets_the_board() -> Result<()> {
    let fleet = Fleet::start()?;
    let member = fleet.enroll("bare".into(), b"no samples")?;
    Device::start(&fleet, &member, Image::MICROBIT_QEMU)?.log.wait_for_lines("fault at", 2)
}
