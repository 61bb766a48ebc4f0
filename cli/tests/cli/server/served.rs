//! A real `ringsum serve`, and real `ringsum client`s around it.

use std::fs;
use std::io::{BufRead, BufReader, Read};
use std::ops::Deref;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use ringsum::files::{Dtype, Format, Layout, TensorInfo, Tensors};
use ringsum::server::{Directory, Remote, RoundStatus};
use ringsum_client::credential::Credential;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::scratch::Scratch;

/// Far longer than anything here takes. It only turns a hang into a failure.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Polls until `check` gives a value.
#[track_caller]
pub fn eventually<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(value) = check() {
            return value;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(5));
    }
}

/// A process that ends with this value, and what it has said on stderr.
pub struct Process {
    child: Child,
    log: Arc<Mutex<String>>,
    reader: Option<thread::JoinHandle<()>>,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let (stderr, log) = (child.stderr.take().unwrap(), Arc::new(Mutex::new(String::new())));
        let sink = log.clone();
        let reader = thread::spawn(move || {
            for line in BufReader::new(stderr).lines().map_while(Result::ok) {
                sink.lock().unwrap().push_str(&(line + "\n"));
            }
        });
        Self { child, log, reader: Some(reader) }
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    #[track_caller]
    pub fn await_log(&self, text: &str) {
        eventually(text, || self.log().contains(text).then_some(()));
    }

    #[track_caller]
    fn end(&mut self) -> Option<i32> {
        let status = eventually("a process to end", || self.child.try_wait().unwrap());
        self.reader.take().map(|reader| reader.join());
        status.code()
    }

    /// The line that a service prints once it listens. `None` if its port was taken.
    pub fn ready(&mut self) -> Option<Value> {
        let mut line = String::new();
        BufReader::new(self.child.stdout.as_mut()?).read_line(&mut line).unwrap();
        serde_json::from_str(&line).inspect_err(|_| self.fail("cannot listen")).ok()
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    /// Waits for it to succeed, and returns its stdout.
    #[track_caller]
    pub fn succeed(&mut self) -> String {
        assert_eq!(self.end(), Some(0), "{}", self.log());
        let mut stdout = String::new();
        self.child.stdout.take().map(|mut out| out.read_to_string(&mut stdout));
        stdout
    }

    /// Waits for it to fail, having said `expected`.
    #[track_caller]
    pub fn fail(&mut self, expected: &str) {
        assert_eq!(self.end(), Some(1), "{}", self.log());
        assert!(self.log().contains(expected), "{}", self.log());
    }

    /// SIGKILL.
    pub fn kill(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if thread::panicking() {
            eprintln!("--- a process said:\n{}", self.log());
        }
    }
}

/// A server whose state is `ringsum-state` in a scratch directory, with clients `c-0`, `c-1`, …
pub struct Served {
    pub process: Process,
    pub address: String,
    pub api: String,
    http: Option<String>,
    /// A shell command that runs before the server, and the server's own options.
    setup: [String; 2],
    scratch: Scratch,
}

impl Deref for Served {
    type Target = Scratch;

    fn deref(&self) -> &Scratch {
        &self.scratch
    }
}

impl Served {
    pub fn new(clients: usize) -> Self {
        Self::with(clients, "true", "")
    }

    pub fn with(clients: usize, before: &str, options: &str) -> Self {
        let scratch = Scratch::new();
        scratch.run(&format!("enroll c --count {clients}"));
        Self::on(scratch, before, options)
    }

    pub fn on(scratch: Scratch, before: &str, options: &str) -> Self {
        #[cfg(feature = "cluster")]
        let options =
            &format!("{options} {}", crate::cluster::services::options_for_suite(&scratch));
        let mut setup = [before, options].map(str::to_owned);
        let Launched { process, address, api, http } =
            launch(&scratch, &setup, "127.0.0.1:0").expect("no server");
        if let Some(http) = &http {
            setup[1] = setup[1].replace("--http 127.0.0.1:0", &format!("--http {http}"));
        }
        Self { process, address, api, http, setup, scratch }
    }

    /// Where it takes messages, before a restart and after, if it has `--http 127.0.0.1:0`.
    pub fn http(&self) -> &str {
        self.http.as_deref().expect("it takes no messages")
    }

    /// Whatever servers `process` passes these addresses on to.
    #[cfg(feature = "cluster")]
    pub fn behind(scratch: Scratch, process: Process, address: String, api: String) -> Self {
        Self { process, address, api, http: None, setup: Default::default(), scratch }
    }

    /// SIGKILL, if it still runs, and a new server for clients at the same address.
    pub fn restart(&mut self) {
        self.process.kill();
        let relaunch = || launch(&self.scratch, &self.setup, &self.address);
        let launched = eventually("the port to be free", relaunch);
        self.process = launched.process;
        self.api = launched.api;
    }

    /// SIGTERM.
    pub fn stop(&mut self) {
        kill_process(self.process.pid(), Signal::TERM).unwrap();
        self.process.succeed();
    }

