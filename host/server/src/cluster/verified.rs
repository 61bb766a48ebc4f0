//! Objects that are known to be this cluster's.
//!
//! A wrong bucket, or a directory whose mount has dropped, looks like one in which everything is lost.
//! One object, the mark, tells the two apart.

use std::{io, ops::Range, sync::Arc};

use super::objects::ObjectStore;

pub struct VerifiedStore {
    objects: Arc<dyn ObjectStore>,
    mark: String,
}

impl VerifiedStore {
    pub fn new(objects: Arc<dyn ObjectStore>, cluster: u64) -> Self {
        Self { objects, mark: format!("{cluster:016x}/cluster") }
    }

    /// Makes these objects the cluster's.
    pub fn mark(&self) -> io::Result<()> {
        self.objects.put(&self.mark, b"ringsum 1\n".to_vec())
    }

    /// Fails unless they are, with an error that says to try again and not that anything is gone.
    pub fn check(&self) -> io::Result<()> {
        self.objects.get(&self.mark, None).map(drop).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => io::Error::other(format!(
                "it does not hold {}, so it is not this database's, or is not mounted",
                self.mark
            )),
            _ => error,
        })
    }
}

impl ObjectStore for VerifiedStore {
    fn put(&self, name: &str, bytes: Vec<u8>) -> io::Result<()> {
        self.objects.put(name, bytes)?;
        if self.is_mounted() { self.check() } else { Ok(()) }
    }

    fn get(&self, name: &str, range: Option<Range<u64>>) -> io::Result<Vec<u8>> {
        match self.objects.get(name, range) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => self.check().and(Err(error)),
            other => other,
        }
    }

    fn delete(&self, folder: &str) -> io::Result<()> {
        self.objects.delete(folder).and_then(|()| self.check())
    }

    fn is_mounted(&self) -> bool {
        self.objects.is_mounted()
    }
}
