//! The structure of expressions, as far as tokens alone show it.

use std::collections::BTreeSet;
use std::ops::Range;

use sqlite3_parser::dialect::TokenType::{self, *};

use super::names::{GROUP_FUNCTION, PARTIAL_SUM};
use super::tokens::Tokens;

/// The precedence of a name, a call or anything else that no operator can cut into.
const ATOM: u8 = u8::MAX;
const UNARY: u8 = 11;

/// From SQLite's table of operators. Higher binds tighter.
fn binary_precedence(kind: TokenType) -> Option<u8> {
    Some(match kind {
        TK_OR => 1,
        TK_AND => 2,
        TK_EQ | TK_NE | TK_IS | TK_IN | TK_BETWEEN | TK_LIKE_KW | TK_MATCH | TK_ISNULL | TK_NOTNULL
        | TK_NOT => 4,
        TK_LT | TK_LE | TK_GT | TK_GE | TK_ESCAPE => 5,
        TK_BITAND | TK_BITOR | TK_LSHIFT | TK_RSHIFT => 6,
        TK_PLUS | TK_MINUS => 7,
        TK_STAR | TK_SLASH | TK_REM => 8,
        TK_CONCAT | TK_PTR => 9,
        TK_COLLATE => 10,
        _ => return None,
    })
}

