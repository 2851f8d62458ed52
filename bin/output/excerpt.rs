//! Points at a place in a statement.

use unicode_width::UnicodeWidthStr;

use super::printable;

/// Characters that are shown on each side of the place.
const CONTEXT: usize = 50;

/// Two lines: the part of `sql` around the character at `position`, which counts from 1, and a mark under that.
pub(crate) fn excerpt(sql: &str, position: usize) -> String {
    let offset = sql.char_indices().nth(position.saturating_sub(1)).map_or(sql.len(), |(offset, _)| offset);
    let (before, after) = (
        sql[..offset].rsplit('\n').next().unwrap_or_default(),
        sql[offset..].lines().next().unwrap_or_default(),
    );
    let cut = before.char_indices().nth_back(CONTEXT).map_or(0, |(offset, _)| offset);
    let shown = |text: &str| printable(&text.replace('\t', " ")).into_owned();
    let before = format!("{}{}", if cut > 0 { "..." } else { "" }, shown(&before[cut..]));
    format!(
        "  {before}{}\n  {}^",
        shown(&after.chars().take(CONTEXT).collect::<String>()),
        " ".repeat(before.width())
    )
}
