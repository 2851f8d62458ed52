//! Names that have a meaning of their own in a statement.

/// The hidden column that holds the owner's name.
pub const PEER_COLUMN: &str = "_peer";

pub const ROW_ID_NAMES: [&str; 3] = ["rowid", "oid", "_rowid_"];

/// The aggregate that runs on owners, and yields an encoded partial sum.
pub(crate) const PARTIAL_SUM: &str = "trawl_partial_sum";

/// The aggregate that groups by hashing. It takes each column of a partial group, and returns nothing of use.
pub(crate) const GROUP_FUNCTION: &str = "trawl_group";

/// The function that makes one value of an owner's name and a value of an owner key. It takes those and a collation's name.
pub(crate) const PAIR_FUNCTION: &str = "trawl_pair";

/// How the names of the tables begin that hold the results of stages.
pub(crate) const RESULT_PREFIX: &str = "trawl_result";
