//! Values that can be read in two ways: with a decimal point or a comma, or with the day or the month first.

use std::fmt;

use crate::transfer::import::Error;

/// A value for a message.
#[derive(Clone)]
pub(super) struct Example {
    line: u64,
    text: String,
}

/// What a column's values show. The two readings have the numbers 0 and 1.
#[derive(Default)]
pub(super) struct Ambiguity {
    /// The first value that has only this reading.
    pub(super) only: [Option<Example>; 2],
    /// The first whose two readings differ.
    pub(super) either: Option<Example>,
}

/// The reading that another column of the file needs.
#[derive(Clone)]
pub(super) struct Precedent {
    pub(super) reading: usize,
    pub(super) column: String,
    pub(super) example: Example,
}

/// Keeps the first.
pub(super) fn note(example: &mut Option<Example>, line: u64, text: &str) {
    example.get_or_insert_with(|| Example { line, text: text.trim().chars().take(40).collect() });
}

impl fmt::Display for Example {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} on line {}", self.text, self.line)
    }
}

impl Ambiguity {
    pub(super) fn count<T: PartialEq>(&mut self, readings: &[Option<T>; 2], line: u64, text: &str) {
        match readings {
            [Some(first), Some(second)] if first == second => {}
            [Some(_), Some(_)] => note(&mut self.either, line, text),
            [first, _] => note(&mut self.only[usize::from(first.is_none())], line, text),
        }
    }

    pub(super) fn precedent(&self, column: &str) -> Option<Precedent> {
        let (reading, example) = match &self.only {
            [Some(example), None] => (0, example),
            [None, Some(example)] => (1, example),
            _ => return None,
        };
        Some(Precedent { reading, column: column.to_owned(), example: example.clone() })
    }

    /// By the flag, or else by the column's own values. `None` if those leave it open.
    pub(super) fn choose(
        &self,
        column: &str,
        flag: Option<usize>,
        flags: [&str; 2],
    ) -> Result<Option<usize>, Error> {
        match (flag, &self.only) {
            (Some(flag), only) if let Some(other) = &only[1 - flag] => Err(Error::Input(format!(
                "{column} has {other}, which does not go with {}; correct it, or pass {}",
                flags[flag],
                flags[1 - flag]
            ))),
            (Some(flag), _) => Ok(Some(flag)),
            (None, [Some(first), Some(second)]) => Err(Error::Input(format!(
                "{column} has {first}, which needs {}, and {second}, which needs {}; write them all in one way",
                flags[0], flags[1]
            ))),
            (None, [None, None]) => Ok(self.either.is_none().then_some(0)),
            (None, [first, _]) => Ok(Some(usize::from(first.is_none()))),
        }
    }

    pub(super) fn undecided(&self, column: &str, flags: [&str; 2]) -> Error {
        let example = self.either.as_ref().map(Example::to_string).unwrap_or_default();
        Error::Input(format!(
            "{column} has {example}, which can be read in two ways; pass {} or {}",
            flags[0], flags[1]
        ))
    }
}

impl Precedent {
    /// The first, if they all agree.
    pub(super) fn agreed(mut precedents: impl Iterator<Item = Self>) -> Option<Self> {
        precedents.next().filter(|first| precedents.all(|other| other.reading == first.reading))
    }

    /// What is said of a value that was read in its way.
    pub(super) fn followed(&self, flags: [&str; 2]) -> String {
        format!(
            "can be read in two ways, and was read as with {} because {} has {}; the other way is {}",
            flags[self.reading],
            self.column,
            self.example,
            flags[1 - self.reading]
        )
    }
}
