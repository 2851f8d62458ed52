//! What a column holds, judged by some of its values. Its affinity does not tell a date from a boolean or a price.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use trawl_model::ValueRef;
use trawl_sql::quote_name;

use super::connection::Connection;
use super::datetime::{DateTimeText, Format};
use super::failure::Failure;
use super::inference::SourceColumn;
use crate::driver::Batches;

const SAMPLE_ROWS: usize = 256;
/// More than a timestamp has.
const SAMPLE_CHARACTERS: usize = 64;
const MAX_SAMPLES: usize = 256;
const SAMPLE_LIFETIME: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Content {
    Empty,
    /// Only 0 and 1.
    Booleans,
    Integers,
    Numbers,
    /// Dates or times, with their format if they have a single one, in UTC or without a zone.
    Temporal(Option<Format>),
    Text,
    Blobs,
    Mixed,
}

/// One session's, each with when it was taken.
pub(super) type Samples = HashMap<Arc<SourceColumn>, (Instant, Content)>;

impl Content {
    fn of(value: ValueRef<'_>) -> Self {
        match value {
            ValueRef::Null => Self::Empty,
            ValueRef::Integer(0 | 1) => Self::Booleans,
            ValueRef::Integer(_) => Self::Integers,
            ValueRef::Real(_) => Self::Numbers,
            ValueRef::Text(text) => match str::from_utf8(text).ok().and_then(DateTimeText::parse) {
                Some(parsed) => Self::Temporal(parsed.is_in_utc().then_some(parsed.format)),
                None => Self::Text,
            },
            ValueRef::Blob(_) => Self::Blobs,
        }
    }

    pub(super) fn is_numeric(&self) -> bool {
        matches!(self, Self::Booleans | Self::Integers | Self::Numbers)
    }

    fn or(self, other: Self) -> Self {
        match (self, other) {
            (Self::Empty, content) | (content, Self::Empty) => content,
            (Self::Temporal(a), Self::Temporal(b)) => Self::Temporal(a.zip(b).and_then(|(a, b)| a.or(&b))),
            (a, b) if a == b => a,
            (Self::Booleans, Self::Integers) | (Self::Integers, Self::Booleans) => Self::Integers,
            (a, b) if a.is_numeric() && b.is_numeric() => Self::Numbers,
            _ => Self::Mixed,
        }
    }
}

impl Connection {
    pub(super) async fn content(&mut self, origin: &Arc<SourceColumn>) -> Result<Content, Failure> {
        if let Some((_, content)) =
            self.samples.get(origin).filter(|(taken, _)| taken.elapsed() < SAMPLE_LIFETIME)
        {
            return Ok(content.clone());
        }
        let (table, column) = (quote_name(&origin.table), quote_name(&origin.column));
        let sql = format!(
            "SELECT CASE WHEN typeof({column}) IN ('text', 'blob') THEN substr({column}, 1, {SAMPLE_CHARACTERS}) ELSE {column} END
             FROM {table} WHERE {column} <> '' LIMIT {SAMPLE_ROWS}"
        );
        let (_, spools) = self.read(self.statement(&sql, Vec::new())).await?.0.table.unwrap_or_default();
        let mut content = Content::Empty;
        let mut batches = Batches::new(spools);
        while let Some(batch) = batches.next().await? {
            content = batch.rows.iter().flatten().map(Content::of).fold(content, Content::or);
        }
        if self.samples.len() >= MAX_SAMPLES {
            self.samples.clear();
        }
        // The first row will tell more.
        if content != Content::Empty {
            self.samples.insert(Arc::clone(origin), (Instant::now(), content.clone()));
        }
        Ok(content)
    }
}
