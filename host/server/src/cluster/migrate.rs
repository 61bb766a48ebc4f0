//! Moving a state directory into an empty cluster, of which it is then a node.

use std::path::Path;

use ringsum_aggregator::{Area, Staging};

use super::{
    Cluster, News, Node,
    ledger::{Fact, member_rows},
};
use crate::{
    Directory, Error,
    session::Session,
    staging::Name,
    store::{Ledger, Store},
};

/// A point past any log, so that its news is only where the log ends.
const NO_ROWS: u64 = 1 << 62;

/// What a directory brought with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Migrated {
    /// Clients, revoked ones too.
    pub clients: usize,
    /// Rounds, with their results.
    pub rounds: usize,
}

/// Copies the clients, the rounds and the standing cohort, in one commit. The directory's own files
/// stay as they are, but only a node will use it from then on.
pub fn migrate(state: &Path, cluster: Cluster) -> Result<Migrated, Error> {
    if !Directory::exists(state) {
        return Err(Error::NotFound(format!(
            "{state:?} is not a state directory; name yours with --state"
        )));
    }
    let busy = || Error::Conflict(format!("a server is using {state:?}; stop it first"));
    let directory = Directory::lock(state)?.ok_or_else(busy)?;
    let (store, dir) = (Store::open(&directory)?, directory.rounds());
    let node = Node::join(cluster, &directory)?;
    // Its first row only says that the objects are marked.
    let check_empty = |news: News| match news.end.len {
        1 => Ok(()),
        _ => Err(Error::Conflict(
            "the database has clients or rounds already; migrate into an empty one. If an earlier \
             run got that far, start the nodes on copies of server.key and token"
                .to_owned(),
        )),
    };
    check_empty(node.log().news(NO_ROWS)?)?;

    let (members, records) = (store.members()?, store.records()?);
    let mut rows: Vec<_> = member_rows(&members).collect();
    rows.extend(store.cohort()?.map(|cohort| Fact::Cohort(cohort).row(0)));
    for (number, record) in records.iter().cloned() {
        rows.push(Fact::Record(record.clone()).row(number));
        let session = Session::restore(number, record, &dir, &store)?;
        if !session.commit(&store)?.is_over() {
            return Err(Error::Conflict(format!(
                "round {number} is still running; let it end, or abort it"
            )));
        }
        let file = Name { round: number, area: Area::Result }.path(&dir);
        let len = file.metadata().map_or(0, |metadata| metadata.len());
        let read = |area, offset, bytes: &mut [u8]| session.files.read(area, offset, bytes);
        let stored = node.spool(number)?.store_from(&[(Area::Result, 0..len)], read);
        rows.push(
            Fact::Extents(stored.map_err(|e| Error::io("copy", &file, &e))?.concat()).row(number),
        );
        rows.push(Fact::Journal(0, store.journal(number)?).row(number));
    }
    let mut turn = node.log().lock(false)?;
    check_empty(turn.news(NO_ROWS)?)?;
    turn.commit(&[], rows)?;
    directory.become_node()?;
    Ok(Migrated { clients: members.len(), rounds: records.len() })
}
