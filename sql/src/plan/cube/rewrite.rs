//! One `SELECT` with grouping sets, taken apart into the grouping and what is done with the groups.

use std::ops::Range;

use sqlite3_parser::dialect::TokenType::*;

use super::clauses::{Clauses, Item};
use super::lift::{Lifter, SET_COLUMN, aggregate_column, aggregate_end, dimension_column};
use super::{bare_column, flattened, sets};
use crate::base::Error;
use crate::base::limits::SQL_BYTES;
use crate::exec::ScratchDb;
use crate::plan::clause;
use crate::syntax::{Tokens, quote_name};

type Edits = Vec<(Range<usize>, String)>;

pub(super) struct Rewritten {
    /// The whole statement, before and after the place of the table of groups.
    outer: (String, String),
    pub(super) dimensions: Vec<String>,
    aggregates: Vec<String>,
    pub(super) sets: Vec<u32>,
    /// `FROM` and `WHERE`.
    rows: String,
}

impl Rewritten {
    pub(super) fn last_of(sql: &str, scratch: &ScratchDb) -> Result<Option<Self>, Error> {
        let tokens = Tokens::of_statement(sql)?;
        let Some(clauses) = Clauses::of_cubes(&tokens).pop() else { return Ok(None) };
        let sql = without_aliases(&tokens, &clauses, scratch)?;
        let tokens = Tokens::of_statement(&sql)?;
        let Some(clauses) = Clauses::of_cubes(&tokens).pop() else { return Ok(None) };
        let rewritten = Self::new(&tokens, &clauses)?;
        rewritten.check_reads_no_row(tokens.text(clauses.from), scratch).map(|()| Some(rewritten))
    }

    /// A name that meant a column of the rows must not come to mean an alias or an outer query's column. Beside two
    /// copies of the rows, SQLite finds any such name ambiguous.
    fn check_reads_no_row(&self, from: &str, scratch: &ScratchDb) -> Result<(), Error> {
        let probe = self.over(&format!(
            "({}), (SELECT * FROM {from}), (SELECT * FROM {from})",
            self.select_set(u32::MAX)
        ));
        let probe = flattened(&Tokens::of_statement(&probe)?)?.unwrap_or(probe);
        let complaint = scratch.prepare(&probe).err().map(|error| error.to_string()).unwrap_or_default();
        complaint.strip_prefix("ambiguous column name: ").map_or(Ok(()), |name| Err(bare_column(name)))
    }

    fn new(tokens: &Tokens<'_>, clauses: &Clauses) -> Result<Self, Error> {
        let sets::Sets { dimensions, sets, .. } = sets::parse(tokens, clauses)?;
        let mut lifter = Lifter {
            tokens,
            dimensions: &dimensions,
            tables: clauses.tables(tokens),
            aggregates: Vec::new(),
        };
        let items = clauses.items(tokens);
        let aliases: Vec<String> = items.iter().filter_map(|item| Some(tokens[item.alias?].name())).collect();
        let columns = items.iter().map(|item| lifter.item(item)).collect::<Result<Vec<_>, _>>()?;
        let (having, tail) =
            (lifter.lift(clauses.having.clone(), &[])?, lifter.lift(clauses.tail.clone(), &aliases)?);
        let over_rows =
            [&clauses.from, &clauses.filter, &clauses.group_by].map(|run| tokens.text(run.clone()));
        for sql in over_rows.into_iter().chain(lifter.aggregates.iter().map(String::as_str)) {
            let part = Tokens::scan_whole(sql)?;
            if (0..part.len()).any(|at| part.calls(at, "grouping")) {
                return Err(Error::Sql("GROUPING() is about finished groups, and cannot stand in WHERE, GROUP BY or an aggregate".into()));
            }
        }
        let (before, after) = (tokens.text(0..clauses.items.start), tokens.text(clauses.end()..tokens.len()));
        let optional = |keyword, text: &str| clause(keyword, (!text.is_empty()).then(|| text.to_owned()));
        Ok(Self {
            outer: (
                format!("{before} {} FROM ", columns.join(", ")),
                format!("{} {tail} {after}", optional("WHERE", &having)),
            ),
            rows: optional("FROM", tokens.text(clauses.from.clone()))
                + &optional("WHERE", tokens.text(clauses.filter.clone())),
            aggregates: lifter.aggregates,
            dimensions: dimensions.into_iter().map(|run| tokens.text(run).to_owned()).collect(),
            sets,
        })
    }

