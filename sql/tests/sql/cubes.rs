//! Grouping sets must give what one `SELECT` for each set gives.

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rusqlite::Connection;
use trawl_model::{Random, Value};
use trawl_sql::{Error, Params, Query, Spool, Strategy};

use crate::differential::scatter;
use crate::fleet::{Fleet, Table, deadline, lines, read, reference, scan_of};
use crate::generate::{Generator, TABLES};

const SALES: &str = "CREATE TABLE s(region TEXT COLLATE NOCASE, kind TEXT, day TEXT, n INTEGER); CREATE TABLE r(region, boss)";
const ROWS: [&str; 3] = [
    "INSERT INTO s VALUES ('east', 'a', '2024-01-05', 1), ('west', 'a', '2025-02-01', 2)",
    "INSERT INTO s VALUES ('east', 'b', '2025-02-11', 4), (NULL, 'b', '2025-03-01', 8)",
    "INSERT INTO r VALUES ('east', 'E'), ('west', 'W')",
];

fn sorted(rows: &Table) -> Vec<String> {
    let mut lines = lines(rows);
    lines.sort();
    lines
}

fn gathered(fleet: &Fleet, sql: &str) -> Result<Table, Error> {
    fleet.run(fleet.plan_with(sql, Strategy::Gather)?, 1)
}

/// `rest` is the aggregates, `FROM` and `WHERE`.
fn set_by_set(whole: &Connection, keys: &[String], sets: &[u32], rest: &str) -> Table {
    let one = |set: &u32| {
        let is_kept = |at: &usize| set >> at & 1 == 1;
        let shown: Vec<&str> =
            (0..keys.len()).map(|at| if is_kept(&at) { &keys[at] } else { "NULL" }).collect();
        let kept: Vec<String> = (0..keys.len()).filter(is_kept).map(|at| (at + 1).to_string()).collect();
        let grouping = 2 * u32::from(!is_kept(&0)) + u32::from(!is_kept(&1));
        let group_by = if kept.is_empty() { String::new() } else { format!("GROUP BY {}", kept.join(", ")) };
        reference(whole, &format!("SELECT {}, {grouping}, {rest} {group_by}", shown.join(", "))).unwrap().1
    };
    sets.iter().flat_map(one).collect()
}

#[test]
fn random_cubes_agree_with_their_sets() {
    let forms: [(&str, &[u32]); 6] = [
        ("CUBE(A, B, C)", &[0, 1, 2, 3, 4, 5, 6, 7]),
        ("ROLLUP(A, (B, C))", &[7, 1, 0]),
        ("C, cube(A, B)", &[4, 5, 6, 7]),
        ("GROUPING SETS ((A), (B, C), (), ())", &[1, 6, 0, 0]),
        ("GROUPING SETS (ROLLUP(1, 2), 3), ROLLUP(A)", &[3, 3, 1, 1, 1, 0, 5, 4]),
        ("A, B, C", &[7]),
    ];
    for seed in 0..std::env::var("TRAWL_SEEDS").map_or(4, |seeds| seeds.parse().unwrap()) {
        let mut generator = Generator(Random::seed_from_u64(seed));
        let inserts: Vec<String> = (0..120).map(|id| generator.insert(id)).collect();
        let (fleet, whole) = scatter(TABLES, &inserts, 4, |_| generator.0.random_range(0..3));
        for (form, sets) in forms.into_iter().cycle().take(60) {
            let keys = ["g", "t.n % 3", "r > 0", "upper(c)", "typeof(x)", "m", "-id / 50"];
            let keys: Vec<String> = keys.sample(&mut generator.0, 3).map(|key| key.to_string()).collect();
            let [first, second, filter] = [("aggregate", 1), ("aggregate", 1), ("test", 1)]
                .map(|(kind, depth)| generator.make(kind, depth));
            let rest = format!("{first}, {second} FROM t WHERE {filter}");
            let form = form.split_inclusive([' ', '(', ')', ',']).map(|word| {
                match "ABC".find(word.trim_end_matches([')', ','])) {
                    Some(at) if word.starts_with(char::is_alphabetic) => {
                        format!("{}{}", keys[at], &word[1..])
                    }
                    _ => word.to_owned(),
                }
            });
            let sql = format!(
                "SELECT {}, GROUPING({}, {}), {rest} GROUP BY {}",
                keys.join(", "),
                keys[0],
                keys[1],
                form.collect::<String>()
            );
            let expected = sorted(&set_by_set(&whole, &keys, sets, &rest));
            for answer in [fleet.ask(&sql), gathered(&fleet, &sql)] {
                assert_eq!(answer.map(|rows| sorted(&rows)), Ok(expected.clone()), "seed {seed}: {sql}");
            }
        }
    }
}

