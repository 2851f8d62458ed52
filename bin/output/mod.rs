//! Printing: rows to standard output, notes to standard error.

mod cell;
mod completeness;
mod excerpt;
mod json;
mod rows;
mod table;

use std::fmt::Display;
use std::io::{self, Write};

pub(crate) use completeness::{describe_absence, describe_partial, describe_stale, percent};
pub(crate) use excerpt::excerpt;
pub(crate) use json::JsonOut;
pub(crate) use rows::{RowFormat, print_answer};
pub(crate) use table::{fields, text_table};
pub(crate) use trawl::printable;

pub(crate) fn note(text: impl Display) {
    for line in text.to_string().lines() {
        // With standard error gone, there is nobody left to tell.
        let _ = writeln!(io::stderr(), "{}", printable(line));
    }
}

/// `512 B`, `1.5 KiB`.
pub(crate) fn size(bytes: f64) -> String {
    let units = [("GiB", 1 << 30), ("MiB", 1 << 20), ("KiB", 1 << 10)];
    match units.into_iter().find(|(_, unit)| bytes >= f64::from(*unit)) {
        Some((name, unit)) => format!("{:.1} {name}", bytes / f64::from(unit)),
        None => format!("{bytes:.*} B", usize::from(bytes > 0.0 && bytes < 10.0)),
    }
}

pub(crate) fn warn(warnings: &[String]) {
    warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
}
