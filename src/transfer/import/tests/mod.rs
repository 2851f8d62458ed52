mod concatenation;
mod dates;
mod numbers;
mod workbooks;

use std::io::Write;

use super::*;

struct Read {
    columns: String,
    rows: Vec<Vec<Value>>,
    warnings: Vec<String>,
}

impl Read {
    /// Its values in a row, with texts in single quotes.
    fn column(&self, at: usize) -> String {
        let spell = |row: &Vec<Value>| match row[at].as_ref() {
            ValueRef::Null => "NULL".to_owned(),
            ValueRef::Integer(integer) => integer.to_string(),
            ValueRef::Real(real) => format!("{real:?}"),
            ValueRef::Text(bytes) | ValueRef::Blob(bytes) => format!("'{}'", String::from_utf8_lossy(bytes)),
        };
        self.rows.iter().map(spell).collect::<Vec<_>>().join(" ")
    }

    #[track_caller]
    fn assert_warns(&self, start: &str) {
        assert!(
            self.warnings.iter().any(|warning| warning.starts_with(start)),
            "{start}: {:?}",
            self.warnings
        );
    }
}

fn survey(bytes: &[u8], options: &Options) -> Result<Source, Error> {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(bytes).unwrap();
    Source::survey(file, options, || Ok(()))
}

fn read_into(bytes: &[u8], options: &Options, network: Option<&Table>) -> Result<Read, Error> {
    let source = survey(bytes, options)?;
    convert(&source, &source.plan("t", None, network)?)
}

/// Into a table whose only column is `v`, and has the value `stored`.
fn append(bytes: impl AsRef<[u8]>, affinity: Affinity, stored: Option<&str>) -> Read {
    let local = Table { name: "t".to_owned(), columns: vec![Column::new("v", affinity)] };
    let source = survey(bytes.as_ref(), &Options::default()).unwrap();
    convert(&source, &source.plan_append("t", Some(&local), None, |_| stored.map(str::to_owned)).unwrap())
        .unwrap()
}

fn convert(source: &Source, plan: &Plan) -> Result<Read, Error> {
    let mut rows = Vec::new();
    let loaded = source.convert(plan, |row| {
        rows.push(row.iter().copied().map(Value::from).collect());
        Ok(())
    })?;
    let columns: Vec<String> =
        plan.table.columns.iter().map(|c| format!("{} {}", c.name, c.affinity.name())).collect();
    Ok(Read { columns: columns.join(", "), rows, warnings: loaded.warnings })
}

fn read(bytes: impl AsRef<[u8]>) -> Result<Read, Error> {
    read_into(bytes.as_ref(), &Options::default(), None)
}

#[test]
fn types_are_inferred_from_every_row() {
    let file = read("n,r,zip,country,none,long\n1,2,10001,NA,,1\nN/A,NULL,00501,,NA,1\n-3,.5,NA,DE,,12345678901234567890\n").unwrap();
    assert_eq!(file.columns, "n INTEGER, r REAL, zip TEXT, country TEXT, none NUMERIC, long TEXT");
    assert_eq!(file.rows[0][3], Value::text("NA"));
    assert_eq!(
        file.rows[1][..5],
        [Value::Null, Value::Null, Value::text("00501"), Value::text(""), Value::Null]
    );
    assert_eq!(file.rows[2][..2], [Value::Integer(-3), Value::Real(0.5)]);
    assert!(file.warnings.is_empty(), "{:?}", file.warnings);
}

