//! This peer's links.

/// How many links a peer keeps open in a network of this size.
pub const fn link_budget(members: usize) -> usize {
    22 + 7 * members.next_power_of_two().ilog2() as usize
}
