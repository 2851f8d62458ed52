//! What Tab offers.

use rustyline::completion::Completer;
use rustyline::highlight::Highlighter;
use rustyline::hint::Hinter;
use rustyline::validate::Validator;
use rustyline::{Context, Helper};
use trawl::api::NetworkSchema;
use trawl_sql::{PEER_COLUMN, quote_name};

use super::COMMANDS;
use crate::output::printable;

const KEYWORDS: &str = "SELECT DISTINCT FROM WHERE GROUP ORDER HAVING LIMIT JOIN BETWEEN CUBE ROLLUP GROUPING EXPLAIN \
    INSERT INTO VALUES UPDATE DELETE CREATE TABLE";
const BEFORE_A_TABLE: [&str; 6] = ["from", "join", "into", "update", "table", ".schema"];

pub(super) struct Names(pub(super) NetworkSchema);

impl Names {
    /// Where the word before `at` begins, and what it could become.
    fn offers(&self, line: &str, at: usize) -> (usize, Vec<String>) {
        let is_letter = |c: char| c.is_alphanumeric() || c == '_';
        let before = line[..at].trim_end_matches(is_letter);
        let tables = self
            .0
            .tables
            .iter()
            .map(|table| (&table.name, &table.columns))
            .chain(self.0.views.iter().map(|view| (&view.name, &view.columns)));
        let previous = before.split_whitespace().next_back().unwrap_or_default().to_lowercase();
        let (start, mut names): (usize, Vec<String>) = if before.trim_start() == "." {
            (before.len() - 1, COMMANDS.iter().map(|(name, _)| (*name).to_owned()).collect())
        } else if BEFORE_A_TABLE.contains(&previous.as_str()) {
            (before.len(), tables.map(|(name, _)| name.clone()).collect())
        } else {
            let is_named =
                |name: &str| line.split(|c| !is_letter(c)).any(|word| word.eq_ignore_ascii_case(name));
            let names_any = tables.clone().any(|(name, _)| is_named(name));
            let columns =
                tables.filter(|(name, _)| !names_any || is_named(name)).flat_map(|(_, columns)| columns);
            let words = KEYWORDS
                .split_whitespace()
                .filter(|_| at > before.len() && !before.ends_with('.'))
                .chain([PEER_COLUMN]);
            (
                before.len(),
                columns.map(|column| column.name.clone()).chain(words.map(str::to_owned)).collect(),
            )
        };
        // Other owners choose the names, and the editor would print them as they are.
        names.retain(|name| {
            name.to_lowercase().starts_with(&line[start..at].to_lowercase()) && printable(name) == **name
        });
        names.sort();
        names.dedup();
        let is_bare = |name: &str| {
            start < before.len() || (name.chars().all(is_letter) && !name.starts_with(char::is_numeric))
        };
        (start, names.into_iter().map(|name| if is_bare(&name) { name } else { quote_name(&name) }).collect())
    }
}

impl Completer for Names {
    type Candidate = String;

    fn complete(&self, line: &str, at: usize, _: &Context<'_>) -> rustyline::Result<(usize, Vec<String>)> {
        Ok(self.offers(line, at))
    }
}

impl Hinter for Names {
    type Hint = String;
}

impl Highlighter for Names {}
impl Validator for Names {}
impl Helper for Names {}
