//! Which host keeps what. There is no I/O and no clock here, and randomness is handed in.

pub mod decluster;
