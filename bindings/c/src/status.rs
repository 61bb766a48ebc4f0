//! The one result type.

use core::ffi::c_char;

use ringsum_client::{credential, driver, message};

/// What every call returns: `RINGSUM_OK`, or a code that `ringsum_message` has words for.
pub type ringsum_status = u32;

/// It worked.
pub const RINGSUM_OK: ringsum_status = 0;
/// A pointer or a callback that is needed is null.
pub const RINGSUM_NULL: ringsum_status = 1;
/// The memory or the buffer is too small.
pub const RINGSUM_TOO_SMALL: ringsum_status = 2;
/// A tensor, a metric or a flag is not valid.
pub const RINGSUM_INVALID: ringsum_status = 3;
/// The bytes are not a credential, or it is damaged.
pub const RINGSUM_BAD_CREDENTIAL: ringsum_status = 4;
/// The credential pins trustees and the call is for one that does not, or the other way round. Or the
/// call is for a messenger and the client has a link, or the other way round.
pub const RINGSUM_OTHER_POLICY: ringsum_status = 5;
/// The client has been stopped, or the call came from one of its own callbacks.
pub const RINGSUM_NOT_NOW: ringsum_status = 6;
/// The flash failed, or does not suit. From a messenger: the stored model is damaged.
pub const RINGSUM_FLASH: ringsum_status = 7;
/// The line or the connection failed.
pub const RINGSUM_LINK: ringsum_status = 8;
/// The aggregator refused this device, or is not the one in the credential.
pub const RINGSUM_REFUSED: ringsum_status = 9;
/// The aggregator's reply makes no sense.
pub const RINGSUM_BAD_REPLY: ringsum_status = 10;

/// Words for a status. They are never null, and last for ever.
#[unsafe(no_mangle)]
pub extern "C" fn ringsum_message(status: ringsum_status) -> *const c_char {
    let words = match status {
        RINGSUM_OK => c"no error",
        RINGSUM_NULL => c"a pointer or a callback that is needed is null",
        RINGSUM_TOO_SMALL => c"the memory or the buffer is too small; use the macros for sizes",
        RINGSUM_INVALID => c"a tensor, a metric or a flag is not valid",
        RINGSUM_BAD_CREDENTIAL => c"not a credential of this release, or a damaged one",
        RINGSUM_OTHER_POLICY => c"the credential is for another policy than this call",
        RINGSUM_NOT_NOW => c"the client is stopped, or was called from its own callback",
        RINGSUM_FLASH => c"the flash failed, or does not suit",
        RINGSUM_LINK => c"no connection to the aggregator",
        RINGSUM_REFUSED => c"the aggregator refused this device, or is not the right one",
        RINGSUM_BAD_REPLY => c"the aggregator's reply is malformed",
        _ => c"no such status",
    };
    words.as_ptr()
}

/// The status of a call that may have failed.
pub(crate) fn status(call: impl FnOnce() -> Result<(), ringsum_status>) -> ringsum_status {
    call().err().unwrap_or(RINGSUM_OK)
}

pub(crate) fn require(condition: bool, otherwise: ringsum_status) -> Result<(), ringsum_status> {
    if condition { Ok(()) } else { Err(otherwise) }
}

pub(crate) fn of_credential(error: credential::Error) -> ringsum_status {
    match error {
        credential::Error::NoTrustees | credential::Error::Version(2) => RINGSUM_OTHER_POLICY,
        _ => RINGSUM_BAD_CREDENTIAL,
    }
}

pub(crate) fn of_driver(error: driver::Error) -> ringsum_status {
    match error {
        driver::Error::Channel(_) => RINGSUM_REFUSED,
        driver::Error::Client(ringsum_client::Error::Reply(_)) => RINGSUM_BAD_REPLY,
        driver::Error::Client(_) => RINGSUM_FLASH,
        driver::Error::PinsTrustees => RINGSUM_OTHER_POLICY,
        _ => RINGSUM_LINK,
    }
}

pub(crate) fn of_messenger(error: message::Error) -> ringsum_status {
    match error {
        message::Error::Channel(_) => RINGSUM_REFUSED,
        message::Error::DamagedModel => RINGSUM_FLASH,
        _ => RINGSUM_BAD_REPLY,
    }
}
