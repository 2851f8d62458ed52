use std::borrow::Cow;

pub fn can_drive_a_terminal(character: char) -> bool {
    // The two ranges are the marks that reorder bidirectional text.
    character.is_control() || matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Spells out the characters that [could](can_drive_a_terminal).
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(can_drive_a_terminal) {
        return text.into();
    }
    text.chars()
        .map(|c| if can_drive_a_terminal(c) { c.escape_default().to_string() } else { c.to_string() })
        .collect()
}
