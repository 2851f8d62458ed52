//! Errors and notices, as a PostgreSQL client gets them.

use pgwire::error::ErrorInfo;
use pgwire::messages::PgWireBackendMessage as Backend;
use trawl_sql::Error as Statement;

use crate::error::Error;

#[derive(Debug)]
pub(super) struct Failure {
    /// The SQLSTATE.
    pub(super) code: &'static str,
    pub(super) message: String,
    pub(super) detail: Option<String>,
    /// In characters from 1.
    pub(super) position: Option<usize>,
}

impl Failure {
    pub(super) fn new(code: &'static str, message: impl Into<String>) -> Self {
        Self { code, message: message.into(), detail: None, position: None }
    }

    pub(super) fn unsupported(message: impl Into<String>) -> Self {
        Self::new("0A000", message)
    }

    pub(super) fn cancelled() -> Self {
        Self::new("57014", "canceling statement due to user request")
    }
}

pub(super) fn warning(message: &str) -> Backend {
    Backend::NoticeResponse(ErrorInfo::new("WARNING".to_owned(), "01000".to_owned(), plain(message)).into())
}

/// A message may quote data. A NUL would end the field early, and psql prints the other control characters as they are.
fn plain(text: &str) -> String {
    text.chars()
        .map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() })
        .collect()
}

impl From<Failure> for ErrorInfo {
    fn from(Failure { code, message, detail, position }: Failure) -> Self {
        let mut info = Self::new("ERROR".to_owned(), code.to_owned(), plain(&message));
        (info.detail, info.position) = (detail, position.map(|position| position.to_string()));
        info
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let message = error.to_string();
        let by_words = [
            ("no such table", "42P01"),
            ("no such column", "42703"),
            ("no such function", "42883"),
            ("syntax error", "42601"),
            ("unrecognized token", "42601"),
            ("already exists", "42P07"),
            ("UNIQUE constraint", "23505"),
            ("NOT NULL constraint", "23502"),
            ("CHECK constraint", "23514"),
            ("integer overflow", "22003"),
        ];
        let code = match error {
            Error::Statement(Statement::Limit(_)) => "54000",
            Error::Statement(Statement::Timeout) => "57014",
            Error::Statement(Statement::Busy) => "55P03",
            Error::Statement(Statement::Storage(_)) => "58030",
            Error::Overloaded => "53000",
            _ => by_words
                .into_iter()
                .find(|(words, _)| message.contains(words))
                .map_or("42000", |(_, code)| code),
        };
        let position = if let Error::Placed { position, .. } = error { Some(position) } else { None };
        Self { position, ..Self::new(code, message) }
    }
}

impl From<Statement> for Failure {
    fn from(error: Statement) -> Self {
        Error::from(error).into()
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        Self::new("08006", error.to_string())
    }
}
