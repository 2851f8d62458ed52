//! The types that the parameters and columns of a statement in SQLite's dialect are likely to have.
//!
//! SQLite promises none of this: any column can hold any value. So whoever relies on it must check each value.

mod differences;
mod expressions;
mod functions;
mod kind;
mod scope;
mod statements;

use std::panic::{AssertUnwindSafe, catch_unwind};

use sqlite3_parser::ast::{As, Cmd};
use sqlite3_parser::lexer::sql::Parser;
use sqlite3_parser::{Bump, FallibleIterator};
use trawl_sql::{Schema, without_grouping_sets};

pub(super) use differences::{Difference, Literal};
pub(super) use kind::{Inferred, Kind, SourceColumn};
use scope::Scope;

/// SQLite refuses deeper expressions too.
const MAX_DEPTH: usize = 1000;
/// Visits to expressions. One pass over the longest statement takes under a million.
const MAX_STEPS: usize = 10_000_000;

/// The name is empty for an expression that has none.
type Columns = Vec<(String, Inferred)>;

#[derive(Debug, Default)]
pub(super) struct Signature {
    /// What `?1`, `?2` and so on are compared with, stored in or passed as.
    pub(super) parameters: Vec<Inferred>,
    pub(super) columns: Columns,
    pub(super) differences: Vec<Difference>,
}

struct Inference<'a> {
    schema: &'a Schema,
    own_name: &'a str,
    /// A write sees this peer's own tables, whose columns may be in another order than the network's.
    is_write: bool,
    declared: &'a [Kind],
    parameters: Vec<Inferred>,
    differences: Vec<Difference>,
    scope: Scope,
    depth: usize,
    steps: usize,
    /// Some of the statement has not been looked at.
    is_incomplete: bool,
}

/// `declared` has the client's word for each parameter. A statement that cannot be read gives no columns.
pub(super) fn signature(sql: &str, declared: &[Kind], schema: &Schema, own_name: &str) -> Signature {
    let mut inference = Inference {
        schema,
        own_name,
        is_write: false,
        declared,
        parameters: vec![Inferred::default(); declared.len()],
        differences: Vec::new(),
        scope: Scope::default(),
        depth: 0,
        steps: 0,
        is_incomplete: false,
    };
    let expanded = schema.expand_views(sql).ok().flatten();
    let sql = expanded.as_ref().map_or(sql, |expanded| &expanded.sql);
    let (arena, sql) = (Bump::new(), without_grouping_sets(sql).unwrap_or_default());
    // The parser does not promise never to panic.
    let columns = match catch_unwind(AssertUnwindSafe(|| Parser::new(&arena, sql.as_bytes()).next())) {
        Ok(Ok(Some(Cmd::Stmt(statement)))) => {
            // The first pass may learn a parameter's kind only after it has met it in a column.
            inference.statement(&statement);
            inference.statement(&statement)
        }
        Ok(Ok(Some(Cmd::Explain(statement) | Cmd::ExplainQueryPlan(statement)))) => {
            inference.statement(&statement);
            inference.differences.clear();
            Vec::new()
        }
        _ => (inference.is_incomplete = true, Vec::new()).1,
    };
    if inference.is_incomplete {
        let unplaced = inference.parameters.iter_mut().filter(|place| place.kind == Kind::Null);
        unplaced.for_each(|place| place.kind = Kind::Mixed);
    }
    Signature { parameters: inference.parameters, columns, differences: inference.differences }
}

fn alias(given: Option<&As<'_>>) -> Option<String> {
    given.map(|(As::As(name) | As::Elided(name))| unquote(name.0))
}

