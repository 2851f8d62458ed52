//! A PostgreSQL server on loopback, for as long as a benchmark or a test needs one.

use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::net::TcpListener;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, geteuid, kill_process};

const DEBIAN_FOLDER: &str = "/usr/lib/postgresql";
/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;
const START_PATIENCE: Duration = Duration::from_secs(60);

pub struct Postgres {
    programs: PathBuf,
    folder: PathBuf,
    settings: String,
    process: Option<Child>,
    pub(crate) port: u16,
    pub(crate) password: String,
}

impl Postgres {
    /// Makes a new database in `folder`. `settings` are `name=value`, with spaces between.
    pub fn start(programs: Option<&Path>, folder: &Path, settings: &str) -> Result<Self> {
        let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
        let mut server = Self {
            programs: programs.map_or_else(newest_installed, |programs| Ok(programs.to_owned()))?,
            folder: folder.to_owned(),
            settings: format!(
                "listen_addresses=127.0.0.1 port={port} unix_socket_directories= fsync=off {settings}"
            ),
            process: None,
            port,
            password: format!("{:x}", RandomState::new().hash_one(0)),
        };
        let secret = folder.join("password");
        fs::write(&secret, &server.password)?;
        std::os::unix::fs::chown(folder, user(), user())?;
        let mut create = server.command("initdb")?;
        create
            .args([
                "--username=bench",
                "--auth=scram-sha-256",
                "--locale=C",
                "--encoding=UTF8",
                "--no-sync",
                "--pwfile",
            ])
            .arg(&secret);
        let status =
            create.status().with_context(|| format!("cannot run initdb in {}", server.programs.display()))?;
        ensure!(status.success(), server.failure());
        server.resume().map(|()| server)
    }

    pub fn url(&self) -> String {
        format!("postgresql://bench:{}@127.0.0.1:{}/postgres", self.password, self.port)
    }

    /// Stops it as a crash would.
    pub fn halt(&mut self) {
        if let Some(mut process) = self.process.take() {
            let _ = kill_process(Pid::from_child(&process), Signal::QUIT);
            let _ = process.wait();
        }
    }

    /// Starts it again, on the same port.
    pub fn resume(&mut self) -> Result<()> {
        let settings = self.settings.split_whitespace().map(|setting| format!("--{setting}"));
        self.process = Some(self.command("postgres")?.args(settings).spawn()?);
        let began = Instant::now();
        while self.execute("SELECT 1").is_err() {
            ensure!(began.elapsed() < START_PATIENCE, self.failure());
            std::thread::sleep(Duration::from_millis(50));
        }
        Ok(())
    }

    /// The rows, each as its values with `|` between them.
    pub fn execute(&self, sql: &str) -> Result<Vec<String>> {
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            let (client, connection) = tokio_postgres::connect(&self.url(), tokio_postgres::NoTls).await?;
            tokio::spawn(connection);
            let rows = client.simple_query(sql).await?.into_iter().filter_map(|message| {
                let tokio_postgres::SimpleQueryMessage::Row(row) = message else { return None };
                Some((0..row.len()).map(|at| row.get(at).unwrap_or_default()).collect::<Vec<_>>().join("|"))
            });
            Ok(rows.collect())
        })
    }

    fn command(&self, name: &str) -> Result<Command> {
        let (mut command, output) = (
            Command::new(self.programs.join(name)),
            File::options().create(true).append(true).open(self.log())?,
        );
        user().into_iter().for_each(|user| _ = command.uid(user).gid(user));
        command
            .arg("-D")
            .arg(self.folder.join("postgres"))
            .current_dir(&self.folder)
            .stdout(output.try_clone()?)
            .stderr(output);
        Ok(command)
    }

    fn log(&self) -> PathBuf {
        self.folder.join("postgres.log")
    }

    fn failure(&self) -> String {
        format!("PostgreSQL did not start:\n{}", fs::read_to_string(self.log()).unwrap_or_default())
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.halt();
    }
}

fn user() -> Option<u32> {
    geteuid().is_root().then_some(NOBODY)
}

fn newest_installed() -> Result<PathBuf> {
    let versions = fs::read_dir(DEBIAN_FOLDER).into_iter().flatten().flatten();
    let servers = versions.filter(|version| version.path().join("bin/initdb").exists());
    let newest = servers.max_by_key(|version| version.file_name().to_string_lossy().parse::<u32>().ok());
    Ok(newest
        .context("no PostgreSQL server is installed; install the package postgresql")?
        .path()
        .join("bin"))
}
