//! The ChaCha20 of RFC 8439, a block at a time, behind the traits of the `chacha20` crate.

#[cfg_attr(cortex_m = "m0", path = "thumb1.rs")]
#[cfg_attr(all(cortex_m, not(cortex_m = "m0")), path = "thumb2.rs")]
#[cfg_attr(not(cortex_m), path = "portable.rs")]
mod kernel;

use cipher::consts::{U12, U32};
use cipher::{
    InOutBuf, Iv, IvSizeUser, Key, KeyIvInit, KeySizeUser, OverflowError, SeekNum, StreamCipher,
    StreamCipherError, StreamCipherSeek,
};

use super::word::wipe;

const BLOCK: usize = 64;
/// The word of the state that numbers the next block.
const COUNTER: usize = 12;

/// A keystream.
pub struct ChaCha20 {
    state: [u32; 16],
    /// The last block, of which `used` bytes are spent.
    block: [u32; 16],
    used: usize,
}

impl ChaCha20 {
    #[inline(always)]
    fn next_block(state: &mut [u32; 16], out: &mut [u32; 16]) {
        kernel::block(state, out);
        state[COUNTER] = state[COUNTER].wrapping_add(1);
    }

    /// Up to `len` bytes of the block in hand, or of the next if that one is spent.
    fn take(&mut self, len: usize) -> &[u8] {
        if self.used >= BLOCK {
            Self::next_block(&mut self.state, &mut self.block);
            self.used = 0;
        }
        let rest = &bytemuck::bytes_of(&self.block)[self.used..];
        let len = len.min(rest.len());
        self.used += len;
        &rest[..len]
    }
}

impl KeySizeUser for ChaCha20 {
    type KeySize = U32;
}

impl IvSizeUser for ChaCha20 {
    type IvSize = U12;
}

impl KeyIvInit for ChaCha20 {
    fn new(key: &Key<Self>, nonce: &Iv<Self>) -> Self {
        const { assert!(cfg!(target_endian = "little")) };
        let mut cipher = Self { state: [0; 16], block: [0; 16], used: BLOCK };
        let bytes = bytemuck::bytes_of_mut(&mut cipher.state);
        bytes[..16].copy_from_slice(b"expand 32-byte k");
        bytes[16..48].copy_from_slice(key);
        bytes[52..].copy_from_slice(nonce);
        cipher
    }
}

impl StreamCipher for ChaCha20 {
    fn check_remaining(&self, len: usize) -> Result<(), StreamCipherError> {
        let blocks = len.saturating_sub(BLOCK - self.used).div_ceil(BLOCK);
        if blocks <= !self.state[COUNTER] as usize { Ok(()) } else { Err(StreamCipherError) }
    }

    #[inline(never)]
    fn unchecked_apply_keystream_inout(&mut self, text: InOutBuf<'_, '_, u8>) {
        let mut text = text.into_out_with_copied_in();
        while !text.is_empty() {
            let keystream = self.take(text.len());
            let part;
            (part, text) = text.split_at_mut(keystream.len());
            part.iter_mut().zip(keystream).for_each(|(byte, key)| *byte ^= key);
        }
    }

    #[inline(never)]
    fn unchecked_write_keystream(&mut self, mut out: &mut [u8]) {
        while !out.is_empty() {
            let whole = out.get_mut(..BLOCK).filter(|_| self.used == BLOCK);
            // An aligned block is made in place.
            if let Some(Ok(block)) = whole.map(bytemuck::try_from_bytes_mut) {
                Self::next_block(&mut self.state, block);
                out = &mut out[BLOCK..];
            } else {
                let keystream = self.take(out.len());
                let part;
                (part, out) = out.split_at_mut(keystream.len());
                part.copy_from_slice(keystream);
            }
        }
    }
}

impl StreamCipherSeek for ChaCha20 {
    fn try_current_pos<T: SeekNum>(&self) -> Result<T, OverflowError> {
        T::from_block_byte(self.state[COUNTER], self.used as u8, BLOCK as u8)
    }

    fn try_seek<T: SeekNum>(&mut self, position: T) -> Result<(), StreamCipherError> {
        let (block, byte) = position.into_block_byte(BLOCK as u8)?;
        if (block, byte) > (u32::MAX, 0) {
            return Err(StreamCipherError);
        }
        (self.state[COUNTER], self.used) = (block, BLOCK);
        if byte > 0 {
            self.take(byte.into());
        }
        Ok(())
    }
}

impl Drop for ChaCha20 {
    #[inline(never)]
    fn drop(&mut self) {
        wipe(&mut self.state);
        wipe(&mut self.block);
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::ChaCha8Rng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn any_reads_and_seeks_give_the_crates_keystream() {
        let mut rng = ChaCha8Rng::seed_from_u64(0);
        for _ in 0..200 {
            let (key, nonce) = (rng.random::<[u8; 32]>().into(), rng.random::<[u8; 12]>().into());
            let mut ours = ChaCha20::new(&key, &nonce);
            let mut theirs = chacha20::ChaCha20::new(&key, &nonce);
            for _ in 0..20 {
                let start = rng.random_range(0..4);
                let range = start..start + rng.random_range(0..75) * rng.random_range(1..=4);
                let mut buffers = [rng.random::<[u32; 80]>(); 2];
                let [a, b] =
                    buffers.each_mut().map(|b| &mut bytemuck::bytes_of_mut(b)[range.clone()]);
                match rng.random_range(0..5) {
                    0 => {
                        let near_end = (64 << 32) - rng.random_range(65..500);
                        let position = if rng.random() { near_end } else { a.len() as u64 };
                        ours.seek(position);
                        theirs.seek(position);
                    }
                    1 | 2 => assert_eq!(
                        ours.try_apply_keystream(a).is_ok(),
                        theirs.try_apply_keystream(b).is_ok()
                    ),
                    _ => assert_eq!(
                        ours.try_write_keystream(a).is_ok(),
                        theirs.try_write_keystream(b).is_ok()
                    ),
                }
                assert_eq!(buffers[0], buffers[1]);
                assert_eq!(ours.current_pos::<u128>(), theirs.current_pos());
            }
        }
    }
}
