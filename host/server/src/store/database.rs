//! The redb database: made whole or not at all, verified whenever it is opened, and opened anew
//! after any failure.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
    sync::{Mutex, PoisonError},
};

use redb::{ReadTransaction, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction};
use ringsum_service::disk::{forget_cache, open_private, sync_directory};
use tracing::{info, warn};

use super::{
    pages::Pages,
    rows::{self, Outcome, Series, Writer},
    version1,
    witness::{Progress, Witness},
};
use crate::{Directory, Error, directory::remove_if_present, staging};

const META: TableDefinition<&str, u64> = TableDefinition::new("meta");
const VERSION: u64 = 2;
/// The journal is written once and read after a restart, so a large cache would buy nothing.
const CACHE_BYTES: usize = 16 << 20;

pub struct Database {
    path: PathBuf,
    state: Mutex<State>,
}

struct State {
    /// `None` after a failure: redb then refuses everything until it is opened again.
    open: Option<(redb::Database, Progress)>,
    witness: Witness,
}

impl Database {
    /// Opens a directory's database. It makes one only where nothing shows that there was one.
    pub fn open(directory: &Directory) -> Result<Self, Error> {
        let (path, mut witness) = (directory.database(), Witness::load(directory)?);
        let files = staging::list(&directory.rounds())?;
        if !path.try_exists().map_err(|e| Error::io("read", &path, &e))? {
            if witness.remembers() || !files.is_empty() {
                return Err(Error::Damaged(format!(
                    "{} is missing, and with it every client and round; restore the whole \
                     directory from a backup, or start with an empty one",
                    path.display()
                )));
            }
            create(&path)?;
        }
        let open = connect(&path, &mut witness, &files)?;
        Ok(Self { path, state: Mutex::new(State { open: Some(open), witness }) })
    }

    pub fn read<T>(&self, read: impl FnOnce(&ReadTransaction) -> Outcome<T>) -> Result<T, Error> {
        self.with("read", |database, _, _| read(&database.begin_read()?))
    }

    /// One durable transaction.
    pub fn write(&self, write: impl FnOnce(&mut Writer) -> Outcome<()>) -> Result<(), Error> {
        self.with("write", |database, progress, witness| {
            let txn = database.begin_write()?;
            let mut writer = Writer::new(&txn)?;
            write(&mut writer)?;
            progress.commits += 1;
            count(&mut writer, *progress)?;
            drop(writer);
            txn.commit()?;
            note(witness, *progress);
            Ok(())
        })
    }

    fn with<T>(
        &self,
        verb: &str,
        work: impl FnOnce(&redb::Database, &mut Progress, &mut Witness) -> Outcome<T>,
    ) -> Result<T, Error> {
        let State { open, witness } =
            &mut *self.state.lock().unwrap_or_else(PoisonError::into_inner);
        let (database, mut progress) =
            open.take().map_or_else(|| connect(&self.path, witness, &[]), Ok)?;
        let value = work(&database, &mut progress, witness);
        let value = value.map_err(|error| describe(verb, &self.path, error))?;
        *open = Some((database, progress));
        Ok(value)
    }
}

/// Makes an empty database under another name, so that `path` is never empty or half made.
fn create(path: &Path) -> Result<(), Error> {
    let draft = path.with_extension("new");
    remove_if_present(&draft)?;
    let create = || -> Outcome<()> {
        let database =
            redb::Database::builder().create_with_backend(Pages::new(open_private(&draft)?))?;
        let txn = database.begin_write()?;
        found(&txn)?;
        txn.commit()?;
        database.close()?;
        fs::rename(&draft, path)?;
        Ok(sync_directory(path.parent().unwrap_or(path))?)
    };
    create().map_err(|error| describe("create", path, error))
}

/// Writes what every database of this version starts with.
fn found(txn: &WriteTransaction) -> Outcome<Progress> {
    txn.open_table(META)?.insert("version", VERSION)?;
    let (mut writer, progress) =
        (Writer::new(txn)?, Progress { database: rand::random(), commits: 0 });
    Series::FIXED.into_iter().try_for_each(|series| writer.create(series))?;
    count(&mut writer, progress).map(|()| progress)
}

fn count(writer: &mut Writer, Progress { database, commits }: Progress) -> Outcome<()> {
    writer.put(Series::Commits, [(database, commits.to_le_bytes().to_vec())])
}

