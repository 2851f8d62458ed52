//! The coordinator's last step: from the owners' results to the answer.

use std::sync::Arc;

use super::source::Source;
use super::{Analysis, Finish, Merge, Plan, Query};
use crate::base::{Deadline, Error, blocking};
use crate::exec::{Combine, Dialect, LIGHT_BYTES, Partitions, ScratchDb, Spool, count_distinct, merge_all};
use crate::sqlite::fix_time;
use crate::syntax::Tokens;

impl Query {
    pub fn resume(plan: Plan, deadline: &Deadline) -> Result<Self, Error> {
        let mut scratch = ScratchDb::new(
            plan.sources.iter().map(Source::layout),
            plan.expands_columns,
            (Dialect::Plain, deadline),
        )?;
        if let Finish::Merge(merge) = &plan.finish {
            scratch.create_partials(merge.table())?;
        }
        Ok(Self { plan, scratch, reuse: None, stages: None, kept: Vec::new(), analysis: None })
    }

    /// Turns the owners' results, combined or not, into the rows of the answer.
    ///
    /// The deadline restarts once they are loaded: that takes time in proportion to their size.
    pub fn finish(&mut self, results: Vec<Spool>, deadline: &Deadline) -> Result<Vec<Spool>, Error> {
        let rows = match &mut self.stages {
            Some(stages) => stages.take_answer()?,
            None => self.count_received(&results).and_then(|()| self.run_last_step(results, deadline))?,
        };
        if let Some(analysis) = &mut self.analysis {
            (analysis.rows, analysis.last_step) = (Spool::count_rows(&rows)?, deadline.elapsed());
        }
        Ok(rows)
    }

    /// Once it is finished, if it was to be analyzed.
    pub fn analysis(&self) -> Option<&Analysis> {
        self.analysis.as_ref()
    }

    pub(super) fn count_received(&mut self, results: &[Spool]) -> Result<(), Error> {
        self.analysis.iter_mut().try_for_each(|analysis| analysis.count(results))
    }

    fn run_last_step(&mut self, results: Vec<Spool>, deadline: &Deadline) -> Result<Vec<Spool>, Error> {
        if !self.is_light(results.iter().map(Spool::size).sum()) {
            blocking::check("finishing a query");
        }
        self.plan.staged = None;
        let (Plan { scan, finish, .. }, scratch) = (&self.plan, &mut self.scratch);
        let _time = fix_time(scan.now);
        let sql = match (finish, scan.fragments.first().map(|fragment| &fragment.combine)) {
            (Finish::Nothing, _) => return Ok(results),
            // Hashing is much quicker than SQLite's sort, which is then left with one row for each group.
            (Finish::Merge(Merge { sql, counted, .. }), Some(Combine::Groups(slots))) => {
                let (groups, unlimited) =
                    (self.kept.drain(..).chain(results).collect::<Vec<_>>(), deadline.unlimited());
                let mut merged = merge_all(groups.iter().flat_map(Spool::rows), slots, &unlimited, |_| true)?;
                drop(groups);
                if let Some(column) = counted {
                    merged = count_distinct(&merged, slots, *column, &unlimited)?;
                }
                scratch.load_partials(&[scan.greatest(merged)?], deadline).map(|()| sql)?
            }
            (Finish::Merge(Merge { sql, .. }), _) => {
                scratch.load_partials(&results, deadline).map(|()| sql)?
            }
            (Finish::Original { sql, columns }, _) => {
                scratch.load_sources(columns, results, deadline)?;
                let joined = Tokens::of_statement(sql)?.joined_names();
                if joined.is_empty() { sql } else { scratch.index_sources(&joined).map(|()| sql)? }
            }
            (Finish::Cube { .. }, _) => {
                let (mut outer, partitions) = self.partition(&results, deadline)?;
                let jobs = (0..partitions.sizes().len()).map(|number| partitions.job(number)?.run(deadline));
                return outer.finish(Spool::joined(jobs).map(|rows| vec![rows])?, deadline);
            }
        };
        let rows = scratch.run(sql, &scan.params, &deadline.renewed())?;
        self.reuse.take_if(|_| !scratch.clear());
        Ok(vec![rows])
    }

    /// Whether finishing it on so many bytes of results takes so little that it needs no thread.
    pub fn is_light(&self, result_bytes: u64) -> bool {
        let is_small = || {
            let bytes = result_bytes + self.plan.scan.parameter_bytes();
            bytes <= LIGHT_BYTES && Spool::stays_in_memory(bytes * self.plan.columns.len() as u64)
        };
        let is_reused = self.reuse.as_ref().is_some_and(|reuse| reuse.is_light);
        (self.analysis.is_none() && self.kept.is_empty())
            && (matches!(self.plan.finish, Finish::Nothing) || (is_reused && is_small()))
    }

    /// For a [cube](Plan::is_cube), in place of [`finish`](Self::finish): its jobs, which may run anywhere, and the
    /// query that is to be finished on their results.
    pub fn partition(&self, results: &[Spool], deadline: &Deadline) -> Result<(Self, Partitions), Error> {
        let Finish::Cube { cube, outer } = &self.plan.finish else { return Err(Error::malformed_rows()) };
        let partitions = Partitions::new(cube, Arc::new(outer.scan.clone()), results, deadline)?;
        let mut outer =
            Self { analysis: self.analysis.clone(), ..Self::resume(Plan::clone(outer), deadline)? };
        outer.count_received(results).map(|()| (outer, partitions))
    }
}
