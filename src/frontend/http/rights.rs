//! What each route needs of its caller. One that is not listed needs the peer's own token.

use axum::http::Method;

use crate::frontend::service::Caller;

#[derive(Clone, Copy)]
enum Need {
    /// Any client. The service refuses a read-only user's write, and keeps each user to its own work.
    Read,
    Write,
    /// Anyone's token, but no session, which could outlast its end by making another.
    Token,
    /// The peer's own token, or a console session made with that.
    Operator,
    OwnToken,
}

fn need(method: &Method, path: &str) -> Need {
    let segments: Vec<&str> = path.split('/').skip(1).collect();
    let method = if method == Method::HEAD { "GET" } else { method.as_str() };
    match (method, &segments[..]) {
        ("GET", ["metrics"] | ["v1", "status" | "peers" | "ping" | "route" | "overlay" | "balance"])
        | ("GET", ["v1", "schema" | "keys" | "indexes" | "views" | "follows" | "activity"])
        | ("GET", ["v1", "running" | "follows", _] | ["v1", "follows", _, "answer"])
        | ("DELETE", ["v1", "running" | "follows" | "activity", _])
        | ("POST", ["v1", "query" | "follows"] | ["v1", "views", "estimate"]) => Need::Read,
        ("POST", ["v1", "import"]) => Need::Write,
        ("POST", ["v1", "console"]) => Need::Token,
        // Sharing would open the owner's other tables to a user, and advice tells what others have asked.
        ("POST", ["v1", "share" | "unshare" | "keys" | "indexes" | "views" | "balance"])
        | ("POST", ["v1", "share" | "keys", "suggest"] | ["v1", "keys" | "indexes" | "views", "drop"])
        | ("POST", ["v1", "tables", "owners"] | ["v1", "indexes", "auto"] | ["v1", "views", "advise"])
        | ("GET", ["v1", "audit" | "grants"]) => Need::Operator,
        _ => Need::OwnToken,
    }
}

/// The error says who may not do what, and the remedy.
pub(super) fn check(caller: &Caller, is_session: bool, method: &Method, path: &str) -> Result<(), String> {
    let (who, remedy) = match (need(method, path), caller.user()) {
        (Need::Write, Some(user)) if !caller.may_write() => {
            (format!("the user {user}, who is read-only,"), "use a user that may write")
        }
        (Need::Operator | Need::OwnToken, Some(user)) => {
            (format!("the user {user}"), "that takes the peer's own token")
        }
        (Need::Token, _) if is_session => ("a console session".to_owned(), "use the token itself"),
        (Need::OwnToken, None) if is_session => {
            ("a console session".to_owned(), "use the token in endpoint.json")
        }
        _ => return Ok(()),
    };
    Err(format!("{who} may not {method} {path:.100}; {remedy}"))
}
