//! The hypergraph format of hMETIS, with a hyperedge for each query and a vertex for each item.

use super::{Problem, Query};

const MAX_ITEMS: u32 = 10_000_000;

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct ParseError {
    pub line: usize,
    pub cause: String,
}

pub fn read_hmetis(text: &str) -> Result<Problem, ParseError> {
    let numbered = (1..).zip(text.trim_start_matches('\u{feff}').lines().map(str::trim));
    let mut lines = numbered.filter(|(_, line)| !line.is_empty() && !line.starts_with('%'));
    let mut next = |what: &str| {
        let cause = || format!("the file ends before {what}; check the counts in its first line");
        let (line, words) =
            lines.next().ok_or_else(|| ParseError { line: text.lines().count() + 1, cause: cause() })?;
        let number = |word: &str| {
            word.parse().map_err(|_| ParseError {
                line,
                cause: format!("{word:.20} is not a whole number from 0 to {}", u32::MAX),
            })
        };
        Ok((line, words.split_whitespace().map(number).collect::<Result<Vec<u32>, _>>()?))
    };
    let refuse = |line, cause: &str| Err(ParseError { line, cause: cause.to_owned() });
    let (line, header) = next("its first line")?;
    let (queries, items, format) = match header[..] {
        [_, items, ..] if items > MAX_ITEMS => {
            return refuse(line, &format!("there may be {MAX_ITEMS} items"));
        }
        [queries, items] => (queries, items, 0),
        [queries, items, format @ (0 | 1 | 10 | 11)] => (queries, items, format),
        _ => {
            return refuse(
                line,
                "write the number of queries, the number of items, and 1, 10 or 11 if queries, items or both have weights",
            );
        }
    };
    let mut read = Vec::new();
    for number in 1..=queries {
        let (line, numbers) = next(&format!("query {number}"))?;
        let (weight, listed) = if format % 10 == 1 { (numbers[0], &numbers[1..]) } else { (1, &numbers[..]) };
        if listed.is_empty() {
            return refuse(line, "a query needs some items after its weight");
        }
        if let Some(item) = listed.iter().find(|item| !(1..=items).contains(item)) {
            return refuse(line, &format!("there is no item {item}; they are numbered from 1 to {items}"));
        }
        read.push(Query { weight, items: listed.iter().map(|item| *item as usize - 1).collect() });
    }
    let mut sizes = vec![1; items as usize];
    for (number, size) in (1..).zip(&mut sizes).filter(|_| format >= 10) {
        match next(&format!("the size of item {number}"))? {
            (_, numbers) if numbers.len() == 1 => *size = numbers[0],
            (line, _) => {
                return refuse(
                    line,
                    &format!(
                        "this should be just the size of item {number}; check the counts in the first line"
                    ),
                );
            }
        }
    }
    match lines.next() {
        Some((line, _)) => {
            refuse(line, "the file goes on after all that its first line announces; check the counts there")
        }
        None => Ok(Problem::new(sizes, read)),
    }
}
