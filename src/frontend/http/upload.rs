//! Keeps a request's body in a temporary file.

use std::fs::File;
use std::io::Write;

use axum::body::Body;
use futures::StreamExt;
use trawl_sql::blocking::SlowToDrop;
use trawl_sql::disk;

use crate::frontend::error::Error;
use crate::util::on_file_thread;

const MAX_BYTES: u64 = 64 << 30;
const WRITE_BYTES: usize = 256 << 10;

type Upload = Result<SlowToDrop<File>, trawl_sql::Error>;

/// After a failure the upload is still read to its end. A client that is cut off while sending never hears why.
pub(super) async fn receive(body: Body) -> Result<File, Error> {
    let mut file = on_file_thread(|| Ok(SlowToDrop(Some(disk::temporary_file()?)))).await?;
    let (mut chunks, mut size, mut bytes) = (body.into_data_stream(), 0, Vec::new());
    while let Some(chunk) = chunks.next().await {
        let chunk = chunk.map_err(|error| Error::BadRequest(format!("the upload broke off: {error}")))?;
        size += chunk.len() as u64;
        if size > MAX_BYTES {
            let limit = format!("an import may take {} GiB; split the file", MAX_BYTES >> 30);
            return Err(trawl_sql::Error::Limit(limit).into());
        }
        bytes.extend_from_slice(&chunk);
        if bytes.len() >= WRITE_BYTES {
            file = append(file, std::mem::take(&mut bytes)).await;
        }
    }
    append(file, bytes).await?.take().ok_or(Error::Cancelled)
}

async fn append(file: Upload, bytes: Vec<u8>) -> Upload {
    let file = file?;
    on_file_thread(move || {
        disk::claim(bytes.len() as u64)?;
        file.0.as_ref().map(|mut file| file.write_all(&bytes)).transpose()?;
        Ok(file)
    })
    .await?
}
