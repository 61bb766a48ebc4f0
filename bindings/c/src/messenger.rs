//! A client that has no link, and whose messages the caller carries.

use core::fmt::Display;

use ::ringsum_client::message::{self, Error, Event, Messenger, Wants};
use ::ringsum_client::rand_core::CryptoRng;
use ::ringsum_client::trustee::{Client, Kem};
use ::ringsum_client::{Reason, driver};

use crate::client::*;
use crate::config::{RINGSUM_WITHOUT_MODEL, array, ringsum_config};
use crate::start::{Parts, Placed, RINGSUM_ML_KEM_BYTES, Workspace, entropy, start, with_trustees};
use crate::status::*;
use crate::store::{Store, ringsum_store};

/// A messenger's event: `ringsum_output` has the next piece of an upload, to send or to store. The
/// update counts as sent from here on.
pub const RINGSUM_UPLOAD_PIECE: u32 = 5;
/// A messenger's event: the upload is whole.
pub const RINGSUM_SEALED: u32 = 6;
/// A messenger's event: `ringsum_output` has a whole request. Send it, after the upload if there is
/// one, and get ready for its answer.
pub const RINGSUM_REQUEST: u32 = 7;
/// A messenger's event: give `ringsum_feed` more of the answer. If no more will come, call
/// `ringsum_restart`.
pub const RINGSUM_READ: u32 = 8;
/// A messenger's event: its store has a new model.
pub const RINGSUM_NEW_MODEL: u32 = 9;

/// A want: the mean of each round that it uploads to. Without this, such a round ends at
/// `RINGSUM_UPLOADED`, and the next round's model is its result.
pub const RINGSUM_WANT_MEAN: u32 = 1;
/// A want: while no round is open, the newest model. It goes to the store, and not to the tensors.
pub const RINGSUM_WANT_NEWEST_MODEL: u32 = 2;

/// Bytes of a message, in the client's buffer. They last until the next call with that client.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct ringsum_piece {
    /// The bytes.
    pub bytes: *const u8,
    /// How many.
    pub len: usize,
    /// Where they belong in their message. At 0 it begins, or begins again.
    pub offset: usize,
}

/// What only a messenger does.
pub(crate) trait Mailbox {
    fn output(&mut self) -> Option<ringsum_piece>;
    fn feed(&mut self, answer: &[u8]) -> usize;
    fn restart(&mut self);
    fn await_receipt(&mut self, round: u64);
}

struct Device<K, R> {
    messenger: Messenger<'static, Workspace, App, K, Store>,
    rng: R,
    /// The bytes of the last event, until they are taken or the messenger is used again.
    output: Option<ringsum_piece>,
    failure: Option<Error>,
}

impl<K, R> Device<K, R> {
    fn messenger(&mut self) -> &mut Messenger<'static, Workspace, App, K, Store> {
        self.output = None;
        &mut self.messenger
    }
}

impl<K: Kem, R: CryptoRng> Running for Device<K, R> {
    fn advance(&mut self) -> Result<Step, ringsum_status> {
        self.output = None;
        let mut give = |kind, offset, bytes: &[u8]| {
            self.output = Some(ringsum_piece { bytes: bytes.as_ptr(), len: bytes.len(), offset });
            Step::Plain(kind)
        };
        Ok(match self.messenger.advance(&mut self.rng) {
            Ok(Event::Upload { offset, bytes }) => give(RINGSUM_UPLOAD_PIECE, offset, bytes),
            Ok(Event::Sealed { round }) => Step::Upload { kind: RINGSUM_SEALED, round },
            Ok(Event::Request(bytes)) => give(RINGSUM_REQUEST, 0, bytes),
            Ok(Event::Read) => Step::Plain(RINGSUM_READ),
            Ok(Event::Uploaded { round }) => Step::Upload { kind: RINGSUM_UPLOADED, round },
            Ok(Event::Done { round, outcome }) => Step::Done { round, outcome },
            Ok(Event::NewModel) => Step::Plain(RINGSUM_NEW_MODEL),
            Ok(Event::Sleep { ms }) => Step::Sleep { ms },
            Ok(_) => Step::Plain(RINGSUM_BUSY),
            Err(error) => {
                self.failure = Some(error);
                return Err(of_messenger(error));
            }
        })
    }

    fn failure(&self) -> Option<&dyn Display> {
        self.failure.as_ref().map(|error| error as _)
    }

    fn withdraw(&mut self, reason: Reason) {
        self.messenger().withdraw(reason);
    }

    fn app(&self) -> &App {
        self.messenger.app()
    }

    fn mailbox(&mut self) -> Option<&mut dyn Mailbox> {
        Some(self)
    }
}

impl<K: Kem, R> Mailbox for Device<K, R> {
    fn output(&mut self) -> Option<ringsum_piece> {
        self.output.take()
    }

    fn feed(&mut self, answer: &[u8]) -> usize {
        self.messenger().feed(answer)
    }

    fn restart(&mut self) {
        self.messenger().restart();
    }

    fn await_receipt(&mut self, round: u64) {
        self.messenger().await_receipt(round);
    }
}

/// Starts a messenger: a client for the rounds of the trustees that its credential pins, whose
/// messages you carry. Its records are as long as the frames that its buffer has room for.
///
/// Without a `store`, it downloads the model of every round. `wants` is 0, or any of `RINGSUM_WANT_`.
///
/// # Safety
/// Each pointer is null or valid, and so are those in the structs.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringsum_start_messenger(
    config: *const ringsum_config,
    store: *const ringsum_store,
    wants: u32,
    client: *mut *mut ringsum_client,
) -> ringsum_status {
    // SAFETY: the caller's promise.
    unsafe { start(config, client, |parts| make::<0, _>(parts, store, wants, |client| client)) }
}

