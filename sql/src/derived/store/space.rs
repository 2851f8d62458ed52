//! The room that copies may take on the disk, and giving it back.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use rusqlite::{Connection, OptionalExtension};

use super::{LOCK_TIMEOUT, Store, in_transaction};
use crate::base::limits::{MIB, STACK_BYTES};
use crate::base::{Error, disk, lock};
use crate::sqlite::vfs;
use crate::syntax::quote_name;

/// Other owners' copies leave a quarter of the room, up to this, for this owner's own and for queries.
const MAX_HEADROOM: u64 = 256 * MIB as u64;
/// A log that has grown past this is emptied.
const LOG_BYTES: u64 = MIB as u64;
/// What one transaction frees. Its log needs about as much first, so it is small where room is short.
const STEP_BYTES: (u64, u64) = (64 << 10, 32 * MIB as u64);
const FIRST_STEP_ROWS: u64 = 16;
/// The first and the longest wait before another try at freeing space.
const RETRY_DELAYS: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(16));
/// How long such a try waits for readers after each step. Other operations wait behind it.
const READER_WAIT: Duration = Duration::from_millis(250);
const TABLES_OF_ROWS: &str = "FROM sqlite_schema AS t WHERE type = 'table' AND name GLOB 'trawl_rows_*'";

/// For whom a copy grows.
#[derive(Clone, Copy)]
pub(super) struct Growth {
    pub(super) is_own: bool,
    /// It is of a central view that this peer has added, to which the budget does not apply.
    pub(super) is_central: bool,
}

impl Store {
    /// The bytes that all copies may take together, apart from those of this peer's central views.
    pub fn set_budget(&self, bytes: u64) {
        self.shared.budget.store(bytes, Relaxed);
    }

    /// A transaction that fails rather than go past the budget or into the disk's reserve.
    pub(super) fn grow<T>(
        &self,
        growth: Growth,
        work: impl FnOnce(&Connection) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut is_over_budget = false;
        let grown = self.within_reserve(|file| {
            let ((before, page), available) = (size(file)?, disk::available());
            let headroom =
                if growth.is_own { 0 } else { (available.saturating_add(before) / 4).min(MAX_HEADROOM) };
            let on_disk = available.saturating_sub(headroom);
            let in_budget = if growth.is_central { u64::MAX } else { self.left_in_budget(file)? };
            // A page is written to the log first.
            is_over_budget = in_budget < on_disk / 2;
            limit_pages(file, before.saturating_add(on_disk.min(in_budget)) / page)?;
            let result = work(file)?;
            let added = if growth.is_central { 0 } else { size(file)?.0 as i64 - before as i64 };
            Ok((result, added))
        });
        match grown {
            Ok((result, added)) => {
                lock(&self.shared.charged)
                    .iter_mut()
                    .for_each(|bytes| *bytes = bytes.saturating_add_signed(added));
                Ok(result)
            }
            Err(error) if is_over_budget && error == disk::out_of_space() => Err(Error::Storage(
                "it has no room left in its disk budget; drop a view, or raise --disk-budget there"
                    .to_owned(),
            )),
            Err(error) => Err(error),
        }
    }

    pub(super) fn within_reserve<T>(
        &self,
        work: impl FnOnce(&Connection) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let result = {
            let _checked = vfs::check_log_writes(self.log_bytes());
            self.transaction(work)
        };
        lock(&self.shared.connection).iter().for_each(|file| drop(limit_pages(file, u64::MAX)));
        if result.is_err() || self.log_bytes() > LOG_BYTES {
            self.empty_log(Duration::ZERO);
        }
        result
    }

    fn left_in_budget(&self, file: &Connection) -> Result<u64, Error> {
        let central = format!(
            "SELECT total(pgsize) FROM sqlite_schema AS part, dbstat ON dbstat.name = part.name AND aggregate = TRUE
             WHERE tbl_name IN (SELECT name {TABLES_OF_ROWS} AND EXISTS (
                 SELECT 1 FROM sqlite_schema WHERE type = 'view' AND instr(sql, t.name)))"
        );
        let charged = match &mut *lock(&self.shared.charged) {
            Some(charged) => *charged,
            unknown => {
                let central: f64 = file.query_row(&central, [], |row| row.get(0))?;
                *unknown.insert(size(file)?.0.saturating_sub(central as u64))
            }
        };
        Ok(self.shared.budget.load(Relaxed).saturating_sub(charged))
    }

    /// A transaction that deletes a bounded amount. It needs no temporary file, which the reserve might refuse.
    pub(super) fn free<T>(&self, work: impl FnOnce(&Connection) -> Result<T, Error>) -> Result<T, Error> {
        self.with_connection(|file| {
            file.execute_batch("PRAGMA temp_store = MEMORY")?;
            let result = in_transaction(file, work);
            file.execute_batch("PRAGMA temp_store = DEFAULT")?;
            result
        })
    }

    /// Deletes the rows of copies that have been dropped, and tables that no copy uses. What a reader or a failure
    /// prevents is retried in the background. A crash midway only delays it.
    pub(super) fn reclaim(&self) -> Result<(), Error> {
        let is_done = self.reclaim_in_steps(Duration::ZERO);
        if is_done != Ok(true) {
            self.reclaim_after(RETRY_DELAYS.0);
        }
        is_done.map(drop)
    }

