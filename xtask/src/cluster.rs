//! The tests of several nodes, which need the feature `cluster` and three services.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use xtask::{apt, cargo, output, run, setup};

/// The S3 server, and what it needs to listen.
const MOTO: [&str; 3] = ["moto[s3]==5.2.7", "flask==3.1.3", "flask-cors==6.0.5"];
const FEATURE: &str = "--features=ringsum/cluster";
const PACKAGES: [&str; 2] = ["--package=ringsum", "--package=ringsum-server"];

/// The services, installed. Each test starts its own, on loopback.
pub struct Services {
    /// The S3 server's program.
    pub moto: PathBuf,
}

impl Services {
    pub fn set_up() -> Result<Self> {
        let answers = |program, flag| output(Command::new(program).arg(flag)).is_ok();
        let packages = [
            ("postgresql", setup::works(&mut postgres_tool("initdb"))),
            ("haproxy", answers("/usr/sbin/haproxy", "-v") || answers("haproxy", "-v")),
            ("openssl", answers("openssl", "version")),
        ];
        let missing: Vec<_> =
            packages.into_iter().filter(|(_, has)| !has).map(|(name, _)| name).collect();
        if !missing.is_empty() {
            apt::install(&missing)
                .with_context(|| format!("install {}, and try again", missing.join(", ")))?;
        }

        Ok(Self { moto: setup::from_pypi("s3-server", "moto_server", &MOTO)? })
    }

    /// Lints the crates that the feature changes.
    pub fn lint(&self) -> Result<()> {
        let denied = ["--all-targets", "--", "-D", "warnings"];
        run(cargo().args(["clippy", "--locked", FEATURE]).args(PACKAGES).args(denied))
    }

    /// `cargo test` of the whole workspace with the feature, so that one build serves every test.
    pub fn cargo_test(&self) -> Command {
        let mut cargo = cargo();
        cargo
            .args(["test", "--locked", "--workspace", FEATURE])
            .env("RINGSUM_TEST_MOTO", &self.moto);
        cargo
    }

    /// Runs the tests that `args` choose, or all those of clusters.
    pub fn test(&self, args: &[&str]) -> Result<()> {
        let chosen = if args.is_empty() { &["cluster::"] } else { args };
        run(self.cargo_test().args(["--tests", "--"]).args(chosen))
    }
}

/// One of PostgreSQL's programs. Debian keeps them off the path.
pub fn postgres_tool(name: &str) -> Command {
    let versions = Path::new("/usr/lib/postgresql").read_dir().into_iter().flatten().flatten();
    let tools = versions.map(|version| version.path().join("bin").join(name));
    Command::new(tools.filter(|tool| tool.exists()).max().unwrap_or_else(|| name.into()))
}
