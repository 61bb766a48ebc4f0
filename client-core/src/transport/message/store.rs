//! Where a device keeps a model between rounds.

/// Storage of the application's for one model, as the bytes that a round carries.
///
/// A request names the model that is stored, and a round with that model then comes without it. The
/// stored bytes are hashed as they are read back, so damage only costs a download.
///
/// **Training must never write here** (rule 27). Whether a device still holds a model would otherwise
/// tell the aggregator something of its training, which works on the application's own copy.
pub trait ModelStore {
    /// The digest from the last [`commit`](Self::commit), unless that model has been written over.
    fn digest(&self) -> Option<[u8; 32]>;

    /// Fills `out` with that model's bytes from `offset` on, and says whether it could.
    fn read(&mut self, offset: usize, out: &mut [u8]) -> bool;

    /// Takes the next bytes of a new model, which begins at offset 0. They are not verified yet. After
    /// `false` the rest are not offered.
    fn write(&mut self, offset: usize, bytes: &[u8]) -> bool;

    /// The `len` bytes that were written are a whole model with this digest. Says whether it is kept.
    fn commit(&mut self, len: usize, digest: &[u8; 32]) -> bool;
}

/// No store: every round's model is downloaded. It takes no memory.
#[derive(Clone, Copy, Debug)]
pub struct NoStore;

impl ModelStore for NoStore {
    fn digest(&self) -> Option<[u8; 32]> {
        None
    }

    fn read(&mut self, _: usize, _: &mut [u8]) -> bool {
        false
    }

    fn write(&mut self, _: usize, _: &[u8]) -> bool {
        false
    }

    fn commit(&mut self, _: usize, _: &[u8; 32]) -> bool {
        false
    }
}
