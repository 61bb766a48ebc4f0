//! The whole client, seeded, for rounds of any size, preset and policy. After each it logs a checksum
//! of the result and the instructions it took, leaving out waits, and polls that bring no work.
//!
//! The first byte of its samples, unless 0, is the size of its frames in KiB.
#![no_std]
#![no_main]

use core::cell::Cell;
use core::convert::Infallible;

use defmt::{info, unwrap, warn};
use embedded_hal::delay::DelayNs;
use embedded_io::{ErrorType, Read, ReadReady, Write};
use rand_core::CryptoRng;
use ringsum_board::{self as board, Board, Flash};
use ringsum_client::credential::Credential;
use ringsum_client::driver::{self, Driver, Event, Identity};
use ringsum_client::{
    Client, Error, Participant, Progress, Reason, Settings, trustee, workspace_words,
};
use ringsum_instruments::Stopwatch;
use ringsum_instruments::pattern::{Pattern, Predictable};

/// The most that the machine has room for: the degree, the limbs and the frame.
const ROOM: (usize, usize, usize) = if cfg!(feature = "microbit") {
    (board::MAX_DEGREE, board::MAX_LIMBS, board::FRAME)
} else {
    (4096, 4, 32 * 1024)
};

type Line<'a> = (Metered<'a, board::Serial>, Metered<'a, board::Delay>, &'a mut [u8]);

#[cortex_m_rt::entry]
fn main() -> ! {
    static mut WORKSPACE: [u32; workspace_words(ROOM.0, ROOM.1)] = [0; _];
    static mut BUFFER: [u8; driver::buffer_len(ROOM.2)] = [0; _];

    let Board { serial, delay, flash, .. } = Board::take();
    let meter = Meter::default();
    meter.run();
    let frame = match board::samples()[0] {
        0 => board::FRAME,
        kib => 1024 * usize::from(kib),
    };
    let buffer = &mut BUFFER[..driver::buffer_len(frame)];
    let line = (Metered(serial, &meter), Metered(delay, &meter), buffer);
    let mut settings = Settings::default();
    settings.hold_ms = driver::HOLD_MS;
    match Credential::parse(&board::credential()[..Credential::LEN]) {
        Ok(credential) => among_neighbours(line, credential, flash, WORKSPACE, settings),
        Err(_) => with_trustees(line, WORKSPACE, settings),
    }
}

#[inline(never)]
fn among_neighbours(
    line: Line<'_>,
    credential: Credential,
    flash: Flash,
    workspace: &mut [u32],
    settings: Settings,
) -> ! {
    let mut client = apart(|| unwrap!(Client::new(flash, workspace, Pattern::new(0), settings)));
    run(line, credential.into(), &mut client)
}

#[inline(never)]
fn with_trustees(line: Line<'_>, workspace: &mut [u32], settings: Settings) -> ! {
    let stored = &board::credential()[..trustee::Credential::LEN];
    let credential = || unwrap!(trustee::Credential::parse(stored));
    let mut client =
        apart(|| trustee::Client::new(credential(), workspace, Pattern::new(0), settings));
    run(line, apart(|| Identity::from(&credential())), &mut client)
}

/// Keeps the copies that building a client makes out of the frames that last.
#[inline(never)]
fn apart<T>(build: impl FnOnce() -> T) -> T {
    build()
}

fn run(line: Line<'_>, identity: Identity, client: &mut impl Participant<App = Pattern>) -> ! {
    let timed = &mut Timed { client, longest: 0, progress: None };
    let (serial, delay, buffer) = line;
    let meter = serial.1;
    let mut driver = Driver::with_identity(serial, delay, Predictable::default(), identity, buffer);
    // The longest call, and the total before the last poll if that has brought no work.
    let (mut longest, mut idle_from) = (0, None);
    loop {
        let before = meter.total.get();
        meter.run();
        let event = driver.advance(timed);
        meter.pause();
        longest = longest.max(meter.total.get() - before);
        match timed.progress.take() {
            Some((false, Progress::Send(_))) => idle_from = Some(before),
            Some((_, Progress::Wait)) | None => {}
            Some(_) => idle_from = None,
        }
        match event {
            Ok(Event::Done { round, outcome }) => {
                let (checksum, total) = (timed.app().checksum(), meter.total.take());
                let longest = [&mut longest, &mut timed.longest].map(core::mem::take);
                info!(
                    "round {}: {} checksum {} instructions {} {} {}",
                    round, outcome, checksum, total, longest[0], longest[1]
                );
            }
            Ok(Event::Sleep { ms }) => {
                idle_from.take().inspect(|&total| meter.total.set(total));
                driver.sleep(ms);
            }
            Ok(_) => {}
            Err(error) => warn!("{}; trying again", error),
        }
    }
}

/// A client, and the instructions of its longest call.
struct Timed<'a, P> {
    client: &'a mut P,
    longest: u64,
    /// Whether its last call had a reply, and what came of it.
    progress: Option<(bool, Progress)>,
}

impl<P: Participant> Participant for Timed<'_, P> {
    type App = P::App;

    const USES_TRUSTEES: bool = P::USES_TRUSTEES;

    fn advance(
        &mut self,
        reply: Option<&[u8]>,
        request: &mut [u8],
        rng: &mut impl CryptoRng,
    ) -> Result<Progress, Error> {
        let stopwatch = Stopwatch::start();
        let progress = self.client.advance(reply, request, rng);
        self.longest = self.longest.max(stopwatch.read());
        self.progress = progress.ok().map(|progress| (reply.is_some(), progress));
        progress
    }

    fn withdraw(&mut self, reason: Reason) {
        self.client.withdraw(reason);
    }

    fn app(&self) -> &P::App {
        self.client.app()
    }

    fn app_mut(&mut self) -> &mut P::App {
        self.client.app_mut()
    }
}

/// Pauses while the driver sleeps or the UART sends, and runs again when a byte has moved.
#[derive(Default)]
struct Meter {
    total: Cell<u64>,
    running: Cell<Option<Stopwatch>>,
}

impl Meter {
    fn run(&self) {
        self.running.update(|running| running.or_else(|| Some(Stopwatch::start())));
    }

    fn pause(&self) {
        self.total.update(|total| total + self.running.take().map_or(0, Stopwatch::read));
    }
}

struct Metered<'a, T>(T, &'a Meter);

impl DelayNs for Metered<'_, board::Delay> {
    fn delay_ns(&mut self, ns: u32) {
        self.1.pause();
        self.0.delay_ns(ns);
    }
}

impl<T> ErrorType for Metered<'_, T> {
    type Error = Infallible;
}

impl ReadReady for Metered<'_, board::Serial> {
    fn read_ready(&mut self) -> Result<bool, Infallible> {
        self.0.read_ready()
    }
}

impl Read for Metered<'_, board::Serial> {
    fn read(&mut self, out: &mut [u8]) -> Result<usize, Infallible> {
        self.1.run();
        self.0.read(out)
    }
}

impl Write for Metered<'_, board::Serial> {
    fn write(&mut self, bytes: &[u8]) -> Result<usize, Infallible> {
        // The wait for a full UART is as long as the host is slow.
        self.1.pause();
        self.0.write(bytes).inspect(|_| self.1.run())
    }

    fn flush(&mut self) -> Result<(), Infallible> {
        self.0.flush()
    }
}
