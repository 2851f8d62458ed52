//! Whether a statement could betray a row that another filter hides from it.
//!
//! SQLite may evaluate a table's conditions in any order. One that fails or never ends on a hidden row shows that the row is
//! there, and the message may quote it. A comparison can do neither, and may therefore use the table's indexes.

use std::ops::Range;

use sqlite3_parser::dialect::TokenType::*;

use super::names::RESULT_PREFIX;
use super::tokens::Tokens;

/// After a subquery, it keeps SQLite from moving an outer condition into that.
pub(crate) const BARRIER: &str = "LIMIT -1 OFFSET 0";
/// SQLite fails on a far longer one, but only once it has a row to match.
const MAX_PATTERN_BYTES: usize = 200;

impl Tokens<'_> {
    /// Whether it only joins these tables, on conditions of columns, values, comparisons, arithmetic and patterns.
    /// Its outputs, groups and order can be anything, as they see only rows that have passed every condition.
    pub(crate) fn is_leakproof(&self, tables: &[&str]) -> bool {
        let is_from = |at: &usize| self.kind(*at) == TK_FROM && self.kind_before(*at) != TK_DISTINCT;
        let Some(from) = self.outermost(0..self.len()).find(is_from) else { return false };
        let first = |kinds: &[_]| {
            self.outermost(from..self.len()).find(|at| kinds.contains(&self.kind(*at))).unwrap_or(self.len())
        };
        let (filter, tail) =
            (first(&[TK_WHERE, TK_GROUP, TK_ORDER, TK_LIMIT]), first(&[TK_GROUP, TK_ORDER, TK_LIMIT]));
        let is_known = |at: usize| {
            self.kind(at + 1) != TK_DOT
                && self
                    .get(at)
                    .is_some_and(|name| tables.iter().any(|table| table.eq_ignore_ascii_case(&name.name())))
        };
        // SQLite moves conditions of HAVING into the filter.
        let reads_more = |at: usize| match self.kind(at) {
            TK_SELECT | TK_HAVING => true,
            kind => kind == TK_IN && self.kind(at + 1) != TK_LP,
        };
        let (aliases, mut at) = (self.aliases(1..from), from + 1);
        while at < tail {
            // An alias may have any expression behind it.
            let is_alias = self.kind_before(at) != TK_DOT
                && self.kind(at + 1) != TK_DOT
                && aliases.contains(&self[at].name());
            match self.is_list_of_input(at) {
                _ if is_alias => return false,
                true if !(at..self.after(at))
                    .any(|at| self.kind_before(at) != TK_DOT && aliases.contains(&self[at].name())) =>
                {
                    at = self.after(at)
                }
                _ if self.is_harmless(at) => at += 1,
                _ => return false,
            }
        }
        self.kind(0) == TK_SELECT
            && self
                .outermost(from..filter)
                .filter(|at| *at == from || matches!(self.kind(*at), TK_JOIN | TK_COMMA))
                .all(|at| is_known(at + 1))
            && !(1..from).chain(tail..self.len()).any(reads_more)
    }

    /// The names that these outputs may have been given.
    fn aliases(&self, outputs: Range<usize>) -> Vec<String> {
        let last = self.terms(outputs).into_iter().filter(|term| term.len() > 1).map(|term| term.end - 1);
        let names = last.filter(|at| {
            self.kind_before(*at) != TK_DOT && !matches!(self.kind(*at), TK_RP | TK_INTEGER | TK_VARIABLE)
        });
        names.map(|at| self[at].name()).collect()
    }

    /// Whether this opens the `(SELECT columns FROM input)` of an `IN`, as a semijoin has.
    fn is_list_of_input(&self, at: usize) -> bool {
        if (self.kind_before(at), self.kind(at), self.kind(at + 1)) != (TK_IN, TK_LP, TK_SELECT) {
            return false;
        }
        let end = self.after(at) - 1;
        let Some(from) = (at + 2..end).find(|at| self.kind(*at) == TK_FROM) else { return false };
        (at + 2..from)
            .all(|at| matches!(self.kind(at), TK_ID | TK_DOT | TK_COMMA | TK_AS | TK_PLUS | TK_COLLATE))
            && (from + 1..end).all(|at| matches!(self.kind(at), TK_ID | TK_AS))
            && self.get(from + 1).is_some_and(|table| table.name().starts_with(RESULT_PREFIX))
    }

    fn is_harmless(&self, at: usize) -> bool {
        let is_one_of = |words: &[&str]| words.iter().any(|word| self[at].text.eq_ignore_ascii_case(word));
        match self.kind(at) {
            TK_WHERE | TK_JOIN | TK_ON | TK_AS | TK_DOT | TK_LP | TK_RP | TK_COMMA => true,
            TK_AND | TK_OR | TK_NOT | TK_IS | TK_ISNULL | TK_NOTNULL | TK_BETWEEN | TK_COLLATE => true,
            TK_EQ | TK_NE | TK_LT | TK_LE | TK_GT | TK_GE | TK_PLUS | TK_MINUS | TK_STAR | TK_SLASH
            | TK_REM => true,
            TK_NULL | TK_INTEGER | TK_FLOAT | TK_STRING | TK_BLOB | TK_VARIABLE => true,
            TK_IN => self.kind(at + 1) == TK_LP,
            TK_ID => self.kind(at + 1) != TK_LP,
            // A right join puts off the conditions of the tables to its left.
            TK_JOIN_KW => is_one_of(&["inner", "cross", "left", "outer"]) && self.kind(at + 1) != TK_LP,
            TK_LIKE_KW => {
                let is_short =
                    self.get(at + 1).is_some_and(|pattern| pattern.text.len() <= MAX_PATTERN_BYTES);
                is_one_of(&["like", "glob"])
                    && self.kind(at + 1) == TK_STRING
                    && self.kind(at + 2) != TK_DOT
                    && is_short
            }
            _ => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_plain_conditions_on_known_tables_are_leakproof() {
        let long_pattern = format!("SELECT a FROM t WHERE a LIKE '{}'", "%".repeat(300));
        for (sql, is_leakproof) in [
            ("SELECT abs(a) FROM t", true),
            ("SELECT a IS DISTINCT FROM 1 FROM t GROUP BY json(a)", true),
            (
                r#"SELECT count(*) FROM "t" WHERE ("a" + 1 IN (?1, 'x')) OR a COLLATE NOCASE < 2 ORDER BY abs(a)"#,
                true,
            ),
            ("SELECT a FROM t WHERE a NOT LIKE '%7%'", true),
            ("SELECT abs(x.a) AS a FROM t AS x LEFT JOIN u y ON y.a = x.a, t z WHERE z.a < 3", true),
            ("SELECT a FROM t WHERE a IN (SELECT r.c1 FROM trawl_result1 AS r)", true),
            ("SELECT a FROM t WHERE abs(a) > 0", false),
            ("SELECT a FROM t JOIN u ON json(t.a)", false),
            ("SELECT a FROM t WHERE a || a > ''", false),
            ("SELECT a FROM t WHERE 'x' LIKE a", false),
            ("SELECT a FROM t WHERE 'x' LIKE 't'.a", false),
            ("SELECT a FROM t WHERE a LIKE '%' ESCAPE 'xx'", false),
            ("SELECT a FROM t WHERE a MATCH 'x'", false),
            (&long_pattern, false),
            ("SELECT abs(a) x FROM t WHERE x > 0", false),
            ("SELECT abs(a) AS 'x' FROM t JOIN u ON \"X\"", false),
            ("SELECT abs(a) AS x FROM t WHERE 1 IN (SELECT x FROM trawl_result1)", false),
            ("SELECT a FROM t WHERE a IN (SELECT sum(a) FROM trawl_result1)", false),
            ("SELECT a FROM t WHERE a IN (SELECT a FROM u)", false),
            ("SELECT a FROM t GROUP BY a HAVING abs(a)", false),
            ("SELECT (SELECT count(*) FROM main.t) FROM t", false),
            ("SELECT a FROM t UNION SELECT a FROM t WHERE json(a)", false),
            ("SELECT a IN v FROM t", false),
            ("SELECT a FROM t RIGHT JOIN u", false),
            ("SELECT a FROM t, json_each WHERE json = a", false),
            ("SELECT a FROM t, (json_each)", false),
            ("SELECT a FROM main.t", false),
        ] {
            assert_eq!(Tokens::scan_whole(sql).unwrap().is_leakproof(&["t", "u"]), is_leakproof, "{sql}");
        }
    }
}
