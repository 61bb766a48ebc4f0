//! Every mistake that a caller can make without lying about a pointer gets its status. Whole rounds
//! are among the rig's tests.
#![allow(unsafe_code, clippy::undocumented_unsafe_blocks, reason = "these are calls from C")]

use std::cell::Cell;
use std::collections::BTreeSet;
use std::ffi::{CStr, c_void};
use std::ptr::{null, null_mut};

use ::ringsum_client::{credential::Credential, driver::buffer_len, trustee, workspace_words};
use ringsum_c::*;

thread_local! {
    static CLIENT: Cell<*mut ringsum_client> = const { Cell::new(null_mut()) };
    static FROM_CALLBACK: Cell<[u32; 2]> = const { Cell::new([RINGSUM_OK; 2]) };
}

/// A network that is down, and that calls back into the client.
unsafe extern "C" fn connect(_: *mut c_void) -> bool {
    let (client, mut event) = (CLIENT.get(), ringsum_event::default());
    FROM_CALLBACK.set(unsafe { [ringsum_advance(client, &mut event), ringsum_stop(client)] });
    false
}

extern "C" fn close(_: *mut c_void) {}

extern "C" fn read(_: *mut c_void, _: *mut u8, _: usize, _: u32) -> i32 {
    0
}

extern "C" fn write(_: *mut c_void, _: *const u8, _: usize) -> bool {
    true
}

unsafe extern "C" fn entropy(out: *mut u8, len: usize) {
    unsafe { out.write_bytes(7, len) }
}

extern "C" fn train(_: *mut c_void, _: *mut u32) -> u32 {
    RINGSUM_TRAINING_DONE
}

unsafe extern "C" fn blank(_: *mut c_void, _: u32, out: *mut u8, len: usize) -> bool {
    unsafe { out.write_bytes(0xff, len) };
    true
}

extern "C" fn program(_: *mut c_void, _: u32, _: *const u8, _: usize) -> bool {
    false
}

extern "C" fn erase(_: *mut c_void, _: u32) -> bool {
    false
}

const FLASH: ringsum_flash = ringsum_flash {
    context: null_mut(),
    page_size: 4096,
    page_count: 2,
    read: Some(blank),
    write: Some(program),
    erase: Some(erase),
};

fn leak<T: Clone>(value: T, len: usize) -> *mut T {
    vec![value; len].leak().as_mut_ptr()
}

