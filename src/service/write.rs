//! Everything that changes this peer's own database, or what it shares of it.

use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

use trawl_node::{MAX_TIMEOUT, Missing, Outcome, Reason, Request};
use trawl_sql::{Budget, ShareChange};

use super::{Reply, Service, Statement};
use crate::api::{Imported, Shares, Summary};
use crate::driver::Driver;
use crate::error::Error;
use crate::import::{self, Options, Source};

/// How long sharing and importing wait for another program's lock.
const LOCK_PATIENCE: Duration = Duration::from_secs(10);
/// How many owners a warning names before it only counts.
const NAMED_OWNERS: usize = 5;

impl Service {
    pub(super) async fn write(
        &self,
        Statement { sql, params, timeout, .. }: Statement,
    ) -> Result<Reply, Error> {
        let driver = Arc::clone(&self.driver);
        let job = move |budget: &Budget| {
            with_share_change(&driver, |share| driver.database.write(&sql, &params, budget, share))
        };
        let written =
            self.writes.run(Budget::new(timeout), job).await.map_err(|error| self.with_write_hint(error))?;
        let warnings = [written.warnings, self.spread_the_word(written.changed_schema).await].concat();
        Ok(Reply {
            table: written.returned.map(|(columns, rows)| (columns, vec![rows])),
            summary: Summary { changes: Some(written.changes), warnings, ..Summary::default() },
        })
    }

    pub(crate) async fn set_shared(&self, table: String, is_shared: bool) -> Result<Shares, Error> {
        let driver = Arc::clone(&self.driver);
        let job = move |budget: &Budget| {
            let candidates = if is_shared {
                driver.database.table_names(budget)?
            } else {
                driver.database.shared().to_vec()
            };
            let Some(name) = candidates.iter().find(|name| name.eq_ignore_ascii_case(&table)).cloned() else {
                let what = if is_shared { "has no ordinary table" } else { "shares no table" };
                let others = if candidates.is_empty() { "none".to_owned() } else { candidates.join(", ") };
                return Err(Error::BadRequest(format!("this peer {what} named {table}; it has {others}")));
            };
            let (added, removed) = if is_shared { (vec![name], vec![]) } else { (vec![], vec![name]) };
            Ok(with_share_change(&driver, |share| share(&ShareChange { added, removed }))?)
        };
        self.writes.run(Budget::new(LOCK_PATIENCE), job).await?;
        Ok(Shares {
            warnings: self.spread_the_word(true).await,
            shared: self.driver.database.shared().to_vec(),
        })
    }

    pub(crate) async fn import(
        &self,
        table: String,
        file: File,
        options: Options,
    ) -> Result<Imported, Error> {
        let source =
            self.queries.run(Budget::new(MAX_TIMEOUT), move |_| Source::survey(file, &options)).await?;
        let (driver, network) = (Arc::clone(&self.driver), self.schema().table(&table).cloned());
        let job = move |budget: &Budget| {
            let patience = Budget::new(LOCK_PATIENCE);
            let local = driver.database.table(&table, &patience)?;
            let plan = source.plan(&table, local.as_ref(), network.as_ref())?;
            let mut load = driver.database.load(&plan.table, &patience)?;
            let loaded = source.convert(&plan, |row| {
                // The client has gone, so nobody would learn whether the rows were stored.
                if budget.remaining().is_zero() {
                    Err(trawl_sql::Error::Timeout)
                } else {
                    load.insert(row.iter().copied())
                }
            })?;
            let added = local.is_none().then(|| table.clone()).into_iter().collect();
            with_share_change(&driver, |share| {
                share(&ShareChange { added, removed: vec![] }).and_then(|()| load.commit())
            })?;
            let mut warnings = loaded.warnings;
            if !driver.database.shared().iter().any(|name| name.eq_ignore_ascii_case(&table)) {
                warnings
                    .push(format!("{table} is not shared; run `trawl share {table}` to let queries see it"));
            }
            let columns = plan.table.columns.iter().map(Into::into).collect();
            Ok::<_, import::Error>(Imported {
                table,
                rows: loaded.rows,
                created: local.is_none(),
                columns,
                warnings,
            })
        };
        let mut imported = self.writes.run(Budget::new(MAX_TIMEOUT * 24), job).await?;
        imported.warnings.extend(self.spread_the_word(imported.created).await);
        Ok(imported)
    }

