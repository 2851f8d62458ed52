//! SQL as text: tokens, statement boundaries, parameters and quoting.

mod expressions;
mod leakproof;
mod names;
mod params;
mod quoted;
mod spelling;
mod tokens;

use sqlite3_parser::dialect::TokenType::*;

pub(crate) use leakproof::BARRIER;
pub(crate) use names::{GROUP_FUNCTION, PAIR_FUNCTION, PARTIAL_SUM, RESULT_PREFIX};
pub use names::{PEER_COLUMN, ROW_ID_NAMES};
pub use params::Params;
pub(crate) use params::parameter_size;
pub(crate) use quoted::check_quoted_names;
pub use spelling::nearest;
pub(crate) use tokens::{Token, Tokens};

use crate::base::Error;

/// What a statement asks for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StatementKind<'a> {
    /// A `SELECT` over the whole network.
    Read,
    /// `EXPLAIN`, with the statement that follows it.
    Explain(&'a str),
    /// The same for `EXPLAIN ANALYZE`.
    Analyze(&'a str),
    /// A change to this peer's own database.
    Write,
}

/// Sorts one statement by its keywords, and refuses what trawl never runs.
pub fn classify(sql: &str) -> Result<StatementKind<'_>, Error> {
    let tokens = Tokens::of_statement(sql)?;
    let refuse =
        |why: &str| Err(Error::Sql(format!("{} is not allowed: {why}", tokens[0].text.to_uppercase())));
    match tokens[0].kind {
        TK_EXPLAIN => {
            let skipped = match (tokens.kind(1), tokens.kind(2)) {
                (TK_QUERY, TK_PLAN) => 3,
                (TK_ANALYZE, _) => 2,
                _ => 1,
            };
            let rest = tokens.get(skipped).map_or("", |token| &sql[token.start..]);
            if tokens.kind(skipped) == TK_EXPLAIN || classify(rest)? != StatementKind::Read {
                return Err(Error::Sql("EXPLAIN takes a SELECT; a write runs on this peer alone".into()));
            }
            Ok(if skipped == 2 { StatementKind::Analyze(rest) } else { StatementKind::Explain(rest) })
        }
        TK_INSERT | TK_REPLACE | TK_UPDATE | TK_DELETE | TK_CREATE | TK_DROP | TK_ALTER | TK_ANALYZE
        | TK_REINDEX => Ok(StatementKind::Write),
        TK_WITH => {
            let is_write = |token: &Token<'_>| matches!(token.kind, TK_INTO | TK_UPDATE | TK_DELETE);
            Ok(if tokens.iter().any(is_write) { StatementKind::Write } else { StatementKind::Read })
        }
        TK_ATTACH | TK_DETACH => refuse("a peer serves one database; start another peer for another file"),
        TK_PRAGMA | TK_VACUUM => refuse("run it on the file itself, with sqlite3"),
        TK_BEGIN | TK_COMMIT | TK_END | TK_ROLLBACK | TK_SAVEPOINT | TK_RELEASE => {
            refuse("each statement is a transaction of its own; write many rows with one INSERT or an import")
        }
        // If it is no SELECT, SQLite will say what is wrong with it.
        _ => Ok(StatementKind::Read),
    }
}

/// Cuts a script into its finished statements and the unfinished rest.
pub fn split_statements(script: &str) -> (Vec<&str>, &str) {
    let (tokens, stopped_early) = Tokens::scan(script);
    let (mut statements, mut first) = (Vec::new(), 0);
    while first < tokens.len() {
        let Some(end) = tokens.statement_end(first) else {
            return (statements, &script[tokens[first].start..]);
        };
        if end > first {
            statements.push(&script[tokens[first].start..tokens[end].start]);
        }
        first = end + 1;
    }
    (statements, if stopped_early { &script[tokens.last().map_or(0, Token::end)..] } else { "" })
}

/// Makes any text safe to use as a name in SQL.
pub fn quote_name(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// The value in SQL. `None` for text that a statement cannot hold.
pub fn literal(value: &trawl_model::Value) -> Option<String> {
    use trawl_model::Value::*;
    Some(match value {
        Null => "NULL".to_owned(),
        Integer(integer) => integer.to_string(),
        Real(real) => format!("{real:?}").replace("inf", "9e999"),
        Text(text) => quote_text(str::from_utf8(text).ok().filter(|text| !text.contains('\0'))?),
        Blob(blob) => format!("x'{}'", blob.iter().map(|byte| format!("{byte:02x}")).collect::<String>()),
    })
}

pub(crate) fn quote_text(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// The name that an identifier or a string stands for.
pub(crate) fn unquote(text: &str) -> String {
    let inner = || text.get(1..text.len() - 1).unwrap_or_default();
    match text.chars().next() {
        Some('[') => inner().to_owned(),
        Some(quote @ ('"' | '\'' | '`')) => inner().replace(&format!("{quote}{quote}"), &quote.to_string()),
        _ => text.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn statements_are_sorted_by_what_they_do() {
        assert_eq!(
            classify("with a as (select 1) select replace('a','b','c') from a;"),
            Ok(StatementKind::Read)
        );
        assert_eq!(classify("WITH a AS (SELECT 1) REPLACE INTO t SELECT * FROM a"), Ok(StatementKind::Write));
        assert_eq!(classify("explain query plan /**/ values (1)"), Ok(StatementKind::Explain("values (1)")));
        assert_eq!(classify("EXPLAIN ANALYZE SELECT 1"), Ok(StatementKind::Analyze("SELECT 1")));
        for refused in
            ["", " ; ", "begin", "pragma foo", "select 1; select 2", "explain", "explain delete from t"]
        {
            assert!(matches!(classify(refused), Err(Error::Sql(_))), "{refused}");
        }
    }

    #[test]
    fn scripts_split_at_semicolons_outside_strings_and_triggers() {
        let trigger = "CREATE TRIGGER x AFTER INSERT ON t BEGIN SELECT CASE 1 WHEN 1 THEN 2 END; END";
        let script = format!("SELECT ';';; {trigger}; -- note\nSELECT 'open;");
        assert_eq!(split_statements(&script), (vec!["SELECT ';'", trigger], "SELECT 'open;"));
        assert_eq!(split_statements("SELECT 1; -- done"), (vec!["SELECT 1"], ""));
        assert_eq!(split_statements("SELECT 1; 'open"), (vec!["SELECT 1"], " 'open"));
    }
}
