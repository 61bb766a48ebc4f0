//! Moving a state directory into an empty cluster, of which it is then a node.

use std::{path::Path, sync::Arc};

use crate::{
    base::{
        Context, Error, Limits, SystemClock,
        error::{Conflict, NotFound},
    },
    cluster::{Cluster, Import},
    local::{self, Database, RoundFiles},
    storage::{Directory, Records},
};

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
        return Err(NotFound::StateDirectory { state: state.to_owned() }.into());
    }
    let in_use = || Conflict::MigrateWhileServing { state: state.to_owned() };
    let directory = Arc::new(Directory::lock(state)?.ok_or_else(in_use)?);
    let database = Database::open(&directory)?;
    let mut import = Import::begin(cluster.join(directory.clone())?)?;

    let members = database.members()?;
    import.add_members(&members);
    if let Some(cohort) = database.cohort()? {
        import.add_cohort(cohort);
    }
    let rounds = database.rounds()?;
    let context = Context::new(Limits::default(), Arc::new(SystemClock));
    for (number, record) in rounds.iter().cloned() {
        let files = RoundFiles::open(&directory.rounds_path(), number)?.synced();
        let round = local::restore(&context, &database, number, record, files)?;
        if !local::commit(&database, &round)?.is_over() {
            return Err(Conflict::MigrateWhileRunning { round: number }.into());
        }
        let result_len = round.storage.result_location().metadata().map_or(0, |file| file.len());
        import.add_round(&round, database.journal(number)?, result_len)?;
    }
    import.commit()?;
    directory.become_node()?;
    Ok(Migrated { clients: members.len(), rounds: rounds.len() })
}