    /// After a commit: announces changed tables, waits for the indexes, and says who cannot see the write yet.
    async fn spread_the_word(&self, changed_schema: bool) -> Vec<String> {
        let told = async {
            let flushed = self.driver.request(Request::Flush);
            let unaware = if changed_schema {
                self.driver.publish_tables().await?.reply().await?.outcome.missing
            } else {
                Vec::new()
            };
            Ok::<_, trawl_sql::Error>((unaware, flushed.reply().await?.outcome))
        };
        let (unaware, Outcome { missing: mut misled, copies_lag, .. }) = match told.await {
            Ok(told) => told,
            Err(cause) => return vec![format!("committed, but other peers have not been told yet: {cause}")],
        };
        if self.driver.inspect(trawl_node::Node::is_cut_off) {
            return vec!["committed, but this peer is cut off, so other peers cannot see it yet".to_owned()];
        }
        misled.retain(|peer| peer.reason != Reason::Offline);
        let misled = names(&misled).map(|who| {
            format!("committed, but {who} could not be reached; answers there may lack it for 15 s, unless they are fresh")
        });
        let uncopied = copies_lag.then(|| "committed, but not yet in every view's copies; should this peer go offline now, stale answers may lack it".to_owned());
        unaware_warning(&unaware).into_iter().chain(misled).chain(uncopied).collect()
    }

    fn with_write_hint(&self, error: trawl_sql::Error) -> trawl_sql::Error {
        let is_elsewhere = |message: &str| {
            message.strip_prefix("no such table: ").is_some_and(|name| self.schema().table(name).is_some())
        };
        match error {
            trawl_sql::Error::Sql(message)
                if let Some(view) = message
                    .strip_prefix("no such table: ")
                    .and_then(|name| self.schema().view(name).cloned()) =>
            {
                trawl_sql::Error::Sql(format!(
                    "{} is a view, which cannot be written; write to {}",
                    view.name, view.table.name
                ))
            }
            trawl_sql::Error::Sql(message) if is_elsewhere(&message) => trawl_sql::Error::Sql(format!(
                "{message} on this peer; writes act on its own database alone, so create the table here first"
            )),
            other => other,
        }
    }
}

/// Names the owners that an announcement did not reach.
pub(super) fn unaware_warning(unaware: &[Missing]) -> Option<String> {
    names(unaware).map(|who| format!("{who} could not be reached, and will learn of the change on returning"))
}

fn names(owners: &[Missing]) -> Option<String> {
    match owners.len() {
        0 => None,
        1..=NAMED_OWNERS => {
            Some(owners.iter().map(|owner| owner.name.as_str()).collect::<Vec<_>>().join(", "))
        }
        count => Some(format!("{count} owners")),
    }
}

type Share<'a> = &'a mut dyn FnMut(&ShareChange) -> Result<(), trawl_sql::Error>;

/// Runs a transaction that may report, before it commits, a change to the shared tables.
///
/// A new name is shared before the commit and an old one withdrawn after it, so that a crash in between
/// never leaves an acknowledged table out of answers.
fn with_share_change<T>(
    driver: &Driver,
    transaction: impl FnOnce(Share<'_>) -> Result<T, trawl_sql::Error>,
) -> Result<T, trawl_sql::Error> {
    let before = driver.database.shared().to_vec();
    let mut after = before.clone();
    let result = transaction(&mut |change| {
        let is_in =
            |names: &[String], name: &String| names.iter().any(|known| known.eq_ignore_ascii_case(name));
        after.extend(change.added.iter().filter(|name| !is_in(&before, name)).cloned());
        save_shared(driver, &after)?;
        after.retain(|name| !is_in(&change.removed, name));
        Ok(())
    });
    let saved = save_shared(driver, if result.is_ok() { &after } else { &before });
    result.and_then(|value| saved.map(|()| value))
}

fn save_shared(driver: &Driver, shared: &[String]) -> Result<(), trawl_sql::Error> {
    if *driver.database.shared() != *shared {
        let saved = driver.state.update_settings(|settings| settings.shared = shared.to_vec());
        saved.map_err(|cause| trawl_sql::Error::Storage(format!("{cause:#}")))?;
        driver.database.set_shared(shared);
    }
    Ok(())
}
