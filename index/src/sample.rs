//! Samples of all owners' values, from which cells are cut.
//!
//! The paper's cells are equally wide, which suits neither skew nor text. These are equally full.

use rand::{RngExt, SeedableRng};
use serde::{Deserialize, Serialize};
use trawl_model::{Collation, Random, Row, Value, ValueRef};

use crate::cells::MAX_CELLS;
use crate::{Cells, Index, IndexId};

/// Points from all owners together: 32 for each cell.
const POINTS: usize = 8192;
const MIN_POINTS_PER_OWNER: usize = 8;
/// Values that an owner draws its points from.
const RESERVOIR: usize = 2 * POINTS;
/// Every peer stores the cuts, so they are short.
const PREFIX_BYTES: usize = 64;
/// An index is repartitioned when a few cells' worth of rows would then lie in cells this many times as
/// small.
const DRIFT: f64 = 4.0;

/// Some owners' keys, each point with the number of rows that it stands for.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct KeySample {
    points: Vec<(Value, f32)>,
    rows: u64,
    bytes: u64,
}

/// Draws one owner's [`KeySample`].
pub struct Sampling {
    collation: Collation,
    points: usize,
    reservoir: Vec<Value>,
    sample: KeySample,
    random: Random,
}

impl Sampling {
    pub fn new(index: &Index, owners: usize, seed: u64) -> Self {
        Self {
            collation: index.key.collation,
            points: (POINTS / owners.max(1)).max(MIN_POINTS_PER_OWNER),
            reservoir: Vec::new(),
            sample: KeySample::default(),
            random: Random::seed_from_u64(seed),
        }
    }

    /// Takes one tuple entry.
    pub fn push(&mut self, mut tuple: Row<'_>) {
        self.sample.bytes += tuple.packed_size() as u64;
        self.sample.rows += 1;
        let key = tuple.next().unwrap_or(ValueRef::Null).prefix(PREFIX_BYTES);
        if self.reservoir.len() < RESERVOIR {
            self.reservoir.push(key.into());
        } else if let Some(kept) =
            self.reservoir.get_mut(self.random.random_range(0..self.sample.rows) as usize)
        {
            *kept = key.into();
        }
    }

    /// One point from each of some equal stretches of the owner's values.
    pub fn finish(mut self) -> KeySample {
        self.reservoir.sort_by(|a, b| self.collation.compare(a.as_ref(), b.as_ref()));
        let (drawn, points) = (self.reservoir.len(), self.points.min(self.reservoir.len()));
        let weight = self.sample.rows as f32 / points as f32;
        for at in 0..points {
            let chosen = self.random.random_range(at * drawn / points..(at + 1) * drawn / points);
            self.sample.points.push((self.reservoir[chosen].clone(), weight));
        }
        self.sample
    }
}

impl KeySample {
    pub fn merge(&mut self, other: Self) {
        self.points.extend(other.points);
        self.rows = self.rows.saturating_add(other.rows);
        self.bytes = self.bytes.saturating_add(other.bytes);
    }

    /// A new generation of the index, partitioned at this sample's quantiles.
    pub fn cut(&mut self, index: &Index, id: IndexId) -> Index {
        let collation = index.key.collation;
        let compare = |a: &(Value, f32), b: &(Value, f32)| collation.compare(a.0.as_ref(), b.0.as_ref());
        self.points.sort_by(compare);
        let (mut cuts, mut left, mut filled) = (Vec::new(), weight_of(&self.points), 0.0);
        for run in self.points.chunk_by(|a, b| compare(a, b).is_eq()) {
            // A frequent value fills a cell by itself, and the rest share the cells that remain.
            let (weight, depth) = (weight_of(run), left / (MAX_CELLS - cuts.len()) as f64);
            if filled > 0.0 && filled + weight / 2.0 > depth && cuts.len() + 1 < MAX_CELLS {
                cuts.push(run[0].0.clone());
                (left, filled) = (left - filled, 0.0);
            }
            filled += weight;
        }
        Index { id, cells: Cells { collation, cuts }, rows: self.rows, bytes: self.bytes, ..index.clone() }
    }

