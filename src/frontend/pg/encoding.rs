//! The client's encoding. Text is UTF-8 inside, and is converted exactly or not at all.

use std::borrow::Cow;

use encoding_rs::mem;

use super::failure::Failure;

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Encoding {
    /// As PostgreSQL spells it.
    pub(super) name: &'static str,
    charset: Charset,
}

#[derive(Clone, Copy, PartialEq)]
enum Charset {
    Utf8,
    /// encoding_rs follows the web, where this name means Windows-1252.
    Latin1,
    SingleByte(&'static encoding_rs::Encoding),
}

/// Each with its other spellings. `SQL_ASCII` asks for no conversion, and what is not converted must be UTF-8.
static ENCODINGS: [(&str, &str, Charset); 8] = [
    ("UTF8", "UNICODE SQLASCII", Charset::Utf8),
    ("LATIN1", "ISO88591", Charset::Latin1),
    ("LATIN2", "ISO88592", Charset::SingleByte(&encoding_rs::ISO_8859_2_INIT)),
    ("LATIN9", "ISO885915", Charset::SingleByte(&encoding_rs::ISO_8859_15_INIT)),
    ("WIN1250", "WINDOWS1250", Charset::SingleByte(&encoding_rs::WINDOWS_1250_INIT)),
    ("WIN1251", "WINDOWS1251", Charset::SingleByte(&encoding_rs::WINDOWS_1251_INIT)),
    ("WIN1252", "WINDOWS1252", Charset::SingleByte(&encoding_rs::WINDOWS_1252_INIT)),
    ("KOI8R", "KOI8", Charset::SingleByte(&encoding_rs::KOI8_R_INIT)),
];

impl Encoding {
    pub(super) const UTF8: Self = Self { name: "UTF8", charset: Charset::Utf8 };

    pub(super) fn named(name: &str) -> Option<Self> {
        let wanted = name.replace(|c: char| !c.is_ascii_alphanumeric(), "").to_ascii_uppercase();
        let is_it = |(name, others, _): &&(&str, &str, _)| {
            *name == wanted || others.split(' ').any(|other| other == wanted)
        };
        ENCODINGS.iter().find(is_it).map(|&(name, _, charset)| Self { name, charset })
    }

    pub(super) fn names() -> String {
        ENCODINGS.map(|(name, ..)| name).join(", ")
    }

    pub(super) fn decode(self, bytes: &[u8]) -> Result<Cow<'_, str>, Failure> {
        let invalid = |place: String| {
            let problem = format!("invalid byte sequence for encoding \"{}\"{place}", self.name);
            Failure::new(
                "22021",
                format!("{problem}; set client_encoding to the encoding that the client sends"),
            )
        };
        match self.charset {
            Charset::Utf8 => (str::from_utf8(bytes).map(Cow::from))
                .map_err(|error| invalid(format!(": {:#04x}", bytes[error.valid_up_to()]))),
            Charset::Latin1 => Ok(mem::decode_latin1(bytes)),
            Charset::SingleByte(table) => table
                .decode_without_bom_handling_and_without_replacement(bytes)
                .ok_or_else(|| invalid(String::new())),
        }
    }

    fn try_encode(self, text: &str) -> Option<Cow<'_, [u8]>> {
        match self.charset {
            Charset::Utf8 => Some(text.as_bytes().into()),
            Charset::Latin1 => mem::is_str_latin1(text).then(|| mem::encode_latin1_lossy(text)),
            Charset::SingleByte(table) => {
                let (bytes, _, is_damaged) = table.encode(text);
                (!is_damaged).then_some(bytes)
            }
        }
    }

    pub(super) fn encode(self, text: &str) -> Result<Cow<'_, [u8]>, Failure> {
        self.try_encode(text).ok_or_else(|| {
            let problem = format!("a value has a character with no equivalent in encoding \"{}\"", self.name);
            Failure::new("22P05", format!("{problem}; set client_encoding to UTF8"))
        })
    }

    /// For messages and names, which must arrive somehow.
    pub(super) fn encode_lossy(self, text: &str) -> Vec<u8> {
        let byte = |character: char| self.try_encode(character.encode_utf8(&mut [0; 4])).map(Cow::into_owned);
        text.chars().flat_map(|character| byte(character).unwrap_or_else(|| vec![b'?'])).collect()
    }
}
