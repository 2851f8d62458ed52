//! JSON: objects in an array, on lines of their own, or one after another. Only one is in memory at a time.

use std::collections::HashMap;
use std::fmt;
use std::io::{BufReader, Read};

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;
use trawl_sql::limits::{MIB, VALUE_BYTES};

use super::concatenation::BOM;
use super::opening::{not_utf8, unreadable};
use super::record::{FieldKind, InputRecord, Layout, Sink};
use super::{Error, check_width};

const LONGEST_REMARK: usize = 64 * 1024;
/// They are not JSON, but Python and others write them.
const NON_FINITE: [&str; 2] = ["NaN", "Infinity"];

/// An object's members in order, with numbers as they are spelled.
struct Members<'a>(Vec<(String, &'a RawValue)>);

/// An object that stands in no other.
struct Object<'a> {
    line: u64,
    text: &'a str,
    is_in_array: bool,
}

/// What the objects that stand in no other are.
enum Shape {
    Unknown,
    /// The first has members beside an array of objects. It wraps the rows if no other follows.
    Held {
        line: u64,
        text: String,
    },
    /// Each has nothing but an array of rows.
    Wrappers,
    Rows,
}

struct Columns<'a> {
    layout: Layout,
    places: HashMap<String, usize>,
    sink: Sink<'a>,
}

