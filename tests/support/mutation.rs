//! Seeded damage to valid input, for fuzzing a parser.

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use trawl_model::Random;

/// Lengths and tags as bincode writes them: the least and the greatest of each width.
const TOKENS: [&[u8]; 7] = [
    &[0],
    &[1],
    &[250],
    &[251, 255, 255],
    &[252, 255, 255, 255, 127],
    &[252, 0, 0, 0, 1],
    &[253, 255, 255, 255, 255, 255, 255, 255, 255],
];

/// Names the round in which a test has panicked.
pub(super) struct Round {
    number: u64,
    pub(super) random: Random,
}

/// Set `TRAWL_FUZZ_ROUNDS` to run more than the `usual` few.
pub(super) fn rounds(usual: u64) -> impl Iterator<Item = Round> {
    let count = std::env::var("TRAWL_FUZZ_ROUNDS").map_or(usual, |rounds| rounds.parse().unwrap());
    (0..count).map(|number| Round { number, random: Random::seed_from_u64(number) })
}

impl Round {
    /// A few changes to `valid`, some of which bring in pieces of the `corpus`.
    pub(super) fn mutate(&mut self, valid: &[u8], corpus: &[Vec<u8>]) -> Vec<u8> {
        let (random, mut bytes) = (&mut self.random, valid.to_vec());
        for _ in 0..*[1, 1, 1, 2, 3, 8].choose(random).unwrap() {
            let start = random.random_range(0..=bytes.len());
            let (one, several) = (1, random.random_range(0..40));
            let (length, new) = match random.random_range(0..12) {
                0..3 => (one, Vec::from_iter(bytes.get(start).map(|it| it ^ 1 << random.random_range(0..8)))),
                3..5 => (one, vec![random.random()]),
                5..8 => (one, TOKENS.choose(random).unwrap().to_vec()),
                8 => (several, Vec::new()),
                9 => (bytes.len(), Vec::new()),
                kind => {
                    let other = corpus.choose(random).unwrap();
                    let from = if kind == 10 {
                        start.min(other.len())
                    } else {
                        random.random_range(0..=other.len())
                    };
                    (several, other[from..].iter().take(several).copied().collect())
                }
            };
            bytes.splice(start..bytes.len().min(start + length), new);
        }
        bytes
    }
}

impl Drop for Round {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("in round {}, which is its seed", self.number);
        }
    }
}
