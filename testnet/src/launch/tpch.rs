//! TPC-H's tables, and how their rows are dealt to peers.

use std::fmt::{Display, Write};
use std::ops::Range;

use anyhow::{Context, Result};
use rusqlite::Connection;
use tpchgen::distribution::Distributions;
use tpchgen::generators::{
    CustomerGenerator, LineItemGenerator, NationGenerator, OrderGenerator, PartGenerator, PartSuppGenerator,
    RegionGenerator, SupplierGenerator,
};
use tpchgen::text::TextPool;
use trawl_sql::Database;

use super::Testnet;

/// An order and its line items are always on one peer.
pub const ORDER_KEY: [&str; 2] = ["orders.o_orderkey", "lineitem.l_orderkey"];

/// A join to try on [`Layout::Shops`].
pub const JOIN_QUERY: &str = "SELECT c_mktsegment AS segment, round(sum(l_extendedprice)) AS revenue \
    FROM customer JOIN orders ON o_custkey = c_custkey JOIN lineitem ON l_orderkey = o_orderkey \
    WHERE o_totalprice > 400000 GROUP BY 1";

/// The standard's 300 MB take seconds to generate, and only the wording of comments depends on the size.
const TEXT_POOL_BYTES: i32 = 4 << 20;

/// Who holds what.
#[derive(Clone, Copy, PartialEq)]
pub enum Layout {
    /// Every peer has some orders, in a table without a key.
    Orders,
    /// Every peer has some customers, and some orders with their line items.
    Shops,
    /// The first peer has the six reference tables, and each other some orders with their line items.
    HeadOffice,
}

/// Its definitions suit SQLite, PostgreSQL and DuckDB alike.
pub(crate) struct Table {
    pub(crate) name: &'static str,
    /// Each with a letter for its type: integer, real or text.
    columns: &'static str,
    key: &'static str,
    index: Option<&'static str>,
}

const fn table(name: &'static str, key: &'static str, columns: &'static str) -> Table {
    Table { name, columns, key, index: None }
}

pub(crate) const TABLES: [Table; 8] = [REGION, NATION, SUPPLIER, CUSTOMER, PART, PARTSUPP, ORDERS, LINEITEM];

const REGION: Table = table("region", "r_regionkey", "r_regionkey:i r_name:t r_comment:t");
const NATION: Table = table("nation", "n_nationkey", "n_nationkey:i n_name:t n_regionkey:i n_comment:t");
const SUPPLIER: Table = table(
    "supplier",
    "s_suppkey",
    "s_suppkey:i s_name:t s_address:t s_nationkey:i s_phone:t s_acctbal:r s_comment:t",
);
const CUSTOMER: Table = table(
    "customer",
    "c_custkey",
    "c_custkey:i c_name:t c_address:t c_nationkey:i c_phone:t c_acctbal:r c_mktsegment:t c_comment:t",
);
const PART: Table = table(
    "part",
    "p_partkey",
    "p_partkey:i p_name:t p_mfgr:t p_brand:t p_type:t p_size:i p_container:t p_retailprice:r p_comment:t",
);
const PARTSUPP: Table = table(
    "partsupp",
    "ps_partkey, ps_suppkey",
    "ps_partkey:i ps_suppkey:i ps_availqty:i ps_supplycost:r ps_comment:t",
);
const ORDERS: Table = Table {
    name: "orders",
    columns:
        "o_orderkey:i o_custkey:i o_orderstatus:t o_totalprice:r o_orderdate:t o_orderpriority:t o_clerk:t
              o_shippriority:i o_comment:t",
    key: "o_orderkey",
    index: Some("o_custkey"),
};
const LINEITEM: Table = Table {
    name: "lineitem",
    columns: "l_orderkey:i l_partkey:i l_suppkey:i l_linenumber:i l_quantity:r l_extendedprice:r l_discount:r l_tax:r
              l_returnflag:t l_linestatus:t l_shipdate:t l_commitdate:t l_receiptdate:t l_shipinstruct:t l_shipmode:t
              l_comment:t",
    key: "l_orderkey, l_linenumber",
    index: Some("l_partkey, l_suppkey"),
};

impl Table {
    pub(crate) fn create(&self, has_key: bool) -> String {
        let column = |(name, letter)| match letter {
            "i" => format!("{name} integer"),
            "r" => format!("{name} double precision"),
            _ => format!("{name} text"),
        };
        let columns = self.columns.split_whitespace().filter_map(|column| column.split_once(':')).map(column);
        let key = has_key.then(|| format!("PRIMARY KEY ({})", self.key));
        format!("CREATE TABLE {}({})", self.name, Vec::from_iter(columns.chain(key)).join(", "))
    }

    pub(crate) fn create_index(&self) -> Option<String> {
        self.index.map(|columns| format!("CREATE INDEX {0}_index ON {0}({columns})", self.name))
    }
}

/// Writes one table's rows to some of the peers' files.
struct Dealer<'a> {
    inserts: Vec<rusqlite::Statement<'a>>,
    line: String,
}

