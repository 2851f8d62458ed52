//! Select-project views: what one holds, and which queries it can answer.

use serde::{Deserialize, Serialize};
use trawl_model::{Column, Table, ValueRef};

use crate::base::Error;
use crate::exec::{Batch, Combine, Fragment, Method, Scan, ViewId};
use crate::predicate::Selection;
use crate::syntax::{PEER_COLUMN, Tokens, quote_name};

/// Rows from which the mean size of a view's rows is judged.
const SIZED_ROWS: usize = 1000;
/// What a row takes in a [`Page`](crate::Page) beyond its values.
const ROW_OVERHEAD: f64 = 5.0;

/// Some columns of those rows of one table that pass a filter.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Projection {
    pub id: ViewId,
    pub name: String,
    /// The table's name, with the view's columns as they were declared when it was made.
    pub table: Table,
    /// The other columns that the filter reads.
    pub(crate) filtered: Vec<Column>,
    pub(crate) filter: Option<String>,
    pub(crate) selection: Selection,
}

/// How much one owner has of a view.
#[derive(Clone, Copy, Debug, Default)]
pub struct Size {
    pub rows: f64,
    /// What one of them takes to send.
    pub row_bytes: f64,
}

impl Projection {
    pub fn selection(&self) -> &Selection {
        &self.selection
    }

    /// Whether that part of the scan gives the same on this view's rows as on the table's.
    pub fn covers(&self, scan: &Scan, part: usize) -> bool {
        let Some((fragment, selection)) = scan.fragments.get(part).zip(scan.selections.get(part)) else {
            return false;
        };
        let is_named = fragment.by_name.as_ref().is_some_and(|(id, _)| *id == self.id);
        let has_rows =
            || fragment.reads_only(&self.table) && selection.implies(&self.selection, &self.read().columns);
        scan.join.is_none() && fragment.method != Method::Sampled && (is_named || has_rows())
    }

    /// Reads an owner's rows of the view.
    pub fn scan(&self) -> Scan {
        Scan { fragments: vec![self.fragment(self.select(false))], ..Scan::default() }
    }

    /// Gives what [`Size::of`] takes.
    pub fn sizing<'a>(views: impl Iterator<Item = &'a Self>) -> Scan {
        let fragments = views.flat_map(|view| {
            let sizes = view.table.columns.iter().map(|column| {
                let name = quote_name(&column.name);
                format!(
                    "avg(CASE typeof({name}) WHEN 'null' THEN 1 WHEN 'real' THEN 9 \
                     WHEN 'integer' THEN 1 + (length({name}) + 1) / 2 ELSE 2 + octet_length({name}) END)"
                )
            });
            let (sizes, rows) = (sizes.collect::<Vec<_>>().join(", "), view.select(false));
            [
                format!("SELECT count(*) FROM ({rows})"),
                format!("SELECT {sizes} FROM ({rows} LIMIT {SIZED_ROWS})"),
            ]
            .map(|sql| view.fragment(sql))
        });
        Scan { fragments: fragments.collect(), ..Scan::default() }
    }

    /// Gives, for each owner, one row that lists the types of each column's values.
    pub fn typing(&self) -> Scan {
        let types = self
            .table
            .columns
            .iter()
            .map(|column| format!("group_concat(DISTINCT typeof({}))", quote_name(&column.name)));
        let sql = format!("SELECT {} FROM ({})", types.collect::<Vec<_>>().join(", "), self.select(false));
        Scan { fragments: vec![self.fragment(sql)], ..Scan::default() }
    }

    /// Turns a fragment that names this view into one over its table, which is all that an owner has.
    pub(crate) fn lower(&self, fragment: Fragment) -> Result<Fragment, Error> {
        if let Some(row_id) = fragment.hidden.iter().find(|hidden| *hidden != PEER_COLUMN) {
            return Err(Error::Sql(format!("no such column: {row_id}; {} is a view", self.name)));
        }
        let (tokens, needs_peer) = (Tokens::scan_whole(&fragment.sql)?, !fragment.hidden.is_empty());
        let name =
            (1..tokens.len()).rfind(|at| tokens[at - 1].text == "FROM").ok_or_else(Error::malformed_rows)?;
        let sql = tokens.rewrite(vec![(name..name + 1, format!("({})", self.select(needs_peer)))]);
        let mut table = self.read();
        table.columns.extend(fragment.table.column(PEER_COLUMN).filter(|_| needs_peer).cloned());
        Ok(Fragment { table, sql, by_name: Some((self.id, fragment.sql.clone())), ..fragment })
    }

    /// The table with the columns that the view has, and those that its filter reads.
    pub fn read(&self) -> Table {
        Table { name: self.table.name.clone(), columns: [&self.table.columns[..], &self.filtered].concat() }
    }

    pub(crate) fn select(&self, with_peer: bool) -> String {
        let names =
            self.table.columns.iter().map(|column| &column.name[..]).chain(with_peer.then_some(PEER_COLUMN));
        let filter = self.filter.as_ref().map_or_else(String::new, |filter| format!(" WHERE {filter}"));
        let names = names.map(quote_name).collect::<Vec<_>>().join(", ");
        format!("SELECT {names} FROM {}{filter}", quote_name(&self.table.name))
    }

    fn fragment(&self, sql: String) -> Fragment {
        let (hidden, method, combine) = (Vec::new(), Method::Plain, Combine::CONCATENATE);
        Fragment { table: self.read(), hidden, sql, by_name: None, method, combine }
    }
}

impl Size {
    /// Of the view at this place in a [sizing](Projection::sizing).
    pub fn of(view: usize, batches: &[Batch]) -> Self {
        let sum = |part: usize| -> f64 {
            let rows = batches
                .iter()
                .filter(|batch| batch.part as usize == part)
                .flat_map(|batch| batch.rows.iter());
            let number = |value| match value {
                ValueRef::Integer(integer) => integer as f64,
                ValueRef::Real(real) => real,
                _ => 0.0,
            };
            rows.flatten().map(number).sum()
        };
        Self { rows: sum(2 * view), row_bytes: sum(2 * view + 1) + ROW_OVERHEAD }
    }
}
