use super::*;

/// Reads the values as a column of CSV and of JSON, which must agree.
#[track_caller]
fn column_of(values: &[&str]) -> Read {
    let csv = read(values.iter().fold("v\n".to_owned(), |all, value| format!("{all}\"{value}\"\n"))).unwrap();
    let json = read(values.iter().map(|value| format!(r#"{{"v": "{value}"}}"#)).collect::<Vec<_>>().concat());
    assert_eq!(csv.rows, json.unwrap().rows);
    csv
}

#[test]
fn a_column_of_dates_is_stored_in_one_spelling() {
    let cases: [(&[&str], &str); 10] = [
        (&["2024-03-01", "2024-03-01 08:30:00"], "'2024-03-01 00:00:00' '2024-03-01 08:30:00'"),
        (&["3/13/2024", "3/13/2024 12:00 AM"], "'2024-03-13 00:00:00' '2024-03-13 00:00:00'"),
        (&["2024-03-01T09:00", "2024-03-01 10:00:05"], "'2024-03-01 09:00:00' '2024-03-01 10:00:05'"),
        (&["2024-03-01 9:00", "2024-02-29 24:00"], "'2024-03-01 09:00:00' '2024-03-01 00:00:00'"),
        (
            &["2024-03-01T09:00:00Z", "2024-03-01T09:00:00.25Z"],
            "'2024-03-01T09:00:00.00Z' '2024-03-01T09:00:00.25Z'",
        ),
        (
            &["13.03.2024 09:00:00,5", "13.03.2024 09:00:01"],
            "'2024-03-13 09:00:00.5' '2024-03-13 09:00:01.0'",
        ),
        (&["2024-03-01T09:00:00Z", " 2024-03-02T09:00:00Z"], "'2024-03-01T09:00:00Z' '2024-03-02T09:00:00Z'"),
        (&["2024-03-01 09:00", "", "N/A"], "'2024-03-01 09:00' NULL NULL"),
        (&["Mar 1, 2024 at 3:05 p.m."], "'2024-03-01 15:05:00'"),
        (&["9:05 AM", "12:10 AM", "1:00 PM"], "'09:05' '00:10' '13:00'"),
    ];
    for (values, stored) in cases {
        let file = column_of(values);
        assert_eq!(file.column(0), stored);
        assert!(file.warnings.is_empty(), "{:?}", file.warnings);
    }
}

#[test]
fn times_with_a_zone_are_stored_in_utc() {
    for (value, stored) in [
        ("2024-03-01 22:30:00 -0500", "2024-03-02 03:30:00"),
        ("2024-03-01T00:30:00.120+05:30", "2024-02-29T19:00:00.120+00:00"),
        ("2024-03-01 10:00:00+01", "2024-03-01 09:00:00"),
        ("2024-03-01T10:00:00+01:00[Europe/Paris]", "2024-03-01T09:00:00"),
        ("3/13/2024 10:00 UTC", "2024-03-13 10:00:00"),
        ("3/13/2024 1:00 PM PDT", "2024-03-13 20:00:00"),
        ("Fri, 01 Mar 2024 10:00:00 GMT", "2024-03-01 10:00:00"),
        ("Fri Mar 01 2024 10:00:00 GMT+0100 (Central European Standard Time)", "2024-03-01 09:00:00"),
        ("Fri Mar 1 10:00:00 CET 2024", "2024-03-01 09:00:00"),
    ] {
        let file = column_of(&[value]);
        assert_eq!(file.rows, [[Value::text(stored)]]);
        assert!(
            matches!(&file.warnings[..], [only] if only.contains("stored in UTC")),
            "{:?}",
            file.warnings
        );
    }
    let summer = column_of(&["2024-10-27T01:30:00+01:00", "2024-10-27T01:10:00Z"]);
    assert_eq!(summer.column(0), "'2024-10-27T00:30:00Z' '2024-10-27T01:10:00Z'");
}

#[test]
fn what_cannot_be_put_in_order_is_named() {
    let unknown = column_of(&["3/13/2024 10:00 CST", "12/1/2023 9:00 UTC"]);
    assert_eq!(unknown.column(0), "'2024-03-13 10:00:00 CST' '2023-12-01 09:00:00 UTC'");
    unknown
        .assert_warns(r#"v is TEXT: "3/13/2024 10:00 CST" on line 2 names a zone whose offset is not known"#);
    column_of(&["2024-03-01T10:00:00Z", "2024-03-01T11:00:00"])
        .assert_warns(r#"v is TEXT: "2024-03-01T11:00:00" on line 3 has no zone"#);
    for value in
        ["1/31/2024 3 PM", "2024-01-31 23:59:60", "Jan 31, 2024 10:00 Eastern Time", "31/Jan/2024:10:00:00"]
    {
        column_of(&[value])
            .assert_warns(&format!("v is TEXT: {value:?} on line 2 has a time or zone that is not"));
    }
    append("v\n45352\n", Affinity::Text, Some("2024-01-31"))
        .assert_warns(r#"v is TEXT: "45352" on line 2 is no date"#);
    let scores = column_of(&["9:05", "10:15"]);
    assert_eq!(scores.column(0), "'9:05' '10:15'");
    scores.assert_warns(r#"v is TEXT: "9:05" on line 2 is kept as it is written"#);
    column_of(&["2024-03-01", "45352"]).assert_warns(r#"v is TEXT: "2024-03-01" on line 2 stands among"#);
}

#[test]
fn dates_are_found_after_many_words() {
    let file = read(format!("v\n{}{}", "pending\n".repeat(150), "3/13/2024\n".repeat(200))).unwrap();
    assert_eq!(file.rows[349], [Value::text("2024-03-13")]);
}

#[test]
fn appended_dates_are_spelled_like_those_that_the_table_has() {
    for (value, stored, wanted, warns) in [
        ("2024-03-01", "2023-01-01 08:00:00", "2024-03-01 00:00:00", false),
        ("2024-03-01 09:00:00", "2023-01-01T08:00:00.000", "2024-03-01T09:00:00.000", false),
        ("2024-03-01T09:00:00+00:00", "2023-01-01T08:00:00Z", "2024-03-01T09:00:00Z", false),
        ("2024-03-01 09:00:00", "2023-01-01", "2024-03-01 09:00:00", true),
        ("2024-03-01T09:00:00+01:00", "2023-01-01T08:00:00+01:00", "2024-03-01T08:00:00+00:00", true),
        ("13.03.2024", "31.01.2023", "2024-03-13", true),
    ] {
        let file = append(format!("v\n{value}\n"), Affinity::Text, Some(stored));
        assert_eq!(file.rows, [[Value::text(wanted)]]);
        assert_eq!(
            file.warnings.iter().any(|warning| warning.contains("but the table has")),
            warns,
            "{value}"
        );
    }
}
