//! Adding, listing, dropping and suggesting owner keys.

use std::sync::Arc;
use std::time::Duration;

use trawl_node::{ObjectDef, ObjectKey, ProfileIds, Request, Targets};
use trawl_sql::{Deadline, KeyAdvice, KeyCandidates, KeyColumn, OwnerKey, PEER_COLUMN, Schema, nearest};

use super::Service;
use super::mapping::{unknown, unknown_table};
use super::write::{names, unaware_warning};
use crate::frontend::api::{Key, KeySuggestions, Keys, Role, SuggestedKey};
use crate::frontend::error::Error;

/// In one network.
const MAX_KEYS: usize = 256;
const MAX_KEY_COLUMNS: usize = 64;
/// Of `TABLE.COLUMN`. Every key must fit into one message.
const MAX_NAME_BYTES: usize = 256;
/// For reading constraints, and then for reading rows.
const CONSTRAINTS_TIMEOUT: Duration = Duration::from_secs(5);
const SAMPLE_TIMEOUT: Duration = Duration::from_secs(60);

impl Service {
    pub(crate) fn keys(&self) -> Keys {
        let schema = self.schema();
        describe(schema.keys(), &schema)
    }

    /// The new declaration repeats the keys that it overlaps, so no column is lost whatever other peers do meanwhile.
    pub(crate) async fn add_key(&self, names: &[String]) -> Result<Keys, Error> {
        self.require(Role::Admin, "change keys")?;
        let too_many = || limit(format!("a key may have {MAX_KEY_COLUMNS} columns"));
        let schema = self.schema();
        let given = match names.len() {
            0 => return Err(Error::BadRequest("a key needs at least one TABLE.COLUMN".to_owned())),
            1..=MAX_KEY_COLUMNS => OwnerKey {
                columns: names.iter().map(|name| resolve(name, &schema)).collect::<Result<_, _>>()?,
            },
            _ => return Err(too_many()),
        };
        let keys = OwnerKey::merged(schema.keys().iter().chain([&given]));
        if keys.len() > MAX_KEYS.max(schema.keys().len()) {
            return Err(limit(format!("a network may have {MAX_KEYS} keys; drop one first")));
        }
        let key = keys.into_iter().find(|key| key.overlaps(&given)).unwrap_or(given);
        if key.columns.len() > MAX_KEY_COLUMNS {
            return Err(too_many());
        }
        let is_repeated = |known: &OwnerKey| known.columns.iter().all(|it| key.has(&it.table, &it.column));
        let repeated = self.declarations(is_repeated);
        let id =
            getrandom::u64().map_err(|error| trawl_sql::Error::Storage(format!("no randomness: {error}")))?;
        let declare = Request::Define(ObjectKey::OwnerKey(id), ObjectDef::OwnerKey(key.clone()));
        let unaware = self.driver.request(declare).unaware().await?;
        // Only now, so that no live peer is without the key for a moment.
        self.withdraw(repeated).await?;
        let mut list = describe(&[key], &schema);
        list.warnings.extend(unaware_warning(&unaware));
        Ok(list)
    }

    /// The whole key that has this column.
    pub(crate) async fn drop_key(&self, name: &str) -> Result<Keys, Error> {
        self.require(Role::Admin, "change keys")?;
        let schema = self.schema();
        let has_it = |key: &&OwnerKey| key.columns.iter().any(|it| it.to_string().eq_ignore_ascii_case(name));
        let Some(key) = schema.keys().iter().find(has_it) else {
            let columns = schema.keys().iter().flat_map(|key| &key.columns).map(KeyColumn::to_string);
            let remedy = nearest(name, columns).map_or_else(
                || "`trawl key list` shows those there are".to_owned(),
                |meant| format!("did you mean {meant}?"),
            );
            return Err(Error::NotFound(format!("{name} is in no key; {remedy}")));
        };
        let warning = self.withdraw(self.declarations(|known| known.overlaps(key))).await?;
        Ok(Keys { keys: vec![key.into()], warnings: warning.into_iter().collect() })
    }

