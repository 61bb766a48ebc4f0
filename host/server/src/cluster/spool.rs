//! A round's staging on one node of a cluster.
//!
//! Writes go to a local file, which is worth nothing: if the node dies, what was half sent starts
//! again. A whole document is copied into an object, and an [`Extent`] in the log says where. Reads
//! follow the extents, through a local cache. The round checks every byte that it reads.

use std::{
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
use ringsum_client::internals::wire::Reader;

use super::Objects;
use crate::{Error, hub::lock, staging::read_at_hand};

/// The largest object. Small documents share one, and a large one takes several.
pub const OBJECT: u64 = 16 << 20;
/// How much of an object is fetched and cached at a time.
const BLOCK: u64 = 512 << 10;
const AREAS: [Area; 2] = [Area::Uploads, Area::Result];

/// `len` bytes of an area, from `offset` on, are those of an object from `at` on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub area: Area,
    pub offset: u64,
    len: u32,
    object: u64,
    at: u32,
}

impl Extent {
    pub fn emit(&self) -> Vec<u8> {
        let Self { area, offset, len, object, at } = *self;
        [
            &[area as u8][..],
            &offset.to_le_bytes(),
            &len.to_le_bytes(),
            &object.to_le_bytes(),
            &at.to_le_bytes(),
        ]
        .concat()
    }

    pub fn parse_all(bytes: &[u8]) -> Option<Vec<Self>> {
        let (mut r, mut all) = (Reader(bytes), Vec::new());
        while !r.0.is_empty() {
            let (area, offset) = (*AREAS.get(usize::from(r.u8().ok()?))?, r.u64().ok()?);
            all.push(Self {
                area,
                offset,
                len: r.u32().ok()?,
                object: r.u64().ok()?,
                at: r.u32().ok()?,
            });
        }
        Some(all)
    }
}

pub struct Spool {
    objects: Arc<dyn Objects>,
    /// The round's folder.
    folder: String,
    /// A file without a name for each area.
    local: [File; 2],
    deleted: [AtomicBool; 2],
    extents: Mutex<BTreeMap<(u8, u64), Extent>>,
    /// Those of them that the log has yet to get.
    fresh: Mutex<Vec<Extent>>,
    /// The blocks of each area that were fetched.
    cache: [File; 2],
    cache_len: [AtomicU64; 2],
    /// Each such block's place in its cache, and its length.
    cached: Mutex<HashMap<(u64, u64), (u64, u64)>>,
}

impl Spool {
    /// The staging in `folder`, with its local files in `dir`.
    pub fn new(objects: Arc<dyn Objects>, folder: String, dir: &Path) -> Result<Self, Error> {
        let file = || tempfile::tempfile_in(dir).map_err(|e| Error::io("write in", dir, &e));
        Ok(Self {
            objects,
            folder,
            local: [file()?, file()?],
            deleted: Default::default(),
            extents: Mutex::default(),
            fresh: Mutex::default(),
            cache: [file()?, file()?],
            cache_len: Default::default(),
            cached: Mutex::default(),
        })
    }

    fn folder(&self, area: Area) -> String {
        format!("{}/{}", self.folder, if area == Area::Uploads { "uploads" } else { "result" })
    }

    fn name(&self, area: Area, object: u64) -> String {
        format!("{}/{object:016x}", self.folder(area))
    }

