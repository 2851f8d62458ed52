//! Items, and the queries that read them.

#[derive(Clone, Debug, PartialEq)]
pub struct Query {
    /// How often it is asked.
    pub weight: u32,
    pub items: Vec<usize>,
}

#[derive(Debug, PartialEq)]
pub struct Problem {
    /// The room that each item takes, and the time to read it.
    pub(super) sizes: Vec<u32>,
    pub(super) times: Vec<u32>,
    pub(super) queries: Vec<Query>,
    /// For each item, the queries that read it.
    pub(super) readers: Vec<Vec<u32>>,
}

impl Problem {
    /// An item takes as long to read as it is large. Items that a query repeats, or that do not exist, are left out of it.
    pub fn new(sizes: Vec<u32>, queries: Vec<Query>) -> Self {
        Self::timed(sizes.into_iter().map(|size| (size, size)), queries)
    }

    /// The same for items that each have a size and a time.
    pub(crate) fn timed(items: impl Iterator<Item = (u32, u32)>, mut queries: Vec<Query>) -> Self {
        let (sizes, times): (Vec<u32>, Vec<u32>) = items.unzip();
        for Query { items, .. } in &mut queries {
            items.retain(|item| *item < sizes.len());
            items.sort_unstable();
            items.dedup();
        }
        Self::with_times(sizes, times, queries)
    }

    pub(super) fn with_times(sizes: Vec<u32>, times: Vec<u32>, queries: Vec<Query>) -> Self {
        let mut readers = vec![Vec::new(); sizes.len()];
        for (number, query) in (0..).zip(&queries) {
            query.items.iter().for_each(|item| readers[*item].push(number));
        }
        Self { sizes, times, queries, readers }
    }

    pub fn items(&self) -> usize {
        self.sizes.len()
    }

    pub fn queries(&self) -> usize {
        self.queries.len()
    }

    /// Equal limits, each above an even share by `imbalance`, or by as much as a whole item makes unavoidable.
    pub fn even_limits(&self, parts: usize, imbalance: f64) -> Vec<u64> {
        let (total, largest) = (self.total_size(), self.sizes.iter().copied().max().unwrap_or(0));
        let allowed = (total as f64 * (1.0 + imbalance) / parts.max(1) as f64) as u64;
        vec![allowed.max(total.div_ceil(parts.max(1) as u64)).max(largest.into()); parts]
    }

    pub(super) fn total_size(&self) -> u64 {
        self.sizes.iter().copied().map(u64::from).sum()
    }

    /// Query splitting: just these items, in this order, with what each query reads of them if that is more than one.
    pub(super) fn restricted_to(&self, items: &[usize]) -> Self {
        let mut pins: Vec<(u32, usize)> = items
            .iter()
            .enumerate()
            .flat_map(|(at, item)| self.readers[*item].iter().map(move |query| (*query, at)))
            .collect();
        pins.sort_unstable();
        let queries = pins.chunk_by(|a, b| a.0 == b.0).filter(|pins| pins.len() > 1).map(|pins| Query {
            weight: self.queries[pins[0].0 as usize].weight,
            items: pins.iter().map(|(_, at)| *at).collect(),
        });
        let pick = |all: &[u32]| items.iter().map(|item| all[*item]).collect();
        Self::with_times(pick(&self.sizes), pick(&self.times), queries.collect())
    }
}