/// What a name or a string stands for.
fn unquote(text: &str) -> String {
    let inner = || text.get(1..text.len() - 1).unwrap_or_default();
    match text.chars().next() {
        Some('[') => inner().to_owned(),
        Some(quote @ ('"' | '\'' | '`')) => inner().replace(&format!("{quote}{quote}"), &quote.to_string()),
        _ => text.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use trawl_model::{Affinity, Column, Table};

    use super::Kind::*;
    use super::*;

    fn infer(sql: &str, parameters: usize) -> Signature {
        let columns = [
            ("n", Affinity::Integer),
            ("r", Affinity::Real),
            ("s", Affinity::Text),
            ("d", Affinity::Numeric),
        ];
        let table = Table { name: "t".into(), columns: columns.map(|(name, a)| Column::new(name, a)).into() };
        let reversed = Table { columns: table.columns.iter().rev().cloned().collect(), ..table.clone() };
        let schema = Schema::new([("a", &[table][..]), ("me", &[reversed][..])]);
        signature(sql, &vec![Null; parameters], &schema, "me")
    }

    #[test]
    fn parameters_take_the_kind_of_their_place() {
        let cases: [(&str, &[Kind]); 19] = [
            (
                "SELECT 1 FROM t WHERE r > ?1 AND substr(s, ?2) IN (?3) LIMIT ?4",
                &[Real, Integer, Text, Integer],
            ),
            (
                "SELECT 1 FROM t GROUP BY n / ?1 HAVING max(d) > ?2 ORDER BY abs(r - ?3)",
                &[Integer, Numeric, Real],
            ),
            ("SELECT 1 FROM t WHERE date(s) BETWEEN ?1 AND date(?2, ?3)", &[Date, TimeValue, Text]),
            ("SELECT CASE WHEN ?1 THEN ?2 END > n FROM t WHERE NOT ?3", &[Boolean, Integer, Boolean]),
            (
                "SELECT 1 FROM t WHERE (n, s) > (?1, ?2) OR (r, d) IN (VALUES (?3, ?4))",
                &[Integer, Text, Real, Numeric],
            ),
            ("SELECT 1 FROM t WHERE r = coalesce(?1, ?2) AND n IN (SELECT ?3)", &[Real, Real, Integer]),
            ("SELECT count(*) FILTER (WHERE r > ?1) OVER (ROWS ?2 PRECEDING) FROM t", &[Real, Integer]),
            ("SELECT lag(r, ?1, ?2) OVER w FROM t WINDOW w AS (ORDER BY n % ?3)", &[Integer, Real, Integer]),
            ("SELECT r FROM t UNION SELECT ?1", &[Real]),
            ("WITH p(x) AS (SELECT ?1) SELECT 1 FROM t, p WHERE r + 1 > x", &[Real]),
            (
                "WITH RECURSIVE c(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM c WHERE i < ?1) SELECT 1",
                &[Integer],
            ),
            ("SELECT 1 FROM t a JOIN t b USING (n) WHERE b.n + 0 = ?1", &[Integer]),
            ("SELECT 1 FROM t WHERE n = ?1 OR s = ?1", &[Text]),
            ("SELECT ?1 + ?2, ?3", &[Number, Number, Null]),
            ("EXPLAIN SELECT 1 FROM t WHERE n = ?1", &[Integer]),
            ("INSERT INTO t VALUES (?1, ?2, ?3, ?4)", &[Numeric, Text, Real, Integer]),
            (
                "INSERT INTO t(r) SELECT ?1 WHERE 1 ON CONFLICT DO UPDATE SET n = ?2 WHERE excluded.r > ?3",
                &[Real, Integer, Real],
            ),
            ("UPDATE t SET (n, r) = (?1, ?2), s = ?3 FROM (SELECT 1 AS s)", &[Integer, Real, Text]),
            ("DELETE FROM t WHERE d * 2 > ?1", &[Number]),
        ];
        for (sql, wanted) in cases {
            let found: Vec<Kind> =
                infer(sql, wanted.len()).parameters.iter().map(|place| place.kind).collect();
            assert_eq!(found, wanted, "{sql}");
        }
    }

    #[test]
    fn a_statement_past_the_bounds_leaves_its_parameters_in_doubt() {
        let sum = format!("?1{}", "+n".repeat(200_000));
        let check = move || infer(&format!("SELECT {sum} FROM t ORDER BY {sum}"), 1).parameters[0].kind;
        let thread = std::thread::Builder::new().stack_size(trawl_sql::limits::STACK_BYTES).spawn(check);
        assert_eq!(thread.unwrap().join().unwrap(), Mixed);
    }

    #[test]
    fn kinds_follow_columns_through_expressions() {
        let cases: [(&str, &[Kind]); 8] = [
            ("SELECT *, _peer FROM t", &[Integer, Real, Text, Numeric, Text]),
            (
                "SELECT count(*), sum(n), avg(n), sum(CASE WHEN n THEN r ELSE 0 END), max(s) FROM t",
                &[Integer, Integer, Real, Number, Text],
            ),
            (
                "WITH w(a) AS (SELECT n * 2 FROM t) SELECT x.a, a / 2.0, a || 1, x'00' FROM w x",
                &[Integer, Real, Text, Blob],
            ),
            ("SELECT n, n FROM t UNION SELECT r, s FROM t", &[Number, Mixed]),
            ("SELECT s, grouping(s), total(n) FROM t GROUP BY GROUPING SETS (s, ())", &[Text, Integer, Real]),
            ("SELECT * FROM t NATURAL JOIN (SELECT s, 1.5 FROM t)", &[Integer, Real, Text, Numeric, Real]),
            ("DELETE FROM t RETURNING *", &[Numeric, Text, Real, Integer]),
            ("SELECT ?1 FROM t WHERE n = ?1", &[Integer]),
        ];
        for (sql, wanted) in cases {
            let found: Vec<Kind> = infer(sql, 1).columns.iter().map(|(_, column)| column.kind).collect();
            assert_eq!(found, wanted, "{sql}");
        }
    }
}
