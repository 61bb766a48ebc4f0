//! Our ChaCha20 and X25519 against the vectors of their RFCs, and against the crates.

use core::hint::black_box;

use chacha20::KeyIvInit;
use chacha20::cipher::{StreamCipher, StreamCipherSeek};
use chacha20poly1305::{AeadInOut, KeyInit};
use rand_core::Rng;
use ringsum_client::internals::primitives::{ChaCha20, ChaCha20Poly1305, public_key, x25519};
use ringsum_instruments::pattern::Predictable;

use crate::{check, count, report};

pub fn run() {
    let mut rng = Predictable::default();
    chacha(&mut rng);
    aead(&mut rng);
    curve(&mut rng);
}

#[inline(never)]
fn chacha(rng: &mut Predictable) {
    // RFC 8439, section 2.3.2.
    let key: [u8; 32] = core::array::from_fn(|i| i as u8);
    let mut cipher = ChaCha20::new(&key.into(), &hex("000000090000004a00000000").into());
    let mut block = [0; 64];
    cipher.seek(64);
    cipher.write_keystream(&mut block);
    let expected = hex("10f1e7e4d13b5915500fdd1fa32071c4c7d1f4c733c068030422aa9ac3d46c4e\
                        d2826446079faa0914c2d705d98b02a2b5129cd1de164eb9cbd083e8a2503c4e");
    check(block == expected, "ChaCha20 of the RFC's key");

    for len in 0..300 {
        let (key, nonce, start) = (random(rng).into(), random(rng).into(), len % 5);
        let mut streams = [Aligned([0; 304]); 2];
        let [ours, theirs] = streams.each_mut().map(|stream| &mut stream.0[start..][..len]);
        let mut cipher = ChaCha20::new(&key, &nonce);
        cipher.write_keystream(ours);
        cipher.apply_keystream(ours);
        let mut cipher = chacha20::ChaCha20::new(&key, &nonce);
        cipher.write_keystream(theirs);
        cipher.apply_keystream(theirs);
        check(ours == theirs, "ChaCha20");
    }

    let mut stream = Aligned([0; 1024]);
    let mut cost = |mut cipher: &mut dyn StreamCipher| {
        count(&mut || black_box(&mut cipher).write_keystream(&mut stream.0))
    };
    let nonce = [0; 12].into();
    let ours = secrets(rng).map(|key| cost(&mut ChaCha20::new(&key.into(), &nonce)));
    let theirs = cost(&mut chacha20::ChaCha20::new(&key.into(), &nonce));
    report("chacha20_instructions_per_byte", "kernel", 1024, &ours);
    report("chacha20_instructions_per_byte", "crate", 1024, &[theirs]);
}

#[inline(never)]
fn aead(rng: &mut Predictable) {
    let nonce = random(rng).into();
    let counts = secrets(rng).map(|key| {
        let plain: [u8; 256] = core::array::from_fn(|i| key[i % 32]);
        let (mut ours, mut theirs, mut tag) = (plain, plain, None);
        let (cipher, peer) = (
            ChaCha20Poly1305::new(&key.into()),
            chacha20poly1305::ChaCha20Poly1305::new(&key.into()),
        );
        let count = count(&mut || {
            tag = cipher.encrypt_inout_detached(&nonce, b"ad", (&mut ours[..]).into()).ok()
        });
        let expected = peer.encrypt_inout_detached(&nonce, b"ad", (&mut theirs[..]).into()).ok();
        check(ours == theirs && tag == expected, "sealing");
        let opened = tag
            .map(|tag| cipher.decrypt_inout_detached(&nonce, b"ad", (&mut ours[..]).into(), &tag));
        check(opened == Some(Ok(())) && ours == plain, "opening");
        count
    });
    report("seal_instructions_per_byte", "kernel", 256, &counts);
}

#[inline(never)]
fn curve(rng: &mut Predictable) {
    // RFC 7748, sections 5.2 and 6.1.
    const VECTORS: [[[u8; 32]; 3]; 3] = [
        [
            hex("a546e36bf0527c9d3b16154b82465edd62144c0ac1fc5a18506a2244ba449ac4"),
            hex("e6db6867583030db3594c1a424b15f7c726624ec26b3353b10a903a6d0ab1c4c"),
            hex("c3da55379de9c6908e94ea4df28d084f32eccf03491c71f754b4075577a28552"),
        ],
        [
            hex("4b66e9d4d1b4673c5ad22691957d6af5c11b6421e0ea01d42ca4169e7918ba0d"),
            hex("e5210f12786811d3f4b7959d0538ae2c31dbe7106fc03c3efc4cd549c715a493"),
            hex("95cbde9476e8907d7aade45cb4b873f88b595a68799fa152e6f8f7647aac7957"),
        ],
        [
            hex("77076d0a7318a57d3c16c17251b26645df4c2f87ebc0992ab177fba51db92c2a"),
            hex("de9edb7d7b7dc1b4d35b61c2ece435373f8343c85b78674dadfc7e146f882b4f"),
            hex("4a5d9d5ba4ce2de1728e3bf480350f25e07e21c947d19e3376f09b3c1e161742"),
        ],
    ];
    for [secret, public, shared] in &VECTORS {
        check(*x25519(secret, public) == *shared, "X25519 of the RFC's keys");
    }
    let alice = hex("8520f0098930a754748b7ddcb43ef75a0dbf3a0d26381af4eba4a98eaa9b4e6a");
    check(public_key(&VECTORS[2][0]) == alice, "the RFC's public key");

    // Points around 0 and p, then words at the ends of their range, which make the longest carries.
    let edges = [(0, 0), (0, 1), (0xff, 0xec), (0xff, 0xed), (0xff, 0xee), (0xff, 0xff)];
    let (mut counts, mut theirs) = ([0; 24], 0);
    let secrets = secrets(rng);
    for (i, instructions) in counts.iter_mut().enumerate() {
        let secret = secrets.get(i).copied().unwrap_or_else(|| random(rng));
        let mut public = random(rng);
        if let Some(&(fill, first)) = edges.get(i / 2).filter(|_| i % 2 == 1) {
            public = [fill; 32];
            public[0] = first;
        } else if i >= 16 {
            public.chunks_mut(4).for_each(|word| word.fill(0xff * (word[0] & 1)));
        }
        let (mut shared, mut expected) = ([0; 32], [0; 32]);
        *instructions = count(&mut || shared = *x25519(&secret, &public));
        theirs = count(&mut || expected = x25519_dalek::x25519(secret, public));
        check(shared == expected, "X25519");
    }
    report("x25519_instructions", "kernel", 1, &counts);
    report("x25519_instructions", "crate", 1, &[theirs]);
}

#[derive(Clone, Copy)]
#[repr(align(4))]
struct Aligned<const N: usize>([u8; N]);

/// No bits, all bits, and two draws.
fn secrets(rng: &mut Predictable) -> [[u8; 32]; 4] {
    black_box([[0; 32], [0xff; 32], random(rng), random(rng)])
}

fn random<const N: usize>(rng: &mut Predictable) -> [u8; N] {
    let mut bytes = [0; N];
    rng.fill_bytes(&mut bytes);
    bytes
}

const fn hex<const N: usize>(text: &str) -> [u8; N] {
    let (digits, mut bytes, mut i) = (text.as_bytes(), [0; N], 0);
    while i < 2 * N {
        bytes[i / 2] = bytes[i / 2] << 4 | (digits[i] as char).to_digit(16).unwrap() as u8;
        i += 1;
    }
    bytes
}
