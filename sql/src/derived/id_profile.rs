//! What owners' files say about ids: their constraints, and samples of their values.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use trawl_model::{ValueRef, scramble};

use crate::base::{Deadline, Error};
use crate::schema::KeyColumn;
use crate::sqlite::from_sqlite;
use crate::storage::{Database, LocalTable, Reader};
use crate::syntax::quote_name;

/// Of each kind of thing in a request or a profile.
pub(super) const MAX_ITEMS: usize = 512;
/// Of a table's and a column's name together.
const MAX_NAME_BYTES: usize = 255;
/// The first rows of a table, in which its ids are looked at.
const ID_ROWS: usize = 100_000;
/// The first references of a column, which are looked up.
const REFERENCE_ROWS: usize = 2000;
/// Enough to notice that about one id in fifty is at several owners.
const SKETCH_SIZE: usize = 128;

/// A column whose values may be another's ids.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Reference {
    pub(super) from: KeyColumn,
    pub(super) to: KeyColumn,
}

/// The values to look at. Without any, owners give only their constraints.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct IdProbe {
    pub(super) ids: Vec<KeyColumn>,
    pub(super) references: Vec<Reference>,
}

/// One owner's findings, or those of several. Its size does not grow with their number.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct IdProfile {
    /// Only those of one column, as are the foreign keys.
    pub(super) primary_keys: BTreeSet<KeyColumn>,
    pub(super) foreign_keys: BTreeSet<Reference>,
    /// In the probe's order, both.
    pub(super) ids: Vec<IdSample>,
    pub(super) references: Vec<ReferenceSample>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct IdSample {
    /// Those that have any.
    pub(super) owners: u32,
    /// Some owner has a value twice.
    pub(super) has_duplicates: bool,
    /// The smallest hashes of the values, each with whether several owners have it.
    sketch: BTreeMap<u64, bool>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct ReferenceSample {
    /// Those that have any.
    pub(super) owners: u32,
    /// The largest fraction of one owner's references that its own ids lack.
    pub(super) dangling: f32,
}

impl IdProfile {
    /// Looks at nothing but those of the `tables` that are shared. Each sample is a transaction of its own.
    pub fn read(
        database: &Database,
        tables: &[String],
        probe: &IdProbe,
        deadline: &Deadline,
    ) -> Result<Self, Error> {
        let mut profile = database.read(deadline, |reader| Shared { reader, tables }.constraints())?;
        for id in probe.ids.iter().take(MAX_ITEMS) {
            profile.ids.push(database.read(deadline, |reader| Shared { reader, tables }.sample_ids(id))?);
        }
        for reference in probe.references.iter().take(MAX_ITEMS) {
            let sample = database.read(deadline, |reader| Shared { reader, tables }.look_up(reference))?;
            profile.references.push(sample);
        }
        Ok(profile)
    }

    pub fn merge(&mut self, other: Self) {
        self.primary_keys.extend(other.primary_keys);
        self.foreign_keys.extend(other.foreign_keys);
        self.bound_constraints();
        self.ids.resize_with(self.ids.len().max(other.ids.len()).min(MAX_ITEMS), Default::default);
        self.ids.iter_mut().zip(other.ids).for_each(|(own, other)| own.merge(other));
        let count = self.references.len().max(other.references.len()).min(MAX_ITEMS);
        self.references.resize_with(count, Default::default);
        for (own, other) in self.references.iter_mut().zip(other.references) {
            (own.owners, own.dangling) =
                (own.owners.saturating_add(other.owners), own.dangling.max(other.dangling));
        }
    }

    fn bound_constraints(&mut self) {
        let (primary, foreign) =
            (std::mem::take(&mut self.primary_keys), std::mem::take(&mut self.foreign_keys));
        let has_short_names = |it: &Reference| has_short_name(&it.from) && has_short_name(&it.to);
        self.primary_keys = primary.into_iter().filter(has_short_name).take(MAX_ITEMS).collect();
        self.foreign_keys = foreign.into_iter().filter(has_short_names).take(MAX_ITEMS).collect();
    }
}

pub(super) fn has_short_name(KeyColumn { table, column }: &KeyColumn) -> bool {
    table.len() + column.len() <= MAX_NAME_BYTES
}

impl IdSample {
    /// Whether several owners have the same value.
    pub(super) fn overlaps(&self) -> bool {
        self.sketch.values().any(|is_repeated| *is_repeated)
    }

    fn merge(&mut self, other: Self) {
        self.owners = self.owners.saturating_add(other.owners);
        self.has_duplicates |= other.has_duplicates;
        for (hash, is_repeated) in other.sketch {
            self.sketch.entry(hash).and_modify(|known| *known = true).or_insert(is_repeated);
        }
        self.sketch = std::mem::take(&mut self.sketch).into_iter().take(SKETCH_SIZE).collect();
    }
}

/// The tables that may be looked at, in one transaction.
struct Shared<'a> {
    reader: &'a Reader,
    tables: &'a [String],
}