    pub(crate) async fn suggest_keys(&self) -> Result<KeySuggestions, Error> {
        let declared =
            self.driver.gather(ProfileIds(Arc::default()), Targets::Live, CONSTRAINTS_TIMEOUT).await?;
        let schema = self.schema();
        let find = move |_: &Deadline| Ok::<_, Error>(KeyCandidates::new(&schema, &declared.partial));
        let candidates = self.work(CONSTRAINTS_TIMEOUT, find).await?;
        let probe = ProfileIds(Arc::new(candidates.probe().clone()));
        let sampled = self.driver.gather(probe, Targets::Live, SAMPLE_TIMEOUT).await?;
        let advice = candidates.advise(&self.schema(), &sampled.partial);
        let suggestion =
            |KeyAdvice { key, reason }| SuggestedKey { columns: Key::from(&key).columns, reason };
        let warnings = [
            names(&sampled.missing)
                .map(|who| format!("{who} did not answer, and may have ids that say otherwise")),
            candidates
                .is_cut_short
                .then(|| "there are too many ids to look at all; declare the rest yourself".to_owned()),
        ];
        Ok(KeySuggestions {
            suggestions: advice.into_iter().map(suggestion).collect(),
            warnings: warnings.into_iter().flatten().collect(),
        })
    }

    fn declarations(&self, is_wanted: impl Fn(&OwnerKey) -> bool) -> Vec<ObjectKey> {
        self.driver.inspect(|node| {
            let wanted = node.catalog().key_declarations().filter(|(_, key)| is_wanted(key));
            wanted.map(|(id, _)| id.clone()).collect()
        })
    }

    /// Gives the warning about peers that could not be told.
    async fn withdraw(&self, declarations: Vec<ObjectKey>) -> Result<Option<String>, Error> {
        let unset = |id| self.driver.request(Request::Define(id, ObjectDef::Unset)).unaware();
        let unaware = futures::future::try_join_all(declarations.into_iter().map(unset)).await?;
        Ok(unaware.iter().find_map(|unaware| unaware_warning(unaware)))
    }
}

impl From<&OwnerKey> for Key {
    fn from(key: &OwnerKey) -> Self {
        Self { columns: key.columns.iter().map(KeyColumn::to_string).collect() }
    }
}

fn describe(keys: &[OwnerKey], schema: &Schema) -> Keys {
    let is_gone =
        |it: &&KeyColumn| schema.table(&it.table).is_none_or(|table| table.column(&it.column).is_none());
    let gone = keys.iter().flat_map(|key| &key.columns).filter(is_gone);
    let warning = |column| format!("no owner shares {column} now; it is in its key again once one does");
    Keys { keys: keys.iter().map(Key::from).collect(), warnings: gone.map(warning).collect() }
}

/// A table's name may have dots too.
fn resolve(name: &str, schema: &Schema) -> Result<KeyColumn, Error> {
    if name.len() > MAX_NAME_BYTES {
        return Err(limit(format!("a key's TABLE.COLUMN may take {MAX_NAME_BYTES} bytes")));
    }
    let splits = name.match_indices('.').map(|(at, _)| (&name[..at], &name[at + 1..]));
    let tables = splits.filter_map(|(table, column)| Some((schema.table(table)?, column)));
    let Some((table, column)) = tables.max_by_key(|(table, column)| table.column(column).is_some()) else {
        return Err(match name.split_once('.') {
            Some((table, _)) => unknown_table(table, schema),
            None => {
                Error::BadRequest(format!("{name} lacks its table; write a key's column as TABLE.COLUMN"))
            }
        });
    };
    if table.column(PEER_COLUMN).is_some() {
        return Err(Error::BadRequest(format!(
            "{} stores a column named {PEER_COLUMN}, which hides the owner's name that a key needs; rename that column",
            table.name
        )));
    }
    let Some(found) = table.column(column) else {
        let names = table.columns.iter().map(|column| column.name.clone()).collect();
        return Err(unknown(&format!("{} has no column", table.name), column, names));
    };
    Ok(KeyColumn { table: table.name.clone(), column: found.name.clone() })
}

fn limit(message: String) -> Error {
    trawl_sql::Error::Limit(message).into()
}
