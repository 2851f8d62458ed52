//! Errors as HTTP replies.

use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use trawl_sql::Error as Statement;

use crate::frontend::api::{Failure, FailureDetail};
use crate::frontend::error::Error;

/// Goes with a reply of 403, and has the reason for the audit log.
#[derive(Clone)]
pub(super) struct Refused(pub(super) String);

pub(super) fn respond(status: StatusCode, code: &str, message: String) -> Response {
    (status, Json(Failure { error: FailureDetail { code: code.to_owned(), message, position: None } }))
        .into_response()
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let (status, error) = self.describe();
        let refused = (status == StatusCode::FORBIDDEN).then(|| Extension(Refused(error.message.clone())));
        (status, refused, Json(Failure { error })).into_response()
    }
}

impl Error {
    pub(in crate::frontend) fn describe(self) -> (StatusCode, FailureDetail) {
        let (status, code) = match &self {
            Self::Placed { .. } | Self::Statement(Statement::Sql(_)) => (StatusCode::BAD_REQUEST, "sql"),
            Self::Statement(Statement::Limit(_)) => (StatusCode::BAD_REQUEST, "limit"),
            Self::Statement(Statement::Timeout) => (StatusCode::GATEWAY_TIMEOUT, "timeout"),
            Self::Statement(Statement::Busy) => (StatusCode::SERVICE_UNAVAILABLE, "busy"),
            Self::Statement(Statement::Storage(_)) => (StatusCode::INTERNAL_SERVER_ERROR, "storage"),
            Self::BadRequest(_) => (StatusCode::BAD_REQUEST, "bad_request"),
            Self::NotFound(_) => (StatusCode::NOT_FOUND, "not_found"),
            Self::Unauthorized | Self::SpentCode => (StatusCode::UNAUTHORIZED, "unauthorized"),
            Self::Forbidden(_) => (StatusCode::FORBIDDEN, "forbidden"),
            Self::Cancelled => (StatusCode::CONFLICT, "cancelled"),
            Self::Overloaded => (StatusCode::SERVICE_UNAVAILABLE, "overloaded"),
        };
        let position = if let Self::Placed { position, .. } = self { Some(position) } else { None };
        let error = FailureDetail { code: code.to_owned(), message: self.to_string(), position };
        (status, error)
    }
}