#[test]
fn the_networks_types_and_order_come_first() {
    let columns = vec![Column::new("Zip", Affinity::Text), Column::new("price", Affinity::Real)];
    let network = Table { name: "T".to_owned(), columns };
    let file = read_into(b"extra,PRICE,zip\n1,2,10001\n1,free,10002\n", &Options::default(), Some(&network))
        .unwrap();
    assert_eq!(file.columns, "Zip TEXT, price REAL, extra INTEGER");
    assert_eq!(file.rows[0][0], Value::text("10001"));
    assert_eq!(
        file.warnings,
        [r#"price is REAL: "free" on line 3 is no plain number, and is stored as text"#]
    );
}

#[test]
fn other_spellings_of_a_file_give_the_same_rows() {
    let clean = "city,n\n\"Köln, \"\"old\"\"\",1\nOslo,2\n";
    let utf16: Vec<u8> = format!("\u{feff}{clean}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(clean.as_bytes()).unwrap();
    let spellings = [
        format!("\u{feff}{}", clean.replace('\n', "\r\n")).into_bytes(),
        "\n city ;n\n\"Köln, \"\"old\"\"\"; 1\n;\n\nOslo;2".into(),
        "city\tn\n\"Köln, \"\"old\"\"\"\t1\nOslo\t2\n".into(),
        "city,n,\n\"Köln, \"\"old\"\"\",1,\nOslo,2,\n".into(),
        utf16[2..].to_vec(),
        "Sales, by city\n\nsep\n".replace("sep\n", clean).replace("Sales, by city", "Sales,").into(),
        "sep=|\ncity|n\n\"Köln, \"\"old\"\"\"|1\ncity|n\nOslo|2\n\x1a".into(),
        r#"[{"city": "Köln, \"old\"", "n": 1}, {"N": 2, "city": "Oslo"}]"#.into(),
        "{\"city\": \"K\\u00f6ln, \\\"old\\\"\", \"n\": 1}\r\n\n{\"city\": \"Oslo\", \"n\": \"2\"}".into(),
        r#"{"data": [{"city": "Köln, \"old\"", "n": 1}, {"city": "Oslo", "n": 2}]}"#.into(),
        utf16,
        gzip.finish().unwrap(),
    ];
    let wanted = read(clean).unwrap();
    assert_eq!(wanted.rows[0], [Value::text("Köln, \"old\""), Value::Integer(1)]);
    for (at, bytes) in spellings.iter().enumerate() {
        let file = read(bytes).unwrap();
        assert_eq!((&file.columns, &file.rows), (&wanted.columns, &wanted.rows), "spelling {at}");
    }
    let legacy = Options { encoding: Some("windows-1252".to_owned()), ..Options::default() };
    assert_eq!(read_into(b"city\nK\xf6ln\n", &legacy, None).unwrap().rows, [[Value::text("Köln")]]);
}

#[test]
fn numbers_and_dates_are_read_as_the_rest_of_the_file_shows() {
    let wanted =
        read("a,b,day,at\n1234.5,1234,2024-02-01,2024-02-01 15:05:00\n-0.25,1234567,2024-01-31,\n").unwrap();
    for spelling in [
        "a;b;day;at\n1.234,5;1.234;01.02.2024;1.2.2024 15:05\n-0,25;1.234.567;31.01.2024;\n",
        "a,b,day,at\n\"1,234.5\",\"1,234\",2/1/2024,2/1/24 3:05 PM\n(0.25),\"12,34,567\",1/31/2024,\n",
        "a\tb\tday\tat\n1 234,50 €\t1'234\t01/02/2024\t01-02-2024 15:05:00\n−0,25 €\t1\u{a0}234\u{a0}567\t31/01/2024\t\n",
        "a|b|day|at\n1.2345e3|1234|Feb 1st, 2024|2024/2/1 15:05\n0.25-|1234567|Wed, 31-Jan-2024|\n",
    ] {
        let file = read(spelling).unwrap();
        assert_eq!((&file.columns, &file.rows), (&wanted.columns, &wanted.rows), "{spelling}");
    }
}

#[test]
fn what_only_looks_like_a_number_or_a_date_stays_as_it_is() {
    let file = read("version,ip,phone,share,part\n1.2.10,10.0.0.1,030 123 456,12%,10-11-12\n").unwrap();
    assert_eq!(file.rows[0], ["1.2.10", "10.0.0.1", "030 123 456", "12%", "10-11-12"].map(Value::text));
    assert!(
        file.warnings.iter().any(|warning| warning.starts_with(r#"share is TEXT: "12%" on line 2"#)),
        "{:?}",
        file.warnings
    );
}

#[test]
fn comments_and_fences_between_json_objects_are_left_out_with_a_warning() {
    for file in
        ["```json\n[{\"a\": 1},\n{\"a\": 2}]\n```", "// {\"a\": 0}\r\n{\"a\": 1} # one\r\n{\"a\": 2}\r\n"]
    {
        let file = read(file).unwrap();
        assert_eq!(file.rows, [[Value::Integer(1)], [Value::Integer(2)]]);
        assert_eq!(file.warnings, ["comments were left out, the first on line 1"]);
    }
    for rest in ["/* b */ {\"a\": 2}", "```{\"a\": 2}"] {
        let refusal = read(format!("# a\n{{\"a\": 1}}\n{rest}")).err().unwrap().to_string();
        assert!(refusal.starts_with("line 3: each row must be"), "{refusal}");
    }
}

#[test]
fn a_flag_settles_what_the_file_leaves_open() {
    let (file, mut options) = (b"n;day\n1.234;01/02/2024\n", Options::default());
    let refusal = |options: &Options| read_into(file, options, None).err().unwrap().to_string();
    assert_eq!(
        refusal(&options),
        r#"n has "1.234" on line 2, which can be read in two ways; pass --decimal point or --decimal comma"#
    );
    options.decimal = Some(Decimal::Comma);
    assert!(refusal(&options).ends_with("pass --dates dmy or --dates mdy"));
    for (dates, day) in [(Dates::Dmy, "2024-02-01"), (Dates::Mdy, "2024-01-02"), (Dates::Text, "01/02/2024")]
    {
        options.dates = Some(dates);
        assert_eq!(read_into(file, &options, None).unwrap().rows, [[Value::Integer(1234), Value::text(day)]]);
    }
}

#[test]
fn quotes_that_may_be_mere_characters_need_a_flag() {
    let with =
        |file: &str, quotes| read_into(file.as_bytes(), &Options { quotes, ..Options::default() }, None);
    let (joining, trailed) = ("size\tnote\n\"5\tx\n7\"\ty\n", "id,note\n1,\"a\"\"b\" \n2,\"Hi\" he said\n");
    assert!(with(joining, None).err().unwrap().to_string().starts_with("line 2: a quote would join"));
    assert_eq!(
        with(joining, Some(Quotes::None)).unwrap().rows,
        [["\"5", "x"], ["7\"", "y"]].map(|row| row.map(Value::text))
    );
    assert_eq!(with(joining, Some(Quotes::Csv)).unwrap().rows, [["5\tx\n7", "y"].map(Value::text)]);
    assert!(with(trailed, None).err().unwrap().to_string().starts_with("line 3: text follows"));
    assert_eq!(with(trailed, Some(Quotes::None)).unwrap().rows[1][1], Value::text("\"Hi\" he said"));
}

#[test]
fn dates_with_dots_have_the_day_first_unless_the_flag_or_their_column_says_otherwise() {
    for (file, dates, day) in [
        ("d,e\n02.01.2024,1/31/2024\n", None, "2024-01-02"),
        ("d\n02.01.2024\n", Some(Dates::Mdy), "2024-02-01"),
        ("d\n02.01.2024\n01.31.2024\n", None, "2024-02-01"),
    ] {
        let read = read_into(file.as_bytes(), &Options { dates, ..Options::default() }, None);
        assert_eq!(read.unwrap().rows[0][0], Value::text(day), "{file}");
    }
}

#[test]
fn a_title_as_wide_as_the_table_is_not_taken_for_the_header() {
    for (title, line) in [("Sales, January 2024\n", 2), ("Account,12345\nFrom,Oslo\n\n", 4)] {
        let file = format!("{title}name,amount\na,1\nb,\n");
        assert!(
            read(&file).err().unwrap().to_string().ends_with(&format!("pass --header 1 or --header {line}"))
        );
        let read = read_into(file.as_bytes(), &Options { header: Some(line), ..Options::default() }, None);
        assert_eq!(read.unwrap().columns, "name TEXT, amount INTEGER");
    }
}

#[test]
fn a_header_matches_its_column_whatever_its_case_and_spacing() {
    let network = Table { name: "t".to_owned(), columns: vec![Column::new("unit_price", Affinity::Real)] };
    assert_eq!(
        read_into(b" Unit  Price \n2\n", &Options::default(), Some(&network)).unwrap().columns,
        "unit_price REAL"
    );
}

#[test]
fn a_worksheet_gives_its_numbers_dates_and_texts() {
    use rust_xlsxwriter::{ExcelDateTime, Format, Workbook};
    let mut workbook = Workbook::new();
    workbook.add_worksheet();
    let sheet = workbook.add_worksheet();
    sheet.write(0, 1, "Sales").unwrap().write_row(2, 1, ["zip", "price", "day", "note"]).unwrap();
    sheet.write(3, 1, "00501").unwrap().write(3, 2, 1.234).unwrap();
    sheet
        .write_with_format(
            3,
            3,
            ExcelDateTime::from_ymd(2024, 1, 31).unwrap(),
            &Format::new().set_num_format("dd/mm/yy"),
        )
        .unwrap();
    let wanted = [[Value::text("00501"), Value::Real(1.234), Value::text("2024-01-31"), Value::Null]];
    assert_eq!(read(workbook.save_to_buffer().unwrap()).unwrap().rows, wanted);
    workbook.add_worksheet().write(0, 0, "notes").unwrap();
    let bytes = workbook.save_to_buffer().unwrap();
    assert!(read(&bytes).err().unwrap().to_string().contains("Sheet2, Sheet3; choose one with --sheet"));
    assert_eq!(
        read_into(&bytes, &Options { sheet: Some("sheet2".into()), ..Options::default() }, None)
            .unwrap()
            .rows,
        wanted
    );
}

#[test]
fn a_malformed_file_is_refused_with_the_place_and_the_cause() {
    let cases: [(&[u8], &str); 13] = [
        (b"Report,,\n1,b,c\n2,b,c\n", "line 2 holds numbers"),
        (b"a;b\n1,5;x\n2.5;y\n", "write them all in one way"),
        (b"[{\"a\": 1},\n{\"a\": 2}", "never closed"),
        (b"{\"a\": 1}\n{\"a\": }\n", "line 2 is not JSON"),
        (b"PK\x03\x04", "no xlsx workbook"),
        (b"", "empty"),
        (b"a,b\n1,2\n3\n", "line 3 has 1 fields"),
        (b"a,b\r\n1,2\r\n\r\n3\r\n", "line 4 has 1 fields"),
        (b"a,b\n1,\"x\n2,y\n", "opened on line 2 is never closed"),
        (b"a,b\n1,K\xf6ln\n", "line 2 is not UTF-8"),
        (b"a,A\n", "twice"),
        (b"1,2\n3,4\n", "line 1 holds numbers"),
        (b"[[1, 2]]", "must be a JSON object"),
    ];
    for (bytes, wanted) in cases {
        let message = read(bytes).err().map(|error| error.to_string()).unwrap_or_default();
        assert!(message.contains(wanted), "{wanted}: {message}");
    }
}
