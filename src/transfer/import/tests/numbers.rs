use super::*;

fn with_decimal(file: &str, decimal: Decimal) -> Result<Read, Error> {
    read_into(file.as_bytes(), &Options { decimal: Some(decimal), ..Options::default() }, None)
}

#[test]
fn a_stray_comma_does_not_change_how_another_column_is_read() {
    let text = "sizes,litres\n40,1.250\n\"2,3\",4.500\n7,2.125\n";
    let file = read(text).unwrap();
    assert_eq!(file.column(1), "1.25 4.5 2.125");
    file.assert_warns(
        r#"litres is REAL: "1.250" on line 2 was read with a decimal point, although sizes has "2,3""#,
    );
    file.assert_warns(r#"sizes is REAL: "2,3" on line 3 was read as with --decimal comma"#);
    let flagged = with_decimal(text, Decimal::Point).unwrap();
    assert_eq!([flagged.column(0), flagged.column(1)], ["'40' '2,3' '7'", "1.25 4.5 2.125"]);
    let refusal = with_decimal("a;b\n1,5;x\n2,5;y\n", Decimal::Point).err().unwrap().to_string();
    assert!(refusal.contains("does not go with --decimal point"), "{refusal}");
}

#[test]
fn a_column_that_is_settled_by_another_is_named() {
    for (text, values, warning) in [
        ("n;price\n1.250;2,5\n", "1250", r#"n is INTEGER: "1.250" on line 2 can be read in two ways"#),
        ("n\tprice\n1.250\t2,50 €\n", "1250", r#"n is INTEGER: "1.250" on line 2 can be read in two ways"#),
        ("n,price\n\"1,250\",2.5\n", "1250", r#"n is INTEGER: "1,250" on line 2 can be read in two ways"#),
        (
            "d,e\n1/2/2024,1/31/2024\n",
            "'2024-01-02'",
            r#"d is TEXT: "1/2/2024" on line 2 can be read in two ways"#,
        ),
    ] {
        let file = read(text).unwrap();
        assert_eq!(file.column(0), values);
        file.assert_warns(warning);
    }
}

#[test]
fn addresses_are_text_and_say_nothing_about_decimals() {
    for other in ["172.168.100.101", "10.0.0.1"] {
        let file = read(format!("host,load\n192.168.100.200,1.250\n{other},2.500\n")).unwrap();
        assert_eq!(file.column(0), format!("'192.168.100.200' '{other}'"));
        assert_eq!(file.column(1), "1.25 2.5");
        assert!(file.warnings.is_empty(), "{:?}", file.warnings);
    }
    assert_eq!(read("a;b\n1.100.200.250;x\n2.000.000;y\n").unwrap().column(0), "1100200250 2000000");
}

#[test]
fn placeholders_among_numbers_are_null() {
    for mark in ["NaN", "nan", "-", "—", "?", "None", "inf", "-Infinity", "#DIV/0!", "$ -", "n.a."] {
        let file = read(format!("id,v\n1,9.5\n2,{mark}\n3,10.5\n4,{mark}\n")).unwrap();
        assert_eq!(file.column(1), "9.5 NULL 10.5 NULL", "{mark}");
        file.assert_warns(&format!(
            "v is REAL: {mark:?} on line 3 (the first of 2) was taken for a missing value"
        ));
    }
    let words = read("a,b,c\n1,-,none\n2,-,some\n").unwrap();
    assert_eq!([words.column(1), words.column(2)], ["'-' '-'", "'none' 'some'"]);
    assert!(words.warnings.is_empty(), "{:?}", words.warnings);
    read("v\n1\nbroken\n2\n").unwrap().assert_warns(r#"v is TEXT: "broken" on line 3 is no plain number"#);
}

#[test]
fn a_bare_exponent_is_a_code_unless_its_column_has_other_reals() {
    let file = read("code,size\n12e3,1e3\n4711,2.5\n7E10,1e-2\n").unwrap();
    assert_eq!([file.column(0), file.column(1)], ["'12e3' '4711' '7E10'", "1000.0 2.5 0.01"]);
    file.assert_warns(r#"code is TEXT: "12e3" on line 2 may be a code"#);
    assert_eq!(read(r#"{"v": 12e3}"#).unwrap().column(0), "12000.0");
}

#[test]
fn json_strings_stay_strings_unless_numbers_or_the_flag_say_otherwise() {
    let text = r#"[{"v": "1.1", "land": "NA", "n": 1.5}, {"v": "1.10", "land": "NA", "n": "2.50"}]"#;
    let file = read(text).unwrap();
    assert_eq!([0, 1, 2].map(|at| file.column(at)), ["'1.1' '1.10'", "'NA' 'NA'", "1.5 2.5"]);
    file.assert_warns(r#"v is TEXT: "1.1" on line 1 is a string in the file"#);
    file.assert_warns(r#"n is REAL: "2.50" on line 1 is stored as a number and loses its spelling"#);
    assert_eq!(with_decimal(text, Decimal::Point).unwrap().column(0), "1.1 1.1");
}

#[test]
fn strings_that_are_clearly_amounts_are_numbers() {
    let file =
        read(r#"{"a": "12,50 €", "b": "1.250,75", "n": "1.200"} {"a": "3 €", "b": "0,5", "n": 7}"#).unwrap();
    assert_eq!([0, 1, 2].map(|at| file.column(at)), ["12.5 3", "1250.75 0.5", "1200 7"]);
}

#[test]
fn a_barcode_that_a_spreadsheet_has_rounded_is_named() {
    read("ean\n5012345678900\n4.00638E+12\n")
        .unwrap()
        .assert_warns(r#"ean is REAL: "4.00638E+12" on line 3 may be"#);
}

#[test]
fn bare_nan_and_infinity_in_json_are_null() {
    let rows = r#"{"v": NaN, "s": "NaN, \"", "x": [NaN]}, {"v": -Infinity, "s": NaN}, {"v": 2.5, "s": "é"}"#;
    for text in
        [rows.replace("}, ", "} "), format!("[{rows}]"), format!(r#"{{"mean": Infinity, "data": [{rows}]}}"#)]
    {
        let file = read(text).unwrap();
        assert_eq!(
            [0, 1, 2].map(|at| file.column(at)),
            ["NULL NULL 2.5", "'NaN, \"' NULL 'é'", "'[NaN]' NULL NULL"]
        );
        file.assert_warns(r#"v is REAL: "NaN" on line 1 (the first of 2) is an error or no finite number"#);
    }
    for text in [r#"{"v": 1NaN}"#, r#"{"v": NaN5}"#, r#"{"v": NaN, "w": }"#] {
        assert!(read(text).err().unwrap().to_string().starts_with("line 1 is not JSON"), "{text}");
    }
}

#[test]
fn a_column_that_exists_warns_of_what_its_type_changes() {
    for (text, affinity, values, warning) in [
        ("v\n1\nNaN\n", Affinity::Integer, "1 NULL", "was taken for a missing value"),
        ("v\n12e3\n", Affinity::Integer, "12000.0", "loses its spelling"),
        (r#"{"v": "1.10"}"#, Affinity::Real, "1.1", "loses its spelling"),
        ("v\n1.250\n", Affinity::Integer, "1.25", "was read as a fraction"),
        ("v\n9007199254740993\n", Affinity::Real, "9007199254740993", "is rounded"),
        ("v\n2024-01-31\n", Affinity::Integer, "'2024-01-31'", "is a date"),
        ("v\n1\nNaN\n", Affinity::Text, "'1' 'NaN'", "will sort as text"),
    ] {
        let file = append(text, affinity, None);
        assert_eq!(file.column(0), values);
        assert!(matches!(&file.warnings[..], [only] if only.contains(warning)), "{:?}", file.warnings);
    }
    assert_eq!(append("v\nDE\nNA\n\"\"\n", Affinity::Numeric, None).column(0), "'DE' 'NA' NULL");
}
