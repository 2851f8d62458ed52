//! What views cover, and their copies against the tables themselves.

use std::sync::Arc;

use rand::{RngExt, SeedableRng};
use rusqlite::Connection;
use tempfile::TempDir;
use trawl_model::{PeerId, Random, WallTime};
use trawl_sql::{
    Progress, Projection, ReplicaId, ReplicaOp, ReplicaOpResult, ReplicaSource, Store, Strategy, ViewId,
    ViewSchema, Workload,
};

use crate::fleet::{Fleet, deadline, lines, read, scan_of};
use crate::generate::{Generator, TABLES};

const ID: ReplicaId = ReplicaId { view: ViewId(7), owner: PeerId(u64::MAX) };

fn define(fleet: &Fleet, sql: &str) -> Result<Arc<Projection>, trawl_sql::Error> {
    Projection::define(ID.view, "v", sql, &fleet.schema, &deadline()).map(Arc::new)
}

fn covers(fleet: &Fleet, view: &Projection, sql: &str) -> bool {
    view.covers(fleet.plan(sql).unwrap().plan().scan().unwrap(), 0)
}

fn sorted(table: &crate::fleet::Table) -> Vec<String> {
    let mut lines = lines(table);
    lines.sort();
    lines
}

fn filled(seed: u64) -> (Fleet, Generator) {
    let mut generator = Generator(Random::seed_from_u64(seed));
    let rows: Vec<String> = (0..80).map(|id| generator.insert(id)).collect();
    (Fleet::new(&[format!("{TABLES} {}", rows.join(";"))]), generator)
}

/// The first owner's own copy, and one other.
struct Copies {
    shape: ViewSchema,
    own: Store,
    other: Store,
    held: Option<Progress>,
    folder: TempDir,
}

impl Copies {
    fn new(view: Arc<Projection>) -> Self {
        let folder = TempDir::new().unwrap();
        let [own, other] = ["own", "other"].map(|name| Store::new(&folder.path().join(name)));
        Self {
            shape: ViewSchema { view, owner_name: "p0".to_owned(), is_published: true },
            own,
            other,
            held: None,
            folder,
        }
    }

    fn record(&self, fleet: &Fleet) -> Progress {
        let read = |view: &Projection| scan_of(&fleet.owners[0], &view.scan());
        holds(self.own.run(ID, ReplicaOp::Record(self.shape.clone(), WallTime(1)), read)).unwrap()
    }

    fn send_page(&mut self, room: usize) {
        let pack = ReplicaOp::Pack { from: self.held.map(|held| held.span), room };
        let ReplicaOpResult::Packed(page) = self.own.run(ID, pack, |_| unreachable!()) else {
            unreachable!()
        };
        self.held = holds(self.other.run(
            ID,
            ReplicaOp::Apply(self.shape.clone(), page.unwrap()),
            |_| unreachable!(),
        ));
    }

    fn ask(&self, fleet: &Fleet, sql: &str) -> Result<Vec<String>, trawl_sql::Error> {
        let (mut query, views) =
            (fleet.plan_with(sql, Strategy::OneStage)?, vec![Some(Arc::clone(&self.shape.view))]);
        let sources = [ReplicaSource { owner: ID.owner, name: "p0".to_owned(), views }];
        let rows = self.other.scan(query.plan().scan().unwrap(), &sources, &deadline())?;
        Ok(sorted(&read(&query.finish(vec![rows], &deadline())?)))
    }
}

fn holds(done: ReplicaOpResult) -> Option<Progress> {
    let ReplicaOpResult::Holds(result) = done else { unreachable!() };
    result.unwrap()
}

#[test]
fn a_view_covers_just_what_it_provably_holds() {
    let fleet = Fleet::new(&[TABLES]);
    for (filter, covered, uncovered) in [
        (
            "n < 300",
            &["n < 300", "n < 250 AND r > 0", "n IN (1, 2)", "NOT n >= 7", "n < '5'"][..],
            &["n <= 300", "n < 9 OR r < 9", "n IS NULL", "1"][..],
        ),
        ("n < 3 OR r > 9", &["r > 10", "n = 1 OR r = 11", "n < 3 OR r > 9"], &["n = 1 OR r = 9"]),
        (
            "c = 'a' AND n % 2 = 0",
            &["n % 2 = 0 AND c = 'A'"],
            &["c = 'a'", "n % 2 = 1 AND c = 'a'", "n % 2 = 0 AND c = 'a' COLLATE RTRIM"],
        ),
        ("n IS NOT NULL", &["n > 0", "n <> 4"], &["n IS NOT 4"]),
        ("id > 0", &[], &["id > 1"]),
    ] {
        let view = define(&fleet, &format!("SELECT n, r, c FROM t WHERE {filter}")).unwrap();
        let is_covered =
            |query: &&str| covers(&fleet, &view, &format!("SELECT sum(r), max(_peer) FROM t WHERE {query}"));
        assert!(covered.iter().all(is_covered) && !uncovered.iter().any(is_covered), "{filter}");
    }
    let all = define(&fleet, "SELECT n FROM t").unwrap();
    assert_eq!(
        ["n", "g", "rowid"].map(|column| covers(&fleet, &all, &format!("SELECT {column} FROM t"))),
        [true, false, false]
    );
}

