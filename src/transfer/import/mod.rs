//! Reads a file into typed rows, in two passes: one to learn the columns, one to convert.
//!
//! Neither pass holds more than a few records. `docs/reference/import.md` gives the rules.

mod concatenation;
mod conversion;
mod date_format;
mod dates;
mod delimited;
mod header;
mod inference;
mod json;
mod merges;
mod numbers;
mod opening;
mod quoting;
mod record;
mod sheet;
mod times;
mod workbook;

use std::fs::File;

use serde::{Deserialize, Serialize};
use trawl_model::{Affinity, Column, Table, Value, ValueRef};

use conversion::Conversion;
use inference::{Decision, FileContext, TypeInference};
use record::{InputRecord, Layout};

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
    columns: Vec<(usize, String, TypeInference)>,
    context: FileContext,
    warnings: Vec<String>,
}

/// Where a file's fields go.
pub struct Plan {
    /// The columns that the file fills, as they are or will be declared.
    pub table: Table,
    /// For each of those, its field in the file and how that is read.
    fields: Vec<(usize, Conversion)>,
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
        let mut inferences: Vec<TypeInference> = Vec::new();
        let Layout { header, mut warnings, column_warnings, favours_commas } =
            opening::read(&file, options, &mut |record| {
                check_width(record.len())?;
                inferences.resize_with(record.len().max(inferences.len()), TypeInference::default);
                inferences
                    .iter_mut()
                    .zip(record.iter())
                    .for_each(|(inference, field)| inference.add(field, record.line));
                Ok(on_row()?)
            })?;
        check_width(header.len())?;
        inferences.resize_with(header.len(), TypeInference::default);
        let columns = name_columns(header, inferences)?;
        for (field, name, _) in &columns {
            let about_it = column_warnings.iter().filter(|(at, _)| at == field);
            warnings.extend(about_it.map(|(_, warning)| format!("{name} {warning}")));
        }
        let named = columns.iter().map(|(_, name, inference)| (name.as_str(), inference));
        let context = FileContext::new(named, options, favours_commas);
        Ok(Self { file, options: options.clone(), columns, context, warnings })
    }

    /// Takes each column's type from this peer's table if it has one, else from the network's, else
    /// from the values.
    pub fn plan(&self, name: &str, local: Option<&Table>, network: Option<&Table>) -> Result<Plan, Error> {
        self.plan_append(name, local, network, |_| None)
    }

    /// `stored` gives a text that a column of `local` already has, so that new dates are spelled like the old.
    pub(crate) fn plan_append(
        &self,
        name: &str,
        local: Option<&Table>,
        network: Option<&Table>,
        mut stored: impl FnMut(&Column) -> Option<String>,
    ) -> Result<Plan, Error> {
        if name.trim().is_empty() {
            return Err(Error::Input("the table needs a name".to_owned()));
        }
        let (known, mut columns, mut warnings) = (local.or(network), Vec::new(), self.warnings.clone());
        for (field, header, inference) in &self.columns {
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
            let may_have_dates = |column: &&Column| {
                local.is_some() && !matches!(column.affinity, Affinity::Integer | Affinity::Real)
            };
            let stored = declared.as_ref().filter(may_have_dates).and_then(&mut stored);
            let Decision { affinity, conversion, warnings: about_it } = inference.decide(
                declared.as_ref().map_or(header, |column| &column.name),
                declared.as_ref().map(|column| column.affinity),
                stored.as_deref(),
                &self.context,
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
            warnings.extend(about_it);
            columns.push((position.unwrap_or(usize::MAX), (*field, conversion), column));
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
        opening::read(&self.file, &self.options, &mut |record: &InputRecord| {
            let fields = || plan.fields.iter().map(|(field, conversion)| (record.get(*field), conversion));
            let converted: Vec<Option<Value>> =
                fields().map(|(field, conversion)| conversion.apply(field)).collect();
            let row: Vec<ValueRef<'_>> = (converted.iter().zip(fields()))
                .map(|(value, (field, _))| {
                    value.as_ref().map_or(ValueRef::Text(field.text.as_bytes()), Value::as_ref)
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

fn name_columns(
    header: Vec<String>,
    inferences: Vec<TypeInference>,
) -> Result<Vec<(usize, String, TypeInference)>, Error> {
    let tidy = |name: String| name.split_whitespace().collect::<Vec<_>>().join(" ");
    let named = header
        .into_iter()
        .map(tidy)
        .zip(inferences)
        .enumerate()
        .map(|(field, (name, inference))| (field, name, inference));
    // Spreadsheets leave empty columns around a table.
    let mut columns: Vec<_> =
        named.filter(|(_, name, inference)| !name.is_empty() || !inference.is_empty()).collect();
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
