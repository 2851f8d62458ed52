//! A session's transaction. It holds settings and the access mode, and no rows.
//!
//! Each write commits at once, whatever has been begun. So a rollback succeeds only if there is no write to undo.

use std::collections::BTreeMap;

use super::failure::Failure;
use super::settings::{self, DEFAULT_READ_ONLY, Layer, READ_ONLY, Settings, on_or_off};

const MAX_SAVEPOINTS: usize = 256;
const MAX_NAME_BYTES: usize = 1024;

/// There always is a transaction. Outside `BEGIN` it lasts until the client is told that the server is ready.
pub(super) struct Session {
    pub(super) settings: Settings,
    /// Since `BEGIN`.
    pub(super) is_in_block: bool,
    /// Of this transaction.
    pub(super) writes: usize,
    pub(super) has_queried: bool,
    /// What has been asked for this transaction, if anything.
    read_only: Option<bool>,
    /// As the transaction began.
    committed: Settings,
    savepoints: Vec<Savepoint>,
}

struct Savepoint {
    name: String,
    writes: usize,
    settings: Settings,
    read_only: Option<bool>,
}

fn undo(writes: usize) -> Result<(), Failure> {
    if writes == 0 {
        return Ok(());
    }
    let problem =
        format!("nothing was rolled back: trawl commits each write at once, and has committed {writes}");
    Err(Failure::unsupported(format!("{problem}; undo them with further statements")))
}

impl Session {
    pub(super) fn new(settings: Settings) -> Self {
        Self {
            committed: settings.clone(),
            settings,
            is_in_block: false,
            writes: 0,
            has_queried: false,
            read_only: None,
            savepoints: Vec::new(),
        }
    }

    /// A default that is turned on holds at once, and one that is turned off from the next transaction.
    pub(super) fn is_read_only(&self) -> bool {
        self.read_only.unwrap_or_else(|| {
            self.committed.is_on(DEFAULT_READ_ONLY) || self.settings.is_on(DEFAULT_READ_ONLY)
        })
    }

    pub(super) fn get(&self, name: &str) -> Option<&str> {
        if name == READ_ONLY { Some(on_or_off(self.is_read_only())) } else { self.settings.get(name) }
    }

    pub(super) fn all(&self) -> BTreeMap<String, String> {
        let mut all = self.settings.all();
        all.insert(READ_ONLY.to_owned(), on_or_off(self.is_read_only()).to_owned());
        all
    }

    /// `None` stands for the default.
    pub(super) fn set(&mut self, layer: Layer, name: &str, value: Option<&str>) -> Result<(), Failure> {
        if name != READ_ONLY {
            return self.settings.set(layer, name, value);
        }
        let Some(value) = value else {
            return Err(Failure::unsupported(format!(
                "{READ_ONLY} cannot be reset; end the transaction instead"
            )));
        };
        let is_on = settings::checked(name, value)? == "on";
        if !is_on && self.is_read_only() && (self.has_queried || !self.savepoints.is_empty()) {
            return Err(Failure::new(
                "25001",
                "transaction read-write mode must be set before any query or savepoint",
            ));
        }
        self.read_only = Some(is_on);
        Ok(())
    }

    /// A chained transaction has the access mode of the one before.
    pub(super) fn end(&mut self, is_commit: bool, is_chained: bool) -> Result<(), Failure> {
        let (writes, read_only) = (self.writes, is_chained.then(|| self.is_read_only()));
        let mut settings = if is_commit { &self.settings } else { &self.committed }.clone();
        settings.clear(Layer::Local);
        *self = Self { is_in_block: is_chained, read_only, ..Self::new(settings) };
        undo(if is_commit { 0 } else { writes })
    }

    /// The client is about to be told that the server is ready.
    pub(super) fn settle(&mut self, has_failed: bool) {
        if !self.is_in_block {
            // The error has said which writes stay.
            let _ = self.end(!has_failed, false);
        }
    }

    pub(super) fn save(&mut self, name: String) -> Result<(), Failure> {
        if self.savepoints.len() >= MAX_SAVEPOINTS || name.len() > MAX_NAME_BYTES {
            let limit = format!("{MAX_SAVEPOINTS} savepoints, with names of {MAX_NAME_BYTES} bytes");
            return Err(Failure::new("54000", format!("a transaction may have {limit}; release some")));
        }
        let (writes, settings, read_only) = (self.writes, self.settings.clone(), self.read_only);
        self.savepoints.push(Savepoint { name, writes, settings, read_only });
        Ok(())
    }

    /// Forgets the savepoints after the one of that name, and returns to its access mode.
    fn unwind(&mut self, name: &str) -> Result<&Savepoint, Failure> {
        let found = self.savepoints.iter().rposition(|savepoint| savepoint.name.eq_ignore_ascii_case(name));
        let at = found.ok_or_else(|| Failure::new("3B001", format!("there is no savepoint {name:.64}")))?;
        self.savepoints.truncate(at + 1);
        self.read_only = self.savepoints[at].read_only;
        Ok(&self.savepoints[at])
    }

    pub(super) fn release(&mut self, name: &str) -> Result<(), Failure> {
        self.unwind(name)?;
        self.savepoints.pop();
        Ok(())
    }

    pub(super) fn roll_back_to(&mut self, name: &str) -> Result<(), Failure> {
        let Savepoint { writes, settings, .. } = self.unwind(name)?;
        let before = *writes;
        self.settings = settings.clone();
        undo(self.writes - before)
    }
}
