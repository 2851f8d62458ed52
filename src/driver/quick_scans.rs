//! Which scans are so quick that handing them to a thread would take longer than running them.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use trawl_sql::Scan;

/// A scan that took less processor time than this is tried on the network's own thread the next time.
pub(super) const QUICK: Duration = Duration::from_micros(500);
/// There it is stopped once it has done more work than that or taken this long, and is run again on another. A read from
/// the disk that stalls cannot be interrupted, which is why only a statement whose pages were just read is tried.
pub(super) const INSTANT_BUDGET: Duration = Duration::from_millis(20);
/// After that, its pages may have to come from the disk again.
const WARM: Duration = Duration::from_secs(2);
const REMEMBERED: usize = 16;

/// The latest quick statements, each with when it ran.
///
/// Nobody waits for its lock. On a full machine a worker that holds it may not run again for seconds, and the
/// network's thread would fall silent as long. A lost note costs one scan the slower way, or one attempt.
#[derive(Default)]
pub(super) struct QuickScans(Mutex<VecDeque<(String, Instant)>>);

impl QuickScans {
    pub(super) fn is_quick(&self, scan: &Scan) -> bool {
        let (Some(sql), Ok(latest)) = (scan.light_statement(), self.0.try_lock()) else { return false };
        latest.iter().any(|(quick, ran)| quick == sql && ran.elapsed() < WARM)
    }

    pub(super) fn note(&self, scan: &Scan, was_quick: bool) {
        let (Some(sql), Ok(mut latest)) = (scan.light_statement(), self.0.try_lock()) else { return };
        let known = latest.iter().position(|(quick, _)| quick == sql).and_then(|at| latest.remove(at));
        if was_quick {
            latest.truncate(REMEMBERED - 1);
            latest.push_front((known.map_or_else(|| sql.to_owned(), |(sql, _)| sql), Instant::now()));
        }
    }
}
