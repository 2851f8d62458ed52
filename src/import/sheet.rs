//! Records, and finding the table among the rows of a CSV file or a worksheet.

use csv::StringRecord;

use super::numbers::Spelling;
use super::{Error, Options, dates, numbers};

/// The header must be among so many rows that are not empty.
const PREAMBLE_ROWS: usize = 50;
const PREAMBLE_BYTES: usize = 1 << 20;

pub(super) type Sink<'a> = &'a mut dyn FnMut(&Record) -> Result<(), Error>;

#[derive(Clone, Default)]
pub(super) struct Record {
    pub(super) line: u64,
    pub(super) texts: StringRecord,
    /// Empty if the format has nothing but text.
    pub(super) marks: Vec<Mark>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mark {
    Written,
    Number,
    Null,
}

#[derive(Clone, Copy)]
pub(super) enum Field<'a> {
    /// As a person might have typed it.
    Written(&'a str),
    /// The format itself says that it is one, so it has a decimal point and no grouping.
    Number(&'a str),
    Null,
}

/// What is known once a file has been read.
#[derive(Default)]
pub(super) struct Layout {
    pub(super) header: Vec<String>,
    pub(super) warnings: Vec<String>,
    /// Its delimiter is the one that is used where the comma is the decimal mark.
    pub(super) favours_commas: bool,
}

/// Takes all rows that are not blank lines, and passes on those of the table.
pub(super) struct Sheet<'a> {
    sink: Sink<'a>,
    header_line: Option<u64>,
    /// A worksheet's rows end where their values do.
    is_ragged: bool,
    preamble: Vec<Record>,
    header: Option<Record>,
    skipped_above: Option<Record>,
    empty_rows: u64,
    repeated_headers: u64,
    /// It is a total if nothing follows.
    last_total: Option<u64>,
}

impl<'a> Field<'a> {
    pub(super) fn text(self) -> &'a str {
        if let Self::Written(text) | Self::Number(text) = self { text } else { "" }
    }
}

impl Record {
    pub(super) fn len(&self) -> usize {
        self.texts.len()
    }

    pub(super) fn get(&self, at: usize) -> Field<'_> {
        match (self.texts.get(at), self.marks.get(at)) {
            (None, _) | (_, Some(Mark::Null)) => Field::Null,
            (Some(text), Some(Mark::Number)) => Field::Number(text),
            (Some(text), _) => Field::Written(text),
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Field<'_>> {
        (0..self.len()).map(|at| self.get(at))
    }

    pub(super) fn push(&mut self, text: &str, mark: Mark) {
        self.texts.push_field(text);
        self.marks.push(mark);
    }

    fn filled(&self) -> impl Iterator<Item = &str> {
        self.texts.iter().map(str::trim).filter(|text| !text.is_empty())
    }
}

impl<'a> Sheet<'a> {
    pub(super) fn new(options: &Options, is_ragged: bool, sink: Sink<'a>) -> Self {
        let (preamble, header, skipped_above, empty_rows, repeated_headers, last_total) = Default::default();
        Self {
            sink,
            header_line: options.header,
            is_ragged,
            preamble,
            header,
            skipped_above,
            empty_rows,
            repeated_headers,
            last_total,
        }
    }

    pub(super) fn push(&mut self, record: &mut Record) -> Result<(), Error> {
        if self.header.is_some() {
            return self.pass_on(record);
        }
        if self.header_line.is_none_or(|line| record.line >= line)
            && (!self.preamble.is_empty() || record.filled().next().is_some())
        {
            self.preamble.push(record.clone());
        }
        let bytes: usize = self.preamble.iter().map(|record| record.texts.as_slice().len()).sum();
        if self.preamble.len() >= PREAMBLE_ROWS || bytes > PREAMBLE_BYTES {
            self.find_header()
        } else {
            Ok(())
        }
    }

    /// A title, or a note such as "Exported:,Monday", fills much less of its row than the header does.
    fn find_header(&mut self) -> Result<(), Error> {
        let mut rows = std::mem::take(&mut self.preamble);
        let mut counts: Vec<usize> =
            rows.iter().map(|row| row.filled().count()).filter(|count| *count > 0).collect();
        counts.sort_unstable();
        let usual = counts.get(counts.len() / 2).copied().unwrap_or(0);
        let is_title = |row: &Record| {
            let (count, is_indented) =
                (row.filled().count(), row.texts.get(0).is_some_and(|first| first.trim().is_empty()));
            // The header of two columns may leave the first unnamed.
            2 * count <= usual && !(is_indented && usual == 2 && count == 1 && row.len() == 2)
        };
        let at = rows.iter().position(|row| self.header_line.is_some() || !is_title(row)).unwrap_or(0);
        self.skipped_above = rows.drain(..at).next();
        if let Some(rival) = rival_header(&rows).filter(|_| self.header_line.is_none()) {
            let first = rows[0].line;
            return Err(Error::Input(format!(
                "line {first} and line {rival} both look like the header; pass --header {first} or --header {rival}"
            )));
        }
        let mut rows = rows.into_iter();
        let header = rows.next().ok_or_else(|| {
            Error::Input("the file is empty; it needs at least a line with the columns' names".to_owned())
        })?;

        let is_data = if self.skipped_above.is_some() {
            header.filled().any(is_value)
        } else {
            header.filled().all(is_value)
        };
        if is_data && self.header_line.is_none() {
            return Err(Error::Input(format!(
                "line {} holds numbers or dates rather than the columns' names; add a header, give its line with --header, or name the right --delimiter",
                header.line
            )));
        }
        self.header = Some(header);
        rows.try_for_each(|mut row| self.pass_on(&mut row))
    }

