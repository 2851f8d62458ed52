//! Why a view does not do its job.

use trawl_node::Node;
use trawl_replica::views::{Mode, ReplicationStats, View};
use trawl_sql::{Projection, Schema};

/// How many owners a message names before it only counts.
const NAMED_OWNERS: usize = 5;

/// Each names the view, so that it can stand in a list for all of them.
pub(super) fn problems(node: &Node, schema: &Schema, view: &View, stats: &ReplicationStats) -> Vec<String> {
    let (catalog, Projection { id, name, .. }) = (node.catalog(), &*view.projection);
    let troubles = stats.failures.iter().filter(|(view, ..)| view == id);
    let mut problems: Vec<String> = troubles
        .map(|(_, peer, cause)| format!("{} cannot keep {name} current: {cause}", catalog.name_of(*peer)))
        .collect();
    let lost = schema.table_warnings(&view.projection.read());
    problems.extend(lost.iter().map(|warning| format!("in {name}: {warning}")));
    problems.extend(missing_sources(schema, &view.projection));
    problems.extend(
        schema
            .table(name)
            .map(|_| format!("a shared table is named {name} too, and queries that name it read that")),
    );
    match view.mode {
        Mode::Central { store } if catalog.is_removed(store) => problems.push(format!(
            "the store of {name} has left the network; drop the view, and add it on another peer"
        )),
        Mode::Central { store } if node.liveness().is_offline(store) => problems.push(format!(
            "the store of {name}, {}, is offline; the view is neither updated nor used until that returns",
            catalog.name_of(store)
        )),
        _ => {}
    }
    problems
}

/// The table, or columns of it, that the view reads and owners no longer share.
fn missing_sources(schema: &Schema, projection: &Projection) -> Vec<String> {
    let (name, table) = (&projection.name, projection.read());
    let variants = schema.variants(&table.name);
    if variants.is_empty() {
        return vec![format!(
            "{name} is empty, since no owner shares {}; share that table again, or drop the view",
            table.name
        )];
    }
    let missing = table.columns.iter().filter_map(|column| {
        let lacking = variants.iter().filter(|(shape, _)| shape.column(&column.name).is_none());
        let owners: Vec<&str> = lacking.flat_map(|(_, owners)| owners).map(String::as_str).collect();
        let more = match owners.len() {
            0 => return None,
            1..=NAMED_OWNERS => String::new(),
            all => format!(" and {} more", all - NAMED_OWNERS),
        };
        Some(format!(
            "{name} reads {}.{} as NULL on {}{more}, where no such column is shared; share it there, or add the view again without it",
            table.name,
            column.name,
            owners[..owners.len().min(NAMED_OWNERS)].join(", ")
        ))
    });
    missing.collect()
}
