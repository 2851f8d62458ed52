//! Grouping by hashing, with SQLite's rules for equality, collation and sums.
//!
//! Owners feed it rows, and relays, cubes and the coordinator feed it partial groups.

use std::cmp::Ordering;

use indexmap::IndexSet;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use trawl_model::{Collation, Row, Rows, Value, ValueRef};

use super::spool::{Spool, check_row_size};
use crate::base::Error;
use crate::base::limits::GROUP_BYTES;
use crate::sqlite::Sum;

/// What a group takes in the table, beside its key and its states.
const ENTRY_BYTES: usize = 56;

/// What one column of a partial group holds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Slot {
    Key(Collation),
    /// A value from the row that represents the group.
    Carried,
    Count,
    Sum,
    Min(Collation),
    Max(Collation),
}

#[derive(Clone, Debug)]
pub(crate) enum State {
    Value(Value),
    Count(i64),
    Sum(Sum),
}

/// Groups in the order in which they were first met.
pub(crate) struct Groups {
    slots: Vec<Slot>,
    key_columns: Vec<(usize, Collation)>,
    /// SQLite takes bare columns from the row that holds this minimum or maximum.
    decisive: Option<usize>,
    /// A number or two take no allocation of their own.
    keys: IndexSet<SmallVec<[u8; 20]>, foldhash::fast::RandomState>,
    /// One for each slot of each group.
    states: Vec<State>,
    key: Vec<u8>,
    bytes: usize,
}

impl Slot {
    pub(crate) fn empty_state(self) -> State {
        match self {
            Self::Count => State::Count(0),
            Self::Sum => State::Sum(Sum::default()),
            _ => State::Value(Value::Null),
        }
    }

    /// Takes in one row's value, and says whether it is a new minimum or maximum.
    #[inline]
    pub(crate) fn add(self, state: &mut State, value: ValueRef<'_>) -> bool {
        match (state, self) {
            (State::Count(count), _) => *count += i64::from(!matches!(value, ValueRef::Null)),
            (State::Sum(sum), _) => sum.add(value),
            (State::Value(best), Self::Min(collation)) => {
                return improve(best, value, collation, Ordering::Less);
            }
            (State::Value(best), Self::Max(collation)) => {
                return improve(best, value, collation, Ordering::Greater);
            }
            (State::Value(_), _) => {}
        }
        false
    }

    /// The same for a column of a partial group. `None` if it is no such thing.
    fn merge(self, state: &mut State, value: ValueRef<'_>) -> Option<bool> {
        match (state, value) {
            (State::Count(count), ValueRef::Integer(more)) => *count = count.checked_add(more)?,
            (State::Count(_), _) => return None,
            (State::Sum(sum), _) => sum.merge(Sum::decode(value)?),
            (state, _) => return Some(self.add(state, value)),
        }
        Some(false)
    }

    /// The same for the state of other rows.
    pub(crate) fn absorb(self, state: &mut State, other: &State) {
        match (state, other) {
            (State::Count(count), State::Count(more)) => *count = count.saturating_add(*more),
            (State::Sum(sum), State::Sum(more)) => sum.merge(*more),
            (state, other) => _ = self.add(state, other.value()),
        }
    }
}

fn improve(best: &mut Value, value: ValueRef<'_>, collation: Collation, better: Ordering) -> bool {
    let is_better = !matches!(value, ValueRef::Null)
        && (matches!(best, Value::Null) || collation.compare(value, best.as_ref()) == better);
    if is_better {
        *best = value.into();
    }
    is_better
}

impl State {
    /// NULL for a sum, which is no one value yet.
    pub(crate) fn value(&self) -> ValueRef<'_> {
        match self {
            Self::Value(value) => value.as_ref(),
            Self::Count(count) => ValueRef::Integer(*count),
            Self::Sum(_) => ValueRef::Null,
        }
    }

    /// Appends one partial group.
    pub(crate) fn write(states: &[Self], rows: &mut Rows) {
        for state in states {
            match state {
                Self::Sum(sum) => sum.encode(|value| rows.push_value(value)),
                other => rows.push_value(other.value()),
            }
        }
        rows.push([]);
    }
}

/// Appends bytes that are the same just for partial groups of one group. Columns that are not kept count as NULL.
pub(super) fn write_key(slots: &[Slot], row: Row<'_>, is_kept: impl Fn(usize) -> bool, key: &mut Vec<u8>) {
    for (at, (slot, value)) in slots.iter().zip(row).enumerate() {
        if let Slot::Key(collation) = slot {
            collation.write_key(if is_kept(at) { value } else { ValueRef::Null }, key);
        }
    }
}

impl Groups {
    pub(crate) fn new(slots: &[Slot]) -> Self {
        let key = |(at, slot): (usize, &Slot)| {
            if let Slot::Key(collation) = slot { Some((at, *collation)) } else { None }
        };
        Self {
            slots: slots.to_vec(),
            key_columns: slots.iter().enumerate().filter_map(key).collect(),
            decisive: slots.iter().rposition(|slot| matches!(slot, Slot::Min(_) | Slot::Max(_))),
            keys: IndexSet::default(),
            states: Vec::new(),
            key: Vec::new(),
            bytes: 0,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.keys.len()
    }

    pub(crate) fn width(&self) -> usize {
        self.slots.len()
    }

    /// About how much memory it takes.
    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Takes in a row, given as one value for each slot.
    #[inline]
    pub(crate) fn add<'v>(&mut self, value: impl Fn(usize) -> ValueRef<'v>) {
        self.update(&value, |at, slot, state| Some(slot.add(state, value(at))));
    }

