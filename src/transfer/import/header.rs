//! Finding the header among the first rows of a CSV file or a worksheet.

use std::collections::HashSet;

use super::numbers::{self, Spelling};
use super::record::{FieldKind, InputRecord};
use super::{Error, concatenation, dates};

#[derive(Default)]
pub(super) struct Header {
    pub(super) names: InputRecord,
    /// Later than the line of `names` if merged cells spread the header over several rows.
    pub(super) last_line: u64,
    /// The rows above it that are not empty.
    pub(super) titles: Vec<InputRecord>,
}

/// Takes the header and all above it out of `rows`. If `is_named`, the user has said that the first row is the header.
pub(super) fn take(rows: &mut Vec<InputRecord>, is_named: bool) -> Result<Header, Error> {
    if rows.is_empty() {
        return Err(Error::Input(
            "the file is empty; it needs at least a line with the columns' names".to_owned(),
        ));
    }
    let widest = if is_named { 0 } else { count_titles(rows) };
    // A row of group names fills little of its width, as a title does.
    let stacked = (0..=widest).find_map(|top| {
        let (names, height) = stack(&rows[top..], is_named)?;
        (top + height > widest).then_some((top, names, height))
    });
    let (top, names, height) = stacked.unwrap_or_else(|| (widest, rows[widest].clone(), 1));
    let titles: Vec<InputRecord> = rows.drain(..top).filter(|row| row.filled().next().is_some()).collect();
    let last_line = rows[height - 1].line;
    rows.drain(..height);
    if is_named {
        return Ok(Header { names, last_line, titles });
    }
    let first = names.line;
    if let Some(rival) = rival(&names, last_line, rows) {
        return Err(Error::Input(format!(
            "line {first} and line {rival} both look like the header; pass --header {first} or --header {rival}"
        )));
    }
    if if titles.is_empty() { names.filled().all(is_value) } else { names.filled().any(is_value) } {
        return Err(Error::Input(format!(
            "line {first} holds numbers or dates rather than the columns' names; add a header, give its line with --header, or name the right --delimiter"
        )));
    }
    Ok(Header { names, last_line, titles })
}

/// A title, or a note such as "Exported:,Monday", fills much less of its row than the header does.
fn count_titles(rows: &[InputRecord]) -> usize {
    let mut counts: Vec<usize> =
        rows.iter().map(|row| row.filled().count()).filter(|count| *count > 0).collect();
    counts.sort_unstable();
    let usual = counts.get(counts.len() / 2).copied().unwrap_or(0);
    let is_title = |row: &InputRecord| {
        let count = row.filled().count();
        // A merged name stands for each of its columns, but a merged title is alone in its row.
        let covered: usize =
            row.merges.iter().filter(|_| count > 1).map(|merge| merge.last - merge.first).sum();
        let is_header = |row: &InputRecord| row.filled().count() >= usual && row.filled().all(is_word);
        let has_header_below = || rows.iter().any(|below| below.line > row.line && is_header(below));
        let count = if covered > 0 && !has_header_below() { count + covered } else { count };
        // The header of two columns may leave the first unnamed.
        2 * count <= usual && !(!row.is_filled(0) && usual == 2 && count == 1 && row.len() == 2)
    };
    rows.iter().position(|row| !is_title(row)).unwrap_or(0)
}

