//! The statements that concern the session alone: transactions and settings.

use super::failure::Failure;
use super::session::Session;
use super::settings::{DEFAULT_READ_ONLY, Layer, READ_ONLY};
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

const UNISOLATED: &str = "statements are not isolated: each sees the rows as they are when it runs";
const OUTSIDE_BLOCK: &str =
    "outside a transaction block this holds only until the end of the request; BEGIN first";

pub(super) enum Done {
    Tag(&'static str),
    /// With a warning.
    Warned(&'static str, &'static str),
    Shown(String, String),
    /// The caller is to forget this prepared statement, or all.
    Deallocate(&'static str, Option<String>),
}

impl Done {
    fn new(tag: &'static str, warning: Option<&'static str>) -> Self {
        warning.map_or(Self::Tag(tag), |warning| Self::Warned(tag, warning))
    }
}

/// The name that `SET`, `SHOW` or `RESET` is given.
pub(super) fn setting_name(words: &[Word<'_>]) -> String {
    match words.iter().map(|word| word.value().to_lowercase()).collect::<String>().trim_end_matches(';') {
        "transactionisolationlevel" => "transaction_isolation".to_owned(),
        name => name.to_owned(),
    }
}

/// Past the words that may follow `BEGIN`, `COMMIT` and their like, and that mean nothing. Three are SQLite's.
fn without_noise<'a, 'b>(words: &'a [&'b str]) -> &'a [&'b str] {
    let is_noise =
        |word: &&&str| ["work", "transaction", "deferred", "immediate", "exclusive"].contains(word);
    &words[words.iter().take_while(is_noise).count()..]
}

impl Session {
    /// `words` begin with one of the [`COMMANDS`].
    pub(super) fn run(&mut self, words: &[Word<'_>]) -> Result<Done, Failure> {
        let words = &words[..words.len() - words.iter().rev().take_while(|word| word.is(";")).count()];
        let lower: Vec<String> = words.iter().map(|word| word.text.to_lowercase()).collect();
        let lower: Vec<&str> = lower.iter().map(String::as_str).collect();
        let last = words.last().map(Word::value).unwrap_or_default();
        let misused =
            || Failure::unsupported(format!("{} cannot be used like that, or here", lower[0].to_uppercase()));
        Ok(match lower[..] {
            ["begin" | "start", ref modes @ ..] => {
                let warning = self.set_modes(Layer::Local, READ_ONLY, without_noise(modes))?;
                self.is_in_block = true;
                Done::new("BEGIN", warning)
            }
            [verb @ ("commit" | "end" | "rollback" | "abort"), ref rest @ ..] => {
                let is_commit = matches!(verb, "commit" | "end");
                match without_noise(rest) {
                    [] | ["and", "no", "chain"] => self.end(is_commit, false)?,
                    ["and", "chain"] if self.is_in_block => self.end(is_commit, true)?,
                    ["and", "chain"] => {
                        return Err(Failure::new(
                            "25P01",
                            "AND CHAIN can only be used in a transaction block",
                        ));
                    }
                    ["to", _] | ["to", "savepoint", _] if !is_commit => self.roll_back_to(&last)?,
                    _ => return Err(misused()),
                }
                Done::Tag(if is_commit { "COMMIT" } else { "ROLLBACK" })
            }
            ["savepoint", _] if self.is_in_block => self.save(last).map(|()| Done::Tag("SAVEPOINT"))?,
            ["release", ..] => self.release(&last).map(|()| Done::Tag("RELEASE"))?,
            ["set", "local", ..] => self.assign(Layer::Local, &words[2..], &lower[2..])?,
            ["set", "session", next, ..] if next != "characteristics" => {
                self.assign(Layer::Session, &words[2..], &lower[2..])?
            }
            ["set", ..] => self.assign(Layer::Session, &words[1..], &lower[1..])?,
            ["reset", "all"] => (self.settings.clear(Layer::Session), Done::Tag("RESET")).1,
            ["reset", ..] => {
                self.set(Layer::Session, &setting_name(&words[1..]), None).map(|()| Done::Tag("RESET"))?
            }
            ["show", ..] => {
                let name = setting_name(&words[1..]);
                let value = self.get(&name).ok_or_else(|| {
                    Failure::new("42704", format!("there is no setting {name}; pg_settings lists them"))
                })?;
                Done::Shown(name, value.to_owned())
            }
            ["discard", "all"] => {
                (self.settings.clear(Layer::Session), Done::Deallocate("DISCARD ALL", None)).1
            }
            ["deallocate", .., "all"] => Done::Deallocate("DEALLOCATE ALL", None),
            ["deallocate", .., _] => Done::Deallocate("DEALLOCATE", Some(last)),
            ["discard", _] => Done::Tag("DISCARD"),
            ["unlisten", _] => Done::Tag("UNLISTEN"),
            ["close", "all"] => Done::Tag("CLOSE CURSOR ALL"),
            _ => return Err(misused()),
        })
    }

    /// Gives the access mode to the setting `name`. Returns a warning, if there is one.
    fn set_modes(
        &mut self,
        layer: Layer,
        name: &str,
        mut modes: &[&str],
    ) -> Result<Option<&'static str>, Failure> {
        let (mut read_only, mut warning) = (None, None);
        while !modes.is_empty() {
            modes = match modes {
                ["read", "only", rest @ ..] => (read_only = Some("on"), rest).1,
                ["read", "write", rest @ ..] => (read_only = Some("off"), rest).1,
                ["isolation", "level", "serializable", rest @ ..]
                | ["isolation", "level", "repeatable", "read", rest @ ..] => {
                    (warning = Some(UNISOLATED), rest).1
                }
                ["isolation", "level", "read", "committed" | "uncommitted", rest @ ..]
                | ["not", "deferrable", rest @ ..]
                | ["deferrable" | ",", rest @ ..] => rest,
                _ => {
                    let known = "READ ONLY, READ WRITE, ISOLATION LEVEL or DEFERRABLE";
                    return Err(Failure::new(
                        "42601",
                        format!("a transaction's mode is {known}, not {:.64}", modes[0]),
                    ));
                }
            };
        }
        read_only.map_or(Ok(()), |value| self.set(layer, name, Some(value)))?;
        Ok(warning)
    }

