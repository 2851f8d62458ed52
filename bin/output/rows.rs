//! An answer's rows, in each of the formats, printed as they arrive.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::io::{self, IsTerminal, Write};

use anyhow::Result;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::value::RawValue;
use trawl::Answer;
use trawl::api::DetailedSummary;

use super::cell::Cell;
use super::table::{Entry, Table};
use super::{JsonOut, printable};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum RowFormat {
    Table,
    Csv,
    /// The whole reply, as the HTTP interface gives it
    Json,
    /// One object for each row
    Jsonl,
}

/// Returns the number of rows, and what followed them.
pub(crate) fn print_answer(
    out: &mut dyn Write,
    mut answer: Answer,
    format: RowFormat,
    for_spreadsheet: bool,
) -> Result<(u64, DetailedSummary)> {
    let columns = answer.columns().map(<[String]>::to_vec);
    let rows = match (&columns, format) {
        (None, _) => 0,
        (Some(columns), RowFormat::Table) => print_table(out, &mut answer, columns)?,
        (Some(columns), RowFormat::Csv) => print_csv(out, &mut answer, columns, for_spreadsheet)?,
        (Some(columns), RowFormat::Json) => print_json(&mut JsonOut::new(out), &mut answer, columns)?,
        (Some(columns), RowFormat::Jsonl) => print_jsonl(&mut JsonOut::new(out), &mut answer, columns)?,
    };
    let summary = answer.finish_detailed()?;
    if format == RowFormat::Json {
        // After rows, the summary's fields continue the object that is already open.
        writeln!(
            JsonOut::new(out),
            "{}",
            &serde_json::to_string(&summary)?[usize::from(columns.is_some())..]
        )?;
    }
    out.flush()?;
    Ok((rows, summary))
}

fn for_each_row(answer: &mut Answer, mut print: impl FnMut(Vec<&RawValue>) -> Result<()>) -> Result<u64> {
    let mut count = 0;
    while let Some(row) = answer.next_row()? {
        print(serde_json::from_str(row)?)?;
        count += 1;
    }
    Ok(count)
}

fn print_table(out: &mut dyn Write, answer: &mut Answer, columns: &[String]) -> Result<u64> {
    let mut table = Table::new(columns);
    let count = for_each_row(answer, |row| {
        Ok(table.push(out, row.into_iter().map(table_entry).collect::<Result<_>>()?)?)
    })?;
    table.flush(out)?;
    Ok(count)
}

fn table_entry(json: &RawValue) -> Result<Entry> {
    Ok(match Cell::parse(json)? {
        Cell::Null => Entry::text("NULL"),
        Cell::Number(number) => Entry::number(number),
        Cell::Text(text) => Entry::text(&text),
        Cell::Blob(base64) => {
            let hex: String = STANDARD.decode(base64)?.iter().map(|byte| format!("{byte:02x}")).collect();
            Entry::text(&format!("x'{hex}'"))
        }
    })
}

/// NULL is an empty field and empty text is `""`, which the csv crate has no way to tell apart.
fn print_csv(
    out: &mut dyn Write,
    answer: &mut Answer,
    columns: &[String],
    for_spreadsheet: bool,
) -> Result<u64> {
    let is_terminal = io::stdout().is_terminal();
    let mut write_row = |cells: Vec<Cell<'_>>| {
        for (at, cell) in cells.iter().enumerate() {
            out.write_all(if at == 0 { b"" } else { b"," })?;
            match cell {
                // A line with nothing on it would be skipped by most readers.
                Cell::Null if cells.len() == 1 => out.write_all(b"\"\"")?,
                Cell::Null => {}
                Cell::Number(number) => out.write_all(number.as_bytes())?,
                Cell::Blob(base64) => out.write_all(csv_text(base64, for_spreadsheet).as_bytes())?,
                Cell::Text(text) if is_terminal => {
                    out.write_all(csv_text(&printable(text), for_spreadsheet).as_bytes())?
                }
                Cell::Text(text) => out.write_all(csv_text(text, for_spreadsheet).as_bytes())?,
            }
        }
        out.write_all(b"\n")
    };
    write_row(columns.iter().map(|name| Cell::Text(name.into())).collect())?;
    for_each_row(answer, |row| Ok(write_row(row.into_iter().map(Cell::parse).collect::<Result<_, _>>()?)?))
}

fn csv_text(text: &str, for_spreadsheet: bool) -> Cow<'_, str> {
    let is_formula =
        for_spreadsheet && text.trim_start_matches(' ').starts_with(['=', '+', '-', '@', '\t', '\r']);
    // Some spreadsheets split at semicolons or tabs instead.
    let needs_quotes =
        text.contains([',', '"', '\n', '\r']) || (for_spreadsheet && text.contains([';', '\t']));
    if !is_formula && !needs_quotes && !text.is_empty() {
        return text.into();
    }
    format!("\"{}{}\"", if is_formula { "'" } else { "" }, text.replace('"', "\"\"")).into()
}

fn print_json(out: &mut dyn Write, answer: &mut Answer, columns: &[String]) -> Result<u64> {
    write!(out, r#"{{"columns":{},"rows":["#, serde_json::to_string(columns)?)?;
    let mut count = 0;
    while let Some(row) = answer.next_row()? {
        write!(out, "{}{row}", if count == 0 { "" } else { "," })?;
        count += 1;
    }
    write!(out, "],")?;
    Ok(count)
}

fn print_jsonl(out: &mut dyn Write, answer: &mut Answer, columns: &[String]) -> Result<u64> {
    let keys: Vec<String> =
        distinct_names(columns).iter().map(serde_json::to_string).collect::<Result<_, _>>()?;
    for_each_row(answer, |row| {
        for (at, (key, value)) in keys.iter().zip(row).enumerate() {
            write!(out, "{}{key}:{value}", if at == 0 { '{' } else { ',' })?;
        }
        Ok(writeln!(out, "}}")?)
    })
}

/// An object would lose one of two columns with the same name, so repeats become `name:1`, `name:2`.
fn distinct_names(columns: &[String]) -> Vec<String> {
    let mut taken = BTreeSet::new();
    let mut first_free = |name: &String| {
        let numbered = (1..=columns.len()).map(|number| format!("{name}:{number}"));
        [name.clone()].into_iter().chain(numbered).find(|candidate| taken.insert(candidate.clone()))
    };
    columns.iter().filter_map(&mut first_free).collect()
}
