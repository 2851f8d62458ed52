//! Joins over a chain of shops whose ids all start at 1.

use serde_json::{Value, json};

use crate::harness::{Peer, missing, network};

const SHOP: &str = "CREATE TABLE t(a); CREATE TABLE sales(id INTEGER PRIMARY KEY, total INTEGER); CREATE TABLE lines(sale INTEGER, qty INTEGER);
    WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 3000) INSERT INTO sales SELECT i, i % 10 FROM n;
    INSERT INTO lines SELECT id, 1 FROM sales UNION ALL SELECT id, 2 FROM sales";
const JOIN: &str = "SELECT count(*) FROM sales s JOIN lines l ON l.sale = s.id";
const ABOVE_THE_MEAN: &str = "SELECT count(*) FROM sales WHERE total > (SELECT avg(total) FROM sales)";

fn chain() -> Vec<Peer> {
    let peers = network(&[SHOP; 3]);
    peers
        .iter()
        .for_each(|peer| ["sales", "lines"].into_iter().for_each(|table| _ = peer.json(&["share", table])));
    peers
}

fn bytes(answer: &Value) -> u64 {
    answer["stats"]["bytes"].as_u64().unwrap()
}

#[test]
fn a_join_on_repeated_ids_warns_until_they_are_a_key_and_then_stays_in_the_shops() {
    let mut peers = chain();
    let trap = peers[0].ask(JOIN);
    assert_eq!(trap["rows"], json!([[3 * 3 * 6000]]));
    let warning = trap["warnings"][0].as_str().unwrap();
    assert!(
        warning.contains("sales._peer = lines._peer")
            && warning.contains("`trawl key add sales.id lines.sale`"),
        "{trap}"
    );

    peers[1].json(&["key", "add", "sales.id", "lines.sale"]);
    let meant = peers[0].ask(JOIN);
    assert_eq!((&meant["rows"], &meant["warnings"]), (&json!([[3 * 6000]]), &json!([])));
    assert!(bytes(&meant) < 2000 && bytes(&trap) > 20_000, "{meant} against {trap}");

    peers[2].kill();
    let one_shop = peers[0].ask(&format!("{JOIN} WHERE s._peer = 'p1'"));
    assert_eq!(
        (&one_shop["rows"], &one_shop["completeness"]["status"]),
        (&json!([[6000]]), &json!("complete"))
    );
    let partial = peers[0].ask(ABOVE_THE_MEAN);
    assert_eq!((&partial["rows"], missing(&partial).len()), (&json!([[3000]]), 1));
}

#[test]
fn a_followed_join_keeps_the_keys_meaning() {
    let peers = chain();
    peers[0].json(&["key", "add", "sales.id", "lines.sale"]);
    let output = peers[0].run(&["query", "--follow", "--format", "csv", JOIN]);
    assert!(crate::harness::stdout(&output).ends_with("\n18000\n"), "{output:?}");
}

#[test]
fn explain_shows_the_stages_and_analyze_what_each_has_moved() {
    let peers = chain();
    let column = |answer: &Value, at: usize| -> Vec<Value> {
        answer["rows"].as_array().unwrap().iter().map(|row| row[at].clone()).collect()
    };
    let plan = peers[0].ask(&format!("EXPLAIN {ABOVE_THE_MEAN}"));
    let places =
        json!(["every owner", "p0, p1, p2", "this peer", "this peer", "p0, p1, p2", "this peer", "route"]);
    assert_eq!(json!(column(&plan, 1)), places, "{plan}");

    let analyzed = peers[0].ask(&format!("EXPLAIN ANALYZE {ABOVE_THE_MEAN}"));
    assert_eq!(analyzed["columns"], json!(["step", "where", "owners", "rows", "bytes", "ms", "what"]));
    assert_eq!(
        json!([column(&analyzed, 1), column(&analyzed, 2)]),
        json!([places, [3, 3, null, null, 3, null, null]])
    );
    assert_eq!(json!(column(&analyzed, 3)), json!([6, 3, 1, null, 3, 1, null]));
    assert_eq!(column(&analyzed, 4).iter().filter_map(Value::as_u64).sum::<u64>(), bytes(&analyzed));

    let single = peers[0].ask("EXPLAIN ANALYZE SELECT total, count(*) FROM sales GROUP BY 1");
    assert_eq!(json!(column(&single, 3)), json!([30, null, 10, null]), "{single}");
}
