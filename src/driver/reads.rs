//! Which of the node's work reads rows, and what the audit log says of each.

use std::collections::BTreeSet;
use std::sync::Arc;

use trawl_model::PeerId;
use trawl_node::{Output, Work};
use trawl_sql::{Error, Scan};

use super::Driver;
use super::audit::Event;

/// A read in progress. It is recorded however it ends, since even an error tells the asker something.
pub(super) struct Reading {
    driver: Arc<Driver>,
    event: Option<Event>,
    ending: Option<&'static str>,
    /// False if this peer reads for its own ends, such as a result to leave with its replica set.
    is_asked_for: bool,
}

impl Event {
    pub(crate) fn scan(asker: PeerId, scan: &Scan) -> Self {
        let sql = scan.statements().collect::<Vec<_>>().join("; ");
        let tables = scan.selections().iter().map(|selection| selection.table.clone()).collect();
        Self::read(asker, Some(&sql), tables)
    }

    /// `None` for work that reads no stored rows.
    pub(super) fn of_work(asker: PeerId, work: &Work) -> Option<Self> {
        let sample = |tables, why| Self::read(asker, None, tables).with_detail(why);
        let for_owners = |scan, source: &str, owners: BTreeSet<&str>| {
            let owners = Vec::from_iter(owners).join(", ");
            Self::scan(asker, scan).with_detail(&format!("from {source}, for {owners}"))
        };
        Some(match work {
            // It only asks who is there.
            Work::Scan(scan, _) if scan.statements().next().is_none() => return None,
            Work::Scan(scan, _) | Work::ScanStage(scan, _) => Self::scan(asker, scan),
            Work::ScanTuples { scan, tuples } => {
                for_owners(scan, "an index", tuples.rows.iter().map(|(owner, _)| &owner[..]).collect())
            }
            Work::ScanReplicas { scan, sources } => {
                for_owners(scan, "a view's copy", sources.iter().map(|source| &source.name[..]).collect())
            }
            Work::Sample { index, .. } => sample(vec![index.tuple().name], "a sample, to make an index"),
            Work::ReadIndexes(specs) => {
                Self::read(asker, None, specs.iter().map(|spec| spec.index.tuple().name).collect())
                    .upkeep("indexes")
            }
            Work::ProfileIds { tables, .. } => sample(tables.clone(), "a sample, to suggest keys"),
            _ => return None,
        })
    }
}

impl Reading {
    pub(super) fn new(driver: &Arc<Driver>, event: Option<Event>, is_asked_for: bool) -> Self {
        Self { driver: Arc::clone(driver), event, ending: Some("cancelled"), is_asked_for }
    }

    pub(super) fn set_rows(&mut self, rows: u64) {
        self.event.iter_mut().for_each(|event| event.rows = Some(rows));
    }

    pub(super) fn finish(mut self, result: &Result<Output, Error>) {
        let result = match result {
            Ok(Output::Denied) => return self.refuse(),
            Ok(Output::Filtered(shown)) => {
                self.event = self.event.take().map(|event| event.with_detail("only the granted rows"));
                Ok(&**shown)
            }
            other => other.as_ref(),
        };
        if let Ok(Output::Rows(batches)) = result
            && self.event.as_ref().is_some_and(|event| event.rows.is_none())
        {
            self.set_rows(batches.iter().map(|batch| batch.rows.iter().count() as u64).sum());
        }
        // An error's text may quote a row.
        self.ending = result.err().map(|error| match error {
            Error::Timeout => "timed out",
            Error::Storage(cause) if cause == super::KILLED => "killed",
            _ => "failed",
        });
    }

    fn refuse(mut self) {
        if let Some(Event { asker, sql, tables, .. }) = self.event.take().filter(|_| self.is_asked_for) {
            let reason = "it is not granted a table or a column that the statement uses";
            self.driver.audit.record(Event::refusal(asker, sql.as_deref(), tables, reason));
        }
    }
}

impl Drop for Reading {
    fn drop(&mut self) {
        let Some(mut event) = self.event.take() else { return };
        if let Some(ending) = self.ending {
            event.detail =
                Some(event.detail.map_or_else(|| ending.to_owned(), |how| format!("{how}; {ending}")));
        }
        self.driver.audit.record(event);
    }
}
