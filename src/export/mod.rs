//! Passes central views on to PostgreSQL.
//!
//! Owners feed this peer's own store as for any central view, so they never see the credentials, and do not wait while the
//! database is down.

mod table;
mod types;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Result;
use tokio::time::sleep;
use tracing::warn;
use trawl_model::PeerId;
use trawl_node::{MAX_TIMEOUT, Node};
use trawl_sql::{Budget, CopyId, Exported, ViewId};

pub(crate) use table::Target;

use crate::api::ExportStatus;
use crate::driver::Driver;
use crate::lock;
use crate::workers::Workers;
use table::Held;

const POLL_INTERVAL: Duration = Duration::from_millis(500);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);
const POLLS_BETWEEN_CHECKS: u32 = 10;

#[derive(Clone, Default)]
pub(crate) struct Exports(Arc<Mutex<BTreeMap<ViewId, ExportStatus>>>);

impl Exports {
    pub(crate) fn status(&self, view: ViewId) -> Option<ExportStatus> {
        lock(&self.0).get(&view).cloned()
    }

    /// Keeps the table current for as long as its view exists, and then drops it.
    pub(crate) fn start(&self, driver: &Arc<Driver>, target: Target) {
        let (exports, driver) = (self.clone(), Arc::clone(driver));
        exports.report(&target, false, None);
        tokio::spawn(async move {
            while let Err(error) = exports.feed(&driver, &target).await {
                exports.report(&target, false, Some(format!("{error:#}")));
                sleep(RETRY_INTERVAL).await;
            }
            lock(&exports.0).remove(&target.view);
        });
    }

    fn report(&self, target: &Target, current: bool, error: Option<String>) {
        let before = lock(&self.0).insert(target.view, ExportStatus { current, error: error.clone() });
        if let Some(error) =
            error.filter(|error| before.and_then(|before| before.error).as_ref() != Some(error))
        {
            warn!(view = target.name, "will try again: {error}");
        }
    }

    async fn feed(&self, driver: &Arc<Driver>, target: &Target) -> Result<()> {
        let (mut session, reader) = (target.connect().await?, Workers::new(1));
        let (look, mut resumed, mut polls) = (|| driver.inspect(|node| wanted(node, target.view)), None, 0);
        while let Some(wanted) = look() {
            let held: &mut Held = match &mut resumed {
                Some(held) => held,
                None => resumed.insert(session.resume().await?),
            };
            self.report(target, *held == wanted, None);
            for owner in
                held.keys().copied().filter(|owner| !wanted.contains_key(owner)).collect::<Vec<PeerId>>()
            {
                session.remove(owner).await?;
                held.remove(&owner);
            }
            for (owner, (exported, name)) in wanted {
                let since = held.get(&owner).filter(|(_, known)| *known == name).map(|(since, _)| *since);
                if since == Some(exported) {
                    continue;
                }
                let (driver, id) = (Arc::clone(driver), CopyId { view: target.view, owner });
                let Some(export) =
                    reader.run(Budget::new(MAX_TIMEOUT), move |_| driver.store.export(id, since)).await?
                else {
                    continue;
                };
                let is_applied = session.apply(owner, &name, &export).await?;
                held.insert(
                    owner,
                    if is_applied { (export.progress.into(), name) } else { Default::default() },
                );
            }
            polls = (polls + 1) % POLLS_BETWEEN_CHECKS;
            if polls == 0 {
                session.check().await?;
            }
            sleep(POLL_INTERVAL).await;
        }
        session.drop_table().await?;
        driver.state.update_settings(|settings| settings.exports.retain(|known| known.view != target.view))
    }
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
