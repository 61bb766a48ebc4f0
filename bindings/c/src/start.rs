//! Building a client in the caller's memory.

use core::mem::MaybeUninit;

use ::ringsum_client::credential::Credential;
use ::ringsum_client::driver::{Entropy, Error, Event, Identity, buffer_len};
use ::ringsum_client::rand_core::CryptoRng;
use ::ringsum_client::tensors::{Metric, Tensor, Tensors};
use ::ringsum_client::{Client, Participant, Reason, Settings, trustee};

use crate::client::{App, Running, ringsum_client};
use crate::config::*;
use crate::flash::{Flash, ringsum_flash};
use crate::link::Link;
use crate::status::*;
use crate::trainer::Callbacks;

/// The memory of a client, apart from its tensors and metrics.
/// cbindgen:ignore
pub const RINGSUM_CLIENT_BYTES: usize = 2048 + 256 * size_of::<usize>();
/// The memory for each tensor.
pub const RINGSUM_TENSOR_BYTES: usize = 192;
/// The memory for each metric.
pub const RINGSUM_METRIC_BYTES: usize = 64;
/// What `ringsum_start_trustee_ml_kem` needs on top of `RINGSUM_MEMORY_BYTES`.
pub const RINGSUM_ML_KEM_BYTES: usize = 9216;

type Workspace = &'static mut [u32];

/// Starts a client for `strict` and `resilient` rounds, or resumes the round that `state` holds.
///
/// `state` needs two pages and 2 KiB; more spread the wear. `standing` keeps a standing cohort's
/// secrets, 32 bytes for each member; if it is null, such rounds are declined.
///
/// # Safety
/// Each pointer is null or valid, and so are those in the structs.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringsum_start(
    config: *const ringsum_config,
    state: *const ringsum_flash,
    standing: *const ringsum_flash,
    client: *mut *mut ringsum_client,
) -> ringsum_status {
    let make = |stored: &[u8], workspace, app, settings| {
        let credential = Credential::parse(&stored[..stored.len().min(Credential::LEN)]);
        let credential = credential.map_err(of_credential)?;
        require(!state.is_null(), RINGSUM_NULL)?;
        // SAFETY: the caller's promise.
        let (state, standing) = unsafe { (Flash::new(state)?, Flash::new(standing)?) };
        let client = Client::new(state, workspace, app, settings).map_err(|_| RINGSUM_FLASH)?;
        Ok((credential.into(), client.with_standing(standing)))
    };
    // SAFETY: the caller's promise.
    unsafe { start::<0, _>(config, client, make, |_, _| Err(RINGSUM_OTHER_POLICY)) }
}

/// Starts a client for the rounds of the trustees that its credential pins. It needs no flash.
///
/// # Safety
/// Each pointer is null or valid, and so are those in the struct.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringsum_start_trustee(
    config: *const ringsum_config,
    client: *mut *mut ringsum_client,
) -> ringsum_status {
    // SAFETY: the caller's promise.
    unsafe { start::<0, _>(config, client, with_trustees, await_result) }
}

/// The same, with ML-KEM-768 in every upload. That takes `RINGSUM_ML_KEM_BYTES` more memory, and
/// about 30 KiB more stack.
///
/// # Safety
/// Each pointer is null or valid, and so are those in the struct.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringsum_start_trustee_ml_kem(
    config: *const ringsum_config,
    client: *mut *mut ringsum_client,
) -> ringsum_status {
    let make = |stored: &[u8], workspace, app, settings| {
        let (identity, client) = with_trustees(stored, workspace, app, settings)?;
        Ok((identity, client.with_ml_kem()))
    };
    // SAFETY: the caller's promise.
    unsafe { start::<RINGSUM_ML_KEM_BYTES, _>(config, client, make, await_result) }
}

fn with_trustees(
    stored: &[u8],
    workspace: Workspace,
    app: App,
    settings: Settings,
) -> Result<(Identity, trustee::Client<Workspace, App>), ringsum_status> {
    let stored = &stored[..stored.len().min(trustee::Credential::LEN)];
    let credential = trustee::Credential::parse(stored).map_err(of_credential)?;
    Ok(((&credential).into(), trustee::Client::new(credential, workspace, app, settings)))
}

fn await_result(
    client: &mut trustee::Client<Workspace, App, impl trustee::Kem>,
    round: u64,
) -> Result<(), ringsum_status> {
    client.await_result(round);
    Ok(())
}

type Await<P> = fn(&mut P, u64) -> Result<(), ringsum_status>;

struct Device<P, R: CryptoRng> {
    client: P,
    link: Link<R>,
    await_result: Await<P>,
}

impl<P: Participant<App = App>, R: CryptoRng> Running for Device<P, R> {
    fn advance(&mut self) -> Result<Event, Error> {
        self.link.advance(&mut self.client)
    }

    fn withdraw(&mut self, reason: Reason) {
        self.client.withdraw(reason);
    }

    fn await_result(&mut self, round: u64) -> Result<(), ringsum_status> {
        (self.await_result)(&mut self.client, round)
    }

    fn app(&self) -> &App {
        self.client.app()
    }
}

