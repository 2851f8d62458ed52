/// Why the daemon turned a client's request down.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(transparent)]
    Statement(#[from] trawl_sql::Error),
    /// An error in the SQL, whose place is known. It counts characters from 1.
    #[error("{message}")]
    Placed { message: String, position: usize },
    #[error("{0}")]
    BadRequest(String),
    #[error("{0}")]
    NotFound(String),
    #[error(
        "the token is missing or wrong, or its session has ended; send `Authorization: Bearer TOKEN` with a user's, or the one in endpoint.json"
    )]
    Unauthorized,
    #[error("that sign-in code is wrong, used or too old; `trawl console` gives a new one")]
    SpentCode,
    /// What this client, or this peer's role, may not do.
    #[error("{0}")]
    Forbidden(String),
    #[error("this peer is handling too many requests; try again shortly")]
    Overloaded,
    #[error("the query was cancelled")]
    Cancelled,
}

impl From<crate::transfer::import::Error> for Error {
    fn from(error: crate::transfer::import::Error) -> Self {
        match error {
            crate::transfer::import::Error::Input(message) => Self::BadRequest(message),
            crate::transfer::import::Error::Database(error) => Self::Statement(error),
        }
    }
}
