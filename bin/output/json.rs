use std::io::{self, IsTerminal, Write};

use trawl::can_drive_a_terminal;

/// JSON's own escapes leave out some characters that a terminal acts on. This spells them out too, if standard
/// output is one. It must be given whole characters.
pub(crate) struct JsonOut<'a> {
    out: &'a mut dyn Write,
    is_terminal: bool,
}

impl<'a> JsonOut<'a> {
    pub(crate) fn new(out: &'a mut dyn Write) -> Self {
        Self { out, is_terminal: io::stdout().is_terminal() }
    }
}

impl Write for JsonOut<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if !self.is_terminal {
            return self.out.write(bytes);
        }
        for character in String::from_utf8_lossy(bytes).chars() {
            if character != '\n' && can_drive_a_terminal(character) {
                write!(self.out, "\\u{:04x}", u32::from(character))?;
            } else {
                write!(self.out, "{character}")?;
            }
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_terminal_gets_the_same_value_without_control_characters() {
        let (text, mut shown) = ("é\u{9b}31m\u{7f}\u{202e}\u{1b}", Vec::new());
        writeln!(JsonOut { out: &mut shown, is_terminal: true }, "{}", serde_json::json!(text)).unwrap();
        assert_eq!(shown, "\"é\\u009b31m\\u007f\\u202e\\u001b\"\n".as_bytes());
    }
}
