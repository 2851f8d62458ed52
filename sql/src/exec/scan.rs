//! The part of a query that owners run, and how its results combine on the way back.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};
use trawl_model::{Collation, Column, Rows, Table, Value, ValueRef};

use super::groups::{Groups, Slot};
use super::spool::Batch;
use super::tables::Tables;
use super::top_groups::{NOTICE_PART, Round};
use crate::predicate::Selection;
use crate::syntax::{PEER_COLUMN, parameter_size, quote_name};

/// The rows, text and parameters of something that is to take well under a millisecond.
pub(crate) const LIGHT_BYTES: u64 = 4096;

/// Differs between two views even if one took the other's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ViewId(pub u64);

/// What every owner runs for one query, in one read transaction.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Scan {
    pub(crate) fragments: Vec<Fragment>,
    pub(crate) params: Vec<Value>,
    pub(crate) selections: Vec<Selection>,
    /// The coordinator's clock in milliseconds since 1970, if the statement calls a function that could read
    /// one.
    pub(crate) now: Option<i64>,
    /// Those of its tables that have declared owners, with their names.
    #[serde(default)]
    pub(crate) owners: Vec<(String, Vec<String>)>,
    /// If set, its one fragment reads these rather than one table, and the selections go with these.
    #[serde(default)]
    pub(crate) join: Option<Box<Tables>>,
    /// Set if only the greatest of its groups are wanted.
    #[serde(default)]
    pub(crate) round: Option<Box<Round>>,
    /// The columns that the whole statement uses of each restricted table, so that the same grants apply in every stage.
    #[serde(default)]
    pub(crate) used: Vec<(String, Vec<String>)>,
}

/// A `SELECT` over one table, unless its scan has more.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Fragment {
    /// The columns that `sql` uses, as the network knows them. An owner adapts its own table to this.
    pub(crate) table: Table,
    /// Those of the columns that are not stored: `_peer` and the names of the row id.
    pub(crate) hidden: Vec<String>,
    pub(crate) sql: String,
    /// If the query names a view: that, and the same statement over it rather than over its table.
    pub(crate) by_name: Option<(ViewId, String)>,
    pub(crate) method: Method,
    pub(crate) combine: Combine,
}

/// How a fragment's result comes about.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Method {
    /// It is the statement's rows.
    Plain,
    /// The statement hands each row to a hash table, and the result is that table's groups.
    Hashed,
    /// As `Plain`, and it is one group that aggregates these columns. `None` stands for `count(*)`.
    Totals(Vec<Option<String>>),
    /// It runs on a sample of the table. Its rows begin with the owner's name and about how many rows the table has.
    Sampled,
}

/// Combining only saves traffic. The coordinator's last step is right whether or not it happened.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Combine {
    Rows {
        /// Each column's collation, if duplicates can go.
        distinct: Option<Vec<Collation>>,
        order: Vec<SortKey>,
        limit: Option<u64>,
    },
    Groups(Vec<Slot>),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct SortKey {
    pub(crate) column: usize,
    pub(crate) collation: Collation,
    pub(crate) descending: bool,
    pub(crate) nulls_first: bool,
}

type Values<'a> = Vec<ValueRef<'a>>;

impl Scan {
    /// Which rows it reads, for those who must judge that without the rows.
    pub fn selections(&self) -> &[Selection] {
        &self.selections
    }

    /// What an owner runs, without the values of its parameters.
    pub fn statements(&self) -> impl Iterator<Item = &str> {
        self.fragments.iter().map(|fragment| fragment.sql.as_str())
    }

    /// Whether this owner's rows of the table count. If not, it is read as if it did not share the table.
    pub fn admits(&self, owner: &str, table: &str) -> bool {
        let declared = self.owners.iter().find(|(name, _)| name.eq_ignore_ascii_case(table));
        declared.is_none_or(|(_, owners)| owners.iter().any(|declared| declared == owner))
    }

