//! The members file, which may change while the trustee runs.

use std::{fs, path::PathBuf};

use anyhow::anyhow;
use ringsum_service::{disk::Stamp, members};
use tracing::{error, info};

/// The devices that the operator admits.
pub(crate) struct MembersFile {
    path: PathBuf,
    stamp: Stamp,
    /// Those of the last file that could be read.
    pub keys: Vec<[u8; 32]>,
    /// Why the file cannot be read now, if it cannot.
    pub problem: Option<String>,
}

impl MembersFile {
    pub fn open(path: PathBuf) -> anyhow::Result<Self> {
        let stamp = Stamp::of(&path);
        let members = members::read(&path).map_err(|problem| anyhow!(problem))?;
        Ok(Self {
            path,
            stamp,
            keys: members.iter().map(|member| member.key).collect(),
            problem: None,
        })
    }

    pub fn has_changed(&self) -> bool {
        Stamp::of(&self.path) != self.stamp
    }

    /// Reads the file again, unless it is a pipe, which gives its lines only once.
    pub fn refresh(&mut self) {
        self.stamp = Stamp::of(&self.path);
        if fs::metadata(&self.path).is_ok_and(|file| !file.is_file()) {
            return;
        }
        match Self::open(self.path.clone()).map_err(|problem| problem.to_string()) {
            Ok(list) => {
                if list.keys != self.keys || self.problem.is_some() {
                    info!(
                        members = list.keys.len(),
                        "the list has changed, from the next round on"
                    );
                }
                *self = list;
            }
            Err(problem) if self.problem.as_ref() == Some(&problem) => {}
            Err(problem) => {
                error!(problem, "the last list stays until the members file is mended");
                self.problem = Some(problem);
            }
        }
    }
}
