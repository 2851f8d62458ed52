//! The grouping sets that a `GROUP BY` stands for.

use std::ops::Range;

use sqlite3_parser::dialect::TokenType::*;

use super::clauses::Clauses;
use crate::base::Error;
use crate::base::limits::{DIMENSIONS, GROUPING_SETS};
use crate::syntax::Tokens;

/// Bit `n` stands for dimension `n`.
type Set = u32;

#[derive(Default)]
pub(super) struct Sets {
    /// The different expressions that are grouped by.
    pub(super) dimensions: Vec<Range<usize>>,
    pub(super) sets: Vec<Set>,
    /// Where a result column is referred to by its number.
    pub(super) ordinals: Vec<usize>,
    /// The edits that leave a plain list of the expressions.
    pub(super) flattening: Vec<(Range<usize>, String)>,
}

struct Parser<'t, 'a> {
    tokens: &'t Tokens<'a>,
    tables: Vec<String>,
    found: Sets,
}

pub(super) fn is_construct(tokens: &Tokens<'_>, at: usize) -> bool {
    let is_empty_set = tokens.kind(at) == TK_LP && tokens.kind(at + 1) == TK_RP && tokens.expects_operand(at);
    tokens.calls(at, "cube") || tokens.calls(at, "rollup") || is_grouping_sets(tokens, at) || is_empty_set
}

fn is_grouping_sets(tokens: &Tokens<'_>, at: usize) -> bool {
    tokens.get(at).is_some_and(|token| token.text.eq_ignore_ascii_case("grouping"))
        && tokens.calls(at + 1, "sets")
}

pub(super) fn parse(tokens: &Tokens<'_>, clauses: &Clauses) -> Result<Sets, Error> {
    let mut parser = Parser { tokens, tables: clauses.tables(tokens), found: Sets::default() };
    let mut sets = vec![0];
    for term in tokens.terms(clauses.group_by.clone()) {
        sets = product(&sets, &parser.term(term)?)?;
    }
    Ok(Sets { sets, ..parser.found })
}

fn product(left: &[Set], right: &[Set]) -> Result<Vec<Set>, Error> {
    check_count(left.len() * right.len())?;
    Ok(left.iter().flat_map(|left| right.iter().map(move |right| left | right)).collect())
}

fn check_count(sets: usize) -> Result<(), Error> {
    if sets > GROUPING_SETS {
        return Err(Error::Limit(format!(
            "a GROUP BY may have {GROUPING_SETS} grouping sets, as from a CUBE of {} columns; use ROLLUP, or list those \
             you need in GROUPING SETS",
            GROUPING_SETS.ilog2()
        )));
    }
    Ok(())
}

impl Parser<'_, '_> {
    fn term(&mut self, run: Range<usize>) -> Result<Vec<Set>, Error> {
        let tokens = self.tokens;
        if is_grouping_sets(tokens, run.start) {
            let mut sets = Vec::new();
            for term in self.open(run, 2)? {
                sets.extend(self.term(term)?);
                check_count(sets.len())?;
            }
            return Ok(sets);
        }
        let is_cube = tokens.calls(run.start, "cube");
        if !is_cube && !tokens.calls(run.start, "rollup") {
            return Ok(vec![self.unit(run)?]);
        }
        let mut sets = vec![0];
        for unit in self.open(run, 1)? {
            let unit = self.unit(unit)?;
            sets =
                if is_cube { product(&sets, &[unit, 0])? } else { [&[sets[0] | unit], &sets[..]].concat() };
            check_count(sets.len())?;
        }
        Ok(sets)
    }

    /// An expression, or a list of them in parentheses.
    fn unit(&mut self, run: Range<usize>) -> Result<Set, Error> {
        let tokens = self.tokens;
        if run.is_empty() {
            return Err(Error::Sql(
                "a list in the GROUP BY has an empty place; write () for the grand total".into(),
            ));
        }
        if !tokens.is_parenthesized(&run) {
            return self.dimension(run);
        }
        if run.len() == 2 {
            self.found.flattening.push((run, "NULL".to_owned()));
            return Ok(0);
        }
        self.open(run, 0)?.into_iter().try_fold(0, |set, part| Ok(set | self.unit(part)?))
    }

    fn dimension(&mut self, run: Range<usize>) -> Result<Set, Error> {
        if is_construct(self.tokens, run.start) {
            return Err(Error::Sql(
                "CUBE, ROLLUP and GROUPING SETS can be nested only directly inside GROUPING SETS".into(),
            ));
        }
        let is_alone = run.len() == 1 || (run.len() == 3 && self.tokens.kind(run.start + 1) == TK_COLLATE);
        self.found
            .ordinals
            .extend((is_alone && self.tokens.kind(run.start) == TK_INTEGER).then_some(run.start));
        let dimensions = &mut self.found.dimensions;
        let known = dimensions
            .iter()
            .position(|known| self.tokens.repeats(known, run.start, &self.tables) == Some(run.end));
        let at = known.unwrap_or_else(|| (dimensions.len(), dimensions.push(run)).0);
        if at >= DIMENSIONS {
            return Err(Error::Limit(format!("grouping sets may have {DIMENSIONS} different expressions")));
        }
        Ok(1 << at)
    }

    /// The list in the parentheses that follow so many words.
    fn open(&mut self, run: Range<usize>, words: usize) -> Result<Vec<Range<usize>>, Error> {
        let opening = run.start + words;
        if self.tokens.after(opening) != run.end || self.tokens.kind(run.end - 1) != TK_RP {
            let name = self.tokens.text(run.start..opening).to_uppercase();
            return Err(Error::Sql(format!(
                "{name} takes one list in parentheses, and nothing may follow it but a comma"
            )));
        }
        self.found
            .flattening
            .extend([run.start..opening + 1, run.end - 1..run.end].map(|run| (run, " ".to_owned())));
        Ok(self.tokens.terms(opening + 1..run.end - 1))
    }
}
