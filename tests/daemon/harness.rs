use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use anyhow::Context;
use rusqlite::Connection;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tempfile::TempDir;
use trawl_testnet::launch::{Emulator, Namespace, Site};

/// Long enough for a loaded machine. No test passes or fails by how fast something is.
const TIMEOUT: Duration = Duration::from_secs(60);

pub(crate) struct Peer {
    pub(crate) name: String,
    /// The network namespace that it and its commands run in.
    pub(crate) namespace: Option<Namespace>,
    /// For the peer's own process.
    pub(crate) variables: Vec<(&'static str, &'static str)>,
    /// The command that runs `trawl serve`, with its first arguments, if that is not the usual one.
    pub(crate) program: Vec<PathBuf>,
    root: TempDir,
    process: Option<Child>,
}

pub(crate) fn trawl(dir: &Path, args: &[&str]) -> Command {
    trawl_in(None, &[], dir, args)
}

/// Says why a test cannot run here. Unlike `eprintln!`, this shows even though the test passes.
pub(crate) fn skip(what: &str, why: &str) {
    std::io::stderr().write_all(format!("SKIPPED the test of {what}: {why}\n").as_bytes()).unwrap();
}

/// `None`, having said so, without the rights to make one. Any other failure fails the test.
pub(crate) fn emulator(what: &str, sites: &[Site]) -> Option<Emulator> {
    let has_tun = File::options().write(true).open("/dev/net/tun").context("it needs /dev/net/tun");
    if let Err(error) = Namespace::create().and(has_tun) {
        skip(what, &format!("{error:#}"));
        return None;
    }
    Some(Emulator::start(sites).unwrap())
}

fn trawl_in(namespace: Option<&Namespace>, program: &[PathBuf], dir: &Path, args: &[&str]) -> Command {
    let usual = program.is_empty().then_some(env!("CARGO_BIN_EXE_trawl"));
    let mut words = usual.into_iter().map(PathBuf::from).chain(program.iter().cloned());
    let mut command = Command::new(words.next().unwrap());
    command.args(words);
    namespace.inspect(|namespace| namespace.confine(&mut command));
    command.args(args).env("TRAWL_DIR", dir).env_remove("TRAWL_JOIN").stdin(Stdio::null());
    command
}

/// Runs a script of `tests/clients` with a Python that has the module.
pub(crate) fn python(module: &str, script: &str) -> Command {
    let has_it = |program: &&str| {
        Command::new(program)
            .args(["-c", &format!("import {module}")])
            .output()
            .is_ok_and(|ran| ran.status.success())
    };
    let program = ["python3", "/usr/bin/python3"].into_iter().find(has_it);
    let mut command = Command::new(program.unwrap_or_else(|| {
        panic!("this test needs Python 3 with {module}; Debian's python3-psycopg has all")
    }));
    command.arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/clients").join(script));
    command
}

pub(crate) fn stdout(output: &Output) -> String {
    assert!(output.status.success(), "{}", stderr(output));
    String::from_utf8(output.stdout.clone()).unwrap()
}

pub(crate) fn stderr(output: &Output) -> String {
    String::from_utf8_lossy(&output.stderr).into_owned()
}

#[track_caller]
pub(crate) fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < TIMEOUT, "it never happened that {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Peers p0, p1..., each sharing `t` from a file made by its script. All but the first join at once.
pub(crate) fn network(scripts: &[impl AsRef<str>]) -> Vec<Peer> {
    let mut peers: Vec<Peer> =
        (0..).zip(scripts).map(|(at, sql)| Peer::new(&format!("p{at}"), sql.as_ref())).collect();
    peers[0].first_start(&["--share", "t"]);
    peers[0].await_ready();
    let ticket = peers[0].ticket();
    peers[1..].iter_mut().for_each(|peer| peer.first_start(&["--share", "t", "--join", &ticket]));
    peers.iter_mut().for_each(Peer::await_ready);
    peers
}

/// Peers whose table `t` has one row: a power of two, so that a sum shows who was counted, and how often.
pub(crate) fn marked_network(count: u32) -> Vec<Peer> {
    network(
        &(0..count)
            .map(|at| format!("CREATE TABLE t(a INTEGER); INSERT INTO t VALUES ({})", 1 << at))
            .collect::<Vec<_>>(),
    )
}

/// The missing owners of an answer, as `name reason`.
pub(crate) fn missing(answer: &Value) -> Vec<String> {
    let owners = answer["completeness"]["missing"].as_array().unwrap();
    assert_eq!(answer["completeness"]["status"], if owners.is_empty() { "complete" } else { "partial" });
    owners
        .iter()
        .map(|owner| format!("{} {}", owner["name"].as_str().unwrap(), owner["reason"].as_str().unwrap()))
        .collect()
}

impl Peer {
    pub(crate) fn new(name: &str, script: &str) -> Self {
        let peer = Self {
            name: name.to_owned(),
            namespace: None,
            variables: Vec::new(),
            program: Vec::new(),
            root: TempDir::new().unwrap(),
            process: None,
        };
        peer.database().execute_batch(&format!("PRAGMA synchronous = OFF; {script}")).unwrap();
        peer
    }

    pub(crate) fn dir(&self) -> PathBuf {
        self.file("peer")
    }