fn note(witness: &mut Witness, progress: Progress) {
    if let Err(error) = witness.note(progress) {
        warn!(%error, "the loss of the latest commits would go unnoticed");
    }
}

/// Opens and verifies the file, and brings it up to this version. `files` are the rounds'.
fn connect(
    path: &Path,
    witness: &mut Witness,
    files: &[staging::Name],
) -> Result<(redb::Database, Progress), Error> {
    let failed = |error| describe("open", path, error);
    let (database, version, progress) = verify(path).map_err(failed)?;
    if ![1, VERSION].contains(&version) {
        return Err(Error::Storage(format!(
            "{} has version {version}, and this release reads only up to {VERSION}; use the \
             release that wrote it",
            path.display()
        )));
    }
    if let Some(objection) = witness.objection(progress) {
        return Err(Error::Damaged(format!("{} {objection}", path.display())));
    }
    let migrate = || -> Outcome<_> {
        let txn = database.begin_write()?;
        let progress = found(&txn)?;
        version1::migrate(&txn, files)?;
        txn.commit()?;
        info!(version = VERSION, "the state directory was migrated");
        Ok(progress)
    };
    let progress = progress.map_or_else(migrate, Ok).map_err(failed)?;
    note(witness, progress);
    Ok((database, progress))
}

/// The database with its version, and its progress if that is this release's.
fn verify(path: &Path) -> Outcome<(redb::Database, u64, Option<Progress>)> {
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
    Ok((database, version, progress))
}

/// Tells a disk that fails, and may recover, from bytes that are wrong.
fn describe(verb: &str, path: &Path, error: redb::Error) -> Error {
    use io::ErrorKind::{InvalidData, UnexpectedEof};
    let what = match error {
        redb::Error::Io(e) if ![InvalidData, UnexpectedEof].contains(&e.kind()) => {
            return Error::io(verb, path, &e);
        }
        redb::Error::PreviousIo | redb::Error::ValueTooLarge(_) => {
            return Error::Storage(format!("cannot {verb} {}: {error}", path.display()));
        }
        redb::Error::Corrupted(what) => what,
        other => other.to_string(),
    };
    Error::Damaged(format!(
        "{} is damaged ({what}); restore the whole directory from a backup",
        path.display()
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_later_version_and_a_foreign_file_are_refused() {
        let dir = tempfile::tempdir().unwrap();
        let directory = Directory::lock(dir.path()).unwrap().unwrap();
        let refusal = || Database::open(&directory).err().unwrap().to_string();
        let later = |database: &redb::Database, _: &mut _, _: &mut _| {
            let txn = database.begin_write()?;
            txn.open_table(META)?.insert("version", 3)?;
            Ok(txn.commit()?)
        };
        Database::open(&directory).unwrap().with("write", later).unwrap();
        assert!(refusal().contains("has version 3"));

        fs::write(directory.database(), [7; 5000]).unwrap();
        assert!(refusal().contains("state.redb is damaged"));
        assert_eq!(fs::read(directory.database()).unwrap(), [7; 5000]);
    }

    /// A sync that fails can lose a commit that the kernel's cache still shows. After any failure the
    /// database is read from the disk again, and held to the last commit that was acknowledged.
    #[test]
    fn after_a_failure_only_what_was_never_acknowledged_may_be_gone() {
        let dir = tempfile::tempdir().unwrap();
        let directory = Directory::lock(dir.path()).unwrap().unwrap();
        let database = Database::open(&directory).unwrap();
        let put = |id| database.write(|writer| writer.put(Series::Clients, [(id, vec![])]));
        let fail = || database.write(|_| Err(io::Error::other("no sync").into())).unwrap_err();
        let clients = || database.read(|txn| rows::read(txn, Series::Clients, |_| Some(())));
        put(1).unwrap();
        let first = fs::read(directory.database()).unwrap();
        put(2).unwrap();
        assert!(matches!(fail(), Error::Storage(_)));
        assert_eq!(clients().unwrap().len(), 2);

        fail();
        fs::write(directory.database(), first).unwrap();
        assert!(clients().unwrap_err().to_string().contains("has 1 commits, but had 2"));
        assert!(matches!(put(3), Err(Error::Damaged(_))));
    }
}
