use std::io::{Cursor, read_to_string};

use rust_xlsxwriter::{Format, Formula, Workbook, Worksheet, XlsxError};
use zip::write::SimpleFileOptions;
use zip::{ZipArchive, ZipWriter};

use super::*;

fn workbook(fill: impl FnOnce(&mut Worksheet) -> Result<&mut Worksheet, XlsxError>) -> Vec<u8> {
    let mut workbook = Workbook::new();
    fill(workbook.add_worksheet()).unwrap();
    workbook.save_to_buffer().unwrap()
}

/// With `old` replaced by `new` in its XML.
fn patched(workbook: Vec<u8>, old: &str, new: &str) -> Vec<u8> {
    let mut parts = ZipArchive::new(Cursor::new(workbook)).unwrap();
    let mut copy = ZipWriter::new(Cursor::new(Vec::new()));
    for at in 0..parts.len() {
        let part = parts.by_index(at).unwrap();
        copy.start_file(String::from_utf8_lossy(part.name_raw()), SimpleFileOptions::default()).unwrap();
        copy.write_all(read_to_string(part).unwrap().replace(old, new).as_bytes()).unwrap();
    }
    copy.finish().unwrap().into_inner()
}

#[test]
fn text_cells_stay_text() {
    let bytes = workbook(|sheet| sheet.write_column(0, 0, ["v", "1.1", "1.10", "12"]));
    let file = read(bytes).unwrap();
    assert_eq!(file.column(0), "'1.1' '1.10' '12'");
    file.assert_warns(r#"v is TEXT: "1.1" on line 2 is a string in the file"#);
}

#[test]
fn a_cell_merged_across_rows_gives_each_its_value() {
    let file = read(workbook(|sheet| {
        sheet.write_row(0, 0, ["n", "shop", "note"])?.write_column(1, 0, [1, 2, 3, 4, 5])?;
        sheet.merge_range(1, 1, 3, 1, "Oslo", &Format::new())?.merge_range(
            5,
            1,
            5,
            2,
            "closed",
            &Format::new(),
        )
    }))
    .unwrap();
    assert_eq!(file.column(1), "'Oslo' 'Oslo' 'Oslo' '' 'closed'");
    assert_eq!(file.column(2), "NULL NULL NULL NULL NULL");
    file.assert_warns("shop has cells merged across rows, as on line 3");
    file.assert_warns("note is empty where its cell is merged with one to the left, as on line 6");
}

#[test]
fn a_header_with_merged_cells_names_every_column() {
    let plain = Format::new();
    for is_joined in [true, false] {
        let file = read(workbook(|sheet| {
            sheet.merge_range(0, 0, 0, 4, "Report", &plain)?;
            if is_joined {
                sheet.merge_range(1, 0, 2, 0, "Shop", &plain)?
            } else {
                sheet.write(2, 0, "Shop")?
            };
            sheet.merge_range(1, 1, 1, 2, "Sales", &plain)?.merge_range(1, 3, 1, 4, "Cost", &plain)?;
            sheet.write_row(2, 1, ["Q1", "Q2", "Q1", "Q2"])?.write(3, 0, "Oslo")?.write_row(
                3,
                1,
                [1, 2, 3, 4],
            )
        }))
        .unwrap();
        assert_eq!(
            file.columns,
            "Shop TEXT, Sales Q1 INTEGER, Sales Q2 INTEGER, Cost Q1 INTEGER, Cost Q2 INTEGER"
        );
        assert_eq!(file.column(4), "4");
        file.assert_warns("lines 2 to 3 have merged cells");
    }
    let file = read(workbook(|sheet| {
        sheet.write(0, 0, "Shop")?.merge_range(0, 1, 0, 2, "Owner", &plain)?.write_row(
            1,
            0,
            ["Oslo", "Ann", "Lee"],
        )
    }))
    .unwrap();
    assert_eq!((file.columns.as_str(), file.rows.len()), ("Shop TEXT, Owner TEXT, Owner 2 TEXT", 1));
    file.assert_warns("Owner 2 got its name from a merged cell");
    let distinct = read(workbook(|sheet| {
        sheet.merge_range(0, 0, 1, 0, "Shop", &plain)?.merge_range(0, 1, 0, 2, "Sales", &plain)?;
        sheet.write_row(1, 1, ["net", "tax"])?.write(2, 0, "Oslo")?.write_row(2, 1, [1, 2])
    }));
    assert_eq!(distinct.unwrap().columns, "Shop TEXT, net INTEGER, tax INTEGER");
}

#[test]
fn formulas_without_a_value_and_errors_are_named() {
    let saved_as = |result: &str| {
        workbook(|sheet| {
            sheet.set_formula_result_default(result).write_row(0, 0, ["n", "twice"])?;
            sheet.write_column(1, 0, [1, 2])?.write(1, 1, Formula::new("A2*2"))?.write(2, 1, 4)
        })
    };
    for nothing in ["", "<v/>"] {
        let unsaved = read(patched(saved_as("0"), "<v>0</v>", nothing)).unwrap();
        assert_eq!(unsaved.column(1), "NULL 4");
        unsaved.assert_warns(r#"twice is INTEGER: "=A2*2" on line 2 is a formula without a saved value"#);
    }
    for result in ["0", ""] {
        read(saved_as(result)).unwrap().assert_warns("twice has formulas, as on line 2, and every formula");
    }
    assert!(read(saved_as("2")).unwrap().warnings.is_empty());
    let failed = read(workbook(|sheet| {
        sheet.write(0, 0, "v")?.write(1, 0, Formula::new("1/0").set_result("#DIV/0!"))?.write(2, 0, 3)
    }))
    .unwrap();
    assert_eq!(failed.column(0), "NULL 3");
    failed.assert_warns(r##"v is INTEGER: "#DIV/0!" on line 2 is an error"##);
}

#[test]
fn date_cells_keep_midnight_and_fractions_of_seconds() {
    let (day, second) = (45352.0, 1.0 / 86_400.0);
    for (format, values, stored) in [
        ("yyyy-mm-dd hh:mm", [day, day + 1.0 - 1e-10], "'2024-03-01 00:00:00' '2024-03-02 00:00:00'"),
        ("yyyy-mm-dd", [day, day + 1.0], "'2024-03-01' '2024-03-02'"),
        ("yyyy-mm-dd", [day, day + 0.5], "'2024-03-01 00:00:00' '2024-03-01 12:00:00'"),
        ("d/m/yy h:mm", [day, day + second / 4.0], "'2024-03-01 00:00:00.000' '2024-03-01 00:00:00.250'"),
        ("h:mm:ss.000", [0.0, 0.5 + second / 2.0], "'00:00:00.000' '12:00:00.500'"),
    ] {
        let format = Format::new().set_num_format(format);
        let bytes = workbook(|sheet| sheet.write(0, 0, "v")?.write_column_with_format(1, 0, values, &format));
        assert_eq!(read(bytes).unwrap().column(0), stored);
    }
}

#[test]
fn workbooks_joined_with_cat_are_refused() {
    let bytes = workbook(|sheet| sheet.write_column(0, 0, ["v", "a"]));
    assert!(read(bytes.repeat(2)).err().unwrap().to_string().contains("several workbooks"));
}
