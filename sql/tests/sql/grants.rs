//! An asker gets what one database would give that held only what the asker may see.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rusqlite::Connection;
use rusqlite::hooks::{AuthAction, AuthContext, Authorization};
use trawl_model::{PeerId, Random};
use trawl_sql::{Audience, Error, Grant, Grantee, Restriction, Scan, Shares, Strategy};

use crate::fleet::{Fleet, deadline, lines, read, reference};
use crate::generate_joins::{COLUMNS, Generator, TABLES};
use crate::joins::comparable;

const ASKER: PeerId = PeerId(7);
const NAMES: [&str; 7] = ["id", "k", "n", "r", "s", "t", "x"];
const FILTERS: [&str; 6] =
    ["n > 1", "s = 'u' OR x IS NULL", "id % 2 -- odd", "abs(r) < 2.1", "0", "k IN (1, 2, 3)"];

fn asker() -> Audience {
    Audience::Member { id: ASKER, groups: vec!["partners".to_owned()] }
}

fn grant(columns: Option<&[&str]>, filter: Option<&str>) -> Grant {
    let columns = columns.map(|names| names.iter().map(|name| name.to_string()).collect());
    Grant {
        grantee: Grantee::Member { name: "asker".to_owned(), id: Some(ASKER) },
        columns,
        filter: filter.map(str::to_owned),
    }
}

/// Each with its owner's number.
fn restricted(mut fleet: Fleet, restrictions: &[(usize, Restriction)]) -> Fleet {
    for (at, owner) in fleet.owners.iter().enumerate() {
        let own =
            restrictions.iter().filter(|(owner, _)| *owner == at).map(|(_, restriction)| restriction.clone());
        owner.set_shares(Shares { restrictions: own.collect(), ..owner.shares() });
    }
    let tables = restrictions.iter().map(|(_, restriction)| &*restriction.table);
    fleet.schema = std::mem::take(&mut fleet.schema).with_restricted(tables);
    fleet.audience = asker();
    fleet
}

fn one_owner(script: &str, table: &str, grants: Vec<Grant>) -> Fleet {
    restricted(Fleet::new(&[script]), &[(0, Restriction { table: table.to_owned(), grants })])
}

/// With whether it is for the asker.
fn random_grant(random: &mut Random) -> (Grant, bool) {
    let member = |id| Grantee::Member { name: "asker".to_owned(), id: Some(id) };
    let group = |name: &str| Grantee::Group(name.to_owned());
    let grantees = [Grantee::All, member(ASKER), group("partners"), group("shops"), member(PeerId(8))];
    let (at, left_out) = (random.random_range(0..grantees.len()), NAMES.choose(random).unwrap());
    let names: Vec<&str> = NAMES.into_iter().filter(|name| name != left_out).collect();
    let grant = grant(
        random.random_bool(0.4).then_some(&names),
        FILTERS.choose(random).copied().filter(|_| random.random_bool(0.6)),
    );
    (Grant { grantee: grantees[at].clone(), ..grant }, at < 3)
}

