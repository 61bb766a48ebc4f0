//! Objects in S3, or in a directory that every node mounts.

use std::{io, ops::Range, path::Path as LocalPath, time::Duration};

use futures_util::{StreamExt, TryStreamExt};
use object_store::{
    GetOptions, ObjectStoreExt, RetryConfig, aws::AmazonS3Builder, local::LocalFileSystem,
    path::Path, prefix::PrefixStore,
};
use ringsum_service::disk::create_directory;
use tokio::{runtime::Runtime, time::timeout};

use super::{objects::ObjectStore, runtime::runtime};
use crate::base::{Error, error::Invalid};

/// How long one object may take.
const TIMEOUT: Duration = Duration::from_secs(60);

pub struct Bucket {
    store: Box<dyn object_store::ObjectStore>,
    runtime: &'static Runtime,
    is_mounted: bool,
}

impl Bucket {
    /// `s3://BUCKET/PREFIX`, with the rest from the `AWS_` variables; or `file://DIR`, or `DIR`.
    pub fn new(url: &str) -> Result<Self, Error> {
        let runtime = runtime()?;
        let invalid = |why: &dyn std::fmt::Display| {
            Error::from(Invalid::ObjectsUrl { cause: why.to_string() })
        };
        let store: Box<dyn object_store::ObjectStore> = match url
            .split_once("://")
            .unwrap_or(("file", url))
        {
            ("s3", rest) if rest.contains(['@', '?']) => {
                return Err(invalid(
                    &"give keys and options in the AWS_ variables, and not in the URL",
                ));
            }
            ("s3", rest) => {
                let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
                // Clients try again by themselves, and meanwhile the deadlines must stop.
                let retry = RetryConfig {
                    max_retries: 3,
                    retry_timeout: Duration::from_secs(30),
                    ..RetryConfig::default()
                };
                let s3 =
                    AmazonS3Builder::from_env().with_bucket_name(bucket).with_retry(retry).build();
                Box::new(PrefixStore::new(s3.map_err(|error| invalid(&error))?, prefix))
            }
            ("file", dir) if !dir.is_empty() => {
                create_directory(LocalPath::new(dir)).map_err(|error| invalid(&error))?;
                let files =
                    LocalFileSystem::new_with_prefix(dir).map_err(|error| invalid(&error))?;
                Box::new(files.with_fsync(true).with_automatic_cleanup(true))
            }
            _ => {
                return Err(invalid(
                    &"give s3://BUCKET/PREFIX, or a directory that every node mounts",
                ));
            }
        };
        Ok(Self { store, runtime, is_mounted: !url.starts_with("s3://") })
    }

    fn run<T>(&self, limit: Duration, call: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        self.runtime.block_on(async { timeout(limit, call).await? })
    }
}

fn io_error(error: object_store::Error) -> io::Error {
    match error {
        object_store::Error::NotFound { .. } => io::Error::new(io::ErrorKind::NotFound, error),
        other => io::Error::other(other),
    }
}

impl ObjectStore for Bucket {
    fn put(&self, name: &str, bytes: Vec<u8>) -> io::Result<()> {
        // A missing bucket is a failure to write, and no sign that anything is lost.
        let put = async {
            self.store.put(&Path::from(name), bytes.into()).await.map_err(io::Error::other)
        };
        self.run(TIMEOUT, put).map(drop)
    }

    fn get(&self, name: &str, range: Option<Range<u64>>) -> io::Result<Vec<u8>> {
        let options = GetOptions { range: range.map(Into::into), ..GetOptions::default() };
        let get = async { self.store.get_opts(&Path::from(name), options).await?.bytes().await };
        self.run(TIMEOUT, async { get.await.map(Vec::from).map_err(io_error) })
    }

    fn is_mounted(&self) -> bool {
        self.is_mounted
    }

    fn delete(&self, folder: &str) -> io::Result<()> {
        self.run(10 * TIMEOUT, async {
            let names = self.store.list(Some(&Path::from(folder))).map_ok(|object| object.location);
            let mut deleted = self.store.delete_stream(names.boxed());
            while let Some(outcome) = deleted.next().await {
                // Every node deletes what is spent, so another may have been first.
                match outcome.map_err(io_error) {
                    Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                    _ => {}
                }
            }
            Ok(())
        })
    }
}
