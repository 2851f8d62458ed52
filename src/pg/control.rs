//! Settings and transactions: the statements that concern the session alone.
//!
//! Each write commits at once, whatever has been begun. So a rollback succeeds only if there is nothing to undo.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use trawl_node::MAX_TIMEOUT;

use super::SERVER_VERSION;
use super::failure::Failure;
use super::words::Word;

pub(super) const COMMANDS: [&str; 16] = [
    "begin",
    "start",
    "commit",
    "end",
    "rollback",
    "abort",
    "savepoint",
    "release",
    "set",
    "reset",
    "show",
    "discard",
    "deallocate",
    "unlisten",
    "close",
    "checkpoint",
];
const DEFAULTS: [(&str, &str); 19] = [
    ("trawl.partial", "notice"),
    ("trawl.fresh", "off"),
    ("trawl.timeout", "5s"),
    ("application_name", ""),
    ("client_encoding", "UTF8"),
    ("datestyle", "ISO, MDY"),
    ("default_transaction_isolation", "read committed"),
    ("default_transaction_read_only", "off"),
    ("integer_datetimes", "on"),
    ("max_identifier_length", "63"),
    ("search_path", "public"),
    ("server_encoding", "UTF8"),
    ("server_version", SERVER_VERSION),
    ("server_version_num", "150000"),
    ("standard_conforming_strings", "on"),
    ("statement_timeout", "0"),
    ("timezone", "UTC"),
    ("transaction_isolation", "read committed"),
    ("transaction_read_only", "off"),
];
/// Settings, and savepoints, of one session; and the bytes of a name or a value.
const MAX_ENTRIES: usize = 256;
const MAX_BYTES: usize = 1024;

type Settings = BTreeMap<String, String>;

#[derive(Default)]
pub(super) struct Session {
    /// From the client's first message, from `SET`, and from `SET LOCAL`.
    layers: [Settings; 3],
    pub(super) is_in_transaction: bool,
    /// Since the transaction began, or else since the client was last told that the server is ready.
    pub(super) writes: usize,
    /// Each with the writes before it.
    savepoints: Vec<(String, usize)>,
}

