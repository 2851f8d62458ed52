//! Runs the parts of a query and merges their results: scans, groups, cubes, spill files and scratch databases.

mod cube;
mod fragment;
mod gathered;
mod grouping;
mod groups;
mod merge;
mod scan;
mod scratch_db;
mod scratch_table;
mod spool;
mod tables;
mod top_groups;

pub(crate) use cube::{Cube, Measure};
pub use cube::{CubePartition, Partitions};
pub(crate) use fragment::{as_storage_error, check_is_plain_select, guard, run};
pub(crate) use grouping::Grouping;
pub(crate) use groups::{Slot, State};
pub(crate) use merge::{count_distinct, merge_all};
pub(crate) use scan::{Combine, Fragment, LIGHT_BYTES, Method, SortKey};
pub use scan::{Scan, ViewId};
pub(crate) use scratch_db::{Checked, Dialect, Layout, Reads, ScratchDb};
pub(crate) use scratch_table::{Inserter, ScratchTable};
pub use spool::{Batch, Spool, check_result_size};
pub(crate) use tables::{IndexTerm, Input, JoinedTable, Tables, index};
pub(crate) use top_groups::{Divided, NOTICE_PART, Ranking, Round};
