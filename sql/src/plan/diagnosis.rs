//! Where in a statement an error lies, and what may have been meant.

use std::collections::BTreeSet;

use rusqlite::Connection;
use sqlite3_parser::dialect::TokenType::{TK_DOT, TK_LP};

use crate::schema::Schema;
use crate::sqlite::function_names;
use crate::syntax::{PEER_COLUMN, Token, Tokens, nearest};

#[derive(Debug, Default, PartialEq)]
pub struct Diagnosis {
    /// In bytes.
    pub offset: Option<usize>,
    pub nearest: Option<String>,
}

/// `message` is that of an [`Error::Sql`](crate::Error::Sql) for this statement.
pub fn diagnose(sql: &str, message: &str, schema: &Schema) -> Diagnosis {
    let (tokens, stopped_early) = Tokens::scan(sql);
    let named = |prefix: &str| {
        Some(message.split_once(prefix)?.1.split("; ").next()?.split(" - ").next()?.trim_matches('"'))
    };
    let (name, candidates): (&str, Vec<String>) = if let Some(name) = named("no such table: ") {
        (name, schema.names().collect())
    } else if let Some(name) = named("no such column: ").or_else(|| named("has no column named ")) {
        let tables = tokens.iter().map(Token::name).collect::<BTreeSet<_>>().into_iter();
        let columns = tables.filter_map(|name| schema.table(&name)).flat_map(|table| &table.columns);
        (name, columns.map(|column| column.name.clone()).chain([PEER_COLUMN.to_owned()]).collect())
    } else if let Some(name) = named("no such function: ") {
        (name, function_names().collect())
    } else if let Some(name) = named("ambiguous column name: ") {
        (name, Vec::new())
    } else {
        let end = tokens.last().map_or(0, Token::end);
        let offset = match message {
            _ if stopped_early => Some(sql.len() - sql[end..].trim_start().len()),
            "incomplete input" => Some(end),
            _ => syntax_error_at(sql, message),
        };
        return Diagnosis { offset, nearest: None };
    };
    let (qualifier, last) =
        name.rsplit_once('.').map_or((None, name), |(qualifier, last)| (Some(qualifier), last));
    let is_it = |at: &usize| {
        let is_qualified = qualifier.is_some_and(|qualifier| qualifier != "main");
        tokens[*at].name().eq_ignore_ascii_case(last)
            && (tokens.kind_before(*at) == TK_DOT) == is_qualified
            && (!message.contains("function") || tokens.kind(at + 1) == TK_LP)
    };
    Diagnosis {
        offset: (0..tokens.len()).find(is_it).map(|at| tokens[at].start),
        nearest: nearest(last, candidates).filter(|_| !message.contains("; did you mean ")),
    }
}

/// SQLite finds those before it looks for any table.
fn syntax_error_at(sql: &str, message: &str) -> Option<usize> {
    message.ends_with("syntax error").then_some(())?;
    match Connection::open_in_memory().ok()?.prepare(sql) {
        Err(rusqlite::Error::SqlInputError { msg, offset, .. }) if msg == message => {
            usize::try_from(offset).ok().filter(|offset| sql.is_char_boundary(*offset))
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use trawl_model::{Affinity, Column, Table};

    use super::*;
    use crate::base::Deadline;
    use crate::plan::Query;
    use crate::syntax::Params;

    #[test]
    fn an_error_is_placed_and_the_nearest_name_is_offered() {
        let columns = ["o_price", "city"].map(|name| Column::new(name, Affinity::Text)).to_vec();
        let schema = Schema::new([("p", &[Table { name: "orders".into(), columns }][..])]);
        for (sql, rest, meant) in [
            ("SELECT 'é', citty FROM orders", "citty FROM orders", Some("city")),
            ("SELECT 1 price, o.price FROM orders o", "price FROM orders o", Some("o_price")),
            ("SELECT * FROM odrers", "odrers", Some("orders")),
            ("SELECT coutn(*) FROM orders", "coutn(*) FROM orders", Some("count")),
            ("SELECT zzz FROM orders", "zzz FROM orders", None),
            ("SELECT now()", "now()", None),
            ("SELECT city, o_price, , 1 FROM orders", ", 1 FROM orders", None),
            ("SELECT city FROM orders WHERE city = 'x", "'x", None),
            ("SELECT city FROM", "", None),
        ] {
            let deadline = Deadline::new(std::time::Duration::MAX);
            let error =
                Query::prepare(sql, &Params::default(), &schema, &deadline).err().unwrap().to_string();
            let Diagnosis { offset, nearest } = diagnose(sql, &error, &schema);
            assert_eq!((offset.map(|at| &sql[at..]), nearest.as_deref()), (Some(rest), meant), "{error}");
        }
    }
}
