//! Messengers of the library for C, in real rounds over HTTP.
#![allow(unsafe_code, clippy::undocumented_unsafe_blocks, reason = "these are calls from C")]

use std::ffi::{CStr, c_void};
use std::io::Read;
use std::ptr::{null, null_mut};
use std::slice::{from_raw_parts, from_raw_parts_mut};

use ::ringsum_client::message::REQUEST_LEN;
use ::ringsum_client::{driver::buffer_len, workspace_words};
use anyhow::Result;
use rig::fleet::{self, Fleet, Host};
use rig::pattern::Pattern;
use ringsum::bridge::poster;
use ringsum_c::*;

const VALUES: usize = 600;
const MODEL_BYTES: usize = 4 * VALUES;

/// What the callbacks of one device share.
struct Board {
    /// What its training adds to each value.
    step: f32,
    values: [f32; VALUES],
    trainings: usize,
    /// Its store of models.
    digest: Option<[u8; 32]>,
    model: Vec<u8>,
}

fn board<'a>(context: *mut c_void) -> &'a mut Board {
    unsafe { &mut *context.cast() }
}

unsafe extern "C" fn entropy(out: *mut u8, len: usize) {
    let out = unsafe { from_raw_parts_mut(out, len) };
    std::fs::File::open("/dev/urandom").unwrap().read_exact(out).unwrap();
}

extern "C" fn train(context: *mut c_void, _: *mut u32) -> u32 {
    let board = board(context);
    board.values = board.values.map(|value| value + board.step);
    board.trainings += 1;
    RINGSUM_TRAINING_DONE
}

unsafe extern "C" fn digest(context: *mut c_void, out: *mut u8) -> bool {
    board(context).digest.map(|digest| unsafe { out.copy_from(digest.as_ptr(), 32) }).is_some()
}

unsafe extern "C" fn read(context: *mut c_void, offset: usize, out: *mut u8, len: usize) -> bool {
    unsafe { out.copy_from(board(context).model[offset..][..len].as_ptr(), len) };
    true
}

unsafe extern "C" fn write(context: *mut c_void, at: usize, bytes: *const u8, len: usize) -> bool {
    let board = board(context);
    board.digest = None;
    board.model.truncate(at);
    board.model.extend(unsafe { from_raw_parts(bytes, len) });
    true
}

unsafe extern "C" fn commit(context: *mut c_void, len: usize, digest: *const u8) -> bool {
    board(context).digest = Some(unsafe { digest.cast::<[u8; 32]>().read() });
    len == board(context).model.len()
}

fn leak<T: Clone>(value: T, len: usize) -> *mut T {
    vec![value; len].leak().as_mut_ptr()
}

type Start = unsafe extern "C" fn(
    *const ringsum_config,
    *const ringsum_store,
    u32,
    *mut *mut ringsum_client,
) -> ringsum_status;

/// A program in C.
struct Device {
    context: *mut c_void,
    credential: Vec<u8>,
    url: String,
    client: *mut ringsum_client,
    upload: Vec<u8>,
    answer: Vec<u8>,
    /// The bytes of each body and of its answer.
    exchanges: Vec<(usize, usize)>,
}

impl Device {
    fn enroll(fleet: &Fleet, step: u8) -> Result<Self> {
        let member = fleet.enroll(format!("c-{step}"), &[])?;
        let (step, values) = (step.into(), [0.0; VALUES]);
        let board = Board { step, values, trainings: 0, digest: None, model: Vec::new() };
        Ok(Self {
            context: Box::into_raw(Box::new(board)).cast(),
            credential: std::fs::read(member.directory.join("credential"))?,
            url: fleet.url()?,
            client: null_mut(),
            upload: Vec::new(),
            answer: Vec::new(),
            exchanges: Vec::new(),
        })
    }

    fn board(&mut self) -> &mut Board {
        board(self.context)
    }

