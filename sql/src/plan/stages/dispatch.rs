//! Makes a scan of a block's lower half, and stores what comes back.

use std::collections::{BTreeMap, BTreeSet};

use trawl_model::Table;

use super::colocation::{Homes, Site};
use super::gather::Halves;
use super::planner::Planner;
use super::{Stage, give_up};
use crate::base::limits::{INPUT_BYTES, STAGES};
use crate::base::{Error, lock};
use crate::exec::{
    Combine, Fragment, IndexTerm, Input, JoinedTable, Method, Ranking, Round, Scan, Slot, Spool, Tables,
    merge_all,
};
use crate::plan::explain::{Step, place_of};
use crate::plan::expr::{Columns, Expr};
use crate::plan::tree::{Block, Node, Printer, Relation, stored_name};
use crate::syntax::PEER_COLUMN;

impl Planner {
    /// `rows` is about how many joined rows the lower half has. If it `is_answer`, its result is not stored.
    pub(super) async fn run_stage(
        &mut self,
        halves: &mut Halves,
        site: &Site,
        rows: f64,
        is_answer: bool,
    ) -> Result<(), Error> {
        let values = match (&halves.method, &halves.lower.outputs[..]) {
            (Method::Hashed, [Expr::Apply(_, inputs)]) => inputs.clone(),
            (_, outputs) => outputs.to_vec(),
        };
        self.names.drop_home_terms(&mut halves.lower, &Homes::new());
        let sql = Printer::new(&self.names).block(&halves.lower);
        let columns: Vec<_> =
            halves.upper.from[halves.place].columns.iter().map(|column| self.names.at(*column)).collect();
        let identity = format!("{sql} {:?} {columns:?}", (&halves.combine, &halves.top, &site.owners));
        if let Some(number) = self.done.get(&identity).filter(|_| !is_answer) {
            halves.result().relation = self.stored_relation(&halves.lower, *number);
        } else {
            let number = self.create(&halves.lower, &mut halves.upper.from[halves.place])?;
            self.done.insert(identity, number);
            if site.owners.as_ref().is_some_and(BTreeSet::is_empty) {
                self.answer = is_answer.then(Vec::new);
            } else {
                let name = if is_answer { String::new() } else { format!("{} = ", stored_name(number)) };
                let (scan, stage) = self.scan(halves, site, sql)?;
                self.note(Step::of_stage(
                    self.stages,
                    &place(site),
                    &format!("{name}{}", scan.fragments[0].sql),
                ));
                let is_skipped = self.setting.is_dry_run && stage.is_one_of_several;
                let results = if is_skipped { Vec::new() } else { self.ask_in_rounds(scan, stage).await? };
                self.stored[number].rows = self.receive(results, number, &halves.combine, is_answer)?;
                if self.setting.is_dry_run {
                    self.stored[number].rows = self.expected_rows(halves, &values, rows);
                }
            }
        }
        self.estimate_columns(&halves.upper.from[halves.place], &values);
        Ok(())
    }

    async fn ask_in_rounds(&mut self, scan: Scan, stage: Stage) -> Result<Vec<Spool>, Error> {
        let first = Scan { fragments: scan.fragments.clone(), round: scan.round.clone(), ..Scan::default() };
        let mut results = self.ask(scan, stage).await?;
        if let Some((scan, owners)) = first.second_round(&mut results, &self.deadline().unlimited())? {
            self.stages += 1;
            self.note(Step::of_second_round(self.stages, &owners));
            results.extend(self.ask(scan, Stage { owners: Some(owners), is_one_of_several: false }).await?);
        }
        Ok(results)
    }

    fn expected_rows(&self, halves: &Halves, values: &[Expr], rows: f64) -> f64 {
        match &halves.combine {
            Combine::Rows { limit, .. } => rows.min(limit.map_or(f64::MAX, |limit| limit as f64)),
            Combine::Groups(slots) => {
                let keys = values.iter().zip(slots).filter(|(_, slot)| matches!(slot, Slot::Key(_)));
                rows.min(keys.map(|(key, _)| self.distinct_values(key)).product())
            }
        }
    }

