//! The redb database: made whole or not at all, verified whenever it is opened, and opened anew
//! after any failure.

use std::{
    fs::File,
    io,
    path::{Path, PathBuf},
    sync::Mutex,
};

use redb::{ReadTransaction, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction};
use ringsum_service::{
    disk::{self, forget_cache, open_private},
    sync::lock,
};
use tracing::{info, warn};

use super::{
    files::{self, FileName},
    pages::Pages,
    rollback::{Progress, RollbackGuard},
    rows::{self, RedbResult, Series, Writer},
    version1,
};
use crate::{
    base::{
        Error,
        error::{Damaged, Unavailable},
    },
    storage::{Directory, remove_if_present},
};

const META: TableDefinition<&str, u64> = TableDefinition::new("meta");
const VERSION: u64 = 2;
/// The journal is written once and read after a restart, so a large cache would buy nothing.
const CACHE_BYTES: usize = 16 << 20;

pub struct RedbFile {
    path: PathBuf,
    state: Mutex<State>,
}

struct State {
    /// `None` after a failure: redb then refuses everything until it is opened again.
    open: Option<Open>,
    guard: RollbackGuard,
}

struct Open {
    database: redb::Database,
    progress: Progress,
}

impl RedbFile {
    /// Opens a directory's database. It makes one only where nothing shows that there was one.
    pub fn open(directory: &Directory) -> Result<Self, Error> {
        let path = directory.database_path();
        let mut guard = RollbackGuard::load(directory)?;
        let files = files::list(&directory.rounds_path())?;
        if !path.try_exists().map_err(|e| Error::io("read", &path, e))? {
            if guard.remembers() || !files.is_empty() {
                return Err(Damaged::DatabaseMissing { path }.into());
            }
            create(&path)?;
        }
        let open = connect(&path, &mut guard, &files)?;
        Ok(Self { path, state: Mutex::new(State { open: Some(open), guard }) })
    }

    pub fn read<T>(
        &self,
        read: impl FnOnce(&ReadTransaction) -> RedbResult<T>,
    ) -> Result<T, Error> {
        self.with("read", |database, _, _| read(&database.begin_read()?))
    }

    /// One durable transaction.
    pub fn write(&self, write: impl FnOnce(&mut Writer) -> RedbResult<()>) -> Result<(), Error> {
        self.with("write", |database, progress, guard| {
            let txn = database.begin_write()?;
            let mut writer = Writer::new(&txn)?;
            write(&mut writer)?;
            progress.commits += 1;
            put_progress(&mut writer, *progress)?;
            drop(writer);
            txn.commit()?;
            note(guard, *progress);
            Ok(())
        })
    }

    fn with<T>(
        &self,
        verb: &str,
        work: impl FnOnce(&redb::Database, &mut Progress, &mut RollbackGuard) -> RedbResult<T>,
    ) -> Result<T, Error> {
        let State { open, guard } = &mut *lock(&self.state);
        let Open { database, mut progress } =
            open.take().map_or_else(|| connect(&self.path, guard, &[]), Ok)?;
        let value = work(&database, &mut progress, guard);
        let value = value.map_err(|error| describe(verb, &self.path, error))?;
        *open = Some(Open { database, progress });
        Ok(value)
    }
}

/// Makes an empty database under another name, so that `path` is never empty or half made.
fn create(path: &Path) -> Result<(), Error> {
    let draft = disk::draft(path);
    remove_if_present(&draft)?;
    let create = || -> RedbResult<()> {
        let database =
            redb::Database::builder().create_with_backend(Pages::new(open_private(&draft)?))?;
        let txn = database.begin_write()?;
        initialise(&txn)?;
        txn.commit()?;
        database.close()?;
        Ok(disk::install(&draft, path)?)
    };
    create().map_err(|error| describe("create", path, error))
}

/// Writes what every database of this version starts with.
fn initialise(txn: &WriteTransaction) -> RedbResult<Progress> {
    txn.open_table(META)?.insert("version", VERSION)?;
    let mut writer = Writer::new(txn)?;
    let progress = Progress { database: rand::random(), commits: 0 };
    Series::FIXED.into_iter().try_for_each(|series| writer.create(series))?;
    put_progress(&mut writer, progress).map(|()| progress)
}

fn put_progress(writer: &mut Writer, Progress { database, commits }: Progress) -> RedbResult<()> {
    writer.put(Series::Commits, [(database, commits.to_le_bytes().to_vec())])
}

fn note(guard: &mut RollbackGuard, progress: Progress) {
    if let Err(error) = guard.note(progress) {
        warn!(%error, "the loss of the latest commits would go unnoticed");
    }
}

