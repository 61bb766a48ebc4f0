//! What the measuring programs share.
#![no_std]

pub mod pattern;

/// Counts instructions, on a QEMU that runs with `-icount shift=8`.
#[derive(Clone, Copy)]
pub struct Stopwatch(u32);

const INSTRUCTION_PS: u64 = 1000 << 8;

impl Stopwatch {
    /// Starts counting from zero.
    pub fn start() -> Self {
        timer::start();
        Self(timer::ticks())
    }

    /// The instructions since the start, up to 670 million.
    pub fn read(self) -> u64 {
        let ticks = timer::ticks().wrapping_sub(self.0);
        (u64::from(ticks) * timer::TICK_PS + INSTRUCTION_PS / 2) / INSTRUCTION_PS
    }
}

/// A timer that the board leaves alone.
#[allow(unsafe_code, reason = "the timer's registers")]
mod timer {
    core::cfg_select! {
        feature = "microbit" => {
            /// TIMER1, to which QEMU gives 32 bits.
            const BASE: usize = 0x4000_9000;
            pub const TICK_PS: u64 = 62_500;

            pub fn start() {
                const BIT_MODE: usize = 0x508;
                if read(BIT_MODE) == 0 {
                    write(BIT_MODE, 3);
                    write(0x510, 0); // PRESCALER
                    write(0x000, 1); // TASKS_START
                }
            }

            pub fn ticks() -> u32 {
                write(0x040, 1); // TASKS_CAPTURE[0]
                read(0x540)
            }
        }
        _ => {
            /// The machine's first timer, which counts down.
            const BASE: usize = 0x4000_0000;
            pub const TICK_PS: u64 = 40_000;

            pub fn start() {
                const CONTROL: usize = 0;
                if read(CONTROL) == 0 {
                    write(8, u32::MAX); // RELOAD
                    write(CONTROL, 1);
                }
            }

            pub fn ticks() -> u32 {
                !read(4)
            }
        }
    }

    fn read(offset: usize) -> u32 {
        // SAFETY: these registers exist on this machine, and nothing else uses the timer.
        unsafe { ((BASE + offset) as *const u32).read_volatile() }
    }

    fn write(offset: usize, value: u32) {
        // SAFETY: as above.
        unsafe { ((BASE + offset) as *mut u32).write_volatile(value) }
    }
}
