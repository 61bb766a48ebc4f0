//! The frames of uploads that are not whole yet: in memory while they are few, and then in a file that
//! has no name. A spool lasts only while some exchange brings its upload.
//!
//! One ephemeral key seals one plaintext (rule 25), so all copies of an upload share a spool, and
//! whichever is ahead fills it. Replays then cost no room, and keep nobody out.

use std::{
    collections::BTreeMap,
    fs::File,
    io,
    os::unix::fs::FileExt,
    path::PathBuf,
    sync::{Arc, Mutex, Weak, atomic::Ordering::Relaxed},
};

use ringsum_service::sync::lock;
use tokio::sync::{self, OwnedSemaphorePermit, Semaphore};
use twox_hash::XxHash64;

use crate::base::{Context, Error, MessageRefusal, blocking};

/// The bytes that are gathered in memory before they are written.
const BLOCK: usize = 64 << 10;
/// The different uploads that one device may have under way. It makes another after each reboot.
const UPLOADS_OF_A_DEVICE: usize = 4;
/// Devices share this many locks for their turns.
const TURNS: usize = 1024;

/// A client, and its upload's ephemeral key.
type Name = (u64, [u8; 32]);

pub struct Spools {
    context: Arc<Context>,
    dir: PathBuf,
    slots: Arc<Semaphore>,
    under_way: Mutex<BTreeMap<Name, Weak<Spool>>>,
    turns: Vec<sync::Mutex<()>>,
}

impl Spools {
    /// Each spool takes one of the `slots`, and may have a file in `dir`.
    pub fn new(context: Arc<Context>, dir: PathBuf, slots: Arc<Semaphore>) -> Arc<Self> {
        let turns = (0..TURNS).map(|_| sync::Mutex::default()).collect();
        Arc::new(Self { context, dir, slots, under_way: Mutex::default(), turns })
    }

    /// The spool of an upload whose frames have at most `most_bytes`. It is made if there is none.
    pub fn join(
        self: &Arc<Self>,
        client: u64,
        ephemeral: [u8; 32],
        most_bytes: u64,
    ) -> Result<Arc<Spool>, MessageRefusal> {
        let name = (client, ephemeral);
        let mut under_way = lock(&self.under_way);
        if let Some(spool) = under_way.get(&name).and_then(Weak::upgrade) {
            return Ok(spool);
        }
        if under_way.range((client, [0; _])..=(client, [0xff; _])).count() >= UPLOADS_OF_A_DEVICE {
            return Err(MessageRefusal::Busy);
        }
        let slot = self.slots.clone().try_acquire_owned().map_err(|_| MessageRefusal::Busy)?;
        let content = sync::Mutex::default();
        let spool =
            Arc::new(Spool { spools: self.clone(), name, most_bytes, content, _slot: slot });
        under_way.insert(name, Arc::downgrade(&spool));
        Ok(spool)
    }

    /// While it is held, no other upload of this client's is handed to a round.
    pub async fn turn(&self, client: u64) -> sync::MutexGuard<'_, ()> {
        self.turns[client as usize % TURNS].lock().await
    }

    /// Counts bytes against `--max-spooled-bytes`.
    fn reserve(&self, bytes: u64) -> Result<(), MessageRefusal> {
        let most = self.context.limits.max_spooled_bytes;
        let add = |spooled: u64| spooled.checked_add(bytes).filter(|&sum| sum <= most);
        let spooled = &self.context.metrics.messages.spooled_bytes;
        spooled.try_update(Relaxed, Relaxed, add).map(drop).map_err(|_| MessageRefusal::Busy)
    }

    /// Does something to a spool's file, and reports a failure.
    async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> Result<T, MessageRefusal> {
        let dir = self.dir.clone();
        let done = blocking(move || work().map_err(|e| Error::io("spool an upload in", &dir, e)));
        done.await.map_err(|error| {
            self.context.report_fault(error);
            MessageRefusal::Storage
        })
    }
}

pub struct Spool {
    spools: Arc<Spools>,
    name: Name,
    most_bytes: u64,
    content: sync::Mutex<Content>,
    _slot: OwnedSemaphorePermit,
}

/// Frames, each after two bytes of its length: first those of the blocks, and then those of the tail.
#[derive(Default)]
struct Content {
    frames: u64,
    /// Those of the frames alone.
    bytes: u64,
    file: Option<Arc<File>>,
    blocks: Vec<Block>,
    tail: Vec<u8>,
}

/// Whole frames in the file.
#[derive(Clone, Copy)]
struct Block {
    offset: u64,
    len: usize,
    checksum: u64,
}

impl Spool {
    /// Takes the upload's frame number `index`, which follows all before it. Says whether it was new.
    pub async fn put(&self, index: u64, frame: &[u8]) -> Result<bool, MessageRefusal> {
        let mut content = self.content.lock().await;
        if index < content.frames {
            return Ok(false);
        }
        let len = u16::try_from(frame.len()).map_err(|_| MessageRefusal::Oversized)?;
        if content.bytes + u64::from(len) > self.most_bytes {
            return Err(MessageRefusal::Oversized);
        }
        if content.tail.len() >= BLOCK {
            self.write_tail(&mut content).await?;
        }
        self.spools.reserve(len.into())?;
        content.tail.extend(len.to_le_bytes());
        content.tail.extend(frame);
        content.frames += 1;
        content.bytes += u64::from(len);
        Ok(true)
    }

