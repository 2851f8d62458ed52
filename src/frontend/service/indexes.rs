//! Adding, listing and dropping indexes.

use std::time::{Duration, Instant};

use trawl_index::{CellSet, Index, IndexGossip, IndexStats, MAX_INCLUDED};
use trawl_model::{Column, Table};
use trawl_node::{CollectIndexStats, MAX_INDEXES, ObjectDef, ObjectKey, Request, Targets};

use super::Service;
use super::describe::GATHER_TIMEOUT;
use super::write::unaware_warning;
use crate::frontend::api::{HotRange, IndexRequest, IndexStatus, Indexes, Role};
use crate::frontend::error::Error;
use crate::util::literal;

/// How long `index add` waits for the index to be usable.
const BUILD_TIMEOUT: Duration = Duration::from_secs(30);
const BUILD_POLL: Duration = Duration::from_millis(150);

impl Service {
    /// The reply lists just the new index.
    pub(crate) async fn add_index(&self, request: IndexRequest) -> Result<Indexes, Error> {
        self.require(Role::Admin, "change indexes")?;
        let draft = self.draft_index(&request)?;
        let object = ObjectKey::index(&draft.table, &draft.key.name);
        let (known, count) = self.driver.inspect(|node| {
            let catalog = node.catalog();
            (catalog.definition(&object).and_then(|known| known.index().cloned()), catalog.indexes().count())
        });
        if known.is_none() && count >= MAX_INDEXES {
            let limit = format!("a network may have {MAX_INDEXES} indexes; drop one first");
            return Err(trawl_sql::Error::Limit(limit).into());
        }
        let mut warnings = Vec::new();
        let is_left_out = |name: &String| draft.tuple().column(name).is_none();
        if request.include.iter().any(is_left_out) {
            warnings.push("a range index copies no rows, so it includes no columns".to_owned());
        }
        let is_there = |known: &Index| {
            (known.tuple(), known.policy, known.is_automatic) == (draft.tuple(), draft.policy, false)
        };
        if !known.is_some_and(|known| is_there(&known)) {
            let unaware = self.driver.request(Request::AddIndex(Box::new(draft))).unaware().await?;
            warnings.extend(unaware_warning(&unaware));
        }
        let began = Instant::now();
        loop {
            let (mut list, has_doubters) = self.list_indexes(Some(&object)).await?;
            let is_usable = list.indexes.iter().all(|index| index.usable) && !has_doubters;
            if is_usable || began.elapsed() > BUILD_TIMEOUT {
                warnings.extend((!is_usable).then(|| {
                    "some owners have not published their entries yet, and are asked directly until they do".to_owned()
                }));
                list.warnings = warnings;
                return Ok(list);
            }
            tokio::time::sleep(BUILD_POLL).await;
        }
    }

    fn draft_index(
        &self,
        IndexRequest { table, column, include, policy }: &IndexRequest,
    ) -> Result<Index, Error> {
        let schema = self.schema();
        let table = schema.table(table).ok_or_else(|| {
            Error::NotFound(format!(
                "no owner shares a table named {table}; `trawl schema` lists the shared tables"
            ))
        })?;
        let key = find_column(table, column)?;
        let mut included: Vec<Column> = Vec::new();
        for name in include {
            let other = find_column(table, name)?;
            included.extend((other != key && !included.contains(&other)).then_some(other));
        }
        if included.len() > MAX_INCLUDED {
            return Err(
                trawl_sql::Error::Limit(format!("an index may include {MAX_INCLUDED} columns")).into()
            );
        }
        Ok(Index::draft(&table.name, key, included, *policy))
    }

    /// It is not made again unasked. The reply lists those that remain.
    pub(crate) async fn drop_index(&self, table: &str, column: &str) -> Result<Indexes, Error> {
        self.require(Role::Admin, "change indexes")?;
        let object = ObjectKey::index(table, column);
        if self
            .driver
            .inspect(|node| node.catalog().definition(&object).is_none_or(|known| known.index().is_none()))
        {
            return Err(Error::NotFound(format!(
                "{table}.{column} has no index; `trawl index list` shows those there are"
            )));
        }
        self.define(object, ObjectDef::Off).await
    }

    pub(crate) async fn set_auto_index(&self, is_on: bool) -> Result<Indexes, Error> {
        self.require(Role::Admin, "change indexes")?;
        self.define(ObjectKey::AutoIndex, if is_on { ObjectDef::Unset } else { ObjectDef::Off }).await
    }

    async fn define(&self, object: ObjectKey, value: ObjectDef) -> Result<Indexes, Error> {
        let unaware = self.driver.request(Request::Define(object, value)).unaware().await?;
        Ok(Indexes { warnings: unaware_warning(&unaware).into_iter().collect(), ..self.indexes().await? })
    }

    pub(crate) async fn indexes(&self) -> Result<Indexes, Error> {
        Ok(self.list_indexes(None).await?.0)
    }

    /// Also says whether some peer cannot use indexes yet.
    async fn list_indexes(&self, only: Option<&ObjectKey>) -> Result<(Indexes, bool), Error> {
        let IndexGossip { indexes: figures, has_expired_leases: has_doubters, .. } =
            self.driver.gather(CollectIndexStats, Targets::Live, GATHER_TIMEOUT).await?.partial;
        let list = self.driver.inspect(|node| {
            let catalog = node.catalog();
            let listed = catalog.indexes().filter(|index| {
                only.is_none_or(|only| *only == ObjectKey::index(&index.table, &index.key.name))
            });
            Indexes {
                automatic: catalog
                    .definition(&ObjectKey::AutoIndex)
                    .is_none_or(|auto| auto.value != ObjectDef::Off),
                indexes: listed
                    .map(|index| describe(index, &figures.get(&index.id).cloned().unwrap_or_default()))
                    .collect(),
                warnings: Vec::new(),
            }
        });
        Ok((list, has_doubters))
    }
}

fn find_column(table: &Table, name: &str) -> Result<Column, Error> {
    table.column(name).cloned().ok_or_else(|| {
        let names: Vec<&str> = table.columns.iter().map(|column| column.name.as_str()).collect();
        Error::NotFound(format!("{} has no column named {name}; it has {}", table.name, names.join(", ")))
    })
}

fn describe(index: &Index, figures: &IndexStats) -> IndexStatus {
    IndexStatus {
        table: index.table.clone(),
        column: index.key.name.clone(),
        include: index.included.iter().map(|column| column.name.clone()).collect(),
        policy: index.policy,
        automatic: index.is_automatic,
        usable: figures.is_complete(index),
        cells: index.cells.count(),
        hot_cells: figures.hot.len(),
        hot: figures.hot.iter().collect(),
        hot_ranges: ranges(index, figures.hot),
        range_entries: figures.range_entries,
        tuple_entries: figures.tuple_entries,
        bytes: figures.bytes,
        hit_share: (figures.queries > 0.0).then(|| f64::from(figures.hits / figures.queries)),
    }
}

/// The values of each run of neighbouring cells.
pub(super) fn ranges(index: &Index, cells: CellSet) -> Vec<HotRange> {
    let cells: Vec<u8> = (cells & index.cells.all()).iter().collect();
    let range = |run: &[u8]| HotRange {
        from: index.cells.bounds(run[0]).0.map(literal),
        below: index.cells.bounds(run[run.len() - 1]).1.map(literal),
    };
    cells.chunk_by(|a, b| a + 1 == *b).map(range).collect()
}
