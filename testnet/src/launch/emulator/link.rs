//! When a packet gets over a link, if at all.

use std::num::NonZeroU32;
use std::time::{Duration, Instant};

use rand::RngExt;
use serde::{Deserialize, Serialize};
use trawl_model::Random;

/// A modem's queue. What would wait longer is dropped.
const MAX_QUEUEING: Duration = Duration::from_secs(1);

/// The line between a host, or its router, and the rest. Each figure holds for each direction. A packet crosses two links.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Link {
    pub delay: Duration,
    /// The share of packets that are lost.
    pub loss: f64,
    pub kilobits_per_second: Option<NonZeroU32>,
}

/// One direction of a link.
#[derive(Default)]
pub(super) struct Queue {
    busy_until: Option<Instant>,
    /// Those of whole IP packets, lost on the line or not.
    pub(super) bytes: u64,
}

impl Queue {
    /// When the packet comes out at the other end.
    pub(super) fn admit(
        &mut self,
        link: Link,
        bytes: usize,
        now: Instant,
        random: &mut Random,
    ) -> Option<Instant> {
        let mut sent = now;
        if let Some(rate) = link.kilobits_per_second {
            let begins = self.busy_until.map_or(now, |until| until.max(now));
            if begins - now > MAX_QUEUEING {
                return None;
            }
            sent = begins + Duration::from_millis(8 * bytes as u64) / rate.get();
            self.busy_until = Some(sent);
        }
        self.bytes += bytes as u64;
        (random.random::<f64>() >= link.loss).then_some(sent + link.delay)
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    fn burst(link: Link, packets: usize) -> Vec<Duration> {
        let (mut queue, now, mut random) = (Queue::default(), Instant::now(), Random::seed_from_u64(1));
        (0..packets).filter_map(|_| queue.admit(link, 1000, now, &mut random)).map(|at| at - now).collect()
    }

    #[test]
    fn a_burst_is_spread_out_and_its_tail_is_dropped() {
        let link =
            Link { delay: Duration::from_millis(7), loss: 0.0, kilobits_per_second: NonZeroU32::new(32) };
        assert_eq!(burst(link, 9), [257, 507, 757, 1007, 1257].map(Duration::from_millis));
    }

    #[test]
    fn the_given_share_is_lost() {
        let arrived = |loss| burst(Link { loss, ..Link::default() }, 10_000).len();
        assert_eq!((arrived(0.0), arrived(1.0)), (10_000, 0));
        assert!((9750..9850).contains(&arrived(0.02)));
    }
}
