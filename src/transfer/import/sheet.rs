//! Finding the table among the rows of a CSV file or a worksheet.

use std::collections::{BTreeMap, VecDeque};

use super::header::{self, Header};
use super::record::{InputRecord, Layout, Sink};
use super::{Error, Options, concatenation};

/// The header must be among so many rows that are not empty.
const PREAMBLE_ROWS: usize = 50;
const PREAMBLE_BYTES: usize = 1 << 20;

/// Takes all rows that are not blank lines, and passes on those of the table.
pub(super) struct Sheet<'a> {
    sink: Sink<'a>,
    header_line: Option<u64>,
    /// A worksheet's rows end where their values do.
    is_ragged: bool,
    preamble: Vec<InputRecord>,
    header: Option<Header>,
    /// Where each column is, since a repeat of the header put them in another order.
    order: Option<Vec<usize>>,
    /// Rows like the titles above the header. They are titles too if a repeat of the header follows.
    held: VecDeque<InputRecord>,
    seen: Irregularities,
}

/// What the warnings tell of. A single one is given by its line.
#[derive(Default)]
struct Irregularities {
    empty_rows: u64,
    repeated_headers: u64,
    repeated_title: Option<u64>,
    reordered_header: Option<u64>,
    other_header: Option<u64>,
    /// It is a total if no row follows, or a repeat of the header does.
    last_total: Option<u64>,
    inner_total: Option<u64>,
    /// By field.
    merged_down: BTreeMap<usize, u64>,
    merged_across: BTreeMap<usize, u64>,
    /// Fields with values whose name is merged into that of an earlier field, and that field.
    under_merged_name: BTreeMap<usize, usize>,
}

impl<'a> Sheet<'a> {
    pub(super) fn new(options: &Options, is_ragged: bool, sink: Sink<'a>) -> Self {
        let (preamble, header, order, held, seen) = Default::default();
        Self { sink, header_line: options.header, is_ragged, preamble, header, order, held, seen }
    }

