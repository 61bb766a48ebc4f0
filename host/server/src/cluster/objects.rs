//! The cluster's object store.

use std::{io, ops::Range};

/// An object is written once, under a name that no other has had. Every call may block.
pub trait ObjectStore: Send + Sync {
    /// Stores an object durably.
    fn put(&self, name: &str, bytes: Vec<u8>) -> io::Result<()>;
    /// An object, or as much of a range as it has.
    fn get(&self, name: &str, range: Option<Range<u64>>) -> io::Result<Vec<u8>>;
    /// Deletes every object in a folder.
    fn delete(&self, folder: &str) -> io::Result<()>;
    /// Whether it is a directory, which takes writes even when its mount has dropped.
    fn is_mounted(&self) -> bool {
        false
    }
}
