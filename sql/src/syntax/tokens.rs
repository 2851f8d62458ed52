use std::ops::{Deref, Range};

use sqlite3_parser::dialect::TokenType::{self, *};
use sqlite3_parser::lexer::Scanner;
use sqlite3_parser::lexer::sql::Tokenizer;

use super::unquote;
use crate::base::Error;
use crate::base::limits::{MIB, NESTING, SQL_BYTES};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Token<'a> {
    pub(crate) kind: TokenType,
    pub(crate) text: &'a str,
    pub(crate) start: usize,
}

/// The tokens of some SQL, without spaces and comments.
pub(crate) struct Tokens<'a> {
    source: &'a str,
    tokens: Vec<Token<'a>>,
}

impl Token<'_> {
    pub(crate) fn end(&self) -> usize {
        self.start + self.text.len()
    }

    pub(crate) fn is_natural(&self) -> bool {
        self.kind == TK_JOIN_KW && self.text.eq_ignore_ascii_case("natural")
    }

    /// What the token names, in lower case, if it is a name. SQLite takes most keywords and even
    /// strings as names, so no kind of token is ruled out here.
    pub(crate) fn name(&self) -> String {
        unquote(self.text).to_ascii_lowercase()
    }
}

impl<'a> Tokens<'a> {
    /// Reads as far as the text can be read, and says whether that was short of its end.
    pub(crate) fn scan(source: &'a str) -> (Self, bool) {
        let mut scanner = Scanner::new(Tokenizer::new());
        let mut tokens = Vec::new();
        let stopped_early = loop {
            match scanner.scan(source.as_bytes()) {
                Ok((start, Some((_, kind)), end)) => match source.get(start..end) {
                    Some(text) => tokens.push(Token { kind, text, start }),
                    None => break true,
                },
                Ok((_, None, _)) => break false,
                Err(_) => break true,
            }
        };
        (Self { source, tokens }, stopped_early)
    }

    pub(crate) fn scan_whole(source: &'a str) -> Result<Self, Error> {
        let (tokens, stopped_early) = Self::scan(source);
        if stopped_early {
            let rest: String =
                source[tokens.last().map_or(0, Token::end)..].trim_start().chars().take(40).collect();
            return Err(Error::Sql(format!("unrecognized token: {rest}")));
        }
        Ok(tokens)
    }

    /// The tokens of exactly one statement that is within the limits. There is at least one.
    pub(crate) fn of_statement(sql: &'a str) -> Result<Self, Error> {
        if sql.len() > SQL_BYTES {
            let limit = SQL_BYTES / MIB;
            return Err(Error::Limit(format!(
                "a statement may take {limit} MiB; use parameters or an import"
            )));
        }
        if sql.contains('\0') {
            return Err(Error::Sql(
                "the statement contains a NUL character; pass such text as a parameter".into(),
            ));
        }
        let mut tokens = Self::scan_whole(sql)?;
        tokens.tokens.drain(..tokens.iter().take_while(|token| token.kind == TK_SEMI).count());
        let end = tokens.statement_end(0).unwrap_or(tokens.len());
        if tokens[end..].iter().any(|token| token.kind != TK_SEMI) {
            return Err(Error::Sql("this is more than one statement; send them one at a time".into()));
        }
        tokens.tokens.truncate(end);
        if tokens.is_empty() {
            return Err(Error::Sql("there is no statement to run".into()));
        }
        if tokens.depths().any(|depth| depth > NESTING) {
            return Err(Error::Limit(format!(
                "parentheses may be nested {NESTING} deep; flatten the statement"
            )));
        }
        Ok(tokens)
    }

    /// The kind of a token, or `TK_EOF` beyond either end.
    pub(crate) fn kind(&self, at: usize) -> TokenType {
        self.get(at).map_or(TK_EOF, |token| token.kind)
    }

    pub(crate) fn kind_before(&self, at: usize) -> TokenType {
        self.kind(at.wrapping_sub(1))
    }

    /// The semicolon that ends the statement beginning at `first`.
    pub(crate) fn statement_end(&self, first: usize) -> Option<usize> {
        let is_trigger = self.kind(first) == TK_CREATE && (1..=2).any(|n| self.kind(first + n) == TK_TRIGGER);
        let follows_body = |at| self.kind_before(at) == TK_END && self.kind_before(at - 1) == TK_SEMI;
        (first..self.len()).find(|&at| self.kind(at) == TK_SEMI && (!is_trigger || follows_body(at)))
    }