pub(super) fn read(text: impl Read, sink: Sink<'_>) -> Result<Layout, Error> {
    let mut columns = Columns { layout: Layout::default(), places: HashMap::new(), sink };
    let mut shape = Shape::Unknown;
    let first_remark = split(text, 1, &mut |object| {
        shape = columns.add_outermost(std::mem::replace(&mut shape, Shape::Rows), &object)?;
        Ok(())
    })?;
    columns
        .layout
        .warnings
        .extend(first_remark.map(|line| format!("comments were left out, the first on line {line}")));
    if let Shape::Held { line, text } = shape {
        columns.add_wrapped(line, &text)?;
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

/// Hands over each object, and returns the line of the first remark.
fn split(
    text: impl Read,
    mut line: u64,
    take: &mut dyn FnMut(Object<'_>) -> Result<(), Error>,
) -> Result<Option<u64>, Error> {
    let (mut object, mut began, mut depth) = (Vec::new(), line, 0_usize);
    let (mut is_in_string, mut is_escaped, mut is_in_array) = (false, false, false);
    let (mut bytes, mut first_remark) = (BufReader::new(text).bytes(), None);
    while let Some(byte) = bytes.next() {
        let byte = byte.map_err(unreadable)?;
        line += u64::from(byte == b'\n');
        match byte {
            _ if is_in_string => {
                (is_in_string, is_escaped) = (is_escaped || byte != b'"', !is_escaped && byte == b'\\')
            }
            b'{' if depth == 0 => (began, depth) = (line, 1),
            b'[' | b']' if depth == 0 && is_in_array == (byte == b']') => is_in_array = !is_in_array,
            // Files that were joined may each begin with one.
            _ if depth == 0 && BOM.contains(&byte) => {}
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
            take(Object { line: began, text, is_in_array })?;
            object.clear();
        }
    }
    if depth > 0 || is_in_array {
        return Err(Error::Input(format!(
            "the JSON from line {began} on is never closed; is the file cut short?"
        )));
    }
    Ok(first_remark)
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

/// An object's names and the text of their values.
fn members(line: u64, object: &str) -> Result<Vec<(String, &str)>, Error> {
    // Parses `text`, and takes each value from the same place in `object`.
    let read = |text: &str| {
        let Members(members) = parse(line, text)?;
        let original = |value: &str| &object[value.as_ptr().addr() - text.as_ptr().addr()..][..value.len()];
        Ok(members.into_iter().map(|(name, value)| (name, original(value.get()))).collect())
    };
    read(object).or_else(|_: Error| read(&mask_non_finite(object)))
}

/// Writes digits over each bare `NaN` and `Infinity`, so that the text parses and nothing in it moves.
fn mask_non_finite(json: &str) -> String {
    let (mut masked, mut is_in_string, mut is_escaped) = (String::with_capacity(json.len()), false, false);
    while let Some(c) = json[masked.len()..].chars().next() {
        let (before, rest) = json.split_at(masked.len());
        let is_bare = |word: &&str| {
            !is_in_string
                && rest
                    .strip_prefix(word)
                    .is_some_and(|after| after.trim_start().starts_with([',', ']', '}']))
                && before.strip_suffix('-').unwrap_or(before).trim_end().ends_with([':', ',', '['])
        };
        match NON_FINITE.into_iter().find(is_bare) {
            Some(word) => masked.extend(word.chars().map(|_| '1')),
            None => masked.push(c),
        }
        (is_in_string, is_escaped) = (is_in_string != (c == '"' && !is_escaped), !is_escaped && c == '\\');
    }
    masked
}

fn has_rows(value: &str) -> bool {
    value.strip_prefix('[').is_some_and(|rest| rest.trim_start().starts_with(['{', '[']))
}

impl Columns<'_> {
    /// Web services wrap their rows, as in `{"count": 2, "data": [...]}`, and several such replies may have been joined.
    fn add_outermost(
        &mut self,
        shape: Shape,
        &Object { line, text, is_in_array }: &Object<'_>,
    ) -> Result<Shape, Error> {
        match shape {
            Shape::Unknown if !is_in_array => match &members(line, text)?[..] {
                [(_, rows)] if has_rows(rows) => {
                    return self.add_wrapped(line, text).map(|()| Shape::Wrappers);
                }
                all if all.iter().any(|(_, value)| has_rows(value)) => {
                    return Ok(Shape::Held { line, text: text.to_owned() });
                }
                _ => {}
            },
            Shape::Wrappers => {
                return match &members(line, text)?[..] {
                    [(_, rows)] if has_rows(rows) || minified(rows) == "[]" => {
                        self.add_wrapped(line, text).map(|()| Shape::Wrappers)
                    }
                    _ => Err(Error::Input(format!(
                        "line {line}: the objects before this one each wrap an array of rows, but it does not; import the \
                         parts one at a time, or make each object a row with `jq -s . FILE | trawl import TABLE -`"
                    ))),
                };
            }
            Shape::Held { line, text } => {
                let nested = members(line, &text)?.into_iter().find(|(_, value)| has_rows(value));
                self.layout.warnings.extend(nested.map(|(name, _)| {
                    format!(
                        "each object became one row, with the objects in {name:?} as JSON text; if those are the rows, \
                         use `jq .{name} FILE | trawl import TABLE -`"
                    )
                }));
                self.add(line, &text)?;
            }
            Shape::Unknown | Shape::Rows => {}
        }
        self.add(line, text).map(|()| Shape::Rows)
    }

    fn add_wrapped(&mut self, line: u64, object: &str) -> Result<(), Error> {
        let members = members(line, object)?;
        match members.iter().filter(|(_, value)| has_rows(value)).collect::<Vec<_>>()[..] {
            [] => Ok(()),
            [(name, rows)] => {
                self.layout.warnings.extend((members.len() > 1).then(|| {
                    format!("the rows were taken from {name:?}, and the members beside it were left out")
                }));
                let before = &object.as_bytes()[..rows.as_ptr().addr() - object.as_ptr().addr()];
                split(rows.as_bytes(), line + lines_in(before), &mut |row| self.add(row.line, row.text))
                    .map(drop)
            }
            [(first, _), (second, _), ..] => Err(Error::Input(format!(
                "line {line}: both {first:?} and {second:?} hold rows; pick one, as with `jq .{first} FILE | trawl import TABLE -`"
            ))),
        }
    }

    fn add(&mut self, line: u64, object: &str) -> Result<(), Error> {
        let mut values: Vec<Option<&str>> = vec![None; self.places.len()];
        for (name, value) in members(line, object)? {
            let header = &mut self.layout.header;
            let place = *self
                .places
                .entry(name.to_lowercase())
                .or_insert_with(|| (header.push(name.clone()), values.push(None), header.len() - 1).2);
            check_width(values.len())?;
            if values[place].replace(value).is_some() {
                return Err(Error::Input(format!(
                    "the object on line {line} names {name} twice; rename one of them"
                )));
            }
        }
        let mut record = InputRecord::at_line(line);
        for value in values {
            match value.unwrap_or("null") {
                "null" => record.push("", FieldKind::Null),
                "true" => record.push("1", FieldKind::Number),
                "false" => record.push("0", FieldKind::Number),
                text if text.starts_with('"') => {
                    record.push(&parse::<String>(line, text)?, FieldKind::String)
                }
                nested if nested.starts_with(['[', '{']) => record.push(&minified(nested), FieldKind::String),
                word if word.ends_with(char::is_alphabetic) => record.push(word, FieldKind::Invalid),
                number => record.push(number, FieldKind::Number),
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