/// Each table and column that SQLite's authorizer is asked about. A table may come with an empty name.
fn used(whole: &mut Connection, sql: &str) -> BTreeSet<(String, String)> {
    let used = Arc::new(Mutex::new(BTreeSet::new()));
    let seen = Arc::clone(&used);
    let note = move |context: AuthContext<'_>| {
        if let AuthAction::Read { table_name, column_name } = context.action {
            seen.lock().unwrap().insert((table_name.to_owned(), column_name.to_owned()));
        }
        Authorization::Allow
    };
    whole.authorizer(Some(note)).unwrap();
    whole.prepare(sql).unwrap();
    whole.authorizer(None::<fn(AuthContext<'_>) -> Authorization>).unwrap();
    std::mem::take(&mut used.lock().unwrap())
}

/// Set `TRAWL_SEEDS` to run more than the few that CI does.
#[test]
fn random_statements_under_random_grants_agree_with_a_database_of_what_is_granted() {
    let (mut denials, mut filterings, mut staged) = (0, 0, 0);
    for seed in 0..std::env::var("TRAWL_SEEDS").map_or(6, |seeds| seeds.parse().unwrap()) {
        let mut generator = Generator::new(Random::seed_from_u64(seed), false);
        let (mut whole, mut scripts, mut restrictions) =
            (Connection::open_in_memory().unwrap(), vec![String::new(); 3], Vec::new());
        for table in TABLES {
            whole.execute_batch(&format!("CREATE TABLE {table}({COLUMNS}, _peer TEXT, kp TEXT)")).unwrap();
            for (owner, script) in scripts.iter_mut().enumerate() {
                *script += &format!("CREATE TABLE {table}({COLUMNS}); CREATE INDEX {table}_n ON {table}(n);");
                for row in (0..6).map(|id| generator.row(3 * id + owner, true)) {
                    *script += &format!("INSERT INTO {table} VALUES ({row});");
                    whole
                        .execute_batch(&format!("INSERT INTO {table} VALUES ({row}, 'p{owner}', NULL)"))
                        .unwrap();
                }
                if table != "c" && generator.random.random_bool(0.5) {
                    let grants = Vec::from_iter((0..4).map(|_| random_grant(&mut generator.random)));
                    restrictions.push((owner, table, grants));
                }
            }
        }
        let given = restrictions.iter().map(|(owner, table, grants)| {
            (
                *owner,
                Restriction {
                    table: table.to_string(),
                    grants: grants.iter().map(|(grant, _)| grant.clone()).collect(),
                },
            )
        });
        let fleet = restricted(Fleet::new(&scripts), &given.collect::<Vec<_>>());
        for statement in (0..60).map(|_| generator.statement()) {
            // A star takes in the two columns that only the one database has, which no grant is about.
            let (used, mut denying) = (used(&mut whole, &statement.theirs), BTreeSet::new());
            whole.execute_batch("BEGIN").unwrap();
            for (owner, table, grants) in
                restrictions.iter().filter(|(_, table, _)| used.iter().any(|(name, _)| name == table))
            {
                let has_columns = |grant: &Grant| {
                    let lacks = |name: &&str| {
                        grant.columns.as_ref().is_some_and(|names| !names.iter().any(|own| own == name))
                    };
                    !NAMES
                        .into_iter()
                        .filter(lacks)
                        .any(|name| used.contains(&(table.to_string(), name.to_owned())))
                };
                let applying =
                    grants.iter().filter(|(grant, is_for_asker)| *is_for_asker && has_columns(grant));
                let filters: Vec<String> = applying
                    .map(|(grant, _)| format!("({}\n)", grant.filter.as_deref().unwrap_or("1")))
                    .collect();
                if filters.is_empty() {
                    denying.insert(*owner);
                    TABLES.iter().for_each(|table| {
                        whole.execute_batch(&format!("DELETE FROM {table} WHERE _peer = 'p{owner}'")).unwrap()
                    });
                } else {
                    let delete = format!(
                        "DELETE FROM {table} WHERE _peer = 'p{owner}' AND ({}) IS NOT TRUE",
                        filters.join(" OR ")
                    );
                    filterings += usize::from(whole.execute(&delete, []).unwrap() > 0);
                }
            }
            let comparable = |rows| comparable(rows, statement.is_loose, statement.is_ordered);
            let wanted = comparable(reference(&whole, &statement.theirs).unwrap().1);
            whole.execute_batch("ROLLBACK").unwrap();
            denials += denying.len();
            for strategy in [Strategy::ByCost, Strategy::Broadcast, Strategy::Semijoin, Strategy::OneStage] {
                let query = fleet.plan_with(&statement.ours, strategy).unwrap();
                staged += usize::from(query.plan().is_staged());
                let answer = match fleet.run(query, 0) {
                    Err(error) if error.to_string().ends_with("cannot be stored") => continue,
                    answer => answer.map(comparable),
                };
                assert_eq!(
                    answer.as_ref(),
                    Ok(&wanted),
                    "seed {seed}, {strategy:?}, denied by {denying:?}: {}",
                    statement.ours
                );
            }
        }
    }
    assert!(denials > 20 && filterings > 100 && staged > 200, "{denials} {filterings} {staged}");
}

const SALES: &str = "CREATE TABLE sales(id INTEGER PRIMARY KEY, price INTEGER, kind TEXT, note TEXT); CREATE INDEX by_price ON sales(price);
    INSERT INTO sales VALUES (1, 10, 'open', 'a'), (2, 20, 'open', 'b'), (3, 30, 'closed', 'c');
    CREATE TABLE products(id INTEGER); INSERT INTO products VALUES (1);
    CREATE VIEW private AS SELECT 1 AS one FROM sales";

fn some_of_sales() -> Fleet {
    one_owner(SALES, "sales", vec![grant(Some(&["id", "price"]), Some("kind = 'open'"))])
}

/// The scan of an honest statement, with another in its place.
fn forged(fleet: &Fleet, honest: &str, sql: &str) -> Scan {
    let mut scan = serde_json::to_value(fleet.plan(honest).unwrap().plan().scan().unwrap()).unwrap();
    (scan["fragments"][0]["sql"], scan["used"]) = (sql.into(), serde_json::json!([]));
    serde_json::from_value(scan).unwrap()
}

fn run(fleet: &Fleet, scan: &Scan) -> Result<Vec<String>, Error> {
    let permit = fleet.owners[0].permit(scan, &fleet.audience).ok_or(Error::Busy)?;
    Ok(lines(&read(&[fleet.owners[0].scan(scan, &permit, &deadline())?.0])))
}

#[test]
fn a_coordinator_that_lies_about_its_statement_gets_nothing_more() {
    let mut fleet = some_of_sales();
    let statements = [
        "SELECT note FROM sales",
        "SELECT count(*) FROM main.sales",
        "SELECT price FROM main.sales",
        "SELECT price FROM (SELECT price FROM 'main'.sales) AS sales",
        "SELECT (SELECT count(*) FROM main.sales) FROM sales",
        "SELECT count(*) FROM private",
        "SELECT (SELECT count(*) FROM private) FROM sales",
        "SELECT count(*) FROM sales a JOIN main.sales b USING (note)",
    ];
    let others = ["SELECT count(*) FROM sales", "SELECT (SELECT max(price) FROM sales) FROM products"];
    let lies = statements.iter().map(|sql| ("SELECT price FROM sales", sql));
    for (honest, sql) in
        lies.chain(statements.iter().chain(&others).map(|sql| ("SELECT id FROM products", sql)))
    {
        let scan = forged(&fleet, honest, sql);
        // A statement that the owner has run for itself is not authorized again.
        fleet.audience = Audience::Owner;
        let _ = run(&fleet, &scan);
        fleet.audience = asker();
        assert!(matches!(run(&fleet, &scan), Err(Error::Storage(_) | Error::Sql(_))), "{honest}: {sql}");
    }
    let mut hidden =
        serde_json::to_value(forged(&fleet, "SELECT price, note FROM sales", "SELECT note FROM sales"))
            .unwrap();
    hidden["fragments"][0]["hidden"] = serde_json::json!(["note"]);
    assert!(fleet.owners[0].permit(&serde_json::from_value(hidden).unwrap(), &asker()).is_none());
}

#[test]
fn no_expression_meets_a_hidden_row() {
    let (fleet, failing) =
        (some_of_sales(), "CASE WHEN price = 30 THEN abs(price - 31 - 9223372036854775807) ELSE 1 END");
    for sql in [
        format!("SELECT count(*) FROM sales WHERE price > 0 AND {failing}"),
        format!(
            "SELECT count(*) FROM (SELECT price FROM sales WHERE price > 0 GROUP BY price HAVING {failing})"
        ),
        format!(
            "SELECT count(*) FROM sales s, products p WHERE s._peer = p._peer AND price > p.id AND {failing}"
        ),
    ] {
        assert_eq!(lines(&fleet.ask(&sql).unwrap()), ["2"], "{sql}");
    }
    // A plain join has no barrier, and its outputs still see only granted rows.
    let joined =
        format!("SELECT sum({failing}) FROM sales s, products p WHERE s._peer = p._peer AND price > p.id");
    assert_eq!(lines(&fleet.ask(&joined).unwrap()), ["2"]);
    let by_alias = format!("SELECT {failing} AS x FROM sales WHERE price > 0 AND x");
    assert_eq!(run(&fleet, &forged(&fleet, "SELECT price FROM sales", &by_alias)).unwrap(), ["1", "1"]);
}

#[test]
fn the_row_id_is_a_column_and_a_filter_may_use_nothing_else() {
    let fleet = some_of_sales();
    assert!(
        fleet.owners[0]
            .permit(fleet.plan("SELECT rowid FROM sales").unwrap().plan().scan().unwrap(), &asker())
            .is_none()
    );
    for (filter, count) in [("id > 1", "2"), ("id > 9", "0"), ("0 AND kind = 'open'", "0")] {
        let fleet = one_owner(SALES, "sales", vec![grant(None, Some(filter))]);
        for sql in [
            "SELECT count(*) FROM sales",
            "SELECT count(rowid) FROM sales WHERE abs(1)",
            "SELECT count(*) FROM sales, products",
        ] {
            assert_eq!(lines(&fleet.ask(sql).unwrap()), [count], "{filter}: {sql}");
        }
    }
}

#[test]
fn grants_hold_for_shared_views_and_for_files_in_utf_16() {
    let view = format!("{SALES}; CREATE VIEW recent AS SELECT price, kind FROM sales WHERE id > 1");
    for (script, table, sum) in
        [(view, "recent", "20"), (format!("PRAGMA encoding = 'UTF-16'; {SALES}"), "sales", "30")]
    {
        let fleet = one_owner(&script, table, vec![grant(Some(&["price"]), Some("kind = 'open'"))]);
        assert_eq!(lines(&fleet.ask(&format!("SELECT sum(price) FROM {table}")).unwrap()), [sum]);
    }
}

#[test]
fn a_query_that_is_kept_open_does_not_outlast_a_revocation() {
    let fleet = Fleet::new(&[SALES]);
    Connection::open(fleet.path(0)).unwrap().execute_batch("PRAGMA journal_mode = WAL").unwrap();
    let (owner, scan) =
        (&fleet.owners[0], forged(&fleet, "SELECT id FROM products", "SELECT note FROM sales"));
    let stage = || owner.scan_stage((1, 1), &scan, &owner.permit(&scan, &asker()).unwrap(), &deadline());
    assert!(stage().unwrap().2.is_held);
    let closed = Restriction { table: "sales".to_owned(), grants: Vec::new() };
    owner.set_shares(Shares { restrictions: [closed].into_iter().collect(), ..owner.shares() });
    assert!(stage().is_err());
}

#[test]
fn a_grant_is_checked_against_its_table() {
    let fleet = Fleet::new(&[SALES]);
    let check =
        |table, columns, filter| fleet.owners[0].check_grant(table, grant(columns, filter), &deadline());
    assert_eq!(
        check("SALES", Some(&["PRICE", "price"][..]), None),
        Ok(("sales".to_owned(), grant(Some(&["price"]), None)))
    );
    for (table, columns, filter, wanted) in [
        ("sale", None, None, "no table or view named sale"),
        ("sales", Some(&["cost"][..]), None, "no column named cost; it has id, price"),
        ("sales", None, Some("kind = \"open\""), "no such column"),
        ("sales", None, Some("1) OR (1"), "one expression"),
        ("sales", None, Some("id IN (SELECT id FROM products)"), "cannot be used here"),
        ("sales", None, Some("note < date('now')"), "the clock"),
        ("sales", None, Some("random() > 0"), "cannot be used here"),
        ("sales", None, Some(""), "syntax error"),
    ] {
        let error = check(table, columns, filter).unwrap_err().to_string();
        assert!(error.contains(wanted), "{error}");
    }
}
