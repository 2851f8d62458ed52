//! One worksheet of an xlsx file, read a cell at a time. A formula gives the value that was saved with it.

use std::fmt::Display;
use std::fs::File;
use std::io::BufReader;

use calamine::{DataRef, ExcelDateTime, Reader, SheetType, SheetVisible, Xlsx};

use super::sheet::{Layout, Mark, Record, Sheet, Sink};
use super::{Error, Options, check_width};

/// Integers up to this size are exact in a cell.
const EXACT: f64 = (1_u64 << 53) as f64;

fn damaged(cause: impl Display) -> Error {
    Error::Input(format!(
        "this zip archive is no xlsx workbook that can be read ({cause}); save it as xlsx or CSV again"
    ))
}

pub(super) fn read(file: File, options: &Options, sink: Sink<'_>) -> Result<Layout, Error> {
    let mut workbook = Xlsx::new(BufReader::new(file)).map_err(damaged)?;
    let name = choose_sheet(&mut workbook, options.sheet.as_deref())?;
    let (mut cells, mut sheet) =
        (workbook.worksheet_cells_reader(&name).map_err(damaged)?, Sheet::new(options, true, sink));
    let (mut record, mut errors) = (Record::default(), None);
    while let Some(cell) = cells.next_cell().map_err(damaged)? {
        let (line, column) = (u64::from(cell.get_position().0) + 1, cell.get_position().1 as usize);
        let (text, mark) = match cell.get_value() {
            DataRef::Empty => continue,
            DataRef::Int(integer) => (integer.to_string(), Mark::Number),
            DataRef::Float(real) if real.fract() == 0.0 && real.abs() <= EXACT => {
                ((*real as i64).to_string(), Mark::Number)
            }
            DataRef::Float(real) => (format!("{real:?}"), Mark::Number),
            DataRef::Bool(is_true) => (u8::from(*is_true).to_string(), Mark::Number),
            DataRef::DateTime(moment) => (iso_8601(moment), Mark::Written),
            DataRef::SharedString(text) => ((*text).to_owned(), Mark::Written),
            DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => {
                (text.clone(), Mark::Written)
            }
            DataRef::Error(error) => {
                (errors.get_or_insert(format!("{error} on line {line}")), (String::new(), Mark::Null)).1
            }
        };
        if line != record.line {
            sheet.push(&mut std::mem::replace(&mut record, Record { line, ..Record::default() }))?;
        }
        check_width(column + 1)?;
        if column < record.len() {
            return Err(damaged(format_args!("the cells of row {line} are out of order")));
        }
        (record.len()..column).for_each(|_| record.push("", Mark::Written));
        record.push(&text, mark);
    }
    sheet.push(&mut record)?;
    let mut layout = sheet.finish()?;
    layout
        .warnings
        .extend(errors.map(|first| format!("cells with an error, such as {first}, were imported as NULL")));
    Ok(layout)
}

fn choose_sheet(workbook: &mut Xlsx<BufReader<File>>, wanted: Option<&str>) -> Result<String, Error> {
    let sheets = workbook.sheets_metadata().iter().filter(|sheet| sheet.typ == SheetType::WorkSheet);
    let mut names: Vec<String> = sheets
        .filter(|sheet| wanted.is_some() || sheet.visible == SheetVisible::Visible)
        .map(|sheet| sheet.name.clone())
        .collect();
    if let Some(wanted) = wanted {
        let found = names.iter().find(|name| name.to_lowercase() == wanted.to_lowercase()).cloned();
        return found.ok_or_else(|| {
            Error::Input(format!("the workbook has no sheet {wanted}; it has {}", names.join(", ")))
        });
    }
    // One that cannot be read counts, so that it is not passed over in silence.
    names.retain(|name| {
        let Ok(mut cells) = workbook.worksheet_cells_reader(name) else { return true };
        std::iter::from_fn(|| cells.next_cell().transpose())
            .any(|cell| !cell.is_ok_and(|cell| *cell.get_value() == DataRef::Empty))
    });
    match &names[..] {
        [only] => Ok(only.clone()),
        [] => Err(Error::Input(
            "the workbook is empty; it needs at least a row with the columns' names".to_owned(),
        )),
        _ => Err(Error::Input(format!(
            "the workbook has the sheets {}; choose one with --sheet",
            names.join(", ")
        ))),
    }
}

fn iso_8601(moment: &ExcelDateTime) -> String {
    // A time of day, or a length of time.
    if moment.is_duration() || !(1.0..3e6).contains(&moment.as_f64()) {
        let seconds = (moment.as_f64().abs() * 86_400.0).round() as u64;
        let sign = if moment.as_f64() < 0.0 { "-" } else { "" };
        return format!("{sign}{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
    }
    let (year, month, day, hour, minute, second, milli) = moment.to_ymd_hms_milli();
    let date = format!("{year:04}-{month:02}-{day:02}");
    match (hour, minute, second, milli) {
        (0, 0, 0, 0) => date,
        (.., 0) => format!("{date} {hour:02}:{minute:02}:{second:02}"),
        _ => format!("{date} {hour:02}:{minute:02}:{second:02}.{milli:03}"),
    }
}
