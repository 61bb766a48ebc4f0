//! What the example in C leaves out, through the same calls: TCP, settings, weights, scaled integers,
//! small pages, a standing cohort and ML-KEM.
#![allow(unsafe_code, clippy::undocumented_unsafe_blocks, reason = "these are calls from C")]

use std::ffi::{CStr, c_char, c_void};
use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::ptr::null_mut;
use std::slice::{from_raw_parts, from_raw_parts_mut};
use std::time::{Duration, Instant};

use anyhow::Result;
use rig::fleet::{self, Fleet, Host, Member};
use rig::pattern::Pattern;
use ringsum::server::{RoundRequest, StandingRole};
use ringsum_c::*;

const PAGE: usize = 256;

/// What the callbacks of one client share.
struct Board {
    server: SocketAddr,
    socket: Option<TcpStream>,
    weight: u32,
    times: i8,
    /// In sixteenths.
    values: [i8; 4],
    metric: ringsum_metric,
}

fn board<'a>(context: *mut c_void) -> &'a mut Board {
    unsafe { &mut *context.cast() }
}

extern "C" fn connect(context: *mut c_void) -> bool {
    let board = board(context);
    board.socket = TcpStream::connect(board.server).ok();
    board.socket.is_some()
}

extern "C" fn close(context: *mut c_void) {
    board(context).socket = None;
}

unsafe extern "C" fn read(context: *mut c_void, out: *mut u8, len: usize, timeout_ms: u32) -> i32 {
    let socket = board(context).socket.as_mut().unwrap();
    socket.set_read_timeout(Some(Duration::from_millis(timeout_ms.into()))).unwrap();
    match socket.read(unsafe { from_raw_parts_mut(out, len) }) {
        Ok(len @ 1..) => len as i32,
        Err(error) if error.kind() == ErrorKind::WouldBlock => 0,
        _ => -1,
    }
}

unsafe extern "C" fn write(context: *mut c_void, bytes: *const u8, len: usize) -> bool {
    board(context).socket.as_mut().unwrap().write_all(unsafe { from_raw_parts(bytes, len) }).is_ok()
}

unsafe extern "C" fn entropy(out: *mut u8, len: usize) {
    let out = unsafe { from_raw_parts_mut(out, len) };
    std::fs::File::open("/dev/urandom").unwrap().read_exact(out).unwrap();
}

extern "C" fn begin(context: *mut c_void) {
    board(context).times = 1;
}

unsafe extern "C" fn setting(
    context: *mut c_void,
    key: *const c_char,
    value: *const c_char,
) -> bool {
    board(context).times = 2;
    unsafe { (CStr::from_ptr(key), CStr::from_ptr(value)) == (c"times", c"2") }
}

/// Adds its weight, in sixteenths, to each value.
unsafe extern "C" fn train(context: *mut c_void, weight: *mut u32) -> u32 {
    let board = board(context);
    board.values = board.values.map(|value| value + board.times * board.weight as i8);
    board.metric.value = board.weight as f32;
    unsafe { weight.write(board.weight) };
    RINGSUM_TRAINING_DONE
}

fn cells<'a>(context: *mut c_void, offset: u32, len: usize) -> &'a mut [u8] {
    let flash: &mut Vec<u8> = unsafe { &mut *context.cast() };
    &mut flash[offset as usize..][..len]
}

unsafe extern "C" fn load(context: *mut c_void, offset: u32, out: *mut u8, len: usize) -> bool {
    assert!(len == 32 && offset.is_multiple_of(32) && out.addr().is_multiple_of(4));
    unsafe { from_raw_parts_mut(out, len) }.copy_from_slice(cells(context, offset, len));
    true
}

unsafe extern "C" fn program(
    context: *mut c_void,
    offset: u32,
    bytes: *const u8,
    len: usize,
) -> bool {
    assert!(cells(context, offset, len) == [0xff; 32] && bytes.addr().is_multiple_of(4));
    cells(context, offset, len).copy_from_slice(unsafe { from_raw_parts(bytes, len) });
    true
}

extern "C" fn erase(context: *mut c_void, offset: u32) -> bool {
    cells(context, offset, PAGE).fill(0xff);
    true
}

fn leak<T: Clone>(value: T, len: usize) -> *mut T {
    vec![value; len].leak().as_mut_ptr()
}

fn flash() -> ringsum_flash {
    let (context, page_size) = (leak(vec![0u8; 8 * PAGE], 1).cast(), PAGE as u32);
    ringsum_flash {
        context,
        page_size,
        page_count: 8,
        read: Some(load),
        write: Some(program),
        erase: Some(erase),
    }
}

