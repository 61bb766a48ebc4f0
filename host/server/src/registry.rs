//! Who is enrolled.

use std::{
    collections::HashSet,
    hash::{BuildHasher, RandomState},
    sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock, RwLockReadGuard},
};

use hashbrown::HashTable;
use ringsum_operator::api::check_name;
use ringsum_service::members;

use super::{
    Directory, Error, Member,
    store::{Ledger, Store},
};

/// The most clients that a state directory remembers, revoked ones included.
const MAX_MEMBERS: usize = 4_000_000;

/// The enrolled clients: in memory for look-up, and changed only once the database has changed.
pub struct Registry {
    store: Arc<dyn Ledger>,
    index: RwLock<Index>,
    /// Held across a change, so that look-ups never wait for the disk.
    /// It holds whether the last change failed, and so may or may not be in the database.
    changing: Mutex<bool>,
}

/// Client `id` is at `id - 1`. The tables hold the places of those that are not revoked.
#[derive(Default)]
struct Index {
    members: Vec<Member>,
    by_key: HashTable<u32>,
    by_name: HashTable<u32>,
    hasher: RandomState,
}

impl Index {
    fn load(store: &dyn Ledger) -> Result<Self, Error> {
        let (mut index, members) = (Self::default(), store.members()?);
        if let Some((missing, _)) = (1..).zip(&members).find(|(id, member)| *id != member.0) {
            return Err(lost(missing));
        }
        index.put(members);
        Ok(index)
    }

    /// Takes new clients, in order, and revoked ones.
    fn put(&mut self, changed: Vec<(u64, Member)>) {
        let Self { members, by_key, by_name, hasher } = self;
        let key = |members: &[Member], at: u32| hasher.hash_one(members[at as usize].key);
        let name = |members: &[Member], at: u32| hasher.hash_one(&members[at as usize].name);
        members.reserve(changed.len());
        by_key.reserve(changed.len(), |&at| key(members, at));
        by_name.reserve(changed.len(), |&at| name(members, at));
        for (id, member) in changed {
            let (at, revoked) = (id as u32 - 1, member.revoked);
            match members.get_mut(at as usize) {
                Some(known) => *known = member,
                None => members.push(member),
            }
            for (table, hash) in [(&mut *by_key, &key as &dyn Fn(_, _) -> _), (by_name, &name)] {
                if !revoked {
                    table.insert_unique(hash(members, at), at, |&at| hash(members, at));
                } else if let Ok(entry) = table.find_entry(hash(members, at), |&other| other == at)
                {
                    entry.remove();
                }
            }
        }
    }

    fn get(&self, id: u64) -> Option<&Member> {
        self.members.get(usize::try_from(id.checked_sub(1)?).ok()?)
    }

    fn with_key(&self, key: &[u8; 32]) -> Option<u64> {
        let is_it = |&at: &u32| self.members[at as usize].key == *key;
        self.by_key.find(self.hasher.hash_one(key), is_it).map(|&at| u64::from(at) + 1)
    }

    fn with_name(&self, name: &str) -> Option<u64> {
        let is_it = |&at: &u32| self.members[at as usize].name == name;
        self.by_name.find(self.hasher.hash_one(name), is_it).map(|&at| u64::from(at) + 1)
    }
}

impl Registry {
    /// Opens the registry of a directory that no server has.
    pub fn open(directory: &Directory) -> Result<Self, Error> {
        Self::load(Arc::new(Store::open(directory)?))
    }

    pub(super) fn load(store: Arc<dyn Ledger>) -> Result<Self, Error> {
        Ok(Self { index: RwLock::new(Index::load(&*store)?), store, changing: Mutex::new(false) })
    }

    /// Enrolls all of `members`, or none.
    pub fn enroll(&self, members: Vec<Member>) -> Result<(), Error> {
        let changing = self.begin_change()?;
        let index = self.index();
        if index.members.len() + members.len() > MAX_MEMBERS {
            return Err(Error::TooLarge(format!(
                "a state directory holds at most {MAX_MEMBERS} clients; use another for the rest"
            )));
        }
        let (mut names, mut keys) =
            (HashSet::with_capacity(members.len()), HashSet::with_capacity(members.len()));
        for Member { name, key, revoked } in &members {
            check_name(name)?;
            members::check_key(key).map_err(|why| Error::Invalid(format!("{name}: {why}")))?;
            if *revoked {
                return Err(Error::Invalid(format!("{name} cannot be enrolled as revoked")));
            }
            if index.with_name(name).is_some() || !names.insert(name) {
                return Err(Error::Conflict(format!(
                    "{name} is enrolled already; `ringsum revoke {name}` frees the name"
                )));
            }
            if index.with_key(key).is_some() || !keys.insert(key) {
                return Err(Error::Conflict(format!("the key of {name} is another client's")));
            }
        }
        drop(index);
        self.put(changing, (self.last() + 1..).zip(members).collect())
    }

    /// Revokes all of `names`, or none, and returns their numbers.
    pub fn revoke(&self, names: &[String]) -> Result<Vec<u64>, Error> {
        let changing = self.begin_change()?;
        let mut ids = self.ids(names)?;
        ids.sort_unstable();
        ids.dedup();
        let revoked = |&id: &u64| {
            (id, Member { revoked: true, ..self.index().members[id as usize - 1].clone() })
        };
        self.put(changing, ids.iter().map(revoked).collect())?;
        Ok(ids)
    }

