//! How alike two names, or two samples of values, are. Each figure lies between 0 and 1.

use std::collections::BTreeSet;

use trawl_model::{Value, ValueRef};

use crate::base::Number;

const SYNONYMS: [&[&str]; 10] = [
    &["amount", "total", "sum", "value", "revenue"],
    &["price", "cost"],
    &["quantity", "count", "units"],
    &["id", "key", "number", "no", "nr", "code"],
    &["date", "day", "time", "timestamp", "ts", "at", "on", "when"],
    &["customer", "client", "buyer"],
    &["product", "item", "article", "sku"],
    &["city", "town", "place"],
    &["region", "area", "zone", "district", "territory"],
    &["shop", "store", "branch", "site", "outlet"],
];

/// `unitPrice` and `UNIT_PRICE` both give "unit" and "price".
fn words(name: &str) -> Vec<String> {
    let before = std::iter::once(' ').chain(name.chars());
    let spaced = name.chars().zip(before).flat_map(|(c, before)| {
        (c.is_uppercase() && before.is_lowercase()).then_some(' ').into_iter().chain([c])
    });
    let spaced: String = spaced.take(200).collect::<String>().to_lowercase();
    spaced.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).map(str::to_owned).collect()
}

fn of_words(a: &str, b: &str) -> f64 {
    let (short, long) = if a.len() <= b.len() { (a, b) } else { (b, a) };
    let mut letters = long.chars();
    let is_abbreviation = short.len() >= 3
        && short.chars().next() == long.chars().next()
        && short.chars().all(|c| letters.any(|other| other == c));
    let similarity = strsim::normalized_damerau_levenshtein(a, b);
    match similarity {
        0.8.. => similarity,
        _ if is_abbreviation || (short.len() >= 4 && long.contains(short)) => 0.8,
        _ if SYNONYMS.iter().any(|group| group.contains(&a) && group.contains(&b)) => 0.7,
        _ => 0.0,
    }
}

pub(super) fn of_names(a: &str, b: &str) -> f64 {
    let (a, b) = (words(a), words(b));
    if a.concat() == b.concat() {
        return 1.0;
    }
    let found_in = |these: &[String], those: &[String]| {
        let best = |word: &String| those.iter().map(|other| of_words(word, other)).fold(0.0, f64::max);
        these.iter().map(best).sum::<f64>() / these.len().max(1) as f64
    };
    let (there, back) = (found_in(&a, &b), found_in(&b, &a));
    0.95 * (0.7 * there.max(back) + 0.3 * there.min(back))
}

/// What is compared of a sample.
pub(super) struct Profile {
    /// The values that are not NULL.
    pub(super) count: usize,
    /// The powers of ten of the numbers but zero, ascending.
    magnitudes: Vec<f64>,
    texts: BTreeSet<String>,
    /// Of each value, with 9 for a digit, and a and A for a run of letters.
    patterns: Vec<String>,
    /// Ascending, and only if they are ISO dates.
    years: Vec<f64>,
}

impl Profile {
    pub(super) fn of(values: &[Value]) -> Self {
        let (mut magnitudes, mut texts, mut patterns, mut years) =
            (Vec::new(), BTreeSet::new(), Vec::new(), Vec::new());
        for value in values.iter().map(Value::as_ref) {
            let text = if let ValueRef::Text(text) = value {
                String::from_utf8_lossy(text).into_owned()
            } else {
                String::new()
            };
            let number = Number::leniently(value).filter(|_| {
                !matches!(value, ValueRef::Text(_) | ValueRef::Blob(_)) || text.parse::<f64>().is_ok()
            });
            if let Some(number) = number {
                let size = match number {
                    Number::Integer(integer) => integer as f64,
                    Number::Real(real) => real,
                };
                magnitudes.extend(Some(size.abs().log10()).filter(|power| power.is_finite()));
                patterns.push("#".to_owned());
            } else if !matches!(value, ValueRef::Null) {
                let class = |c: char| {
                    [(c.is_numeric(), '9'), (c.is_uppercase(), 'A'), (c.is_alphabetic(), 'a')]
                        .into_iter()
                        .find(|(is, _)| *is)
                        .map_or(c, |(_, class)| class)
                };
                let mut pattern: Vec<char> = text.chars().map(class).collect();
                pattern.dedup_by(|a, b| a == b && a.is_alphabetic());
                let pattern = String::from_iter(pattern);
                years.extend(
                    text.get(..4)
                        .and_then(|year| year.parse::<f64>().ok())
                        .filter(|_| pattern.starts_with("9999-99-99")),
                );
                patterns.push(pattern);
                texts.insert(text);
            }
        }
        [&mut magnitudes, &mut years].into_iter().for_each(|figures| figures.sort_by(f64::total_cmp));
        Self { count: patterns.len(), magnitudes, texts, patterns, years }
    }

    /// How well these values would pass among the network's.
    pub(super) fn likeness(&self, network: &Self) -> f64 {
        let share = |count: usize, of: usize| count as f64 / of.max(1) as f64;
        let known: BTreeSet<&String> = network.patterns.iter().collect();
        let form = share(self.patterns.iter().filter(|pattern| known.contains(pattern)).count(), self.count);
        let distance = |a: &[f64], b: &[f64]| Some((a.get(a.len() / 2)? - b.get(b.len() / 2)?).abs());
        match (distance(&self.magnitudes, &network.magnitudes), distance(&self.years, &network.years)) {
            (Some(powers), _) if self.texts.len() < self.magnitudes.len() => {
                form / (1.0 + 2.0 * powers * powers)
            }
            (_, Some(years)) => form / (1.0 + (years / 20.0).powi(2)),
            _ => (0.7 * form).max(share(
                self.texts.intersection(&network.texts).count(),
                self.texts.len().min(network.texts.len()),
            )),
        }
    }
}
