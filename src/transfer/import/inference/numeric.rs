//! What a column's numbers have been, and from that its decimal mark and its type.

use trawl_model::Affinity;

use super::ambiguity::{Ambiguity, Example, Precedent, note};
use super::{FileContext, Warnings};
use crate::transfer::import::Error;
use crate::transfer::import::numbers::{self, Number};
use crate::transfer::import::record::{Field, FieldKind};

const FLAGS: [&str; 2] = ["--decimal point", "--decimal comma"];
const POINT: usize = 0;
const COMMA: usize = 1;
/// Integers up to this size survive a REAL column.
const EXACT_AS_REAL: u64 = 1 << 53;

/// Arrays have an entry for each decimal mark.
#[derive(Default)]
pub(super) struct NumberStats {
    pub(super) count: u64,
    pub(super) first: Option<Example>,
    pub(super) currency: Option<char>,
    marks: Ambiguity,
    /// How many values can be read only with this mark.
    needing: [u64; 2],
    /// One of those has a currency's sign or both marks, so that it is no list or version.
    has_amount: [bool; 2],
    /// Some value that has two readings is no plain number, such as `1,234`.
    ambiguous_has_comma: bool,
    has_reals: [bool; 2],
    wide_integer: Option<Example>,
    /// Such as `12e3`.
    bare_exponent: Option<Example>,
    /// Such as `4.00638E+12`, which is what a spreadsheet saves of a barcode.
    rounded_code: Option<Example>,
    has_other_reals: bool,
    address: Option<Example>,
    addresses: u64,
    /// The format says that some value is a number.
    has_typed: bool,
    /// The format says that it is a string.
    string: Option<Example>,
    /// A string that its number would not give back, such as `"1.10"`.
    rewritten_string: Option<Example>,
}

