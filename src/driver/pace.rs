//! Which scans are so quick that handing them to a thread would take longer than running them.

use std::collections::VecDeque;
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
#[derive(Default)]
pub(super) struct Pace(VecDeque<(String, Instant)>);

impl Pace {
    pub(super) fn is_quick(&self, scan: &Scan) -> bool {
        scan.light_statement()
            .is_some_and(|sql| self.0.iter().any(|(quick, ran)| quick == sql && ran.elapsed() < WARM))
    }

    pub(super) fn note(&mut self, scan: &Scan, was_quick: bool) {
        let Some(sql) = scan.light_statement() else { return };
        let known = self.0.iter().position(|(quick, _)| quick == sql).and_then(|at| self.0.remove(at));
        if was_quick {
            self.0.truncate(REMEMBERED - 1);
            self.0.push_front((known.map_or_else(|| sql.to_owned(), |(sql, _)| sql), Instant::now()));
        }
    }
}
