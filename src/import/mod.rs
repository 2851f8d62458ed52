//! Reads a file into typed rows, in two passes: one to learn the columns, one to convert.
//!
//! Neither pass holds more than a few records. `docs/import.md` gives the rules.

mod census;
mod dates;
mod delimited;
mod json;
mod numbers;
mod opening;
mod quoting;
mod sheet;
mod workbook;

use std::fs::File;

use serde::{Deserialize, Serialize};
use trawl_model::{Column, Table, Value, ValueRef};

use census::{Census, Habits, Reading};
use sheet::{Field, Layout, Record};

/// SQLite's limit.
const MAX_COLUMNS: usize = 2000;

/// What a file cannot say about itself.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Options {
    pub delimiter: Option<char>,
    pub quotes: Option<Quotes>,
    pub encoding: Option<String>,
    pub decimal: Option<Decimal>,
    pub dates: Option<Dates>,
    /// The line that names the columns, from 1.
    pub header: Option<u64>,
    pub sheet: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Quotes {
    /// They enclose a field
    Csv,
    /// They are characters like any other
    None,
}

/// What comes before the fraction. The other one may group the thousands.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Decimal {
    Point,
    Comma,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Dates {
    /// The day comes first
    Dmy,
    /// The month comes first
    Mdy,
    /// Keep them as they are written
    Text,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The file is at fault.
    #[error("{0}")]
    Input(String),
    #[error(transparent)]
    Database(#[from] trawl_sql::Error),
}

/// A file that has been read through once, and found well formed.
pub struct Source {
    file: File,
    options: Options,
    /// Each with its field in the file.
    columns: Vec<(usize, String, Census)>,
    habits: Habits,
    warnings: Vec<String>,
}

/// Where a file's fields go.
pub struct Plan {
    /// The columns that the file fills, as they are or will be declared.
    pub table: Table,
    /// For each of those, its field in the file and how that is read.
    fields: Vec<(usize, Reading)>,
    warnings: Vec<String>,
}

pub struct Loaded {
    pub rows: u64,
    pub warnings: Vec<String>,
}

impl Source {
    /// `on_row` is told of each row, and its error ends the reading.
    pub fn survey(
        file: File,
        options: &Options,
        mut on_row: impl FnMut() -> Result<(), trawl_sql::Error>,
    ) -> Result<Self, Error> {
        let mut censuses: Vec<Census> = Vec::new();
        let Layout { header, warnings, favours_commas } = opening::read(&file, options, &mut |record| {
            check_width(record.len())?;
            censuses.resize_with(record.len().max(censuses.len()), Census::default);
            censuses
                .iter_mut()
                .zip(record.iter())
                .for_each(|(census, field)| census.count(field, record.line));
            Ok(on_row()?)
        })?;
        check_width(header.len())?;
        censuses.resize_with(header.len(), Census::default);
        let habits = Habits::of(&censuses, options, favours_commas);
        Ok(Self {
            file,
            options: options.clone(),
            columns: name_columns(header, censuses)?,
            habits,
            warnings,
        })
    }

    /// Takes each column's type from this peer's table if it has one, else from the network's, else
    /// from the values.
    pub fn plan(&self, name: &str, local: Option<&Table>, network: Option<&Table>) -> Result<Plan, Error> {
        if name.trim().is_empty() {
            return Err(Error::Input("the table needs a name".to_owned()));
        }
        let (known, mut columns, mut warnings) = (local.or(network), Vec::new(), self.warnings.clone());
        for (field, header, census) in &self.columns {
            let position = known.and_then(|table| find_column(table, header));
            if let (None, Some(local)) = (position, local) {
                let names: Vec<&str> = local.columns.iter().map(|column| column.name.as_str()).collect();
                return Err(Error::Input(format!(
                    "the file has a column {header}, but {name} has only {}; fix the header, or add the column \
                     with ALTER TABLE",
                    names.join(", ")
                )));
            }
            let declared = known.zip(position).map(|(table, at)| table.columns[at].clone());
            let (affinity, reading, warning) = census.settle(
                declared.as_ref().map_or(header, |column| &column.name),
                declared.as_ref().map(|column| column.affinity),
                &self.habits,
            )?;
            let column = declared.unwrap_or_else(|| Column::new(header, affinity));
            if columns
                .iter()
                .any(|(_, _, earlier): &(_, _, Column)| earlier.name.eq_ignore_ascii_case(&column.name))
            {
                return Err(Error::Input(format!(
                    "the header names {} twice; rename one of them",
                    column.name
                )));
            }
            warnings.extend(warning);
            columns.push((position.unwrap_or(usize::MAX), (*field, reading), column));
        }
        columns.sort_by_key(|(position, (field, _), _)| (*position, *field));
        let (fields, columns) = columns.into_iter().map(|(_, field, column)| (field, column)).unzip();
        Ok(Plan {
            table: Table { name: known.map_or(name, |table| &table.name).to_owned(), columns },
            fields,
            warnings,
        })
    }

    /// Hands each row to `store`, with its values in the order of the plan's columns.
    pub fn convert(
        &self,
        plan: &Plan,
        mut store: impl FnMut(&[ValueRef<'_>]) -> Result<(), trawl_sql::Error>,
    ) -> Result<Loaded, Error> {
        let mut rows = 0;
        opening::read(&self.file, &self.options, &mut |record: &Record| {
            let fields = || plan.fields.iter().map(|(field, reading)| (record.get(*field), reading));
            let converted: Vec<Option<Value>> =
                fields().map(|(field, reading)| reading.convert(field)).collect();
            let row: Vec<ValueRef<'_>> = (converted.iter().zip(fields()))
                .map(|(value, (field, _))| {
                    value.as_ref().map_or(ValueRef::Text(Field::text(field).as_bytes()), Value::as_ref)
                })
                .collect();
            rows += 1;
            store(&row).map_err(|error| match error {
                error if error.is_statements_fault() => {
                    Error::Input(format!("line {}: {error}", record.line))
                }
                error => Error::Database(error),
            })
        })?;
        Ok(Loaded { rows, warnings: plan.warnings.clone() })
    }
}

fn check_width(width: usize) -> Result<(), Error> {
    if width > MAX_COLUMNS {
        return Err(Error::Input(format!(
            "the file has {width} columns or more; a table may have {MAX_COLUMNS}"
        )));
    }
    Ok(())
}

/// By its very name, or else by the only one with the same letters and digits.
fn find_column(table: &Table, header: &str) -> Option<usize> {
    let letters = |name: &str| {
        name.chars()
            .filter(|c| !c.is_whitespace() && !"_-.".contains(*c))
            .flat_map(char::to_lowercase)
            .collect::<String>()
    };
    table.columns.iter().position(|column| column.name.eq_ignore_ascii_case(header)).or_else(|| {
        let mut alike =
            (0..table.columns.len()).filter(|at| letters(&table.columns[*at].name) == letters(header));
        alike.next().filter(|_| alike.next().is_none())
    })
}

fn name_columns(header: Vec<String>, censuses: Vec<Census>) -> Result<Vec<(usize, String, Census)>, Error> {
    let tidy = |name: String| name.split_whitespace().collect::<Vec<_>>().join(" ");
    let named = header
        .into_iter()
        .map(tidy)
        .zip(censuses)
        .enumerate()
        .map(|(field, (name, census))| (field, name, census));
    // Spreadsheets leave empty columns around a table.
    let mut columns: Vec<_> =
        named.filter(|(_, name, census)| !name.is_empty() || !census.is_empty()).collect();
    // One unnamed column is usually a row number. More mean that this line is no header.
    if columns.is_empty() || columns.iter().filter(|(_, name, _)| name.is_empty()).count() > 1 {
        return Err(Error::Input(
            "the header leaves several columns unnamed; name them, or give its line with --header".to_owned(),
        ));
    }
    columns
        .iter_mut()
        .filter(|(_, name, _)| name.is_empty())
        .for_each(|(field, name, _)| *name = format!("column{}", *field + 1));
    Ok(columns)
}

#[cfg(test)]
mod tests;
