//! What several commands need.

use std::hash::{BuildHasher, RandomState};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::Result;
use clap::ValueEnum;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use serde::Serialize;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;
use trawl::{Client, Folder};
use trawl_overlay::Kind;
use trawl_testnet::launch::Testnet;

use crate::output::{JsonOut, printable};

#[derive(clap::Args)]
pub(crate) struct FormatFlag {
    /// How to print the result
    #[arg(long, value_enum, default_value_t = Format::Table)]
    format: Format,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    Table,
    Json,
}

impl FormatFlag {
    /// Prints a line as the work goes on, unless the result is wanted as JSON.
    pub(crate) fn for_people(&self, line: &str) -> io::Result<()> {
        if self.format == Format::Table { writeln!(io::stdout(), "{}", printable(line)) } else { Ok(()) }
    }
    /// Prints `value` as JSON if that was asked for, and otherwise as `for_people` does.
    pub(crate) fn print<T: Serialize>(
        &self,
        value: &T,
        for_people: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> Result<()> {
        let mut out = io::stdout().lock();
        match self.format {
            Format::Json => writeln!(JsonOut::new(&mut out), "{}", serde_json::to_string(value)?)?,
            Format::Table => for_people(&mut out)?,
        }
        Ok(())
    }
}

pub(crate) fn testnet_root(folder: &Folder) -> PathBuf {
    folder.path().join("testnet")
}

/// Talks to the folder's peer. In a folder that only has a testnet, that is any running peer of it.
pub(crate) fn connect(folder: &Folder) -> Result<Client> {
    let testnet = if folder.has_peer() { None } else { Testnet::open(&testnet_root(folder))? };
    match testnet.iter().flat_map(Testnet::members).find(|member| member.is_ready()) {
        Some(member) => Client::new(&Folder::new(member.folder())),
        None => Client::new(folder),
    }
}

/// A command that can be pasted into the shell that ran this one.
pub(crate) fn command_line(dir: &Path, words: &[&str]) -> String {
    let program = std::env::args_os().next().unwrap_or_else(|| "trawl".into());
    let (program, dir_text) = (program.to_string_lossy(), dir.to_string_lossy());
    // The variable may have been set for this one command, so it can only make the flag necessary.
    let is_implied = std::env::var_os("TRAWL_DIR").is_none_or(|named| named == dir)
        && Folder::platform_default().is_ok_and(|default| default.path() == dir);
    let flag = if is_implied { &[][..] } else { &["--dir", &dir_text] };
    let quoted = [&[&*program], flag, words].concat().into_iter().map(|word| {
        let is_plain = word.chars().all(|c| c.is_alphanumeric() || "-_./".contains(c));
        if is_plain { word.to_owned() } else { format!("'{}'", printable(word).replace('\'', r"'\''")) }
    });
    quoted.collect::<Vec<_>>().join(" ")
}

/// Set by Ctrl-C or SIGTERM, so that a command can clean up. A second one ends the process.
pub(crate) fn interruption() -> io::Result<Arc<AtomicBool>> {
    let is_interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        flag::register_conditional_default(signal, Arc::clone(&is_interrupted))?;
        flag::register(signal, Arc::clone(&is_interrupted))?;
    }
    Ok(is_interrupted)
}

/// Runs `work`, and meanwhile `watch` on another thread at every `interval`.
pub(crate) fn while_watching<T>(
    interval: Duration,
    mut watch: impl FnMut() + Send,
    work: impl FnOnce() -> T,
) -> T {
    let (is_working, ended) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            while ended.recv_timeout(interval) == Err(mpsc::RecvTimeoutError::Timeout) {
                watch();
            }
        });
        (work(), drop(is_working)).0
    })
}

/// One that no other request of any process is likely to have.
pub(crate) fn request_id() -> String {
    format!("{:016x}", RandomState::new().hash_one(()))
}

/// `1 row`, `2 rows`.
pub(crate) fn counted(count: impl TryInto<u64>, noun: &str) -> String {
    let count = count.try_into().unwrap_or(u64::MAX);
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// As a list, which help and shell completion can show.
pub(crate) fn overlays() -> impl TypedValueParser<Value = Kind> {
    PossibleValuesParser::new([Kind::Baton, Kind::Can].map(Kind::name)).try_map(|name| name.parse::<Kind>())
}

/// A number of seconds, or a number with its unit.
pub(crate) fn duration(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.or_else(|| humantime::parse_duration(text).ok()).ok_or("write it like 500ms, 5s, 2min or 3h")
}

/// A fraction, or a percentage with its sign.
pub(crate) fn share(text: &str) -> Result<f64, &'static str> {
    let share = text
        .strip_suffix('%')
        .map_or_else(|| text.parse(), |percent| percent.parse().map(|percent: f64| percent / 100.0));
    share.ok().filter(|share| (0.0..=1.0).contains(share)).ok_or("write it like 0.2 or 20%")
}

/// Of seconds since 1970.
pub(crate) fn local_time(seconds: u64) -> String {
    let time = i64::try_from(seconds).ok().and_then(|seconds| jiff::Timestamp::from_second(seconds).ok());
    let local = |time: jiff::Timestamp| {
        time.to_zoned_datetime(jiff::tz::TimeZone::system()).strftime("%F %T").to_string()
    };
    time.map(local).unwrap_or_default()
}

/// `north`, `ann at north`.
pub(crate) fn asker(peer: &str, user: Option<&str>) -> String {
    user.map_or_else(|| peer.to_owned(), |user| format!("{user} at {peer}"))
}

/// The SQL on one line, or else the tables.
pub(crate) fn subject(sql: Option<&str>, tables: &[String]) -> String {
    sql.map_or_else(|| tables.join(", "), |sql| sql.split_whitespace().collect::<Vec<_>>().join(" "))
}
