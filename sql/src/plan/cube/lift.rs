//! Turns expressions over rows into expressions over a cube's table of groups.

use std::collections::BTreeSet;
use std::ops::Range;

use sqlite3_parser::dialect::TokenType::*;

use super::clauses::Item;
use crate::base::Error;
use crate::sqlite::is_aggregate_function;
use crate::syntax::{Tokens, quote_name, unquote};

/// How the table's columns for dimensions and aggregates begin, and the one that says which set a group is of.
pub(super) const OWN_NAMES: [&str; 3] = ["trawl_key", "trawl_value", SET_COLUMN];
pub(super) const SET_COLUMN: &str = "trawl_set";
/// What SQLite marks JSON text with.
const JSON_SUBTYPE: u8 = b'J';

pub(super) struct Lifter<'t, 'a> {
    pub(super) tokens: &'t Tokens<'a>,
    pub(super) dimensions: &'t [Range<usize>],
    pub(super) tables: Vec<String>,
    /// What must be computed for each group, as found so far.
    pub(super) aggregates: Vec<String>,
}

pub(super) fn dimension_column(at: usize) -> String {
    format!("{}{}", OWN_NAMES[0], at + 1)
}

pub(super) fn aggregate_column(at: usize) -> String {
    format!("{}{}", OWN_NAMES[1], at + 1)
}

impl Lifter<'_, '_> {
    pub(super) fn item(&mut self, Item { expr, alias }: &Item) -> Result<String, Error> {
        let tokens = self.tokens;
        if tokens.kind(expr.end - 1) == TK_STAR {
            return Err(Error::Sql("* cannot stand with grouping sets; name the columns".into()));
        }
        let is_name = tokens.name_end(expr.start) == expr.end && tokens.kind(expr.start) != TK_STRING;
        let name = match alias.or(is_name.then_some(expr.end - 1)) {
            Some(name) => unquote(tokens[name].text),
            None => tokens.text(expr.clone()).to_owned(),
        };
        let sql = match self.dimension(expr.clone()) {
            Some(at) => self.collated(dimension_column(at), expr.clone())?,
            None => self.lift(expr.clone(), &[])?,
        };
        Ok(format!("{sql} AS {}", quote_name(&name)))
    }

    /// The one that `run` is, as a whole.
    fn dimension(&self, mut run: Range<usize>) -> Option<usize> {
        while self.tokens.is_parenthesized(&run) {
            run = run.start + 1..run.end - 1;
        }
        self.dimensions
            .iter()
            .position(|known| self.tokens.repeats(known, run.start, &self.tables) == Some(run.end))
    }

    /// A term of an `ORDER BY` in `run` that is just one of the `aliases` means that result column.
    pub(super) fn lift(&mut self, run: Range<usize>, aliases: &[String]) -> Result<String, Error> {
        let (tokens, mut edits) = (self.tokens, Vec::<(Range<usize>, String)>::new());
        let lone_alias = |term: usize| {
            let name = (term..run.end).find(|at| tokens.kind(*at) != TK_LP)?;
            let is_wrapping = |at: &usize| {
                matches!(tokens.kind(*at), TK_RP | TK_COLLATE) || tokens.kind_before(*at) == TK_COLLATE
            };
            let next = (name + 1..run.end).find(|at| !is_wrapping(at)).map_or(TK_EOF, |at| tokens.kind(at));
            let is_alone = matches!(next, TK_EOF | TK_COMMA | TK_ASC | TK_DESC | TK_NULLS | TK_LIMIT);
            (is_alone && aliases.contains(&tokens[name].name())).then_some(name)
        };
        let terms =
            tokens.outermost(run.clone()).filter(|at| matches!(tokens.kind_before(*at), TK_BY | TK_COMMA));
        let skipped: Vec<usize> = terms.filter_map(lone_alias).collect();
        let mut may_build_json = false;
        for at in tokens.outside_subqueries(run.clone()).filter(|at| !skipped.contains(at)) {
            if edits.last().is_some_and(|(last, _)| at < last.end) {
                continue;
            }
            match self.replacement(at, may_build_json)? {
                Some((end, sql)) => edits.push((at..end, format!(" {sql} "))),
                None => may_build_json |= self.is_json(at),
            }
        }
        Ok(tokens.rewrite_run(run, edits).trim().to_owned())
    }