    pub(super) fn push(&mut self, record: &mut InputRecord) -> Result<(), Error> {
        if self.header.is_some() {
            return self.classify(record);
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

    fn find_header(&mut self) -> Result<(), Error> {
        let mut rows = std::mem::take(&mut self.preamble);
        self.header = Some(header::take(&mut rows, self.header_line.is_some())?);
        rows.iter_mut().try_for_each(|row| self.classify(row))
    }

    /// Tells the table's rows from empty ones, and from the titles and headers of files that were joined to it.
    fn classify(&mut self, record: &mut InputRecord) -> Result<(), Error> {
        let Some(Header { names, titles, .. }) = &self.header else { return Ok(()) };
        // In a file of one column, `""` is how a missing value is written.
        if record.texts.as_slice().trim().is_empty() && names.len() != 1 {
            self.seen.empty_rows += u64::from(record.len() == names.len() && !self.is_ragged);
            return Ok(());
        }
        if let Some(order) = concatenation::column_order(names, record) {
            let has_titles = self.held.len() == titles.len()
                && self.held.iter().zip(titles).all(|(row, title)| is_like_title(row, title));
            if has_titles {
                self.seen.repeated_title = self.seen.repeated_title.or(self.held.front().map(|row| row.line));
                self.held.clear();
            }
            self.release(0)?;
            self.repeat_header(record.line, Some(order));
            return Ok(());
        }
        if titles.iter().any(|title| is_like_title(record, title)) {
            let most = titles.len();
            self.held.push_back(record.clone());
            return self.release(most);
        }
        if self.seen.other_header.is_none() && concatenation::resembles_header(names, record) {
            self.seen.other_header = Some(record.line);
        }
        let stripped = concatenation::strip_header(names, record).filter(|_| !self.is_ragged);
        self.release(0)?;
        let Some(mut row) = stripped else { return self.pass_on(record) };
        self.pass_on(&mut row)?;
        self.repeat_header(row.line, None);
        Ok(())
    }

    fn repeat_header(&mut self, line: u64, order: Option<Vec<usize>>) {
        self.order = order.filter(|order| !order.iter().copied().eq(0..order.len()));
        self.seen.repeated_headers += 1;
        self.seen.reordered_header = self.seen.reordered_header.or(self.order.as_ref().map(|_| line));
        self.seen.inner_total = self.seen.inner_total.or(self.seen.last_total.take());
    }

    /// Passes on all but the last `kept` of the rows that were held back.
    fn release(&mut self, kept: usize) -> Result<(), Error> {
        while self.held.len() > kept
            && let Some(mut row) = self.held.pop_front()
        {
            self.pass_on(&mut row)?;
        }
        Ok(())
    }

    fn pass_on(&mut self, record: &mut InputRecord) -> Result<(), Error> {
        let Some(Header { names, .. }) = &self.header else { return Ok(()) };
        let (line, found) = (record.line, record.len());
        let wanted = names.merges.iter().map(|merge| merge.last + 1).fold(names.len(), usize::max);
        if let Some(order) = &self.order {
            let mut ordered = InputRecord::at_line(line);
            let extra = (0..found).filter(|at| record.is_filled(*at) && !order.contains(at));
            for field in order.iter().copied().chain(extra).map(|at| record.get(at)) {
                ordered.push(field.text, field.kind);
            }
            *record = ordered;
        }
        let beyond =
            |record: &InputRecord, width: usize| (width..record.len()).any(|at| record.is_filled(at));
        if beyond(record, wanted) || (beyond(names, found) && !self.is_ragged) {
            let remedy = if self.seen.other_header == Some(line) {
                "it looks like the header of another file, so import the files one at a time"
            } else {
                "a field that contains the delimiter needs quotes, and --delimiter and --header name the delimiter and the header's line"
            };
            return Err(Error::Input(format!(
                "line {line} has {found} fields, but the header on line {} has {wanted}; {remedy}",
                names.line
            )));
        }
        record.texts.truncate(wanted);
        if record.len() < wanted {
            record.pad(wanted);
        }
        // If the header has a space after each delimiter, the other lines' spaces are not data either.
        if wanted > 1 && names.len() > 1 && names.texts.iter().skip(1).all(|name| name.starts_with(' ')) {
            record.texts.trim();
        }
        self.seen.note_row(names, record);
        (self.sink)(record)
    }

    pub(super) fn finish(mut self) -> Result<Layout, Error> {
        if self.header.is_none() {
            self.find_header()?;
        }
        self.release(0)?;
        Ok(self.seen.into_layout(&self.header.unwrap_or_default()))
    }
}

/// The same fields are filled, since the words may differ, as in "March" and "April".
fn is_like_title(row: &InputRecord, title: &InputRecord) -> bool {
    (0..row.len().max(title.len())).all(|at| row.is_filled(at) == title.is_filled(at))
}

impl Irregularities {
    fn note_row(&mut self, names: &InputRecord, row: &InputRecord) {
        let is_total = |first: &str| {
            ["total", "totals", "grand total", "sum"]
                .iter()
                .any(|word| first.trim_end_matches(':').eq_ignore_ascii_case(word))
        };
        self.last_total = row.filled().next().is_some_and(is_total).then_some(row.line);
        for merge in row.merges.iter().filter(|merge| row.is_filled(merge.first)) {
            if merge.began_above {
                self.merged_down.entry(merge.first).or_insert(row.line);
            }
            for at in (merge.first + 1..=merge.last).filter(|at| names.is_filled(*at)) {
                self.merged_across.entry(at).or_insert(row.line);
            }
        }
        for merge in &names.merges {
            let covered =
                (merge.first + 1..=merge.last).filter(|at| row.is_filled(*at) && !names.is_filled(*at));
            self.under_merged_name.extend(covered.map(|at| (at, merge.first)));
        }
    }

    fn into_layout(self, Header { names, last_line, titles }: &Header) -> Layout {
        let line = names.line;
        let warnings = [
            titles.first().map(|title| {
                let title: String = title.filled().next().unwrap_or_default().chars().take(40).collect();
                format!("line {line} was taken for the header, and {title:?} above it was skipped; --header names another")
            }),
            (*last_line > line).then(|| {
                format!("lines {line} to {last_line} have merged cells, and were taken together for the header; --header names another")
            }),
            // Spreadsheets pad their files with such lines, but they could also be rows of NULLs.
            (self.empty_rows > 0).then(|| format!("lines with nothing in any field were skipped: {}", self.empty_rows)),
            (self.repeated_headers > 0).then(|| format!("lines that repeat the header were skipped: {}", self.repeated_headers)),
            self.repeated_title.map(|line| format!("titles above a repeat of the header were skipped, the first on line {line}")),
            self.reordered_header.map(|line| format!("line {line} repeats the header in another order, and the rows below it were read in that order")),
            self.other_header.map(|line| format!("line {line} looks like the header of another file, with other columns, and was imported like any other row")),
            self.inner_total.map(|line| format!("line {line} looks like a total, and was imported like any other row")),
            self.last_total.map(|line| format!("line {line} looks like a total, and was imported like any other row")),
        ];
        let mut header: Vec<String> = names.texts.iter().map(str::to_owned).collect();
        header.resize(
            names.merges.iter().map(|merge| merge.last + 1).fold(header.len(), usize::max),
            String::new(),
        );
        let mut column_warnings = Vec::new();
        for (at, first) in self.under_merged_name {
            header[at] = format!("{} {}", names.get(first).text, at - first + 1);
            column_warnings
                .push((at, "got its name from a merged cell that heads several columns".to_owned()));
        }
        column_warnings.extend(self.merged_down.into_iter().map(|(at, line)| {
            (at, format!("has cells merged across rows, as on line {line}: each of the rows got the value, so a sum counts it for each"))
        }));
        column_warnings.extend(self.merged_across.into_iter().map(|(at, line)| {
            (at, format!("is empty where its cell is merged with one to the left, as on line {line}"))
        }));
        Layout {
            header,
            warnings: warnings.into_iter().flatten().collect(),
            column_warnings,
            favours_commas: false,
        }
    }
}
