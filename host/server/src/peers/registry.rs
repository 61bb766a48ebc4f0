//! Who is enrolled.

use std::{
    collections::HashSet,
    hash::{BuildHasher, RandomState},
    sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard},
};

use hashbrown::HashTable;
use ringsum_operator::api::{Member, check_name};
use ringsum_service::{members, sync::lock};

use crate::{
    base::{
        Error,
        error::{Conflict, Damaged, Invalid, NotFound, TooLarge},
    },
    storage::Records,
};

/// The most clients that a state directory remembers, revoked ones included.
const MAX_MEMBERS: usize = 4_000_000;

/// The enrolled clients: in memory for look-up, and changed only once the records have changed.
pub struct Registry {
    records: Arc<dyn Records>,
    index: RwLock<Index>,
    /// Held across a change, so that look-ups never wait for the disk.
    /// It holds whether the last change failed, and so may or may not be in the records.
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
    fn load(records: &dyn Records) -> Result<Self, Error> {
        let members = records.members()?;
        check_no_gap(1, members.iter().map(|(id, _)| *id))?;
        let mut index = Self::default();
        index.put(members);
        Ok(index)
    }

    /// Takes new clients, in order, and revoked ones.
    fn put(&mut self, changed: Vec<(u64, Member)>) {
        let Self { members, by_key, by_name, hasher } = self;
        let key_hash = |members: &[Member], at: u32| hasher.hash_one(members[at as usize].key);
        let name_hash = |members: &[Member], at: u32| hasher.hash_one(&members[at as usize].name);
        members.reserve(changed.len());
        by_key.reserve(changed.len(), |&at| key_hash(members, at));
        by_name.reserve(changed.len(), |&at| name_hash(members, at));
        for (id, member) in changed {
            let at = id as u32 - 1;
            let revoked = member.revoked;
            match members.get_mut(at as usize) {
                Some(known) => *known = member,
                None => members.push(member),
            }
            update_table(by_key, at, revoked, |at| key_hash(members, at));
            update_table(by_name, at, revoked, |at| name_hash(members, at));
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

/// Adds a client's place to one of the index's tables, or removes it if the client was revoked.
fn update_table(table: &mut HashTable<u32>, at: u32, revoked: bool, hash: impl Fn(u32) -> u64) {
    if !revoked {
        table.insert_unique(hash(at), at, |&other| hash(other));
    } else if let Ok(entry) = table.find_entry(hash(at), |&other| other == at) {
        entry.remove();
    }
}

/// Clients are numbered one after another, so a gap means that a record was lost.
fn check_no_gap(first: u64, ids: impl Iterator<Item = u64>) -> Result<(), Damaged> {
    match (first..).zip(ids).find(|(expected, id)| expected != id) {
        Some((client, _)) => Err(Damaged::ClientLost { client }),
        None => Ok(()),
    }
}

impl Registry {
    pub(crate) fn load(records: Arc<dyn Records>) -> Result<Self, Error> {
        Ok(Self {
            index: RwLock::new(Index::load(&*records)?),
            records,
            changing: Mutex::new(false),
        })
    }

    /// Enrolls all of `members`, or none.
    pub fn enroll(&self, members: Vec<Member>) -> Result<(), Error> {
        let changing = self.begin_change()?;
        let index = self.index();
        if index.members.len() + members.len() > MAX_MEMBERS {
            return Err(TooLarge::Clients { most: MAX_MEMBERS }.into());
        }
        let mut names = HashSet::with_capacity(members.len());
        let mut keys = HashSet::with_capacity(members.len());
        for Member { name, key, revoked } in &members {
            check_name(name)?;
            members::check_key(key)
                .map_err(|why| Invalid::ClientKey { name: name.clone(), why })?;
            if *revoked {
                return Err(Invalid::EnrolledAsRevoked { name: name.clone() }.into());
            }
            if index.with_name(name).is_some() || !names.insert(name) {
                return Err(Conflict::NameTaken { name: name.clone() }.into());
            }
            if index.with_key(key).is_some() || !keys.insert(key) {
                return Err(Conflict::KeyTaken { name: name.clone() }.into());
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
    pub(crate) fn apply(&self, mut changed: Vec<(u64, Member)>) -> Result<(), Error> {
        let mut index = self.index_mut();
        changed.retain(|(id, member)| member.revoked || index.get(*id).is_none());
        let new = changed.iter().map(|(id, _)| *id).filter(|&id| index.get(id).is_none());
        check_no_gap(index.members.len() as u64 + 1, new)?;
        index.put(changed);
        Ok(())
    }

    /// The number of the client that was enrolled last; 0 before the first.
    pub(crate) fn last(&self) -> u64 {
        self.index().members.len() as u64
    }

    /// Leaves out those that were revoked.
    pub(crate) fn retain_enrolled(&self, ids: &mut Vec<u64>) {
        let index = self.index();
        ids.retain(|&id| index.get(id).is_some_and(|member| !member.revoked));
    }

    /// The number of the client with this key, unless it was revoked.
    pub(crate) fn with_key(&self, key: &[u8; 32]) -> Option<u64> {
        self.index().with_key(key)
    }

    /// A client's public key. No device has the one that an unknown number gives.
    pub(crate) fn key(&self, id: u64) -> [u8; 32] {
        self.index().get(id).map_or([0; 32], |member| member.key)
    }

    pub(crate) fn is_revoked(&self, id: u64) -> bool {
        self.index().get(id).is_none_or(|member| member.revoked)
    }

    pub(crate) fn id(&self, name: &str) -> Result<u64, Error> {
        check_name(name)?;
        self.index()
            .with_name(name)
            .ok_or_else(|| NotFound::Client { name: name.to_owned() }.into())
    }

    pub(crate) fn ids(&self, names: &[String]) -> Result<Vec<u64>, Error> {
        names.iter().map(|name| self.id(name)).collect()
    }

    pub(crate) fn name(&self, id: u64) -> String {
        self.index().get(id).map_or_else(|| format!("#{id}"), |member| member.name.clone())
    }

    fn index(&self) -> RwLockReadGuard<'_, Index> {
        self.index.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn index_mut(&self) -> RwLockWriteGuard<'_, Index> {
        self.index.write().unwrap_or_else(PoisonError::into_inner)
    }

    fn begin_change(&self) -> Result<MutexGuard<'_, bool>, Error> {
        let mut in_doubt = lock(&self.changing);
        if *in_doubt {
            let stored = Index::load(&*self.records)?;
            *self.index_mut() = stored;
            *in_doubt = false;
        }
        Ok(in_doubt)
    }

    fn put(
        &self,
        mut in_doubt: MutexGuard<bool>,
        members: Vec<(u64, Member)>,
    ) -> Result<(), Error> {
        if let Err(error) = self.records.put_members(&members) {
            *in_doubt = true;
            return Err(error);
        }
        self.index_mut().put(members);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::storage::RoundRecord;

    /// Records that have clients, and never a round.
    #[derive(Default)]
    struct InMemory(Mutex<BTreeMap<u64, Member>>);

    impl Records for InMemory {
        fn members(&self) -> Result<Vec<(u64, Member)>, Error> {
            Ok(lock(&self.0).clone().into_iter().collect())
        }

        fn put_members(&self, members: &[(u64, Member)]) -> Result<(), Error> {
            lock(&self.0).extend(members.iter().cloned());
            Ok(())
        }

        fn rounds(&self) -> Result<Vec<(u64, RoundRecord)>, Error> {
            unreachable!()
        }

        fn put_round(&self, _: u64, _: &RoundRecord) -> Result<(), Error> {
            unreachable!()
        }

        fn delete_rounds(&self, _: &[u64]) -> Result<(), Error> {
            unreachable!()
        }

        fn cohort(&self) -> Result<Option<Vec<u8>>, Error> {
            unreachable!()
        }
    }

    fn member(name: &str, key: u8) -> Member {
        Member { name: name.to_owned(), key: [key; 32], revoked: false }
    }

    #[test]
    fn a_revoked_name_returns_with_a_new_number_even_after_a_restart() {
        let records = Arc::new(InMemory::default());
        let registry = Registry::load(records.clone()).unwrap();
        registry.enroll(vec![member("a", 1), member("b", 2)]).unwrap();
        assert_eq!(registry.revoke(&["b".to_owned()]).unwrap(), [2]);
        registry.enroll(vec![member("b", 3)]).unwrap();
        drop(registry);

        let registry = Registry::load(records.clone()).unwrap();
        assert_eq!([1, 2, 3].map(|key| registry.with_key(&[key; 32])), [Some(1), None, Some(3)]);
        assert_eq!((registry.id("b").unwrap(), registry.name(2)), (3, "b".to_owned()));
    }

    #[test]
    fn one_bad_member_enrolls_nobody() {
        let registry = Registry::load(Arc::new(InMemory::default())).unwrap();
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
