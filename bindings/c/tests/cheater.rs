//! The library for C against the aggregator that cheats, over a TCP stream in memory and by message.
#![allow(unsafe_code, clippy::undocumented_unsafe_blocks, reason = "these are calls from C")]

use std::collections::VecDeque;
use std::ffi::c_void;
use std::io::Read;
use std::ptr::{null, null_mut};
use std::slice::{from_raw_parts, from_raw_parts_mut};

use ::ringsum_client::{driver::buffer_len, workspace_words};
use ringsum_c::*;
use ringsum_tests::cheater::{
    COLUMNS, Cheater, Connection, OVERFLOWING, ROWS, SAFE, Victim, assert_same,
};

const SEEDS: u64 = 8;
const ROUNDS: usize = 8;
const VALUES: usize = ROWS * COLUMNS.len();
const PAGE: usize = 1024;

/// How a device talks.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Way {
    Tcp,
    Messages,
    /// By message, and it stores each upload before it sends it.
    StoredMessages,
}

const WAYS: [Way; 3] = [Way::Tcp, Way::Messages, Way::StoredMessages];

/// What the callbacks share.
struct Board {
    cheater: Cheater,
    connection: Connection,
    incoming: VecDeque<u8>,
    /// The upload that goes before a messenger's next request.
    upload: Vec<u8>,
    /// The calls of `ringsum_advance` since the last write.
    steps: usize,
    weights: *mut f32,
    /// The private example.
    x: f32,
    /// What `train` returns if it overflows.
    on_overflow: u32,
    overflows: usize,
    /// The events with which the weights were part old and part new.
    torn: usize,
    flash: [u8; 2 * PAGE],
}

fn board<'a>(context: *mut c_void) -> &'a mut Board {
    unsafe { &mut *context.cast() }
}

extern "C" fn connect(context: *mut c_void) -> bool {
    board(context).connection = Connection::default();
    true
}

extern "C" fn close(_: *mut c_void) {}

unsafe extern "C" fn read(context: *mut c_void, out: *mut u8, len: usize, _: u32) -> i32 {
    board(context).incoming.read(unsafe { from_raw_parts_mut(out, len) }).unwrap() as i32
}

unsafe extern "C" fn write(context: *mut c_void, bytes: *const u8, len: usize) -> bool {
    let Board { cheater, connection, incoming, steps, .. } = board(context);
    cheater.note_steps(std::mem::take(steps));
    incoming.extend(connection.feed(unsafe { from_raw_parts(bytes, len) }, cheater));
    true
}

unsafe extern "C" fn entropy(out: *mut u8, len: usize) {
    unsafe { out.write_bytes(7, len) }
}

/// A step of least squares.
extern "C" fn train(context: *mut c_void, _: *mut u32) -> u32 {
    let board = board(context);
    let (weights, x) = (unsafe { from_raw_parts_mut(board.weights, VALUES) }, board.x);
    weights.iter_mut().for_each(|w| *w -= 0.01 * ((*w * x - 1.0) * x));
    if weights[0].is_finite() {
        return RINGSUM_TRAINING_DONE;
    }
    board.overflows += 1;
    board.on_overflow
}

unsafe extern "C" fn load(context: *mut c_void, offset: u32, out: *mut u8, len: usize) -> bool {
    unsafe { out.copy_from(board(context).flash[offset as usize..][..len].as_ptr(), len) };
    true
}

unsafe extern "C" fn program(context: *mut c_void, at: u32, bytes: *const u8, len: usize) -> bool {
    unsafe { bytes.copy_to(board(context).flash[at as usize..][..len].as_mut_ptr(), len) };
    true
}

extern "C" fn erase(context: *mut c_void, offset: u32) -> bool {
    board(context).flash[offset as usize..][..PAGE].fill(0xff);
    true
}

/// Does what a messenger's event asks for.
unsafe fn carry(way: Way, client: *mut ringsum_client, event: ringsum_event, board: &mut Board) {
    let Board { cheater, incoming, upload, steps, .. } = board;
    let mut output = || unsafe {
        cheater.note_steps(std::mem::take(steps));
        let mut piece = ringsum_piece { bytes: null(), len: 0, offset: 0 };
        assert_eq!(ringsum_output(client, &mut piece), RINGSUM_OK);
        (piece.offset, from_raw_parts(piece.bytes, piece.len))
    };
    match event.kind {
        RINGSUM_UPLOAD_PIECE => {
            let (offset, bytes) = output();
            upload.truncate(offset);
            upload.extend(bytes);
        }
        RINGSUM_SEALED if way == Way::StoredMessages => {
            assert_eq!(unsafe { ringsum_await_receipt(client, event.round) }, RINGSUM_OK);
        }
        RINGSUM_REQUEST => {
            let body = [upload, output().1].concat();
            *incoming = cheater.exchange(&body).into();
        }
        RINGSUM_READ => {
            let (answer, mut taken) = (incoming.make_contiguous(), 0);
            let fed = unsafe { ringsum_feed(client, answer.as_ptr(), answer.len(), &mut taken) };
            assert!(fed == RINGSUM_OK && taken > 0);
            incoming.drain(..taken);
        }
        RINGSUM_UPLOADED | RINGSUM_NO_MEAN => upload.clear(),
        _ => {}
    }
}

