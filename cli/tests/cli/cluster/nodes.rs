//! Three nodes behind HAProxy.

use std::fs;
use std::process::Command;

use ringsum::server::Remote;

use super::services::{Postgres, S3, balance, free_address};
use crate::scratch::Scratch;
use crate::server::served::{Process, Served, eventually};

pub struct Node {
    pub process: Option<Process>,
    pub address: String,
    pub api: String,
    /// Where it takes messages, if it does.
    pub http: Option<String>,
}

pub struct Cluster {
    /// Its addresses are HAProxy's.
    pub served: Served,
    pub nodes: [Node; 3],
    pub s3: Option<S3>,
    pub database: Postgres,
    /// The options of every node.
    options: String,
}

impl Cluster {
    /// With clients `c-0`, `c-1`, …, and objects in a directory.
    pub fn new(clients: usize) -> Self {
        let scratch = Scratch::new();
        scratch.run(&format!("enroll c --count {clients}"));
        Self::on(scratch, None, "")
    }

    /// Migrates the scratch directory's state, and starts every node.
    pub fn on(scratch: Scratch, s3: Option<S3>, options: &str) -> Self {
        let node =
            |()| Node { process: None, address: free_address(), api: free_address(), http: None };
        let (nodes, address, api) = ([(); 3].map(node), free_address(), free_address());
        let backs =
            [nodes.iter().map(|n| &*n.address).collect(), nodes.iter().map(|n| &*n.api).collect()];
        let [clients, operators] = backs;
        let balancer = balance(&scratch, [(&address, clients), (&api, operators)]);
        let served = Served::behind(scratch, balancer, address, api);
        let mut cluster =
            Self { served, nodes, s3, database: Postgres::start(), options: options.to_owned() };
        Process::spawn(&mut cluster.command("migrate")).succeed();
        (0..3).for_each(|node| cluster.launch(node));
        cluster
    }

    /// `ringsum` with the cluster in its variables.
    pub fn command(&self, line: &str) -> Command {
        let mut command = self.served.command(line);
        command.env("RINGSUM_DATABASE", self.database.tls_url("server"));
        match &self.s3 {
            Some(s3) => command.envs(s3.variables()).env("RINGSUM_OBJECTS", "s3://bucket/fleet"),
            None => command.env("RINGSUM_OBJECTS", "objects"),
        };
        command
    }

    /// Starts a node on an empty disk, but for the key and the token.
    pub fn launch(&mut self, index: usize) {
        self.destroy(index);
        let dir = self.served.path(format!("node-{index}"));
        fs::create_dir(&dir).unwrap();
        for name in ["server.key", "token"] {
            fs::copy(self.served.path("ringsum-state").join(name), dir.join(name)).unwrap();
        }
        let (Node { address, api, .. }, options) = (&self.nodes[index], &self.options);
        let line =
            format!("serve --state node-{index} --listen {address} --api {api} --json {options}");
        let start = || {
            let mut process = Process::spawn(&mut self.command(&line));
            process.ready().map(|ready| (process, ready))
        };
        let (process, ready) = eventually("its ports to be free", start);
        self.nodes[index].process = Some(process);
        self.nodes[index].http = ready["http"].as_str().map(str::to_owned);
    }

    /// SIGKILL, and its disk is gone.
    pub fn destroy(&mut self, index: usize) {
        self.nodes[index].process = None;
        let _ = fs::remove_dir_all(self.served.path(format!("node-{index}")));
    }

    pub fn remote(&self, index: usize) -> Remote {
        Remote::new(&self.nodes[index].api, &self.served.token())
    }

    /// Sends the next clients and commands to one node, past HAProxy.
    pub fn aim_at(&mut self, index: usize) {
        self.served.address.clone_from(&self.nodes[index].address);
        self.served.api.clone_from(&self.nodes[index].api);
    }

    /// Waits until every node that runs gives the newest round's status.
    pub fn await_nodes(&self) {
        for index in (0..3).filter(|&index| self.nodes[index].process.is_some()) {
            eventually("a node", || self.remote(index).status(None, false).ok());
        }
    }
}