    /// Takes in a partial group. After an error the groups are of no use.
    pub(crate) fn merge(&mut self, values: &[ValueRef<'_>]) -> Result<(), Error> {
        let has_shape = values.len() == self.slots.len();
        let merged =
            has_shape.then(|| self.update(|at| values[at], |at, slot, state| slot.merge(state, values[at])));
        merged.flatten().ok_or_else(Error::malformed_rows)
    }

    pub(crate) fn merge_rows(&mut self, rows: &Rows) -> Result<(), Error> {
        self.merge_with(rows.iter(), |_| true)
    }

    /// Takes in partial groups, with NULL in the columns that are not `kept`.
    pub(crate) fn merge_with<'r>(
        &mut self,
        rows: impl Iterator<Item = Row<'r>>,
        is_kept: impl Fn(usize) -> bool,
    ) -> Result<(), Error> {
        let mut values = Vec::new();
        for row in rows {
            values.clear();
            values
                .extend(row.enumerate().map(|(at, value)| if is_kept(at) { value } else { ValueRef::Null }));
            self.merge(&values)?;
        }
        Ok(())
    }

    /// Takes in a group of another table with as many slots, with NULL for the keys that are not kept.
    pub(crate) fn absorb(&mut self, states: &[State], is_kept: impl Fn(usize) -> bool) {
        let key = |at: usize| if is_kept(at) { states[at].value() } else { ValueRef::Null };
        self.update(key, |at, slot, state| {
            slot.absorb(state, &states[at]);
            Some(false)
        });
    }

    #[inline]
    fn update<'v>(
        &mut self,
        value: impl Fn(usize) -> ValueRef<'v>,
        mut aggregate: impl FnMut(usize, Slot, &mut State) -> Option<bool>,
    ) -> Option<()> {
        self.key.clear();
        for &(at, collation) in &self.key_columns {
            collation.write_key(value(at), &mut self.key);
        }
        let known = self.keys.get_index_of(self.key.as_slice());
        let (width, mut represents) = (self.slots.len(), known.is_none());
        let group = known.unwrap_or_else(|| self.open_group());
        let states = &mut self.states[group * width..][..width];
        for (at, (slot, state)) in self.slots.iter().zip(&mut *states).enumerate() {
            if !matches!(slot, Slot::Key(_) | Slot::Carried) && aggregate(at, *slot, state)? {
                represents |= self.decisive == Some(at);
                self.bytes += size(state.value());
            }
        }
        for (at, (slot, state)) in self.slots.iter().zip(states).enumerate().take_while(|_| represents) {
            if matches!(slot, Slot::Key(_) | Slot::Carried) {
                *state = State::Value(value(at).into());
                self.bytes += size(state.value());
            }
        }
        Some(())
    }

    #[cold]
    fn open_group(&mut self) -> usize {
        self.bytes += ENTRY_BYTES + self.key.len() + self.slots.len() * size_of::<State>();
        self.states.extend(self.slots.iter().map(|slot| slot.empty_state()));
        self.keys.insert_full(self.key.as_slice().into()).0
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &[State]> {
        (0..self.len()).map(|group| &self.states[group * self.width()..][..self.width()])
    }

    pub(crate) fn to_rows(&self) -> Rows {
        let mut rows = Rows::default();
        self.iter().for_each(|states| State::write(states, &mut rows));
        rows
    }

    /// Past the memory budget the groups so far go to disk, as partial groups. Whoever reads those merges them.
    pub(crate) fn is_full(&self) -> bool {
        self.bytes > GROUP_BYTES
    }

    /// Appends the groups, and starts afresh.
    pub(crate) fn spill(&mut self, part: u32, spool: &mut Spool) -> Result<(), Error> {
        self.spill_by(|_| 0, part, std::slice::from_mut(spool))
    }

    /// The same, each to the spool that `place` gives for its key.
    pub(super) fn spill_by(
        &mut self,
        place: impl Fn(&[u8]) -> usize,
        part: u32,
        spools: &mut [Spool],
    ) -> Result<(), Error> {
        let mut pending = vec![Rows::default(); spools.len()];
        for (key, states) in self.keys.iter().zip(self.iter()) {
            let at = place(key);
            let rows = &mut pending[at];
            let before = rows.as_bytes().len();
            State::write(states, rows);
            check_row_size(rows.as_bytes().len() - before)?;
            spools[at].push_if_full(part, rows)?;
        }
        *self = Self::new(&self.slots);
        spools.iter_mut().zip(&pending).try_for_each(|(spool, rows)| spool.push(part, rows))
    }
}

fn size(value: ValueRef<'_>) -> usize {
    if let ValueRef::Text(bytes) | ValueRef::Blob(bytes) = value { bytes.len() } else { 0 }
}
