//! Rows at rest between two steps: in memory while they are few, then in an unnamed temporary file.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;

use serde::{Deserialize, Serialize};
use trawl_model::{Rows, ValueRef};

use crate::base::blocking::{self, SlowToDrop};
use crate::base::limits::{MIB, RESULT_BYTES, ROW_BYTES, VALUE_BYTES};
use crate::base::{Error, disk, tally};
use crate::sqlite::from_sqlite;

const MEMORY_BYTES: usize = 256 * 1024;
const BATCH_BYTES: usize = 64 * 1024;
/// A batch's part and its length, each a little-endian `u32`.
const HEADER_BYTES: u64 = 8;

/// Some rows of one table of a [`Scan`](crate::Scan).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Batch {
    /// Which of the scan's tables.
    pub part: u32,
    pub rows: Rows,
}

/// An append-only sequence of batches. Its bytes can be copied to another peer as they are.
#[derive(Debug, Default)]
pub struct Spool {
    memory: Vec<u8>,
    /// Closing it frees its blocks.
    file: SlowToDrop<File>,
    size: u64,
    row_count: u64,
}

impl Spool {
    pub fn of(batches: &[Batch]) -> Result<Self, Error> {
        let mut spool = Self::default();
        batches.iter().try_for_each(|batch| spool.push(batch.part, &batch.rows))?;
        Ok(spool)
    }

    /// The size of a spool of these.
    pub fn size_of(batches: &[Batch]) -> u64 {
        batches.iter().map(|batch| HEADER_BYTES + batch.rows.as_bytes().len() as u64).sum()
    }

    /// Whether a spool of this size needs no file, so that using it never waits for the disk.
    pub fn stays_in_memory(size: u64) -> bool {
        size <= MEMORY_BYTES as u64
    }

    /// One spool with the batches of all, so that many results do not take as many open files.
    pub(crate) fn joined(spools: impl Iterator<Item = Result<Self, Error>>) -> Result<Self, Error> {
        let mut all = Self::default();
        for spool in spools {
            all.append(&spool?)?;
        }
        Ok(all)
    }

