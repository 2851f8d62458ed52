//! `trawl testnet`.

use std::process::Output;

use tempfile::TempDir;

use crate::harness::{emulator, eventually, skip, stderr, stdout, trawl};

/// Stops its peers even if the test fails.
struct Testnet(TempDir);

impl Testnet {
    fn run(&self, args: &[&str]) -> Output {
        trawl(self.0.path(), args).output().unwrap()
    }

    fn csv(&self, sql: &str) -> Output {
        self.run(&["query", "--format", "csv", "--timeout", "60s", sql])
    }
}

impl Drop for Testnet {
    fn drop(&mut self) {
        self.run(&["testnet", "down"]);
    }
}

#[test]
fn a_testnet_holds_the_orders_and_leaves_nothing_behind() {
    let testnet = Testnet(TempDir::new().unwrap());
    assert!(
        stdout(&testnet.run(&["testnet", "up", "--peers", "5", "--scale", "0.01"]))
            .contains(" query 'SELECT")
    );
    assert!(stderr(&testnet.run(&["testnet", "up"])).contains("a testnet is running"));
    let totals = "SELECT count(*) AS n, count(DISTINCT _peer) AS owners FROM orders";
    assert_eq!(stdout(&testnet.csv(totals)), "n,owners\n15000,5\n");

    let joined = "SELECT count(*) AS n FROM customer, orders, lineitem WHERE o_custkey = c_custkey AND l_orderkey = o_orderkey";
    assert_eq!(stdout(&testnet.csv(joined)), "n\n60175\n");
    assert!(stdout(&testnet.run(&["key", "list"])).contains("l_orderkey"));

    stdout(&testnet.run(&["testnet", "kill", "p0"]));
    assert_eq!(testnet.csv(totals).status.code(), Some(3));
    stdout(&testnet.run(&["testnet", "restart"]));
    assert_eq!(stdout(&testnet.csv(totals)), "n,owners\n15000,5\n");

    let churn = stdout(&testnet.run(&[
        "testnet",
        "churn",
        "--duration",
        "3s",
        "--interval",
        "300ms",
        "--format",
        "json",
    ]));
    assert!(churn.contains(r#""wrong_answers":0"#) && churn.contains(r#""online":4"#), "{churn}");

    assert_eq!(stderr(&testnet.run(&["testnet", "down", "--keep"])), "stopped 5 peers\n");
    assert!(!stdout(&testnet.run(&["testnet", "status"])).contains("running"));
    assert!(stderr(&testnet.run(&["testnet", "up"])).contains("holds a stopped testnet"));
    stdout(&testnet.run(&["testnet", "down"]));
    assert_eq!(testnet.0.path().read_dir().unwrap().count(), 0);
}

#[test]
fn a_testnet_splits_a_file_by_a_column() {
    let testnet = Testnet(TempDir::new().unwrap());
    let file = testnet.0.path().join("sales.csv");
    std::fs::write(&file, "shop,amount\nnorth,1\n../south,2\nnorth,4\n").unwrap();
    stdout(&testnet.run(&["testnet", "up", "--csv", file.to_str().unwrap(), "--by", "Shop"]));
    let sums = testnet.csv("SELECT _peer, sum(amount) AS s FROM sales GROUP BY 1");
    assert_eq!(stdout(&sums), "_peer,s\n../south,2\nnorth,5\n");
}

#[test]
fn a_testnet_on_an_emulated_network_takes_commands_and_leaves_nothing_behind() {
    let testnet = Testnet(TempDir::new().unwrap());
    let up = |flag| testnet.run(&["testnet", "up", "--peers=3", "--scale=0.001", "--round-trip=20ms", flag]);
    assert!(stderr(&up("--behind-routers=3")).contains("--behind-routers takes at most 2"));
    assert!(stderr(&up("--loss=50%")).contains("--loss takes at most 20%"));
    assert_eq!(testnet.0.path().read_dir().unwrap().count(), 0);
    if emulator("an emulated testnet", &[]).is_none() {
        return;
    }
    stdout(&up("--behind-routers=2"));
    let is_complete = || testnet.csv("SELECT count(*) AS n FROM orders").stdout == b"n\n1500\n";
    eventually("all answered", is_complete);
    assert!(stdout(&testnet.run(&["peers"])).contains("198.18.0.1:7400"));
    stdout(&testnet.run(&["testnet", "restart", "p2"]));
    eventually("all answered after one restarted", is_complete);
    assert_eq!(stderr(&testnet.run(&["testnet", "down", "--keep"])), "stopped 3 peers\n");
    stdout(&testnet.run(&["testnet", "restart"]));
    eventually("all answered on a new emulator", is_complete);

    let pid = std::fs::read_to_string(testnet.0.path().join("testnet/network/pid")).unwrap();
    stdout(&testnet.run(&["testnet", "down"]));
    assert_eq!(testnet.0.path().read_dir().unwrap().count(), 0);
    eventually("the emulator ended", || std::fs::read_link(format!("/proc/{pid}/exe")).is_err());
}

#[test]
fn the_benchmark_finds_that_all_sides_agree_and_cleans_up() {
    let testnet = Testnet(TempDir::new().unwrap());
    let run = |sides: &str| {
        testnet.run(&[
            "bench",
            "--peers=3",
            "--scale=0.01",
            "--duration=10ms",
            "--format=json",
            "--sides",
            sides,
        ])
    };
    let (mut output, mut sides) = (run("sqlite,postgres,fdw,scatter"), 5);
    if stderr(&output).contains("no PostgreSQL server is installed") {
        skip("the benchmark's PostgreSQL sides", "no PostgreSQL server is installed");
        (output, sides) = (run("sqlite"), 2);
    }
    let report: serde_json::Value = serde_json::from_str(&stdout(&output)).unwrap();
    assert_eq!(
        (report["rows"].as_u64(), report["queries"][0]["sides"].as_array().unwrap().len()),
        (Some(15_000), sides)
    );
    assert!(!testnet.0.path().join("testnet").exists());
}

#[test]
fn all_sides_agree_on_tpch() {
    let testnet = Testnet(TempDir::new().unwrap());
    let run = |sides: &str| {
        testnet.run(&["bench", "--tpch", "--peers=3", "--scale=0.01", "--format=json", "--sides", sides])
    };
    assert!(stderr(&run("fdw")).contains("does not compare with fdw"));
    let mut output = run("sqlite,postgres");
    if stderr(&output).contains("no PostgreSQL server is installed") {
        skip("TPC-H on PostgreSQL", "no PostgreSQL server is installed");
        output = run("sqlite");
    }
    let report: serde_json::Value = serde_json::from_str(&stdout(&output)).unwrap();
    let queries = report["queries"].as_array().unwrap();
    assert_eq!((queries.len(), &queries[0]["rows"]), (22, &4.into()));
    assert!(
        queries[0]["bytes"].as_u64() > Some(0) && report["peak_memory_mb"].as_f64() > Some(1.0),
        "{report}"
    );
    assert!(!testnet.0.path().join("testnet").exists());
}