    fn pass_on(&mut self, record: &mut Record) -> Result<(), Error> {
        let Some(header) = &self.header else { return Ok(()) };
        let (line, found, wanted) = (record.line, record.len(), header.len());
        // In a file of one column, `""` is how a missing value is written.
        if record.texts.as_slice().trim().is_empty() && wanted != 1 {
            self.empty_rows += u64::from(found == wanted && !self.is_ragged);
            return Ok(());
        }
        let beyond = |record: &Record, width: usize| {
            record.texts.iter().skip(width).any(|text| !text.trim().is_empty())
        };
        if beyond(record, wanted) || (beyond(header, found) && !self.is_ragged) {
            return Err(Error::Input(format!(
                "line {line} has {found} fields, but the header on line {} has {wanted}; a field that contains the delimiter \
                 needs quotes, and --delimiter and --header name the delimiter and the header's line",
                header.line
            )));
        }
        if wanted > 1 && record.texts == header.texts {
            self.repeated_headers += 1;
            return Ok(());
        }
        record.texts.truncate(wanted);
        (found..wanted).for_each(|_| record.texts.push_field(""));
        // If the header has a space after each delimiter, the other lines' spaces are not data either.
        if wanted > 1 && header.texts.iter().skip(1).all(|name| name.starts_with(' ')) {
            record.texts.trim();
        }
        let is_total = |first: &str| {
            ["total", "totals", "grand total", "sum"]
                .iter()
                .any(|word| first.trim_end_matches(':').eq_ignore_ascii_case(word))
        };
        self.last_total = record.filled().next().is_some_and(is_total).then_some(line);
        (self.sink)(record)
    }

    pub(super) fn finish(mut self) -> Result<Layout, Error> {
        if self.header.is_none() {
            self.find_header()?;
        }
        let header = self.header.unwrap_or_default();
        let warnings = [
            self.skipped_above.map(|title| {
                let title: String = title.filled().next().unwrap_or_default().chars().take(40).collect();
                format!("line {} was taken for the header, and {title:?} above it was skipped; --header names another", header.line)
            }),
            // Spreadsheets pad their files with such lines, but they could also be rows of NULLs.
            (self.empty_rows > 0).then(|| format!("lines with nothing in any field were skipped: {}", self.empty_rows)),
            (self.repeated_headers > 0).then(|| format!("lines that repeat the header were skipped: {}", self.repeated_headers)),
            self.last_total.map(|line| format!("line {line} looks like a total, and was imported like any other row")),
        ];
        let header = header.texts.iter().map(str::to_owned).collect();
        Ok(Layout { header, warnings: warnings.into_iter().flatten().collect(), favours_commas: false })
    }
}

fn is_value(text: &str) -> bool {
    numbers::read(text).is_number() || dates::read(text).is_some()
}

/// A title may be as wide as the table. Then the next line, or the first after a gap, has nothing but words, with a
/// column of values below. Returns that line.
fn rival_header(rows: &[Record]) -> Option<u64> {
    let filled: Vec<&Record> = rows.iter().filter(|row| row.filled().next().is_some()).collect();
    let after_gap = filled.windows(2).position(|pair| pair[1].line > pair[0].line + 1).map(|at| at + 1);
    [Some(1), after_gap].into_iter().flatten().find_map(|at| {
        let (row, below) = filled.get(at..)?.split_first()?;
        let is_word = |text: &str| numbers::read(text) == Spelling::Text && !is_value(text);
        let names = || row.texts.iter().enumerate().filter(|(_, text)| !text.trim().is_empty());
        let has_values = |column: usize| {
            let texts = below.iter().map(|row| row.get(column).text());
            let mut given = texts.filter(|text| numbers::read(text) != Spelling::Null).peekable();
            given.peek().is_some() && given.all(is_value)
        };
        let is_like_a_header = row.texts != filled[0].texts
            && names().count() >= filled[0].filled().count().max(2)
            && row.filled().all(is_word);
        (is_like_a_header && names().any(|(column, _)| has_values(column))).then_some(row.line)
    })
}