    /// Its one statement, if that is short and has little with it. Whether it can be stopped in time is for
    /// [`Database::scan_if_ready`](crate::Database::scan_if_ready) to say.
    pub fn light_statement(&self) -> Option<&str> {
        let ([Fragment { sql, .. }], None) = (&self.fragments[..], &self.join) else { return None };
        let is_second_round = matches!(self.round.as_deref(), Some(Round::Second { .. }));
        (!is_second_round && sql.len() as u64 + self.parameter_bytes() <= LIGHT_BYTES).then_some(sql)
    }

    /// Whether it is one group that aggregates plain columns, for which copies may have figures ready.
    pub fn only_adds_up(&self) -> bool {
        matches!(self.fragments[..], [Fragment { method: Method::Totals(_), .. }])
    }

    /// Whether owners' results may be much smaller together than apart.
    pub fn shrinks_when_combined(&self) -> bool {
        self.fragments.iter().any(|fragment| match &fragment.combine {
            Combine::Rows { distinct, limit, .. } => distinct.is_some() || limit.is_some(),
            Combine::Groups(slots) => slots.iter().any(|slot| matches!(slot, Slot::Key(_))),
        })
    }

    /// How many rows an owner's result says that the selections hold, if it happens to count just those.
    pub fn rows_counted(&self, result: &[Batch]) -> Option<u64> {
        let ([Fragment { method: Method::Totals(columns), .. }], [selection], [batch]) =
            (&self.fragments[..], &self.selections[..], result)
        else {
            return None;
        };
        let at = columns.iter().position(Option::is_none).filter(|_| selection.is_whole_filter)?;
        let ValueRef::Integer(count) = batch.rows.iter().next()?.nth(at)? else { return None };
        count.try_into().ok()
    }

    pub(crate) fn parameter_bytes(&self) -> u64 {
        self.params.iter().map(parameter_size).sum::<usize>() as u64
    }

    /// Reads these columns of every row, with one part for each table.
    pub fn of_all_rows(tables: impl IntoIterator<Item = Table>) -> Self {
        let fragment = |table: Table| {
            let names: Vec<String> = table.columns.iter().map(|column| quote_name(&column.name)).collect();
            let sql = format!("SELECT {} FROM {}", names.join(", "), quote_name(&table.name));
            Fragment {
                table,
                hidden: Vec::new(),
                sql,
                by_name: None,
                method: Method::Plain,
                combine: Combine::CONCATENATE,
            }
        };
        Self { fragments: tables.into_iter().map(fragment).collect(), ..Self::default() }
    }

    /// For each table: the stored columns that it reads, and which rows.
    pub fn reads(&self) -> impl Iterator<Item = (Vec<&Column>, &Selection)> {
        let stored = self.tables().map(|(table, hidden)| {
            table.columns.iter().filter(|column| !hidden.contains(&column.name)).collect()
        });
        stored.zip(&self.selections)
    }

    /// Whether its coordinator knew that it reads a restricted table.
    pub fn is_restricted(&self) -> bool {
        !self.used.is_empty()
    }

    /// Whether it or another stage of its statement does.
    pub(crate) fn reads_table(&self, name: &str) -> bool {
        self.tables().any(|(table, _)| table.is_named(name))
            || self.used.iter().any(|(table, _)| table.eq_ignore_ascii_case(name))
    }

    /// Those that its statement uses, with the row id but without `_peer`.
    pub(crate) fn columns_of(&self, name: &str) -> Vec<&str> {
        let declared = self.tables().filter(|(table, _)| table.is_named(name)).flat_map(|(table, hidden)| {
            let names = table.columns.iter().map(|column| &column.name);
            names.filter(|name| *name != PEER_COLUMN || !hidden.contains(name))
        });
        let used = self.used.iter().filter(|(table, _)| table.eq_ignore_ascii_case(name));
        declared.chain(used.flat_map(|(_, columns)| columns)).map(String::as_str).collect()
    }

