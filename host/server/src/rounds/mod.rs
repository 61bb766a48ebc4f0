//! All of a server's rounds: the table of them, the trait that a backend implements for them, and the
//! tasks that carry the running one to its end.

mod backend;
pub mod driver;
mod manager;
mod table;
mod trustee_task;

pub use backend::{Backend, Work, with_result};
pub use manager::RoundManager;
pub use table::{ClientAhead, HIGHEST_NUMBER, RoundTable};
