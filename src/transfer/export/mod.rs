//! Passes central views on to PostgreSQL.
//!
//! Owners feed this peer's own store as for any central view, so they never see the credentials, and do not wait while the
//! database is down.

mod connect;
mod table;
mod types;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::Result;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;
use tokio_postgres::error::SqlState;
use tracing::warn;
use trawl_model::PeerId;
use trawl_node::{MAX_TIMEOUT, Node};
use trawl_sql::{Deadline, Exported, ReplicaId, ViewId};

use crate::disk::Target;
use crate::driver::{Driver, Workers};
use crate::util::{lock, spawn};
use table::{Held, Session};

const POLL_INTERVAL: Duration = Duration::from_millis(500);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);
/// The table's rows are counted again this often, in case others have changed it, or after this many times as long as that took.
const RECOUNT: (Duration, u32) = (Duration::from_secs(5), 100);

#[derive(Clone, Default)]
pub(crate) struct Exports(Arc<Mutex<BTreeMap<ViewId, Report>>>);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ExportStatus {
    /// The table has all that this peer has.
    pub current: bool,
    pub error: Option<String>,
}

/// What an export's last round found.
struct Report {
    /// `None` while there is no connection.
    held: Option<Held>,
    error: Option<String>,
}

impl Exports {
    /// Compares with the copies as they are now, since a round can wait on PostgreSQL while they move on.
    pub(crate) fn status(&self, node: &Node, view: ViewId) -> Option<ExportStatus> {
        let reports = lock(&self.0);
        let Report { held, error } = reports.get(&view)?;
        Some(ExportStatus { current: held.is_some() && *held == wanted(node, view), error: error.clone() })
    }

    /// Waits a little for a dropped view's table to go, and says whether it has.
    pub(crate) async fn await_end(&self, view: ViewId) -> bool {
        let (began, has_ended) = (Instant::now(), || !lock(&self.0).contains_key(&view));
        while !has_ended() && began.elapsed() < 2 * RETRY_INTERVAL {
            sleep(POLL_INTERVAL / 10).await;
        }
        has_ended()
    }

    /// Keeps the table current for as long as its view exists, and then drops it.
    pub(crate) fn start(&self, driver: &Arc<Driver>, target: Target) {
        let (exports, driver) = (self.clone(), Arc::clone(driver));
        exports.report(&target, None, None);
        spawn(async move {
            while let Err(error) = exports.feed(&driver, &target).await {
                exports.report(&target, None, Some(explain(&error)));
                sleep(RETRY_INTERVAL).await;
            }
            lock(&exports.0).remove(&target.view);
        });
    }

    fn report(&self, target: &Target, held: Option<Held>, error: Option<String>) {
        let before = lock(&self.0).insert(target.view, Report { held, error: error.clone() });
        if let Some(error) =
            error.filter(|error| before.and_then(|before| before.error).as_ref() != Some(error))
        {
            warn!(view = target.name, "will try again: {error}");
        }
    }

    async fn feed(&self, driver: &Arc<Driver>, target: &Target) -> Result<()> {
        let (mut session, mut held, mut recount) = (target.connect().await?, Held::new(), Instant::now());
        let mut identity_error = None;
        while let Some(wanted) = driver.inspect(|node| wanted(node, target.view)) {
            let now = Instant::now();
            if now >= recount {
                session.restore().await?;
                // The rows are fed all the same if this must wait.
                identity_error = session
                    .add_replica_identity()
                    .await
                    .err()
                    .map(|error| format!("cannot give the table a primary key yet: {}", explain(&error)));
                held = session.count().await?;
                recount = Instant::now() + RECOUNT.0.max(now.elapsed() * RECOUNT.1);
            }
            for owner in
                held.keys().copied().filter(|owner| !wanted.contains_key(owner)).collect::<Vec<PeerId>>()
            {
                session.remove(owner).await?;
                held.remove(&owner);
            }
            // One owner's rows that the database refuses do not hold up the others'.
            let mut refusal = None;
            for (&owner, (exported, name)) in &wanted {
                let since = held.get(&owner).filter(|(_, known)| known == name).map(|(since, _)| *since);
                if since != Some(*exported) {
                    match update(driver, &mut session, ReplicaId { view: target.view, owner }, name, since)
                        .await
                    {
                        Ok(now) => drop(held.insert(owner, (now, name.clone()))),
                        Err(error) if session.is_closed() => return Err(error),
                        Err(error) => {
                            refusal =
                                Some(format!("PostgreSQL refuses the rows of {name}: {}", explain(&error)))
                        }
                    }
                }
            }
            let pause = if refusal.is_some() { RETRY_INTERVAL } else { POLL_INTERVAL };
            self.report(target, Some(held.clone()), refusal.or_else(|| identity_error.clone()));
            sleep(pause).await;
        }
        session.drop_table().await?;
        let view = target.view;
        driver
            .state
            .update_settings(move |settings| settings.exports.retain(|known| known.view != view))
            .await
    }
}

fn explain(error: &anyhow::Error) -> String {
    match error.downcast_ref::<tokio_postgres::Error>().and_then(tokio_postgres::Error::code) {
        Some(&SqlState::LOCK_NOT_AVAILABLE) => {
            "another session holds a lock on the table; end its transaction, which pg_locks shows".to_owned()
        }
        _ => format!("{error:#}"),
    }
}

/// Returns what the table then has of the owner. That is nothing known if it must be loaded again.
async fn update(
    driver: &Arc<Driver>,
    session: &mut Session<'_>,
    id: ReplicaId,
    name: &str,
    since: Option<Exported>,
) -> Result<Exported> {
    let (driver, since) = (Arc::clone(driver), since.filter(|since| *since != Exported::default()));
    let read = move |_: &Deadline| {
        let mut export = driver.store.export(id, since)?;
        let marks = export.iter_mut().map(|export| &mut export.progress.checkpoint);
        marks.for_each(|mark| mark.as_of = driver.to_wall_time(mark.as_of));
        Ok::<_, trawl_sql::Error>(export)
    };
    let Some(export) = Workers::new(1).run(Deadline::new(MAX_TIMEOUT), read).await? else {
        return Ok(Exported::default());
    };
    let progress = export.progress;
    Ok(if session.apply(id.owner, name, export).await? { progress.into() } else { Exported::default() })
}

/// What the table should have, or `None` if the view is no more.
fn wanted(node: &Node, view: ViewId) -> Option<Held> {
    node.catalog().views().find(|known| known.projection.id == view)?;
    let copies = node.views().copies().filter(|(id, _)| id.view == view);
    Some(
        copies
            .map(|(id, progress)| (id.owner, (Exported::from(progress), node.catalog().name_of(id.owner))))
            .collect(),
    )
}
