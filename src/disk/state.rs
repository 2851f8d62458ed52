//! What a peer remembers between starts, in a SQLite file of its own. `docs/internals/state.md` gives the format.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use rusqlite::{Connection, OptionalExtension};
use trawl_model::{PeerId, WallTime};
use trawl_node::{Catalog, Definition, Entry, FollowList, Hash, MemberRecord, Roster};
use trawl_replica::{Change, Metadata, MetadataRecord};
use trawl_sql::{blocking, disk};

use super::Settings;
use super::member::StoredMember;
use crate::util::permanent;

/// Kept in `PRAGMA user_version`. Raising it takes a migration from every earlier one.
const FORMAT_VERSION: i32 = 2;

/// Those of format 1. A new file is migrated like an old one.
const TABLES: &str = "
    CREATE TABLE settings(only INTEGER PRIMARY KEY CHECK (only = 1), json TEXT NOT NULL);
    CREATE TABLE catalog(id TEXT PRIMARY KEY, json TEXT NOT NULL) WITHOUT ROWID;
    CREATE TABLE definitions(subject TEXT PRIMARY KEY, json TEXT NOT NULL);
    CREATE TABLE held(owner TEXT PRIMARY KEY, seen INTEGER NOT NULL) WITHOUT ROWID;
    CREATE TABLE metadata(owner TEXT, part TEXT, json TEXT NOT NULL, PRIMARY KEY (owner, part));";
const TABLES_SINCE_2: &str = "
    CREATE TABLE follow_lists(coordinator TEXT PRIMARY KEY, json TEXT NOT NULL);
    CREATE TABLE roster(id BLOB PRIMARY KEY, json TEXT NOT NULL);
    CREATE TABLE network(only INTEGER PRIMARY KEY CHECK (only = 1), key BLOB);
    CREATE TABLE IF NOT EXISTS clock(only INTEGER PRIMARY KEY CHECK (only = 1), time INTEGER, setback INTEGER);";

/// The row of the `clock` table.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Reading {
    pub(crate) wall_time: WallTime,
    /// How far the views' calendar is ahead of that.
    pub(crate) setback: Duration,
}

pub(crate) struct State {
    path: PathBuf,
    connection: Connection,
}

