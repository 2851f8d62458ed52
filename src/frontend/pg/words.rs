//! A statement as a PostgreSQL client spells it, cut into words. SQLite's own tokenizer stops at `::`.

use std::sync::LazyLock;

use regex_lite::Regex;

static WORD: LazyLock<Option<Regex>> = LazyLock::new(|| {
    let words = [
        r"--[^\n]*",
        r"/\*.*?\*/",
        r"'(?:[^']|'')*'",
        r#""(?:[^"]|"")*""#,
        r"`[^`]*`",
        r"[\w$\x{80}-\x{10FFFF}]+",
        r"::|!~\*?|~\*?|\S",
    ];
    Regex::new(&format!("(?s){}", words.join("|"))).ok()
});

#[derive(Clone, Copy)]
pub(super) struct Word<'a> {
    pub(super) text: &'a str,
    pub(super) start: usize,
}

impl Word<'_> {
    pub(super) fn is(&self, text: &str) -> bool {
        self.text.eq_ignore_ascii_case(text)
    }

    /// What a name or a string stands for.
    pub(super) fn value(&self) -> String {
        match self.text.chars().next() {
            Some(quote @ ('\'' | '"')) if self.text.len() > 1 => {
                self.text[1..self.text.len() - 1].replace(&format!("{quote}{quote}"), &quote.to_string())
            }
            _ => self.text.to_owned(),
        }
    }

    /// The `n` of `$n`.
    fn parameter(&self) -> Option<u16> {
        self.text.strip_prefix('$')?.parse().ok()
    }
}

/// Without comments.
pub(super) fn split(sql: &str) -> Vec<Word<'_>> {
    let words = WORD
        .iter()
        .flat_map(|word| word.find_iter(sql))
        .map(|found| Word { text: found.as_str(), start: found.start() });
    words.filter(|word| !word.text.starts_with("--") && !word.text.starts_with("/*")).collect()
}

/// Spells parameters as SQLite does, blanks out the schema `public`, and counts the parameters. Every character keeps its
/// place, so that an error's position holds for the original.
pub(super) fn rewrite(sql: &str, words: &[Word<'_>]) -> (String, usize) {
    let (mut text, mut count) = (sql.to_owned(), 0);
    for (at, word) in words.iter().enumerate() {
        if let Some(number) = word.parameter() {
            count = count.max(number.into());
            text.replace_range(word.start..=word.start, "?");
        } else if let Some(dot) =
            words.get(at + 1).filter(|next| next.is(".") && (word.is("public") || word.is("\"public\"")))
        {
            text.replace_range(word.start..=dot.start, &" ".repeat(dot.start + 1 - word.start));
        }
    }
    (text, count)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_parameters_and_the_schema_are_rewritten() {
        let sql = "SELECT $2, '$1 it''s public.', a$3 /* $4 */ FROM \"public\".t -- $5";
        let wanted = "SELECT ?2, '$1 it''s public.', a$3 /* $4 */ FROM          t -- $5";
        assert_eq!(rewrite(sql, &split(sql)), (wanted.to_owned(), 2));
    }
}
