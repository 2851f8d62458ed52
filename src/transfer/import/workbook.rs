//! One worksheet of an xlsx file, read a cell at a time. A formula gives the value that was saved with it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::fs::File;
use std::io::{BufReader, Read, Seek, SeekFrom};

use calamine::{
    DataRef, ExcelDateTime, ExcelDateTimeType, Reader, SheetType, SheetVisible, Xlsx, XlsxError,
    XlsxFormulaMetadata,
};

use super::merges::MergedRanges;
use super::record::{FieldKind, InputRecord, Layout, Sink};
use super::sheet::Sheet;
use super::{Error, Options, check_width};

/// Integers up to this size are exact in a cell.
const EXACT: f64 = (1_u64 << 53) as f64;
/// Formats are looked at in so many cells from the top, because that takes a pass of its own.
const FORMAT_SAMPLE_CELLS: usize = 20_000;
const DAY_MILLIS: u64 = 86_400_000;

type Workbook = Xlsx<BufReader<File>>;

/// How a sheet's date cells are to be written.
struct Calendar {
    is_1904: bool,
    /// Those whose format shows a time, so that midnight is one too.
    timed_columns: BTreeSet<usize>,
}

fn damaged(cause: impl Display) -> Error {
    Error::Input(format!(
        "this zip archive is no xlsx workbook that can be read ({cause}); save it as xlsx or CSV again"
    ))
}

pub(super) fn read(mut file: File, options: &Options, sink: Sink<'_>) -> Result<Layout, Error> {
    if is_concatenated(&mut file) {
        return Err(Error::Input(
            "this is several workbooks joined into one file; import them one at a time".to_owned(),
        ));
    }
    let mut workbook = Xlsx::new(BufReader::new(file)).map_err(damaged)?;
    let name = choose_sheet(&mut workbook, options.sheet.as_deref())?;
    let mut merged = MergedRanges::new(workbook.merge_cells_by_sheet_name(&name).map_err(damaged)?);
    let calendar = Calendar::of(&mut workbook, &name).map_err(damaged)?;
    let (mut cells, mut sheet) =
        (workbook.worksheet_cells_reader(&name).map_err(damaged)?, Sheet::new(options, true, sink));
    let mut push = |mut record: InputRecord| {
        merged.fill(&mut record);
        sheet.push(&mut record)
    };
    // Libraries that compute nothing save 0 or "" with every formula. This has each column's first, until one has more.
    let (mut record, mut zero_formulas) = (InputRecord::default(), Some(BTreeMap::new()));
    while let Some(cell) = cells.next_cell_with_formula_metadata().map_err(damaged)? {
        let (line, column) = (u64::from(cell.pos.0) + 1, cell.pos.1 as usize);
        let (text, kind) = match (&cell.value, &cell.formula) {
            (DataRef::Empty, None) => continue,
            (
                DataRef::Empty,
                Some(XlsxFormulaMetadata::Normal { formula } | XlsxFormulaMetadata::Shared { formula, .. }),
            ) => (format!("={formula}"), FieldKind::Uncomputed),
            (DataRef::Empty, Some(_)) => ("=".to_owned(), FieldKind::Uncomputed),
            (DataRef::Int(integer), _) => (integer.to_string(), FieldKind::Number),
            (DataRef::Float(real), _) if !real.is_finite() => (real.to_string(), FieldKind::Invalid),
            (DataRef::Float(real), _) if real.fract() == 0.0 && real.abs() <= EXACT => {
                ((*real as i64).to_string(), FieldKind::Number)
            }
            (DataRef::Float(real), _) => (format!("{real:?}"), FieldKind::Number),
            (DataRef::Bool(is_true), _) => (u8::from(*is_true).to_string(), FieldKind::Number),
            (DataRef::DateTime(moment), _) => (calendar.write(moment, column), FieldKind::Untyped),
            (DataRef::DateTimeIso(text) | DataRef::DurationIso(text), _) => {
                (text.clone(), FieldKind::Untyped)
            }
            (DataRef::SharedString(text), _) => ((*text).to_owned(), FieldKind::String),
            (DataRef::String(text), _) => (text.clone(), FieldKind::String),
            (DataRef::Error(error), _) => (error.to_string(), FieldKind::Invalid),
        };
        check_width(column + 1)?;
        if cell.formula.is_some() && kind != FieldKind::Uncomputed {
            zero_formulas = zero_formulas.filter(|_| matches!(text.as_str(), "" | "0" | "00:00:00"));
            zero_formulas.iter_mut().for_each(|lines| _ = lines.entry(column).or_insert(line));
        }
        if line != record.line {
            push(std::mem::replace(&mut record, InputRecord::at_line(line)))?;
        }
        if column < record.len() {
            return Err(damaged(format_args!("the cells of row {line} are out of order")));
        }
        record.pad(column);
        record.push(&text, kind);
    }
    push(record)?;
    let mut layout = sheet.finish()?;
    layout.column_warnings.extend(zero_formulas.into_iter().flatten().map(|(column, line)| {
        (column, format!(
            "has formulas, as on line {line}, and every formula of the sheet was saved as 0 or empty; if they were \
             never computed, recalculate and save the workbook in a spreadsheet program"
        ))
    }));
    Ok(layout)
}

