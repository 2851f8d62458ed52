//! JSON: objects in an array, on lines of their own, or one after another. Only one is in memory at a time.

use std::collections::HashMap;
use std::fmt;
use std::io::{BufReader, Read};

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;
use trawl_sql::limits::{MIB, VALUE_BYTES};

use super::opening::{not_utf8, unreadable};
use super::sheet::{Layout, Mark, Record, Sink};
use super::{Error, check_width};

const LONGEST_REMARK: usize = 64 * 1024;

/// An object's members in order, with numbers as they are spelled.
struct Members<'a>(Vec<(String, &'a RawValue)>);

/// What stood around the objects.
struct Surroundings {
    is_array: bool,
    /// Its line.
    first_remark: Option<u64>,
}

struct Columns<'a> {
    layout: Layout,
    places: HashMap<String, usize>,
    sink: Sink<'a>,
}

pub(super) fn read(text: impl Read, sink: Sink<'_>) -> Result<Layout, Error> {
    let mut columns = Columns { layout: Layout::default(), places: HashMap::new(), sink };
    let (mut first, mut count) = (None, 0);
    let Surroundings { is_array, first_remark } = split(text, 1, &mut |line, object| {
        count += 1;
        if count == 1 {
            first = Some((line, object.to_owned()));
            return Ok(());
        }
        first.take().into_iter().try_for_each(|(line, first)| columns.add(line, &first))?;
        columns.add(line, object)
    })?;
    columns
        .layout
        .warnings
        .extend(first_remark.map(|line| format!("comments were left out, the first on line {line}")));
    if let Some((line, only)) = first {
        columns.add_only(line, &only, is_array)?;
    }
    if columns.layout.header.is_empty() {
        return Err(Error::Input(
            "the JSON has no object with any member, so there are no columns".to_owned(),
        ));
    }
    Ok(columns.layout)
}

/// A comment or a Markdown fence, as files that were pasted together have between their objects.
pub(super) fn is_remark(line: &[u8]) -> bool {
    match line.trim_ascii() {
        [b'#', ..] | [b'/', b'/', ..] => true,
        [b'`', b'`', b'`', language @ ..] => language.iter().all(u8::is_ascii_alphanumeric),
        _ => false,
    }
}

/// Hands over the text of each object with its line.
fn split(
    text: impl Read,
    mut line: u64,
    take: &mut dyn FnMut(u64, &str) -> Result<(), Error>,
) -> Result<Surroundings, Error> {
    let (mut object, mut began, mut depth) = (Vec::new(), line, 0_usize);
    let (mut is_in_string, mut is_escaped, mut is_in_array, mut had_array) = (false, false, false, false);
    let (mut bytes, mut first_remark) = (BufReader::new(text).bytes(), None);
    while let Some(byte) = bytes.next() {
        let byte = byte.map_err(unreadable)?;
        line += u64::from(byte == b'\n');
        match byte {
            _ if is_in_string => {
                (is_in_string, is_escaped) = (is_escaped || byte != b'"', !is_escaped && byte == b'\\')
            }
            b'{' if depth == 0 => (began, depth) = (line, 1),
            b'[' | b']' if depth == 0 && is_in_array == (byte == b']') => {
                (is_in_array, had_array) = (!is_in_array, true)
            }
            _ if depth == 0 && (byte == b',' || byte.is_ascii_whitespace()) => {}
            _ if depth == 0 => {
                let rest = bytes.by_ref().take_while(|byte| !matches!(byte, Ok(b'\n'))).take(LONGEST_REMARK);
                let remark: Vec<u8> =
                    [Ok(byte)].into_iter().chain(rest).collect::<Result<_, _>>().map_err(unreadable)?;
                if !is_remark(&remark) || remark.len() > LONGEST_REMARK {
                    return Err(Error::Input(format!(
                        "line {line}: each row must be a JSON object, such as {{\"city\": \"Oslo\"}}"
                    )));
                }
                first_remark.get_or_insert(line);
                line += 1;
            }
            b'"' => is_in_string = true,
            b'{' | b'[' => depth += 1,
            b'}' | b']' => depth -= 1,
            _ => {}
        }
        object.extend((depth > 0 || !object.is_empty()).then_some(byte));
        if object.len() > VALUE_BYTES {
            return Err(Error::Input(format!(
                "the object on line {began} is over {} MiB; write the rows as an array or as JSON Lines",
                VALUE_BYTES / MIB
            )));
        }
        if depth == 0 && !object.is_empty() {
            let text = str::from_utf8(&object)
                .map_err(|bad| not_utf8(began + lines_in(&object[..bad.valid_up_to()])))?;
            take(began, text)?;
            object.clear();
        }
    }
    if depth > 0 || is_in_array {
        return Err(Error::Input(format!(
            "the JSON from line {began} on is never closed; is the file cut short?"
        )));
    }
    Ok(Surroundings { is_array: had_array, first_remark })
}

