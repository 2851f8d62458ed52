const MAX_BYTES: usize = 2048;

/// For keeping text of any length in a list or a log.
pub(crate) fn abridged(text: &str) -> String {
    if text.len() <= MAX_BYTES {
        return text.to_owned();
    }
    format!("{}… ({} bytes in all)", &text[..text.floor_char_boundary(MAX_BYTES)], text.len())
}
