//! How SQLite reads text as a number.

use trawl_model::ValueRef;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Number {
    Integer(i64),
    Real(f64),
}

impl Number {
    /// A number, or text that is wholly one.
    pub(crate) fn exactly(value: ValueRef<'_>) -> Option<Self> {
        match value {
            ValueRef::Integer(integer) => Some(Self::Integer(integer)),
            ValueRef::Real(real) => Some(Self::Real(real)),
            ValueRef::Text(text) => {
                let (number, rest) = split_number(text);
                let integer = number.parse().map(Self::Integer);
                integer.or_else(|_| number.parse().map(Self::Real)).ok().filter(|_| is_blank(rest))
            }
            ValueRef::Null | ValueRef::Blob(_) => None,
        }
    }

    /// What `sum` makes of a value: anything but NULL counts for the number that it begins with.
    pub(crate) fn leniently(value: ValueRef<'_>) -> Option<Self> {
        Self::exactly(value).or_else(|| match value {
            ValueRef::Text(bytes) | ValueRef::Blob(bytes) => {
                Some(Self::Real(split_number(bytes).0.parse().unwrap_or(0.0)))
            }
            _ => None,
        })
    }

    pub(crate) fn as_real(self) -> f64 {
        match self {
            Self::Integer(integer) => integer as f64,
            Self::Real(real) => real,
        }
    }
}

fn is_space(byte: &u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

/// SQLite reads no further than a NUL.
fn is_blank(text: &[u8]) -> bool {
    text.iter().take_while(|byte| **byte != 0).all(is_space)
}

/// The longest prefix shaped like a decimal number, after any spaces, and what follows it.
fn split_number(text: &[u8]) -> (&str, &[u8]) {
    let text = &text[text.iter().take_while(|byte| is_space(byte)).count()..];
    let digits = |from: usize| from + text[from..].iter().take_while(|byte| byte.is_ascii_digit()).count();
    let one_of =
        |at: usize, bytes: &[u8]| at + usize::from(text.get(at).is_some_and(|byte| bytes.contains(byte)));
    let mut end = digits(one_of(digits(one_of(0, b"+-")), b"."));
    if one_of(end, b"eE") > end {
        let exponent = one_of(end + 1, b"+-");
        if digits(exponent) > exponent {
            end = digits(exponent);
        }
    }
    (std::str::from_utf8(&text[..end]).unwrap_or_default(), &text[end..])
}
