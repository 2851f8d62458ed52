//! Every bound on a statement. `docs/reference/limits.md` lists them for users.

pub const MIB: usize = 1 << 20;

/// The text of one statement.
pub const SQL_BYTES: usize = MIB;
/// All the parameters of one statement together.
pub const PARAMETER_BYTES: usize = 4 * MIB;
/// Parentheses inside one another.
pub const NESTING: usize = 500;
/// One text or blob of a result.
pub const VALUE_BYTES: usize = 64 * MIB;
/// One row of a result.
pub const ROW_BYTES: usize = 128 * MIB;
/// What all of a peer's SQLite connections may allocate together.
pub const SQLITE_HEAP_BYTES: usize = 1024 * MIB;
/// What one query may gather from all owners, and the size of its result.
pub const RESULT_BYTES: u64 = 16 << 30;
/// Gathered rows of one table, when a query uses `*` as well as a hidden column.
pub const ROWS_WITH_HIDDEN_COLUMNS: usize = 20_000_000;
/// The hash table of one grouping, before it spills to disk.
pub const GROUP_BYTES: usize = 32 * MIB;
/// The stages of one plan. A statement that would need more has its rows gathered instead.
pub const STAGES: usize = 64;
/// What the coordinator sends to each owner with one stage.
pub const INPUT_BYTES: usize = 8 * MIB;
/// The grouping sets of one `GROUP BY`, and the different expressions in them.
pub const GROUPING_SETS: usize = 4096;
pub const DIMENSIONS: usize = 32;
/// Grouping sets that are computed one by one, on gathered rows.
pub const GATHERED_GROUPING_SETS: usize = 256;
/// The groups of one partition of a cube.
pub const PARTITION_BYTES: usize = 512 * MIB;
/// A view's statement, its columns, and one of its rows.
pub const VIEW_SQL_BYTES: usize = 8 << 10;
pub const VIEW_COLUMNS: usize = 1000;
pub const VIEW_ROW_BYTES: usize = 8 * MIB;
/// A virtual view's statement with its columns' names, and how many such views may be inside one another.
pub const VIRTUAL_VIEW_BYTES: usize = 32 << 10;
pub const VIEW_DEPTH: usize = 16;
/// The stack of a thread that plans or runs SQL: enough for SQLite's deepest expression.
pub const STACK_BYTES: usize = 32 * MIB;
