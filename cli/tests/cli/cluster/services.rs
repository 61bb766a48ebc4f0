//! The services under a cluster. `cargo xtask test` installs them.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU16, Ordering};
use std::{env, fs};

use rustix::process::{Signal, geteuid, kill_process};
use tempfile::TempDir;

use crate::scratch::Scratch;
use crate::server::served::{Process, agent, eventually};

pub const PASSWORD: &str = "correct-horse";
/// Names a database on which every [`Served`](crate::server::served::Served) is to be a node.
pub const SUITE: &str = "RINGSUM_TEST_DATABASE";
const NOBODY: u32 = 65_534;

/// An address on loopback that is free. Its port lies below those that the system gives out, so no other
/// test's server takes it while its own is down.
pub fn free_address() -> String {
    static NEXT: LazyLock<AtomicU16> = LazyLock::new(|| rand::random_range(10_000..30_000).into());
    let bind = || TcpListener::bind(("127.0.0.1", NEXT.fetch_add(1, Ordering::Relaxed))).ok();
    eventually("a free port", bind).local_addr().unwrap().to_string()
}

fn await_port(address: &str) {
    eventually(address, || TcpStream::connect(address).ok());
}

#[track_caller]
fn run(command: &mut Command) -> String {
    let output = command
        .output()
        .unwrap_or_else(|e| panic!("{command:?}: {e}; `cargo xtask test` installs it"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

/// One of PostgreSQL's programs. Debian keeps them off the path.
fn postgres_tool(name: &str) -> Command {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let found =
        versions.map(|version| version.path().join("bin").join(name)).filter(|tool| tool.exists());
    Command::new(found.max().unwrap_or_else(|| PathBuf::from(name)))
}

fn psql(url: &str) -> Command {
    let mut psql = postgres_tool("psql");
    psql.args(["-XqAt", "-v", "ON_ERROR_STOP=1", url]);
    psql
}

/// Writes `{name}.key`, and in `{name}.pem` a certificate for loopback that is its own authority.
fn certify(dir: &Path, name: &str) {
    let request = format!(
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN={name} \
         -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE \
         -keyout {name}.key -out {name}.pem"
    );
    run(Command::new("openssl").args(request.split(' ')).current_dir(dir));
}

/// A database with a password and a certificate.
pub struct Postgres {
    process: Option<Process>,
    address: String,
    dir: TempDir,
}

impl Postgres {
    pub fn start() -> Self {
        let mut database =
            Self { process: None, address: free_address(), dir: tempfile::tempdir().unwrap() };
        let path = |name| database.dir.path().join(name);
        fs::write(path("password"), PASSWORD).unwrap();
        ["server", "other"].iter().for_each(|name| certify(database.dir.path(), name));
        fs::set_permissions(path("server.key"), fs::Permissions::from_mode(0o600)).unwrap();
        if geteuid().is_root() {
            for name in ["", "password", "server.key", "server.pem"] {
                chown(path(name), Some(NOBODY), Some(NOBODY)).unwrap();
            }
        }
        let options =
            "-D data -U ringsum -A scram-sha-256 --pwfile password --no-sync --no-locale -E UTF8";
        run(database.command("initdb").args(options.split(' ')));
        database.launch();
        database
    }

    /// PostgreSQL refuses to run as root.
    fn command(&self, name: &str) -> Command {
        let mut command = postgres_tool(name);
        if geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command.current_dir(&self.dir);
        command
    }

    /// Starts it, if it has crashed.
    pub fn launch(&mut self) {
        let (host, port) = self.address.split_once(':').unwrap();
        let tls = "-c ssl=on -c ssl_cert_file=../server.pem -c ssl_key_file=../server.key";
        let options = format!("-D data -h {host} -p {port} -c unix_socket_directories= {tls}");
        self.process = Some(Process::spawn(self.command("postgres").args(options.split(' '))));
        let answers =
            || psql(&self.url()).args(["-c", "SELECT"]).output().unwrap().status.success();
        eventually("the database", || answers().then_some(()));
    }

    /// Ends it at once, with no checkpoint.
    pub fn crash(&mut self) {
        if let Some(mut process) = self.process.take() {
            let _ = kill_process(process.pid(), Signal::QUIT);
            eventually("the database to end", || process.has_ended().then_some(()));
        }
    }

    pub fn url(&self) -> String {
        format!("postgres://ringsum:{PASSWORD}@{}/postgres", self.address)
    }

    /// The same over TLS, trusting its own certificate (`server`) or an `other`.
    pub fn tls_url(&self, trusted: &str) -> String {
        format!(
            "{}?sslmode=verify-full&sslrootcert={}/{trusted}.pem",
            self.url(),
            self.dir.path().display()
        )
    }

    #[track_caller]
    pub fn query(&self, sql: &str) -> String {
        run(psql(&self.url()).args(["-c", sql]))
    }

    /// Runs `sql` in a transaction that is committed when the value is dropped.
    pub fn begin(&self, sql: &str) -> Transaction {
        let mut child =
            psql(&self.url()).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        writeln!(child.stdin.as_mut().unwrap(), "BEGIN; {sql}; SELECT 'begun';").unwrap();
        let mut lines = BufReader::new(child.stdout.as_mut().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap() == "begun"), "{sql}");
        Transaction(child)
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.crash();
    }
}

pub struct Transaction(Child);

impl Drop for Transaction {
    fn drop(&mut self) {
        let _ = self.0.stdin.take().map(|mut stdin| writeln!(stdin, "COMMIT;"));
        let _ = self.0.wait();
    }
}

/// An S3 server with one bucket, `bucket`.
pub struct S3 {
    _process: Process,
    address: String,
}

impl S3 {
    pub fn start() -> Self {
        let (address, program) =
            (free_address(), env::var("RINGSUM_TEST_MOTO").unwrap_or("moto_server".into()));
        let (host, port) = address.split_once(':').unwrap();
        let process = Process::spawn(Command::new(program).args(["-H", host, "-p", port]));
        await_port(&address);
        assert_eq!(
            agent().put(format!("http://{address}/bucket")).send_empty().unwrap().status(),
            200
        );
        Self { _process: process, address }
    }

    /// With keys given, a node looks for none elsewhere.
    pub fn variables(&self) -> Vec<(&'static str, String)> {
        let fixed = [
            ("AWS_ACCESS_KEY_ID", "test"),
            ("AWS_SECRET_ACCESS_KEY", "test"),
            ("AWS_ALLOW_HTTP", "true"),
            ("NO_PROXY", "*"),
        ];
        let endpoint = ("AWS_ENDPOINT", format!("http://{}", self.address));
        fixed.into_iter().map(|(name, value)| (name, value.to_owned())).chain([endpoint]).collect()
    }

    /// The bucket's listing, in XML.
    pub fn listing(&self) -> String {
        let mut response =
            agent().get(format!("http://{}/bucket?list-type=2", self.address)).call().unwrap();
        response.body_mut().read_to_string().unwrap()
    }
}

/// HAProxy, dealing the connections to each address out among its nodes in turn.
pub fn balance(scratch: &Scratch, fronts: [(&str, Vec<&str>); 2]) -> Process {
    let mut config = "global\n maxconn 400\n nbthread 1\ndefaults\n mode tcp\n retries 6\n option redispatch 1\n \
        timeout connect 60s\n timeout client 300s\n timeout server 300s\n".to_owned();
    for (index, (front, nodes)) in fronts.iter().enumerate() {
        config += &format!("listen front-{index}\n bind {front}\n balance roundrobin\n");
        config
            .extend(nodes.iter().enumerate().map(|(n, node)| format!(" server node-{n} {node}\n")));
    }
    let process = haproxy(scratch, &config);
    fronts.iter().for_each(|(front, _)| await_port(front));
    process
}

/// HAProxy as an HTTPS proxy, with the certificate `proxy.pem`. `other.pem` is one that it does not have.
pub fn terminate_tls(scratch: &Scratch, front: &str, back: &str) -> Process {
    ["proxy", "other"].iter().for_each(|name| certify(&scratch.path(""), name));
    let certificate = scratch.path("proxy.pem");
    fs::rename(scratch.path("proxy.key"), scratch.path("proxy.pem.key")).unwrap();
    let config = format!(
        "global\n maxconn 400\n nbthread 1\nlisten messages\n mode http\n timeout connect 60s\n \
         timeout client 300s\n timeout server 300s\n bind {front} ssl crt {}\n server one {back}\n",
        certificate.display()
    );
    let process = haproxy(scratch, &config);
    await_port(front);
    process
}

fn haproxy(scratch: &Scratch, config: &str) -> Process {
    fs::write(scratch.path("haproxy.cfg"), config).unwrap();
    let program = ["/usr/sbin/haproxy"].into_iter().find(|path| fs::exists(path).unwrap_or(false));
    Process::spawn(
        Command::new(program.unwrap_or("haproxy"))
            .arg("-db")
            .arg("-f")
            .arg(scratch.path("haproxy.cfg")),
    )
}

/// While the suite runs on a cluster, moves a directory into a schema of its own, and gives the options
/// that make its server a node.
pub fn options_for_suite(scratch: &Scratch) -> String {
    let Ok(url) = env::var(SUITE) else { return String::new() };
    let schema = format!("s{}", rand::random::<u64>());
    run(psql(&url).args(["-c", &format!("CREATE SCHEMA {schema}")]));
    let options = format!("--objects objects --database {url}?options=-csearch_path%3D{schema}");
    if scratch.path("ringsum-state").exists() {
        scratch.run(&format!("migrate {options}"));
    }
    options
}
