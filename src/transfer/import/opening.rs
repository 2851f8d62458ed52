//! From a file's bytes to its records: decompression, decoding, and telling the format.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read, Seek, Write};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::bufread::MultiGzDecoder;

use super::concatenation::WithoutBoms;
use super::record::{Layout, Sink};
use super::{Error, Options, delimited, json, workbook};

const SAMPLE_BYTES: u64 = 64 * 1024;
const MAX_WORKBOOK_BYTES: u64 = 1 << 30;

/// Hands every record but the header to `sink`.
pub(super) fn read(mut file: &File, options: &Options, sink: Sink<'_>) -> Result<Layout, Error> {
    file.rewind().map_err(unreadable)?;
    let mut raw = BufReader::new(file);
    let is_gzip = raw.fill_buf().map_err(unreadable)?.starts_with(&[0x1f, 0x8b]);
    let (start, bytes) =
        sampled(if is_gzip { Box::new(MultiGzDecoder::new(raw)) as Box<dyn Read> } else { Box::new(raw) })?;
    if start.starts_with(b"PK\x03\x04") {
        return workbook::read(temporary_copy(bytes.take(MAX_WORKBOOK_BYTES))?, options, sink);
    }
    let refusals: [(&[u8], &str); 4] = [
        (b"SQLite format 3\0", "this is a SQLite database; serve it with `trawl serve --db` instead"),
        (
            b"\xd0\xcf\x11\xe0",
            "this is an old .xls workbook, or one with a password; save it as .xlsx without one",
        ),
        (b"\xff\xfe\0\0", "this is UTF-32; save it as UTF-8"),
        (b"PAR1\x15", "this is a Parquet file; export it as CSV"),
    ];
    if let Some((_, refusal)) = refusals.into_iter().find(|(magic, _)| start.starts_with(magic)) {
        return Err(Error::Input(refusal.to_owned()));
    }
    let mut decoder = DecodeReaderBytesBuilder::new();
    // UTF-8 passes through unchecked, so that the line of a bad byte can be named.
    decoder.encoding(encoding(&start, options)?).bom_override(true).utf8_passthru(true).strip_bom(true);
    let (sample, text) = sampled(WithoutBoms::new(BufReader::new(decoder.build(bytes))))?;
    let lines = sample.split(|byte| *byte == b'\n').filter(|line| !json::is_remark(line));
    let mut marks = lines.flatten().filter(|byte| !byte.is_ascii_whitespace());
    match (marks.next(), marks.next()) {
        _ if sample.iter().take_while(|byte| **byte != b'\n').any(|byte| *byte == 0) => Err(Error::Input(
            "line 1 is not text; import reads CSV, TSV, JSON, JSON Lines and xlsx".to_owned(),
        )),
        (Some(b'{'), Some(b'"' | b'}')) | (Some(b'['), Some(b'{' | b'[' | b']'))
            if options.delimiter.is_none() =>
        {
            json::read(text, sink)
        }
        _ => delimited::read(&sample, text, options, sink),
    }
}

/// The first bytes, and all of them.
fn sampled<'a>(mut source: impl Read + 'a) -> Result<(Vec<u8>, impl Read + 'a), Error> {
    let mut sample = Vec::new();
    source.by_ref().take(SAMPLE_BYTES).read_to_end(&mut sample).map_err(unreadable)?;
    Ok((sample.clone(), Cursor::new(sample).chain(source)))
}

/// `None` for UTF-8. Without a byte-order mark, UTF-16 shows by the zero beside each delimiter and digit.
fn encoding(start: &[u8], options: &Options) -> Result<Option<&'static Encoding>, Error> {
    if let Some(label) = &options.encoding {
        let unknown =
            || Error::Input(format!("{label} is no known encoding; try utf-8, utf-16le or windows-1252"));
        return Ok(Some(Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(unknown)?)
            .filter(|named| *named != UTF_8));
    }
    let zeros = |side: usize| start.iter().skip(side).step_by(2).filter(|byte| **byte == 0).count();
    let shows = |side: usize| zeros(side) > start.len() / 20 && zeros(side) > 8 * zeros(1 - side);
    Ok([(1, UTF_16LE), (0, UTF_16BE)]
        .into_iter()
        .find(|(side, _)| shows(*side))
        .map(|(_, encoding)| encoding))
}

pub(super) fn unreadable(error: io::Error) -> Error {
    Error::Input(format!("cannot read the file: {error}"))
}

pub(super) fn not_utf8(line: u64) -> Error {
    Error::Input(format!(
        "line {line} is not UTF-8; name the file's encoding, such as --encoding windows-1252"
    ))
}

fn temporary_copy(mut bytes: impl Read) -> Result<File, Error> {
    let (mut copy, mut chunk) =
        (tempfile::tempfile().map_err(trawl_sql::Error::from)?, vec![0; SAMPLE_BYTES as usize]);
    while let length @ 1.. = bytes.read(&mut chunk).map_err(unreadable)? {
        trawl_sql::disk::claim(length as u64)?;
        copy.write_all(&chunk[..length]).map_err(trawl_sql::Error::from)?;
    }
    Ok(copy)
}