    fn scan(&mut self, halves: &Halves, site: &Site, sql: String) -> Result<(Scan, Stage), Error> {
        self.stages += 1;
        let is_one_of_several = self.statistics.are_known();
        if self.stages > if is_one_of_several { STAGES } else { 1 } {
            return Err(give_up("it would take too many"));
        }
        // On an owner, a statement that cannot be prepared would be put down to its file.
        self.scratch.prepare(&sql).map_err(|error| give_up(&error.to_string()))?;
        let (lower, read) = (&halves.lower, halves.lower.all_columns());
        let (mut sources, mut references) = (BTreeMap::<usize, BTreeSet<usize>>::new(), 0);
        for item in lower.all_items() {
            if let Relation::Network(source) = item.relation {
                let used = item.columns.iter().enumerate().filter(|(_, column)| read.contains(column));
                sources.entry(source).or_default().extend(used.map(|(at, _)| at));
                references += 1;
            }
        }
        let shapes = sources.iter().map(|(source, used)| {
            self.names.sources[*source].fragment("", None, "", used.clone(), Combine::CONCATENATE)
        });
        let shapes: Vec<Fragment> = shapes.collect();
        let mut fragment = Fragment {
            sql,
            method: halves.method.clone(),
            combine: halves.combine.clone(),
            ..shapes[0].clone()
        };
        let (inputs, first) = (self.inputs(lower)?, sources.keys().copied().next().unwrap_or_default());
        let is_plain = references == 1 && lower.all_items().count() == 1 && lower.all_blocks().len() == 1;
        let mut join = None;
        // A scan of one table can also be answered by an index or a view's copies.
        match &self.names.sources[first].view {
            Some(view) if is_plain => fragment = view.lower(fragment)?,
            None if is_plain => {}
            _ => {
                fragment.sql = Printer::expanding_views(&self.names).block(lower);
                join = Some(Box::new(Tables {
                    shared: self.joined_tables(sources.keys().copied().zip(shapes))?,
                    inputs,
                }));
            }
        }
        let owners = site.owners.as_ref().map_or(self.setting.owners, |owners| owners.len() as u32);
        // A second round names some owners' groups to the others.
        let round = halves
            .top
            .filter(|_| !self.is_restricted(lower))
            .map(|(column, limit)| Box::new(Round::First(Ranking { column, limit, owners })));
        let selection = |source: &usize| self.statistics.selections.get(source).cloned();
        let selections = sources.keys().filter(|_| !is_one_of_several).filter_map(selection).collect();
        let scan = Scan { fragments: vec![fragment], selections, join, round, ..self.setting.scan.clone() };
        Ok((
            scan,
            Stage {
                owners: site.owners.as_ref().map(|owners| owners.iter().cloned().collect()),
                is_one_of_several,
            },
        ))
    }

    /// One for each source, as an owner has it.
    fn joined_tables(
        &self,
        shapes: impl Iterator<Item = (usize, Fragment)>,
    ) -> Result<Vec<JoinedTable>, Error> {
        let joined = shapes.map(|(at, Fragment { table, hidden, .. })| {
            let source = &self.names.sources[at];
            let Some(view) = &source.view else { return Ok(JoinedTable { table, hidden }) };
            if hidden.iter().any(|name| name != PEER_COLUMN) {
                return Err(give_up("a view has no row ids"));
            }
            let mut table = view.read();
            table.columns.extend(source.peer_column().map(|peer| source.table.at(peer).clone()));
            Ok(JoinedTable { table, hidden: vec![PEER_COLUMN.to_owned()] })
        });
        joined.collect()
    }

    /// The stored tables that it reads, with just the columns that it does.
    fn inputs(&mut self, lower: &Block) -> Result<Vec<Input>, Error> {
        let (read, mut indexes, mut columns) =
            (lower.all_columns(), self.indexes(lower), BTreeMap::<usize, BTreeSet<usize>>::new());
        for item in lower.all_items() {
            if matches!(item.relation, Relation::Restricted(_)) {
                return Err(give_up("restricted rows would be sent to the owners"));
            }
            let used =
                item.columns.iter().enumerate().filter(|(_, column)| read.contains(column)).map(|(at, _)| at);
            item.stored()
                .into_iter()
                .for_each(|number| columns.entry(number).or_default().extend(used.clone()));
        }
        let (mut room, deadline) = (INPUT_BYTES, lock(&self.mailbox).deadline.clone());
        let input = |(number, used): (usize, BTreeSet<usize>)| {
            let stored = &self.stored[number].table;
            let used = if used.is_empty() { BTreeSet::from([0]) } else { used };
            let table = Table {
                name: stored.name.clone(),
                columns: used.into_iter().map(|at| stored.at(at).clone()).collect(),
            };
            let rows = self
                .scratch
                .rows_of(&table, room, &deadline)?
                .ok_or_else(|| give_up("too much would be sent to the owners"))?;
            room -= rows.as_bytes().len();
            let names = |index: Vec<IndexTerm>| {
                Some(index.into_iter().map_while(IndexTerm::into_name).collect::<Vec<_>>())
                    .filter(|names| !names.is_empty())
            };
            Ok(Input {
                indexes: indexes.remove(&number).map(|all| all.into_iter().filter_map(names).collect()),
                table,
                rows,
            })
        };
        columns.into_iter().map(input).collect()
    }

    /// Returns the number of rows that it has stored.
    fn receive(
        &mut self,
        mut results: Vec<Spool>,
        number: usize,
        combine: &Combine,
        is_answer: bool,
    ) -> Result<f64, Error> {
        if is_answer {
            self.answer = Some(results);
            return Ok(0.0);
        }
        // Loading takes time in proportion to what the owners have sent, so the timeout is not for that.
        let deadline = self.deadline().unlimited();
        if let Combine::Groups(slots) = combine {
            results = vec![merge_all(results.iter().flat_map(Spool::rows), slots, &deadline, |_| true)?];
        }
        let rows = self.scratch.load(&self.stored[number].table, &results, &deadline)?;
        let mut exchange = lock(&self.mailbox);
        exchange.deadline = exchange.deadline.renewed();
        Ok(rows as f64)
    }
}

fn place(site: &Site) -> String {
    site.owners.as_ref().map_or_else(|| "every owner".to_owned(), |owners| place_of(owners.iter()))
}