/// The same, with ML-KEM-768 in every upload. It takes as much more as `ringsum_start_trustee_ml_kem`.
///
/// # Safety
/// Each pointer is null or valid, and so are those in the structs.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringsum_start_messenger_ml_kem(
    config: *const ringsum_config,
    store: *const ringsum_store,
    wants: u32,
    client: *mut *mut ringsum_client,
) -> ringsum_status {
    // SAFETY: the caller's promise.
    unsafe {
        start(config, client, |parts| {
            make::<RINGSUM_ML_KEM_BYTES, _>(parts, store, wants, Client::with_ml_kem)
        })
    }
}

/// # Safety
/// As for `ringsum_start_messenger`.
unsafe fn make<const EXTRA: usize, K: Kem + 'static>(
    parts: Parts,
    store: *const ringsum_store,
    wanted: u32,
    with_kem: fn(Client<Workspace, App>) -> Client<Workspace, App, K>,
) -> Placed {
    let Parts { config, credential, workspace, app, settings, buffer, memory } = parts;
    require(wanted < 2 * RINGSUM_WANT_NEWEST_MODEL, RINGSUM_INVALID)?;
    let mut wants = Wants::default();
    wants.model = !config.has(RINGSUM_WITHOUT_MODEL);
    wants.layout = wants.model;
    wants.result = wanted & RINGSUM_WANT_MEAN != 0;
    wants.newest_model = wanted & RINGSUM_WANT_NEWEST_MODEL != 0;
    require(!wants.newest_model || !store.is_null(), RINGSUM_NULL)?;
    // SAFETY: the caller's promise.
    let (store, rng) = unsafe { (Store::new(store)?, entropy(config)?) };

    // So `RINGSUM_BUFFER_BYTES(n)` gives records of exactly `n` bytes.
    let fitting = (256..1 << 16).take_while(|&frame| driver::buffer_len(frame) <= buffer.len());
    let record = fitting.last().ok_or(RINGSUM_TOO_SMALL)?;
    let buffer = &mut buffer[..message::buffer_len(record)];

    let client = with_kem(Client::new(with_trustees(credential)?, workspace, app, settings));
    let messenger = Messenger::new(client, wants, buffer).with_store(store);
    Ok(memory.place::<EXTRA, _>()?.write(Device { messenger, rng, output: None, failure: None }))
}

/// Lets `call` use a messenger.
///
/// # Safety
/// `client` must be null, or one that a start gave.
unsafe fn with_mailbox(
    client: *mut ringsum_client,
    call: impl FnOnce(&mut dyn Mailbox) -> Result<(), ringsum_status>,
) -> ringsum_status {
    let call =
        |started: &mut Started| call(started.running().mailbox().ok_or(RINGSUM_OTHER_POLICY)?);
    // SAFETY: the caller's promise.
    unsafe { with(client, call) }
}

/// Gives the bytes of a `RINGSUM_UPLOAD_PIECE` or a `RINGSUM_REQUEST`, once. At any other time it is
/// `RINGSUM_NOT_NOW`.
///
/// # Safety
/// Each pointer is null or valid.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringsum_output(
    client: *mut ringsum_client,
    piece: *mut ringsum_piece,
) -> ringsum_status {
    let output = |mailbox: &mut dyn Mailbox| {
        require(!piece.is_null(), RINGSUM_NULL)?;
        let output = mailbox.output().ok_or(RINGSUM_NOT_NOW)?;
        // SAFETY: the caller's promise.
        unsafe { piece.write(output) };
        Ok(())
    };
    // SAFETY: the caller's promise.
    unsafe { with_mailbox(client, output) }
}

/// Takes the next bytes of the answer, after `RINGSUM_READ`. It may take fewer than `len`: offer the
/// rest at the next `RINGSUM_READ`.
///
/// # Safety
/// Each pointer is null or valid, and the bytes are not in the client's buffer.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringsum_feed(
    client: *mut ringsum_client,
    bytes: *const u8,
    len: usize,
    taken: *mut usize,
) -> ringsum_status {
    let feed = |mailbox: &mut dyn Mailbox| {
        require(!taken.is_null(), RINGSUM_NULL)?;
        // SAFETY: the caller's promise.
        unsafe { taken.write(mailbox.feed(array(bytes, len)?)) };
        Ok(())
    };
    // SAFETY: the caller's promise.
    unsafe { with_mailbox(client, feed) }
}

/// Gives up the exchange in hand, because your link has failed. The next begins with the upload again,
/// byte for byte, if one awaits its receipt and you have not stored it.
///
/// # Safety
/// The pointer is null or valid.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringsum_restart(client: *mut ringsum_client) -> ringsum_status {
    let restart = |mailbox: &mut dyn Mailbox| {
        mailbox.restart();
        Ok(())
    };
    // SAFETY: the caller's promise.
    unsafe { with_mailbox(client, restart) }
}

/// Says that you have stored the upload of `round`, in this run or before a power cut. The round's
/// secrets are wiped. Send the upload before each request, until `RINGSUM_UPLOADED` or
/// `RINGSUM_NO_MEAN`.
///
/// # Safety
/// The pointer is null or valid.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringsum_await_receipt(
    client: *mut ringsum_client,
    round: u64,
) -> ringsum_status {
    let await_receipt = |mailbox: &mut dyn Mailbox| {
        mailbox.await_receipt(round);
        Ok(())
    };
    // SAFETY: the caller's promise.
    unsafe { with_mailbox(client, await_receipt) }
}