#[test]
fn the_rest_of_the_statement_sees_the_sets() {
    let (fleet, _) = scatter(SALES, &ROWS, 2, |at| at % 2);
    let cases = r#"
        SELECT coalesce(region, 'all') AS region, sum(n) FROM s WHERE n < 8 GROUP BY ROLLUP(region) ORDER BY region => 'all' 7; 'east' 5; 'west' 2
        SELECT s.region, sum(n) total FROM s GROUP BY CUBE(region) HAVING total > 4 ORDER BY GROUPING(region) DESC, 2 LIMIT 2 => NULL 15; 'east' 5
        SELECT substr(day, 1, 4) y, max(kind) FROM s WHERE y > '2000' GROUP BY ROLLUP(y) ORDER BY GROUPING(y), y => '2024' 'a'; '2025' 'b'; NULL 'b'
        SELECT n + 1, 2 * (n + 1), sum(n + 1) FROM s WHERE n = 1 GROUP BY ROLLUP(n + 1) ORDER BY 1 => NULL NULL 2; 2 4 2
        SELECT n + 1 * 5, - n FROM s WHERE n = 1 GROUP BY GROUPING SETS (n + 1, n) ORDER BY 1 => NULL NULL; 6 -1
        SELECT count(*) FROM s GROUP BY CUBE(region, n) HAVING region = 'EAST' AND n = '4' => 1
        SELECT 1, count(*), sum(n) FROM s WHERE 0 GROUP BY GROUPING SETS (kind, (), ()) => 1 0 NULL; 1 0 NULL
        SELECT 1 FROM s GROUP BY () => 1
        SELECT json_array(json_group_array(n), max(json_array(n)), min(json_extract('[5]', '$[0]'))) FROM s WHERE n = 1 GROUP BY () => '[[1],[1],5]'
        SELECT json_array(json_array(n)) FROM s WHERE n = 1 GROUP BY ROLLUP(json_array(n)) ORDER BY 1 => '[[1]]'; '[null]'
        SELECT r.region, count(*) FROM s LEFT JOIN (SELECT 'east' region) r USING (region) GROUP BY GROUPING SETS ((region, r.region)) ORDER BY 1 => NULL 1; NULL 1; 'east' 2
        SELECT (SELECT max(z) FROM (SELECT f.n z FROM s GROUP BY ROLLUP(n))) FROM (SELECT 0 n) f => 0
        SELECT upper(kind) = kind COLLATE NOCASE FROM s GROUP BY GROUPING SETS ((kind COLLATE NOCASE, upper(kind))) => 1; 1
        SELECT kind = max(upper(kind) COLLATE NOCASE) FROM s GROUP BY GROUPING SETS (kind) => 1; 1
        SELECT -n n FROM s WHERE n < 3 GROUP BY GROUPING SETS (s.n) ORDER BY (n) => -2; -1
        SELECT DISTINCT count(*) FROM s GROUP BY CUBE(kind) ORDER BY 1 => 2; 4
        SELECT kind, count(DISTINCT kind), count(DISTINCT region) FROM s GROUP BY ROLLUP(kind) ORDER BY 1 => NULL 2 2; 'a' 1 2; 'b' 1 1
        SELECT kind, rank() OVER w, sum(sum(n)) OVER () FROM s GROUP BY CUBE(kind) WINDOW w AS (ORDER BY sum(n)) ORDER BY 2 => 'a' 1 30; 'b' 2 30; NULL 3 30
        SELECT boss, group_concat(n ORDER BY n) FROM s JOIN r ON r.region = s.region GROUP BY ROLLUP(boss) ORDER BY 1 => NULL '1,2,4'; 'E' '1,4'; 'W' '2'
        SELECT max("sum(n)"), count(kind) FROM (SELECT kind, sum(n) FROM s GROUP BY CUBE(kind)) => 15 2
        WITH s AS (SELECT 'x' kind) SELECT kind FROM s GROUP BY CUBE(kind) ORDER BY 1 => NULL; 'x'
        SELECT sum(n) FROM s GROUP BY CUBE(kind) UNION ALL SELECT count(*) FROM r GROUP BY ROLLUP(boss) ORDER BY 1 => 1; 1; 2; 3; 12; 15
        SELECT sum(v) FROM (SELECT kind, sum(n) v FROM s GROUP BY CUBE(kind)) GROUP BY ROLLUP(kind) ORDER BY 1 => 3; 12; 15; 30
        SELECT CASE WHEN GROUPING(kind) THEN 'all' ELSE kind END, min(n, 2) IS NULL e FROM s WHERE n = 1 GROUP BY CUBE((kind, n)) ORDER BY e => 'a' 0; 'all' 1"#;
    for (sql, expected) in cases.trim().lines().filter_map(|case| case.trim().split_once(" => ")) {
        for answer in [fleet.ask(sql), gathered(&fleet, sql)] {
            assert_eq!(answer.map(|rows| lines(&rows).join("; ")), Ok(expected.to_owned()), "{sql}");
        }
    }
    let params = Params::Positional([2, 1, 9].map(Value::Integer).to_vec());
    let sql = "SELECT KIND, sum(n) * ? FROM s WHERE n > ? GROUP BY ROLLUP(kind) HAVING sum(n) > ? ORDER BY 2";
    let query = Query::prepare(sql, &params, &fleet.schema, &deadline()).unwrap();
    assert!(query.plan().is_cube() && query.plan().columns() == ["kind", "sum(n) * ?"]);
    assert_eq!(lines(&fleet.run(query, 1).unwrap()), ["'b' 24", "NULL 28"]);
}

