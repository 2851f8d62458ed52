//! The machine's clocks, and a calendar that is never set back.

use std::time::{Duration, SystemTime};

use rustix::time::{ClockId, clock_gettime};
use trawl_model::WallTime;

use crate::disk::Reading;

/// How often the calendar is stored, to notice a clock that is set back while the peer is down.
const STORE_INTERVAL: Duration = Duration::from_secs(60);
/// Two readings in whole seconds can differ by less for no reason.
const TOLERANCE: Duration = Duration::from_secs(2);

/// Copies of views are dated by this. It follows the machine's clock forwards, and runs on when that is set back.
pub(crate) struct Calendar {
    /// What it read when the machine booted.
    at_boot: Duration,
    stored: Option<Reading>,
}

/// The machine's clock, and its time since boot.
#[derive(Clone, Copy)]
pub(crate) struct Clocks(Duration, Duration);

impl Clocks {
    pub(crate) fn now() -> Self {
        Self(since_1970(), time_since_boot())
    }
}

impl Reading {
    fn time(&self) -> WallTime {
        self.wall_time + self.setback
    }
}

impl Calendar {
    /// Also says whether the clock has gone back since the `stored` reading or the `latest` date of a copy. How long
    /// the peer was down is then unknown.
    pub(crate) fn resume(
        stored: Option<Reading>,
        latest: WallTime,
        Clocks(wall, boot): Clocks,
    ) -> (Self, bool) {
        let known = stored.unwrap_or_default();
        let (now, latest) =
            (wall.saturating_add(known.setback), Duration::from_secs(latest.max(known.time()).0));
        (
            Self { at_boot: now.max(latest).saturating_sub(boot), stored },
            now.saturating_add(TOLERANCE) < latest,
        )
    }

    pub(super) fn read(&mut self, Clocks(wall, boot): Clocks) -> Reading {
        self.at_boot = self.at_boot.max(wall.saturating_sub(boot));
        let wall_time = WallTime(wall.as_secs());
        Reading { wall_time, setback: WallTime(self.at_boot.saturating_add(boot).as_secs()).since(wall_time) }
    }

    /// Says whether the reading is to be stored, and takes it that it then is.
    pub(super) fn is_due(&mut self, reading: Reading) -> bool {
        let is_recent = |stored: Reading| {
            reading.time().since(stored.time()) < STORE_INTERVAL
                && reading.setback.abs_diff(stored.setback) < TOLERANCE
        };
        let is_due = !self.stored.is_some_and(is_recent);
        self.stored = if is_due { Some(reading) } else { self.stored };
        is_due
    }
}

/// Unlike `Instant` it goes on while the machine sleeps, so that a laptop does not wake up believing old copies.
pub(super) fn time_since_boot() -> Duration {
    clock_gettime(ClockId::Boottime).try_into().unwrap_or_default()
}

pub(crate) fn wall_time() -> WallTime {
    WallTime(since_1970().as_secs())
}

fn since_1970() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// Of the calling thread. Unlike the clock, it leaves out waiting for a lock or for a busy machine.
pub(super) fn processor_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn clocks(wall: u64, boot: u64) -> Clocks {
        Clocks(Duration::from_secs(wall), Duration::from_secs(boot))
    }

    #[test]
    fn the_calendar_runs_on_when_the_clock_is_set_back_and_remembers_that() {
        let (mut calendar, _) = Calendar::resume(None, WallTime(0), clocks(9000, 10));
        assert_eq!(calendar.read(clocks(9100, 110)).time(), WallTime(9100));
        let set_back = calendar.read(clocks(5600, 210));
        assert_eq!(
            (set_back.time(), calendar.is_due(set_back), calendar.is_due(set_back)),
            (WallTime(9200), true, false)
        );

        let (mut calendar, is_unknown) = Calendar::resume(Some(set_back), WallTime(9150), clocks(5900, 5));
        assert_eq!((calendar.read(clocks(5900, 5)).time(), is_unknown), (WallTime(9500), false));
        assert_eq!(
            calendar.read(clocks(9510, 15)),
            Reading { wall_time: WallTime(9510), setback: Duration::ZERO }
        );
    }

    #[test]
    fn a_clock_that_went_back_while_the_peer_was_down_is_noticed() {
        let stored = Reading { wall_time: WallTime(9000), setback: Duration::ZERO };
        assert!(Calendar::resume(Some(stored), WallTime(100), clocks(8000, 5)).1);
        assert!(Calendar::resume(None, WallTime(9000), clocks(8000, 5)).1);
    }
}
