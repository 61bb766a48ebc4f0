//! The backend of a server that is alone: its records and journals are in a redb database, and each
//! round has two files, all in the state directory. `docs/formats/state.md` specifies the bytes.
//!
//! | module | job |
//! |---|---|
//! | `backend` | opening, committing and summing rounds |
//! | `files` | a round's files, synced or not |
//! | `database` | records and journals as rows |
//! | `redb_file`, `version1` | creating, verifying and migrating the database |
//! | `rows`, `pages`, `rollback` | noticing a row or a page that has changed, and a file that has gone back |

mod backend;
mod database;
mod files;
mod pages;
mod redb_file;
mod rollback;
mod rows;
mod version1;

pub use backend::{LocalBackend, commit, restore};
pub use database::Database;
pub use files::{RoundFiles, WrapFiles};
