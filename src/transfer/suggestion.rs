//! Suggests how to share a table under the network's names, with an example of what each column would then give.

use serde::{Deserialize, Serialize};
use trawl_model::{Column, Table, Value};
use trawl_sql::{Database, Deadline, Error, Mapping, Sampled, quote_name};

use crate::util::literal;

pub(crate) const SAMPLE_ROWS: usize = 200;
/// Longer values are compared by their beginning.
pub(crate) const SAMPLE_BYTES: usize = 64;

/// The reply to `POST /v1/share/suggest`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Suggestion {
    pub table: String,
    #[serde(rename = "as")]
    pub target: String,
    pub columns: Vec<SuggestedColumn>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct SuggestedColumn {
    pub name: String,
    /// `None` if nothing fits, so that it would read as NULL.
    pub expression: Option<String>,
    pub reason: String,
    /// It was given, or its name and values leave no doubt.
    pub certain: bool,
    /// What it gives for some row, and one of the network's values, each as an SQL literal.
    pub example: Option<String>,
    pub network_example: Option<String>,
}

/// The `given` columns stand. The others stay as in the `earlier` mapping if there is one, and else are guessed.
pub(crate) fn suggest(
    database: &Database,
    source: Table,
    network: &Sampled,
    given: &Mapping,
    earlier: Option<Mapping>,
    deadline: &Deadline,
) -> Result<Suggestion, Error> {
    let columns = source.columns.iter().map(|column| (column.clone(), quote_name(&column.name))).collect();
    let as_it_is = Mapping { source: source.name.clone(), table: source.name.clone(), columns };
    let own =
        Sampled { rows: database.preview(&as_it_is, SAMPLE_ROWS, SAMPLE_BYTES, deadline)?, table: source };
    let matches = trawl_sql::suggest(&own, network, deadline)?;
    let describe = |((at, column), found): ((usize, &Column), Option<trawl_sql::Match>)| {
        let (expression, reason, certain) =
            match (given.columns.iter().find(|(known, _)| known == column), found) {
                (Some((_, expression)), _) => (Some(expression.clone()), "as given".to_owned(), true),
                (None, _) if let Some(earlier) = &earlier => {
                    let expression = earlier.columns.iter().find(|(known, _)| known.name == column.name);
                    (expression.map(|(_, sql)| sql.clone()), "as it is shared now".to_owned(), true)
                }
                (None, Some(found)) => (Some(found.expression), found.reason, found.is_plain),
                (None, None) => (None, "nothing fits, so it reads as NULL".to_owned(), false),
            };
        let alone =
            expression.clone().map(|sql| Mapping { columns: vec![(column.clone(), sql)], ..given.clone() });
        let values =
            alone.map(|alone| database.preview(&alone, SAMPLE_ROWS, SAMPLE_BYTES, deadline)).transpose()?;
        let (example, network_example) =
            (values.and_then(|rows| example(&rows, 0)), example(&network.rows, at));
        Ok(SuggestedColumn {
            name: column.name.clone(),
            expression,
            reason,
            certain,
            example,
            network_example,
        })
    };
    let columns =
        network.table.columns.iter().enumerate().zip(matches).map(describe).collect::<Result<_, Error>>()?;
    Ok(Suggestion { table: own.table.name.clone(), target: network.table.name.clone(), columns })
}

fn example(rows: &[Vec<Value>], column: usize) -> Option<String> {
    rows.iter().filter_map(|row| row.get(column)).find(|value| **value != Value::Null).map(literal)
}