    fn reclaim_after(&self, delay: Duration) {
        if self.shared.is_retry_scheduled.swap(true, SeqCst) {
            return;
        }
        let shared = Arc::downgrade(&self.shared);
        let retry = move || {
            std::thread::sleep(delay);
            let Some(store) = shared.upgrade().map(|shared| Self { shared }) else { return };
            store.shared.is_retry_scheduled.store(false, SeqCst);
            if store.reclaim_in_steps(READER_WAIT) != Ok(true) {
                store.reclaim_after((delay * 2).min(RETRY_DELAYS.1));
            }
        };
        if std::thread::Builder::new()
            .name("reclaim".to_owned())
            .stack_size(STACK_BYTES)
            .spawn(retry)
            .is_err()
        {
            self.shared.is_retry_scheduled.store(false, SeqCst);
        }
    }

    /// Says whether it finished. It stops once the log cannot be emptied, since each further step would only add to that.
    fn reclaim_in_steps(&self, reader_wait: Duration) -> Result<bool, Error> {
        let mut rows = FIRST_STEP_ROWS;
        // An earlier run may have left a log, which only an open connection can empty.
        self.with_connection(|_| Ok(()))?;
        while self.empty_log(reader_wait) {
            let wanted = (disk::available() / 4).clamp(STEP_BYTES.0, STEP_BYTES.1);
            let step = self.free(|file| {
                let Some(deleted) = delete_some(file, rows)? else { return Ok(None) };
                let pages: u32 = file.query_row("PRAGMA freelist_count", [], |row| row.get(0))?;
                let freed = u64::from(pages) * size(file)?.1;
                // The commit would move as many pages through the log.
                if deleted > 1 && freed > 2 * wanted {
                    Err(disk::out_of_space())
                } else {
                    Ok(Some((deleted, freed)))
                }
            });
            *lock(&self.shared.charged) = None;
            rows = match step {
                Ok(None) => return Ok(true),
                // The next copy's rows may be far wider.
                Ok(Some((deleted, _))) if deleted < rows => FIRST_STEP_ROWS,
                Ok(Some((_, freed))) if freed < wanted / 2 => (rows * 2).min(1 << 20),
                Ok(Some((_, freed))) if freed > wanted => rows.div_ceil(2),
                Ok(Some(_)) => rows,
                Err(_) if rows > 1 => rows / 2,
                Err(error) => {
                    self.empty_log(Duration::ZERO);
                    return Err(error);
                }
            };
        }
        Ok(false)
    }

    fn log_bytes(&self) -> u64 {
        let mut log = self.shared.path.clone().into_os_string();
        log.push("-wal");
        std::fs::metadata(log).map_or(0, |log| log.len())
    }

    /// Waits so long for readers, and says whether the log is now empty.
    fn empty_log(&self, timeout: Duration) -> bool {
        let connection = lock(&self.shared.connection);
        if let Some(file) = connection.as_ref().filter(|_| self.log_bytes() > 0) {
            let _ = file.busy_timeout(timeout);
            let _ = file.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |_| Ok(()));
            let _ = file.busy_timeout(LOCK_TIMEOUT);
        }
        self.log_bytes() == 0
    }
}

/// Of the file and of one page, in bytes.
fn size(file: &Connection) -> Result<(u64, u64), Error> {
    let read = |pragma| file.prepare_cached(pragma)?.query_row([], |row| row.get::<_, u32>(0)).map(u64::from);
    let page = read("PRAGMA page_size")?;
    Ok((read("PRAGMA page_count")? * page, page))
}

fn limit_pages(file: &Connection, pages: u64) -> Result<(), Error> {
    Ok(file.pragma_update(None, "max_page_count", pages.clamp(1, u64::from(u32::MAX - 1)) as i64)?)
}

/// Deletes up to so many rows that belong to no copy, or else one unused table. Counts the rows, or gives `None` if there
/// was neither.
fn delete_some(file: &Connection, rows: u64) -> Result<Option<u64>, Error> {
    let mut statement = file.prepare(&format!("SELECT name {TABLES_OF_ROWS}"))?;
    let tables: Vec<String> = statement.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?;
    for table in tables {
        let copies = "SELECT owner FROM trawl_copies WHERE printf('trawl_rows_%016x', view) = ?1";
        let without_copy = format!(
            "WITH RECURSIVE owners(id) AS (
                 SELECT min(owner) FROM {table}
                 UNION ALL SELECT (SELECT min(owner) FROM {table} WHERE owner > id) FROM owners WHERE id NOT NULL)
             SELECT id FROM owners WHERE id NOT NULL AND id NOT IN ({copies})"
        );
        if let Some(owner) = file.query_row(&without_copy, [&table], |row| row.get::<_, i64>(0)).optional()? {
            let last = format!("SELECT born FROM {table} WHERE owner = ?1 ORDER BY born DESC LIMIT {rows}");
            let deleted = file.execute(
                &format!("DELETE FROM {table} WHERE owner = ?1 AND born >= (SELECT min(born) FROM ({last}))"),
                [owner],
            )?;
            return Ok(Some(deleted as u64));
        }
        if !file.prepare(copies)?.exists([&table])? {
            let named = "SELECT name FROM sqlite_schema WHERE type = 'view' AND instr(sql, ?)";
            if let Some(name) = file.query_row(named, [&table], |row| row.get::<_, String>(0)).optional()? {
                file.execute_batch(&format!("DROP VIEW {}", quote_name(&name)))?;
            }
            file.execute_batch(&format!("DROP TABLE {table}"))?;
            return Ok(Some(0));
        }
    }
    Ok(None)
}