    /// Starts it with nothing in its RAM.
    fn switch_on(&mut self, start: Start, has_store: bool, wants: u32) {
        let context = self.context;
        self.board().values = [f32::NAN; _];
        self.answer.clear();
        let tensor = ringsum_tensor {
            name: c"".as_ptr(),
            r#type: RINGSUM_F32,
            dims: const { &[VALUES as u64] }.as_ptr(),
            rank: 1,
            values: unsafe { &raw mut (*context.cast::<Board>()).values }.cast(),
            bytes: MODEL_BYTES,
            step: 0.0,
        };
        let config = ringsum_config {
            credential: self.credential.as_ptr(),
            credential_len: self.credential.len(),
            entropy: Some(entropy),
            trainer: ringsum_trainer {
                context,
                train: Some(train),
                ..unsafe { std::mem::zeroed() }
            },
            tensors: &tensor,
            tensor_count: 1,
            workspace: leak(0, workspace_words(2048, 2)),
            workspace_words: workspace_words(2048, 2),
            buffer: leak(0, buffer_len(1024)),
            buffer_bytes: buffer_len(1024),
            memory: leak(0, 1 << 14),
            memory_bytes: 1 << 14,
            ..unsafe { std::mem::zeroed() }
        };
        let store = ringsum_store {
            context,
            digest: Some(digest),
            read: Some(read),
            write: Some(write),
            commit: Some(commit),
        };
        let store = if has_store { &raw const store } else { null() };
        assert_eq!(unsafe { start(&config, store, wants, &mut self.client) }, RINGSUM_OK);
    }

    /// Carries its messages until an event of this kind, or a failure.
    fn run_until(&mut self, kind: u32) -> Result<ringsum_event, ringsum_status> {
        let (client, mut event) = (self.client, ringsum_event::default());
        let output = || unsafe {
            let mut piece = ringsum_piece { bytes: null(), len: 0, offset: 0 };
            assert_eq!(ringsum_output(client, &mut piece), RINGSUM_OK);
            (piece.offset, from_raw_parts(piece.bytes, piece.len))
        };
        for _ in 0..100_000 {
            match unsafe { ringsum_advance(client, &mut event) } {
                RINGSUM_OK => {}
                failure => return Err(failure),
            }
            match event.kind {
                RINGSUM_UPLOAD_PIECE => {
                    let (offset, bytes) = output();
                    self.upload.truncate(offset);
                    self.upload.extend(bytes);
                }
                RINGSUM_REQUEST => {
                    let body = [&self.upload, output().1].concat();
                    self.answer = poster(&self.url).unwrap()(&body).unwrap();
                    self.exchanges.push((body.len(), self.answer.len()));
                }
                RINGSUM_READ if self.answer.is_empty() => {
                    assert_eq!(unsafe { ringsum_restart(client) }, RINGSUM_OK);
                }
                RINGSUM_READ => {
                    // As little as a notification of BLE holds.
                    let (piece, mut taken) = (&self.answer[..self.answer.len().min(20)], 0);
                    let fed =
                        unsafe { ringsum_feed(client, piece.as_ptr(), piece.len(), &mut taken) };
                    assert_eq!(fed, RINGSUM_OK);
                    self.answer.drain(..taken);
                }
                RINGSUM_UPLOADED => self.upload.clear(),
                kind => assert_ne!(kind, RINGSUM_NO_MEAN),
            }
            if event.kind == kind {
                return Ok(event);
            }
        }
        panic!("it is stuck");
    }
}

/// Opens a round of three whose model is all ones.
fn open(fleet: &Fleet) -> Result<u64> {
    fleet.open(fleet::request(&[VALUES], 3)?, 1f32.to_le_bytes().repeat(VALUES))
}

fn finish(fleet: &Fleet, round: u64) -> Result<()> {
    assert_eq!(fleet.finish(round, Vec::<Host<Pattern>>::new())?.roster.len(), 3);
    Ok(())
}

/// Whether the values are the mean of devices that added 1, 2 and 6 to the model.
fn is_mean(values: &[f32]) -> bool {
    values.len() == VALUES && values.iter().all(|value| (value - 4.0).abs() < 1e-2)
}