impl NumberStats {
    pub(super) fn add(&mut self, field: Field<'_>, readings: [Option<Number>; 2], has_sign: bool, line: u64) {
        let (text, is_typed) = (field.text.trim(), field.kind == FieldKind::Number);
        self.count += 1;
        note(&mut self.first, line, text);
        self.has_typed |= is_typed;
        self.marks.count(&readings, line, text);
        self.ambiguous_has_comma |= readings[POINT] != readings[COMMA] && text.contains(',');
        if let [None, Some(_)] | [Some(_), None] = readings {
            let mark = usize::from(readings[POINT].is_none());
            self.needing[mark] += 1;
            self.has_amount[mark] |= has_sign || (text.contains('.') && text.contains(','));
            if mark == COMMA && numbers::is_address(text) {
                self.addresses += 1;
                note(&mut self.address, line, text);
            }
        }
        for (has_reals, reading) in self.has_reals.iter_mut().zip(readings) {
            match reading {
                Some(Number::Real(_)) => *has_reals = true,
                Some(Number::Integer(integer)) if integer.unsigned_abs() > EXACT_AS_REAL => {
                    note(&mut self.wide_integer, line, text)
                }
                _ => {}
            }
        }
        if readings.iter().any(|reading| matches!(reading, Some(Number::Real(_)))) {
            if !is_typed && text.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
                note(&mut self.bare_exponent, line, text);
            } else if !is_typed && text.contains("E+1") {
                note(&mut self.rounded_code, line, text);
            } else {
                self.has_other_reals = true;
            }
        }
        if field.kind == FieldKind::String {
            note(&mut self.string, line, text);
            if self.rewritten_string.is_none()
                && !readings[POINT].is_some_and(|number| number.is_spelled(text))
            {
                note(&mut self.rewritten_string, line, text);
            }
        }
    }

    /// Whether it takes more than a stray `2,3` to explain the values that need this mark.
    fn is_clearly(&self, mark: usize) -> bool {
        self.has_amount[mark] || (self.needing[mark] > 1 && 2 * self.needing[mark] > self.count)
    }

    fn has_amounts(&self) -> bool {
        self.currency.is_some() || self.has_amount.contains(&true)
    }

    /// A value such as `12e3` or `192.168.100.200`, unless the rest of the column has numbers of its kind.
    fn code(&self) -> Option<&Example> {
        let address = self.address.as_ref().filter(|_| self.addresses == self.needing[COMMA]);
        self.bare_exponent.as_ref().filter(|_| !self.has_other_reals).or(address)
    }

    pub(super) fn is_addresses(&self) -> bool {
        self.addresses == self.count && self.count > 0
    }

    /// Why a new column of nothing but these is to be text.
    pub(super) fn reason_for_text(&self, flag: Option<usize>) -> Option<(&Example, String)> {
        if let Some(code) = self.code() {
            return Some((code, "may be a code, so the column is kept as it is written".to_owned()));
        }
        match flag {
            None => self.string.as_ref().filter(|_| !self.has_typed && !self.has_amounts()).map(|string| {
                (string, "is a string in the file, so the column will sort and compare as text; --decimal point or --decimal comma reads such strings as numbers".to_owned())
            }),
            Some(flag) => self.marks.only[1 - flag].as_ref().filter(|_| !self.is_clearly(1 - flag)).map(|other| {
                (other, format!("is no number with {}, so the column is kept as it is written", FLAGS[flag]))
            }),
        }
    }

    /// Also says whether it is clear.
    pub(super) fn precedent(&self, column: &str) -> Option<(Precedent, bool)> {
        let precedent = self.marks.precedent(column).filter(|_| self.code().is_none())?;
        let is_clear = self.is_clearly(precedent.reading);
        Some((precedent, is_clear))
    }

    /// The column's type and its decimal mark.
    pub(super) fn decide(
        &self,
        column: &str,
        declared: Option<Affinity>,
        file: &FileContext,
        warnings: &mut Warnings,
    ) -> Result<(Affinity, usize), Error> {
        let mark = self.choose_mark(column, declared, file, warnings)?;
        let affinity = declared.unwrap_or(match (self.has_reals[mark], &self.wide_integer) {
            // Nothing is known, and this type keeps whatever other owners bring.
            _ if self.count == 0 => Affinity::Numeric,
            (false, _) => Affinity::Integer,
            (true, None) => Affinity::Real,
            (true, Some(_)) => Affinity::Numeric,
        });
        warnings.add(
            self.code().or(self.rewritten_string.as_ref().filter(|_| !self.has_amounts())),
            "is stored as a number and loses its spelling",
        );
        warnings.add(
            self.rounded_code.as_ref().filter(|_| !self.has_other_reals),
            "may be a long code that a spreadsheet has rounded; if so, export the column as text",
        );
        if affinity == Affinity::Real {
            warnings.add(self.wide_integer.as_ref(), "has more digits than a real keeps, and is rounded");
        }
        warnings.0.extend(self.currency.map(|sign| format!("its values are stored without their {sign}")));
        Ok((affinity, mark))
    }

    fn choose_mark(
        &self,
        column: &str,
        declared: Option<Affinity>,
        file: &FileContext,
        warnings: &mut Warnings,
    ) -> Result<usize, Error> {
        if let Some(mark) = self.marks.choose(column, file.decimal_flag, FLAGS)? {
            if file.decimal_flag.is_none() && !file.favours_commas && !self.is_clearly(COMMA) {
                warnings.add(
                    self.marks.only[COMMA].as_ref(),
                    "was read as with --decimal comma; pass --decimal point if it is no number",
                );
            }
            return Ok(mark);
        }
        // Where nothing hints at decimal commas, 1.234 is what it is to every program.
        let (is_plain, value) =
            (!self.ambiguous_has_comma && !file.favours_commas, self.marks.either.as_ref());
        match &file.decimal_precedent {
            Some((other, is_clear)) if !is_plain || (other.reading == COMMA && *is_clear) => {
                warnings.add(value, other.followed(FLAGS));
                return Ok(other.reading);
            }
            Some((other, _)) if other.reading == COMMA => warnings.add(
                value,
                format_args!(
                    "was read with a decimal point, although {} has {}; pass --decimal comma if its point groups thousands",
                    other.column, other.example
                ),
            ),
            _ if !is_plain => return Err(self.marks.undecided(column, FLAGS)),
            _ if declared == Some(Affinity::Integer) => {
                warnings.add(value, "was read as a fraction; pass --decimal comma if its point groups thousands")
            }
            _ => {}
        }
        Ok(POINT)
    }
}
