//! `ringsum migrate`, and the options that name a cluster.

use anyhow::Context;

use super::target::StateDir;
use crate::server::{Cluster, Migrated, migrate};

const EXAMPLES: &str = "\
Examples:
  ringsum migrate --database postgres://ringsum@db/ringsum --objects s3://bucket/ringsum

Stop the server first, between rounds. The directory is then one node's: start it with the same two
options, and give each other node a directory with copies of server.key and token.";

/// Move a state directory's clients, rounds and results into a cluster
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    state: StateDir,
    #[command(flatten)]
    services: Services,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Several nodes", about = None, long_about = None)]
pub struct Services {
    /// The cluster's PostgreSQL database; PGPASSWORD may hold its password
    #[arg(long, value_name = "URL", requires = "objects")]
    #[arg(env = "RINGSUM_DATABASE", hide_env_values = true)]
    database: Option<String>,
    /// The cluster's objects: s3://BUCKET/PREFIX, or a directory that every node mounts
    #[arg(long, value_name = "URL", requires = "database")]
    #[arg(env = "RINGSUM_OBJECTS", hide_env_values = true)]
    objects: Option<String>,
}

/// A URL may hold a password.
impl std::fmt::Debug for Services {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Services").finish_non_exhaustive()
    }
}

impl Services {
    pub fn cluster(&self) -> anyhow::Result<Option<Cluster>> {
        let urls = self.database.as_ref().zip(self.objects.as_ref());
        Ok(urls.map(|(database, objects)| Cluster::new(database, objects)).transpose()?)
    }
}

pub fn run(Args { state, services }: Args) -> anyhow::Result<()> {
    let cluster = services.cluster()?.context("name the cluster with --database and --objects")?;
    let Migrated { clients, rounds } = migrate(&state.path, cluster)?;
    eprintln!("moved {clients} clients and {rounds} rounds; {:?} is now a node's", state.path);
    Ok(())
}