impl<'a> Dealer<'a> {
    fn new(files: &'a [Connection], table: &Table, layout: Layout) -> Result<Self> {
        let marks = vec!["?"; table.columns.split_whitespace().count()].join(", ");
        let prepare = |file: &'a Connection| {
            file.execute_batch(&table.create(layout != Layout::Orders))?;
            // While the table is empty, so that no sort needs temporary files.
            if let Some(index) = table.create_index().filter(|_| layout == Layout::HeadOffice) {
                file.execute_batch(&index)?;
            }
            file.prepare(&format!("INSERT INTO {} VALUES ({marks})", table.name))
        };
        Ok(Self { inserts: files.iter().map(prepare).collect::<Result<_, _>>()?, line: String::new() })
    }

    /// To the file numbered `owner`, wrapping around. A row prints with `|` after each value, and the columns' types make
    /// numbers of those.
    fn deal(&mut self, owner: usize, row: impl Display) -> Result<()> {
        self.line.clear();
        write!(self.line, "{row}")?;
        let at = owner.checked_rem(self.inserts.len()).context("there is no peer for these rows")?;
        self.inserts[at].execute(rusqlite::params_from_iter(self.line.split_terminator('|')))?;
        Ok(())
    }

    fn deal_all(mut self, rows: impl Iterator<Item = impl Display>) -> Result<()> {
        rows.enumerate().try_for_each(|(at, row)| self.deal(at, row))
    }
}

/// The `o_totalprice` of this many TPC-H orders, in cents.
pub(crate) fn order_prices(count: usize) -> Vec<i64> {
    let distributions = Distributions::static_default();
    let (text, scale) = (TextPool::new(TEXT_POOL_BYTES, distributions), (count as f64 / 1e6).max(0.01));
    let orders = OrderGenerator::new_with_distributions_and_text_pool(scale, 1, 1, distributions, &text);
    orders.iter().take(count).map(|order| order.o_totalprice.0).collect()
}

/// Fills the peers' files at the given scale factor. Each order goes to the supplier of its first line item.
/// Returns the number of orders. `on_order` is told how many there are so far, and its error ends the loading.
pub fn load_tpch(
    testnet: &Testnet,
    layout: Layout,
    scale: f64,
    on_order: impl FnMut(u64) -> Result<()>,
) -> Result<u64> {
    let mut files = Vec::new();
    for member in testnet.members() {
        Database::create(&member.database())?;
        files
            .push_mut(Connection::open(member.database())?)
            .execute_batch("PRAGMA synchronous = OFF; BEGIN")?;
    }
    let small_pool = TextPool::new(TEXT_POOL_BYTES, Distributions::static_default());
    // The published answers are for the standard's comments.
    let is_standard = layout == Layout::HeadOffice && scale == 1.0;
    let text = if is_standard { TextPool::get_or_init_default() } else { &small_pool };
    let loader = Loader { files: &files, layout, scale, text };
    let shops = usize::from(layout == Layout::HeadOffice)..files.len();
    match layout {
        Layout::Orders => {}
        Layout::Shops => loader.customers(shops.clone())?,
        Layout::HeadOffice => loader.reference_tables()?,
    }
    let orders = loader.orders(shops, on_order)?;
    let finish = if layout == Layout::HeadOffice { "ANALYZE; COMMIT" } else { "COMMIT" };
    files.iter().try_for_each(|file| file.execute_batch(finish))?;
    Ok(orders)
}

struct Loader<'a> {
    files: &'a [Connection],
    layout: Layout,
    scale: f64,
    text: &'a TextPool,
}

/// The generators have the same constructor, but no trait.
macro_rules! generator {
    ($name:ident, $loader:expr) => {
        $name::new_with_distributions_and_text_pool(
            $loader.scale,
            1,
            1,
            Distributions::static_default(),
            $loader.text,
        )
    };
}

impl Loader<'_> {
    fn dealer(&self, table: &Table, owners: Range<usize>) -> Result<Dealer<'_>> {
        Dealer::new(&self.files[owners], table, self.layout)
    }

    fn customers(&self, owners: Range<usize>) -> Result<()> {
        self.dealer(&CUSTOMER, owners)?.deal_all(generator!(CustomerGenerator, self).iter())
    }

    fn reference_tables(&self) -> Result<()> {
        let (distributions, office) = (Distributions::static_default(), |table| self.dealer(table, 0..1));
        office(&REGION)?.deal_all(
            RegionGenerator::new_with_distributions_and_text_pool(distributions, self.text).iter(),
        )?;
        office(&NATION)?.deal_all(
            NationGenerator::new_with_distributions_and_text_pool(distributions, self.text).iter(),
        )?;
        office(&SUPPLIER)?.deal_all(generator!(SupplierGenerator, self).iter())?;
        office(&PART)?.deal_all(generator!(PartGenerator, self).iter())?;
        office(&PARTSUPP)?
            .deal_all(PartSuppGenerator::new_with_text_pool(self.scale, 1, 1, self.text).iter())?;
        self.customers(0..1)
    }

    fn orders(&self, shops: Range<usize>, mut on_order: impl FnMut(u64) -> Result<()>) -> Result<u64> {
        let mut orders = self.dealer(&ORDERS, shops.clone())?;
        let mut line_items =
            (self.layout != Layout::Orders).then(|| self.dealer(&LINEITEM, shops)).transpose()?;
        let (mut next_orders, mut owner, mut count) = (generator!(OrderGenerator, self).iter(), 0, 0);
        for item in generator!(LineItemGenerator, self).iter() {
            if item.l_linenumber == 1 {
                (owner, count) = (item.l_suppkey as usize - 1, count + 1);
                orders.deal(owner, next_orders.next().context("a line item has no order")?)?;
                on_order(count)?;
            }
            line_items.iter_mut().try_for_each(|line_items| line_items.deal(owner, &item))?;
        }
        Ok(count)
    }
}
