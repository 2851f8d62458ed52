//! A session's settings: their defaults, what each takes, and the values in force.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use trawl_node::MAX_TIMEOUT;

use super::SERVER_VERSION;
use super::encoding::Encoding;
use super::failure::Failure;

pub(super) const READ_ONLY: &str = "transaction_read_only";
pub(super) const DEFAULT_READ_ONLY: &str = "default_transaction_read_only";
/// The client is told of each change to these.
pub(super) const REPORTED: [&str; 3] = ["application_name", "client_encoding", DEFAULT_READ_ONLY];

const DEFAULTS: [(&str, &str); 19] = [
    ("trawl.partial", "notice"),
    ("trawl.fresh", "off"),
    ("trawl.timeout", "5s"),
    ("trawl.dialect_warnings", "on"),
    ("application_name", ""),
    ("client_encoding", "UTF8"),
    ("datestyle", "ISO, MDY"),
    ("default_transaction_isolation", "read committed"),
    (DEFAULT_READ_ONLY, "off"),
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
];
/// Of one layer; and the bytes of one name and its value.
const MAX_ENTRIES: usize = 256;
const MAX_BYTES: usize = 1024;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Layer {
    Startup,
    Session,
    /// Until the transaction ends.
    Local,
}

/// Each savepoint keeps a copy, so copies share what they can.
#[derive(Clone, Default)]
pub(super) struct Settings([Arc<BTreeMap<Arc<str>, Arc<str>>>; 3]);

/// As PostgreSQL reads a boolean, which may be any prefix that is not ambiguous.
pub(super) fn switch(text: &str) -> Option<bool> {
    let text = text.trim().to_ascii_lowercase();
    let is_among =
        |words: [&str; 4]| !["", "o"].contains(&&*text) && words.iter().any(|word| word.starts_with(&text));
    [(["on", "true", "yes", "1"], true), (["off", "false", "no", "0"], false)]
        .into_iter()
        .find_map(|(words, is_on)| is_among(words).then_some(is_on))
}

pub(super) fn on_or_off(is_on: bool) -> &'static str {
    if is_on { "on" } else { "off" }
}

/// A bare number counts milliseconds.
fn duration(text: &str) -> Option<Duration> {
    text.parse().ok().map(Duration::from_millis).or_else(|| humantime::parse_duration(text).ok())
}

fn default(name: &str) -> Option<&'static str> {
    DEFAULTS.iter().find(|(known, _)| *known == name).map(|(_, value)| *value)
}

/// The value as the setting shows it.
pub(super) fn checked(name: &str, value: &str) -> Result<String, Failure> {
    let lower = value.to_lowercase();
    let (accepted, wanted) = match name {
        _ if name.len() + value.len() > MAX_BYTES => (None, format!("at most {MAX_BYTES} bytes")),
        "trawl.partial" => {
            (["notice", "error"].contains(&&*lower).then_some(&*lower), "notice or error".into())
        }
        "trawl.fresh" | "trawl.dialect_warnings" | DEFAULT_READ_ONLY | READ_ONLY => {
            (switch(value).map(on_or_off), "on or off".into())
        }
        "trawl.timeout" => {
            let is_valid =
                duration(&lower).is_some_and(|timeout| !timeout.is_zero() && timeout <= MAX_TIMEOUT);
            (is_valid.then_some(&*lower), "1ms to 1h".into())
        }
        "statement_timeout" => (duration(value).map(|_| value), "a time such as '30s'".into()),
        "client_encoding" => {
            (Encoding::named(value).map(|encoding| encoding.name), format!("one of {}", Encoding::names()))
        }
        "standard_conforming_strings" => {
            (switch(value).filter(|is_on| *is_on).map(on_or_off), "only on".into())
        }
        _ if name.starts_with("trawl.") => {
            let own: Vec<&str> =
                DEFAULTS.iter().map(|(name, _)| *name).filter(|name| name.starts_with("trawl.")).collect();
            return Err(Failure::new("42704", format!("there is no {name}; there are {}", own.join(", "))));
        }
        _ => return Ok(value.to_owned()),
    };
    accepted.map(str::to_owned).ok_or_else(|| Failure::new("22023", format!("{name:.64} takes {wanted}")))
}