pub(super) enum Done {
    Tag(&'static str),
    /// With a warning.
    Unisolated(&'static str),
    Shown(String, String),
    /// The caller is to forget this prepared statement, or all.
    Deallocate(&'static str, Option<String>),
}

pub(super) fn switch(text: &str) -> Option<bool> {
    let is_among = |words: [&str; 5]| words.iter().any(|word| word.eq_ignore_ascii_case(text.trim()));
    [(["on", "true", "t", "yes", "1"], true), (["off", "false", "f", "no", "0"], false)]
        .into_iter()
        .find_map(|(words, is_on)| is_among(words).then_some(is_on))
}

/// A bare number counts milliseconds.
fn duration(text: &str) -> Option<Duration> {
    text.parse().ok().map(Duration::from_millis).or_else(|| humantime::parse_duration(text).ok())
}

/// The name that `SHOW` or `RESET` is given.
pub(super) fn setting_name(words: &[Word<'_>]) -> String {
    match words.iter().map(|word| word.value().to_lowercase()).collect::<String>().trim_end_matches(';') {
        "transactionisolationlevel" => "transaction_isolation".to_owned(),
        name => name.to_owned(),
    }
}

impl Session {
    /// `startup` may have settings of its own, and more in `options`, each as `-c name=value`.
    pub(super) fn open(&mut self, startup: &HashMap<String, String>) -> Result<(), Failure> {
        let options = startup.get("options").into_iter().flat_map(|options| options.split_whitespace());
        let options = options
            .filter_map(|option| option.trim_start_matches("-c").trim_start_matches("--").split_once('='));
        let own = startup.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        // The server has told the client that it speaks UTF-8, whatever was asked for.
        let settings = own.filter(|(name, _)| !["options", "client_encoding"].contains(name)).chain(options);
        settings.into_iter().try_for_each(|(name, value)| self.set(0, name.to_lowercase(), value.to_owned()))
    }

    pub(super) fn settings(&self) -> Settings {
        let defaults = DEFAULTS.iter().map(|(name, value)| ((*name).to_owned(), (*value).to_owned()));
        defaults
            .chain(self.layers.iter().flatten().map(|(name, value)| (name.clone(), value.clone())))
            .collect()
    }

    fn get(&self, name: &str) -> Option<&str> {
        let set = self.layers.iter().rev().find_map(|layer| layer.get(name)).map(String::as_str);
        set.or_else(|| DEFAULTS.iter().find(|(known, _)| *known == name).map(|(_, value)| *value))
    }

    fn is_on(&self, name: &str) -> bool {
        self.get(name).and_then(switch).unwrap_or(false)
    }

    pub(super) fn is_fresh(&self) -> bool {
        self.is_on("trawl.fresh")
    }

    pub(super) fn refuses_partial(&self) -> bool {
        self.get("trawl.partial") == Some("error")
    }

    pub(super) fn is_read_only(&self) -> bool {
        self.is_on(if self.layers[2].contains_key("transaction_read_only") {
            "transaction_read_only"
        } else {
            "default_transaction_read_only"
        })
    }

    /// For the owners, and for the whole statement.
    pub(super) fn timeouts(&self) -> (Duration, Duration) {
        let timeout = |name| self.get(name).and_then(duration).filter(|timeout| !timeout.is_zero());
        (
            timeout("trawl.timeout").unwrap_or(MAX_TIMEOUT),
            timeout("statement_timeout").unwrap_or(Duration::MAX),
        )
    }

    fn set(&mut self, layer: usize, name: String, mut value: String) -> Result<(), Failure> {
        let lower = value.to_lowercase();
        let wanted = match name.as_str() {
            _ if name.len() + value.len() > MAX_BYTES || self.layers[layer].len() >= MAX_ENTRIES => {
                Some("less room")
            }
            "trawl.partial" => (!["notice", "error"].contains(&lower.as_str())).then_some("notice or error"),
            "trawl.fresh" | "default_transaction_read_only" | "transaction_read_only" => {
                switch(&value).is_none().then_some("on or off")
            }
            "trawl.timeout" => duration(&value)
                .is_none_or(|timeout| timeout.is_zero() || timeout > MAX_TIMEOUT)
                .then_some("1ms to 1h"),
            "statement_timeout" => duration(&value).is_none().then_some("a time such as '30s'"),
            "client_encoding" => {
                (!["utf8", "utf-8", "unicode"].contains(&lower.as_str())).then_some("only UTF8")
            }
            "standard_conforming_strings" => (switch(&value) != Some(true)).then_some("only on"),
            _ if name.starts_with("trawl.") => {
                return Err(Failure::new(
                    "42704",
                    format!("there is no {name}; there are trawl.partial, trawl.fresh and trawl.timeout"),
                ));
            }
            _ => None,
        };
        if let Some(wanted) = wanted {
            return Err(Failure::new("22023", format!("{name:.64} takes {wanted}")));
        }
        if name.starts_with("trawl.") {
            value = lower;
        }
        self.layers[layer + 1..].iter_mut().for_each(|later| drop(later.remove(&name)));
        self.layers[layer].insert(name, value);
        Ok(())
    }

    /// `words` begin with one of the [`COMMANDS`].
    pub(super) fn run(&mut self, words: &[Word<'_>]) -> Result<Done, Failure> {
        let words = words.split_last().filter(|(last, _)| last.is(";")).map_or(words, |(_, rest)| rest);
        let lower: Vec<String> = words.iter().map(|word| word.text.to_lowercase()).collect();
        let lower: Vec<&str> = lower.iter().map(String::as_str).collect();
        let last = words.last().map(Word::value).unwrap_or_default();
        Ok(match lower[..] {
            ["begin" | "start", ..] => {
                self.is_in_transaction = true;
                self.set_modes(2, "transaction_read_only", &lower, "BEGIN")?
            }
            ["set", "transaction", ..] => self.set_modes(2, "transaction_read_only", &lower, "SET")?,
            ["set", "session", "characteristics", ..] => {
                self.set_modes(1, "default_transaction_read_only", &lower, "SET")?
            }
            ["commit" | "end", ..] => (self.end(&lower), Done::Tag("COMMIT")).1,
            ["rollback", ..] if lower.contains(&"to") => {
                let at = self.savepoint(&last)?;
                self.savepoints.truncate(at + 1);
                undo(self.writes - self.savepoints[at].1)?
            }
            ["rollback" | "abort", ..] => undo(self.end(&lower))?,
            ["savepoint", _]
                if self.is_in_transaction
                    && self.savepoints.len() < MAX_ENTRIES
                    && last.len() < MAX_BYTES =>
            {
                (self.savepoints.push((last, self.writes)), Done::Tag("SAVEPOINT")).1
            }
            ["release", ..] => (self.savepoints.truncate(self.savepoint(&last)?), Done::Tag("RELEASE")).1,
            ["set", "local", ..] => self.assign(2, &words[2..])?,
            ["set", "session", ..] => self.assign(1, &words[2..])?,
            ["set", ..] => self.assign(1, &words[1..])?,
            ["reset", "all"] => (self.layers[1..].fill(Settings::new()), Done::Tag("RESET")).1,
            ["reset", ..] => (self.reset(&setting_name(&words[1..])), Done::Tag("RESET")).1,
            ["show", ..] => {
                let name = setting_name(&words[1..]);
                let value = self.get(&name).ok_or_else(|| {
                    Failure::new("42704", format!("there is no setting {name}; pg_settings lists them"))
                })?;
                Done::Shown(name, value.to_owned())
            }
            ["discard", "all"] => {
                (self.layers[1..].fill(Settings::new()), Done::Deallocate("DISCARD ALL", None)).1
            }
            ["deallocate", .., "all"] => Done::Deallocate("DEALLOCATE ALL", None),
            ["deallocate", .., _] => Done::Deallocate("DEALLOCATE", Some(last)),
            ["discard", _] => Done::Tag("DISCARD"),
            ["unlisten", _] => Done::Tag("UNLISTEN"),
            ["close", "all"] => Done::Tag("CLOSE CURSOR ALL"),
            _ => {
                return Err(Failure::unsupported(format!(
                    "{} cannot be used like that, or here",
                    words[0].text.to_uppercase()
                )));
            }
        })
    }

    /// Returns the transaction's writes.
    fn end(&mut self, words: &[&str]) -> usize {
        self.is_in_transaction = words.ends_with(&["and", "chain"]);
        (self.savepoints, self.layers[2]) = Default::default();
        std::mem::take(&mut self.writes)
    }

    /// The client is about to be told that the server is ready.
    pub(super) fn settle(&mut self) {
        if !self.is_in_transaction {
            self.end(&[]);
        }
    }

    fn savepoint(&self, name: &str) -> Result<usize, Failure> {
        let found = self.savepoints.iter().rposition(|(known, _)| known.eq_ignore_ascii_case(name));
        found.ok_or_else(|| Failure::new("3B001", format!("there is no savepoint {name}")))
    }

    fn set_modes(
        &mut self,
        layer: usize,
        read_only: &str,
        words: &[&str],
        tag: &'static str,
    ) -> Result<Done, Failure> {
        if let Some(mode) = words.iter().rfind(|word| ["only", "write"].contains(word)) {
            self.set(layer, read_only.to_owned(), if *mode == "only" { "on" } else { "off" }.to_owned())?;
        }
        Ok(if words.contains(&"serializable") || words.contains(&"repeatable") {
            Done::Unisolated(tag)
        } else {
            Done::Tag(tag)
        })
    }

    fn assign(&mut self, layer: usize, words: &[Word<'_>]) -> Result<Done, Failure> {
        let (name, value) = match (words.iter().position(|word| word.is("=") || word.is("to")), words) {
            (Some(at), _) => (setting_name(&words[..at]), &words[at + 1..]),
            (None, [time, _, value @ ..]) if time.is("time") => ("timezone".to_owned(), value),
            (None, [names, value @ ..]) if names.is("names") => ("client_encoding".to_owned(), value),
            _ => return Err(Failure::new("42601", "write it as SET name = 'value'")),
        };
        match value {
            [word] if word.is("default") => self.reset(&name),
            _ => self.set(layer, name, value.iter().map(Word::value).collect())?,
        }
        Ok(Done::Tag("SET"))
    }

    fn reset(&mut self, name: &str) {
        self.layers[1..].iter_mut().for_each(|layer| drop(layer.remove(name)));
    }
}

fn undo(writes: usize) -> Result<Done, Failure> {
    if writes == 0 {
        return Ok(Done::Tag("ROLLBACK"));
    }
    let problem =
        format!("nothing was rolled back: trawl commits each write at once, and has committed {writes}");
    Err(Failure::unsupported(format!("{problem}; undo them with further statements")))
}
