//! SQLite reads a name in double quotes as text if no column has it, so a typo gives a wrong answer.

use std::collections::BTreeSet;

use sqlite3_parser::dialect::TokenType::*;

use super::spelling::misspelled;
use super::tokens::{Token, Tokens};
use super::{PEER_COLUMN, unquote};
use crate::base::Error;

/// Bounds the comparisons of names with columns.
const MAX_COMPARISONS: usize = 1 << 20;

/// Fails if a quoted name that would be read as text is close to one of the `columns`, to a hidden column or to a name that
/// the statement defines. Otherwise it gives a warning if there is any such name.
/// A statement that `prepare` refuses for another reason passes.
pub(crate) fn check_quoted_names(
    tokens: &Tokens<'_>,
    columns: impl FnOnce() -> Vec<String>,
    prepare: impl Fn(&str) -> Result<(), Error>,
) -> Result<Option<String>, Error> {
    let is_quoted = |token: &&Token<'_>| token.kind == TK_ID && token.text.starts_with('"');
    // In backticks a name is never text.
    let first_unknown = |names: &BTreeSet<String>| {
        let chosen =
            (0..).zip(tokens.iter()).filter(|(_, token)| is_quoted(token) && names.contains(&token.name()));
        let in_backticks = |token: &Token<'_>| format!("`{}`", unquote(token.text).replace('`', "``"));
        let edits: Vec<_> = chosen.map(|(at, token)| (at..at + 1, in_backticks(token))).collect();
        let Some(Err(Error::Sql(message))) = (!edits.is_empty()).then(|| prepare(&tokens.rewrite(edits)))
        else {
            return None;
        };
        let (_, name) = message.split_once("no such column: ")?;
        names.contains(&name.to_ascii_lowercase()).then(|| name.to_owned())
    };
    let mut names: BTreeSet<String> = tokens.iter().filter(is_quoted).map(Token::name).collect();
    let Some(unknown) = first_unknown(&names) else { return Ok(None) };

    let mut columns = columns();
    columns.extend([PEER_COLUMN, "rowid"].map(str::to_owned));
    columns.extend(defined_names(tokens).map(|at| unquote(tokens[at].text)));
    if names.len().saturating_mul(columns.len()) > MAX_COMPARISONS {
        return Err(Error::Sql(format!("no such column: {unknown}; text goes in single quotes")));
    }
    names.retain(|name| misspelled(name, &columns).is_some());
    match first_unknown(&names) {
        Some(name) => {
            let meant = misspelled(&name, &columns).filter(|column| !column.eq_ignore_ascii_case(&name));
            let offer = meant.map(|column| format!("; did you mean {column}?")).unwrap_or_default();
            Err(Error::Sql(format!("no such column: {name}; text goes in single quotes{offer}")))
        }
        None => Ok(Some(format!(
            "no column is named \"{unknown}\", so it was read as text; check the name, or put text in single quotes"
        ))),
    }
}

/// The places of aliases, and of the columns of a new table, view or common table.
fn defined_names(tokens: &Tokens<'_>) -> impl Iterator<Item = usize> {
    let selects = tokens.iter().any(|token| token.kind == TK_SELECT);
    let first_list = tokens.iter().position(|token| matches!(token.kind, TK_LP | TK_AS));
    let creates_table = tokens.kind(0) == TK_CREATE && tokens.kind(1) == TK_TABLE;
    let (mut lists, mut places) = (Vec::<(usize, Vec<usize>)>::new(), Vec::new());
    for (at, token) in tokens.iter().enumerate() {
        let (before, after) = (tokens.kind_before(at), tokens.kind(at + 1));
        match token.kind {
            TK_LP => lists.push((at, Vec::new())),
            TK_RP => {
                let Some((start, items)) = lists.pop() else { continue };
                let precedes_query = after == TK_AS
                    && matches!(
                        tokens.kind(at + 2),
                        TK_LP | TK_NOT | TK_MATERIALIZED | TK_SELECT | TK_VALUES | TK_WITH
                    );
                if precedes_query || (creates_table && first_list == Some(start)) {
                    places.extend(items);
                }
            }
            TK_CHECK | TK_CONSTRAINT | TK_FOREIGN | TK_PRIMARY | TK_UNIQUE | TK_COLUMNKW => {}
            _ if matches!(before, TK_LP | TK_COMMA) => {
                lists.last_mut().into_iter().for_each(|(_, items)| items.push(at))
            }
            _ if matches!(before, TK_ADD | TK_COLUMNKW) => places.push(at),
            TK_ID => {
                let follows_value =
                    matches!(before, TK_ID | TK_RP | TK_END | TK_NULL | TK_STRING | TK_INTEGER | TK_FLOAT);
                let is_bare_alias = selects && follows_value && matches!(after, TK_COMMA | TK_FROM | TK_RP);
                places.extend((before == TK_AS || is_bare_alias).then_some(at));
            }
            _ => {}
        }
    }
    places.into_iter()
}