    /// If something of the table of groups begins here: where it ends, and what stands for it.
    fn replacement(&mut self, at: usize, may_build_json: bool) -> Result<Option<(usize, String)>, Error> {
        let tokens = self.tokens;
        if tokens.calls(at, "grouping") {
            let end = tokens.after(at + 1);
            return Ok(Some((end, self.grouping(at + 2..end - 1)?)));
        }
        let (end, mut column, collating) = match (aggregate_end(tokens, at), self.longest_dimension(at)) {
            (Some(end), _) => {
                (end, self.aggregate(tokens.text(at..end).to_owned()), at..tokens.after(at + 1))
            }
            (None, Some((end, dimension))) => (end, dimension_column(dimension), at..end),
            (None, None) => return Ok(None),
        };
        // SQLite marks a value as JSON, and a table's column does not keep the mark.
        if may_build_json && (at..end).any(|at| self.is_json(at)) {
            let mark = self.aggregate(format!("subtype({})", tokens.text(at..end)));
            column = format!(
                "iif({mark} = {JSON_SUBTYPE} AND typeof({column}) = 'text', json({column}), {column})"
            );
        }
        Ok(Some((end, self.collated(column, collating)?)))
    }

    fn longest_dimension(&self, at: usize) -> Option<(usize, usize)> {
        let tokens = self.tokens;
        let ends = self
            .dimensions
            .iter()
            .zip(0..)
            .filter_map(|(run, dimension)| Some((tokens.repeats(run, at, &self.tables)?, dimension)));
        // A number may be an ordinal or a limit, and is the same in every group anyway.
        let is_number = |end: usize| end == at + 1 && tokens.kind(at) == TK_INTEGER;
        ends.filter(|(end, _)| tokens.is_operand(&(at..*end)) && !is_number(*end)).max()
    }

    fn aggregate(&mut self, sql: String) -> String {
        let known = self.aggregates.iter().position(|known| *known == sql);
        aggregate_column(known.unwrap_or_else(|| (self.aggregates.len(), self.aggregates.push(sql)).0))
    }

    fn is_json(&self, at: usize) -> bool {
        let (name, is_call) = (self.tokens[at].name(), self.tokens.kind(at + 1) == TK_LP);
        name == "->" || (is_call && (name.starts_with("json") || name == "subtype"))
    }

    /// A `COLLATE` in what a column stands for outranks other columns' collations, as the column's own would not.
    fn collated(&self, column: String, run: Range<usize>) -> Result<String, Error> {
        let tokens = self.tokens;
        let names = tokens.outside_subqueries(run.clone()).filter(|at| tokens.kind_before(*at) == TK_COLLATE);
        let mut names = names.map(|at| tokens[at].name()).collect::<BTreeSet<String>>().into_iter();
        match (names.next(), names.next()) {
            (None, _) => Ok(column),
            (Some(name), None) => Ok(format!("({column} COLLATE {})", quote_name(&name))),
            _ => Err(Error::Sql(format!(
                "with grouping sets, {} may name only one collation",
                tokens.text(run)
            ))),
        }
    }

    /// A bit for each argument, the last one lowest, that is 1 where the set leaves it out.
    fn grouping(&self, arguments: Range<usize>) -> Result<String, Error> {
        let (tokens, mut bits) = (self.tokens, Vec::new());
        for (place, run) in tokens.terms(arguments).into_iter().rev().enumerate() {
            let Some(at) = self.dimension(run.clone()) else {
                return Err(Error::Sql(format!(
                    "GROUPING() takes expressions of the GROUP BY, and '{}' is none",
                    tokens.text(run)
                )));
            };
            bits.push(format!("((~{SET_COLUMN} >> {at} & 1) << {place})"));
        }
        Ok(format!("({})", bits.join(" | ")))
    }
}

/// Where the call of an aggregate that begins here ends. A window function is none.
pub(super) fn aggregate_end(tokens: &Tokens<'_>, at: usize) -> Option<usize> {
    (tokens.kind(at + 1) == TK_LP && is_aggregate_function(&tokens[at].name())).then_some(())?;
    let mut end = tokens.after(at + 1);
    let is_scalar = ["min", "max"].contains(&&*tokens[at].name()) && tokens.terms(at + 2..end - 1).len() > 1;
    if tokens.calls(end, "filter") {
        end = tokens.after(end + 1);
    }
    (!is_scalar && tokens.kind(end) != TK_OVER).then_some(end)
}