    /// Every client, in the order of enrolment.
    pub fn members(&self) -> Vec<Member> {
        self.index().members.clone()
    }

    /// How many are enrolled and not revoked.
    pub fn enrolled(&self) -> usize {
        self.index().by_key.len()
    }

    /// Takes in what another node has changed. Changes that are known already are passed over.
    pub(super) fn absorb(&self, mut changed: Vec<(u64, Member)>) -> Result<(), Error> {
        let mut index = self.index.write().unwrap_or_else(PoisonError::into_inner);
        changed.retain(|(id, member)| member.revoked || index.get(*id).is_none());
        let mut new = changed.iter().map(|(id, _)| *id).filter(|&id| index.get(id).is_none());
        if let Some((missing, _)) =
            (index.members.len() as u64 + 1..).zip(&mut new).find(|(a, b)| a != b)
        {
            return Err(lost(missing));
        }
        index.put(changed);
        Ok(())
    }

    /// The number of the client that was enrolled last; 0 before the first.
    pub(super) fn last(&self) -> u64 {
        self.index().members.len() as u64
    }

    /// Leaves out those that were revoked.
    pub(super) fn retain_enrolled(&self, ids: &mut Vec<u64>) {
        let index = self.index();
        ids.retain(|&id| index.get(id).is_some_and(|member| !member.revoked));
    }

    /// The number of the client with this key, unless it was revoked.
    pub(super) fn admit(&self, key: &[u8]) -> Option<u64> {
        self.index().with_key(key.try_into().ok()?)
    }

    /// A client's public key. No device has the one that an unknown number gives.
    pub(super) fn key(&self, id: u64) -> [u8; 32] {
        self.index().get(id).map_or([0; 32], |member| member.key)
    }

    pub(super) fn is_revoked(&self, id: u64) -> bool {
        self.index().get(id).is_none_or(|member| member.revoked)
    }

    pub(super) fn id(&self, name: &str) -> Result<u64, Error> {
        check_name(name)?;
        self.index().with_name(name).ok_or_else(|| {
            Error::NotFound(format!("{name} is not enrolled; `ringsum enroll --list` shows who is"))
        })
    }

    pub(super) fn ids(&self, names: &[String]) -> Result<Vec<u64>, Error> {
        names.iter().map(|name| self.id(name)).collect()
    }

    pub(super) fn name(&self, id: u64) -> String {
        self.index().get(id).map_or_else(|| format!("#{id}"), |member| member.name.clone())
    }

    fn index(&self) -> RwLockReadGuard<'_, Index> {
        self.index.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn begin_change(&self) -> Result<MutexGuard<'_, bool>, Error> {
        let mut in_doubt = self.changing.lock().unwrap_or_else(PoisonError::into_inner);
        if *in_doubt {
            let stored = Index::load(&*self.store)?;
            *self.index.write().unwrap_or_else(PoisonError::into_inner) = stored;
            *in_doubt = false;
        }
        Ok(in_doubt)
    }

    fn put(
        &self,
        mut in_doubt: MutexGuard<bool>,
        members: Vec<(u64, Member)>,
    ) -> Result<(), Error> {
        self.store.put_members(&members).inspect_err(|_| *in_doubt = true)?;
        self.index.write().unwrap_or_else(PoisonError::into_inner).put(members);
        Ok(())
    }
}

fn lost(client: u64) -> Error {
    Error::Damaged(format!(
        "the database has lost client number {client}; restore it from a backup"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn member(name: &str, key: u8) -> Member {
        Member { name: name.to_owned(), key: [key; 32], revoked: false }
    }

    #[test]
    fn a_revoked_name_returns_with_a_new_number_even_after_a_restart() {
        let dir = tempfile::tempdir().unwrap();
        let directory = Directory::lock(dir.path()).unwrap().unwrap();
        let registry = Registry::open(&directory).unwrap();
        registry.enroll(vec![member("a", 1), member("b", 2)]).unwrap();
        assert_eq!(registry.revoke(&["b".to_owned()]).unwrap(), [2]);
        registry.enroll(vec![member("b", 3)]).unwrap();
        drop(registry);

        let registry = Registry::open(&directory).unwrap();
        assert_eq!([1, 2, 3].map(|key| registry.admit(&[key; 32])), [Some(1), None, Some(3)]);
        assert_eq!((registry.id("b").unwrap(), registry.name(2)), (3, "b".to_owned()));
    }

    #[test]
    fn one_bad_member_enrolls_nobody() {
        let dir = tempfile::tempdir().unwrap();
        let registry = Registry::open(&Directory::lock(dir.path()).unwrap().unwrap()).unwrap();
        let long = "x".repeat(65);
        let names = ["a", "", "../x", ".x", "-x", "a b", "a\nb", "a\u{202e}", "=1", &long];
        for bad in
            names.map(|name| member(name, 2)).into_iter().chain([member("b", 1), member("b", 0)])
        {
            assert!(registry.enroll(vec![member("a", 1), bad]).is_err());
            assert_eq!(registry.enrolled(), 0);
        }
        registry.enroll(vec![member("Zürich-7.α_1", 1)]).unwrap();
    }
}
