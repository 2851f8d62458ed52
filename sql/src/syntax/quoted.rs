//! SQLite reads a name in double quotes as text if no column has it, so a typo gives a wrong answer.

use std::collections::BTreeSet;

use sqlite3_parser::dialect::TokenType::{TK_AS, TK_ID};

use super::spelling::misspelled;
use super::tokens::{Token, Tokens};
use super::unquote;
use crate::base::Error;

/// Bounds the comparisons of names with columns.
const MAX_COMPARISONS: usize = 1 << 20;

/// Fails if a quoted name that would be read as text is close to one of the `columns`, or to an alias. Otherwise it gives a
/// warning if there is any such name. A statement that `prepare` refuses for another reason passes.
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

    let aliases =
        (0..tokens.len()).filter(|at| tokens.kind_before(*at) == TK_AS && tokens.kind(*at) == TK_ID);
    let mut columns = columns();
    columns.extend(aliases.map(|at| unquote(tokens[at].text)));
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
