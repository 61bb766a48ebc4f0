//! A running client.

use core::cell::RefCell;
use core::ffi::c_char;
use core::fmt::{self, Write};
use core::ptr::NonNull;

use ::ringsum_client::tensors::Tensors;
use ::ringsum_client::{Outcome, Reason};

use crate::config::array_mut;
use crate::messenger::Mailbox;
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

/// What a step of a client has come to.
#[derive(Clone, Copy)]
pub(crate) enum Step {
    /// An event of this kind, with nothing more to say.
    Plain(u32),
    Sleep {
        ms: u32,
    },
    /// An event about this device's upload.
    Upload {
        kind: u32,
        round: u64,
    },
    Done {
        round: u64,
        outcome: Outcome,
    },
}

/// A client with its driver or its messenger. Each has its own type, so a program links only those
/// that it starts.
pub(crate) trait Running {
    fn advance(&mut self) -> Result<Step, ringsum_status>;
    /// Why a step last failed.
    fn failure(&self) -> Option<&dyn fmt::Display>;
    fn withdraw(&mut self, reason: Reason);
    fn app(&self) -> &App;

    fn await_result(&mut self, _round: u64) -> Result<(), ringsum_status> {
        Err(RINGSUM_OTHER_POLICY)
    }

    fn mailbox(&mut self) -> Option<&mut dyn Mailbox> {
        None
    }
}

/// A client. It lives in the memory that its `ringsum_config` gave it, and serves one thread at a time.
pub struct ringsum_client(RefCell<Option<Started>>);

pub(crate) struct Started {
    running: NonNull<dyn Running>,
    /// How the last round ended, unless a step has failed since.
    outcome: Option<Outcome>,
}

impl ringsum_client {
    pub(crate) fn new(running: &'static mut dyn Running) -> Self {
        Self(RefCell::new(Some(Started { running: running.into(), outcome: None })))
    }
}

impl Started {
    pub fn running(&mut self) -> &mut dyn Running {
        // SAFETY: it was made from the only reference, and has not been dropped.
        unsafe { self.running.as_mut() }
    }
}

/// Lets `call` use a client that is neither stopped nor in the middle of another call.
///
/// # Safety
/// `client` must be null, or one that a start gave.
pub(crate) unsafe fn with(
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
/// asks for a sleep and then reconnects. A messenger never waits, and leaves that pause to you.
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
        let step = started.running().advance();
        match step {
            Ok(Step::Done { outcome, .. }) => started.outcome = Some(outcome),
            Ok(_) => {}
            Err(_) => started.outcome = None,
        }
        let app = started.running().app();
        out.whole = app.whole_model().is_some();
        let ended =
            |kind, round| ringsum_event { kind, round, clipped: app.model().clipped(), ..out };
        out = match step? {
            Step::Plain(kind) => ringsum_event { kind, ..out },
            Step::Sleep { ms } => ringsum_event { kind: RINGSUM_SLEEP, ms, ..out },
            Step::Upload { kind, round } => ended(kind, round),
            Step::Done { round, outcome: Outcome::Delivered } if app.mean().is_some() => {
                ended(RINGSUM_MEAN, round)
            }
            Step::Done { round, .. } => ended(RINGSUM_NO_MEAN, round),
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
/// A messenger has `ringsum_await_receipt` for that.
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
        let outcome = started.outcome;
        let running = started.running();
        let written = match (outcome, running.app().refusal()) {
            (None, _) => running.failure().map_or(Ok(()), |error| write!(out, "{error}")),
            (Some(_), Some(refusal)) => write!(out, "{refusal}"),
            (Some(Outcome::Left(why)), _) => write!(out, "{why}"),
            (Some(Outcome::Ended(why)), _) => write!(out, "{why}"),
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
