//! Building a client in the caller's memory.

use core::fmt::Display;
use core::mem::MaybeUninit;

use ::ringsum_client::credential::Credential;
use ::ringsum_client::driver::{Entropy, Error, Event, Identity, buffer_len};
use ::ringsum_client::rand_core::CryptoRng;
use ::ringsum_client::tensors::{Metric, Tensor, Tensors};
use ::ringsum_client::{Client, Participant, Reason, Settings, trustee};

use crate::client::{App, RINGSUM_BUSY, RINGSUM_UPLOADED, Running, Step, ringsum_client};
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

pub(crate) type Workspace = &'static mut [u32];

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
    let make = |parts: Parts| {
        let Parts { config, credential, workspace, app, settings, buffer, memory } = parts;
        let credential = Credential::parse(&credential[..credential.len().min(Credential::LEN)]);
        let credential = credential.map_err(of_credential)?;
        require(!state.is_null(), RINGSUM_NULL)?;
        // SAFETY: the caller's promise.
        let (state, standing) = unsafe { (Flash::new(state)?, Flash::new(standing)?) };
        let client = Client::new(state, workspace, app, settings).map_err(|_| RINGSUM_FLASH)?;
        let client = client.with_standing(standing);
        let no_result = |_: &mut _, _| Err(RINGSUM_OTHER_POLICY);
        // SAFETY: the caller's promise.
        unsafe { on_link::<0, _>(config, buffer, memory, credential.into(), client, no_result) }
    };
    // SAFETY: the caller's promise.
    unsafe { start(config, client, make) }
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
    let make = |parts: Parts| {
        let Parts { config, credential, workspace, app, settings, buffer, memory } = parts;
        let credential = with_trustees(credential)?;
        let identity = Identity::from(&credential);
        let client = trustee::Client::new(credential, workspace, app, settings);
        // SAFETY: the caller's promise.
        unsafe { on_link::<0, _>(config, buffer, memory, identity, client, await_result) }
    };
    // SAFETY: the caller's promise.
    unsafe { start(config, client, make) }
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
    let make = |parts: Parts| {
        let Parts { config, credential, workspace, app, settings, buffer, memory } = parts;
        let credential = with_trustees(credential)?;
        let identity = Identity::from(&credential);
        let client = trustee::Client::new(credential, workspace, app, settings).with_ml_kem();
        // SAFETY: the caller's promise.
        unsafe {
            on_link::<RINGSUM_ML_KEM_BYTES, _>(
                config,
                buffer,
                memory,
                identity,
                client,
                await_result,
            )
        }
    };
    // SAFETY: the caller's promise.
    unsafe { start(config, client, make) }
}

pub(crate) fn with_trustees(stored: &[u8]) -> Result<trustee::Credential, ringsum_status> {
    let stored = &stored[..stored.len().min(trustee::Credential::LEN)];
    trustee::Credential::parse(stored).map_err(of_credential)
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
    failure: Option<Error>,
}

/// Puts a client on the caller's link.
///
/// # Safety
/// The callbacks in `config` must do as documented for as long as the result lives.
unsafe fn on_link<const EXTRA: usize, P: Participant<App = App> + 'static>(
    config: &ringsum_config,
    buffer: &'static mut [u8],
    memory: &mut Memory,
    identity: Identity,
    client: P,
    await_result: Await<P>,
) -> Placed {
    // SAFETY: the caller's promise.
    let link = unsafe { Link::new(config.link, entropy(config)?, identity, buffer)? };
    Ok(memory.place::<EXTRA, _>()?.write(Device { client, link, await_result, failure: None }))
}

/// # Safety
/// The callback must do as documented for as long as the result lives.
pub(crate) unsafe fn entropy(
    config: &ringsum_config,
) -> Result<impl CryptoRng + use<>, ringsum_status> {
    let fill = config.entropy.ok_or(RINGSUM_NULL)?;
    // SAFETY: the caller's promise, and `out` has room for that many.
    Ok(Entropy(move |out: &mut [u8]| unsafe { fill(out.as_mut_ptr(), out.len()) }))
}

impl<P: Participant<App = App>, R: CryptoRng> Running for Device<P, R> {
    fn advance(&mut self) -> Result<Step, ringsum_status> {
        Ok(match self.link.advance(&mut self.client) {
            Ok(Event::Sleep { ms }) => Step::Sleep { ms },
            Ok(Event::Uploaded { round }) => Step::Upload { kind: RINGSUM_UPLOADED, round },
            Ok(Event::Done { round, outcome }) => Step::Done { round, outcome },
            Ok(_) => Step::Plain(RINGSUM_BUSY),
            Err(error) => {
                self.failure = Some(error);
                return Err(of_driver(error));
            }
        })
    }

    fn failure(&self) -> Option<&dyn Display> {
        self.failure.as_ref().map(|error| error as _)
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

/// What a `ringsum_config` holds for any kind of client, checked.
pub(crate) struct Parts<'a> {
    pub config: &'a ringsum_config,
    pub credential: &'a [u8],
    pub workspace: Workspace,
    pub app: App,
    pub settings: Settings,
    pub buffer: &'static mut [u8],
    pub memory: &'a mut Memory,
}

/// A client that has been built in the caller's memory. To return it whole would cost stack.
pub(crate) type Placed = Result<&'static mut dyn Running, ringsum_status>;

/// What every start does. `make` turns the parts into a client.
///
/// # Safety
/// Each pointer is null or valid, and so are those in the struct.
pub(crate) unsafe fn start(
    config: *const ringsum_config,
    out: *mut *mut ringsum_client,
    make: impl FnOnce(Parts) -> Placed,
) -> ringsum_status {
    const {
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

        let mut memory = Memory(array_mut(config.memory.cast(), config.memory_bytes)?);
        let running = make(Parts {
            app: application(&config, &mut memory)?,
            credential: array(config.credential, config.credential_len)?,
            workspace: zeroed(config.workspace, config.workspace_words)?,
            settings: config.settings()?,
            buffer: zeroed(config.buffer, config.buffer_bytes)?,
            config: &config,
            memory: &mut memory,
        })?;
        out.write(memory.take(1)?[0].write(ringsum_client::new(running)));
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
pub(crate) struct Memory(&'static mut [MaybeUninit<u8>]);

impl Memory {
    /// Room for a client that takes up to `EXTRA` bytes more than others.
    pub fn place<const EXTRA: usize, R>(
        &mut self,
    ) -> Result<&'static mut MaybeUninit<R>, ringsum_status> {
        // With room to align each of the four parts.
        const {
            assert!(
                size_of::<R>() + size_of::<ringsum_client>() + 4 * 16
                    <= RINGSUM_CLIENT_BYTES + EXTRA
            )
        };
        Ok(&mut self.take(1)?[0])
    }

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
