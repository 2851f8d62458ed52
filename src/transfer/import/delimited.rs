//! CSV and its kin: splitting text into fields.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::io::{self, Cursor, Read};

use csv::ReaderBuilder;
use trawl_sql::limits::{MIB, VALUE_BYTES};

use super::opening::not_utf8;
use super::quoting::Quoting;
use super::record::{InputRecord, Layout, Sink};
use super::sheet::Sheet;
use super::{Error, Options, Quotes};

/// Of two that fit equally well, the later is taken: a comma may also be a decimal mark.
const DELIMITERS: [u8; 4] = *b"|,;\t";
/// A record added after the file. The CSV reader takes an unclosed quote to run to the end without a
/// word, and then this is not seen as a record of its own.
const END_MARK: &str = "\u{0}end of file\u{0}";

/// Watches the bytes that the CSV reader takes. That reader's own line numbers are off after blank
/// lines and with CRLF, and it would let a record grow without bound.
#[derive(Default)]
struct Meter {
    bytes: u64,
    record_end: u64,
    /// The offsets of the line ends from `record_end` on.
    line_ends: VecDeque<u64>,
    lines_before: u64,
    quoting: Option<Quoting>,
    /// About quotes, each with the offset at which it arose.
    doubts: VecDeque<(u64, &'static str)>,
}

struct Metered<'a, R>(R, u8, &'a RefCell<Meter>);

/// `sample` is how `text` begins.
pub(super) fn read(
    sample: &[u8],
    text: impl Read,
    options: &Options,
    sink: Sink<'_>,
) -> Result<Layout, Error> {
    // Excel takes this first line to name the delimiter.
    let declared = if let [b's', b'e', b'p', b'=', delimiter, b'\r' | b'\n', ..] = sample {
        Some(*delimiter)
    } else {
        None
    };
    let delimiter = match options.delimiter.map(u8::try_from).or(declared.map(Ok)) {
        Some(Ok(delimiter)) if delimiter.is_ascii() && !b"\"\r\n".contains(&delimiter) => delimiter,
        Some(_) => {
            return Err(Error::Input("--delimiter takes one ASCII character, other than a quote".to_owned()));
        }
        None => detect_delimiter(sample, options.quotes),
    };
    let meter = RefCell::new(Meter { quoting: Quoting::new(delimiter, options.quotes), ..Meter::default() });
    let line_end = if sample.contains(&b'\n') || !sample.contains(&b'\r') { '\n' } else { '\r' };
    let whole = text.chain(Cursor::new(format!("{line_end}{END_MARK}{line_end}")));
    let mut reader = dialect(delimiter, options.quotes).from_reader(Metered(whole, line_end as u8, &meter));
    let (mut sheet, mut record) = (Sheet::new(options, false, sink), InputRecord::default());
    loop {
        let read = reader.read_record(&mut record.texts);
        let (last_line, all) =
            (meter.borrow_mut().end_record(reader.position().byte()), record.texts.as_slice());
        let is_unclosed = all.strip_suffix(line_end).is_some_and(|rest| rest.ends_with(END_MARK));
        let line = (last_line + u64::from(is_unclosed)).saturating_sub(all.matches(line_end).count() as u64);
        let doubt =
            meter.borrow_mut().take_doubt().filter(|_| options.header.is_none_or(|header| line >= header));
        match read.map_err(csv::Error::into_kind) {
            Ok(true) if !is_unclosed && let Some(doubt) = doubt => {
                return Err(Error::Input(format!("line {line}: {doubt}")));
            }
            Ok(_) if all == END_MARK => {
                return Ok(Layout { favours_commas: delimiter == b';', ..sheet.finish()? });
            }
            // Files that were joined may each have that first line.
            Ok(true) if (declared.is_some() && line == 1) || (all == "sep=" && record.len() == 2) => {}
            // DOS ended its files with that character.
            Ok(true) if all == "\x1a" => {}
            Ok(true) if !is_unclosed => (record.line = line, sheet.push(&mut record)?).1,
            Ok(_) => {
                return Err(Error::Input(format!(
                    "a quote opened on line {line} is never closed; inside quotes, write a quote as \"\", or pass --quotes none if the file has no quoting"
                )));
            }
            Err(csv::ErrorKind::Utf8 { .. }) => return Err(not_utf8(line)),
            Err(csv::ErrorKind::Io(error)) => return Err(Error::Input(format!("near line {line}: {error}"))),
            Err(other) => return Err(Error::Input(format!("near line {line}: {other:?}"))),
        }
    }
}

impl Meter {
    /// Notes that a record ends before the offset `end`, and returns the line of its last byte.
    fn end_record(&mut self, end: u64) -> u64 {
        self.record_end = end;
        while self.line_ends.pop_front_if(|offset| *offset + 1 < end).is_some() {
            self.lines_before += 1;
        }
        self.lines_before + 1
    }

    /// The first about the record that has just ended.
    fn take_doubt(&mut self) -> Option<&'static str> {
        let count = self.doubts.partition_point(|(offset, _)| *offset < self.record_end);
        self.doubts.drain(..count).next().map(|(_, doubt)| doubt)
    }
}

impl<R: Read> Read for Metered<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let meter = &mut *self.2.borrow_mut();
        if meter.bytes - meter.record_end > VALUE_BYTES as u64 {
            return Err(io::Error::other(format!(
                "a record may take {} MiB; is a quote left open?",
                VALUE_BYTES / MIB
            )));
        }
        let length = self.0.read(buffer)?;
        let offsets = (meter.bytes..).zip(&buffer[..length]);
        if let Some(quoting) = &mut meter.quoting {
            meter
                .doubts
                .extend(offsets.clone().filter_map(|(offset, byte)| Some((offset, quoting.check(*byte)?))));
        }
        meter.line_ends.extend(offsets.filter(|(_, byte)| **byte == self.1).map(|(offset, _)| offset));
        meter.bytes += length as u64;
        Ok(length)
    }
}

fn dialect(delimiter: u8, quotes: Option<Quotes>) -> ReaderBuilder {
    let mut builder = ReaderBuilder::new();
    builder.delimiter(delimiter).quoting(quotes != Some(Quotes::None)).has_headers(false).flexible(true);
    builder
}

/// The delimiter that splits most of the first records into as many fields. Failing that, the file has one column.
fn detect_delimiter(sample: &[u8], quotes: Option<Quotes>) -> u8 {
    let fit = |delimiter: &u8| {
        let records =
            dialect(*delimiter, quotes).from_reader(sample).into_byte_records().map_while(Result::ok);
        let mut widths = BTreeMap::<usize, usize>::new();
        records
            .filter(|r| !r.as_slice().trim_ascii().is_empty())
            .take(50)
            .for_each(|r| *widths.entry(r.len()).or_default() += 1);
        let unsplit = widths.remove(&1).unwrap_or(0);
        widths.into_iter().map(|(width, count)| (count, width)).max().filter(|(count, _)| *count >= unsplit)
    };
    DELIMITERS
        .into_iter()
        .filter_map(|delimiter| Some((fit(&delimiter)?, delimiter)))
        .max_by_key(|(fit, _)| *fit)
        .map_or(b',', |(_, delimiter)| delimiter)
}