/// Opens and verifies the file, and brings it up to this version. `files` are the rounds'.
fn connect(path: &Path, guard: &mut RollbackGuard, files: &[FileName]) -> Result<Open, Error> {
    let failed = |error| describe("open", path, error);
    let Verified { database, version, progress } = verify(path).map_err(failed)?;
    if ![1, VERSION].contains(&version) {
        let path = path.to_owned();
        return Err(Unavailable::DatabaseVersion { path, found: version, known: VERSION }.into());
    }
    guard.check(path, progress)?;
    let migrate = || -> RedbResult<_> {
        let txn = database.begin_write()?;
        let progress = initialise(&txn)?;
        version1::migrate(&txn, files)?;
        txn.commit()?;
        info!(version = VERSION, "the state directory was migrated");
        Ok(progress)
    };
    let progress = progress.map_or_else(migrate, Ok).map_err(failed)?;
    note(guard, progress);
    Ok(Open { database, progress })
}

/// A database whose checksums hold.
struct Verified {
    database: redb::Database,
    version: u64,
    /// `None` unless the version is this release's.
    progress: Option<Progress>,
}

fn verify(path: &Path) -> RedbResult<Verified> {
    let damage = |what: &str| redb::Error::Corrupted(what.to_owned());
    let file = File::options().read(true).write(true).open(path)?;
    if file.metadata()?.len() == 0 {
        return Err(damage("it is empty"));
    }
    forget_cache(&file);
    let database = (redb::Database::builder().set_cache_size(CACHE_BYTES))
        .set_check_integrity_on_open(true)
        .create_with_backend(Pages::new(file))?;
    let txn = database.begin_read()?;
    let version = txn.open_table(META)?.get("version")?.map(|version| version.value());
    let version = version.ok_or_else(|| damage("it has no version"))?;
    let mut progress = None;
    if version == VERSION {
        let commits = |row: &[u8]| row.try_into().ok().map(u64::from_le_bytes);
        let [(database, commits)] = rows::read(&txn, Series::Commits, commits)?[..] else {
            return Err(Series::Commits.damage("is missing"));
        };
        progress = Some(Progress { database, commits });
    }
    drop(txn);
    Ok(Verified { database, version, progress })
}

/// Tells a disk that fails, and may recover, from bytes that are wrong.
fn describe(verb: &str, path: &Path, error: redb::Error) -> Error {
    use io::ErrorKind::{InvalidData, UnexpectedEof};
    let cause = match error {
        redb::Error::Io(e) if ![InvalidData, UnexpectedEof].contains(&e.kind()) => {
            return Error::io(verb, path, e);
        }
        redb::Error::PreviousIo | redb::Error::ValueTooLarge(_) => {
            return Error::io(verb, path, io::Error::other(error.to_string()));
        }
        redb::Error::Corrupted(what) => what,
        other => other.to_string(),
    };
    Damaged::Database { path: path.to_owned(), cause }.into()
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn a_later_version_and_a_foreign_file_are_refused() {
        let dir = tempfile::tempdir().unwrap();
        let directory = Directory::lock(dir.path()).unwrap().unwrap();
        let refusal = || RedbFile::open(&directory).err().unwrap().to_string();
        let later = |database: &redb::Database, _: &mut _, _: &mut _| {
            let txn = database.begin_write()?;
            txn.open_table(META)?.insert("version", 3)?;
            Ok(txn.commit()?)
        };
        RedbFile::open(&directory).unwrap().with("write", later).unwrap();
        assert!(refusal().contains("has version 3"));

        fs::write(directory.database_path(), [7; 5000]).unwrap();
        assert!(refusal().contains("state.redb is damaged"));
        assert_eq!(fs::read(directory.database_path()).unwrap(), [7; 5000]);
    }

    /// A sync that fails can lose a commit that the kernel's cache still shows. After any failure the
    /// database is read from the disk again, and held to the last commit that was acknowledged.
    #[test]
    fn after_a_failure_only_what_was_never_acknowledged_may_be_gone() {
        let dir = tempfile::tempdir().unwrap();
        let directory = Directory::lock(dir.path()).unwrap().unwrap();
        let database = RedbFile::open(&directory).unwrap();
        let put = |id| database.write(|writer| writer.put(Series::Clients, [(id, vec![])]));
        let fail = || database.write(|_| Err(io::Error::other("no sync").into())).unwrap_err();
        let clients = || database.read(|txn| rows::read(txn, Series::Clients, |_| Some(())));
        put(1).unwrap();
        let first = fs::read(directory.database_path()).unwrap();
        put(2).unwrap();
        assert!(matches!(fail(), Error::Unavailable(_)));
        assert_eq!(clients().unwrap().len(), 2);

        fail();
        fs::write(directory.database_path(), first).unwrap();
        assert!(clients().unwrap_err().to_string().contains("has 1 commits, but had 2"));
        assert!(matches!(put(3), Err(Error::Damaged(_))));
    }
}