/// Runs a client through some rounds, and returns the values and the metric that each gave it.
fn run(server: SocketAddr, member: &Member, weight: u32, rounds: usize) -> Vec<([i8; 4], f32)> {
    let credential = std::fs::read(member.directory.join("credential")).unwrap();
    let metric = ringsum_metric { name: c"loss".as_ptr(), value: 0.0, mean: 0.0 };
    let board = Board { server, socket: None, weight, times: 1, values: [0; 4], metric };
    let board = Box::into_raw(Box::new(board));
    let (context, name, dims) = (board.cast(), c"".as_ptr(), [4].as_ptr());
    let (values, metrics) =
        unsafe { ((&raw mut (*board).values).cast(), &raw mut (*board).metric) };
    let tensor =
        ringsum_tensor { name, r#type: RINGSUM_I8, dims, rank: 1, values, bytes: 4, step: 0.0625 };
    let config = ringsum_config {
        credential: credential.as_ptr(),
        credential_len: credential.len(),
        link: ringsum_link {
            context,
            connect: Some(connect),
            close: Some(close),
            read: Some(read),
            write: Some(write),
        },
        entropy: Some(entropy),
        trainer: ringsum_trainer {
            context,
            begin: Some(begin),
            setting: Some(setting),
            train: Some(train),
            save: None,
        },
        tensors: &tensor,
        tensor_count: 1,
        metrics,
        metric_count: 1,
        workspace: leak(0, 1 << 14),
        workspace_words: 1 << 14,
        buffer: leak(0, 2200),
        buffer_bytes: 2200,
        memory: leak(0, 1 << 14),
        memory_bytes: 1 << 14,
        ..unsafe { std::mem::zeroed() }
    };
    let (mut client, mut event, mut results) = (null_mut(), ringsum_event::default(), Vec::new());
    let start = Instant::now();
    unsafe {
        if ringsum_start_trustee_ml_kem(&config, &mut client) == RINGSUM_OTHER_POLICY {
            assert_eq!(ringsum_start(&config, &flash(), &flash(), &mut client), RINGSUM_OK);
        }
        while results.len() < rounds {
            assert!(start.elapsed() < Duration::from_secs(300), "it is stuck");
            ringsum_advance(client, &mut event);
            match event.kind {
                RINGSUM_SLEEP => std::thread::sleep(Duration::from_millis(event.ms.into())),
                RINGSUM_MEAN => results.push(((*board).values, (*board).metric.mean)),
                kind => assert_ne!(kind, RINGSUM_NO_MEAN),
            }
        }
        assert_eq!(ringsum_stop(client), RINGSUM_OK);
        assert!(Box::from_raw(board).socket.is_none());
    }
    results
}

/// Two rounds of clients with weights 1, 2 and 5, the first with a setting and a metric.
fn play(fleet: &Fleet, change: impl Fn(&mut RoundRequest, bool)) -> Result<()> {
    let members =
        [1, 2, 5].map(|weight| (fleet.enroll(format!("c-{weight}"), &[]).unwrap(), weight));
    let server = fleet.address();
    std::thread::scope(|scope| {
        let spawn = |(member, weight)| scope.spawn(move || run(server, &member, weight, 2));
        let clients = members.map(spawn);
        for first in [true, false] {
            let mut request = fleet::request(&[4], 3)?;
            request.max_weight = Some(5);
            if first {
                request.config = serde_json::from_str(r#"{"times": 2}"#)?;
                request.metrics = vec!["loss".into()];
            }
            change(&mut request, first);
            let model = [-2.0f32, 0.0, 0.5, 3.0].map(f32::to_le_bytes).concat();
            fleet.round(request, model, Vec::<Host<Pattern>>::new())?;
        }
        for client in clients {
            // The weighted mean of the weights is 3.75. Twice that is a tie.
            let [(first, loss), (second, none)] = client.join().unwrap()[..] else { panic!() };
            let model = [-32, 0, 8, 48];
            assert!(first.iter().zip(model).all(|(got, model)| (7..=8).contains(&(got - model))));
            assert!(loss == 3.75 && none.is_nan() && second == model.map(|model| model + 4));
        }
        Ok(())
    })
}

#[test]
fn over_tcp_it_founds_and_resumes_a_standing_cohort() -> Result<()> {
    play(&Fleet::start()?, |request, first| {
        request.options.policy = Some(ringsum::options::Policy::Strict);
        request.standing = Some(if first { StandingRole::Found } else { StandingRole::Resume });
    })
}

#[test]
fn over_tcp_it_uploads_with_ml_kem() -> Result<()> {
    play(&Fleet::with_trustee()?, |_, _| {})
}
