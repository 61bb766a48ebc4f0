//! A round's storage on one node of a cluster.
//!
//! Writes go to a scratch file, which is worth nothing: if the node dies, what was half sent starts
//! again. A whole document is copied into an object, and an [`Extent`] in the log says where. Reads
//! follow the extents, through a local cache. The round checks every byte that it reads.

use std::{
    any::Any,
    collections::{BTreeMap, HashMap},
    fs::File,
    io, mem,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
};

use ringsum_aggregator::{Area, Staging, internals::Place};
use ringsum_service::sync::lock;

use super::{
    extent::{AREAS, Extent},
    objects::ObjectStore,
};
use crate::{
    base::Error,
    round::DurableRound,
    storage::{RoundStorage, read_without_waiting},
};

/// The largest object. Small documents share one, and a large one takes several.
pub const LARGEST_OBJECT: u64 = 16 << 20;
/// How much of an object is fetched and cached at a time.
const BLOCK: u64 = 512 << 10;

pub struct RoundObjects {
    objects: Arc<dyn ObjectStore>,
    /// The round's folder.
    folder: String,
    uploads: LocalArea,
    result: LocalArea,
    /// The extents that the log has yet to get.
    unlogged: Mutex<Vec<Extent>>,
}

/// What this node has of one area. Its files have no names, so they go with the round.
struct LocalArea {
    scratch: File,
    is_deleted: AtomicBool,
    /// By their offsets.
    extents: Mutex<BTreeMap<u64, Extent>>,
    /// The blocks that were fetched, one after another.
    cache: File,
    cache_len: AtomicU64,
    cached: Mutex<HashMap<BlockId, CachedBlock>>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct BlockId {
    object: u64,
    index: u64,
}

/// Where a block lies in the cache.
#[derive(Clone, Copy)]
struct CachedBlock {
    start: u64,
    len: u64,
}

/// Whether a read may wait for the disk or the objects.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Wait {
    Allowed,
    Never,
}

impl LocalArea {
    fn new(dir: &Path) -> Result<Self, Error> {
        let file = || tempfile::tempfile_in(dir).map_err(|e| Error::io("write in", dir, e));
        Ok(Self {
            scratch: file()?,
            is_deleted: AtomicBool::new(false),
            extents: Mutex::default(),
            cache: file()?,
            cache_len: AtomicU64::new(0),
            cached: Mutex::default(),
        })
    }

    fn extent_at(&self, offset: u64) -> Option<Extent> {
        let (_, &extent) = lock(&self.extents).range(..=offset).next_back()?;
        (offset < extent.end()).then_some(extent)
    }
}

impl RoundObjects {
    /// The objects in `folder`, with the local files in `dir`.
    pub fn new(objects: Arc<dyn ObjectStore>, folder: String, dir: &Path) -> Result<Self, Error> {
        Ok(Self {
            objects,
            folder,
            uploads: LocalArea::new(dir)?,
            result: LocalArea::new(dir)?,
            unlogged: Mutex::default(),
        })
    }

    /// The storage of a round that a node has opened or restored.
    pub fn of(round: &DurableRound) -> &Self {
        let storage: &dyn Any = &*round.storage;
        storage.downcast_ref().expect("a node's rounds are all in objects")
    }

    fn local(&self, area: Area) -> &LocalArea {
        match area {
            Area::Uploads => &self.uploads,
            Area::Result => &self.result,
        }
    }

    fn folder(&self, area: Area) -> String {
        format!("{}/{}", self.folder, if area == Area::Uploads { "uploads" } else { "result" })
    }

    fn name(&self, area: Area, object: u64) -> String {
        format!("{}/{object:016x}", self.folder(area))
    }

    /// Stores an object that goes with an area, and returns its number.
    pub fn put(&self, area: Area, bytes: Vec<u8>) -> io::Result<u64> {
        let object = rand::random();
        self.objects.put(&self.name(area, object), bytes).map(|()| object)
    }

    pub fn get(&self, area: Area, object: u64) -> io::Result<Vec<u8>> {
        self.objects.get(&self.name(area, object), None)
    }

