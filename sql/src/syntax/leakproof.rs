//! Whether a statement could betray a row that another filter hides from it.
//!
//! SQLite may evaluate conditions in any order. One that fails or takes long on a hidden row shows that the row is there,
//! and the message may quote it. A comparison can do neither, and may therefore use the table's indexes.

use sqlite3_parser::dialect::TokenType::*;
use trawl_model::Table;

use super::tokens::Tokens;

/// After a subquery, it keeps SQLite from moving an outer condition into that.
pub(crate) const BARRIER: &str = "LIMIT -1 OFFSET 0";

impl Tokens<'_> {
    /// Whether it reads just this table, and its filter has only columns, values, comparisons and arithmetic.
    pub(crate) fn is_leakproof(&self, table: &Table) -> bool {
        let is_from = |at: &usize| self.kind(*at) == TK_FROM && self.kind_before(*at) != TK_DISTINCT;
        let Some(from) = self.outermost(0..self.len()).find(is_from) else { return false };
        let is_tail = |at: &usize| matches!(self.kind(*at), TK_GROUP | TK_ORDER | TK_LIMIT);
        let filter = from + 2..self.outermost(from..self.len()).find(is_tail).unwrap_or(self.len());
        let is_harmless = |at: usize| match self.kind(at) {
            TK_WHERE | TK_AND | TK_OR | TK_NOT | TK_IS | TK_ISNULL | TK_NOTNULL | TK_BETWEEN | TK_COLLATE => {
                true
            }
            TK_EQ | TK_NE | TK_LT | TK_LE | TK_GT | TK_GE | TK_LP | TK_RP | TK_COMMA => true,
            TK_PLUS | TK_MINUS | TK_STAR | TK_SLASH | TK_REM => true,
            TK_NULL | TK_INTEGER | TK_FLOAT | TK_STRING | TK_BLOB | TK_VARIABLE => true,
            TK_IN => self.kind(at + 1) == TK_LP,
            _ if self.kind_before(at) == TK_COLLATE => true,
            // Any other name could be that of a result column, with any expression behind it.
            TK_ID => table.column(&self[at].name()).is_some() && self.kind(at + 1) != TK_LP,
            _ => false,
        };
        // SQLite moves conditions of HAVING into the filter.
        let reads_more = |at: usize| match self.kind(at) {
            TK_SELECT | TK_HAVING => true,
            kind => kind == TK_IN && self.kind(at + 1) != TK_LP,
        };
        self.get(from + 1).is_some_and(|name| table.is_named(&name.name()))
            && (filter.is_empty() || self.kind(filter.start) == TK_WHERE)
            && filter.into_iter().all(is_harmless)
            && !(1..self.len()).any(reads_more)
    }
}

#[cfg(test)]
mod tests {
    use trawl_model::{Affinity, Column};

    use super::*;

    #[test]
    fn only_plain_comparisons_on_the_one_table_are_leakproof() {
        let table = Table { name: "t".to_owned(), columns: vec![Column::new("a", Affinity::Integer)] };
        for (sql, is_leakproof) in [
            ("SELECT abs(a) FROM t", true),
            ("SELECT a IS DISTINCT FROM 1 FROM t GROUP BY json(a)", true),
            (
                r#"SELECT count(*) FROM "t" WHERE ("a" + 1 IN (?1, 'x')) OR a COLLATE NOCASE < 2 ORDER BY abs(a)"#,
                true,
            ),
            ("SELECT a FROM t WHERE abs(a) > 0", false),
            ("SELECT a FROM t WHERE a || a > ''", false),
            ("SELECT a FROM t WHERE a LIKE '%'", false),
            ("SELECT abs(a) x FROM t WHERE x > 0", false),
            ("SELECT a FROM t GROUP BY a HAVING abs(a)", false),
            ("SELECT (SELECT count(*) FROM main.t) FROM t", false),
            ("SELECT a IN v FROM t", false),
            ("SELECT a FROM t, t", false),
            ("SELECT a FROM v", false),
        ] {
            assert_eq!(Tokens::scan_whole(sql).unwrap().is_leakproof(&table), is_leakproof, "{sql}");
        }
    }
}
