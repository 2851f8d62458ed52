//! A statement's reply as JSON, produced no faster than the client reads it.
//!
//! The columns, each row, and the summary stand on lines of their own, so that a client can stream it
//! without an incremental JSON parser.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::io::Write;

use axum::Json;
use axum::body::Body;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use base64::display::Base64Display;
use base64::engine::general_purpose::STANDARD;
use serde::Serialize;
use tokio::sync::OwnedSemaphorePermit;
use trawl_model::{Rows, ValueRef};
use trawl_sql::Spool;

use crate::frontend::api::Summary;
use crate::frontend::error::Error;
use crate::frontend::service::Reply;

const CHUNK_BYTES: usize = 64 * 1024;
const NOT_UTF8: &str = "some text is not UTF-8 and is shown with U+FFFD; CAST it AS BLOB for its bytes";

struct Encoder {
    spools: VecDeque<Spool>,
    offset: u64,
    has_rows: bool,
    /// Taken when it has been written.
    summary: Option<Summary>,
    chunk: Vec<u8>,
    _admission: OwnedSemaphorePermit,
}

pub(super) fn respond(
    Reply { table, summary }: Reply,
    admission: OwnedSemaphorePermit,
) -> Result<Response, Error> {
    let Some((columns, spools)) = table else { return Ok(Json(summary).into_response()) };
    let mut chunk = br#"{"columns":"#.to_vec();
    write_json(&mut chunk, &columns);
    chunk.extend(br#","rows":["#);
    let (spools, summary) = (spools.into(), Some(summary));
    let mut encoder = Encoder { spools, offset: 0, has_rows: false, summary, chunk, _admission: admission };
    let first = encoder.next().transpose()?.unwrap_or_default();
    let body = match encoder.summary {
        None => Body::from(first),
        Some(_) => Body::from_stream(futures::stream::iter([Ok(first)].into_iter().chain(encoder))),
    };
    Ok(([(header::CONTENT_TYPE, "application/json")], body).into_response())
}

impl Iterator for Encoder {
    type Item = Result<Vec<u8>, trawl_sql::Error>;

    fn next(&mut self) -> Option<Self::Item> {
        self.summary.as_ref()?;
        while self.chunk.len() < CHUNK_BYTES && self.summary.is_some() {
            match self.spools.front().map(|spool| spool.next_batch(&mut self.offset)) {
                Some(Ok(Some(batch))) => self.write_rows(&batch.rows),
                Some(Ok(None)) => (_, self.offset) = (self.spools.pop_front(), 0),
                Some(Err(error)) => return Some(Err(error)),
                None => self.write_summary(),
            }
        }
        Some(Ok(std::mem::take(&mut self.chunk)))
    }
}

impl Encoder {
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
                if let (Cow::Owned(_), Some(Summary { warnings, .. })) = (text, &mut self.summary)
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
