//! What the operator is told about this peer's shared tables.

use trawl_node::MemberRecord;

/// What is wrong with them now.
pub(crate) fn warnings(own: &MemberRecord) -> Vec<String> {
    let reshared = own.reverted.iter().filter(|table| own.offers(table)).map(|table| {
        format!(
            "{table} is shared, but was not, or with other grants, when the network last heard from this peer, whose folder \
             seems to have been restored; run `trawl unshare {table}`, or check `trawl grants` and run `trawl share {table}`"
        )
    });
    own.table_warnings()
        .map(|warning| warning.cause.describe(&warning.table, &own.name))
        .chain(reshared)
        .collect()
}

/// The warnings that are new, and the columns that every member can now read.
pub(super) fn news(before: Option<&MemberRecord>, own: &MemberRecord) -> Vec<String> {
    let (known, mut news) = (before.map(warnings).unwrap_or_default(), warnings(own));
    news.retain(|warning| !known.contains(warning));
    for table in own.tables.iter() {
        let Some(old) = before.and_then(|before| before.tables.iter().find(|old| old.is_named(&table.name)))
        else {
            continue;
        };
        let added = table.columns.iter().filter(|column| old.column(&column.name).is_none());
        news.extend(added.map(|column| {
            format!(
                "the new column {}.{} is now shared; to keep it back, share the table through a mapping",
                table.name, column.name
            )
        }));
    }
    news
}
