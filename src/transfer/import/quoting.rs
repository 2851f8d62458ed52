//! Notices quotes that may be mere characters. The CSV reader would drop them, or join lines, without a word.

use super::Quotes;

#[derive(Clone, Copy, PartialEq)]
enum Place {
    BeforeField,
    Unquoted,
    Quoted {
        has_delimiter: bool,
        has_line_end: bool,
    },
    /// It ends the field, unless another follows.
    AtQuote {
        has_delimiter: bool,
        has_line_end: bool,
    },
    AfterField,
}

pub(super) struct Quoting {
    delimiter: u8,
    /// Many programs write TSV without any quoting.
    may_be_unquoted: bool,
    place: Place,
}

impl Quoting {
    /// `None` if quotes are known to mean nothing.
    pub(super) fn new(delimiter: u8, quotes: Option<Quotes>) -> Option<Self> {
        let may_be_unquoted = delimiter == b'\t' && quotes.is_none();
        (quotes != Some(Quotes::None)).then_some(Self {
            delimiter,
            may_be_unquoted,
            place: Place::BeforeField,
        })
    }

    /// Takes the next byte, and returns the cause and the remedy if it raises a doubt.
    pub(super) fn check(&mut self, byte: u8) -> Option<&'static str> {
        let (is_delimiter, is_line_end, mut doubt) =
            (byte == self.delimiter, matches!(byte, b'\r' | b'\n'), None);
        self.place = match (self.place, byte) {
            (Place::Quoted { has_delimiter, has_line_end }, b'"') => {
                Place::AtQuote { has_delimiter, has_line_end }
            }
            (Place::AtQuote { has_delimiter, has_line_end }, b'"') => {
                Place::Quoted { has_delimiter, has_line_end }
            }
            (Place::Quoted { has_delimiter, has_line_end }, _) => {
                let had_both = has_delimiter && has_line_end;
                let (has_delimiter, has_line_end) =
                    (has_delimiter || is_delimiter, has_line_end || is_line_end);
                doubt = (self.may_be_unquoted && has_delimiter && has_line_end && !had_both).then_some(
                    "a quote would join several lines into one field; pass --quotes csv if it should, or else --quotes none",
                );
                Place::Quoted { has_delimiter, has_line_end }
            }
            _ if is_delimiter || is_line_end => Place::BeforeField,
            (Place::BeforeField, b'"') => Place::Quoted { has_delimiter: false, has_line_end: false },
            (Place::BeforeField | Place::Unquoted, _) => Place::Unquoted,
            (Place::AtQuote { .. } | Place::AfterField, b' ' | b'\x1a') => Place::AfterField,
            (Place::AtQuote { .. } | Place::AfterField, _) => {
                doubt = Some(
                    "text follows a closing quote; inside quotes, write a quote as \"\", or pass --quotes none if the file has no quoting",
                );
                Place::Unquoted
            }
        };
        doubt
    }
}
