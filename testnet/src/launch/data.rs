//! Fills the peers' databases before they start.

use std::collections::BTreeMap;

use anyhow::Result;
use rusqlite::{Connection, OpenFlags};
use tpchgen::distribution::Distributions;
use tpchgen::generators::{LineItemGenerator, OrderGenerator};
use tpchgen::text::TextPool;
use trawl_model::{Affinity, Column, Table, ValueRef};
use trawl_sql::{Database, Deadline, Error, Load, quote_name};

use super::{Member, Testnet};

/// A range query to try on the orders.
pub const ORDERS_QUERY: &str = "SELECT o_orderpriority AS priority, count(*) AS orders, \
    round(avg(o_totalprice), 2) AS mean_price, count(DISTINCT _peer) AS owners \
    FROM orders WHERE o_totalprice BETWEEN 100000 AND 150000 GROUP BY 1";

/// The standard's 300 MB take seconds to generate, and only the wording of comments depends on the size.
const TEXT_POOL_BYTES: i32 = 4 << 20;

const ORDER_COLUMNS: [(&str, Affinity); 9] = [
    ("o_orderkey", Affinity::Integer),
    ("o_custkey", Affinity::Integer),
    ("o_orderstatus", Affinity::Text),
    ("o_totalprice", Affinity::Real),
    ("o_orderdate", Affinity::Text),
    ("o_orderpriority", Affinity::Text),
    ("o_clerk", Affinity::Text),
    ("o_shippriority", Affinity::Integer),
    ("o_comment", Affinity::Text),
];

/// One table, being written to every peer's database.
pub struct Dataset(Vec<Load>);

impl Dataset {
    pub fn create(testnet: &Testnet, table: &Table) -> Result<Self, Error> {
        let loads = testnet.members().iter().map(|member| {
            Database::create(&member.database())?;
            Database::open(&member.database(), member.name(), &[])?
                .load(table, &Deadline::new(std::time::Duration::ZERO))
        });
        loads.collect::<Result<_, _>>().map(Self)
    }

    /// Gives a row to the peer numbered `owner`, wrapping around.
    pub fn insert(&mut self, owner: usize, row: &[ValueRef<'_>]) -> Result<(), Error> {
        let count = self.0.len();
        self.0[owner % count].insert(row.iter().copied())
    }

    pub fn commit(self) -> Result<(), Error> {
        self.0.into_iter().try_for_each(Load::commit)
    }
}

impl Testnet {
    /// Each peer's number of rows, read from its file rather than through trawl.
    pub fn count_rows(&self, table: &str) -> Result<BTreeMap<String, u64>> {
        let count = |member: &Member| {
            let file = Connection::open_with_flags(member.database(), OpenFlags::SQLITE_OPEN_READ_ONLY)?;
            let rows: i64 =
                file.query_row(&format!("SELECT count(*) FROM {}", quote_name(table)), [], |row| row.get(0))?;
            Ok((member.name().to_owned(), rows as u64))
        };
        self.members().iter().map(count).collect()
    }
}

/// The `o_totalprice` of this many TPC-H orders, in cents.
pub(crate) fn order_prices(count: usize) -> Vec<i64> {
    let distributions = Distributions::static_default();
    let (text, scale) = (TextPool::new(TEXT_POOL_BYTES, distributions), (count as f64 / 1e6).max(0.01));
    let orders = OrderGenerator::new_with_distributions_and_text_pool(scale, 1, 1, distributions, &text);
    orders.iter().take(count).map(|order| order.o_totalprice.0).collect()
}

/// Deals TPC-H's `orders` at the given scale factor, each to the supplier of its first line item.
/// Returns the table's name and the number of rows. `on_row` is told how many there are so far, and its error ends the loading.
pub fn load_orders(
    testnet: &Testnet,
    scale: f64,
    mut on_row: impl FnMut(u64) -> Result<()>,
) -> Result<(String, u64)> {
    let columns = ORDER_COLUMNS.map(|(name, affinity)| Column::new(name, affinity)).to_vec();
    let table = Table { name: "orders".to_owned(), columns };
    let mut dataset = Dataset::create(testnet, &table)?;
    let distributions = Distributions::static_default();
    let text = TextPool::new(TEXT_POOL_BYTES, distributions);
    let orders = OrderGenerator::new_with_distributions_and_text_pool(scale, 1, 1, distributions, &text);
    let items = LineItemGenerator::new_with_distributions_and_text_pool(scale, 1, 1, distributions, &text);
    let mut rows = 0;
    for (order, first_item) in orders.iter().zip(items.iter().filter(|item| item.l_linenumber == 1)) {
        let (status, date, clerk) =
            (order.o_orderstatus.to_string(), order.o_orderdate.to_string(), order.o_clerk.to_string());
        let row = [
            ValueRef::Integer(order.o_orderkey),
            ValueRef::Integer(order.o_custkey),
            ValueRef::Text(status.as_bytes()),
            ValueRef::Real(order.o_totalprice.as_f64()),
            ValueRef::Text(date.as_bytes()),
            ValueRef::Text(order.o_orderpriority.as_bytes()),
            ValueRef::Text(clerk.as_bytes()),
            ValueRef::Integer(order.o_shippriority.into()),
            ValueRef::Text(order.o_comment.as_bytes()),
        ];
        dataset.insert(first_item.l_suppkey as usize - 1, &row)?;
        rows += 1;
        on_row(rows)?;
    }
    dataset.commit()?;
    Ok((table.name, rows))
}
