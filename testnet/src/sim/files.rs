//! The work of a machine that has a real SQLite file, done by the daemon's own code.

use trawl_index::{Partitioner, ReadSpec, Sampling};
use trawl_node::{JobId, Output, QueryId, Work};
use trawl_sql::{Audience, Batch, Database, Error, Scan, Spool};

use super::jobs::unlimited;
use super::storage::SCAN_TIME;
use super::{InjectedBug, Network};

impl Network {
    /// `None` unless the work is on the machine's file or on copies, and it has a real one.
    pub(super) fn run_on_file(
        &mut self,
        peer: usize,
        (job, query): (JobId, QueryId),
        work: &Work,
    ) -> Option<Result<Output, Error>> {
        let (machine, seed) = (&self.machines[peer], job.0);
        let database = machine.database.as_deref()?;
        let permit = |scan: &Scan, audience: &Audience| {
            let is_trusted = *audience == Audience::Everyone && self.has(InjectedBug::TrustedRelay);
            database.permit(scan, if is_trusted { &Audience::Owner } else { audience })
        };
        let (rows, snapshot, hides_rows) = match work {
            Work::Scan(scan, audience) | Work::ScanStage(scan, audience) => {
                let Some(permit) = permit(scan, audience) else { return Some(Ok(Output::Denied)) };
                let scanned = match work {
                    Work::Scan(..) => {
                        database.scan(scan, &permit, &unlimited()).map(|(rows, _)| (rows, None))
                    }
                    _ => (database.scan_stage(query.key(), scan, &permit, &unlimited()))
                        .map(|(rows, _, snapshot)| (rows, Some(snapshot))),
                };
                let snapshot = scanned.as_ref().ok().and_then(|(_, snapshot)| *snapshot);
                (scanned.map(|(rows, _)| rows), snapshot, permit.hides_rows())
            }
            Work::ScanReplicas { scan, sources } => {
                (machine.store.scan(scan, sources, &unlimited()), None, false)
            }
            Work::ScanTuples { scan, tuples } => {
                return Some(tuples.scan(scan, &unlimited()).and_then(batches).map(Output::Rows));
            }
            Work::ReadIndexes(specs) => return Some(read_indexes(database, specs)),
            Work::Sample { index, owners } => {
                let (scan, mut sampling) =
                    (Scan::of_all_rows([index.tuple()]), Sampling::new(index, *owners, seed));
                let rows = permit(&scan, &Audience::Everyone)
                    .map(|permit| database.scan(&scan, &permit, &unlimited()));
                return Some(rows.map_or(Ok(Vec::new()), |rows| batches(rows?.0)).map(|batches| {
                    batches.iter().flat_map(|batch| batch.rows.iter()).for_each(|tuple| sampling.push(tuple));
                    Output::Sample(sampling.finish())
                }));
            }
            _ => return None,
        };
        Some(rows.and_then(batches).map(|rows| {
            let mut output = self.hand_in(peer, job, query, rows);
            if let Some(snapshot) = snapshot {
                output = Output::Stage { rows: Box::new(output), snapshot };
            }
            if hides_rows { Output::Filtered(Box::new(output)) } else { output }
        }))
    }
}

fn read_indexes(database: &Database, specs: &[ReadSpec]) -> Result<Output, Error> {
    let scans: Vec<Scan> = specs.iter().map(|spec| Scan::of_all_rows([spec.index.tuple()])).collect();
    let snapshot = |(spec, rows): (&ReadSpec, Option<Spool>)| {
        let (mut partitioner, batches) = (Partitioner::new(spec), batches(rows.ok_or(Error::Busy)?)?);
        batches.iter().flat_map(|batch| batch.rows.iter()).for_each(|tuple| partitioner.push(tuple));
        Ok(Some(partitioner.finish()))
    };
    let snapshots = specs.iter().zip(database.scan_if_stable(&scans, &unlimited())?).map(snapshot);
    Ok(Output::Snapshots(snapshots.collect::<Result<_, Error>>()?, SCAN_TIME))
}

fn batches(rows: Spool) -> Result<Vec<Batch>, Error> {
    rows.batches().collect()
}