impl State {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        if !path.try_exists().with_context(|| format!("cannot open {}", path.display()))? {
            create(path)
                .with_context(|| format!("cannot create {}; check the disk's free space", path.display()))?;
        }
        let state = Self { path: path.to_owned(), connection: Connection::open(path)? };
        let version = state
            .read(|connection| Ok(connection.query_row("PRAGMA user_version", [], |row| row.get(0))?))?;
        match version {
            1..=FORMAT_VERSION => state.read(check_integrity)?,
            // Starting afresh would found a new network, whose answers would look complete.
            ..=0 => state.read(|_| bail!("it is empty, or not trawl's"))?,
            newer => bail!(permanent(anyhow!(
                "{} has format {newer}, and this release reads formats up to {FORMAT_VERSION}; upgrade trawl",
                path.display()
            ))),
        }
        if version == 1 {
            state.write(migrate_from_1)?;
        }
        Ok(state)
    }

    pub(crate) fn settings(&self) -> Result<Option<Settings>> {
        self.read(read_settings)
    }

    /// Returns once the settings would survive a power cut.
    pub(crate) fn save_settings(&self, settings: &Settings) -> Result<()> {
        self.write(|connection| write_settings(connection, settings))
    }

    pub(super) fn update_settings<T>(&self, change: impl FnOnce(&mut Settings) -> T) -> Result<T> {
        self.write(|connection| {
            let mut settings = read_settings(connection)?.context("the settings have disappeared")?;
            let result = change(&mut settings);
            write_settings(connection, &settings).map(|()| result)
        })
    }

    pub(crate) fn mark_joined(&self) -> Result<()> {
        self.update_settings(|settings| settings.enrolled = true)
    }

    /// Each owner whose metadata is here, with when it was last seen.
    pub(crate) fn metadata(&self) -> Result<Vec<(PeerId, WallTime, Metadata)>> {
        self.read(|connection| {
            let mut parts = connection.prepare("SELECT json FROM metadata WHERE owner = ?")?;
            let mut owners = connection.prepare("SELECT owner, seen FROM held")?;
            let held = owners.query_and_then([], |row| {
                let (owner, seen): (String, i64) = row.try_into()?;
                let records =
                    parts.query_and_then([&owner], from_json)?.collect::<Result<Vec<MetadataRecord>>>()?;
                let mut metadata = Metadata::default();
                metadata.apply(records);
                Ok((PeerId(u64::from_str_radix(&owner, 16)?), WallTime(seen as u64), metadata))
            })?;
            held.collect()
        })
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    fn size(&self) -> u64 {
        self.path.metadata().map_or(0, |file| file.len())
    }

    /// Another owner's records are declined past the `budget`, or if they would reach into the disk's reserve.
    pub(crate) fn save_metadata(&self, change: &Change, me: PeerId, budget: u64) -> Result<()> {
        self.write(|connection| {
            let transaction = connection.unchecked_transaction()?;
            match change {
                Change::Keep { owner, seen, records } => {
                    connection
                        .prepare_cached("REPLACE INTO held VALUES (?, ?)")?
                        .execute((owner.to_string(), seen.0 as i64))?;
                    for record in records {
                        let row = [
                            owner.to_string(),
                            serde_json::to_string(&record.key())?,
                            serde_json::to_string(record)?,
                        ];
                        if *owner != me {
                            ensure!(self.size() < budget, "other owners' metadata is past --disk-budget");
                            disk::claim(row[2].len() as u64)?;
                        }
                        connection.prepare_cached("REPLACE INTO metadata VALUES (?, ?, ?)")?.execute(row)?;
                    }
                }
                Change::Drop(owner) => {
                    connection.execute("DELETE FROM held WHERE owner = ?", [owner.to_string()])?;
                    connection.execute("DELETE FROM metadata WHERE owner = ?", [owner.to_string()])?;
                }
            }
            Ok(transaction.commit()?)
        })
    }

    pub(crate) fn catalog(&self) -> Result<Catalog> {
        self.read(|connection| {
            let members =
                read_all::<StoredMember>(connection, "catalog")?.into_iter().map(MemberRecord::from);
            let roster = Roster::new(read_all::<Arc<Entry>>(connection, "roster ORDER BY rowid")?);
            Ok(Catalog::new(members)
                .with_definitions(read_all(connection, "definitions")?)
                .with_roster(roster))
        })
    }

    /// This peer's own are synced, since no other may have them.
    pub(crate) fn save_entry(&self, entry: &Entry, voided: &[Hash], me: PeerId) -> Result<()> {
        let save = |connection: &Connection| {
            let transaction = connection.unchecked_transaction()?;
            for Hash(id) in voided {
                connection.execute("DELETE FROM roster WHERE id = ?", [id])?;
            }
            let row = (entry.id().0, serde_json::to_string(entry)?);
            connection.prepare_cached("INSERT OR IGNORE INTO roster VALUES (?, ?)")?.execute(row)?;
            Ok(transaction.commit()?)
        };
        self.write(
            |connection| if entry.author() == me { synced(connection, save) } else { save(connection) },
        )
    }

    /// The public half of the network key, unless the settings have the key itself.
    pub(crate) fn network(&self) -> Result<Option<Vec<u8>>> {
        self.read(|connection| {
            Ok(connection.query_row("SELECT key FROM network", [], |row| row.get(0)).optional()?.flatten())
        })
    }

    pub(crate) fn save_network(&self, key: Option<&[u8]>) -> Result<()> {
        self.write(|connection| {
            Ok(connection.execute("REPLACE INTO network VALUES (1, ?)", [key]).map(drop)?)
        })
    }

    pub(crate) fn save_member(&self, record: &MemberRecord) -> Result<()> {
        self.write(|connection| {
            let row = [record.id.to_string(), serde_json::to_string(&StoredMember::from(record.clone()))?];
            Ok(connection.prepare_cached("REPLACE INTO catalog VALUES (?, ?)")?.execute(row).map(drop)?)
        })
    }

    pub(crate) fn follow_lists(&self) -> Result<Vec<FollowList>> {
        self.read(|connection| read_all(connection, "follow_lists"))
    }

    pub(crate) fn save_follow_list(&self, coordinator: PeerId, list: Option<&FollowList>) -> Result<()> {
        const DELETE: &str = "DELETE FROM follow_lists WHERE coordinator = ?";
        self.write(|connection| match list {
            Some(list) => write_follow_list(connection, list),
            None => Ok(connection.execute(DELETE, [coordinator.to_string()]).map(drop)?),
        })
    }

    pub(crate) fn save_definition(&self, definition: &Definition) -> Result<()> {
        self.write(|connection| {
            let row = [serde_json::to_string(&definition.key)?, serde_json::to_string(definition)?];
            Ok(connection.execute("REPLACE INTO definitions VALUES (?, ?)", row).map(drop)?)
        })
    }

    pub(crate) fn clock(&self) -> Result<Option<Reading>> {
        self.read(|connection| {
            let stored = connection.query_row("SELECT time, setback FROM clock", [], |row| row.try_into());
            let reading = |(time, setback): (i64, i64)| Reading {
                wall_time: WallTime(time as u64),
                setback: Duration::from_secs(setback as u64),
            };
            Ok(stored.optional()?.map(reading))
        })
    }

    pub(crate) fn save_clock(&self, Reading { wall_time, setback }: Reading) -> Result<()> {
        self.write(|connection| {
            let row = [wall_time.0, setback.as_secs()].map(|seconds| seconds as i64);
            Ok(connection.execute("REPLACE INTO clock VALUES (1, ?, ?)", row).map(drop)?)
        })
    }

    /// Forgets a network that the peer never finished joining.
    pub(crate) fn clear_catalog(&self) -> Result<()> {
        self.write(|connection| {
            Ok(connection.execute_batch(
                "DELETE FROM catalog; DELETE FROM definitions; DELETE FROM follow_lists; DELETE FROM roster",
            )?)
        })
    }

    fn read<T>(&self, work: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        blocking::check("reading state.db");
        work(&self.connection).with_context(|| {
            format!(
                "cannot read the peer's state in {}; restore it from a backup, or move it away, run `trawl forget` for \
                 this owner on another peer, and join again (the owner's database is not affected)",
                self.path.display()
            )
        })
    }

    fn write<T>(&self, work: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        blocking::check("writing state.db");
        let cause = || {
            format!("cannot save the peer's state in {}; check the disk's free space", self.path.display())
        };
        work(&self.connection).with_context(cause)
    }
}

