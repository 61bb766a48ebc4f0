//! The caller's store of models.

use core::ffi::c_void;

use ringsum_client::message::ModelStore;

use crate::status::{RINGSUM_NULL, require, ringsum_status};

/// Storage of yours for one model, as the bytes that a round carries. A round with that model then
/// comes without it. The bytes are hashed as they are read back, so damage only costs a download.
/// Each callback says whether it worked.
///
/// Training must never write here, so this cannot be the tensors. Whether a device still holds a
/// model would otherwise tell the aggregator something of its training.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct ringsum_store {
    /// Given to each callback.
    pub context: *mut c_void,
    /// Gives the 32 bytes from the last `commit`, unless that model has been written over.
    pub digest: Option<unsafe extern "C" fn(context: *mut c_void, out: *mut u8) -> bool>,
    /// Reads from that model.
    pub read: Option<
        unsafe extern "C" fn(context: *mut c_void, offset: usize, out: *mut u8, len: usize) -> bool,
    >,
    /// Takes the next bytes of a new model, which begins at offset 0. They are not verified yet, and
    /// may be more than you have room for. After `false` the rest are not offered.
    pub write: Option<
        unsafe extern "C" fn(
            context: *mut c_void,
            offset: usize,
            bytes: *const u8,
            len: usize,
        ) -> bool,
    >,
    /// The `len` bytes that were written are a whole model, with this digest of 32 bytes.
    pub commit:
        Option<unsafe extern "C" fn(context: *mut c_void, len: usize, digest: *const u8) -> bool>,
}

/// A store, or none.
pub(crate) struct Store(Option<ringsum_store>);

impl Store {
    /// # Safety
    /// `store` must be null or valid, and its callbacks must do as documented while this lives.
    pub unsafe fn new(store: *const ringsum_store) -> Result<Self, ringsum_status> {
        // SAFETY: the caller's promise.
        let Some(&store) = (unsafe { store.as_ref() }) else { return Ok(Self(None)) };
        let ringsum_store { digest, read, write, commit, .. } = store;
        let is_whole = digest.is_some() && read.is_some() && write.is_some() && commit.is_some();
        require(is_whole, RINGSUM_NULL).map(|()| Self(Some(store)))
    }

    fn call(&self, call: impl FnOnce(ringsum_store) -> Option<bool>) -> bool {
        self.0.and_then(call) == Some(true)
    }
}

impl ModelStore for Store {
    fn digest(&self) -> Option<[u8; 32]> {
        let mut digest = [0; 32];
        // SAFETY: as promised to `new`, and `digest` has room for that many.
        let is_held = self.call(|s| Some(unsafe { s.digest?(s.context, digest.as_mut_ptr()) }));
        is_held.then_some(digest)
    }

    fn read(&mut self, offset: usize, out: &mut [u8]) -> bool {
        // SAFETY: as promised to `new`, and `out` has room for that many.
        self.call(|s| Some(unsafe { s.read?(s.context, offset, out.as_mut_ptr(), out.len()) }))
    }

    fn write(&mut self, offset: usize, bytes: &[u8]) -> bool {
        // SAFETY: as promised to `new`, and `bytes` has that many.
        self.call(|s| Some(unsafe { s.write?(s.context, offset, bytes.as_ptr(), bytes.len()) }))
    }

    fn commit(&mut self, len: usize, digest: &[u8; 32]) -> bool {
        // SAFETY: as promised to `new`.
        self.call(|s| Some(unsafe { s.commit?(s.context, len, digest.as_ptr()) }))
    }
}
