//! Proposes owner keys. Constraints and names give the candidates, and the owners' values decide.

use std::collections::{BTreeMap, BTreeSet};

use trawl_model::Table;

use super::id_profile::{IdProbe, IdProfile, MAX_ITEMS, Reference, has_short_name};
use crate::schema::{KeyColumn, OwnerKey, Schema};
use crate::syntax::PEER_COLUMN;

/// How a name such as `sale_id` may end.
const ID_WORDS: [&str; 4] = ["id", "key", "no", "number"];
/// Of one owner's references to ids that overlap. Files that never enforced their foreign keys have some.
const MAX_DANGLING: f32 = 0.1;

/// What may turn out to be keys.
pub struct KeyCandidates {
    probe: IdProbe,
    primary_keys: BTreeSet<KeyColumn>,
    foreign_keys: BTreeSet<Reference>,
    /// There were too many to look at all of them.
    pub is_cut_short: bool,
}

#[derive(Debug)]
pub struct KeyAdvice {
    /// The id comes first, and then the columns that refer to it.
    pub key: OwnerKey,
    pub reason: String,
}

impl KeyCandidates {
    /// The profile need have nothing but the constraints.
    pub fn new(schema: &Schema, profile: &IdProfile) -> Self {
        let may_have_keys = |table: &&Table| table.column(PEER_COLUMN).is_none();
        let resolve = |KeyColumn { table, column }: &KeyColumn| {
            let table = schema.table(table).filter(may_have_keys)?;
            Some(key_column(table, &table.column(column)?.name))
        };
        let primary_keys: BTreeSet<KeyColumn> = profile.primary_keys.iter().filter_map(resolve).collect();
        let foreign_keys: BTreeSet<Reference> = (profile.foreign_keys.iter())
            .filter_map(|Reference { from, to }| Some(Reference { from: resolve(from)?, to: resolve(to)? }))
            .collect();
        let tables = || schema.tables().map(|(table, _)| table).filter(may_have_keys);

        // Each name that a reference may have, with the id that it then means.
        let (mut ids, mut by_name) = (primary_keys.clone(), BTreeMap::new());
        for table in tables() {
            let names = reference_names(&table.name);
            let declared = primary_keys.iter().find(|key| key.table == table.name).cloned();
            let is_id = |name: &String| name == "id" || names.contains(name);
            let named =
                || table.columns.iter().find(|column| spellings(&column.name).first().is_some_and(is_id));
            let prefixed = || {
                table
                    .columns
                    .iter()
                    .find(|column| spellings(&column.name).iter().any(|it| names.contains(it)))
            };
            let Some(id) = declared.or_else(|| Some(key_column(table, &named().or_else(prefixed)?.name)))
            else {
                continue;
            };
            by_name.extend(names.into_iter().map(|name| (name, id.clone())));
            ids.insert(id);
        }
        ids.extend(foreign_keys.iter().map(|reference| reference.to.clone()));

        // A column refers to one id at most, and what is declared outranks a name.
        let mut targets: BTreeMap<KeyColumn, KeyColumn> = BTreeMap::new();
        for table in tables() {
            for column in &table.columns {
                let id = spellings(&column.name).iter().find_map(|name| by_name.get(name)).cloned();
                targets.extend(id.map(|id| (key_column(table, &column.name), id)));
            }
        }
        targets.extend(foreign_keys.iter().map(|Reference { from, to }| (from.clone(), to.clone())));
        targets.retain(|from, to| from != to && has_short_name(from) && has_short_name(to));
        ids.retain(has_short_name);
        let is_cut_short = ids.len().max(targets.len()) > MAX_ITEMS;
        let references = targets.into_iter().map(|(from, to)| Reference { from, to });
        let probe = IdProbe {
            ids: ids.into_iter().take(MAX_ITEMS).collect(),
            references: references.take(MAX_ITEMS).collect(),
        };
        Self { probe, primary_keys, foreign_keys, is_cut_short }
    }

    pub fn probe(&self) -> &IdProbe {
        &self.probe
    }

    /// The profile answers the [probe](Self::probe). What the schema has already is left out.
    pub fn advise(&self, schema: &Schema, profile: &IdProfile) -> Vec<KeyAdvice> {
        let mut advice = Vec::new();
        for (id, sample) in self.probe.ids.iter().zip(&profile.ids) {
            // Where ids are unique across owners, a reference that its owner lacks may well be to another's row.
            let allowed = if sample.overlaps() { MAX_DANGLING } else { 0.0 };
            let references = self.probe.references.iter().zip(&profile.references);
            let (local, foreign): (Vec<_>, Vec<_>) = references
                .filter(|(reference, found)| reference.to == *id && found.owners > 0)
                .partition(|(_, found)| found.dangling <= allowed);
            let is_reference = || self.probe.references.iter().any(|reference| reference.from == *id);
            let is_of_use = !local.is_empty() || (sample.overlaps() && foreign.is_empty() && !is_reference());
            let columns: Vec<KeyColumn> =
                [id].into_iter().chain(local.iter().map(|(it, _)| &it.from)).cloned().collect();
            let is_declared = |key: &OwnerKey| columns.iter().all(|it| key.has(&it.table, &it.column));
            if sample.owners < 2
                || sample.has_duplicates
                || !is_of_use
                || schema.keys().iter().any(is_declared)
            {
                continue;
            }
            let what =
                if self.primary_keys.contains(id) { "a primary key" } else { "unique within each owner" };
            let mut reasons = vec![if sample.overlaps() {
                format!("{id} is {what}, and owners use the same values")
            } else {
                format!(
                    "{id} is {what}, and no value was seen at two owners, so the key should change only the cost"
                )
            }];
            reasons.extend(local.iter().map(|(reference, _)| {
                let how = if self.foreign_keys.contains(reference) {
                    "is a foreign key to it"
                } else {
                    "is named after it"
                };
                format!("{} {how}, and finds its ids at the same owner", reference.from)
            }));
            advice.push(KeyAdvice { key: OwnerKey { columns }, reason: reasons.join("; ") });
        }
        advice
    }
}

fn key_column(table: &Table, column: &str) -> KeyColumn {
    KeyColumn { table: table.name.clone(), column: column.to_owned() }
}

/// In lower case, and without spaces or underscores.
fn plain(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// The name, and then its endings, as `l_orderkey` and `parent_sale_id` have them.
fn spellings(name: &str) -> Vec<String> {
    let endings = name.match_indices(['_', ' ']).take(8).map(|(at, _)| &name[at..]);
    [name].into_iter().chain(endings).map(plain).collect()
}

/// `saleid`, `salekey` and so on, for `sales`.
fn reference_names(table: &str) -> Vec<String> {
    let table = plain(table);
    let singular =
        |(plural, singular): (&str, &str)| Some(format!("{}{singular}", table.strip_suffix(plural)?));
    let stems = [("", ""), ("s", ""), ("es", ""), ("ies", "y")].into_iter().filter_map(singular);
    stems
        .filter(|stem| !stem.is_empty())
        .flat_map(|stem| ID_WORDS.map(|word| format!("{stem}{word}")))
        .collect()
}
