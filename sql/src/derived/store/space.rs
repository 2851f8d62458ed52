//! The room that copies may take on the disk, and giving it back.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rusqlite::{Connection, OptionalExtension};

use super::{LOCK_TIMEOUT, Store};
use crate::base::limits::MIB;
use crate::base::{Error, disk, lock};
use crate::sqlite::vfs;
use crate::syntax::quote_name;

/// Other owners' copies leave a quarter of the room, up to this, for this owner's own and for queries.
const MAX_HEADROOM: u64 = 256 * MIB as u64;
/// A log that has grown past this is emptied.
const LOG_BYTES: u64 = MIB as u64;
/// What one transaction frees. Its log needs about as much first, so it is small where room is short.
const STEP_BYTES: (u64, u64) = (64 << 10, 32 * MIB as u64);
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
        self.budget.store(bytes, Relaxed);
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
                lock(&self.charged).iter_mut().for_each(|bytes| *bytes = bytes.saturating_add_signed(added));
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
        lock(&self.connection).iter().for_each(|file| drop(limit_pages(file, u64::MAX)));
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
        let charged = match &mut *lock(&self.charged) {
            Some(charged) => *charged,
            unknown => {
                let central: f64 = file.query_row(&central, [], |row| row.get(0))?;
                *unknown.insert(size(file)?.0.saturating_sub(central as u64))
            }
        };
        Ok(self.budget.load(Relaxed).saturating_sub(charged))
    }

    /// Deletes the rows of copies that have been dropped, and tables that no copy uses. A crash midway only delays that.
    pub(super) fn reclaim(&self) -> Result<(), Error> {
        let mut rows = 16_u64;
        self.empty_log(Duration::ZERO);
        let result = loop {
            let wanted = (disk::available() / 4).clamp(STEP_BYTES.0, STEP_BYTES.1);
            let step = self.transaction(|file| {
                let free = |file: &Connection| {
                    file.query_row("PRAGMA freelist_count", [], |row| row.get::<_, u32>(0))
                };
                let is_more = delete_some(file, rows)?;
                Ok(is_more.then_some(u64::from(free(file)?) * size(file)?.1))
            });
            self.empty_log(Duration::ZERO);
            rows = match step {
                Ok(Some(freed)) if freed < wanted / 2 => rows.saturating_mul(2).min(1 << 20),
                Ok(Some(freed)) if freed > wanted => rows.div_ceil(2),
                Ok(Some(_)) => rows,
                Err(_) if rows > 1 => rows / 2,
                end => break end.map(drop),
            };
        };
        self.empty_log(LOCK_TIMEOUT);
        *lock(&self.charged) = None;
        result
    }

    fn log_bytes(&self) -> u64 {
        let mut log = self.path.clone().into_os_string();
        log.push("-wal");
        std::fs::metadata(log).map_or(0, |log| log.len())
    }

    /// Waits so long for readers. If they stay, a later operation does it.
    fn empty_log(&self, timeout: Duration) {
        if let Some(file) = lock(&self.connection).as_ref().filter(|_| self.log_bytes() > 0) {
            let _ = file.busy_timeout(timeout);
            let _ = file.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |_| Ok(()));
            let _ = file.busy_timeout(LOCK_TIMEOUT);
        }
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

/// Deletes up to so many rows that belong to no copy, or else one unused table. Says whether it found any.
fn delete_some(file: &Connection, rows: u64) -> Result<bool, Error> {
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
            file.execute(
                &format!("DELETE FROM {table} WHERE owner = ?1 AND born >= (SELECT min(born) FROM ({last}))"),
                [owner],
            )?;
            return Ok(true);
        }
        if !file.prepare(copies)?.exists([&table])? {
            let named = "SELECT name FROM sqlite_schema WHERE type = 'view' AND instr(sql, ?)";
            if let Some(name) = file.query_row(named, [&table], |row| row.get::<_, String>(0)).optional()? {
                file.execute_batch(&format!("DROP VIEW {}", quote_name(&name)))?;
            }
            file.execute_batch(&format!("DROP TABLE {table}"))?;
            return Ok(true);
        }
    }
    Ok(false)
}