    pub(crate) fn file(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    /// The owner's file, as its own program would open it.
    pub(crate) fn database(&self) -> Connection {
        Connection::open(self.file("own.db")).unwrap()
    }

    pub(crate) fn first_start(&mut self, flags: &[&str]) {
        let (name, db) = (self.name.clone(), self.file("own.db"));
        let listen = if flags.iter().any(|flag| flag.starts_with("--listen") || *flag == "--outbound-only") {
            &[][..]
        } else {
            &["--listen=127.0.0.1:0"]
        };
        self.start(
            &[&["--name", &name, "--db", db.to_str().unwrap(), "--http=127.0.0.1:0"], listen, flags].concat(),
        );
    }

    pub(crate) fn start(&mut self, flags: &[&str]) {
        let _ = fs::remove_file(self.dir().join("endpoint.json"));
        let log = File::create(self.file("log")).unwrap();
        self.process = Some(
            trawl_in(self.namespace.as_ref(), &self.program, &self.dir(), &[&["serve"], flags].concat())
                .envs(self.variables.iter().copied())
                .stderr(log)
                .spawn()
                .unwrap(),
        );
    }

    pub(crate) fn restart(&mut self) {
        self.start(&[]);
        self.await_ready();
    }

    pub(crate) fn await_ready(&mut self) {
        eventually("the peer became ready", || {
            assert!(self.process.as_mut().unwrap().try_wait().unwrap().is_none(), "{}", self.log());
            self.dir().join("endpoint.json").exists()
        });
    }

    /// Waits for the process to end by itself, and returns its exit status and its log.
    pub(crate) fn await_exit(&mut self) -> (Option<i32>, String) {
        eventually("the peer exited", || self.process.as_mut().unwrap().try_wait().unwrap().is_some());
        (self.process.take().unwrap().wait().unwrap().code(), self.log())
    }

    pub(crate) fn log(&self) -> String {
        fs::read_to_string(self.file("log")).unwrap()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.process.as_ref().unwrap()), signal).unwrap();
    }

    pub(crate) fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            let _ = process.kill();
            let _ = process.wait();
        }
    }

    /// Suspends the process, and leaves it so if the condition then holds.
    pub(crate) fn stop_if(&self, holds: impl FnOnce() -> bool) -> bool {
        self.signal(Signal::STOP);
        eventually("the peer was suspended", || self.process_status()[0] == "T");
        let holds = holds();
        if !holds {
            self.signal(Signal::CONT);
        }
        holds
    }

    /// The processor time that it has taken, usually in hundredths of a second.
    pub(crate) fn processor_ticks(&self) -> u64 {
        self.process_status()[11..=12].iter().map(|ticks| ticks.parse::<u64>().unwrap()).sum()
    }

    pub(crate) fn resident_bytes(&self) -> usize {
        self.process_status()[21].parse::<usize>().unwrap() * rustix::param::page_size()
    }

    /// The fields of `/proc/PID/stat` after the name.
    fn process_status(&self) -> Vec<String> {
        let line = fs::read_to_string(format!("/proc/{}/stat", self.process.as_ref().unwrap().id())).unwrap();
        line.rsplit_once(") ").unwrap().1.split(' ').map(str::to_owned).collect()
    }

    pub(crate) fn command(&self, args: &[&str]) -> Command {
        trawl_in(self.namespace.as_ref(), &[], &self.dir(), args)
    }

    pub(crate) fn run(&self, args: &[&str]) -> Output {
        self.command(args).output().unwrap()
    }

    pub(crate) fn json(&self, args: &[&str]) -> Value {
        serde_json::from_str(&stdout(&self.run(&[args, &["--format", "json"]].concat()))).unwrap()
    }

    pub(crate) fn ticket(&self) -> String {
        stdout(&self.run(&["invite"])).trim().to_owned()
    }

    pub(crate) fn endpoint(&self) -> Value {
        serde_json::from_slice(&fs::read(self.dir().join("endpoint.json")).unwrap()).unwrap()
    }

    /// Returns its token.
    pub(crate) fn add_user(&self, args: &[&str]) -> String {
        stdout(&self.run(&[&["user", "add"], args].concat())).trim().to_owned()
    }

    pub(crate) fn post(&self, route: &str, token: Option<&str>, body: &str) -> (u16, Value) {
        self.call("POST", route, token, body)
    }

    /// The HTTP status, and the body if there is one.
    pub(crate) fn call(&self, method: &str, route: &str, token: Option<&str>, body: &str) -> (u16, Value) {
        let endpoint = self.endpoint();
        let agent: ureq::Agent =
            ureq::Agent::config_builder().http_status_as_error(false).proxy(None).build().into();
        let request = ureq::http::Request::builder()
            .method(method)
            .uri(format!("http://{}{route}", endpoint["http"].as_str().unwrap()));
        let token = token.or(endpoint["token"].as_str()).unwrap();
        let send = || {
            agent.run(request.header("Authorization", format!("Bearer {token}")).body(body).unwrap()).unwrap()
        };
        let response = match &self.namespace {
            Some(namespace) => namespace.run(|| Ok(send())).unwrap(),
            None => send(),
        };
        let status = response.status().as_u16();
        let reader = response.into_body().into_reader();
        (status, if status == 204 { Value::Null } else { serde_json::from_reader(reader).unwrap() })
    }

    #[track_caller]
    pub(crate) fn ask_with(&self, request: &Value) -> Value {
        let (status, answer) = self.post("/v1/query", None, &request.to_string());
        assert_eq!(status, 200, "{request}: {answer}");
        answer
    }

    #[track_caller]
    pub(crate) fn ask(&self, sql: &str) -> Value {
        self.ask_with(&json!({"sql": sql, "timeout_ms": TIMEOUT.as_millis() as u64}))
    }

    /// The rows of an answer that must be complete.
    #[track_caller]
    pub(crate) fn rows(&self, sql: &str) -> Value {
        let answer = self.ask(sql);
        assert_eq!(missing(&answer), [""; 0], "{sql}");
        answer["rows"].clone()
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.kill();
    }
}
