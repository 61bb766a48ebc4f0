//! What the caller fills in, and the checks on it.

use core::ffi::{c_char, c_void};

use ringsum_client::Settings;
use ringsum_client::tensors::Tensor;

use crate::link::ringsum_link;
use crate::status::{RINGSUM_INVALID, RINGSUM_NULL, require, ringsum_status};

/// A tensor of `float`.
pub const RINGSUM_F32: u32 = 1;
/// A tensor of `int8_t`.
pub const RINGSUM_I8: u32 = 2;
/// A tensor of `int16_t`.
pub const RINGSUM_I16: u32 = 3;

/// From `train`: there is no update for this round.
pub const RINGSUM_TRAINING_FAILED: u32 = 0;
/// From `train`: the tensors hold the update.
pub const RINGSUM_TRAINING_DONE: u32 = 1;
/// From `train`: there is more to do. `ringsum_advance` returns, and `train` is called again later.
pub const RINGSUM_TRAINING_UNFINISHED: u32 = 2;

/// A flag: join only `strict` rounds, in which no secret is escrowed.
pub const RINGSUM_STRICT_ONLY: u32 = 1;
/// A flag: join only rounds whose result the aggregator does not see.
pub const RINGSUM_HIDDEN_ONLY: u32 = 2;
/// A flag: clamp a weight or an integer beyond the round's limit, in place of declining.
pub const RINGSUM_CLAMP: u32 = 4;
/// A flag: the tensors hold the last round's result, from wherever `save` put it.
pub const RINGSUM_RESUMED: u32 = 8;
/// A flag: `train` fills the tensors from nothing, so no model is fetched or needed.
pub const RINGSUM_WITHOUT_MODEL: u32 = 16;

/// An array of the caller's, under the name and the shape that it has in the operator's file. Change
/// its values only inside `train`.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct ringsum_tensor {
    /// In UTF-8. The one array of a `.npy` file has the name "".
    pub name: *const c_char,
    /// `RINGSUM_F32`, `RINGSUM_I8` or `RINGSUM_I16`.
    pub r#type: u32,
    /// The dimensions.
    pub dims: *const u64,
    /// How many dimensions there are.
    pub rank: usize,
    /// The values, in C order.
    pub values: *mut c_void,
    /// The size of that array, which must be what the dimensions say.
    pub bytes: usize,
    /// 0, or for integers that stand for floats, the float that 1 stands for.
    pub step: f32,
}

/// A number such as a loss, which a round may ask to have averaged in private.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct ringsum_metric {
    /// In UTF-8.
    pub name: *const c_char,
    /// This device's value, which `train` sets.
    pub value: f32,
    /// The fleet's mean, set along with the tensors'; NaN if the round did not ask for it.
    pub mean: f32,
}

/// The caller's side of a round. Only `train` is needed.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct ringsum_trainer {
    /// Given to each callback.
    pub context: *mut c_void,
    /// A round has been announced: go back to the default settings.
    pub begin: Option<unsafe extern "C" fn(context: *mut c_void)>,
    /// Takes one of the operator's settings, and says whether `train` will honour it. If not, or
    /// without this callback, the round is declined. The strings last for the call.
    pub setting: Option<
        unsafe extern "C" fn(
            context: *mut c_void,
            key: *const c_char,
            value: *const c_char,
        ) -> bool,
    >,
    /// Trains the tensors, which hold the round's model, and returns a `RINGSUM_TRAINING_` code. The
    /// update's private weight is 1 unless the last call changes it. After a power cut a device goes
    /// on with a `strict` or `resilient` round only if this comes to the same values again.
    /// Under noise it should take the same time for any data, also when it fails.
    pub train: Option<unsafe extern "C" fn(context: *mut c_void, weight: *mut u32) -> u32>,
    /// The tensors hold the fleet's mean: store it, if it is to outlast the power. After `false` the
    /// mean is fetched again.
    pub save: Option<unsafe extern "C" fn(context: *mut c_void) -> bool>,
}

/// Everything about a client. Members that are left zero take their defaults. This struct, the
/// credential and the array of tensors are read once; all else that they point to must last until
/// `ringsum_stop`, and no two arrays may overlap.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct ringsum_config {
    /// The bytes of a credential file.
    pub credential: *const u8,
    /// How many. Any that follow the credential, as in a page of flash, are passed over.
    pub credential_len: usize,
    /// The way to the aggregator. A messenger has none.
    pub link: ringsum_link,
    /// Fills `out` with true entropy, different after every reset. If it cannot, it must not return.
    pub entropy: Option<unsafe extern "C" fn(out: *mut u8, len: usize)>,
    /// The training.
    pub trainer: ringsum_trainer,
    /// The tensors, in any order.
    pub tensors: *const ringsum_tensor,
    /// How many.
    pub tensor_count: usize,
    /// The metrics that `train` reports, if any.
    pub metrics: *mut ringsum_metric,
    /// How many.
    pub metric_count: usize,
    /// Room for a copy of all the tensors. Without it, rounds that average differences are declined,
    /// and so are rounds with noise.
    pub copy: *mut u8,
    /// Its size.
    pub copy_bytes: usize,
    /// Room for the arithmetic. Rounds that need more are declined.
    pub workspace: *mut u32,
    /// See `RINGSUM_WORKSPACE_WORDS`.
    pub workspace_words: usize,
    /// Room for frames.
    pub buffer: *mut u8,
    /// See `RINGSUM_BUFFER_BYTES`.
    pub buffer_bytes: usize,
    /// Room for the client itself, with any alignment.
    pub memory: *mut u8,
    /// See `RINGSUM_MEMORY_BYTES`.
    pub memory_bytes: usize,
    /// The smallest roster that this device's update may be summed in. The default is 3.
    pub min_roster: u32,
    /// The fewest surviving neighbours that a round must promise. The default is 2.
    pub min_neighbours: u16,
    /// The thousandths of the seats that may collude, which a `resilient` round must withstand.
    pub min_corrupt: u16,
    /// Any of the flags.
    pub flags: u32,
}