impl Shared<'_> {
    fn tables(&self) -> impl Iterator<Item = &LocalTable> {
        self.reader
            .local_tables()
            .iter()
            .filter(|local| self.tables.iter().any(|name| local.table.is_named(name)))
    }

    /// A mapping shows other names than the constraints have.
    fn unmapped(&self) -> impl Iterator<Item = &LocalTable> {
        self.tables().filter(|local| !local.is_mapped())
    }

    fn constraints(&self) -> Result<IdProfile, Error> {
        let (connection, mut profile) = (self.reader.connection(), IdProfile::default());
        let text = |row: &rusqlite::Row<'_>, at: usize| row.get::<_, String>(at).ok();
        let column = |local: &LocalTable, name: Option<String>| {
            Some(KeyColumn {
                table: local.table.name.clone(),
                column: local.table.column(&name?)?.name.clone(),
            })
        };
        let mut primary = connection
            .prepare("SELECT iif(count(*) = 1, name, NULL) FROM pragma_table_info(?, 'main') WHERE pk")?;
        for local in self.unmapped() {
            let name = primary.query_row([&local.table.name], |row| Ok(text(row, 0)))?;
            profile.primary_keys.extend(column(local, name));
        }
        let mut foreign = connection.prepare(
            r#"SELECT "from", "table", "to" FROM pragma_foreign_key_list(?, 'main') GROUP BY id HAVING count(*) = 1"#,
        )?;
        for local in self.unmapped() {
            for row in foreign.query_map([&local.table.name], |row| Ok([0, 1, 2].map(|at| text(row, at))))? {
                let [from, table, to] = row?;
                let Some(parent) = table.and_then(|name| self.unmapped().find(|it| it.table.is_named(&name)))
                else {
                    continue;
                };
                let primary = || profile.primary_keys.iter().find(|key| key.table == parent.table.name);
                let to = column(parent, to.or_else(|| Some(primary()?.column.clone())));
                profile
                    .foreign_keys
                    .extend(column(local, from).zip(to).map(|(from, to)| Reference { from, to }));
            }
        }
        profile.bound_constraints();
        Ok(profile)
    }

    /// A statement that gives the column's values but NULL, as `value`.
    fn values(&self, KeyColumn { table, column }: &KeyColumn) -> Option<String> {
        let local = self.tables().find(|local| local.table.is_named(table))?;
        let column = local.table.column(column)?;
        // The file's own collation may be one that only its program has.
        let value = format!("{} COLLATE {}", quote_name(&column.name), column.collation.name());
        Some(format!("SELECT {value} AS value FROM {} WHERE {value} NOTNULL", local.without_columns()))
    }

    fn sample_ids(&self, id: &KeyColumn) -> Result<IdSample, Error> {
        let Some(values) = self.values(id) else { return Ok(IdSample::default()) };
        let mut statement = self.reader.connection().prepare(&format!("{values} LIMIT {ID_ROWS}"))?;
        let hashes = statement.query_map([], |row| Ok(hash(from_sqlite(row.get_ref(0)?))))?;
        let mut hashes = hashes.collect::<Result<Vec<u64>, _>>()?;
        let count = hashes.len();
        hashes.sort_unstable();
        hashes.dedup();
        Ok(IdSample {
            owners: u32::from(count > 0),
            has_duplicates: hashes.len() < count,
            sketch: hashes.into_iter().take(SKETCH_SIZE).map(|hash| (hash, false)).collect(),
        })
    }

    fn look_up(&self, Reference { from, to }: &Reference) -> Result<ReferenceSample, Error> {
        let Some(references) = self.values(from) else { return Ok(ReferenceSample::default()) };
        let ids = self.values(to).unwrap_or_else(|| "SELECT 1 AS value WHERE 0".to_owned());
        // One pass over the ids, with or without an index, and nothing large to hold.
        let sql = format!(
            "WITH trawl_sample AS MATERIALIZED ({references} LIMIT {REFERENCE_ROWS})
             SELECT count(*), total(value NOT IN (SELECT value FROM ({ids}) WHERE value IN trawl_sample))
             FROM trawl_sample"
        );
        let (count, dangling): (u32, f64) =
            self.reader.connection().query_row(&sql, [], |row| row.try_into())?;
        Ok(ReferenceSample { owners: count.min(1), dangling: (dangling / f64::from(count.max(1))) as f32 })
    }
}

/// The same for an integer and a real that are equal.
fn hash(value: ValueRef<'_>) -> u64 {
    match value {
        ValueRef::Null => 0,
        ValueRef::Integer(integer) => scramble(integer as u64),
        ValueRef::Real(real) if real == real as i64 as f64 => scramble(real as i64 as u64),
        ValueRef::Real(real) => scramble(real.to_bits()),
        ValueRef::Text(bytes) | ValueRef::Blob(bytes) => {
            bytes.iter().fold(u64::MAX, |hash, byte| scramble(hash ^ u64::from(*byte)))
        }
    }
}
