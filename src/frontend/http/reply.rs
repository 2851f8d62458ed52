//! A statement's reply as JSON, produced no faster than the client reads it.
//!
//! The columns, each row, and the summary stand on lines of their own, so that a client can stream it
//! without an incremental JSON parser.

use std::borrow::Cow;
use std::io::Write;

use axum::Json;
use axum::body::Body;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use base64::display::Base64Display;
use base64::engine::general_purpose::STANDARD;
use futures::StreamExt;
use serde::Serialize;
use tokio::sync::OwnedSemaphorePermit;
use trawl_model::{Rows, ValueRef};

use crate::driver::{Batches, Listed};
use crate::frontend::api::DetailedSummary;
use crate::frontend::error::Error;
use crate::frontend::service::{Reply, next_batch};

const CHUNK_BYTES: usize = 64 * 1024;
const NOT_UTF8: &str = "some text is not UTF-8 and is shown with U+FFFD; CAST it AS BLOB for its bytes";

struct Encoder {
    batches: Batches,
    has_rows: bool,
    /// Taken when it has been written.
    summary: Option<DetailedSummary>,
    chunk: Vec<u8>,
    listed: Listed,
    _admission: OwnedSemaphorePermit,
}

pub(super) async fn respond(
    (Reply { table, summary }, listed): (Reply, Listed),
    admission: OwnedSemaphorePermit,
) -> Result<Response, Error> {
    let Some((columns, spools)) = table else { return Ok(Json(summary).into_response()) };
    let mut chunk = br#"{"columns":"#.to_vec();
    write_json(&mut chunk, &columns);
    chunk.extend(br#","rows":["#);
    let (batches, summary) = (Batches::new(spools), Some(summary));
    let mut encoder = Encoder { batches, has_rows: false, summary, chunk, listed, _admission: admission };
    let first = encoder.next_chunk().await?.unwrap_or_default();
    let body = match encoder.summary {
        None => Body::from(first),
        Some(_) => {
            let rest = futures::stream::try_unfold(encoder, |mut encoder| async {
                encoder.next_chunk().await.map(|chunk| chunk.map(|chunk| (chunk, encoder)))
            });
            Body::from_stream(futures::stream::iter([Ok(first)]).chain(rest))
        }
    };
    Ok(([(header::CONTENT_TYPE, "application/json")], body).into_response())
}

impl Encoder {
    async fn next_chunk(&mut self) -> Result<Option<Vec<u8>>, Error> {
        while self.chunk.len() < CHUNK_BYTES && self.summary.is_some() {
            match next_batch(&self.listed.task, &mut self.batches).await? {
                Some(batch) => self.write_rows(&batch.rows),
                None => self.write_summary(),
            }
        }
        Ok(Some(std::mem::take(&mut self.chunk)).filter(|chunk| !chunk.is_empty()))
    }

    fn write_rows(&mut self, rows: &Rows) {
        for row in rows.iter() {
            self.chunk.extend(if std::mem::replace(&mut self.has_rows, true) {
                &b",\n["[..]
            } else {
                b"\n["
            });
            for (at, value) in row.enumerate() {
                self.chunk.extend((at > 0).then_some(b','));
                self.write_value(value);
            }
            self.chunk.push(b']');
        }
    }

    fn write_value(&mut self, value: ValueRef<'_>) {
        let out = &mut self.chunk;
        match value {
            ValueRef::Null => out.extend(b"null"),
            ValueRef::Integer(integer) => write_json(out, &integer),
            ValueRef::Real(f64::INFINITY) => out.extend(b"9e999"),
            ValueRef::Real(f64::NEG_INFINITY) => out.extend(b"-9e999"),
            ValueRef::Real(real) => write_json(out, &real),
            ValueRef::Blob(blob) => {
                drop(write!(out, r#"{{"base64":"{}"}}"#, Base64Display::new(blob, &STANDARD)))
            }
            ValueRef::Text(bytes) => {
                let text = String::from_utf8_lossy(bytes);
                write_json(out, &text);
                if let (Cow::Owned(_), Some(DetailedSummary { warnings, .. })) = (text, &mut self.summary)
                    && warnings.last().is_none_or(|last| last != NOT_UTF8)
                {
                    warnings.push(NOT_UTF8.to_owned());
                }
            }
        }
    }

    fn write_summary(&mut self) {
        let mut object = Vec::new();
        write_json(&mut object, &self.summary.take());
        // Its fields continue the object that is already open.
        self.chunk.extend([b"\n],", &object[1..], b"\n"].concat());
    }
}

fn write_json(out: &mut Vec<u8>, value: &impl Serialize) {
    // Neither a vector nor any type written here can fail.
    let _ = serde_json::to_writer(out, value);
}
