//! What an index relies on: the ranges of a filter, and scans of copies.

use std::sync::Arc;

use rand::SeedableRng;
use rusqlite::Connection;
use trawl_model::{Random, Rows, Table};
use trawl_sql::{IndexTuples, Ranges, Scan, Tuples};

use crate::fleet::{Fleet, deadline, finish, lines, read, reference, scan_of};
use crate::generate::{Generator, TABLES};

fn fleet(generator: &mut Generator, owners: usize) -> Fleet {
    let script = |owner| {
        format!(
            "{TABLES} {}",
            (0..120).map(|id| generator.insert(id * owners + owner)).collect::<Vec<_>>().join(";")
        )
    };
    Fleet::new(&(0..owners).map(script).collect::<Vec<_>>())
}

fn ranges(fleet: &Fleet, column: &str, filter: &str) -> (Ranges, bool) {
    let query = fleet.plan(&format!("SELECT {column} FROM t WHERE {filter}")).unwrap();
    let selection = &query.plan().scan().unwrap().selections()[0];
    (selection.ranges(fleet.schema.table("t").unwrap().column(column).unwrap()), selection.is_whole_filter)
}

#[test]
fn every_row_that_sqlite_selects_is_in_the_ranges() {
    const SEED: u64 = 2;
    let mut generator = Generator(Random::seed_from_u64(SEED));
    let fleet = fleet(&mut generator, 1);
    let file = Connection::open(fleet.path(0)).unwrap();
    let conversions = [
        "> '1e1'",
        "= ' 7 '",
        "< '9223372036854775808'",
        "IN ('9', 2.5, NULL)",
        "NOT IN (1, NULL)",
        "= '.5'",
    ];
    let mut exact = 0;
    for (turn, column) in ["g", "n", "r", "m", "c", "x"].into_iter().cycle().take(1500).enumerate() {
        let filter = conversions
            .get(turn / 6)
            .map_or_else(|| generator.filter_on(column), |test| format!("{column} {test}"));
        let (ranges, is_whole) = ranges(&fleet, column, &filter);
        let sql = format!("SELECT {column}, CASE WHEN {filter} THEN 1 END FROM t");
        for row in reference(&file, &sql).unwrap().1 {
            let (is_in, passes) = (ranges.contains(row[0].as_ref()), row[1] != trawl_model::Value::Null);
            assert!(is_in == passes || (is_in && !is_whole), "seed {SEED}: {filter} on {:?}", row[0]);
        }
        exact += u32::from(is_whole);
    }
    assert!(exact > 500, "{exact}");
}

#[test]
fn a_filter_that_leaves_both_ends_open_is_no_range() {
    let fleet = Fleet::new(&[TABLES]);
    let bounded =
        ["n = 1", "n > 1", "n < 1", "n IS NULL", "n IS NULL OR n > 1", "n BETWEEN 1 AND 2 OR n IN (7, 9)"];
    let open = ["n <> 1", "n IS NOT NULL", "n IS NOT 1", "n = 1 OR r = 2", "n + 1 = 2"];
    assert!(bounded.iter().all(|filter| ranges(&fleet, "n", filter).0.is_bounded()));
    assert!(open.iter().all(|filter| !ranges(&fleet, "n", filter).0.is_bounded()));
}

/// Each owner's rows, in cells of ten.
fn copies(fleet: &Fleet, table: &Table) -> IndexTuples {
    let mut cells = Vec::new();
    for (at, owner) in fleet.owners.iter().enumerate() {
        let (mut rows, spool) =
            (Rows::default(), scan_of(owner, &Scan::of_all_rows([table.clone()])).unwrap());
        spool.batches().for_each(|batch| rows.append(&batch.unwrap().rows));
        for chunk in rows.sorted(table.columns[0].collation).iter().collect::<Vec<_>>().chunks(10) {
            let mut cell = Rows::default();
            chunk.iter().for_each(|row| cell.push(*row));
            cells.push((format!("p{at}"), Arc::new(Tuples::new(Arc::new(cell)))));
        }
    }
    IndexTuples { table: table.clone(), rows: cells }
}

#[test]
fn ready_aggregates_give_what_sqlite_gives_and_skip_the_inner_cells() {
    const SEED: u64 = 7;
    let mut generator = Generator(Random::seed_from_u64(SEED));
    let (fleet, mut added_up) = (fleet(&mut generator, 2), 0);
    let whole = fleet.schema.table("t").unwrap();
    let keyed_by = |key: &str| {
        let columns = [key, "id", "x"].map(|name| whole.column(name).unwrap().clone());
        copies(&fleet, &Table { columns: columns.to_vec(), ..whole.clone() })
    };
    for (key, copies) in ["g", "n", "r", "m", "c"].map(|key| (key, keyed_by(key))) {
        for filter in (0..100).map(|_| generator.filter_on(key)) {
            let sql = format!(
                "SELECT count(*), count({key}), sum(x), avg({key}), lower(min({key})), max(x), total(id) FROM t WHERE {filter}"
            );
            let mut query = fleet.plan(&sql).unwrap();
            let Some(batches) = copies.add_up(query.plan().scan().unwrap(), usize::MAX) else { continue };
            let answer =
                read(&query.finish(vec![trawl_sql::Spool::of(&batches).unwrap()], &deadline()).unwrap());
            assert_eq!(lines(&answer), lines(&fleet.ask(&sql).unwrap()), "seed {SEED}: {filter}");
            added_up += 1;
        }
    }
    assert!(added_up > 150, "{added_up}");
    let (copies, query) =
        (keyed_by("n"), fleet.plan("SELECT sum(x) FROM t WHERE n BETWEEN -15 AND 35").unwrap());
    let effort = |rows| copies.add_up(query.plan().scan().unwrap(), rows).is_some();
    assert_eq!([effort(40), effort(240), effort(40)], [false, true, true]);
}

#[test]
fn copies_give_what_their_owners_give() {
    const SEED: u64 = 5;
    let mut generator = Generator(Random::seed_from_u64(SEED));
    let fleet = fleet(&mut generator, 3);
    let table = fleet.schema.table("t").unwrap().clone();
    let copies = copies(&fleet, &table);
    let mut covered = 0;
    for sql in
        (0..400).map(|_| generator.query()).chain(["SELECT _peer, count(*) FROM t GROUP BY 1".to_owned()])
    {
        let (Ok(mut query), Ok(expected)) = (fleet.plan(&sql), fleet.ask(&sql)) else { continue };
        if let Some(scan) = query.plan().scan().filter(|scan| scan.is_covered_by(&table)) {
            let partial = copies.scan(scan, &deadline()).unwrap();
            let [mut got, mut expected] =
                [finish(&mut query, partial).unwrap(), expected].map(|rows| lines(&rows));
            got.sort();
            expected.sort();
            assert_eq!(got, expected, "seed {SEED}: {sql}");
            covered += 1;
        }
    }
    assert!(covered > 150, "{covered}");
    let narrow = Table { columns: table.columns[..2].to_vec(), ..table };
    for sql in ["SELECT n FROM t", "SELECT rowid FROM t", "SELECT id FROM u", "SELECT 1 FROM t, u"] {
        assert!(!fleet.plan(sql).unwrap().plan().scan().unwrap().is_covered_by(&narrow), "{sql}");
    }
}