    /// Copies what was written here into as few objects as it fills. Returns each place's extents.
    pub fn store(&self, places: &[Place]) -> io::Result<Vec<Vec<Extent>>> {
        self.store_from(places, |area, offset, bytes| {
            self.local(area).scratch.read_exact_at(bytes, offset)
        })
    }

    /// The same, from wherever `read` finds the bytes.
    pub fn store_from(
        &self,
        places: &[Place],
        read: impl Fn(Area, u64, &mut [u8]) -> io::Result<()>,
    ) -> io::Result<Vec<Vec<Extent>>> {
        let mut extents = vec![Vec::new(); places.len()];
        for area in AREAS {
            let mut object = rand::random();
            let mut bytes = Vec::new();
            let of_area = places.iter().zip(&mut extents).filter(|((of, _), _)| *of == area);
            for ((_, range), extents) in of_area {
                let mut offset = range.start;
                while offset < range.end {
                    let at = bytes.len();
                    let len = (range.end - offset).min(LARGEST_OBJECT - at as u64);
                    bytes.resize(at + len as usize, 0);
                    read(area, offset, &mut bytes[at..])?;
                    extents.push(Extent { area, offset, len: len as u32, object, at: at as u32 });
                    offset += len;
                    if bytes.len() as u64 == LARGEST_OBJECT {
                        self.objects.put(&self.name(area, object), mem::take(&mut bytes))?;
                        object = rand::random();
                    }
                }
            }
            if !bytes.is_empty() {
                self.objects.put(&self.name(area, object), bytes)?;
            }
        }
        Ok(extents)
    }

    /// Stores those of the round's own documents that are not stored yet.
    pub fn store_new(&self, mut places: Vec<Place>) -> io::Result<()> {
        places.retain(|(area, range)| {
            !range.is_empty() && self.local(*area).extent_at(range.start).is_none()
        });
        self.add_unlogged(self.store(&places)?.concat());
        Ok(())
    }

    /// Takes extents that the next commit is to have.
    pub fn add_unlogged(&self, extents: Vec<Extent>) {
        self.add_logged(&extents);
        lock(&self.unlogged).extend(extents);
    }

    pub fn take_unlogged(&self) -> Vec<Extent> {
        mem::take(&mut lock(&self.unlogged))
    }

    /// Takes extents from the log. A seat that is given out again has its own replaced.
    pub fn add_logged(&self, extents: &[Extent]) {
        for extent in extents {
            let mut known = lock(&self.local(extent.area).extents);
            known.extract_if(extent.offset..extent.end(), |_, _| true).for_each(drop);
            known.insert(extent.offset, *extent);
        }
    }

