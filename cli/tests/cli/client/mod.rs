//! `ringsum client` and `ringsum bridge`, when training, the network or the operator go wrong.

mod cheater;
pub mod messages;
mod models;
mod network;
mod privacy;
mod training;
mod windows;

use crate::server::served::{Process, Served, eventually};

/// A client that trains with a shell command, in which `#` is its number.
fn trainer(served: &Served, client: usize, line: &str, train: &str) -> Process {
    let mut command = served.client_command(client, line);
    Process::spawn(command.args(["--train", &train.replace('#', &client.to_string())]))
}

fn succeed(mut clients: Vec<Process>) {
    clients.iter_mut().for_each(|client| drop(client.succeed()));
}

/// Waits until the newest round's status says this of its clients.
#[track_caller]
fn await_status(served: &Served, text: &str) {
    eventually(text, || served.run("round status --clients").0.contains(text).then_some(()));
}