fn tensor(name: &'static CStr) -> ringsum_tensor {
    let (name, dims, values) = (name.as_ptr(), [2, 3].as_ptr(), leak(0f32, 7).cast());
    ringsum_tensor { name, r#type: RINGSUM_F32, dims, rank: 2, values, bytes: 24, step: 0.0 }
}

/// A sound one, with a credential of either kind in a page of flash, and its memory misaligned.
fn config(trustees: bool) -> ringsum_config {
    let mut page = match trustees {
        true => {
            trustee::Credential::new([1; 32], [2; 32], &[[3; 32]], 0).unwrap().to_bytes().to_vec()
        }
        false => Credential::new([1; 32], [2; 32]).to_bytes().to_vec(),
    };
    page.resize(1024, 0xff);
    let memory_bytes = RINGSUM_CLIENT_BYTES + 2 * RINGSUM_TENSOR_BYTES + RINGSUM_METRIC_BYTES;
    let mut config: ringsum_config = unsafe { std::mem::zeroed() };
    (config.credential, config.credential_len) = (page.leak().as_ptr(), 1024);
    config.link.connect = Some(connect);
    config.link.close = Some(close);
    config.link.read = Some(read);
    config.link.write = Some(write);
    config.entropy = Some(entropy);
    config.trainer.train = Some(train);
    (config.tensors, config.tensor_count) = (vec![tensor(c"w"), tensor(c"b")].leak().as_ptr(), 2);
    let metric = ringsum_metric { name: c"loss".as_ptr(), value: 0.0, mean: 0.0 };
    (config.metrics, config.metric_count) = (leak(metric, 1), 1);
    (config.workspace, config.workspace_words) = (leak(0, 2048), 2048);
    (config.buffer, config.buffer_bytes) = (leak(0, buffer_len(256)), buffer_len(256));
    config.memory = leak(0u8, memory_bytes + RINGSUM_ML_KEM_BYTES + 1).wrapping_add(1);
    ringsum_config { memory_bytes, ..config }
}

fn first(config: &mut ringsum_config) -> &mut ringsum_tensor {
    unsafe { &mut *config.tensors.cast_mut() }
}

/// The status of a start, which gives a client only if it worked.
fn started(start: impl FnOnce(*mut *mut ringsum_client) -> u32) -> u32 {
    let mut client = std::ptr::dangling_mut();
    let status = start(&mut client);
    assert_eq!(client.is_null(), status != RINGSUM_OK);
    CLIENT.set(client);
    status
}

#[test]
fn each_mistake_in_a_config_is_refused() {
    type Mistake = fn(&mut ringsum_config);
    let mistakes: [(Mistake, u32); _] = [
        (|_| {}, RINGSUM_OK),
        (|c| (c.metrics, c.metric_count) = (null_mut(), 0), RINGSUM_OK),
        (|c| c.credential = null(), RINGSUM_NULL),
        (|c| c.link.close = None, RINGSUM_NULL),
        (|c| c.link.read = None, RINGSUM_NULL),
        (|c| c.link.write = None, RINGSUM_NULL),
        (|c| c.entropy = None, RINGSUM_NULL),
        (|c| c.trainer.train = None, RINGSUM_NULL),
        (|c| c.tensors = null(), RINGSUM_NULL),
        (|c| c.metrics = null_mut(), RINGSUM_NULL),
        (|c| unsafe { (*c.metrics).name = null() }, RINGSUM_NULL),
        (|c| c.copy_bytes = 1, RINGSUM_NULL),
        (|c| c.workspace = null_mut(), RINGSUM_NULL),
        (|c| c.buffer = null_mut(), RINGSUM_NULL),
        (|c| c.memory = null_mut(), RINGSUM_NULL),
        (|c| first(c).name = null(), RINGSUM_NULL),
        (|c| first(c).dims = null(), RINGSUM_NULL),
        (|c| first(c).values = null_mut(), RINGSUM_NULL),
        (|c| c.buffer_bytes -= 1, RINGSUM_TOO_SMALL),
        (|c| c.workspace_words = 0, RINGSUM_TOO_SMALL),
        (|c| c.memory_bytes = 0, RINGSUM_TOO_SMALL),
        (|c| c.memory_bytes = 1000, RINGSUM_TOO_SMALL),
        (|c| c.tensor_count = 0, RINGSUM_INVALID),
        (|c| c.tensor_count = usize::MAX, RINGSUM_INVALID),
        (|c| c.flags = 32, RINGSUM_INVALID),
        (|c| first(c).name = c"b".as_ptr(), RINGSUM_INVALID),
        (|c| first(c).name = c"\xff".as_ptr(), RINGSUM_INVALID),
        (|c| first(c).r#type = 0, RINGSUM_INVALID),
        (|c| first(c).r#type = RINGSUM_I8, RINGSUM_INVALID),
        (|c| first(c).dims = [u64::MAX, 2].as_ptr(), RINGSUM_INVALID),
        (|c| first(c).values = first(c).values.wrapping_byte_add(1), RINGSUM_INVALID),
        (|c| first(c).step = 0.5, RINGSUM_INVALID),
        (|c| c.credential_len = 50, RINGSUM_BAD_CREDENTIAL),
        (|c| c.credential = leak(0xff, 1024), RINGSUM_BAD_CREDENTIAL),
    ];
    for (index, (make, status)) in mistakes.into_iter().enumerate() {
        let mut configs = [false, true].map(config);
        configs.iter_mut().for_each(make);
        let statuses = [
            started(|out| unsafe { ringsum_start(&configs[0], &FLASH, null(), out) }),
            started(|out| unsafe { ringsum_start_trustee(&configs[1], out) }),
        ];
        assert_eq!(statuses, [status; 2], "mistake {index}");

        // A messenger has no link to get wrong.
        let ringsum_link { close, read, write, .. } = configs[1].link;
        if close.is_some() && read.is_some() && write.is_some() {
            let start = |out| unsafe { ringsum_start_messenger(&configs[1], null(), 0, out) };
            assert_eq!(started(start), status, "mistake {index}, by message");
        }
    }
}

#[test]
fn a_start_takes_only_its_own_kind_of_credential_and_flash_that_suits() {
    let start = |trustees, flash| {
        started(|out| unsafe { ringsum_start(&config(trustees), flash, null(), out) })
    };
    assert_eq!(start(true, &FLASH), RINGSUM_OTHER_POLICY);
    assert_eq!(start(false, null()), RINGSUM_NULL);
    assert_eq!(start(false, &ringsum_flash { erase: None, ..FLASH }), RINGSUM_NULL);
    for (page_size, page_count) in [(4096, 1), (256, 7), (0, 2), (3000, 2), (1 << 31, 2)] {
        assert_eq!(start(false, &ringsum_flash { page_size, page_count, ..FLASH }), RINGSUM_FLASH);
    }
    assert_eq!(started(|out| unsafe { ringsum_start_trustee(null(), out) }), RINGSUM_NULL);
    assert_eq!(unsafe { ringsum_start_trustee(&config(true), null_mut()) }, RINGSUM_NULL);

    let with_ml_kem = |trustees, more| {
        let mut config = config(trustees);
        config.memory_bytes += more;
        started(|out| unsafe { ringsum_start_trustee_ml_kem(&config, out) })
    };
    assert_eq!(with_ml_kem(false, RINGSUM_ML_KEM_BYTES), RINGSUM_OTHER_POLICY);
    assert_eq!(with_ml_kem(true, 0), RINGSUM_TOO_SMALL);
    assert_eq!(with_ml_kem(true, RINGSUM_ML_KEM_BYTES), RINGSUM_OK);
}

#[test]
fn a_client_explains_a_failure_backs_off_and_refuses_calls_out_of_turn() {
    assert_eq!(started(|out| unsafe { ringsum_start(&config(false), &FLASH, null(), out) }), 0);
    let (client, mut event, mut why) = (CLIENT.get(), ringsum_event::default(), [1; 128]);
    unsafe {
        assert_eq!((ringsum_advance(client, &mut event), event.kind), (RINGSUM_LINK, RINGSUM_BUSY));
        assert_eq!(FROM_CALLBACK.get(), [RINGSUM_NOT_NOW; 2]);
        assert_eq!((ringsum_advance(client, &mut event), event.kind), (RINGSUM_OK, RINGSUM_SLEEP));
        assert!((125..=250).contains(&event.ms));

        assert_eq!(ringsum_explain(client, why.as_mut_ptr(), 7), RINGSUM_OK);
        assert_eq!((CStr::from_ptr(why.as_ptr()), why[7]), (c"cannot", 1));
        assert_eq!(ringsum_explain(client, why.as_mut_ptr(), 0), RINGSUM_TOO_SMALL);
        assert_eq!(ringsum_explain(client, null_mut(), 7), RINGSUM_NULL);
        assert_eq!(ringsum_advance(client, null_mut()), RINGSUM_NULL);
        assert_eq!(ringsum_await_result(client, 1), RINGSUM_OTHER_POLICY);

        assert_eq!(ringsum_stop(client), RINGSUM_OK);
        for (client, status) in [(client, RINGSUM_NOT_NOW), (null_mut(), RINGSUM_NULL)] {
            let statuses = [
                ringsum_advance(client, &mut event),
                ringsum_withdraw(client),
                ringsum_await_result(client, 1),
                ringsum_explain(client, why.as_mut_ptr(), 128),
                ringsum_stop(client),
            ];
            assert_eq!(statuses, [status; 5]);
        }
    }
}

#[test]
fn a_messenger_refuses_bad_wants_junk_and_calls_out_of_turn() {
    let start = |trustees, store, wants| {
        let config = ringsum_config { link: unsafe { std::mem::zeroed() }, ..config(trustees) };
        started(|out| unsafe { ringsum_start_messenger(&config, store, wants, out) })
    };
    let without_callbacks: ringsum_store = unsafe { std::mem::zeroed() };
    assert_eq!(start(false, null(), 0), RINGSUM_OTHER_POLICY);
    assert_eq!(start(true, null(), 4), RINGSUM_INVALID);
    assert_eq!(start(true, null(), RINGSUM_WANT_NEWEST_MODEL), RINGSUM_NULL);
    assert_eq!(start(true, &without_callbacks, 0), RINGSUM_NULL);
    assert_eq!(start(true, null(), RINGSUM_WANT_MEAN), RINGSUM_OK);

    let (client, mut event, junk) = (CLIENT.get(), ringsum_event::default(), [9; 100]);
    let (mut piece, mut taken) = (ringsum_piece { bytes: null(), len: 0, offset: 1 }, 1);
    let mut next = || loop {
        match (unsafe { ringsum_advance(client, &mut event) }, event.kind) {
            (RINGSUM_OK, RINGSUM_BUSY) => {}
            news => break news,
        }
    };
    unsafe {
        assert_eq!(ringsum_output(client, &mut piece), RINGSUM_NOT_NOW);
        assert_eq!((ringsum_feed(client, junk.as_ptr(), 100, &mut taken), taken), (RINGSUM_OK, 0));
        assert_eq!(next(), (RINGSUM_OK, RINGSUM_REQUEST));
        assert_eq!(ringsum_output(client, null_mut()), RINGSUM_NULL);
        assert_eq!(ringsum_output(client, &mut piece), RINGSUM_OK);
        assert_eq!((piece.len, piece.offset), (140, 0));
        assert_eq!(ringsum_output(client, &mut piece), RINGSUM_NOT_NOW);

        assert_eq!(next(), (RINGSUM_OK, RINGSUM_READ));
        assert_eq!(ringsum_feed(client, null(), 100, &mut taken), RINGSUM_NULL);
        assert_eq!(ringsum_feed(client, junk.as_ptr(), 100, null_mut()), RINGSUM_NULL);
        assert_eq!((ringsum_feed(client, junk.as_ptr(), 100, &mut taken), taken), (RINGSUM_OK, 49));
        assert_eq!(next(), (RINGSUM_REFUSED, RINGSUM_BUSY));
        assert_eq!(next(), (RINGSUM_OK, RINGSUM_REQUEST));
        assert_eq!(ringsum_await_result(client, 1), RINGSUM_OTHER_POLICY);
        assert_eq!(ringsum_stop(client), RINGSUM_OK);

        assert_eq!(started(|out| ringsum_start_trustee(&config(true), out)), RINGSUM_OK);
        let others = [
            (client, RINGSUM_NOT_NOW),
            (null_mut(), RINGSUM_NULL),
            (CLIENT.get(), RINGSUM_OTHER_POLICY),
        ];
        for (client, status) in others {
            let statuses = [
                ringsum_output(client, &mut piece),
                ringsum_feed(client, junk.as_ptr(), 100, &mut taken),
                ringsum_restart(client),
                ringsum_await_receipt(client, 1),
            ];
            assert_eq!(statuses, [status; 4]);
        }
    }
}

#[test]
fn each_status_has_words_of_its_own() {
    let words = |status| unsafe { CStr::from_ptr(ringsum_message(status)) };
    let all: BTreeSet<_> = (0..=RINGSUM_BAD_REPLY).chain([u32::MAX]).map(words).collect();
    assert_eq!(all.len(), RINGSUM_BAD_REPLY as usize + 2);
}

#[test]
fn the_headers_macros_give_the_librarys_sizes() {
    let mut program = String::from("#include \"ringsum.h\"\n");
    let mut expect =
        |call: String, size| program += &format!("_Static_assert({call} == {size}, \"\");\n");
    for frame in (256..1100).chain([65_519]) {
        expect(format!("RINGSUM_BUFFER_BYTES({frame})"), buffer_len(frame));
    }
    for (n, limbs) in [(1024, 1), (2048, 2), (4096, 4)] {
        expect(format!("RINGSUM_WORKSPACE_WORDS({n}, {limbs})"), workspace_words(n, limbs));
    }
    let memory = RINGSUM_CLIENT_BYTES + 2 * RINGSUM_TENSOR_BYTES + RINGSUM_METRIC_BYTES;
    expect("RINGSUM_MEMORY_BYTES(2, 1)".into(), memory);
    let file = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join("sizes.c");
    std::fs::write(&file, program).unwrap();
    let mut cc = std::process::Command::new("cc");
    cc.args([
        "-std=c11",
        "-fsyntax-only",
        "-Wall",
        "-Wextra",
        "-Wpedantic",
        "-Werror",
        "-Iinclude",
    ]);
    assert!(cc.arg(file).status().unwrap().success());
}
