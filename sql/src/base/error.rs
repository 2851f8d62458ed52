use rusqlite::ErrorCode;
use serde::{Deserialize, Serialize};

use super::limits::{MIB, ROW_BYTES, SQLITE_HEAP_BYTES, VALUE_BYTES};
use super::{disk, heap};

/// Why a statement did not run. A write that fails has changed nothing.
#[derive(Clone, Debug, PartialEq, thiserror::Error, Serialize, Deserialize)]
pub enum Error {
    /// The statement is wrong, or fails on the rows it meets.
    #[error("{0}")]
    Sql(String),
    /// The statement is past one of the [`limits`](crate::limits).
    #[error("{0}")]
    Limit(String),
    #[error("the statement ran past its timeout; raise the timeout, or make it do less")]
    Timeout,
    #[error(
        "the database is locked by another program, or other statements have all the memory; try again shortly"
    )]
    Busy,
    /// This peer's own failure, such as a damaged file or a full disk.
    #[error("{0}")]
    Storage(String),
}

impl Error {
    /// Whether the statement is to blame, rather than the peer that ran it.
    pub fn is_statements_fault(&self) -> bool {
        matches!(self, Self::Sql(_) | Self::Limit(_))
    }

    pub(crate) fn malformed_rows() -> Self {
        Self::Storage("a peer sent rows of the wrong shape; check that all peers run the same release".into())
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        let (code, message) = match error {
            rusqlite::Error::SqlInputError { error, msg, .. } => (error.code, msg),
            rusqlite::Error::SqliteFailure(code, _) => (code.code, error.to_string()),
            other => return Self::Sql(other.to_string()),
        };
        match code {
            ErrorCode::OperationInterrupted => Self::Timeout,
            ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked | ErrorCode::FileLockingProtocolFailed => {
                Self::Busy
            }
            ErrorCode::TooBig => Self::Limit(format!(
                "{message}: a value may take {} MiB, and a row {} MiB",
                VALUE_BYTES / MIB,
                ROW_BYTES / MIB
            )),
            ErrorCode::OutOfMemory if heap::was_crowded_out() => Self::Busy,
            ErrorCode::OutOfMemory => Self::Limit(format!(
                "the statement needs more than the {} MiB that SQLite may use on one peer; make it do less",
                SQLITE_HEAP_BYTES / MIB
            )),
            ErrorCode::DiskFull => disk::out_of_space(),
            ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase => {
                Self::Storage(format!("{message}; check the file with sqlite3, or restore it from a backup"))
            }
            ErrorCode::SystemIoFailure
            | ErrorCode::CannotOpen
            | ErrorCode::PermissionDenied
            | ErrorCode::ReadOnly => {
                Self::Storage(format!("{message}; check the file's permissions and the disk's free space"))
            }
            _ if ["grouping", "cube", "rollup"]
                .iter()
                .any(|name| message.eq_ignore_ascii_case(&format!("no such function: {name}"))) =>
            {
                Self::Sql(format!(
                    "{message}; grouping sets and GROUPING() need the GROUP BY of a SELECT that is no part of a write"
                ))
            }
            _ => Self::Sql(message),
        }
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::Storage(format!(
            "cannot use a temporary file: {error}; check the free space in the peer's folder"
        ))
    }
}
