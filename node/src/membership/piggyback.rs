//! What features send along with announcements and heartbeat rounds. Membership does not know what it is.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use trawl_model::Time;
use trawl_replica::AbsenceBitmap;

use crate::env::Env;
use crate::scatter::Call;

pub(crate) trait Piggyback: 'static {
    /// What a peer that has just started tells everyone.
    type Arrival: Serialize + DeserializeOwned + Clone + Send;
    /// What each peer adds to a heartbeat round.
    type Report: Serialize + DeserializeOwned + Clone + Default + Send;

    fn on_arrival(&mut self, env: &mut Env, arrival: &Self::Arrival);

    /// `absent` are those that missed the round before.
    fn report(&mut self, env: &mut Env, call: Call, absent: Option<&AbsenceBitmap>) -> Self::Report;

    fn merge(into: &mut Self::Report, other: Self::Report);

    /// The peer's liveness has just been brought up to date with this round.
    fn on_round(&mut self, env: &mut Env, round: Round<Self::Report>);
}

/// The result of a heartbeat round.
pub(crate) struct Round<R> {
    pub(crate) report: R,
    pub(crate) absent: AbsenceBitmap,
    /// When this peer answered it. `None` if that is not known.
    pub(crate) answered: Option<Time>,
    /// All answers were given within three seconds and this much of that, by the leader's clock.
    pub(crate) overrun: Duration,
}
