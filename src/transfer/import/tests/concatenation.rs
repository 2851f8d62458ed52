use std::io::{BufReader, Read as _};

use super::*;
use crate::transfer::import::concatenation::WithoutBoms;

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn files_joined_with_cat_give_the_rows_of_both() {
    let encodings: [fn(&str) -> Vec<u8>; 4] = [
        |text| text.into(),
        gzip,
        |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for parts in [
        ["city,n\nOslo,1\n", "city,n\nRome,2\n"],
        ["\"city\",\"n\"\r\n\"Oslo\",1\r\n", "\"city\",\"n\"\r\n\"Rome\",2\r\n"],
        ["city\tn\nOslo\t1\n", "City\t N\nRome\t2\n"],
        ["city,n\nOslo,1\n", "n,city\n2,Rome\n"],
        ["city,n\nOslo,1", "city,n\nRome,2"],
        ["sep=;\ncity;n\nOslo;1\n", "sep=;\ncity;n\nRome;2\n"],
        ["March,\n\ncity,n\nOslo,1\n", "April,\n\ncity,n\nRome,2\n"],
        ["{\"city\": \"Oslo\", \"n\": 1}\n", "{\"city\": \"Rome\", \"n\": 2}\n"],
        [r#"[{"city": "Oslo", "n": 1}]"#, r#"[{"city": "Rome", "n": 2}]"#],
        [r#"{"data": [{"city": "Oslo", "n": 1}]}"#, r#"{"data": [{"city": "Rome", "n": 2}]}"#],
    ] {
        for (encode, bom) in encodings.iter().flat_map(|encode| [(encode, ""), (encode, "\u{feff}")]) {
            let file = read(parts.map(|part| encode(&format!("{bom}{part}"))).concat()).unwrap();
            assert_eq!(file.columns, "city TEXT, n INTEGER", "{parts:?}");
            assert_eq!([file.column(0), file.column(1)], ["'Oslo' 'Rome'", "1 2"], "{parts:?}");
        }
    }
    assert_eq!(read("n\n1\n\u{feff}n\n2\u{feff}n\n3\n").unwrap().column(0), "1 2 3");
}

#[test]
fn a_part_with_other_columns_is_named() {
    read("city,n\nOslo,1\nRome,2\ncity,total\nBern,3\n")
        .unwrap()
        .assert_warns("line 4 looks like the header of another file");
    let refusal = read("city,n\nOslo,1\nRome,2\ncity,n,note\nBern,3,x\n").err().unwrap().to_string();
    assert!(refusal.starts_with("line 4") && refusal.ends_with("one at a time"), "{refusal}");
    read("city,n\nOslo,1\nTotal,1\ncity,n\nRome,2\n").unwrap().assert_warns("line 3 looks like a total");
    let pages = read(r#"{"page": 1, "data": [{"n": 1}]} {"page": 2, "data": [{"n": 2}]}"#).unwrap();
    pages.assert_warns(r#"each object became one row, with the objects in "data" as JSON text"#);
}

#[test]
fn a_sparse_row_is_kept_unless_a_header_follows() {
    let file = read("March,,\ncity,n,m\nOslo,1,1\nBern,,\nRome,2,2\nKiel,3,3\nLyon,,\n").unwrap();
    assert_eq!(file.column(0), "'Oslo' 'Bern' 'Rome' 'Kiel' 'Lyon'");
}

#[test]
fn only_marks_that_begin_a_line_are_dropped_wherever_a_buffer_ends() {
    let text = ["\u{feff}a\n\u{feff}b\u{feff}\n\u{fefc}\nｱ\n".as_bytes(), b"\xef\xbb"].concat();
    for capacity in 1..=text.len() {
        let mut kept = Vec::new();
        WithoutBoms::new(BufReader::with_capacity(capacity, &text[..])).read_to_end(&mut kept).unwrap();
        assert_eq!(kept, ["a\nb\u{feff}\n\u{fefc}\nｱ\n".as_bytes(), b"\xef\xbb"].concat());
    }
}
