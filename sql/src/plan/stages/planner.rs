//! Walks the tree, and has each block's network tables replaced by stored results.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use super::cost::Choice;
use super::semijoin::Outside;
use super::statistics::Statistics;
use super::store::StoredTable;
use super::{Mailbox, Pending, Setting, Stage};
use crate::base::{Deadline, Error, lock};
use crate::exec::{Dialect, Layout, Scan, ScratchDb, Spool};
use crate::plan::explain::Step;
use crate::plan::expr::{Expr, Operator, SubqueryKind};
use crate::plan::source::Source;
use crate::plan::tree::{Block, Names, Node, Printer, Select};

pub(super) struct Planner {
    pub(super) names: Names,
    pub(super) setting: Setting,
    /// Has the stored tables, and an empty one for each source, on which SQLite checks what owners are to run.
    pub(super) scratch: ScratchDb,
    pub(super) mailbox: Mailbox,
    pub(super) statistics: Statistics,
    pub(super) stored: Vec<StoredTable>,
    /// The stored table that each stage has filled, by its statement.
    pub(super) done: BTreeMap<String, usize>,
    pub(super) stages: usize,
    /// Set if the last stage's rows are the answer as they are.
    pub(super) answer: Option<Vec<Spool>>,
}

/// What is made of a block's rows.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    Answer,
    Rows,
    /// Duplicates do not matter.
    Set,
    /// Only the first matters.
    First,
}

impl Planner {
    pub(super) fn new(names: Names, setting: Setting, mailbox: Mailbox) -> Result<Self, Error> {
        let layout =
            |source: &Source| Layout { table: source.table.clone(), visible: source.table.columns.len() };
        let deadline = lock(&mailbox).deadline.clone();
        let scratch = ScratchDb::new(names.sources.iter().map(layout), false, (Dialect::Strict, &deadline))?;
        let (statistics, stored, done) = Default::default();
        Ok(Self { names, setting, scratch, mailbox, statistics, stored, done, stages: 0, answer: None })
    }

    pub(super) async fn answer(mut self, mut select: Select) -> Result<Vec<Spool>, Error> {
        self.names.simplify(&mut select);
        self.collect_statistics(&mut select).await?;
        self.store_common_tables(&mut select).await?;
        self.localize(&mut select, Role::Answer, &Outside::default()).await?;
        if let Some(rows) = self.answer.take() {
            self.note(Step::here("pass the rows on"));
            return Ok(rows);
        }
        let (sql, began) = (Printer::new(&self.names).select(&select), Deadline::new(Duration::MAX));
        let mut rows = Spool::default();
        if !self.setting.is_dry_run {
            self.index_for(&select)?;
            let deadline = self.deadline().renewed();
            rows = self.scratch.run(&sql, &self.setting.scan.params, &deadline)?;
        }
        self.note(Step { time: Some(began.elapsed()), ..Step::here(&sql) });
        Ok(vec![rows])
    }

    pub(super) fn deadline(&self) -> Deadline {
        lock(&self.mailbox).deadline.clone()
    }

    /// Waits for a stage's results. The work that follows has a new deadline.
    pub(super) async fn ask(&mut self, scan: Scan, stage: Stage) -> Result<Vec<Spool>, Error> {
        let mailbox = Arc::clone(&self.mailbox);
        lock(&mailbox).request = Some((scan, stage));
        let results = poll_fn(|_| lock(&mailbox).results.take().map_or(Poll::Pending, Poll::Ready)).await;
        let deadline = self.deadline();
        self.scratch.allow(&deadline).map(|()| results)
    }

    pub(super) fn note(&self, step: Step) {
        lock(&self.mailbox).steps.push(step);
    }