#[test]
fn a_covered_query_has_no_row_outside_the_view() {
    let mut proven = 0;
    for seed in 0..20 {
        let (fleet, mut generator) = filled(seed);
        for column in ["n", "r", "m", "c", "g", "x"].repeat(10) {
            let (wide, narrow) = (generator.filter_on(column), generator.filter_on(column));
            let view = define(&fleet, &format!("SELECT * FROM t WHERE {wide}")).unwrap();
            assert!(
                covers(&fleet, &view, &format!("SELECT id FROM t WHERE r > 0 AND ({wide})")),
                "seed {seed}: {wide}"
            );
            let query = format!("SELECT id FROM t WHERE {narrow}");
            let mut workload = Workload::default();
            workload.note(fleet.plan(&query).unwrap().plan().scan().unwrap());
            let advised = workload.patterns()[0].sql();
            assert!(
                covers(&fleet, &define(&fleet, &advised).unwrap(), &query),
                "seed {seed}: {advised} for {query}"
            );
            if covers(&fleet, &view, &query) {
                let outside =
                    fleet.ask(&format!("SELECT id FROM t WHERE ({narrow}) AND ({wide}) IS NOT TRUE"));
                assert_eq!(outside.unwrap().len(), 0, "seed {seed}: {narrow} within {wide}");
                proven += 1;
            }
        }
    }
    assert!(proven > 100, "{proven}");
}

#[test]
fn a_whole_copy_always_shows_one_of_the_owners_snapshots() {
    for seed in 0..12 {
        let (fleet, mut generator) = filled(seed);
        let (file, sql) =
            (Connection::open(fleet.path(0)).unwrap(), "SELECT g, n, r, m, c, x FROM t WHERE n IS NOT 2");
        let (mut copies, mut snapshots) =
            (Copies::new(define(&fleet, sql).unwrap()), std::collections::BTreeMap::new());
        for round in 0..60 {
            let id = generator.0.random_range(0..80);
            let writes = [
                generator.insert(id),
                format!("DELETE FROM t WHERE id % 40 = {id}"),
                format!("UPDATE t SET n = n + 1 WHERE id < {id}"),
            ];
            let duplicate = format!("INSERT INTO t SELECT * FROM t WHERE id = {id}; VACUUM");
            file.execute_batch(writes.get(round % 4).unwrap_or(&duplicate)).unwrap();
            let own = copies.record(&fleet);
            snapshots.insert(own.checkpoint.number, sorted(&fleet.ask(sql).unwrap()));
            for _ in 0..if round < 59 { generator.0.random_range(0..5) } else { 400 } {
                copies.send_page(generator.0.random_range(1..600));
                let held = copies.held.unwrap_or_else(|| panic!("seed {seed}: the digests differ"));
                assert_eq!(
                    copies.ask(&fleet, sql).ok().as_ref(),
                    held.is_whole().then(|| &snapshots[&held.checkpoint.number]),
                    "seed {seed}"
                );
                if held == own {
                    break;
                }
            }
        }
        let published = Connection::open(copies.folder.path().join("other")).unwrap();
        let (_, rows) =
            crate::fleet::reference(&published, "SELECT g, n, r, m, c, x FROM v WHERE _peer = 'p0'").unwrap();
        assert_eq!(sorted(&rows), sorted(&fleet.ask(sql).unwrap()), "seed {seed}");
    }
}