#[test]
fn a_round_is_two_exchanges_also_with_ml_kem_or_a_power_cut_after_sealing() -> Result<()> {
    let fleet = Fleet::with_trustee()?;
    let mut devices = [1, 2, 6].map(|step| Device::enroll(&fleet, step).unwrap());
    let [sleeper, hybrid, unlucky] = &mut devices;
    let round = open(&fleet)?;

    sleeper.switch_on(ringsum_start_messenger, false, RINGSUM_WANT_MEAN);
    assert_eq!(sleeper.run_until(RINGSUM_SEALED).map(|event| event.round), Ok(round));
    assert_eq!(unsafe { ringsum_stop(sleeper.client) }, RINGSUM_OK);
    sleeper.switch_on(ringsum_start_messenger, false, RINGSUM_WANT_MEAN);
    assert_eq!(unsafe { ringsum_await_receipt(sleeper.client, round) }, RINGSUM_OK);

    hybrid.switch_on(ringsum_start_messenger_ml_kem, false, RINGSUM_WANT_MEAN);

    // Its link fails in mid-upload, and the upload comes again.
    unlucky.switch_on(ringsum_start_messenger, false, RINGSUM_WANT_MEAN);
    (0..3).for_each(|_| assert!(unlucky.run_until(RINGSUM_UPLOAD_PIECE).is_ok()));
    let part = std::mem::take(&mut unlucky.upload);
    assert_eq!(unsafe { ringsum_restart(unlucky.client) }, RINGSUM_OK);
    assert!(unlucky.run_until(RINGSUM_SEALED).is_ok() && unlucky.upload.starts_with(&part));

    for device in &mut devices {
        assert_eq!(device.run_until(RINGSUM_UPLOADED).map(|event| event.round), Ok(round));
        assert!(matches!(device.exchanges[..], [(REQUEST_LEN, _), _]), "{:?}", device.exchanges);
    }
    finish(&fleet, round)?;
    for device in &mut devices {
        assert!(device.run_until(RINGSUM_MEAN).is_ok_and(|event| event.whole));
        assert!(is_mean(&device.board().values) && device.board().trainings == 1);
    }
    Ok(())
}

#[test]
fn a_stored_model_is_not_downloaded_again_unless_it_is_damaged() -> Result<()> {
    let fleet = Fleet::with_trustee()?;
    let mut devices = [1, 2, 6].map(|step| Device::enroll(&fleet, step).unwrap());
    let round = open(&fleet)?;
    for device in &mut devices {
        device.switch_on(ringsum_start_messenger, true, 0);
        assert!(device.run_until(RINGSUM_NEW_MODEL).is_ok());
        device.switch_on(ringsum_start_messenger, true, RINGSUM_WANT_NEWEST_MODEL);
    }
    let [_, _, damaged] = &mut devices;
    damaged.board().model[100] ^= 1;
    assert_eq!(damaged.run_until(RINGSUM_SEALED), Err(RINGSUM_FLASH));
    let mut why = [0; 128];
    assert_eq!(unsafe { ringsum_explain(damaged.client, why.as_mut_ptr(), 128) }, RINGSUM_OK);
    assert_eq!(unsafe { CStr::from_ptr(why.as_ptr()) }, c"the stored model is damaged");

    let downloads = devices.each_mut().map(|device| {
        assert!(device.run_until(RINGSUM_UPLOADED).is_ok());
        device.exchanges.iter().filter(|&&(_, answer)| answer > MODEL_BYTES).count()
    });
    assert_eq!(downloads, [1, 1, 2]);
    finish(&fleet, round)?;

    let [first, ..] = &mut devices;
    assert!(first.run_until(RINGSUM_NEW_MODEL).is_ok());
    let newest = first.board().model.as_chunks().0.iter().copied().map(f32::from_le_bytes);
    assert!(is_mean(&Vec::from_iter(newest)));
    Ok(())
}
