//! One beat for the daemon's periodic checks. Most of an idle peer's processor time goes into waking up, so they wake together.

use std::sync::LazyLock;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

const BEAT: Duration = Duration::from_millis(750);

static FIRST: LazyLock<Instant> = LazyLock::new(Instant::now);

/// Waits for the next beat whose number is a multiple of `beats`. Missed ones are not made up for.
pub(crate) async fn every(beats: u32) {
    let (first, period) = (*FIRST, BEAT * beats);
    let now = Instant::now();
    let into_period = Duration::from_nanos((now.duration_since(first).as_nanos() % period.as_nanos()) as u64);
    sleep_until(now + (period - into_period)).await;
}
