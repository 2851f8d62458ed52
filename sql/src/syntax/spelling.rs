//! Finds the name that a misspelled one may have meant.

/// Longer names are not compared, as that takes time by the square of their length.
const LONGEST_NAME: usize = 100;

/// The candidate that is a few edits away, or else the shortest that contains the name.
pub fn nearest(name: &str, candidates: impl IntoIterator<Item = String>) -> Option<String> {
    let contains =
        |candidate: &str| name.len() >= 4 && candidate.to_lowercase().contains(&name.to_lowercase());
    let scored = candidates.into_iter().filter_map(|candidate| {
        let (distance, is_near) = distance(name, &candidate)?;
        (distance > 0 && (is_near || contains(&candidate))).then_some((distance, candidate))
    });
    scored.min().map(|(_, candidate)| candidate)
}

/// The candidate that is the name, or a few edits away from it.
pub(crate) fn misspelled<'a>(name: &str, candidates: &'a [String]) -> Option<&'a String> {
    let scored = candidates.iter().filter_map(|candidate| Some((distance(name, candidate)?, candidate)));
    scored.filter(|((_, is_near), _)| *is_near).min().map(|(_, candidate)| candidate)
}

/// In edits, and whether those are few.
fn distance(name: &str, other: &str) -> Option<(usize, bool)> {
    (name.len().max(other.len()) <= LONGEST_NAME).then_some(())?;
    let (name, other) = (name.to_lowercase(), other.to_lowercase());
    let distance = strsim::osa_distance(&name, &other);
    // Most short words are one edit away from some other.
    let has_a_chance = name.len() > 3 || name.chars().next() == other.chars().next();
    Some((distance, has_a_chance && distance <= (name.chars().count() / 3).max(1)))
}
