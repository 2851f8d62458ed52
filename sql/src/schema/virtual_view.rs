//! Virtual views: named statements, which a query reads as common tables.

use serde::{Deserialize, Serialize};
use trawl_model::Table;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct VirtualView {
    /// Its name, and its columns as they were when it was made.
    pub table: Table,
    pub sql: String,
    /// The tables and views that it names, in lower case.
    pub reads: Vec<String>,
}
