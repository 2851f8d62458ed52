use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use trawl::Client;
use trawl::api::Progress;
use trawl::import::{Dates, Decimal, Options, Quotes};

use crate::common::{FormatFlag, counted, request_id, while_watching};
use crate::output::{printable, warn};

const PROGRESS_INTERVAL: Duration = Duration::from_millis(300);

/// Appends the rows in one transaction. A new table is created and shared.
#[derive(clap::Args)]
pub(crate) struct Args {
    table: String,
    /// CSV, TSV, JSON, JSON Lines or xlsx, gzipped or not; - for standard input
    file: PathBuf,
    #[command(flatten)]
    dialect: Dialect,
    #[command(flatten)]
    format: FormatFlag,
}

#[derive(clap::Args)]
pub(crate) struct Dialect {
    /// The character between fields, or `tab` [default: whichever of , ; | and tab fits]
    #[arg(long, value_parser = delimiter)]
    delimiter: Option<char>,
    /// What double quotes mean [default: csv, unless the file leaves a doubt]
    #[arg(long)]
    quotes: Option<Quotes>,
    /// The file's encoding, such as windows-1252 [default: UTF-8 or UTF-16]
    #[arg(long)]
    encoding: Option<String>,
    /// What comes before a number's fraction; also reads numbers in JSON and xlsx strings [default: what the file shows]
    #[arg(long)]
    decimal: Option<Decimal>,
    /// How to read a date such as 01/02/2024 [default: what the file shows]
    #[arg(long)]
    dates: Option<Dates>,
    /// The line that names the columns [default: the first that is no title]
    #[arg(long, value_name = "LINE", value_parser = clap::value_parser!(u64).range(1..))]
    header: Option<u64>,
    /// The sheet of a workbook [default: the only one that is not empty]
    #[arg(long, value_name = "NAME")]
    sheet: Option<String>,
}

impl Dialect {
    pub(crate) fn options(&self) -> Options {
        let Self { delimiter, quotes, ref encoding, decimal, dates, header, ref sheet } = *self;
        Options {
            delimiter,
            quotes,
            encoding: encoding.clone(),
            decimal,
            dates,
            header,
            sheet: sheet.clone(),
        }
    }
}

fn delimiter(text: &str) -> Result<char, &'static str> {
    if matches!(text, "tab" | "\\t") {
        Ok('\t')
    } else {
        text.parse().map_err(|_| "give one character, or `tab`")
    }
}

pub(crate) fn open(path: &Path) -> Result<File> {
    ensure!(!path.is_dir(), "{} is a folder; name a file", path.display());
    File::open(path).with_context(|| format!("cannot open {}", path.display()))
}

pub(crate) fn run(client: &Client, args: &Args) -> Result<()> {
    let input: Box<dyn Read> =
        if args.file == Path::new("-") { Box::new(io::stdin()) } else { Box::new(open(&args.file)?) };
    // It draws on a terminal alone.
    let (bar, id) = (
        ProgressBar::no_length().with_style(ProgressStyle::with_template("{msg} ({bytes} sent, {elapsed})")?),
        request_id(),
    );
    let show = || match client.progress(&id) {
        Ok(Progress { rows_checked, rows_stored: 0 }) if rows_checked > 0 => {
            bar.set_message(format!("checked {rows_checked} rows"))
        }
        Ok(Progress { rows_checked, rows_stored }) if rows_stored > 0 => {
            bar.set_message(format!("stored {rows_stored} of {rows_checked} rows"))
        }
        _ => bar.set_message("sending"),
    };
    let watch = || _ = (!bar.is_hidden()).then(show);
    let imported = while_watching(PROGRESS_INTERVAL, watch, || {
        client.import(&args.table, &mut bar.wrap_read(input), &args.dialect.options(), &id)
    });
    bar.finish_and_clear();
    let imported = imported?;
    warn(&imported.warnings);
    args.format.print(&imported, |out| {
        let table = printable(&imported.table);
        if imported.created {
            let columns: Vec<String> =
                imported.columns.iter().map(|c| format!("{} {}", c.name, c.type_name)).collect();
            writeln!(out, "created and shared {table} ({})", printable(&columns.join(", ")))?;
        }
        writeln!(out, "imported {} into {table}", counted(imported.rows, "row"))
    })
}