/// A zip reader finds only the last archive in a file. That one's end record tells how long it is.
fn is_concatenated(file: &mut File) -> bool {
    /// Room for the records that a large archive has after its directory.
    const ZIP64_BYTES: u64 = 76;
    let mut end = [0; 22];
    let Ok(start) = file.seek(SeekFrom::End(-22)) else { return false };
    let is_end_record = file.read_exact(&mut end).is_ok() && end.starts_with(b"PK\x05\x06");
    let number = |at: usize| u64::from(u32::from_le_bytes([end[at], end[at + 1], end[at + 2], end[at + 3]]));
    let (directory_bytes, directory_start) = (number(12), number(16));
    is_end_record && directory_start + directory_bytes + ZIP64_BYTES < start
}

fn choose_sheet(workbook: &mut Workbook, wanted: Option<&str>) -> Result<String, Error> {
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

impl Calendar {
    fn of(workbook: &mut Workbook, sheet: &str) -> Result<Self, XlsxError> {
        let mut calendar = Self { is_1904: workbook.has_1904_epoch(), timed_columns: BTreeSet::new() };
        let mut cells = workbook.worksheet_cells_reader(sheet)?;
        for _ in 0..FORMAT_SAMPLE_CELLS {
            let Some((cell, style)) = cells.next_cell_with_style_id()? else { break };
            let format = cells.styles().get(style).and_then(|style| style.number_format.as_ref());
            if matches!(cell.get_value(), DataRef::DateTime(moment) if moment.as_f64() >= 1.0)
                && format.is_some_and(|format| format.format_code.to_ascii_lowercase().contains("h:"))
            {
                calendar.timed_columns.insert(cell.get_position().1 as usize);
            }
        }
        Ok(calendar)
    }

    /// In ISO 8601, to the millisecond, which is as exact as a cell is.
    fn write(&self, moment: &ExcelDateTime, column: usize) -> String {
        let clock = |millis: u64| {
            let seconds = millis / 1000;
            let whole = format!("{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
            if millis.is_multiple_of(1000) { whole } else { format!("{whole}.{:03}", millis % 1000) }
        };
        // Rounded as a whole, so that a hair before midnight is the next day.
        let millis = (moment.as_f64().abs() * DAY_MILLIS as f64).round() as u64;
        // A time of day, or a length of time.
        if moment.is_duration() || !(1.0..3e6).contains(&moment.as_f64()) {
            return format!("{}{}", if moment.as_f64() < 0.0 { "-" } else { "" }, clock(millis));
        }
        let midnight =
            ExcelDateTime::new((millis / DAY_MILLIS) as f64, ExcelDateTimeType::DateTime, self.is_1904);
        let (year, month, day, ..) = midnight.to_ymd_hms_milli();
        let date = format!("{year:04}-{month:02}-{day:02}");
        match millis % DAY_MILLIS {
            0 if !self.timed_columns.contains(&column) => date,
            millis => format!("{date} {}", clock(millis)),
        }
    }
}