/// The file appears whole or not at all. It holds keys, and like any temporary file is its user's alone.
fn create(path: &Path) -> Result<()> {
    let draft = tempfile::NamedTempFile::new_in(disk::temporary_folder())?;
    let script = format!("BEGIN; {TABLES} PRAGMA user_version = 1; COMMIT; PRAGMA journal_mode = WAL");
    Connection::open(draft.path())?.execute_batch(&script)?;
    draft.persist(path)?;
    Ok(())
}

/// Followed queries move from the members' records to a table of their own.
fn migrate_from_1(connection: &Connection) -> Result<()> {
    let transaction = connection.unchecked_transaction()?;
    connection.execute_batch(&format!("{TABLES_SINCE_2} PRAGMA user_version = 2"))?;
    for list in read_all(connection, "catalog")?.into_iter().filter_map(StoredMember::into_follow_list) {
        write_follow_list(connection, &list)?;
    }
    Ok(transaction.commit()?)
}

fn write_follow_list(connection: &Connection, list: &FollowList) -> Result<()> {
    let row = [list.coordinator.to_string(), serde_json::to_string(list)?];
    Ok(connection.execute("REPLACE INTO follow_lists VALUES (?, ?)", row).map(drop)?)
}

fn read_all<T: serde::de::DeserializeOwned>(connection: &Connection, table: &str) -> Result<Vec<T>> {
    connection.prepare(&format!("SELECT json FROM {table}"))?.query_and_then([], from_json)?.collect()
}

fn from_json<T: serde::de::DeserializeOwned>(row: &rusqlite::Row<'_>) -> Result<T> {
    Ok(serde_json::from_str(row.get_ref(0)?.as_str()?)?)
}

fn read_settings(connection: &Connection) -> Result<Option<Settings>> {
    connection.prepare("SELECT json FROM settings")?.query_and_then([], from_json)?.next().transpose()
}

fn write_settings(connection: &Connection, settings: &Settings) -> Result<()> {
    let json = serde_json::to_string(settings)?;
    synced(connection, |connection| {
        Ok(connection.execute("REPLACE INTO settings VALUES (1, ?)", [json]).map(drop)?)
    })
}

fn synced(connection: &Connection, write: impl FnOnce(&Connection) -> Result<()>) -> Result<()> {
    connection.execute_batch("PRAGMA synchronous = FULL")?;
    let written = write(connection);
    // The catalog and metadata change too often to sync each time, and other peers can supply them again.
    connection.execute_batch("PRAGMA synchronous = NORMAL")?;
    written
}

/// Damage that merely hid a row would make the peer forget an owner.
fn check_integrity(connection: &Connection) -> Result<()> {
    let result: String = connection.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
    ensure!(result == "ok", "it is damaged");
    Ok(())
}