impl Tokens<'_> {
    /// Whether this is the unquoted `name`, before a parenthesis.
    pub(crate) fn calls(&self, at: usize, name: &str) -> bool {
        self.kind(at + 1) == TK_LP && self[at].text.eq_ignore_ascii_case(name)
    }

    /// Whether it calls nothing but aggregates, and matches no pattern. Either could take long on one value, and
    /// SQLite cannot be stopped in the middle of that.
    pub(crate) fn is_light(&self) -> bool {
        const CHEAP: [&str; 9] =
            ["count", "sum", "total", "avg", "min", "max", "round", PARTIAL_SUM, GROUP_FUNCTION];
        self.iter().zip(1..).all(|(token, next)| match token.kind {
            TK_LIKE_KW | TK_CONCAT | TK_PTR => false,
            TK_SELECT | TK_WHERE | TK_AND | TK_OR | TK_IN | TK_COMMA | TK_LP => true,
            _ => self.kind(next) != TK_LP || CHEAP.iter().any(|name| token.text.eq_ignore_ascii_case(name)),
        })
    }

    /// The lower-case names by which a join or a subquery may look rows up: those that are compared with another name.
    pub(crate) fn joined_names(&self) -> BTreeSet<String> {
        let is_name = |at: usize| self.kind(at) == TK_ID && self.kind(at + 1) != TK_LP;
        let mut names = BTreeSet::new();
        for at in 1..self.len() {
            let (left, right) = (at - 1, self.name_end(at + 1) - 1);
            match self.kind(at) {
                TK_USING => names
                    .extend((at + 1..self.after(at + 1)).filter(|at| is_name(*at)).map(|at| self[at].name())),
                TK_EQ | TK_IS | TK_LT | TK_LE | TK_GT | TK_GE | TK_BETWEEN
                    if is_name(left) && is_name(right) =>
                {
                    names.extend([left, right].map(|at| self[at].name()));
                }
                _ => {}
            }
        }
        names
    }

    /// The place after this token or, if it opens a parenthesis, after the one that closes it.
    pub(crate) fn after(&self, at: usize) -> usize {
        let mut depth = 0;
        let closes = |at: &usize| {
            depth += i32::from(self.kind(*at) == TK_LP) - i32::from(self.kind(*at) == TK_RP);
            depth <= 0
        };
        (at..self.len()).find(closes).map_or(self.len(), |last| last + 1)
    }

    /// The places in `run` that are not inside its parentheses.
    pub(crate) fn outermost(&self, run: Range<usize>) -> impl Iterator<Item = usize> {
        self.stepping(run, |_| true)
    }

    pub(crate) fn outside_subqueries(&self, run: Range<usize>) -> impl Iterator<Item = usize> {
        self.stepping(run, |at| self.opens_subquery(at))
    }

    fn stepping(&self, run: Range<usize>, skips: impl Fn(usize) -> bool) -> impl Iterator<Item = usize> {
        let next = move |at: &usize| Some(if skips(*at) { self.after(*at).max(at + 1) } else { at + 1 });
        std::iter::successors(Some(run.start), next).take_while(move |at| *at < run.end)
    }

    fn opens_subquery(&self, at: usize) -> bool {
        self.kind(at) == TK_LP && matches!(self.kind(at + 1), TK_SELECT | TK_WITH | TK_VALUES)
    }

    /// Splits a list at its commas.
    pub(crate) fn terms(&self, run: Range<usize>) -> Vec<Range<usize>> {
        let ends = self.outermost(run.clone()).filter(|at| self.kind(*at) == TK_COMMA).chain([run.end]);
        ends.scan(run.start, |start, end| Some(std::mem::replace(start, end + 1)..end)).collect()
    }

    /// A subquery's own parentheses do not count.
    pub(crate) fn is_parenthesized(&self, run: &Range<usize>) -> bool {
        self.kind(run.start) == TK_LP && self.after(run.start) == run.end && !self.opens_subquery(run.start)
    }

    /// Whether an expression begins here, if anything does.
    pub(crate) fn expects_operand(&self, at: usize) -> bool {
        match self.kind_before(at) {
            TK_ISNULL | TK_NOTNULL | TK_COLLATE => false,
            TK_LP | TK_COMMA | TK_BITNOT | TK_CASE | TK_WHEN | TK_THEN | TK_ELSE => true,
            TK_SELECT | TK_DISTINCT | TK_ALL | TK_FROM | TK_WHERE | TK_BY | TK_HAVING => true,
            other => binary_precedence(other).is_some(),
        }
    }

    /// The end of the name, qualified or not, that begins here. Of any other token, just the next place.
    pub(crate) fn name_end(&self, mut at: usize) -> usize {
        while self.kind(at + 1) == TK_DOT {
            at += 2;
        }
        at + 1
    }

    /// If the expression `run` stands at `at` too, where it ends there. A column of one of the `tables`
    /// may have its table's name in only one of the two places.
    pub(crate) fn repeats(&self, run: &Range<usize>, at: usize, tables: &[String]) -> Option<usize> {
        let is_literal =
            |at: usize| matches!(self.kind(at), TK_STRING | TK_INTEGER | TK_FLOAT | TK_BLOB | TK_VARIABLE);
        let is_same = |(a, b): (usize, usize)| match self.get(a).zip(self.get(b)) {
            Some((x, y)) if is_literal(a) || is_literal(b) => x.text == y.text,
            Some((x, y)) => x.name() == y.name() || (x.kind == y.kind && matches!(x.kind, TK_EQ | TK_NE)),
            None => false,
        };
        let (mut ours, mut theirs) = (run.start, at);
        while ours < run.end {
            let (our_end, their_end) = (self.name_end(ours), self.name_end(theirs));
            (ours..our_end).rev().zip((theirs..their_end).rev()).all(is_same).then_some(())?;
            let lone_qualifier = match (our_end - ours, their_end - theirs) {
                (1, 3..) => Some(their_end - 3),
                (3.., 1) => Some(our_end - 3),
                _ => None,
            };
            lone_qualifier.is_none_or(|at| tables.contains(&self[at].name())).then_some(())?;
            (ours, theirs) = (our_end, their_end);
        }
        Some(theirs)
    }

    /// Whether `run`, which would be an expression by itself, is one where it stands: `a + b` is not in `a + b * c`.
    pub(crate) fn is_operand(&self, run: &Range<usize>) -> bool {
        let (before, after) = (run.start.wrapping_sub(1), self.kind(run.end));
        let own = self.loosest_operator(run);
        let left = match self.kind(before) {
            // That of IS DISTINCT FROM.
            TK_FROM => Some(4),
            _ => self.precedence(before),
        };
        self.expects_operand(run.start)
            && !matches!(after, TK_LP | TK_DOT)
            && left.is_none_or(|left| left < own || own == UNARY)
            && binary_precedence(after).is_none_or(|right| right <= own)
    }

    fn precedence(&self, at: usize) -> Option<u8> {
        match self.kind(at) {
            TK_BITNOT => Some(UNARY),
            TK_PLUS | TK_MINUS if self.expects_operand(at) => Some(UNARY),
            TK_NOT if self.expects_operand(at) && self.kind_before(at) != TK_IS => Some(3),
            TK_AND if self.closes_between(at) => Some(4),
            kind => binary_precedence(kind),
        }
    }

    pub(crate) fn closes_between(&self, and: usize) -> bool {
        let mut depth = 0;
        let earlier = (0..and).rev().map(|at| self.kind(at)).find(|kind| {
            depth += i32::from(matches!(kind, TK_RP | TK_END)) - i32::from(matches!(kind, TK_LP | TK_CASE));
            depth < 0 || (depth == 0 && matches!(kind, TK_BETWEEN | TK_AND | TK_COMMA))
        });
        earlier == Some(TK_BETWEEN)
    }

    fn loosest_operator(&self, run: &Range<usize>) -> u8 {
        let mut cases = 0;
        let outside_cases = self.outermost(run.clone()).filter(|at| {
            cases += i32::from(self.kind(*at) == TK_CASE) - i32::from(self.kind(*at) == TK_END && cases > 0);
            cases == 0
        });
        outside_cases.filter_map(|at| self.precedence(at)).min().unwrap_or(ATOM)
    }
}
