//! Output formats, scripts and imports.

use std::fs::{self, File};

use serde_json::json;

use crate::harness::{Peer, marked_network, stderr, stdout, trawl};

#[test]
fn each_format_keeps_values_apart() {
    let peer = &marked_network(1)[0];
    let sql = "SELECT 9223372036854775807 AS n, 2.0 AS r, 9e999 AS r, NULL AS z, '' AS e, '=1,\"2\"' || char(27) AS t, x'00ff' AS b";
    let print = |flags: &[&str]| stdout(&peer.run(&[&["query", sql], flags].concat()));
    assert_eq!(
        print(&["--format", "csv"]),
        "n,r,r,z,e,t,b\n9223372036854775807,2.0,9e999,,\"\",\"=1,\"\"2\"\"\x1b\",AP8=\n"
    );
    assert!(print(&["--format", "csv", "--spreadsheet"]).contains(",\"'=1,"));
    assert_eq!(
        print(&["--format", "jsonl"]).trim(),
        r#"{"n":9223372036854775807,"r":2.0,"r:1":9e999,"z":null,"e":"","t":"=1,\"2\"\u001b","b":{"base64":"AP8="}}"#
    );
    assert!(print(&["--format", "json"]).contains(r#""rows":[[9223372036854775807,2.0,9e999,null,"","#));
    assert_eq!(
        print(&[]).lines().last().unwrap(),
        r#"9223372036854775807  2.0  9e999  NULL     =1,"2"\u{1b}  x'00ff'"#
    );
}

#[test]
fn a_script_runs_until_its_first_error() {
    let peer = &marked_network(1)[0];
    let script = "INSERT INTO t VALUES (2);\nSELECT sum(a) AS s FROM t;\nSELECT nope FROM t;\nDELETE FROM t";
    fs::write(peer.file("script.sql"), script).unwrap();
    let output = trawl(&peer.dir(), &["query", "--format", "csv"])
        .stdin(File::open(peer.file("script.sql")).unwrap())
        .output()
        .unwrap();
    assert_eq!((output.status.code(), &output.stdout[..]), (Some(1), &b"s\n3\n"[..]));
    assert_eq!(
        stderr(&output),
        "error: statement 3: no such column: nope\n  SELECT nope FROM t\n         ^\n"
    );
    assert_eq!(
        peer.json(&["query", "--params", "[1]", "SELECT count(*) FROM t WHERE a >= ?"])["rows"],
        json!([[2]])
    );
    assert_eq!(peer.run(&["query", "--timeout", "soon", "SELECT 1"]).status.code(), Some(2));
}

#[test]
fn imports_agree_on_types_and_fail_whole() {
    let peers = marked_network(2);
    let import = |at: usize, table: &str, text: &str| {
        fs::write(peers[at].file("in.csv"), text).unwrap();
        peers[at].run(&["import", table, peers[at].file("in.csv").to_str().unwrap()])
    };
    stdout(&import(0, "shops", "zip,sales\n00501,1.5\n"));
    stdout(&import(1, "shops", "Sales,ZIP\n2,10001\nNA,10002\n"));
    let all = "SELECT * FROM shops ORDER BY zip";
    let rows = json!([["00501", 1.5], ["10001", 2.0], ["10002", null]]);
    assert_eq!((peers[0].rows(all), peers[0].ask(all)["warnings"].clone()), (rows.clone(), json!([])));

    peers[1].ask("CREATE UNIQUE INDEX one_each ON shops(zip)");
    assert!(
        stderr(&import(1, "shops", "zip,sales\n20000,1\n10001,1\n"))
            .contains("line 3: UNIQUE constraint failed")
    );
    assert!(stderr(&import(1, "shops", "zip,cost\n20000,1\n")).contains("has a column cost"));
    assert!(stderr(&import(1, "broken", "a,b\n1,2\n3\n")).contains("line 3"));
    assert_eq!(
        (peers[0].rows(all), peers[1].json(&["status"])["shared"].clone()),
        (rows, json!(["shops", "t"]))
    );
}

#[test]
fn one_seed_gives_one_trace_in_any_process() {
    let trace = |seed| {
        let output = trawl(
            "unused".as_ref(),
            &["sim", "routing", "--peers", "24", "--seed", seed, "--format", "json"],
        )
        .output();
        serde_json::from_str::<serde_json::Value>(&stdout(&output.unwrap())).unwrap()["trace"].to_string()
    };
    assert_eq!(trace("5"), trace("5"));
    assert_ne!(trace("5"), trace("6"));
}

#[test]
fn decluster_parts_what_is_read_together_and_names_a_bad_line() {
    let peer = Peer::new("p0", "");
    let (file, earlier) = (peer.file("queries.hgr"), peer.file("parts"));
    let run = |text: &str, flags: &[&str]| {
        std::fs::write(&file, text).unwrap();
        peer.run(&[&["decluster", file.to_str().unwrap(), "--parts", "2"], flags].concat())
    };
    let output = run("3 4\n1 3\n2 4\n1 4\n", &[]);
    assert!(
        ["0\n0\n1\n1\n", "1\n1\n0\n0\n"].contains(&&*stdout(&output))
            && stderr(&output).contains("0.000 over the ideal")
    );
    std::fs::write(&earlier, "1\n-\n0\n0\n").unwrap();
    assert_eq!(stdout(&run("3 4\n1 3\n2 4\n1 4\n", &["--from", earlier.to_str().unwrap()])), "1\n1\n0\n0\n");
    assert!(stderr(&run("1 2\n1 3\n", &[])).contains("line 2: there is no item 3"));
}

#[test]
fn appended_dates_are_spelled_like_those_that_the_table_has() {
    let peer =
        &crate::harness::network(&["CREATE TABLE t(at TEXT); INSERT INTO t VALUES ('2024-01-30T09:00:00')"])
            [0];
    std::fs::write(peer.file("more.csv"), "at\n1/31/2024 10:30\n").unwrap();
    peer.json(&["import", "t", peer.file("more.csv").to_str().unwrap()]);
    assert_eq!(peer.rows("SELECT max(at) FROM t")[0][0], "2024-01-31T10:30:00");
}
