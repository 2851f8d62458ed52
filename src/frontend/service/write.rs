//! Everything that changes this peer's own database, or what it shares of it.

use std::collections::BTreeSet;
use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use trawl_model::Column;
use trawl_node::{MAX_TIMEOUT, Missing, Reason, Reply as NodeReply, Request};
use trawl_sql::{Deadline, Mapping, Restriction, ShareChange};

use super::mapping::check_name_is_free;
use super::running::Task;
use super::{Reply, Service, Statement};
use crate::driver::{Driver, unexpected_reply};
use crate::frontend::api::{DetailedSummary, Imported, Role, ShareRequest, Shares};
use crate::frontend::error::Error;
use crate::transfer::import::{self, Options, Source};

/// How long sharing and importing wait for another program's lock.
pub(super) const LOCK_PATIENCE: Duration = Duration::from_secs(10);
/// How many owners a warning names before it only counts.
const NAMED_OWNERS: usize = 5;

impl Service {
    pub(super) async fn write(
        &self,
        Statement { sql, params, timeout, .. }: Statement,
    ) -> Result<Reply, Error> {
        self.require(Role::Member, "write")?;
        let (driver, check) = (Arc::clone(&self.driver), self.share_check());
        let job = move |budget: &Deadline| {
            with_share_change(&driver, |share| {
                driver.database.write(&sql, &params, budget, |change| {
                    change.added.iter().try_for_each(|table| check(table)).and_then(|()| share(change))
                })
            })
        };
        let written = self
            .writes
            .run(Deadline::new(timeout), job)
            .await
            .map_err(|error| self.with_write_hint(error))?;
        let warnings = [written.warnings, self.announce_commit(written.changed_schema, None).await].concat();
        Ok(Reply {
            table: written.returned.map(|(columns, rows)| (columns, vec![rows])),
            summary: DetailedSummary {
                changes: Some(written.changes),
                warnings,
                ..DetailedSummary::default()
            },
        })
    }

    /// Whatever was shared under the same name, as it is or through a mapping, is replaced.
    pub(crate) async fn set_shared(&self, request: ShareRequest, is_shared: bool) -> Result<Shares, Error> {
        if is_shared {
            self.require(Role::Member, "share tables")?;
            self.share_check()(request.target.as_ref().unwrap_or(&request.table))?;
        }
        let mapping = match &request.target {
            Some(target) if is_shared => Some(self.mapping_for(&request, target).await?),
            None if request.columns.is_empty() => None,
            _ => return Err(Error::BadRequest("only sharing takes `as`, and `columns` need it".to_owned())),
        };
        let (driver, is_plain) = (Arc::clone(&self.driver), is_shared && mapping.is_none());
        let table = request.table.clone();
        let reverted =
            self.driver.inspect(|node| node.catalog().get(self.me).map(|own| own.reverted.to_vec()));
        let job = move |budget: &Deadline| {
            let (mut shared, mut mappings) =
                (driver.database.shared().to_vec(), driver.database.mappings().to_vec());
            let candidates = if is_shared {
                driver.database.table_names(budget)?
            } else {
                BTreeSet::from_iter(offered(&driver).into_iter().chain(reverted.into_iter().flatten()))
                    .into_iter()
                    .collect()
            };
            let Some(name) = candidates.iter().find(|name| name.eq_ignore_ascii_case(&table)).cloned() else {
                let what = if is_shared { "has no table or view" } else { "shares no table" };
                let others = if candidates.is_empty() { "none".to_owned() } else { candidates.join(", ") };
                return Err(Error::BadRequest(format!("this peer {what} named {table}; it has {others}")));
            };
            let public = mapping.as_ref().map_or(&name, |mapping| &mapping.table).clone();
            check_name_is_free(&shared, &name, &public)?;
            shared.retain(|other| !other.eq_ignore_ascii_case(&name));
            mappings.retain(|other| !other.table.eq_ignore_ascii_case(&public));
            shared.extend(is_plain.then(|| name.clone()));
            mappings.extend(mapping);
            let mut shares = trawl_sql::Shares {
                tables: shared.into(),
                mappings: mappings.into(),
                ..driver.database.shares()
            };
            let is_computed = if is_shared {
                driver.database.source(&name, budget)?.is_some_and(|(_, is_computed)| is_computed)
            } else {
                // It may still be the source of a mapping.
                shares.is_computed(&name)
            };
            shares.set_computed(&name, is_computed);
            Ok(save_shares(&driver, shares)?)
        };
        self.writes.run(Deadline::new(LOCK_PATIENCE), job).await?;
        let mut warnings = self.announce_commit(true, Some(request.table.clone())).await;
        warnings.extend(is_plain.then(|| self.mapping_hint(&request.table)).flatten());
        let public = request.target.as_ref().unwrap_or(&request.table);
        warnings.extend((is_shared && self.driver.database.shares().restrictions.limits(public)).then(|| {
            format!("{public} is restricted, and `trawl grants` shows who reads it; `trawl grant {public} --to all` opens it")
        }));
        Ok(Shares { warnings, shared: offered(&self.driver) })
    }