impl ringsum_config {
    pub(crate) fn has(&self, flag: u32) -> bool {
        self.flags & flag != 0
    }

    pub(crate) fn settings(&self) -> Result<Settings, ringsum_status> {
        // A flag from a later release may ask for a guard that this one lacks.
        require(self.flags < 2 * RINGSUM_WITHOUT_MODEL, RINGSUM_INVALID)?;
        let mut settings = Settings::default();
        if self.min_roster > 0 {
            settings.min_roster = self.min_roster;
        }
        if self.min_neighbours > 0 {
            settings.min_neighbours = self.min_neighbours;
        }
        settings.min_corrupt = self.min_corrupt;
        settings.strict_only = self.has(RINGSUM_STRICT_ONLY);
        settings.hidden_only = self.has(RINGSUM_HIDDEN_ONLY);
        settings.clamp = self.has(RINGSUM_CLAMP);
        Ok(settings)
    }
}

impl ringsum_tensor {
    /// # Safety
    /// Each pointer must be null, or valid for as long as the tensor is used.
    pub(crate) unsafe fn borrow(self) -> Result<Tensor<'static>, ringsum_status> {
        // SAFETY: the caller's promise.
        let (name, dims) = unsafe { (text(self.name)?, array(self.dims, self.rank)?) };
        let count = dims.iter().fold(1u64, |count, &dim| count.saturating_mul(dim));
        let len = |width| {
            let fits = count.checked_mul(width) == Some(self.bytes as u64);
            require(fits, RINGSUM_INVALID).map(|()| count as usize)
        };
        // SAFETY: the same, and any bits are a value. C writes to them only inside `train`, while
        // the slice is at rest and no reference into it is held.
        let tensor = unsafe {
            match self.r#type {
                RINGSUM_F32 => Tensor::f32(name, dims, array_mut(self.values.cast(), len(4)?)?),
                RINGSUM_I8 => Tensor::i8(name, dims, array_mut(self.values.cast(), len(1)?)?),
                RINGSUM_I16 => Tensor::i16(name, dims, array_mut(self.values.cast(), len(2)?)?),
                _ => return Err(RINGSUM_INVALID),
            }
        };
        if self.step == 0.0 {
            return Ok(tensor);
        }
        let scales = self.step.is_normal() && self.step > 0.0 && self.r#type != RINGSUM_F32;
        require(scales, RINGSUM_INVALID).map(|()| tensor.scaled(self.step))
    }
}

/// Where an array of `len` starts. Only an empty one may be null.
fn start<T>(pointer: *mut T, len: usize) -> Result<*mut T, ringsum_status> {
    if len == 0 {
        return Ok(core::ptr::dangling_mut());
    }
    require(!pointer.is_null(), RINGSUM_NULL)?;
    let fits = len <= isize::MAX as usize / size_of::<T>();
    require(fits && pointer.is_aligned(), RINGSUM_INVALID).map(|()| pointer)
}

/// # Safety
/// `pointer` must be null, or point to `len` values that stay as they are while the slice is used.
pub(crate) unsafe fn array<'a, T>(
    pointer: *const T,
    len: usize,
) -> Result<&'a [T], ringsum_status> {
    // SAFETY: the caller's promise, and `start` has checked the rest.
    Ok(unsafe { core::slice::from_raw_parts(start(pointer.cast_mut(), len)?, len) })
}

/// # Safety
/// As for [`array`], and nothing else may use the values meanwhile.
pub(crate) unsafe fn array_mut<'a, T>(
    pointer: *mut T,
    len: usize,
) -> Result<&'a mut [T], ringsum_status> {
    // SAFETY: as in `array`.
    Ok(unsafe { core::slice::from_raw_parts_mut(start(pointer, len)?, len) })
}

/// # Safety
/// `pointer` must be null, or a string that stays as it is while this is used.
pub(crate) unsafe fn text<'a>(pointer: *const c_char) -> Result<&'a str, ringsum_status> {
    require(!pointer.is_null(), RINGSUM_NULL)?;
    // Not `CStr::from_ptr`, which would need a C library for its `strlen`.
    // SAFETY: the caller's promise; no byte after the terminator is read.
    let len = (0..).take_while(|&at| unsafe { pointer.add(at).read_volatile() } != 0).count();
    // SAFETY: those bytes have just been read.
    str::from_utf8(unsafe { array(pointer.cast(), len)? }).map_err(|_| RINGSUM_INVALID)
}