fn lines_in(bytes: &[u8]) -> u64 {
    bytes.iter().filter(|byte| **byte == b'\n').count() as u64
}

fn parse<'a, T: Deserialize<'a>>(line: u64, text: &'a str) -> Result<T, Error> {
    serde_json::from_str(text).map_err(|error| {
        let cause = error.to_string();
        let line = line + (error.line() as u64).saturating_sub(1);
        Error::Input(format!(
            "line {line} is not JSON: {}",
            cause.split(" at line ").next().unwrap_or_default()
        ))
    })
}

impl Columns<'_> {
    /// Web services wrap their rows, as in `{"count": 2, "data": [...]}`.
    fn add_only(&mut self, line: u64, object: &str, is_in_array: bool) -> Result<(), Error> {
        let Members(members) = parse(line, object)?;
        let has_rows = |value: &RawValue| {
            value.get().strip_prefix('[').is_some_and(|rest| rest.trim_start().starts_with(['{', '[']))
        };
        match members.iter().filter(|(_, value)| !is_in_array && has_rows(value)).collect::<Vec<_>>()[..] {
            [] => self.add(line, object),
            [(name, rows)] => {
                self.layout.warnings.extend((members.len() > 1).then(|| {
                    format!("the rows were taken from {name:?}, and the members beside it were left out")
                }));
                let before = &object.as_bytes()[..rows.get().as_ptr().addr() - object.as_ptr().addr()];
                split(rows.get().as_bytes(), line + lines_in(before), &mut |line, row| self.add(line, row))
                    .map(drop)
            }
            [(first, _), (second, _), ..] => Err(Error::Input(format!(
                "line {line}: both {first:?} and {second:?} hold rows; pick one, as with `jq .{first} FILE | trawl import TABLE -`"
            ))),
        }
    }

    fn add(&mut self, line: u64, object: &str) -> Result<(), Error> {
        let mut values: Vec<Option<&str>> = vec![None; self.places.len()];
        for (name, value) in parse::<Members<'_>>(line, object)?.0 {
            let header = &mut self.layout.header;
            let place = *self
                .places
                .entry(name.to_lowercase())
                .or_insert_with(|| (header.push(name.clone()), values.push(None), header.len() - 1).2);
            check_width(values.len())?;
            if values[place].replace(value.get()).is_some() {
                return Err(Error::Input(format!(
                    "the object on line {line} names {name} twice; rename one of them"
                )));
            }
        }
        let mut record = Record { line, ..Record::default() };
        for value in values {
            match value.unwrap_or("null") {
                "null" => record.push("", Mark::Null),
                "true" => record.push("1", Mark::Number),
                "false" => record.push("0", Mark::Number),
                text if text.starts_with('"') => record.push(&parse::<String>(line, text)?, Mark::Written),
                nested if nested.starts_with(['[', '{']) => record.push(&minified(nested), Mark::Written),
                number => record.push(number, Mark::Number),
            }
        }
        (self.sink)(&record)
    }
}

/// So that a value does not depend on how the file was indented.
fn minified(json: &str) -> String {
    let (mut is_in_string, mut is_escaped) = (false, false);
    let is_kept = |c: &char| {
        (is_in_string, is_escaped) = (is_in_string != (*c == '"' && !is_escaped), !is_escaped && *c == '\\');
        is_in_string || !c.is_ascii_whitespace()
    };
    json.chars().filter(is_kept).collect()
}

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}