    fn fill(
        &self,
        area: Area,
        mut offset: u64,
        mut bytes: &mut [u8],
        wait: Wait,
    ) -> io::Result<()> {
        let read = |file: &File, bytes: &mut [u8], at| match wait {
            Wait::Allowed => file.read_exact_at(bytes, at),
            Wait::Never if read_without_waiting(file, at, bytes) => Ok(()),
            Wait::Never => Err(io::ErrorKind::WouldBlock.into()),
        };
        let local = self.local(area);
        while !bytes.is_empty() {
            if local.is_deleted.load(Relaxed) {
                return Err(io::ErrorKind::NotFound.into());
            }
            // What this node has just made is read back before it is stored.
            let Some(extent) = local.extent_at(offset) else {
                return read(&local.scratch, bytes, offset);
            };
            let at = u64::from(extent.at) + offset - extent.offset;
            let block =
                self.block(area, BlockId { object: extent.object, index: at / BLOCK }, wait)?;
            let left = (extent.end() - offset).min(block.len.saturating_sub(at % BLOCK));
            let (piece, rest) = bytes.split_at_mut(bytes.len().min(left as usize));
            if piece.is_empty() {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            read(&local.cache, piece, block.start + at % BLOCK)?;
            offset += piece.len() as u64;
            bytes = rest;
        }
        Ok(())
    }

    /// Finds a block in the cache, or fetches it.
    fn block(&self, area: Area, id: BlockId, wait: Wait) -> io::Result<CachedBlock> {
        let local = self.local(area);
        if let Some(&block) = lock(&local.cached).get(&id) {
            return Ok(block);
        }
        if wait == Wait::Never {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        let range = id.index * BLOCK..(id.index + 1) * BLOCK;
        let bytes = self.objects.get(&self.name(area, id.object), Some(range))?;
        let len = bytes.len() as u64;
        let block = CachedBlock { start: local.cache_len.fetch_add(len, Relaxed), len };
        local.cache.write_all_at(&bytes, block.start)?;
        lock(&local.cached).insert(id, block);
        Ok(block)
    }

    /// Drops this node's copies of an area.
    pub fn forget(&self, area: Area) {
        let local = self.local(area);
        local.is_deleted.store(true, Relaxed);
        lock(&local.extents).clear();
        // This only frees their space sooner.
        let _ = local.scratch.set_len(0);
        let _ = local.cache.set_len(0);
    }
}

impl Staging for RoundObjects {
    fn write(&self, area: Area, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.local(area).scratch.write_all_at(bytes, offset)
    }

    fn read(&self, area: Area, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.fill(area, offset, bytes, Wait::Allowed)
    }
}

impl RoundStorage for RoundObjects {
    fn read_cached(&self, area: Area, offset: u64, bytes: &mut [u8]) -> bool {
        self.fill(area, offset, bytes, Wait::Never).is_ok()
    }

    fn drop_cache(&self) {
        for area in AREAS {
            lock(&self.local(area).cached).clear();
        }
    }

    /// A document is in an object, and so durable, before the journal speaks of it.
    fn sync(&self) -> Result<(), Error> {
        Ok(())
    }

    /// Deletes an area for every node.
    fn delete(&self, area: Area) -> Result<(), Error> {
        self.forget(area);
        self.objects
            .delete(&self.folder(area))
            .map_err(|e| Error::io("delete", &self.location(), e))
    }

    fn location(&self) -> PathBuf {
        format!("the objects in {}", self.folder).into()
    }

    fn result_location(&self) -> PathBuf {
        format!("the objects in {}", self.folder(Area::Result)).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::memory::MemoryObjects;

    #[test]
    fn another_node_reads_what_was_stored_across_blocks_and_objects() {
        let objects = Arc::new(MemoryObjects::default());
        let dir = tempfile::tempdir().unwrap();
        let [here, there] =
            [(); 2].map(|()| RoundObjects::new(objects.clone(), "1".into(), dir.path()).unwrap());
        let bytes: Vec<_> = (0..LARGEST_OBJECT + 9000).map(|i| (i % 251) as u8).collect();
        let places = [
            (Area::Uploads, 5..105),
            (Area::Result, 0..7),
            (Area::Uploads, 1000..LARGEST_OBJECT + 9000),
        ];
        AREAS.iter().for_each(|&area| here.write(area, 0, &bytes).unwrap());
        here.store_new(places.to_vec()).unwrap();
        here.store_new(places.to_vec()).unwrap();
        assert_eq!(objects.count(), 3);

        let logged: Vec<_> = here.take_unlogged().iter().flat_map(Extent::emit).collect();
        there.add_logged(&Extent::parse_all(&logged).unwrap());
        let read = |(area, range): &Place| {
            let mut read = vec![0; (range.end - range.start) as usize];
            there.read(*area, range.start, &mut read).map(|()| read)
        };
        assert!(!there.read_cached(Area::Result, 0, &mut [0]));
        for place @ (_, range) in
            places.iter().chain([&(Area::Uploads, LARGEST_OBJECT + 890..LARGEST_OBJECT + 910)])
        {
            assert!(read(place).unwrap() == bytes[range.start as usize..range.end as usize]);
        }
        // What the node is sent itself never shows through a document that is stored.
        there.write(Area::Uploads, 5, &[9; 100]).unwrap();
        assert_eq!(read(&places[0]).unwrap(), bytes[5..105]);
        there.delete(Area::Uploads).unwrap();
        assert_eq!(read(&places[0]).unwrap_err().kind(), io::ErrorKind::NotFound);
        assert_eq!((read(&places[1]).unwrap().len(), objects.count()), (7, 1));
    }
}