    pub(crate) async fn import(
        &self,
        table: String,
        file: File,
        options: Options,
        task: Arc<Task>,
    ) -> Result<Imported, Error> {
        self.require(Role::Member, "import")?;
        // A mapping's source is shared under another name.
        if !self.driver.database.mappings().iter().any(|mapping| mapping.source.eq_ignore_ascii_case(&table))
        {
            self.share_check()(&table)?;
        }
        // Once the client has gone, nobody would learn whether the rows were stored.
        let count = |rows: &AtomicU64, budget: &Deadline| {
            let is_over =
                rows.fetch_add(1, Ordering::Relaxed).is_multiple_of(256) && budget.remaining().is_zero();
            if is_over { Err(trawl_sql::Error::Timeout) } else { Ok(()) }
        };
        let watched = Arc::clone(&task);
        let survey =
            move |budget: &Deadline| Source::survey(file, &options, || count(&watched.rows_checked, budget));
        let source = self.driver.queries.run(Deadline::new(MAX_TIMEOUT), survey).await?;
        let (driver, network) = (Arc::clone(&self.driver), self.schema().table(&table).cloned());
        let job = move |budget: &Deadline| {
            let deadline = Deadline::new(LOCK_PATIENCE);
            let local = driver.database.table(&table, &deadline)?;
            let stored =
                |column: &Column| driver.database.some_text(&table, &column.name, &deadline).ok().flatten();
            let plan = source.plan_append(&table, local.as_ref(), network.as_ref(), stored)?;
            let mut load = driver.database.load(&plan.table, &deadline)?;
            let loaded = source.convert(&plan, |row| {
                count(&task.rows_stored, budget).and_then(|()| load.insert(row.iter().copied()))
            })?;
            count(&AtomicU64::default(), budget)?;
            let added = local.is_none().then(|| table.clone()).into_iter().collect();
            with_share_change(&driver, |share| {
                share(&ShareChange { added, removed: vec![] }).and_then(|()| load.commit())
            })?;
            let mut warnings = loaded.warnings;
            let sources: Vec<String> =
                driver.database.mappings().iter().map(|mapping| mapping.source.clone()).collect();
            if !driver.database.shared().iter().chain(&sources).any(|name| name.eq_ignore_ascii_case(&table))
            {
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
        let mut imported = self.writes.run(Deadline::new(MAX_TIMEOUT * 24), job).await?;
        imported.warnings.extend(self.announce_commit(imported.created, None).await);
        Ok(imported)
    }

    /// After a commit: announces changed tables, waits for the indexes, and says who cannot see the write yet.
    async fn announce_commit(&self, changed_schema: bool, confirmed: Option<String>) -> Vec<String> {
        let told = async {
            let flushed = self.driver.request(Request::Flush);
            let unaware = if changed_schema {
                self.driver.publish_tables(confirmed).await?.unaware().await?
            } else {
                Vec::new()
            };
            match flushed.reply().await? {
                NodeReply::Flushed { unaware: misled, copies_lag } => Ok((unaware, misled, copies_lag)),
                _ => Err(unexpected_reply()),
            }
        };
        let (unaware, mut misled, copies_lag) = match told.await {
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
        let mappings = self.driver.database.mappings();
        let mapped = |message: &str| {
            mappings.iter().find(|mapping| {
                let is_about = |said: &str| message.to_lowercase().starts_with(&said.to_lowercase());
                message.eq_ignore_ascii_case(&format!("no such table: {}", mapping.table))
                    || is_about(&format!("the table {} is not shared", mapping.source))
            })
        };
        match error {
            trawl_sql::Error::Sql(message) if let Some(mapping) = mapped(&message) => read_only(mapping),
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
            trawl_sql::Error::Sql(message)
                if let Some(view) = message
                    .strip_prefix("no such table: ")
                    .and_then(|name| self.schema().virtual_view(name).cloned()) =>
            {
                trawl_sql::Error::Sql(format!(
                    "{} is a view of the network, and a write sees only this peer's own tables; name those instead",
                    view.table.name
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

pub(super) fn names(owners: &[Missing]) -> Option<String> {
    match owners.len() {
        0 => None,
        1..=NAMED_OWNERS => {
            Some(owners.iter().map(|owner| owner.name.as_str()).collect::<Vec<_>>().join(", "))
        }
        count => Some(format!("{count} owners")),
    }
}

/// The names under which this peer shares anything.
fn offered(driver: &Driver) -> Vec<String> {
    let mapped = driver.database.mappings();
    driver.database.shared().iter().chain(mapped.iter().map(|mapping| &mapping.table)).cloned().collect()
}

fn read_only(Mapping { source, table, .. }: &Mapping) -> trawl_sql::Error {
    trawl_sql::Error::Sql(format!(
        "this peer shares {table} through a mapping, which cannot be written; change {source} with sqlite3 or `trawl import`"
    ))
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
    let before = driver.database.shares();
    let mut after = before.clone();
    let result = transaction(&mut |change| {
        let is_in =
            |names: &[String], name: &String| names.iter().any(|known| known.eq_ignore_ascii_case(name));
        if let Some(mapping) = before.mappings.iter().find(|mapping| is_in(&change.added, &mapping.table)) {
            return Err(read_only(mapping));
        }
        let added = change.added.iter().filter(|name| !is_in(&before.tables, name));
        after.tables = after.tables.iter().chain(added).cloned().collect();
        change.added.iter().for_each(|name| after.set_computed(name, false));
        if let ([old], [new]) = (&change.removed[..], &change.added[..])
            && let Some(restriction) = before.restrictions.of(old)
        {
            after.restrictions =
                after.restrictions.with(Restriction { table: new.clone(), ..restriction.clone() });
        }
        save_shares(driver, after.clone())?;
        after.tables = after.tables.iter().filter(|name| !is_in(&change.removed, name)).cloned().collect();
        Ok(())
    });
    let saved = save_shares(driver, if result.is_ok() { after } else { before });
    result.and_then(|value| saved.map(|()| value))
}

pub(super) fn save_shares(driver: &Driver, shares: trawl_sql::Shares) -> Result<(), trawl_sql::Error> {
    if driver.database.shares() != shares {
        let stored = shares.clone();
        let saved = driver.state.update_settings(move |settings| settings.set_shares(&stored));
        // This is a worker's thread, in the middle of a transaction.
        let saved = futures::executor::block_on(saved);
        saved.map_err(|cause| trawl_sql::Error::Storage(format!("{cause:#}")))?;
        driver.database.set_shares(shares);
    }
    Ok(())
}
