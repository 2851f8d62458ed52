//! What `cat` leaves where it joins two files: a byte-order mark, and the second file's header.

use std::io::{self, BufRead, Read};

use super::header::is_word;
use super::record::InputRecord;

pub(super) const BOM: &[u8] = "\u{feff}".as_bytes();

/// UTF-8 without the byte-order marks that begin a line.
pub(super) struct WithoutBoms<R> {
    text: R,
    /// How many bytes of a mark the line has begun with. `None` further along a line.
    matched: Option<usize>,
    kept: io::Cursor<Vec<u8>>,
}

impl<R> WithoutBoms<R> {
    pub(super) fn new(text: R) -> Self {
        Self { text, matched: Some(0), kept: io::Cursor::default() }
    }
}

impl<R: BufRead> Read for WithoutBoms<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let is_line_end = |byte: &u8| matches!(byte, b'\r' | b'\n');
        while self.kept.fill_buf()?.is_empty() {
            self.kept.set_position(0);
            let (chunk, kept) = (self.text.fill_buf()?, self.kept.get_mut());
            kept.clear();
            if chunk.is_empty() {
                kept.extend(&BOM[..self.matched.take().unwrap_or(0)]);
                break;
            }
            if self.matched.unwrap_or(0) == 0 && !chunk.contains(&BOM[0]) {
                kept.extend_from_slice(chunk);
                self.matched = chunk.last().is_some_and(is_line_end).then_some(0);
            } else {
                for byte in chunk {
                    self.matched = match self.matched {
                        Some(count) if *byte == BOM[count] => Some((count + 1) % BOM.len()),
                        matched => {
                            kept.extend(BOM[..matched.unwrap_or(0)].iter().chain([byte]));
                            is_line_end(byte).then_some(0)
                        }
                    };
                }
            }
            let length = chunk.len();
            self.text.consume(length);
        }
        self.kept.read(buffer)
    }
}

/// The same letters, whatever their case and spacing.
fn is_same_name(name: &str, text: &str) -> bool {
    fn letters(name: &str) -> impl Iterator<Item = char> {
        name.chars().filter(|c| !c.is_whitespace() && !"_\x1a".contains(*c)).flat_map(char::to_lowercase)
    }
    letters(name).eq(letters(text))
}

/// A cheap test, since every row takes it: one of the first two fields is some column's name.
fn may_be_header(header: &InputRecord, record: &InputRecord) -> bool {
    record.filled().take(2).any(|text| header.filled().any(|name| name.eq_ignore_ascii_case(text)))
        || header.filled().next().zip(record.filled().next()).is_some_and(|(a, b)| is_same_name(a, b))
}

/// If `record` has the header's names and no others: the field at which it has each of them.
pub(super) fn column_order(header: &InputRecord, record: &InputRecord) -> Option<Vec<usize>> {
    if !may_be_header(header, record) {
        return None;
    }
    let mut left: Vec<usize> = (0..record.len().max(header.len())).collect();
    let find = |name| Some(left.remove(left.iter().position(|at| is_same_name(name, record.get(*at).text))?));
    let order = header.texts.iter().map(find).collect::<Option<_>>()?;
    left.into_iter().all(|at| !record.is_filled(at)).then_some(order)
}

/// Whether `record` has nothing but words, and half of the header's names or more.
pub(super) fn resembles_header(header: &InputRecord, record: &InputRecord) -> bool {
    let names = header.filled().count();
    let shared =
        || header.filled().filter(|name| record.filled().any(|text| is_same_name(name, text))).count();
    may_be_header(header, record)
        && record.filled().count() >= names
        && record.filled().all(is_word)
        && 2 * shared() >= names
}

/// If a file lacks its last line end, the next one's header runs on from its last field. Returns the row without it.
pub(super) fn strip_header(header: &InputRecord, record: &InputRecord) -> Option<InputRecord> {
    let last = header.len().checked_sub(1)?;
    if record.len() != 2 * last + 1 || !record.texts.iter().skip(last + 1).eq(header.texts.iter().skip(1)) {
        return None;
    }
    let (joined, name) = (record.get(last).text, header.get(0).text);
    let rest = joined
        .strip_suffix(name)
        .or_else(|| joined.strip_suffix('"')?.strip_suffix(name)?.strip_suffix('"'))?;
    // With one column, only a mark shows that the name is not the end of a value.
    let value = rest.strip_suffix('\u{feff}').or((last > 0).then_some(rest))?;
    let texts = record.texts.iter().take(last).chain([value]).collect();
    Some(InputRecord { texts, ..InputRecord::at_line(record.line) })
}