    /// Whether the data has drifted so far that `fresh` should take the place of `current`.
    pub fn prefers(&self, fresh: &Cells, current: &Cells) -> bool {
        let crowding = |cells: &Cells| {
            let mut weights = vec![0.0; cells.count()];
            for (value, weight) in &self.points {
                weights[usize::from(cells.of(value.as_ref()))] += f64::from(*weight);
            }
            weights
        };
        let (before, after) = (crowding(current), crowding(fresh));
        let is_relieved = |(value, _): &(Value, f32)| {
            before[usize::from(current.of(value.as_ref()))]
                > DRIFT * after[usize::from(fresh.of(value.as_ref()))]
        };
        let relieved: Vec<(Value, f32)> =
            self.points.iter().filter(|point| is_relieved(point)).cloned().collect();
        weight_of(&relieved) > DRIFT * weight_of(&self.points) / MAX_CELLS as f64
    }
}

fn weight_of(points: &[(Value, f32)]) -> f64 {
    points.iter().map(|(_, weight)| f64::from(*weight)).sum()
}

#[cfg(test)]
mod tests {
    use trawl_model::{Affinity, Column, Rows};

    use super::*;
    use crate::Policy;

    fn cut(collation: Collation, owners: &[Vec<Value>]) -> (KeySample, Cells) {
        let key = Column { collation, ..Column::new("k", Affinity::Blob) };
        let (index, mut sample) = (Index::draft("t", key, vec![], Policy::Range), KeySample::default());
        for (seed, values) in (0..).zip(owners) {
            let (mut rows, mut sampling) = (Rows::default(), Sampling::new(&index, owners.len(), seed));
            values.iter().for_each(|value| rows.push([value.as_ref()]));
            rows.iter().for_each(|row| sampling.push(row));
            sample.merge(sampling.finish());
        }
        let cells = sample.cut(&index, IndexId(1)).cells;
        (sample, cells)
    }

    fn integers(values: impl Iterator<Item = i64>) -> Vec<Value> {
        values.map(Value::Integer).collect()
    }

    #[test]
    fn skewed_values_on_unequal_owners_fill_the_cells_evenly() {
        let owners = [integers((0..50_000).map(|n| n * n * n)), integers((0..3000).map(|n| -n)), vec![]];
        let (_, cells) = cut(Collation::Binary, &owners);
        let mut counts = vec![0; cells.count()];
        owners.iter().flatten().for_each(|value| counts[usize::from(cells.of(value.as_ref()))] += 1);
        assert_eq!(cells.count(), 256);
        assert!(counts.iter().all(|count| (120..320).contains(count)), "{counts:?}");
    }

    #[test]
    fn cells_follow_the_collation_and_take_values_never_seen() {
        let names = ["ash", "ASH", "Elm", "fir", "Oak"].map(Value::text);
        let (_, cells) = cut(Collation::NoCase, &[[&names[..], &[Value::Null, Value::Real(2.5)]].concat()]);
        let of = |text: &str| cells.of(ValueRef::Text(text.as_bytes()));
        assert_eq!([of("aSh"), of("eLM"), of("FIR"), of("zzz")], [2, 3, 4, 5]);
        assert_eq!([ValueRef::Integer(i64::MIN), ValueRef::Blob(b"")].map(|value| cells.of(value)), [0, 5]);
    }

    #[test]
    fn only_drift_pulls_for_new_cells() {
        let spike = || std::iter::repeat_n(7, 20_000);
        let (_, old) = cut(Collation::Binary, &[integers((0..20_000).chain(spike()))]);
        for (values, has_drifted) in [(0..20_100, false), (5000..20_000, false), (0..22_000, true)] {
            let (sample, new) = cut(Collation::Binary, &[integers(values.clone().chain(spike()))]);
            assert_eq!(sample.prefers(&new, &old), has_drifted, "{values:?}");
        }
    }
}
