//! The clock of `embassy-time`. One timer counts, and the other ends a sleep: there is no tick.

use core::cell::RefCell;
use core::task::Waker;

use cortex_m::interrupt::{self, Mutex};
use embassy_time_driver::{Driver, TICK_HZ, time_driver_impl};
use embassy_time_queue_utils::Queue;

use super::{CLOCK_HZ, Interrupt, Register};

const COUNTER_CONTROL: Register = Register(0x4000_0000);
const COUNTER_VALUE: Register = Register(0x4000_0004);
const COUNTER_RELOAD: Register = Register(0x4000_0008);
const ALARM_CONTROL: Register = Register(0x4000_1000);
const ALARM_RELOAD: Register = Register(0x4000_1008);
const ALARM_CLEAR_INTERRUPT: Register = Register(0x4000_100c);

const ENABLE: u32 = 1 << 0;
const INTERRUPT: u32 = 1 << 3;

const CYCLES_A_TICK: u64 = CLOCK_HZ as u64 / TICK_HZ;
/// The counter wraps after 171 seconds, so it is read before that.
const LONGEST_SLEEP: u64 = 60 * TICK_HZ;

struct Clock(Mutex<RefCell<State>>);

struct State {
    cycles: u64,
    queue: Queue,
}

time_driver_impl!(
    static CLOCK: Clock = Clock(Mutex::new(RefCell::new(State { cycles: 0, queue: Queue::new() })))
);

fn with<T>(work: impl FnOnce(&mut State) -> T) -> T {
    interrupt::free(|cs| work(&mut CLOCK.0.borrow(cs).borrow_mut()))
}

impl State {
    fn now(&mut self) -> u64 {
        // The counter runs down.
        self.cycles += u64::from((!COUNTER_VALUE.read()).wrapping_sub(self.cycles as u32));
        self.cycles / CYCLES_A_TICK
    }

    /// Wakes the tasks that are due, and sets the alarm for the next.
    fn rearm(&mut self) {
        let now = self.now();
        let ticks = self.queue.next_expiration(now).saturating_sub(now).clamp(1, LONGEST_SLEEP);
        ALARM_CONTROL.write(0);
        ALARM_CLEAR_INTERRUPT.write(1);
        ALARM_RELOAD.write((ticks * CYCLES_A_TICK) as u32);
        ALARM_CONTROL.write(ENABLE | INTERRUPT);
    }
}

pub(super) fn start() {
    COUNTER_RELOAD.write(u32::MAX);
    COUNTER_CONTROL.write(ENABLE);
    with(State::rearm);
    Interrupt::Alarm.unmask();
}

pub(super) fn on_interrupt() {
    with(State::rearm);
}

impl Driver for Clock {
    fn now(&self) -> u64 {
        with(State::now)
    }

    fn schedule_wake(&self, at: u64, waker: &Waker) {
        with(|state| {
            if state.queue.schedule_wake(at, waker) {
                state.rearm();
            }
        });
    }
}