    /// Puts a pipe in place of a round's result. The next server cannot write there, and so stays
    /// in the phase of summing until [`Self::unjam`] and another restart.
    pub fn jam(&self, round: u64) {
        let result = self.path(format!("ringsum-state/rounds/{round}.result"));
        fs::rename(&result, self.path("aside")).unwrap();
        assert!(Command::new("mkfifo").arg(result).status().unwrap().success());
    }

    pub fn unjam(&self, round: u64) {
        let result = self.path(format!("ringsum-state/rounds/{round}.result"));
        fs::rename(self.path("aside"), result).unwrap();
    }

    pub fn token(&self) -> String {
        Directory::token_of(&self.path("ringsum-state")).unwrap().to_string()
    }

    pub fn remote(&self) -> Remote {
        Remote::new(&self.api, &self.token())
    }

    pub fn status(&self) -> RoundStatus {
        self.remote().status(None, true).unwrap()
    }

    pub fn credential(&self, client: usize) -> Credential {
        Credential::parse(&fs::read(self.path(format!("c-{client}.credential"))).unwrap()).unwrap()
    }

    pub fn spawn(&self, line: &str) -> Process {
        Process::spawn(&mut self.command(line))
    }

    /// `ringsum client` as `c-{client}`. In `line`, `#` stands for that number.
    pub fn client_command(&self, client: usize, line: &str) -> Command {
        let line = format!("client {line} --credential c-#.credential --server {}", self.address);
        self.command(&line.replace('#', &client.to_string()))
    }

    pub fn clients(&self, clients: impl IntoIterator<Item = usize>, line: &str) -> Vec<Process> {
        clients.into_iter().map(|c| Process::spawn(&mut self.client_command(c, line))).collect()
    }

    /// A request without the token: its status code and body.
    pub fn get(&self, path: &str) -> (u16, String) {
        let mut response = agent().get(format!("http://{}{path}", self.api)).call().unwrap();
        (response.status().as_u16(), response.body_mut().read_to_string().unwrap())
    }

    /// Waits for a line of the metrics.
    #[track_caller]
    pub fn await_metric(&self, line: &str) {
        eventually(line, || self.get("/metrics").1.lines().any(|l| l == line).then_some(()));
    }

    /// The present value of a metric, with its label if it has one.
    pub fn metric(&self, name: &str) -> f64 {
        let page = self.get("/metrics").1;
        let value = page.lines().find_map(|line| line.strip_prefix(&format!("ringsum_{name} ")));
        value.unwrap().parse().unwrap()
    }

    /// Writes a vector of i32.
    pub fn write_integers(&self, name: &str, values: impl IntoIterator<Item = i32>) {
        let data: Vec<_> = values.into_iter().flat_map(i32::to_le_bytes).collect();
        let tensors = Tensors::new(integers(data.len() / 4), data).unwrap();
        fs::write(self.path(name), tensors.to_bytes(Format::Npy).unwrap()).unwrap();
    }

    /// Every value of a tensor file.
    pub fn values(&self, name: &str) -> Vec<f64> {
        Tensors::read(self.path(name)).unwrap().iter().flat_map(|tensor| tensor.floats()).collect()
    }

    /// Checks a file against the weighted mean of the first sample updates.
    #[track_caller]
    pub fn assert_mean(&self, name: &str, weights: &[u32]) {
        let (result, total) = (self.values(name), f64::from(weights.iter().sum::<u32>()));
        let inputs: Vec<_> =
            (0..weights.len()).map(|c| self.values(&format!("client-{c}.npy"))).collect();
        assert_eq!(result.len(), inputs[0].len());
        for (index, got) in result.iter().enumerate() {
            let sum: f64 = inputs.iter().zip(weights).map(|(x, &w)| x[index] * f64::from(w)).sum();
            assert!((got - sum / total).abs() < 3e-6, "{name}[{index}] is {got}");
        }
    }
}

pub fn agent() -> ureq::Agent {
    ureq::Agent::config_builder().http_status_as_error(false).proxy(None).build().into()
}

/// The layout of one vector of i32.
pub fn integers(values: usize) -> Layout {
    let tensor = TensorInfo { name: String::new(), dtype: Dtype::I32, shape: vec![values] };
    Layout::new(vec![tensor]).unwrap()
}

/// `ringsum serve` after a shell command, on free ports unless `listen` names one.
pub fn serve(scratch: &Scratch, before: &str, options: &str, listen: &str) -> Process {
    let script = format!(
        "{before} && exec \"$0\" serve --listen {listen} --api 127.0.0.1:0 --json {options}"
    );
    let mut shell = Command::new("sh");
    Process::spawn(
        shell.args(["-c", &script, env!("CARGO_BIN_EXE_ringsum")]).current_dir(scratch.path("")),
    )
}

struct Launched {
    process: Process,
    address: String,
    api: String,
    http: Option<String>,
}

fn launch(scratch: &Scratch, setup: &[String; 2], listen: &str) -> Option<Launched> {
    let mut process = serve(scratch, &setup[0], &setup[1], listen);
    let ready = process.ready()?;
    let address = |name: &str| ready[name].as_str().map(str::to_owned);
    Some(Launched {
        process,
        address: address("listen")?,
        api: address("api")?,
        http: address("http"),
    })
}