    /// What follows `SET`, `SET SESSION` or `SET LOCAL`.
    fn assign(&mut self, layer: Layer, words: &[Word<'_>], lower: &[&str]) -> Result<Done, Failure> {
        let is_brief = |name: &str| layer == Layer::Local || name == READ_ONLY;
        let (name, warning) = match lower {
            ["transaction", modes @ ..] => (READ_ONLY.to_owned(), self.set_modes(layer, READ_ONLY, modes)?),
            ["session", "characteristics", "as", "transaction", modes @ ..] => {
                (DEFAULT_READ_ONLY.to_owned(), self.set_modes(layer, DEFAULT_READ_ONLY, modes)?)
            }
            _ => {
                let (name, value) = match (lower.iter().position(|word| ["=", "to"].contains(word)), lower) {
                    (Some(at), _) => (setting_name(&words[..at]), &words[at + 1..]),
                    (None, ["time", "zone", ..]) => ("timezone".to_owned(), &words[2..]),
                    (None, ["names", ..]) => ("client_encoding".to_owned(), &words[1..]),
                    _ => return Err(Failure::new("42601", "write it as SET name = 'value'")),
                };
                let is_default = matches!(value, [word] if word.is("default"));
                let value: String = value.iter().map(Word::value).collect();
                self.set(layer, &name, Some(value.as_str()).filter(|_| !is_default))?;
                let is_isolated = name.ends_with("transaction_isolation")
                    && ["serializable", "repeatable read"].contains(&value.to_lowercase().as_str());
                (name, is_isolated.then_some(UNISOLATED))
            }
        };
        Ok(Done::new("SET", warning.or((is_brief(&name) && !self.is_in_block).then_some(OUTSIDE_BLOCK))))
    }
}
