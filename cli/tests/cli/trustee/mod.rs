//! `ringsum trustee`, and `ringsum client` and `simulate` under its policy.

mod hosts;
mod least_noise;
mod service;
mod simulated;

use std::ops::Deref;

use serde_json::Value;

use crate::scratch::Scratch;
use crate::server::served::{Process, Served, agent, eventually};

/// A server, its one trustee, and the devices `c-0`, `c-1`, …
pub struct Fleet {
    served: Served,
    trustee: Trustee,
}

struct Trustee {
    process: Process,
    /// What it said once it was ready.
    ready: Value,
}

impl Deref for Fleet {
    type Target = Served;

    fn deref(&self) -> &Served {
        &self.served
    }
}

/// The command of a trustee whose list is `list.txt`.
fn serve_line(scratch: &Scratch, options: &str) -> String {
    format!("trustee serve --server-key {} --members list.txt {options}", scratch.run("key").0)
}

impl Trustee {
    fn start(scratch: &Scratch, listen: &str, options: &str) -> Self {
        let line = serve_line(scratch, &format!("--listen {listen} --json {options}"));
        eventually("the port to be free", || {
            let mut process = Process::spawn(&mut scratch.command(&line));
            process.ready().map(|ready| Self { process, ready })
        })
    }

    fn said(&self, field: &str) -> &str {
        self.ready[field].as_str().unwrap()
    }

    fn get(&self, path: &str) -> (u16, String) {
        let mut response =
            agent().get(format!("http://{}{path}", self.said("api"))).call().unwrap();
        (response.status().as_u16(), response.body_mut().read_to_string().unwrap())
    }

    #[track_caller]
    fn await_metric(&self, line: &str) {
        eventually(line, || self.get("/metrics").1.lines().any(|l| l == line).then_some(()));
    }
}

impl Fleet {
    pub fn new(devices: usize, options: &str) -> Self {
        let scratch = Scratch::new();
        let [server, trustee] = ["key", "trustee key"].map(|line| scratch.run(line).0);
        scratch.run(&format!(
            "provision c --count {devices} --server-key {server} --trustee {trustee}"
        ));
        scratch.run("enroll --members members.txt");
        std::fs::copy(scratch.path("members.txt"), scratch.path("list.txt")).unwrap();
        let trustee = Trustee::start(&scratch, "127.0.0.1:0", options);
        let option = format!("--trustee {}@{}", trustee.said("key"), trustee.said("listen"));
        Self { served: Served::on(scratch, "true", &option), trustee }
    }

    /// SIGKILL, if it still runs, and a new trustee at the same address.
    fn restart_trustee(&mut self, options: &str) {
        self.trustee.process.kill();
        self.trustee = Trustee::start(&self.served, self.trustee.said("listen"), options);
    }

    /// These devices upload their samples, one after another.
    #[track_caller]
    fn upload(&self, devices: impl IntoIterator<Item = usize>) {
        devices.into_iter().for_each(|c| drop(self.clients([c], "client-#.npy")[0].succeed()));
    }
}

const OPEN: &str = "round open --like mean.npy --policy trustee";
