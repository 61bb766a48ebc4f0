//! A running client.

use core::cell::RefCell;
use core::ffi::c_char;
use core::fmt::{self, Write};
use core::ptr::NonNull;

use ::ringsum_client::driver::{Error, Event};
use ::ringsum_client::tensors::Tensors;
use ::ringsum_client::{Outcome, Reason};

use crate::config::array_mut;
use crate::status::*;
use crate::trainer::Callbacks;

/// An event: there is more to do. Feed the watchdog, and call again.
pub const RINGSUM_BUSY: u32 = 0;
/// An event: there is nothing to do for `ms`. The device may power down; calling early does no harm.
pub const RINGSUM_SLEEP: u32 = 1;
/// An event: the aggregator has this device's upload in a trustee round. It may be switched off, or
/// go on to fetch the result.
pub const RINGSUM_UPLOADED: u32 = 2;
/// An event: the round is over, and the tensors hold the fleet's mean.
pub const RINGSUM_MEAN: u32 = 3;
/// An event: the round is over for this device, without a mean. `ringsum_explain` says why. An
/// aggregator that cheats may have summed the update all the same, so count this round as any other.
pub const RINGSUM_NO_MEAN: u32 = 4;

/// Why `ringsum_advance` has returned.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ringsum_event {
    /// Which event. Take one that you do not know for `RINGSUM_BUSY`.
    pub kind: u32,
    /// For `RINGSUM_SLEEP`, the milliseconds.
    pub ms: u32,
    /// For an upload or the end of a round, the round's number.
    pub round: u64,
    /// With that, how many of this device's values were beyond the round's clip.
    pub clipped: u32,
    /// With every event, whether the tensors hold one whole set of values. A model or a mean is written
    /// over the old values as it arrives, so after a broken link they can stay part old and part new.
    /// Do not use them while this is false.
    pub whole: bool,
}

pub(crate) type App = Tensors<'static, Callbacks>;

/// A driver with its client. Each policy has its own type, so a program links only those it starts.
pub(crate) trait Running {
    fn advance(&mut self) -> Result<Event, Error>;
    fn withdraw(&mut self, reason: Reason);
    fn await_result(&mut self, round: u64) -> Result<(), ringsum_status>;
    fn app(&self) -> &App;
}

/// A client. It lives in the memory that its `ringsum_config` gave it, and serves one thread at a time.
pub struct ringsum_client(RefCell<Option<Started>>);

struct Started {
    running: NonNull<dyn Running>,
    /// The last error, or end of a round.
    news: Result<Event, Error>,
}

impl ringsum_client {
    pub(crate) fn new(running: &'static mut dyn Running) -> Self {
        Self(RefCell::new(Some(Started { running: running.into(), news: Ok(Event::Busy) })))
    }
}

impl Started {
    fn running(&mut self) -> &mut dyn Running {
        // SAFETY: it was made from the only reference, and has not been dropped.
        unsafe { self.running.as_mut() }
    }
}

/// Lets `call` use a client that is neither stopped nor in the middle of another call.
///
/// # Safety
/// `client` must be null, or one that a start gave.
unsafe fn with(
    client: *mut ringsum_client,
    call: impl FnOnce(&mut Started) -> Result<(), ringsum_status>,
) -> ringsum_status {
    status(|| {
        // SAFETY: the caller's promise.
        let client = unsafe { client.as_ref() }.ok_or(RINGSUM_NULL)?;
        let mut started = client.0.try_borrow_mut().map_err(|_| RINGSUM_NOT_NOW)?;
        call(started.as_mut().ok_or(RINGSUM_NOT_NOW)?)
    })
}