    /// What to call all of it, and the result.
    pub fn names(&self) -> (PathBuf, PathBuf) {
        [&self.folder, &self.folder(Area::Result)]
            .map(|f| format!("the objects in {f}").into())
            .into()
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
            self.local[area as usize].read_exact_at(bytes, offset)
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
            let (mut object, mut bytes) = (rand::random(), Vec::new());
            let of_area = places.iter().zip(&mut extents).filter(|(place, _)| place.0 == area);
            for ((_, range), extents) in of_area {
                let mut offset = range.start;
                while offset < range.end {
                    let (at, len) =
                        (bytes.len(), (range.end - offset).min(OBJECT - bytes.len() as u64));
                    bytes.resize(at + len as usize, 0);
                    read(area, offset, &mut bytes[at..])?;
                    extents.push(Extent { area, offset, len: len as u32, object, at: at as u32 });
                    offset += len;
                    if bytes.len() as u64 == OBJECT {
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
        places
            .retain(|(area, range)| !range.is_empty() && self.extent(*area, range.start).is_none());
        self.store(&places).map(|extents| self.add(extents.concat()))
    }

    /// Takes extents that the next commit is to have.
    pub fn add(&self, extents: Vec<Extent>) {
        self.learn(&extents);
        lock(&self.fresh).extend(extents);
    }

    pub fn take_fresh(&self) -> Vec<Extent> {
        mem::take(&mut lock(&self.fresh))
    }

    /// Takes extents from the log. A seat that is given out again has its own replaced.
    pub fn learn(&self, extents: &[Extent]) {
        let mut all = lock(&self.extents);
        for extent in extents {
            let (area, end) = (extent.area as u8, extent.offset + u64::from(extent.len));
            all.extract_if((area, extent.offset)..(area, end), |_, _| true).for_each(drop);
            all.insert((area, extent.offset), *extent);
        }
    }

    fn extent(&self, area: Area, offset: u64) -> Option<Extent> {
        let extent =
            *lock(&self.extents).range((area as u8, 0)..=(area as u8, offset)).next_back()?.1;
        (offset < extent.offset + u64::from(extent.len)).then_some(extent)
    }

    /// Fills `bytes` if they are all at hand, and never waits.
    pub fn read_cached(&self, area: Area, offset: u64, bytes: &mut [u8]) -> bool {
        self.fill(area, offset, bytes, false).is_ok()
    }

    fn fill(
        &self,
        area: Area,
        mut offset: u64,
        mut bytes: &mut [u8],
        may_wait: bool,
    ) -> io::Result<()> {
        let read = |file: &File, bytes: &mut [u8], at| match may_wait {
            true => file.read_exact_at(bytes, at),
            false if read_at_hand(file, at, bytes) => Ok(()),
            false => Err(io::ErrorKind::WouldBlock.into()),
        };
        while !bytes.is_empty() && !self.deleted[area as usize].load(Relaxed) {
            // What this node has just made is read back before it is stored.
            let Some(extent) = self.extent(area, offset) else {
                return read(&self.local[area as usize], bytes, offset);
            };
            let at = u64::from(extent.at) + offset - extent.offset;
            let (start, block_len) = self.block(area, (extent.object, at / BLOCK), may_wait)?;
            let left = (extent.offset + u64::from(extent.len) - offset)
                .min(block_len.saturating_sub(at % BLOCK));
            let (now, later) = bytes.split_at_mut(bytes.len().min(left as usize));
            if now.is_empty() {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            read(&self.cache[area as usize], now, start + at % BLOCK)?;
            (offset, bytes) = (offset + now.len() as u64, later);
        }
        if bytes.is_empty() { Ok(()) } else { Err(io::ErrorKind::NotFound.into()) }
    }

    /// Where the cache has a block of an object, and its length.
    fn block(
        &self,
        area: Area,
        key @ (object, block): (u64, u64),
        may_wait: bool,
    ) -> io::Result<(u64, u64)> {
        match lock(&self.cached).get(&key) {
            Some(&cached) => return Ok(cached),
            None if !may_wait => return Err(io::ErrorKind::WouldBlock.into()),
            None => {}
        }
        let bytes =
            self.objects.get(&self.name(area, object), Some(block * BLOCK..(block + 1) * BLOCK))?;
        let cached = (
            self.cache_len[area as usize].fetch_add(bytes.len() as u64, Relaxed),
            bytes.len() as u64,
        );
        self.cache[area as usize].write_all_at(&bytes, cached.0)?;
        lock(&self.cached).insert(key, cached);
        Ok(cached)
    }

    /// Has the next reads come from the objects. Damage may be only in this node's cache.
    pub fn distrust_cache(&self) {
        lock(&self.cached).clear();
    }

    /// Drops this node's copies of an area.
    pub fn forget(&self, area: Area) {
        self.deleted[area as usize].store(true, Relaxed);
        lock(&self.extents).retain(|_, extent| extent.area != area);
        // They have no names, so they go with the round in any case.
        let _ = [&self.local, &self.cache].map(|files| files[area as usize].set_len(0));
    }

    /// Deletes an area, for every node.
    pub fn delete(&self, area: Area) -> Result<(), Error> {
        self.forget(area);
        self.objects
            .delete(&self.folder(area))
            .map_err(|e| Error::io("delete", &self.names().0, &e))
    }
}

impl Staging for Spool {
    fn write(&self, area: Area, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.local[area as usize].write_all_at(bytes, offset)
    }

    fn read(&self, area: Area, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.fill(area, offset, bytes, true)
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;

    #[derive(Default)]
    struct Memory(Mutex<BTreeMap<String, Vec<u8>>>);

    impl Objects for Memory {
        fn put(&self, name: &str, bytes: Vec<u8>) -> io::Result<()> {
            assert!(lock(&self.0).insert(name.to_owned(), bytes).is_none());
            Ok(())
        }

        fn get(&self, name: &str, range: Option<Range<u64>>) -> io::Result<Vec<u8>> {
            let (all, range) = (lock(&self.0), range.unwrap_or(0..u64::MAX));
            let bytes = all.get(name).ok_or(io::ErrorKind::NotFound)?;
            Ok(bytes[range.start as usize..bytes.len().min(range.end as usize)].to_vec())
        }

        fn delete(&self, folder: &str) -> io::Result<()> {
            lock(&self.0).retain(|name, _| !name.starts_with(folder));
            Ok(())
        }
    }

    #[test]
    fn another_node_reads_what_was_stored_across_blocks_and_objects() {
        let (objects, dir) = (Arc::new(Memory::default()), tempfile::tempdir().unwrap());
        let [here, there] =
            [(); 2].map(|()| Spool::new(objects.clone(), "1".into(), dir.path()).unwrap());
        let bytes: Vec<_> = (0..OBJECT + 9000).map(|i| (i % 251) as u8).collect();
        let places =
            [(Area::Uploads, 5..105), (Area::Result, 0..7), (Area::Uploads, 1000..OBJECT + 9000)];
        AREAS.iter().for_each(|&area| here.write(area, 0, &bytes).unwrap());
        here.store_new(places.to_vec()).unwrap();
        here.store_new(places.to_vec()).unwrap();
        assert_eq!(lock(&objects.0).len(), 3);

        let logged: Vec<_> = here.take_fresh().iter().flat_map(Extent::emit).collect();
        there.learn(&Extent::parse_all(&logged).unwrap());
        let read = |(area, range): &Place| {
            let mut read = vec![0; (range.end - range.start) as usize];
            there.read(*area, range.start, &mut read).map(|()| read)
        };
        assert!(!there.read_cached(Area::Result, 0, &mut [0]));
        for place @ (_, range) in
            places.iter().chain([&(Area::Uploads, OBJECT + 890..OBJECT + 910)])
        {
            assert!(read(place).unwrap() == bytes[range.start as usize..range.end as usize]);
        }
        // What the node is sent itself never shows through a document that is stored.
        there.write(Area::Uploads, 5, &[9; 100]).unwrap();
        assert_eq!(read(&places[0]).unwrap(), bytes[5..105]);
        there.delete(Area::Uploads).unwrap();
        assert_eq!(read(&places[0]).unwrap_err().kind(), io::ErrorKind::NotFound);
        assert_eq!((read(&places[1]).unwrap().len(), lock(&objects.0).len()), (7, 1));
    }
}
