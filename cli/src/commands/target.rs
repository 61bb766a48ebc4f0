//! How the operator's commands find the server.

use std::path::PathBuf;

use crate::server::{Access, Directory, RegistryHandle, Remote};

#[derive(Clone, Debug, clap::Args)]
#[command(about = None, long_about = None)]
pub struct StateDir {
    /// The server's state directory
    #[arg(long = "state", value_name = "DIR", global = true)]
    #[arg(env = "RINGSUM_STATE", default_value = "ringsum-state")]
    pub path: PathBuf,
}

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Finding the server", about = None, long_about = None)]
pub struct Target {
    #[command(flatten)]
    state: StateDir,
    /// The server's HTTP API [default: the one that the state directory names]
    #[arg(long, value_name = "ADDR", env = "RINGSUM_API", global = true)]
    api: Option<String>,
    /// The token for --api [default: $RINGSUM_TOKEN, or the state directory's]
    #[arg(long, value_name = "FILE", global = true)]
    token_file: Option<PathBuf>,
}

impl Target {
    /// The API of the running server.
    pub fn remote(&self) -> anyhow::Result<Remote> {
        Ok(self.access().remote()?)
    }

    /// The enrolled clients. Only with `create` is a missing state directory made.
    pub fn registry(&self, create: bool) -> anyhow::Result<RegistryHandle> {
        let is_new = !Directory::exists(&self.state.path);
        let registry = self.access().registry(create)?;
        if is_new && matches!(registry, RegistryHandle::Direct(..)) {
            eprintln!("created the state directory {:?}", self.state.path);
        }
        Ok(registry)
    }

    pub fn access(&self) -> Access {
        let Self { state, api, token_file } = self.clone();
        Access { state: state.path, api, token_file }
    }
}