    /// Afterwards it reads no network table.
    pub(super) fn localize<'a>(
        &'a mut self,
        select: &'a mut Select,
        role: Role,
        outside: &'a Outside,
    ) -> Pending<'a, ()> {
        Box::pin(async move {
            let role = if select.blocks.len() == 1 { role } else { Role::Rows };
            for at in 0..select.blocks.len() {
                if select.blocks[at].reads_network() {
                    let outside = outside.for_block(&self.names, select, at);
                    self.localize_block(&mut select.blocks[at], role, &outside).await?;
                }
            }
            Ok(())
        })
    }

    async fn localize_block(
        &mut self,
        block: &mut Block,
        role: Role,
        outside: &Outside,
    ) -> Result<(), Error> {
        loop {
            self.deadline().check()?;
            self.store_derived_tables(block)?;
            match self.choose(block) {
                Some(Choice::Gather(items)) => {
                    self.prepare_subqueries(block, &items, outside).await?;
                    self.gather(block, &items, role, outside).await?;
                }
                Some(Choice::Descend(at)) => {
                    let outside = outside.for_derived(&self.names, block, at);
                    if let Some(select) = block.from[at].derived_mut() {
                        self.localize(select, Role::Rows, &outside).await?;
                    }
                }
                None => break,
            }
        }
        while let Some(subquery) = first_subquery(block, |_, _, _| true) {
            self.localize_subquery(block, subquery, outside, false).await?;
        }
        Ok(())
    }

    /// Computes the subqueries that are better sent along with these tables than left until after them.
    async fn prepare_subqueries(
        &mut self,
        block: &mut Block,
        items: &[usize],
        outside: &Outside,
    ) -> Result<(), Error> {
        loop {
            let (site, columns, is_whole) =
                (self.site(block, items), block.columns_of(items), items.len() == block.from.len());
            let conditions = block.conditions_for(items).map_or(&[][..], Vec::as_slice);
            let is_due = |expr: &Expr, subquery: &Expr, is_condition: bool| {
                let is_pushed = conditions.contains(expr) && expr.free_columns().is_subset(&columns);
                (is_pushed || (is_whole && !is_condition))
                    && !self.can_evaluate(expr, &site, is_pushed)
                    && !self.can_evaluate(subquery, &site, false)
                    && self.goes_first(subquery, block, items)
            };
            let Some(subquery) = first_subquery(block, is_due) else { return Ok(()) };
            self.localize_subquery(block, subquery, outside, true).await?;
        }
    }

    async fn localize_subquery(
        &mut self,
        block: &mut Block,
        subquery: Expr,
        outside: &Outside,
        is_sent: bool,
    ) -> Result<(), Error> {
        let Expr::Apply(Operator::Subquery(kind, mut select), operand) = subquery.clone() else {
            return Ok(());
        };
        let role = match kind {
            SubqueryKind::Scalar | SubqueryKind::Exists if !select.is_correlated() => Role::First,
            SubqueryKind::Scalar => Role::Rows,
            SubqueryKind::Exists | SubqueryKind::In | SubqueryKind::NotIn => Role::Set,
        };
        let outside = outside.for_subquery(&self.names, block, &subquery);
        self.localize(&mut select, role, &outside).await?;
        let mut local = Expr::subquery(kind, operand.into_iter().next(), *select);
        if is_sent {
            self.store_subquery(&mut local)?;
        }
        for expr in block.own_exprs_mut() {
            expr.rewrite(&mut |part| (*part == subquery).then(|| *part = local.clone()).is_some());
        }
        Ok(())
    }
}

/// The first that reads the network and is wanted. That is told its expression, itself, and whether the expression is a condition.
fn first_subquery(block: &Block, is_wanted: impl Fn(&Expr, &Expr, bool) -> bool) -> Option<Expr> {
    let mut exprs =
        block.lower_exprs().map(|expr| (expr, true)).chain(block.upper_exprs().map(|expr| (expr, false)));
    exprs.find_map(|(expr, is_condition)| {
        let reads_network =
            |part: &&Expr| part.as_subquery().is_some_and(|(_, select)| select.reads_network());
        expr.parts().filter(reads_network).find(|part| is_wanted(expr, part, is_condition)).cloned()
    })
}
