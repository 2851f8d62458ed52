//! Where the parts of one `SELECT` lie among a statement's tokens.

use std::ops::Range;

use sqlite3_parser::dialect::TokenType::*;

use super::sets;
use crate::syntax::Tokens;

/// Each run leaves out its keywords, and is empty if the clause is absent.
pub(super) struct Clauses {
    pub(super) items: Range<usize>,
    pub(super) from: Range<usize>,
    pub(super) filter: Range<usize>,
    pub(super) group_by: Range<usize>,
    pub(super) having: Range<usize>,
    /// `WINDOW`, `ORDER BY` and `LIMIT`, with their keywords. A compound's last two are not among them.
    pub(super) tail: Range<usize>,
}

/// One result column.
pub(super) struct Item {
    pub(super) expr: Range<usize>,
    pub(super) alias: Option<usize>,
}

impl Clauses {
    /// Every `SELECT` that has grouping sets or calls `GROUPING()`, in order.
    pub(super) fn of_cubes(tokens: &Tokens<'_>) -> Vec<Self> {
        if !(0..tokens.len()).any(|at| sets::is_construct(tokens, at) || tokens.calls(at, "grouping")) {
            return Vec::new();
        }
        let selects =
            (0..tokens.len()).filter(|at| tokens.kind(*at) == TK_SELECT).map(|at| Self::of(tokens, at));
        selects.filter(|select| select.is_cube(tokens)).collect()
    }

    fn of(tokens: &Tokens<'_>, select: usize) -> Self {
        let is_compound = matches!(tokens.kind_before(select), TK_UNION | TK_ALL | TK_EXCEPT | TK_INTERSECT);
        let first = select + 1 + usize::from(matches!(tokens.kind(select + 1), TK_DISTINCT | TK_ALL));
        let (mut runs, mut open) = ([(); 6].map(|()| 0..0), 0);
        runs[0] = first..first;
        for at in tokens.outermost(first..tokens.len()) {
            let next = match tokens.kind(at) {
                TK_RP | TK_UNION | TK_EXCEPT | TK_INTERSECT => break,
                TK_ORDER | TK_LIMIT if is_compound => break,
                TK_FROM if tokens.kind_before(at) != TK_DISTINCT => Some((1, at + 1)),
                TK_WHERE => Some((2, at + 1)),
                TK_GROUP => Some((3, (at + 2).min(tokens.len()))),
                TK_HAVING => Some((4, at + 1)),
                TK_ORDER | TK_LIMIT => Some((5, at)),
                TK_WINDOW if tokens.kind(at + 2) == TK_AS && tokens.kind(at + 3) == TK_LP => Some((5, at)),
                _ => None,
            };
            if let Some((clause, start)) = next.filter(|(clause, _)| *clause > open) {
                (open, runs[clause]) = (clause, start..start);
            }
            runs[open].end = runs[open].end.max(tokens.after(at));
        }
        let [items, from, filter, group_by, having, tail] = runs;
        Self { items, from, filter, group_by, having, tail }
    }

    fn is_cube(&self, tokens: &Tokens<'_>) -> bool {
        let mut outside = [&self.items, &self.having, &self.tail]
            .into_iter()
            .flat_map(|run| tokens.outside_subqueries(run.clone()));
        !self.group_by.is_empty()
            && (tokens.terms(self.group_by.clone()).iter().any(|term| sets::is_construct(tokens, term.start))
                || outside.any(|at| tokens.calls(at, "grouping")))
    }

    /// The names by which a column may be qualified and still be the same as without. Where tables are joined by
    /// name there are none, since the bare name may stand for either side.
    pub(super) fn tables(&self, tokens: &Tokens<'_>) -> Vec<String> {
        let words = || {
            tokens
                .outside_subqueries(self.from.clone())
                .filter(|at| tokens.kind(at + 1) != TK_DOT)
                .map(|at| tokens[at])
        };
        let joins_by_name = words().any(|word| word.kind == TK_USING || word.is_natural());
        words().filter(|_| !joins_by_name).map(|word| word.name()).collect()
    }

    pub(super) fn end(&self) -> usize {
        self.group_by.end.max(self.having.end).max(self.tail.end)
    }

    /// The statement must be valid.
    pub(super) fn items(&self, tokens: &Tokens<'_>) -> Vec<Item> {
        let item = |run: Range<usize>| {
            let last = run.end - 1;
            let closes_case = || {
                let count =
                    |kind| tokens.outermost(run.clone()).filter(|at| tokens.kind(*at) == kind).count();
                tokens.kind(last) == TK_END && count(TK_CASE) == count(TK_END)
            };
            let is_alias = !matches!(tokens.kind(last), TK_RP | TK_NULL | TK_ISNULL | TK_NOTNULL)
                && !matches!(tokens.kind_before(last), TK_DOT | TK_COLLATE | TK_OVER);
            match tokens.kind_before(last) {
                TK_AS => Item { expr: run.start..last - 1, alias: Some(last) },
                _ if run.len() > 1 && is_alias && !tokens.expects_operand(last) && !closes_case() => {
                    Item { expr: run.start..last, alias: Some(last) }
                }
                _ => Item { expr: run, alias: None },
            }
        };
        tokens.terms(self.items.clone()).into_iter().filter(|run| !run.is_empty()).map(item).collect()
    }
}