    pub fn append(&mut self, other: &Self) -> Result<(), Error> {
        self.row_count += other.row_count;
        (0..other.size).step_by(MEMORY_BYTES).try_for_each(|offset| {
            self.append_bytes(
                &other.read_at(offset, (other.size - offset).min(MEMORY_BYTES as u64) as usize)?,
            )
        })
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// Rows that came through [`append_bytes`](Self::append_bytes) are not counted.
    pub fn row_count(&self) -> u64 {
        self.row_count
    }

    /// Whether the rows are few enough to be held in memory, and to travel inside a message.
    pub fn is_small(&self) -> bool {
        self.file.0.is_none()
    }

    /// Appends bytes that another spool's [`read_at`](Self::read_at) gave.
    pub fn append_bytes(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.size += bytes.len() as u64;
        check_result_size(self.size)?;
        if !Self::stays_in_memory(self.size) {
            if blocking::is_tentative() {
                return Err(Error::Busy);
            }
            blocking::check("writing a spill file");
            disk::claim((self.memory.len() + bytes.len()) as u64)?;
            if self.is_small() {
                self.file.0.insert(disk::temporary_file()?).write_all(&std::mem::take(&mut self.memory))?;
            }
        }
        match &mut self.file.0 {
            Some(file) => file.write_all(bytes)?,
            None => self.memory.extend_from_slice(bytes),
        }
        Ok(())
    }

    pub fn read_at(&self, offset: u64, length: usize) -> Result<Vec<u8>, Error> {
        if offset + length as u64 > self.size {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        let Some(file) = &self.file.0 else { return Ok(self.memory[offset as usize..][..length].to_vec()) };
        blocking::check("reading a spill file");
        let mut bytes = vec![0; length];
        file.read_exact_at(&mut bytes, offset)?;
        Ok(bytes)
    }

    /// Reads the batch at `offset` and moves that on to the next.
    pub fn next_batch(&self, offset: &mut u64) -> Result<Option<Batch>, Error> {
        if *offset >= self.size {
            return Ok(None);
        }
        let (part, length) = self.header_at(*offset)?;
        let rows = Rows::from_bytes(self.read_at(*offset + HEADER_BYTES, length)?);
        *offset += HEADER_BYTES + length as u64;
        Ok(Some(Batch { part, rows: rows.map_err(|_| Error::malformed_rows())? }))
    }

    fn header_at(&self, offset: u64) -> Result<(u32, usize), Error> {
        let header = self.read_at(offset, HEADER_BYTES as usize)?;
        let (&[part, length], _) = header.as_chunks() else { return Err(Error::malformed_rows()) };
        let length = u32::from_le_bytes(length) as usize;
        (length <= ROW_BYTES + BATCH_BYTES)
            .then_some((u32::from_le_bytes(part), length))
            .ok_or_else(Error::malformed_rows)
    }

    pub fn batches(&self) -> impl Iterator<Item = Result<Batch, Error>> {
        let mut offset = 0;
        std::iter::from_fn(move || {
            self.next_batch(&mut offset).inspect_err(|_| offset = self.size).transpose()
        })
    }

    /// Appends every row of a running statement.
    pub(crate) fn fill(&mut self, part: u32, mut source: rusqlite::Rows<'_>) -> Result<(), Error> {
        let mut rows = Rows::default();
        while let Some(row) = source.next()? {
            let before = rows.as_bytes().len();
            let values = (0..row.as_ref().column_count()).map_while(|at| row.get_ref(at).ok());
            // Counted on the way, since a row far past the limit must not be copied first.
            let (mut size, mut largest) = (0, 0);
            rows.push(values.map(from_sqlite).take_while(|value| {
                if let ValueRef::Text(bytes) | ValueRef::Blob(bytes) = value {
                    (size, largest) = (size + bytes.len(), bytes.len().max(largest));
                }
                size <= ROW_BYTES && largest <= VALUE_BYTES
            }));
            if largest > VALUE_BYTES {
                return Err(Error::Limit(format!(
                    "a value may take {} MiB; select a part of it",
                    VALUE_BYTES / MIB
                )));
            }
            check_row_size(size.max(rows.as_bytes().len() - before))?;
            self.push_if_full(part, &mut rows)?;
        }
        self.push(part, &rows)
    }

    /// Takes the rows away once they are enough for a batch.
    pub(crate) fn push_if_full(&mut self, part: u32, rows: &mut Rows) -> Result<(), Error> {
        if rows.as_bytes().len() < BATCH_BYTES { Ok(()) } else { self.push(part, &std::mem::take(rows)) }
    }

    pub(crate) fn count_rows(spools: &[Self]) -> Result<u64, Error> {
        spools.iter().flat_map(Self::rows).map(|rows| Ok(rows?.iter().count() as u64)).sum()
    }

    /// Those of one part. The other batches are not read.
    pub(crate) fn rows_of(&self, part: u32) -> impl Iterator<Item = Result<Rows, Error>> {
        let mut offset = 0;
        let mut next = move || {
            while offset < self.size {
                match self.header_at(offset)? {
                    (own, _) if own == part => return self.next_batch(&mut offset),
                    (_, length) => offset += HEADER_BYTES + length as u64,
                }
            }
            Ok(None)
        };
        let mut has_failed = false;
        std::iter::from_fn(move || {
            let batch = (!has_failed).then(&mut next)?.transpose()?;
            has_failed = batch.is_err();
            Some(batch.map(|batch| batch.rows))
        })
    }

    pub(crate) fn rows(&self) -> impl Iterator<Item = Result<Rows, Error>> {
        self.batches().map(|batch| Ok(batch?.rows))
    }

    pub(crate) fn push(&mut self, part: u32, rows: &Rows) -> Result<(), Error> {
        if rows.is_empty() {
            return Ok(());
        }
        let count = rows.iter().count() as u64;
        self.row_count += count;
        tally::add(count);
        self.append_bytes([part, rows.as_bytes().len() as u32].map(u32::to_le_bytes).as_flattened())?;
        self.append_bytes(rows.as_bytes())
    }
}

impl TryFrom<&Rows> for Spool {
    type Error = Error;

    fn try_from(rows: &Rows) -> Result<Self, Error> {
        let mut spool = Self::default();
        spool.push(0, rows).map(|()| spool)
    }
}

pub(crate) fn check_row_size(bytes: usize) -> Result<(), Error> {
    if bytes > ROW_BYTES {
        return Err(Error::Limit(format!("a row may take {} MiB; select fewer columns", ROW_BYTES / MIB)));
    }
    Ok(())
}

/// Refuses a result, or a query's input, that is past [`RESULT_BYTES`].
pub fn check_result_size(bytes: u64) -> Result<(), Error> {
    if bytes > RESULT_BYTES {
        let limit = RESULT_BYTES >> 30;
        return Err(Error::Limit(format!(
            "the query moves over {limit} GiB of rows; filter or aggregate more"
        )));
    }
    Ok(())
}