    /// Each with its hidden columns.
    pub(crate) fn tables(&self) -> impl Iterator<Item = (&Table, &[String])> {
        let joined =
            self.join.iter().flat_map(|join| &join.shared).map(|shared| (&shared.table, &shared.hidden[..]));
        let single = self.fragments.iter().filter(|_| self.join.is_none());
        joined.chain(single.map(|fragment| (&fragment.table, &fragment.hidden[..])))
    }

    /// Whether it reads nothing but these columns of this table, and `_peer`.
    pub fn is_covered_by(&self, copied: &Table) -> bool {
        matches!(&self.fragments[..], [fragment] if fragment.reads_only(copied) && self.join.is_none())
    }

    /// Merges several owners' results into one batch for each table.
    pub fn combine(&self, batches: Vec<Batch>) -> Vec<Batch> {
        let merged = (0..).zip(&self.fragments).map(|(part, fragment)| {
            let mut rows = Rows::default();
            batches.iter().filter(|batch| batch.part == part).for_each(|batch| rows.append(&batch.rows));
            Batch { part, rows: fragment.combine.apply(&rows).unwrap_or(rows) }
        });
        let notices = batches.iter().filter(|batch| self.round.is_some() && batch.part == NOTICE_PART);
        merged.chain(notices.cloned()).filter(|batch| !batch.rows.is_empty()).collect()
    }
}

impl Fragment {
    pub(crate) fn reads_only(&self, copied: &Table) -> bool {
        let is_there = |column: &Column| {
            if self.hidden.contains(&column.name) {
                column.name == PEER_COLUMN
            } else {
                copied.columns.contains(column)
            }
        };
        self.table.is_named(&copied.name) && self.table.columns.iter().all(is_there)
    }
}

impl Combine {
    pub(crate) const CONCATENATE: Self = Self::Rows { distinct: None, order: Vec::new(), limit: None };

    /// `None` leaves the rows as they are: nothing can be saved, or they have the wrong shape.
    fn apply(&self, rows: &Rows) -> Option<Rows> {
        let unpack = || rows.iter().map(Iterator::collect).collect::<Vec<Values<'_>>>();
        match self {
            Self::Rows { distinct: None, limit: None, .. } => None,
            Self::Rows { distinct, order, limit } => {
                Some(keep_top(unpack(), distinct.as_deref(), order, *limit))
            }
            Self::Groups(slots) => {
                let mut groups = Groups::new(slots);
                groups.merge_rows(rows).ok().map(|()| groups.to_rows())
            }
        }
    }
}

impl SortKey {
    fn ascending(column: usize, collation: Collation) -> Self {
        Self { column, collation, descending: false, nulls_first: true }
    }

    fn compare(&self, left: &Values<'_>, right: &Values<'_>) -> Ordering {
        let [a, b] =
            [left.get(self.column), right.get(self.column)].map(|v| v.copied().unwrap_or(ValueRef::Null));
        let has_null = a == ValueRef::Null || b == ValueRef::Null;
        let order = self.collation.compare(a, b);
        if if has_null { !self.nulls_first } else { self.descending } { order.reverse() } else { order }
    }
}

fn compare(keys: &[SortKey], left: &Values<'_>, right: &Values<'_>) -> Ordering {
    keys.iter().map(|key| key.compare(left, right)).find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
}

fn keep_top(
    mut rows: Vec<Values<'_>>,
    distinct: Option<&[Collation]>,
    order: &[SortKey],
    limit: Option<u64>,
) -> Rows {
    if let Some(collations) = distinct {
        let keys: Vec<_> = collations.iter().enumerate().map(|(at, c)| SortKey::ascending(at, *c)).collect();
        rows.sort_by(|a, b| compare(&keys, a, b));
        rows.dedup_by(|a, b| compare(&keys, a, b).is_eq());
    }
    if let Some(limit) = limit {
        rows.sort_by(|a, b| compare(order, a, b));
        rows.truncate(limit.try_into().unwrap_or(usize::MAX));
    }
    let mut kept = Rows::default();
    rows.into_iter().for_each(|row| kept.push(row));
    kept
}
