//! A client's import, from its upload on.

use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

use super::running::supervise;
use super::{Caller, Service};
use crate::driver::Purpose;
use crate::frontend::api::Imported;
use crate::frontend::error::Error;
use crate::transfer::import;
use crate::util::abridged;

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(10);

impl Service {
    /// The file is kept whole before any of it is loaded: types depend on its last row too, and the
    /// database is not locked while a slow client uploads.
    pub(crate) async fn import_for(
        &self,
        caller: &Caller,
        (table, label, options): (String, Option<String>, import::Options),
        upload: impl Future<Output = Result<File, Error>>,
    ) -> Result<Imported, Error> {
        let listed = self.begin(caller, Purpose::Import, label, None, vec![abridged(&table)])?;
        let run = async {
            let file = listed.task.killed.run_until_cancelled(upload).await.ok_or(Error::Cancelled)??;
            if let Some(user) = caller.user()
                && self.is_private(table.clone()).await?
            {
                return Err(Error::Forbidden(format!(
                    "the user {user} may not import into {table}, which is not shared; choose another name"
                )));
            }
            self.import(table, file, options, Arc::clone(&listed.task)).await
        };
        supervise(&listed.task, run).await
    }

    /// Whether the owner's file has such a table, and it is not shared as it is.
    async fn is_private(&self, table: String) -> Result<bool, trawl_sql::Error> {
        let database = Arc::clone(&self.driver.database);
        self.work(LOOKUP_TIMEOUT, move |deadline| {
            let has_it = |names: &[String]| names.iter().any(|name| name.eq_ignore_ascii_case(&table));
            Ok(!has_it(&database.shared()) && has_it(&database.table_names(deadline)?))
        })
        .await
    }
}