#[test]
fn a_copy_that_has_diverged_is_emptied() {
    let fleet = Fleet::new(&["CREATE TABLE t(a PRIMARY KEY) WITHOUT ROWID; INSERT INTO t VALUES (1)"]);
    let mut copies = Copies::new(define(&fleet, "SELECT a FROM t").unwrap());
    copies.record(&fleet);
    copies.send_page(1000);
    copies.own = Store::new("".as_ref());
    Connection::open(fleet.path(0))
        .unwrap()
        .execute_batch("UPDATE t SET a = 2; INSERT INTO t VALUES (3), (4), (5)")
        .unwrap();
    copies.record(&fleet);
    copies.send_page(1000);
    assert_eq!(copies.held, None);
    copies.send_page(1000);
    assert_eq!(copies.ask(&fleet, "SELECT sum(a) FROM t").unwrap(), ["14"]);
}

#[test]
fn a_drop_stops_writing_while_a_reader_holds_the_log_and_finishes_afterwards() {
    let fleet = Fleet::new(&["CREATE TABLE t(a);
        WITH RECURSIVE n(i) AS (VALUES (1) UNION ALL SELECT i + 1 FROM n WHERE i < 2000) INSERT INTO t SELECT randomblob(500) FROM n"]);
    let copies = Copies::new(define(&fleet, "SELECT a FROM t").unwrap());
    copies.record(&fleet);
    let bytes = |name| copies.folder.path().join(name).metadata().unwrap().len();
    let reader = Connection::open(copies.folder.path().join("own")).unwrap();
    reader.execute_batch("BEGIN").unwrap();
    assert_eq!(reader.query_row("SELECT count(*) FROM v", [], |row| row.get(0)), Ok(2000));
    assert_eq!(holds(copies.own.run(ID, ReplicaOp::Drop, |_| unreachable!())), None);
    assert!(bytes("own") > 1 << 20 && bytes("own-wal") < 64 << 10, "the log has {} bytes", bytes("own-wal"));
    reader.execute_batch("COMMIT").unwrap();
    let patience = deadline();
    while bytes("own") + bytes("own-wal") > 64 << 10 {
        assert!(!patience.remaining().is_zero(), "the space never came back");
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
}

#[test]
fn a_view_by_name_is_the_same_on_owners_and_on_copies() {
    let mut fleet = Fleet::new(&[
        "CREATE TABLE t(a INTEGER, b TEXT, hidden); INSERT INTO t VALUES (1, 'x', 1), (2, 'x', 1), (4, 'y', 1), (8, 'y', 0)",
    ]);
    let view = define(&fleet, "SELECT b, a FROM t WHERE hidden").unwrap();
    fleet.schema = std::mem::take(&mut fleet.schema).with_views([Arc::clone(&view)]);
    let mut copies = Copies::new(view);
    copies.record(&fleet);
    copies.send_page(1000);
    for (sql, wanted) in [
        ("SELECT * FROM V WHERE a > 1", &["'x' 2", "'y' 4"][..]),
        ("SELECT count(*) FROM v", &["3"]),
        ("SELECT _peer, b, sum(a) FROM v GROUP BY 1, 2", &["'p0' 'x' 3", "'p0' 'y' 4"]),
        ("SELECT b, sum(a) FROM v GROUP BY ROLLUP(b)", &["'x' 3", "'y' 4", "NULL 7"]),
        ("SELECT sum(l.a * r.a) FROM v AS l JOIN v AS r USING (b)", &["25"]),
    ] {
        assert_eq!(sorted(&fleet.ask(sql).unwrap()), wanted, "{sql}");
        assert_eq!(copies.ask(&fleet, sql).unwrap(), wanted, "{sql}");
    }
    assert_eq!(lines(&fleet.ask("SELECT sum(t.a) FROM v JOIN t USING (b) WHERE v.a = 4").unwrap()), ["12"]);
    assert!(["SELECT rowid FROM v", "SELECT hidden FROM v"].iter().all(|sql| fleet.plan(sql).is_err()));
}

#[test]
fn what_is_no_view_is_refused_with_the_reason() {
    let fleet = Fleet::new(&[TABLES]);
    for (sql, reason) in [
        ("SELECT n FROM t JOIN u USING (id, n)", "joins"),
        ("SELECT count(*) FROM t", "grouping"),
        ("SELECT n + 1 FROM t", "no plain column"),
        ("SELECT n AS k FROM t", "keep their names"),
        ("SELECT n, _peer FROM t", "_peer"),
        ("SELECT n FROM t WHERE g > date('now')", "clock"),
        ("SELECT n FROM t WHERE random() > 0", "chance"),
        ("SELECT n FROM t WHERE n > ?", "parameter"),
        ("DELETE FROM t", "SELECT"),
    ] {
        let message = define(&fleet, sql).unwrap_err().to_string();
        assert!(message.contains(reason), "{sql}: {message}");
    }
}
