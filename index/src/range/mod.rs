//! The approximate range index (section 4.2): which ranges an owner publishes, and where they go.

mod cover;
mod maintenance;
mod placement;
mod skyline;
mod subtrees;

use serde::{Deserialize, Serialize};

pub use cover::cover_cost_ratio;
pub(crate) use cover::{Costs, Span, inner_factor};
pub(crate) use maintenance::MaintenanceTree;
pub(crate) use placement::{SkipHints, place};

use crate::{Cell, CellSet};

/// Says whether an owner may have rows in a run of cells. Its entries together cover every cell once.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct RangeEntry {
    pub(crate) first: Cell,
    pub(crate) last: Cell,
    /// The cell whose holder keeps it.
    pub(crate) anchor: Cell,
    /// The owner has no row here. Otherwise it may have some.
    pub(crate) is_gap: bool,
}

impl RangeEntry {
    pub(crate) fn cells(&self) -> CellSet {
        CellSet::between(self.first, self.last)
    }
}