/// Does a bounded piece of work, waits two seconds at most for an answer, and says what is next.
///
/// After a failure the event is `RINGSUM_BUSY`, and the round is not lost: call again, and the client
/// asks for a sleep and then reconnects.
///
/// # Safety
/// Each pointer is null or valid.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringsum_advance(
    client: *mut ringsum_client,
    event: *mut ringsum_event,
) -> ringsum_status {
    if event.is_null() {
        return RINGSUM_NULL;
    }
    let mut out = ringsum_event::default();
    let advance = |started: &mut Started| {
        let news = started.running().advance();
        if matches!(news, Err(_) | Ok(Event::Done { .. })) {
            started.news = news;
        }
        let app = started.running().app();
        out.whole = app.whole_model().is_some();
        let ended =
            |kind, round| ringsum_event { kind, round, clipped: app.model().clipped(), ..out };
        out = match news.map_err(of_driver)? {
            Event::Sleep { ms } => ringsum_event { kind: RINGSUM_SLEEP, ms, ..out },
            Event::Uploaded { round } => ended(RINGSUM_UPLOADED, round),
            Event::Done { round, outcome: Outcome::Delivered } if app.mean().is_some() => {
                ended(RINGSUM_MEAN, round)
            }
            Event::Done { round, .. } => ended(RINGSUM_NO_MEAN, round),
            _ => out,
        };
        Ok(())
    };
    // SAFETY: the caller's promise.
    let status = unsafe { with(client, advance) };
    // SAFETY: the same.
    unsafe { event.write(out) };
    status
}

/// Leaves the round in hand. After an upload to a trustee round, it only stops waiting for the result.
///
/// # Safety
/// The pointer is null or valid.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringsum_withdraw(client: *mut ringsum_client) -> ringsum_status {
    let withdraw = |started: &mut Started| {
        started.running().withdraw(Reason::Failed);
        Ok(())
    };
    // SAFETY: the caller's promise.
    unsafe { with(client, withdraw) }
}

/// Waits for the result of a trustee round that this device uploaded to before it was switched off.
///
/// # Safety
/// The pointer is null or valid.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringsum_await_result(
    client: *mut ringsum_client,
    round: u64,
) -> ringsum_status {
    // SAFETY: the caller's promise.
    unsafe { with(client, |started| started.running().await_result(round)) }
}

/// Writes in words why `ringsum_advance` last failed or gave `RINGSUM_NO_MEAN`. The string is cut to
/// fit `len` bytes with its terminator; 128 will do.
///
/// # Safety
/// Each pointer is null or valid.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringsum_explain(
    client: *mut ringsum_client,
    out: *mut c_char,
    len: usize,
) -> ringsum_status {
    let explain = |started: &mut Started| {
        let room = len.checked_sub(1).ok_or(RINGSUM_TOO_SMALL)?;
        require(!out.is_null(), RINGSUM_NULL)?;
        // SAFETY: the caller's promise. Once they are zeros, the bytes are initialised.
        let mut out = Cut(unsafe {
            out.write_bytes(0, len);
            array_mut(out.cast(), room)?
        });
        let written = match (started.news, started.running().app().refusal()) {
            (Err(error), _) => write!(out, "{error}"),
            (Ok(Event::Done { .. }), Some(refusal)) => write!(out, "{refusal}"),
            (Ok(Event::Done { outcome: Outcome::Left(why), .. }), _) => write!(out, "{why}"),
            (Ok(Event::Done { outcome: Outcome::Ended(why), .. }), _) => write!(out, "{why}"),
            _ => Ok(()),
        };
        written.map_err(|_| RINGSUM_TOO_SMALL)
    };
    // SAFETY: the caller's promise.
    unsafe { with(client, explain) }
}

/// Takes text until it is full, and drops the rest.
struct Cut<'a>(&'a mut [u8]);

impl Write for Cut<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let len = text.len().min(self.0.len());
        let (now, later) = core::mem::take(&mut self.0).split_at_mut(len);
        now.copy_from_slice(&text.as_bytes()[..len]);
        self.0 = later;
        Ok(())
    }
}

/// Closes the connection, and wipes the client's secrets from RAM. All its memory is then free. A round
/// that the flash holds goes on at the next start.
///
/// # Safety
/// The pointer is null or valid.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringsum_stop(client: *mut ringsum_client) -> ringsum_status {
    status(|| {
        // SAFETY: the caller's promise.
        let client = unsafe { client.as_ref() }.ok_or(RINGSUM_NULL)?;
        let started = client.0.try_borrow_mut().ok().and_then(|mut started| started.take());
        // SAFETY: it has just been taken out, so nothing can use it again.
        unsafe { started.ok_or(RINGSUM_NOT_NOW)?.running.drop_in_place() };
        Ok(())
    })
}
