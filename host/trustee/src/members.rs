//! The members file, which may change while the trustee runs.

use std::{fs, path::PathBuf};

use anyhow::anyhow;
use ringsum_service::{
    disk::Stamp,
    members::{self, Entry},
};
use tracing::{error, info, warn};

/// The devices that the operator admits.
pub(crate) struct MembersFile {
    path: PathBuf,
    stamp: Stamp,
    has_budget: bool,
    /// The last warning about the budget. The file is read for every round, and it is logged once.
    warning: Option<String>,
    /// Those of the last file that could be read.
    pub keys: Vec<[u8; 32]>,
    /// Why the file cannot be read now, if it cannot.
    pub problem: Option<String>,
}

impl MembersFile {
    /// With `has_budget`, it warns of the devices that a budget does not protect.
    pub fn open(path: PathBuf, has_budget: bool) -> anyhow::Result<Self> {
        let stamp = Stamp::of(&path);
        let entries = members::read(&path).map_err(|problem| anyhow!(problem))?;
        let mut list =
            Self { path, stamp, has_budget, warning: None, keys: Vec::new(), problem: None };
        list.adopt(&entries);
        Ok(list)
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
        match members::read(&self.path) {
            Ok(entries) => {
                let is_same = entries.iter().map(|entry| &entry.key).eq(&self.keys);
                if !is_same || self.problem.is_some() {
                    info!(members = entries.len(), "the list has changed, from the next round on");
                }
                self.adopt(&entries);
            }
            Err(problem) if self.problem.as_ref() == Some(&problem) => {}
            Err(problem) => {
                error!(problem, "the last list stays until the members file is mended");
                self.problem = Some(problem);
            }
        }
    }

    fn adopt(&mut self, entries: &[Entry]) {
        self.keys = entries.iter().map(|entry| entry.key).collect();
        self.problem = None;
        let warning = if self.has_budget { members::budget_warning(entries) } else { None };
        if warning != self.warning
            && let Some(warning) = &warning
        {
            warn!("{warning}");
        }
        self.warning = warning;
    }
}