#[test]
fn what_has_no_one_answer_or_too_many_is_refused() {
    let (fleet, _) = scatter(SALES, &ROWS, 2, |at| at % 2);
    let many = |count: usize| (0..count).map(|at| format!("n % {}", at + 2)).collect::<Vec<_>>().join(", ");
    let cases = [
        ("SELECT day FROM s GROUP BY CUBE(kind)".to_owned(), "day cannot stand here"),
        (r#"SELECT "day" FROM s GROUP BY CUBE(kind)"#.to_owned(), "cannot stand here"),
        ("SELECT (SELECT kind) FROM s GROUP BY CUBE(kind)".to_owned(), "kind cannot stand here"),
        ("SELECT * FROM s GROUP BY CUBE(kind)".to_owned(), "name the columns"),
        ("SELECT GROUPING(n) FROM s GROUP BY CUBE(kind)".to_owned(), "'n' is none"),
        ("SELECT 1 FROM s WHERE GROUPING(kind) GROUP BY CUBE(kind)".to_owned(), "about finished groups"),
        ("SELECT sum(GROUPING(n)) FROM s GROUP BY ROLLUP(n)".to_owned(), "about finished groups"),
        ("SELECT GROUPING(n) g FROM s GROUP BY ROLLUP(n, g)".to_owned(), "about finished groups"),
        ("SELECT GROUPING(n) FROM s".to_owned(), "need the GROUP BY"),
        ("SELECT -n n FROM s GROUP BY CUBE(s.n) HAVING (SELECT n) > 0".to_owned(), "n cannot stand here"),
        ("SELECT sum(n) n FROM s GROUP BY CUBE(kind) HAVING n > 5".to_owned(), "n cannot stand here"),
        (
            "SELECT (SELECT (SELECT n) FROM s GROUP BY CUBE(n)) FROM (SELECT 9 n)".to_owned(),
            "n cannot stand here",
        ),
        ("SELECT -n trawl_key1 FROM s GROUP BY CUBE(n) ORDER BY n".to_owned(), "trawl's own"),
        ("SELECT 1 FROM s GROUP BY CUBE()".to_owned(), "empty place"),
        ("SELECT 1 FROM s GROUP BY CUBE(n".to_owned(), "one list"),
        ("SELECT 1 FROM s GROUP BY CUBE(ROLLUP(n))".to_owned(), "nested"),
        ("SELECT 1 FROM s GROUP BY CUBE(nonesuch)".to_owned(), "no such column"),
        ("SELECT sum(n + 9223372036854775790) FROM s GROUP BY ROLLUP(n)".to_owned(), "overflow"),
        (format!("SELECT 1 FROM s GROUP BY CUBE({})", many(13)), "4096 grouping sets"),
        (format!("SELECT 1 FROM s GROUP BY ROLLUP({})", many(33)), "32 different"),
        (format!("SELECT group_concat(n) FROM s GROUP BY CUBE({})", many(9)), "256 grouping sets"),
    ];
    for (sql, complaint) in cases {
        let error = fleet.ask(&sql).unwrap_err();
        assert!(error.is_statements_fault() && error.to_string().contains(complaint), "{sql}: {error}");
    }
    assert_eq!(
        lines(
            &fleet
                .ask(&format!("SELECT count(*) > 4096 FROM (SELECT 1 FROM s GROUP BY CUBE({}))", many(12)))
                .unwrap()
        ),
        ["1"]
    );
}

#[test]
fn no_mangled_cube_panics() {
    let (fleet, _) = scatter(SALES, &ROWS, 1, |_| 0);
    let sql = "SELECT kind k , GROUPING ( k , n ) , sum ( n ) FILTER ( WHERE n ) OVER ( ) FROM s WHERE k GROUP BY GROUPING SETS \
               ( CUBE ( 1 , ( n ) ) , ( ) ) HAVING max ( n ) ORDER BY k LIMIT 9";
    let mut random = Random::seed_from_u64(1);
    for _ in 0..3000 {
        let mut words: Vec<&str> = sql.split(' ').collect();
        for _ in 0..random.random_range(1..4) {
            let [at, other] = [(); 2].map(|()| random.random_range(0..words.len()));
            match random.random_range(0..4) {
                0 => drop(words.remove(at)),
                1 => words.truncate(at + 1),
                _ => words[at] = words[other],
            }
            words.extend(words.is_empty().then_some("CUBE"));
        }
        assert!(
            fleet.ask(&words.join(" ")).err().is_none_or(|error| error.is_statements_fault()),
            "{}",
            words.join(" ")
        );
    }
}

#[test]
fn a_large_cube_is_divided_into_small_jobs_even_if_one_value_dominates() {
    let rows = |from: u32| {
        format!(
            "WITH RECURSIVE n(i) AS (SELECT {from} UNION ALL SELECT i + 2 FROM n WHERE i < 40000)
             INSERT INTO big SELECT iif(i % 10, 0, i), i % 211, char(65 + i % 3 + 32 * (i % 2)), i % 97 FROM n"
        )
    };
    let (fleet, whole) =
        scatter("CREATE TABLE big(a, b, c TEXT COLLATE NOCASE, v)", &[rows(0), rows(1)], 2, |at| at);
    let rest = "count(DISTINCT v), sum(v) FROM big";
    let query =
        fleet.plan(&format!("SELECT a, b, upper(c), GROUPING(a, b), {rest} GROUP BY CUBE(a, b, c)")).unwrap();
    let scan = query.plan().scan().unwrap();
    let base_cuboid: Vec<Spool> = fleet.owners.iter().map(|owner| scan_of(owner, scan).unwrap()).collect();
    let (mut outer, partitions) = query.partition(&base_cuboid, &deadline()).unwrap();
    let sizes = partitions.sizes();
    assert!(sizes.len() > 16 && sizes.iter().all(|size| *size <= 128 << 10), "{sizes:?}");
    let results =
        (0..sizes.len()).map(|job| partitions.job(job).unwrap().run(&deadline()).unwrap()).collect();
    let keys = ["a", "b", "upper(c)"].map(str::to_owned);
    let expected = set_by_set(&whole, &keys, &[0, 1, 2, 3, 4, 5, 6, 7], rest);
    assert!(sorted(&read(&outer.finish(results, &deadline()).unwrap())) == sorted(&expected));
}