/// What every start does. `make` turns the stored credential into the driver's identity, and a client that
/// takes `EXTRA` bytes more than others.
///
/// # Safety
/// Each pointer is null or valid, and so are those in the struct.
unsafe fn start<const EXTRA: usize, P: Participant<App = App> + 'static>(
    config: *const ringsum_config,
    out: *mut *mut ringsum_client,
    make: impl FnOnce(&[u8], Workspace, App, Settings) -> Result<(Identity, P), ringsum_status>,
    await_result: Await<P>,
) -> ringsum_status {
    const {
        // With room to align each of the four parts.
        let own = size_of::<Device<P, Entropy<fn(&mut [u8])>>>() + size_of::<ringsum_client>();
        assert!(own + 4 * 16 <= RINGSUM_CLIENT_BYTES + EXTRA);
        assert!(size_of::<Tensor>() <= RINGSUM_TENSOR_BYTES);
        assert!(size_of::<Metric>() <= RINGSUM_METRIC_BYTES);
    }
    // SAFETY: the caller's promise covers every pointer and callback, until `ringsum_stop`.
    status(|| unsafe {
        require(!out.is_null(), RINGSUM_NULL)?;
        out.write(core::ptr::null_mut());
        let config = *config.as_ref().ok_or(RINGSUM_NULL)?;
        require(!config.credential.is_null() && config.trainer.train.is_some(), RINGSUM_NULL)?;
        require(config.tensor_count > 0, RINGSUM_INVALID)?;
        let roomy = config.buffer_bytes >= buffer_len(256) && config.workspace_words > 0;
        require(roomy, RINGSUM_TOO_SMALL)?;
        let entropy = config.entropy.ok_or(RINGSUM_NULL)?;
        let rng = Entropy(move |out: &mut [u8]| entropy(out.as_mut_ptr(), out.len()));

        let mut memory = Memory(array_mut(config.memory.cast(), config.memory_bytes)?);
        let app = application(&config, &mut memory)?;
        let stored = array(config.credential, config.credential_len)?;
        let workspace = zeroed(config.workspace, config.workspace_words)?;
        let (identity, client) = make(stored, workspace, app, config.settings()?)?;
        let link =
            Link::new(config.link, rng, identity, zeroed(config.buffer, config.buffer_bytes)?)?;

        let (device, handle) = (memory.take(1)?, memory.take(1)?);
        let device = device[0].write(Device { client, link, await_result });
        out.write(handle[0].write(ringsum_client::new(device)));
        Ok(())
    })
}

/// # Safety
/// The pointers in `config` are null or valid.
unsafe fn application(config: &ringsum_config, memory: &mut Memory) -> Result<App, ringsum_status> {
    // SAFETY: the caller's promise.
    unsafe {
        let (tensors, metrics) = (
            array(config.tensors, config.tensor_count)?,
            array(config.metrics, config.metric_count)?,
        );
        for (index, tensor) in tensors.iter().enumerate() {
            let repeats =
                tensors[..index].iter().any(|other| text(other.name) == text(tensor.name));
            require(!repeats, RINGSUM_INVALID)?;
        }
        let tensors = memory.collect(tensors.iter().map(|tensor| tensor.borrow()))?;
        let metrics =
            memory.collect(metrics.iter().map(|metric| text(metric.name).map(Metric::new)))?;
        let trainer = Callbacks::new(config.trainer, config.metrics, config.metric_count);
        let app = Tensors::new(tensors, trainer).with_metrics(metrics);
        let app = app.with_copy(zeroed(config.copy, config.copy_bytes)?);
        let app = if config.has(RINGSUM_RESUMED) { app.resumed() } else { app };
        Ok(if config.has(RINGSUM_WITHOUT_MODEL) { app.without_model() } else { app })
    }
}

/// The caller's scratch array, which may never have been written.
///
/// # Safety
/// As for [`array_mut`].
unsafe fn zeroed<T: Default + Copy>(
    pointer: *mut T,
    len: usize,
) -> Result<&'static mut [T], ringsum_status> {
    // SAFETY: the caller's promise.
    let values = unsafe { array_mut(pointer.cast::<MaybeUninit<T>>(), len)? };
    values.fill(MaybeUninit::new(T::default()));
    // SAFETY: each has just been written.
    Ok(unsafe { values.assume_init_mut() })
}

/// What is left of the caller's memory.
struct Memory(&'static mut [MaybeUninit<u8>]);

impl Memory {
    fn take<T>(&mut self, count: usize) -> Result<&'static mut [MaybeUninit<T>], ringsum_status> {
        let gap = self.0.as_ptr().addr().wrapping_neg() % align_of::<T>();
        let end = count.saturating_mul(size_of::<T>()).saturating_add(gap);
        let taken;
        (taken, self.0) =
            core::mem::take(&mut self.0).split_at_mut_checked(end).ok_or(RINGSUM_TOO_SMALL)?;
        // SAFETY: the bytes after the gap are enough, aligned, and nobody else's.
        unsafe { array_mut(taken[gap..].as_mut_ptr().cast(), count) }
    }

    fn collect<T>(
        &mut self,
        items: impl ExactSizeIterator<Item = Result<T, ringsum_status>>,
    ) -> Result<&'static mut [T], ringsum_status> {
        let places = self.take(items.len())?;
        for (place, item) in places.iter_mut().zip(items) {
            place.write(item?);
        }
        // SAFETY: each has just been written.
        Ok(unsafe { places.assume_init_mut() })
    }
}