    /// For each token, how many parentheses are open after it.
    pub(crate) fn depths(&self) -> impl Iterator<Item = usize> {
        self.iter().scan(0_usize, |depth, token| {
            match token.kind {
                TK_LP => *depth += 1,
                TK_RP => *depth = depth.saturating_sub(1),
                _ => {}
            }
            Some(*depth)
        })
    }

    /// The lower-case name at every place where a table could be read. It errs on the side of too many.
    pub(crate) fn table_references(&self) -> Vec<String> {
        let names = self
            .table_places()
            .into_iter()
            .filter(|at| self.kind(at + 1) != TK_DOT && self.kind(*at) != TK_LP);
        names.map(|at| self[at].name()).collect()
    }

    /// The lower-case names that the `WITH` clause at its beginning defines.
    pub(crate) fn common_tables(&self) -> Vec<String> {
        let first = 1 + usize::from(self.kind(1) == TK_RECURSIVE);
        let end = if self.kind(0) == TK_WITH { self.len() } else { 0 };
        let clause =
            self.outermost(first..end).take_while(|at| !matches!(self.kind(*at), TK_SELECT | TK_VALUES));
        clause
            .filter(|at| *at == first || self.kind_before(*at) == TK_COMMA)
            .map(|at| self[at].name())
            .collect()
    }

    /// Whether a parenthesis that begins no subquery stands in a table's place. It errs on the side of yes.
    pub(crate) fn has_parenthesised_join(&self) -> bool {
        let is_join = |at: usize| {
            !matches!(self.kind(at + 1), TK_SELECT | TK_VALUES | TK_WITH) && self.kind_before(at) != TK_IN
        };
        let has_join_inside =
            |at: usize| (at..self.after(at)).any(|at| matches!(self.kind(at), TK_JOIN | TK_COMMA));
        self.table_places().into_iter().any(|at| self.kind(at) == TK_LP && is_join(at) && has_join_inside(at))
    }

    fn table_places(&self) -> Vec<usize> {
        let mut places = Vec::new();
        let (mut in_from, mut outer) = (false, Vec::new());
        for (at, token) in self.iter().enumerate() {
            let could_be_table = match self.kind_before(at) {
                TK_FROM | TK_JOIN | TK_IN => true,
                TK_COMMA | TK_LP => in_from,
                TK_DOT => at >= 2 && self[at - 2].name() == "main",
                _ => false,
            };
            places.extend(could_be_table.then_some(at));
            match token.kind {
                TK_FROM | TK_JOIN => in_from = true,
                TK_SELECT | TK_VALUES | TK_WHERE | TK_GROUP | TK_HAVING | TK_ORDER | TK_LIMIT => {
                    in_from = false
                }
                TK_LP => outer.push(in_from),
                TK_RP => in_from = outer.pop().unwrap_or(false),
                _ => {}
            }
        }
        places
    }

    /// The text of a run of tokens.
    pub(crate) fn text(&self, run: Range<usize>) -> &'a str {
        let run = &self.tokens[run];
        run.first().zip(run.last()).map_or("", |(first, last)| &self.source[first.start..last.end()])
    }

    /// Whether a join may compare columns by name, which SQLite does without asking its authorizer.
    pub(crate) fn joins_by_name(&self) -> bool {
        self.iter().any(|token| token.kind == TK_USING || token.is_natural())
    }

    /// The statement's text with some runs of tokens replaced. The runs must not overlap.
    pub(crate) fn rewrite(&self, edits: Vec<(Range<usize>, String)>) -> String {
        self.rewrite_run(0..self.len(), edits)
    }

    /// The same for a part of it. An edit that overlaps another or the part's end is left out.
    pub(crate) fn rewrite_run(&self, whole: Range<usize>, mut edits: Vec<(Range<usize>, String)>) -> String {
        edits.sort_by_key(|(run, _)| run.start);
        let kept = &self.tokens[whole.clone()];
        let (mut text, mut copied) = (String::new(), kept.first().map_or(0, |token| token.start));
        for (run, replacement) in edits.into_iter().filter(|(run, _)| run.end <= whole.end) {
            let Some(between) = self.source.get(copied..self[run.start].start) else { continue };
            text.extend([between, &replacement]);
            copied = self[run.end - 1].end();
        }
        text + &self.source[copied..kept.last().map_or(copied, Token::end)]
    }
}

impl<'a> Deref for Tokens<'a> {
    type Target = [Token<'a>];

    fn deref(&self) -> &Self::Target {
        &self.tokens
    }
}