/// The names of a header that merged cells spread over several rows, and the number of those.
fn stack(rows: &[InputRecord], is_named: bool) -> Option<(InputRecord, usize)> {
    let (mut names, mut height) = (rows.first()?.clone(), 1);
    while let [upper, lower, below @ ..] = &rows[height - 1..] {
        // Without a cell that joins the two rows, only its words tell the lower one from data.
        let is_joined = lower.merges.iter().any(|merge| merge.began_above);
        let is_words =
            !is_named && lower.filled().all(is_word) && below.iter().any(|row| row.filled().any(is_value));
        if !(is_joined || is_words) || !subdivides(upper, lower) {
            break;
        }
        let mut joined = InputRecord { merges: lower.merges.clone(), ..InputRecord::at_line(names.line) };
        for at in 0..names.len().max(lower.len()) {
            let group = upper.merges.iter().find(|merge| (merge.first..=merge.last).contains(&at));
            let name = match (lower.is_filled(at) && !began_above(lower, at), group) {
                (true, group) => {
                    format!(
                        "{} {}",
                        names.get(group.map_or(at, |merge| merge.first)).text,
                        lower.get(at).text
                    )
                }
                (false, _) => names.get(at).text.to_owned(),
            };
            joined.push(name.trim(), FieldKind::String);
        }
        (names, height) = (joined, height + 1);
    }
    (height > 1).then(|| (shortened(names, &rows[height - 1]), height))
}

/// Leaves out the groups' names if those of the lowest row tell the columns apart.
fn shortened(names: InputRecord, lowest: &InputRecord) -> InputRecord {
    let name = |at: usize| if lowest.is_filled(at) { lowest.get(at).text } else { names.get(at).text };
    let short = InputRecord { texts: (0..names.len()).map(name).collect(), ..names.clone() };
    let mut seen = HashSet::new();
    let is_enough = short.filled().all(|name| is_word(name) && seen.insert(name.to_lowercase()));
    if is_enough { short } else { names }
}

fn began_above(row: &InputRecord, at: usize) -> bool {
    row.merges.iter().any(|merge| merge.first == at && merge.began_above)
}

/// Whether `lower` has several names under each of `upper`'s merged names, and none under its others.
fn subdivides(upper: &InputRecord, lower: &InputRecord) -> bool {
    let names = || (0..upper.len()).filter(|at| upper.is_filled(*at));
    let is_title = names().count() == 1 && names().next() <= (0..lower.len()).find(|at| lower.is_filled(*at));
    let parts = |at: usize| {
        let group = upper.merges.iter().find(|merge| merge.first == at && merge.last > at)?;
        Some((at..=group.last).filter(|at| lower.is_filled(*at)).count()).filter(|_| !began_above(lower, at))
    };
    lower.line == upper.line + 1
        && !is_title
        && names().any(|at| parts(at).is_some())
        && names()
            .all(|at| parts(at).map_or(!lower.is_filled(at) || began_above(lower, at), |parts| parts > 1))
}

fn is_value(text: &str) -> bool {
    numbers::read(text).is_number() || dates::read(text).is_some()
}

pub(super) fn is_word(text: &str) -> bool {
    numbers::read(text) == Spelling::Text && dates::read(text).is_none()
}

/// A title may be as wide as the table. Then the next line, or the first after a gap, has nothing but words, with a
/// column of values below. Returns that line.
fn rival(names: &InputRecord, last_line: u64, rows: &[InputRecord]) -> Option<u64> {
    let filled: Vec<&InputRecord> = rows.iter().filter(|row| row.filled().next().is_some()).collect();
    let lines_before = std::iter::once(last_line).chain(filled.iter().map(|row| row.line));
    let after_gap = filled.iter().zip(lines_before).position(|(row, before)| row.line > before + 1);
    [Some(0), after_gap].into_iter().flatten().find_map(|at| {
        let (row, below) = filled.get(at..)?.split_first()?;
        let has_values = |column: usize| {
            let fields = below.iter().map(|row| row.get(column)).filter(|field| !field.is_null());
            let mut given = fields.filter(|field| !numbers::read(field.text).is_missing()).peekable();
            given.peek().is_some() && given.all(|field| is_value(field.text))
        };
        let is_like_a_header = concatenation::column_order(names, row).is_none()
            && concatenation::strip_header(names, row).is_none()
            && row.filled().count() >= names.filled().count().max(2)
            && row.filled().all(is_word)
            && !row.kinds.contains(&FieldKind::Uncomputed);
        (is_like_a_header && (0..row.len()).any(|column| row.is_filled(column) && has_values(column)))
            .then_some(row.line)
    })
}
