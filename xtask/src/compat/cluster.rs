//! The services under a cluster, on loopback: PostgreSQL, and S3 if the objects are there.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, ensure};
use xtask::output;

use super::process::{Process, wait_for};
use crate::cluster::{Services, postgres_tool};

const PASSWORD: &str = "correct-horse";
const NOBODY: u32 = 65_534;

/// Where a cluster keeps its objects.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Objects {
    Directory,
    S3,
}

pub struct Cluster {
    database: Postgres,
    s3: Option<S3>,
}

impl Cluster {
    pub fn start(objects: Objects) -> Result<Self> {
        let services = Services::set_up()?;
        let s3 = (objects == Objects::S3).then(|| S3::start(&services)).transpose()?;
        Ok(Self { database: Postgres::start()?, s3 })
    }

    /// The variables that make a server one of its nodes. Given an endpoint and keys, a node looks
    /// for neither elsewhere.
    pub fn variables(&self) -> Vec<(&'static str, String)> {
        let database = format!("postgres://ringsum:{PASSWORD}@{}/postgres", self.database.address);
        let mut variables = vec![("RINGSUM_DATABASE", database)];
        match &self.s3 {
            None => variables.push(("RINGSUM_OBJECTS", "objects".into())),
            Some(s3) => variables.extend([
                ("RINGSUM_OBJECTS", "s3://bucket/fleet".into()),
                ("AWS_ENDPOINT", format!("http://{}", s3.address)),
                ("AWS_ACCESS_KEY_ID", "test".into()),
                ("AWS_SECRET_ACCESS_KEY", "test".into()),
                ("AWS_ALLOW_HTTP", "true".into()),
                ("NO_PROXY", "*".into()),
            ]),
        }
        variables
    }
}

fn free_address() -> Result<SocketAddr> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?)
}

/// A database that is deleted with its owner.
struct Postgres {
    address: SocketAddr,
    /// Outside the checkout, which another user may be unable to enter.
    directory: PathBuf,
    /// The user who stands in for root, as whom PostgreSQL refuses to run.
    user: Option<u32>,
}

impl Postgres {
    fn start() -> Result<Self> {
        let address = free_address()?;
        let name = format!("ringsum-compat-{}-{}", std::process::id(), address.port());
        let directory = std::env::temp_dir().join(name);
        fs::create_dir(&directory)?;
        let user = (directory.metadata()?.uid() == 0).then_some(NOBODY);
        let database = Self { address, directory, user };

        let password = database.directory.join("password");
        fs::write(&password, PASSWORD)?;
        chown(&password, user, user)?;
        chown(&database.directory, user, user)?;
        let create = "-U ringsum -A scram-sha-256 --pwfile password --no-sync --no-locale -E UTF8";
        output(database.tool("initdb").args(create.split(' ')))?;
        let serve =
            format!("-h {} -p {} -c unix_socket_directories=", address.ip(), address.port());
        output(database.tool("pg_ctl").args(["start", "--wait", "--log", "log", "-o", &serve]))?;
        Ok(database)
    }

    fn tool(&self, name: &str) -> Command {
        let mut tool = postgres_tool(name);
        if let Some(user) = self.user {
            tool.uid(user).gid(user);
        }
        tool.current_dir(&self.directory).env("PGDATA", "data");
        tool
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        // It may never have started.
        output(self.tool("pg_ctl").args(["stop", "--wait", "--mode", "immediate"])).ok();
        fs::remove_dir_all(&self.directory).ok();
    }
}

/// An S3 server with one bucket, `bucket`.
struct S3 {
    address: SocketAddr,
    _process: Process,
}

impl S3 {
    fn start(services: &Services) -> Result<Self> {
        let address = free_address()?;
        let mut moto = Command::new(&services.moto);
        moto.args(["-H", &address.ip().to_string(), "-p", &address.port().to_string()]);
        let process = Process::start("s3", &mut moto)?;

        let mut stream = wait_for("S3", || Ok(TcpStream::connect(address).ok()))?;
        write!(stream, "PUT /bucket HTTP/1.1\r\nHost: {address}\r\nContent-Length: 0\r\n\r\n")?;
        let mut status = String::new();
        BufReader::new(stream).read_line(&mut status)?;
        ensure!(status.contains(" 200 "), "S3 made no bucket: {status}");
        Ok(Self { address, _process: process })
    }
}