/// Runs a device until `ROUNDS` have ended.
fn run(way: Way, seed: u64, victim: Victim, x: f32, on_overflow: u32) -> Box<Board> {
    let mut values = vec![0.0; VALUES];
    let weights = values.as_mut_ptr();
    let context = Box::into_raw(Box::new(Board {
        cheater: Cheater::new(seed, victim),
        connection: Connection::default(),
        incoming: VecDeque::new(),
        upload: Vec::new(),
        steps: 0,
        weights,
        x,
        on_overflow,
        overflows: 0,
        torn: 0,
        flash: [0xff; _],
    }))
    .cast::<c_void>();
    let (credential, dims) = (victim.credential(), [ROWS as u64, COLUMNS.len() as u64]);
    let (mut copy, mut workspace) = (vec![0; 4 * VALUES], vec![0; workspace_words(2048, 1)]);
    let (mut buffer, mut memory) = (vec![0; buffer_len(1024)], vec![0; 1 << 14]);
    let tensor = ringsum_tensor {
        name: c"".as_ptr(),
        r#type: RINGSUM_F32,
        dims: dims.as_ptr(),
        rank: 2,
        values: weights.cast(),
        bytes: 4 * VALUES,
        step: 0.0,
    };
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
        trainer: ringsum_trainer { context, train: Some(train), ..unsafe { std::mem::zeroed() } },
        tensors: &tensor,
        tensor_count: 1,
        copy: copy.as_mut_ptr(),
        copy_bytes: copy.len(),
        workspace: workspace.as_mut_ptr(),
        workspace_words: workspace.len(),
        buffer: buffer.as_mut_ptr(),
        buffer_bytes: buffer.len(),
        memory: memory.as_mut_ptr(),
        memory_bytes: memory.len(),
        ..unsafe { std::mem::zeroed() }
    };
    let flash = ringsum_flash {
        context,
        page_size: PAGE as u32,
        page_count: 2,
        read: Some(load),
        write: Some(program),
        erase: Some(erase),
    };

    let (mut client, mut event, mut ended) = (null_mut(), ringsum_event::default(), 0);
    unsafe {
        let started = match (way, victim) {
            (_, Victim::AmongNeighbours) => ringsum_start(&config, &flash, null(), &mut client),
            (Way::Tcp, _) => ringsum_start_trustee(&config, &mut client),
            _ => ringsum_start_messenger(&config, null(), RINGSUM_WANT_MEAN, &mut client),
        };
        assert_eq!(started, RINGSUM_OK);
        while ended < ROUNDS {
            board(context).steps += 1;
            assert!(board(context).steps < 10_000, "it is stuck");
            assert_eq!(ringsum_advance(client, &mut event), RINGSUM_OK);
            carry(way, client, event, board(context));
            ended += usize::from(matches!(event.kind, RINGSUM_MEAN | RINGSUM_NO_MEAN));
            // Each of the cheater's models and means has one value throughout.
            let is_torn = weights.read().to_bits() != weights.add(VALUES - 1).read().to_bits();
            assert!(!(is_torn && event.whole), "torn weights are called whole");
            assert!(event.whole || event.kind != RINGSUM_MEAN);
            board(context).torn += usize::from(is_torn);
        }
        assert_eq!(ringsum_stop(client), RINGSUM_OK);
        Box::from_raw(context.cast())
    }
}

#[test]
fn under_noise_a_device_whose_training_fails_looks_like_any_other() {
    let mut overflows = 0;
    for (way, seed) in WAYS.into_iter().flat_map(|way| (0..SEEDS).map(move |seed| (way, seed))) {
        let usual = run(way, seed, Victim::NeedsNoise, SAFE, RINGSUM_TRAINING_DONE);
        assert_eq!(usual.overflows, 0);
        for on_overflow in [RINGSUM_TRAINING_DONE, RINGSUM_TRAINING_FAILED] {
            let failing = run(way, seed, Victim::NeedsNoise, OVERFLOWING, on_overflow);
            let case = format!("{way:?}, seed {seed}, returning {on_overflow}");
            assert_same(&usual.cheater.transcript(), &failing.cheater.transcript(), case);
            overflows += failing.overflows;
        }
    }
    assert!(overflows > WAYS.len() * SEEDS as usize);
}

#[test]
fn a_program_that_counts_the_ends_of_rounds_uploads_in_no_more_and_is_told_of_torn_weights() {
    let cases = WAYS.into_iter().flat_map(|way| Victim::ALL.map(|victim| (way, victim)));
    for case @ (way, victim) in cases {
        if way != Way::Tcp && victim == Victim::AmongNeighbours {
            continue;
        }
        let boards = (0..SEEDS).map(|seed| run(way, seed, victim, SAFE, RINGSUM_TRAINING_DONE));
        let (uploads, torn): (Vec<_>, Vec<_>) =
            boards.map(|board| (board.cheater.uploads(), board.torn)).unzip();
        assert!(uploads.iter().all(|&uploads| uploads <= ROUNDS), "{case:?}: {uploads:?}");
        assert!(uploads.iter().any(|&uploads| uploads > ROUNDS / 2), "{case:?}: {uploads:?}");
        assert!(torn.iter().sum::<usize>() > 0);
    }
}
