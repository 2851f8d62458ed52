//! The coordinator's tables of intermediate results.

use std::time::Duration;

use trawl_model::{Table, Value};

use super::planner::Planner;
use super::statistics::ColumnEstimate;
use crate::base::{Deadline, Error};
use crate::exec::IndexTerm;
use crate::plan::explain::Step;
use crate::plan::expr::{Columns, Expr, Operator, SubqueryKind};
use crate::plan::tree::{Block, Item, Node, Printer, Relation, Select, Typing, stored_name};
use crate::syntax::parameter_size;

/// A longer value travels as a row rather than as a parameter.
const MAX_PARAMETER_BYTES: usize = 1024;

pub(super) struct StoredTable {
    pub(super) table: Table,
    /// In a dry run, an estimate.
    pub(super) rows: f64,
    /// Those that it has been given so far.
    pub(super) indexes: Vec<Vec<IndexTerm>>,
}

impl Planner {
    /// Makes an empty table with the item's columns for the result of `origin`, and has the item read it.
    pub(super) fn create(&mut self, origin: &impl Node, item: &mut Item) -> Result<usize, Error> {
        let (number, columns) =
            (self.stored.len(), item.columns.iter().map(|column| self.names.at(*column).clone()));
        let table = Table { name: stored_name(number), columns: columns.collect() };
        self.scratch.create(&table)?;
        self.stored.push(StoredTable { table, rows: 0.0, indexes: Vec::new() });
        item.relation = self.stored_relation(origin, number);
        Ok(number)
    }

    pub(super) fn stored_relation(&self, origin: &impl Node, number: usize) -> Relation {
        if self.is_restricted(origin) { Relation::Restricted(number) } else { Relation::Stored(number) }
    }

    /// Whether it reads a restricted table, or anything made from one.
    pub(super) fn is_restricted(&self, node: &impl Node) -> bool {
        node.all_items().any(|item| match item.relation {
            Relation::Network(source) => self.names.sources[source].is_restricted,
            _ => matches!(item.relation, Relation::Restricted(_)),
        })
    }

    /// `values` are what its columns hold.
    pub(super) fn estimate_columns(&mut self, item: &Item, values: &[Expr]) {
        let rows = self.rows_of_item(item);
        for (column, value) in item.columns.iter().zip(values) {
            let width =
                if value.has_aggregate() { 16.0 } else { self.width_of(value.columns().take(1)).max(4.0) };
            let distinct =
                if value.as_column().is_some() { self.distinct_values(value).min(rows) } else { rows };
            self.statistics.columns.insert(*column, ColumnEstimate { width, distinct });
        }
    }

    /// Runs a statement that reads only stored tables, into a new one.
    pub(super) fn evaluate(&mut self, select: &Select, item: &mut Item) -> Result<(), Error> {
        let (number, began) = (self.create(select, item)?, Deadline::new(Duration::MAX));
        let (name, sql) = (stored_name(number), Printer::new(&self.names).select(select));
        let mut step = Step::here(&format!("{name} = {sql}"));
        self.stored[number].rows = if self.setting.is_dry_run {
            self.rows_of_select(select, true)
        } else {
            self.index_for(select)?;
            let deadline = self.deadline().renewed();
            let rows = self.scratch.fill(&name, &sql, &self.setting.scan.params, &deadline)?;
            (step.rows, step.time) = (Some(rows), Some(began.elapsed()));
            rows as f64
        };
        self.estimate_columns(item, &select.blocks[0].outputs);
        self.note(step);
        Ok(())
    }

    /// Computes an uncorrelated subquery over stored tables, so that only its result has to travel.
    pub(super) fn store_subquery(&mut self, subquery: &mut Expr) -> Result<(), Error> {
        let Expr::Apply(Operator::Subquery(kind, select), _) = &*subquery else { return Ok(()) };
        let is_storable =
            (0..select.width()).all(|at| self.names.output_typing(select, at) != Typing::Unknown);
        let is_list = matches!(kind, SubqueryKind::In | SubqueryKind::NotIn);
        let is_stored = select.only_block().is_some_and(|block| {
            block.is_projection()
                && block.filter.is_empty()
                && matches!(&block.from[..], [item] if item.stored().is_some())
        });
        if select.is_correlated() || (!is_storable && *kind != SubqueryKind::Exists) || (is_list && is_stored)
        {
            return Ok(());
        }
        // As a value of its own, it takes no more rows than it needs.
        let computed = match is_list {
            true => Select::clone(select),
            false if self.names.is_storable(subquery) => Block::of(vec![subquery.clone()], []).into(),
            false => return Ok(()),
        };
        let mut stored = self.names.item(Relation::Stored(0));
        let values =
            computed.blocks[0].outputs.iter().map(|output| self.names.store(output, &mut stored)).collect();
        self.evaluate(&computed, &mut stored)?;
        // Every later stage carries all the parameters.
        let is_parameter =
            !is_list && self.names.typing(subquery) == Typing::Untyped && !self.is_restricted(&computed);
        let result = Block::of(values, [stored]);
        let value = is_parameter
            .then(|| self.scratch.evaluate(&format!("({})", Printer::new(&self.names).block(&result)), &[]));
        match (value.flatten().filter(|value| parameter_size(value) <= MAX_PARAMETER_BYTES), subquery) {
            (Some(value), subquery) => *subquery = self.parameter(value),
            (None, Expr::Apply(Operator::Subquery(kind, select), _)) => {
                (*kind, **select) = (if is_list { *kind } else { SubqueryKind::Scalar }, result.into());
            }
            _ => {}
        }
        Ok(())
    }

    fn parameter(&mut self, value: Value) -> Expr {
        self.setting.scan.params.push(value);
        let (number, name) = (self.setting.scan.params.len(), stored_name(self.stored.len() - 1));
        self.note(Step::here(&format!("?{number} = the value in {name}")));
        Expr::Constant(format!("?{number}"))
    }
}