    /// Of the table of groups.
    pub(super) fn columns(&self) -> impl Iterator<Item = String> {
        let keys = (0..self.dimensions.len()).map(dimension_column);
        keys.chain((0..self.aggregates.len()).map(aggregate_column)).chain([SET_COLUMN.to_owned()])
    }

    pub(super) fn over(&self, groups: &str) -> String {
        [&self.outer.0, groups, &self.outer.1].concat()
    }

    /// Selects the columns of the table of groups, for one set.
    pub(super) fn select_set(&self, set: u32) -> String {
        let is_kept = |at: &usize| set >> at & 1 == 1;
        let key = |(at, sql): (usize, &String)| if is_kept(&at) { sql.clone() } else { "NULL".to_owned() };
        // With no aggregate of the user's, the grand total must still be one row.
        let number = if set == 0 { "0 * count(*)".to_owned() } else { set.to_string() };
        let values = self
            .dimensions
            .iter()
            .enumerate()
            .map(key)
            .chain(self.aggregates.iter().cloned())
            .chain([number]);
        let values: Vec<String> =
            values.zip(self.columns()).map(|(sql, name)| format!("{sql} AS {name}")).collect();
        let keys = (0..self.dimensions.len()).filter(is_kept).map(|at| (at + 1).to_string());
        format!("SELECT {}{}{}", values.join(", "), self.rows, clause("GROUP BY", keys))
    }

    /// `None` if that is too long.
    pub(super) fn over_each_set(&self) -> Option<String> {
        // A compound's columns get their types and collations from its first part.
        let shape = format!("SELECT * FROM ({} LIMIT 0)", self.select_set(u32::MAX));
        (shape.len() * (self.sets.len() + 1) < 2 * SQL_BYTES).then_some(())?;
        let parts: Vec<String> =
            [shape].into_iter().chain(self.sets.iter().map(|set| self.select_set(*set))).collect();
        Some(self.over(&format!("({})", parts.join(" UNION ALL ")))).filter(|sql| sql.len() <= SQL_BYTES)
    }
}

/// Puts result columns' expressions in the place of their aliases and ordinals, wherever rows are still read.
fn without_aliases(tokens: &Tokens<'_>, clauses: &Clauses, scratch: &ScratchDb) -> Result<String, Error> {
    let (items, mut edits) = (clauses.items(tokens), Edits::new());
    let spelled = |item: &Item| format!("({})", tokens.text(item.expr.clone()));
    let mut reading_rows: Vec<usize> = [&clauses.filter, &clauses.group_by]
        .into_iter()
        .flat_map(|run| tokens.outside_subqueries(run.clone()))
        .collect();
    for run in [&clauses.having, &clauses.tail] {
        let calls = tokens.outside_subqueries(run.clone()).filter_map(|at| {
            Some(
                at + 2
                    ..aggregate_end(tokens, at)
                        .or(tokens.calls(at, "grouping").then(|| tokens.after(at + 1)))?,
            )
        });
        reading_rows.extend(calls.flat_map(|arguments| tokens.outside_subqueries(arguments)));
    }
    for (item, alias) in items.iter().filter_map(|item| Some((item, tokens[item.alias?]))) {
        let is_use = |at: &usize| {
            tokens.kind(*at) != TK_STRING
                && tokens[*at].name() == alias.name()
                && tokens.is_operand(&(*at..at + 1))
        };
        let uses: Vec<usize> = reading_rows.extract_if(.., |at| is_use(at)).collect();
        // A column of that name comes first. Result columns cannot see aliases, so SQLite can tell.
        let is_column = || {
            let probe = tokens.rewrite(vec![(item.expr.clone(), format!(" {} ", quote_name(&alias.name())))]);
            Ok::<_, Error>(
                flattened(&Tokens::of_statement(&probe)?)?.is_some_and(|probe| scratch.accepts(&probe)),
            )
        };
        if !uses.is_empty() && !is_column()? {
            edits.extend(uses.into_iter().map(|at| (at..at + 1, spelled(item))));
        }
    }
    for at in sets::parse(tokens, clauses)?.ordinals {
        let item =
            tokens[at].text.parse::<usize>().ok().and_then(|ordinal| items.get(ordinal.checked_sub(1)?));
        let item = item.ok_or_else(|| {
            Error::Sql(format!("write the GROUP BY's {} as a plain number", tokens[at].text))
        })?;
        edits.push((at..at + 1, spelled(item)));
    }
    Ok(tokens.rewrite(edits))
}