    /// After a failure the content is as it was.
    async fn write_tail(&self, content: &mut Content) -> Result<(), MessageRefusal> {
        let offset = content.blocks.last().map_or(0, |last| last.offset + last.len as u64);
        let (bytes, file, dir) =
            (content.tail.clone(), content.file.clone(), self.spools.dir.clone());
        let block = Block { offset, len: bytes.len(), checksum: XxHash64::oneshot(0, &bytes) };
        let write = move || {
            let file = file.map_or_else(|| tempfile::tempfile_in(dir).map(Arc::new), Ok)?;
            file.write_all_at(&bytes, offset).map(|()| file)
        };
        content.file = Some(self.spools.on_disk(write).await?);
        content.blocks.push(block);
        content.tail.clear();
        Ok(())
    }

    /// Its frames, from the first.
    pub async fn read(&self) -> Frames<'_> {
        let content = self.content.lock().await;
        Frames { spools: &self.spools, content, loaded: 0, bytes: Vec::new(), at: 0 }
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        let spooled = &self.spools.context.metrics.messages.spooled_bytes;
        spooled.fetch_sub(self.content.get_mut().bytes, Relaxed);
        let mut under_way = lock(&self.spools.under_way);
        // Another copy may have begun a new one under this name.
        if under_way.get(&self.name).is_some_and(|spool| spool.strong_count() == 0) {
            under_way.remove(&self.name);
        }
    }
}

/// Reads a spool, a block at a time.
pub struct Frames<'a> {
    spools: &'a Spools,
    content: sync::MutexGuard<'a, Content>,
    /// How many blocks have been loaded. The tail counts as the last.
    loaded: usize,
    bytes: Vec<u8>,
    at: usize,
}

impl Frames<'_> {
    pub async fn next_frame(&mut self) -> Result<Option<Vec<u8>>, MessageRefusal> {
        if self.at == self.bytes.len() && self.loaded <= self.content.blocks.len() {
            self.bytes = self.load().await?;
            self.loaded += 1;
            self.at = 0;
        }
        let Some((len, rest)) = self.bytes[self.at..].split_first_chunk() else { return Ok(None) };
        let frame = rest[..u16::from_le_bytes(*len).into()].to_vec();
        self.at += len.len() + frame.len();
        Ok(Some(frame))
    }

    async fn load(&self) -> Result<Vec<u8>, MessageRefusal> {
        let Content { file, blocks, tail, .. } = &*self.content;
        let Some((file, &block)) = file.clone().zip(blocks.get(self.loaded)) else {
            return Ok(tail.clone());
        };
        let read = move || {
            let mut bytes = vec![0; block.len];
            file.read_exact_at(&mut bytes, block.offset)?;
            if XxHash64::oneshot(0, &bytes) != block.checksum {
                return Err(io::Error::other("it did not read back as it was written"));
            }
            Ok(bytes)
        };
        self.spools.on_disk(read).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::{Limits, SystemClock};

    fn spools(dir: &tempfile::TempDir, slots: usize, max_spooled_bytes: u64) -> Arc<Spools> {
        let limits = Limits { max_spooled_bytes, ..Limits::default() };
        let context = Context::new(limits, Arc::new(SystemClock));
        Spools::new(context, dir.path().to_owned(), Arc::new(Semaphore::new(slots)))
    }

    fn frame(index: u64) -> Vec<u8> {
        vec![index as u8; 1000]
    }

    #[tokio::test]
    async fn copies_share_one_spool_which_reads_back_in_order_unless_it_is_damaged() {
        let dir = tempfile::tempdir().unwrap();
        let spools = spools(&dir, 1, 200_000);
        let copies = [(); 2].map(|()| spools.join(1, [7; 32], 200_000).unwrap());
        for index in 0..200 {
            let ahead = index as usize % 2;
            assert_eq!(copies[ahead].put(index, &frame(index)).await, Ok(true));
            assert_eq!(copies[1 - ahead].put(index, &frame(index)).await, Ok(false));
        }
        assert_eq!(copies[0].put(200, &[0]).await, Err(MessageRefusal::Oversized));
        assert_eq!(dir.path().read_dir().unwrap().count(), 0);

        let mut frames = copies[0].read().await;
        for index in 0..200 {
            assert_eq!(frames.next_frame().await, Ok(Some(frame(index))));
        }
        assert_eq!(frames.next_frame().await, Ok(None));
        frames.content.file.as_ref().unwrap().write_all_at(&[1], 9).unwrap();
        drop(frames);
        assert_eq!(copies[1].read().await.next_frame().await, Err(MessageRefusal::Storage));
    }

    #[tokio::test]
    async fn room_is_limited_and_comes_back() {
        let dir = tempfile::tempdir().unwrap();
        let spools = spools(&dir, 5, 1500);
        let join = |client, key| spools.join(client, [key; 32], 5000);
        let first: Vec<_> = (0..4).map(|key| join(1, key).unwrap()).collect();
        assert_eq!(join(1, 4).err(), Some(MessageRefusal::Busy));
        let other = join(2, 0).unwrap();
        assert_eq!(join(3, 0).err(), Some(MessageRefusal::Busy));
        assert_eq!(first[0].put(0, &frame(0)).await, Ok(true));
        assert_eq!(other.put(0, &frame(0)).await, Err(MessageRefusal::Busy));

        drop(first);
        assert_eq!(other.put(0, &frame(0)).await, Ok(true));
        assert!(join(1, 4).is_ok());
        assert_eq!(lock(&spools.under_way).len(), 1);
    }
}
