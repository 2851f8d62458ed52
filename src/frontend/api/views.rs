//! The JSON about views.

use serde::{Deserialize, Serialize};

use super::{ColumnStatus, ExportStatus};

pub const DEFAULT_COPIES: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ViewMode {
    Replicated,
    Central,
}

/// The body of `POST /v1/views`. It has no `Debug`, since `to` may hold a password.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ViewRequest {
    pub name: String,
    pub mode: ViewMode,
    pub sql: String,
    pub copies: Option<u8>,
    /// The URL of a PostgreSQL database, for a central view.
    pub to: Option<String>,
}

/// The same as the peer reads it, with every mode.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct AnyViewRequest {
    pub(crate) name: String,
    pub(crate) mode: AnyViewMode,
    pub(crate) sql: String,
    pub(crate) copies: Option<u8>,
    pub(crate) to: Option<String>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum AnyViewMode {
    Replicated,
    Central,
    Virtual,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DropViewRequest {
    pub name: String,
}

/// The views that have copies, from the reply to adding, listing and dropping.
#[derive(Debug, Serialize, Deserialize)]
pub struct Views {
    pub views: Vec<ViewStatus>,
    pub warnings: Vec<String>,
}

/// The whole reply: [`Views`], with each view's own problems, and the virtual views.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ViewList {
    pub views: Vec<ListedView>,
    #[serde(default)]
    pub virtual_views: Vec<VirtualViewStatus>,
    /// All the views' problems.
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ListedView {
    #[serde(flatten)]
    pub status: ViewStatus,
    /// Why it lacks rows, falls behind or cannot be used, whatever its figures say.
    #[serde(default)]
    pub problems: Vec<String>,
}

/// A named statement, of which nothing is copied.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct VirtualViewStatus {
    pub name: String,
    pub sql: String,
    /// The type of a computed one is `ANY`.
    pub columns: Vec<ColumnStatus>,
    /// Why it cannot be used.
    pub problems: Vec<String>,
}

impl From<ViewList> for Views {
    fn from(ViewList { views, warnings, .. }: ViewList) -> Self {
        Self { views: views.into_iter().map(|view| view.status).collect(), warnings }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ViewStatus {
    pub name: String,
    pub mode: ViewMode,
    pub sql: String,
    pub copies: u8,
    /// The peer that a central view lives on.
    pub store: Option<String>,
    /// Only that peer says this.
    pub postgres: Option<ExportStatus>,
    pub materialization: Materialization,
    /// Those that share the table, and those of them with a whole copy on a live peer.
    pub owners: usize,
    pub owners_copied: usize,
    pub rows: u64,
    /// Changes that are yet to be sent, counted once for each copy.
    pub backlog: u64,
    /// By the live peers, since each started.
    pub bytes_sent: u64,
    /// The share of its rows that a query would count now. `None` if an offline owner's cannot be estimated.
    pub availability: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Materialization {
    Partial,
    Full,
}

/// The body of `POST /v1/views/estimate`.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct EstimateRequest {
    /// Each is a view's statement.
    pub central: Vec<String>,
    pub replicated: Vec<String>,
    /// Leave out the views that there are.
    pub alone: bool,
    pub caps: Caps,
}

/// Each in the place of what is configured.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Caps {
    pub copies: Option<u8>,
    /// In bytes a second.
    pub bandwidth_cap: Option<u64>,
    pub inbound_cap: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ViewEstimate {
    /// `None` if no owner has a day of history.
    pub feasible: Option<bool>,
    /// Why it is not.
    pub obstacles: Vec<String>,
    pub inbound_cap: u64,
    /// Where the series begin, in seconds since 1970, and the length of each step.
    pub starts_at: u64,
    pub step_s: u64,
    /// Each `None` if there is no such view.
    pub central: Option<ModeEstimate>,
    pub replicated: Option<ModeEstimate>,
    /// Owners in the estimate; those that a manager reported on; those with less than a week of history, and than a day.
    pub owners: u32,
    pub owners_offline: u32,
    pub owners_under_a_week: u32,
    pub owners_under_a_day: u32,
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ModeEstimate {
    /// Bytes a second from all peers together, for new rows and upkeep.
    pub bandwidth: Series,
    /// Of the rows written in the week. `None` if there would be none.
    pub availability: Option<Series>,
    /// Sent once, for the rows that are there already.
    pub history_bytes: u64,
    /// The mean share of all the views' rows that a query counts, without them and with them. `None` if they have no rows.
    pub answerable_without: Option<f64>,
    pub answerable: Option<f64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Series {
    pub mean: f64,
    pub p5: f64,
    pub p95: f64,
    pub peak: f64,
    pub week: Vec<f64>,
}

/// The body of `POST /v1/views/advise`.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AdviceRequest {
    /// Queries to advise on, in the place of the logged ones.
    pub queries: Vec<String>,
    pub max_views: Option<u8>,
    pub caps: Caps,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ViewAdvice {
    /// Readings of a table by a query: all, those that a view covers now, and those that one would.
    pub queries: u64,
    pub covered_now: u64,
    pub covered: u64,
    pub views: Vec<AdvisedView>,
    /// Of those and the existing ones together. `None` if none is advised.
    pub estimate: Option<ViewEstimate>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct AdvisedView {
    pub name: String,
    pub mode: ViewMode,
    pub copies: u8,
    pub sql: String,
    /// Those that it covers and no view does now.
    pub queries: u64,
}

impl From<Vec<f64>> for Series {
    fn from(week: Vec<f64>) -> Self {
        let mut sorted = week.clone();
        sorted.sort_by(f64::total_cmp);
        let at = |percent: usize| {
            sorted.get(sorted.len().saturating_sub(1) * percent / 100).copied().unwrap_or(0.0)
        };
        Self {
            mean: week.iter().sum::<f64>() / week.len().max(1) as f64,
            p5: at(5),
            p95: at(95),
            peak: at(100),
            week,
        }
    }
}