/// Splits at spaces that no backslash protects.
fn arguments(options: &str) -> Vec<String> {
    let (mut arguments, mut current, mut characters) = (Vec::new(), String::new(), options.chars());
    while let Some(character) = characters.next() {
        match character {
            '\\' => current.extend(characters.next()),
            space if space.is_whitespace() => arguments.push(std::mem::take(&mut current)),
            other => current.push(other),
        }
    }
    arguments.push(current);
    arguments
}

impl Settings {
    /// The client's first message may have settings of its own, and more in `options`, each as `-c name=value`.
    pub(super) fn at_startup<'a>(
        parameters: impl IntoIterator<Item = (&'a String, &'a String)>,
    ) -> Result<Self, Failure> {
        let (options, own): (Vec<_>, Vec<_>) =
            parameters.into_iter().partition(|(name, _)| *name == "options");
        let options: Vec<String> = options.into_iter().flat_map(|(_, options)| arguments(options)).collect();
        let options = options
            .iter()
            .filter_map(|option| option.trim_start_matches("-c").trim_start_matches("--").split_once('='));
        let mut settings = Self::default();
        for (name, value) in
            own.into_iter().map(|(name, value)| (name.as_str(), value.as_str())).chain(options)
        {
            let name = name.to_lowercase().replace('-', "_");
            // There is no transaction yet, so it can only be meant for all of them.
            settings.set(
                Layer::Startup,
                if name == READ_ONLY { DEFAULT_READ_ONLY } else { &name },
                Some(value),
            )?;
        }
        Ok(settings)
    }

    pub(super) fn all(&self) -> BTreeMap<String, String> {
        let set = self.0.iter().flat_map(|layer| layer.iter()).map(|(name, value)| (&**name, &**value));
        DEFAULTS.into_iter().chain(set).map(|(name, value)| (name.to_owned(), value.to_owned())).collect()
    }

    pub(super) fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().rev().find_map(|layer| layer.get(name)).map(|value| &**value).or_else(|| default(name))
    }

    pub(super) fn is_on(&self, name: &str) -> bool {
        self.get(name) == Some("on")
    }

    pub(super) fn encoding(&self) -> Encoding {
        self.get("client_encoding").and_then(Encoding::named).unwrap_or(Encoding::UTF8)
    }

    /// For the owners, and for the whole statement.
    pub(super) fn timeouts(&self) -> (Duration, Duration) {
        let timeout = |name| self.get(name).and_then(duration).filter(|timeout| !timeout.is_zero());
        (
            timeout("trawl.timeout").unwrap_or(MAX_TIMEOUT),
            timeout("statement_timeout").unwrap_or(Duration::MAX),
        )
    }

    /// `None` stands for the value that the session began with.
    pub(super) fn set(&mut self, layer: Layer, name: &str, value: Option<&str>) -> Result<(), Failure> {
        let value = match value {
            Some(value) => Some(checked(name, value)?.into()),
            None if layer == Layer::Local => {
                let first = self.0[Layer::Startup as usize].get(name).cloned();
                Some(first.unwrap_or_else(|| default(name).unwrap_or_default().into()))
            }
            None => None,
        };
        let values = &self.0[layer as usize];
        if value.is_some() && values.len() >= MAX_ENTRIES && !values.contains_key(name) {
            return Err(Failure::new(
                "54000",
                format!("a session may have {MAX_ENTRIES} settings; RESET some"),
            ));
        }
        for values in self.0[layer as usize..].iter_mut().filter(|values| values.contains_key(name)) {
            Arc::make_mut(values).remove(name);
        }
        if let Some(value) = value {
            Arc::make_mut(&mut self.0[layer as usize]).insert(name.into(), value);
        }
        Ok(())
    }

    /// Forgets that layer and those above it.
    pub(super) fn clear(&mut self, layer: Layer) {
        self.0[layer as usize..].fill(Arc::default());
    }
}
