//! Errors and notices, as a PostgreSQL client gets them.

use pgwire::error::ErrorInfo;
use pgwire::messages::PgWireBackendMessage as Backend;
use trawl_sql::Error as Statement;

use super::words;
use crate::frontend::error::Error;
use crate::util::printable;

#[derive(Debug)]
pub(super) struct Failure {
    /// The SQLSTATE.
    pub(super) code: &'static str,
    pub(super) message: String,
    pub(super) detail: Option<String>,
    /// In characters from 1.
    pub(super) position: Option<usize>,
    /// The function of PostgreSQL's that would have raised it.
    routine: Option<&'static str>,
}

impl Failure {
    pub(super) fn new(code: &'static str, message: impl Into<String>) -> Self {
        Self { code, message: message.into(), detail: None, position: None, routine: None }
    }

    pub(super) fn with_detail(self, detail: impl Into<String>) -> Self {
        Self { detail: Some(detail.into()), ..self }
    }

    pub(super) fn unsupported(message: impl Into<String>) -> Self {
        Self::new("0A000", message)
    }

    /// Drivers know this error by its routine, prepare the statement again and repeat it. So nothing may have been written.
    pub(super) fn changed_result(cause: &str) -> Self {
        Self {
            detail: Some(format!("{cause}. Prepare the statement again.")),
            routine: Some("RevalidateCachedQuery"),
            ..Self::unsupported("cached plan must not change result type")
        }
    }

    pub(super) fn cancelled() -> Self {
        Self::new("57014", "canceling statement due to user request")
    }
}

pub(super) fn warning(message: &str) -> Backend {
    Backend::NoticeResponse(ErrorInfo::new("WARNING".to_owned(), "01000".to_owned(), plain(message)).into())
}

/// SQLite tells these apart by their words alone: how the message begins, and what follows the name in it. What it
/// quotes must not count.
const SQLITE_ERRORS: [(&str, &str, &str); 13] = [
    ("no such table: ", "", "42P01"),
    ("no such column: ", "", "42703"),
    ("table ", " has no column named ", "42703"),
    ("no such function: ", "", "42883"),
    ("near \"", "\": syntax error", "42601"),
    ("unrecognized token: ", "", "42601"),
    ("incomplete input", "", "42601"),
    ("ambiguous column name: ", "", "42702"),
    ("FOREIGN KEY constraint failed", "", "23503"),
    ("UNIQUE constraint failed", "", "23505"),
    ("NOT NULL constraint failed", "", "23502"),
    ("CHECK constraint failed", "", "23514"),
    ("integer overflow", "", "22003"),
];

fn code_of(message: &str) -> &'static str {
    // Here a table's name keeps its quotes, so it is one word whatever it says.
    let is_taken =
        |rest: &str| rest.strip_suffix(" already exists").is_some_and(|name| words::split(name).len() == 1);
    if ["table ", "view "].iter().filter_map(|start| message.strip_prefix(start)).any(is_taken)
        || (message.starts_with("index ") && message.ends_with(" already exists"))
    {
        return "42P07";
    }
    let is_it = |(start, later, _): &(&str, &str, _)| {
        message.strip_prefix(start).is_some_and(|rest| rest.contains(later))
    };
    SQLITE_ERRORS.into_iter().find(is_it).map_or("42000", |(.., code)| code)
}

/// A message may quote data. A NUL would end the field early, and psql prints the other control characters as they are.
fn plain(text: &str) -> String {
    printable(text).into_owned()
}

impl From<Failure> for ErrorInfo {
    fn from(Failure { code, message, detail, position, routine }: Failure) -> Self {
        let mut info = Self::new("ERROR".to_owned(), code.to_owned(), plain(&message));
        (info.detail, info.position) =
            (detail.as_deref().map(plain), position.map(|position| position.to_string()));
        info.routine = routine.map(str::to_owned);
        info
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let message = error.to_string();

        let code = match error {
            Error::Statement(Statement::Limit(_)) => "54000",
            Error::Statement(Statement::Timeout) | Error::Cancelled => "57014",
            Error::Statement(Statement::Busy) => "55P03",
            Error::Statement(Statement::Storage(_)) => "58030",
            Error::Forbidden(_) => "42501",
            Error::Overloaded => "53000",
            Error::Statement(Statement::Sql(_)) | Error::Placed { .. } => code_of(&message),
            _ => "42000",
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_a_message_quotes_neither_picks_its_code_nor_drives_the_terminal() {
        assert_eq!(code_of("near \"no such table: x\": syntax error"), "42601");
        assert_eq!(code_of("CHECK constraint failed: note <> 'syntax error'"), "23514");
        assert_eq!(code_of("bad JSON path: 'no such column: x'"), "42000");
        assert_eq!(code_of("table \"a has no column named b\" already exists"), "42P07");
        assert_eq!(code_of("table a has no column named b already exists"), "42703");
        assert_eq!(code_of("table a already exists has 2 columns but 1 values were supplied"), "42000");
        assert_eq!(Failure::from(Error::BadRequest("no such table: x".into())).code, "42000");
        assert_eq!(ErrorInfo::from(Failure::unsupported("a\0\u{202e}")).message, r"a\u{0}\u{202e}");
    }
}
