//! Where in the objects a part of a round's documents lies.

use ringsum_aggregator::Area;
use ringsum_client::internals::wire::Reader;

/// Each area, at the index of the byte that names it.
pub const AREAS: [Area; 2] = [Area::Uploads, Area::Result];

/// `len` bytes of an area, from `offset` on, are those of an object from `at` on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub area: Area,
    pub offset: u64,
    pub len: u32,
    pub object: u64,
    pub at: u32,
}

impl Extent {
    /// The offset in the area that follows it.
    pub fn end(&self) -> u64 {
        self.offset + u64::from(self.len)
    }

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
        let mut r = Reader(bytes);
        let mut all = Vec::new();
        while !r.0.is_empty() {
            all.push(Self {
                area: *AREAS.get(usize::from(r.u8().ok()?))?,
                offset: r.u64().ok()?,
                len: r.u32().ok()?,
                object: r.u64().ok()?,
                at: r.u32().ok()?,
            });
        }
        Some(all)
    }
}
