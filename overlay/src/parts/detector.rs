//! Whether a neighbour is still there.

/// Quiet ticks before pinging a neighbour that the overlay's shape depends on.
pub(crate) const CLOSE_PERIOD: u32 = (crate::PING_PERIOD.as_millis() / crate::TICK.as_millis()) as u32;
/// Ticks without a reply before a neighbour counts as gone.
const TIMEOUT: u32 = 8;

/// A new one is for a neighbour that has just been heard.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct FailureDetector {
    /// Ticks since it was last heard.
    quiet: u32,
    /// Ticks for which a ping has gone unanswered.
    overdue: Option<u32>,
}

pub(crate) enum Action {
    Ping,
    Gone,
}

impl FailureDetector {
    /// Both ends count the same silence. The one that `yields` waits a tick longer, so that only the other pings.
    pub(crate) fn tick(&mut self, period: u32, yields: bool, patience: u32) -> Option<Action> {
        self.quiet += 1;
        self.overdue =
            self.overdue.map(|ticks| ticks + 1).or((self.quiet >= period + u32::from(yields)).then_some(0));
        match self.overdue? {
            ticks if ticks >= TIMEOUT.saturating_add(patience) => Some(Action::Gone),
            ticks => ticks.is_multiple_of(2 + patience / 4).then_some(Action::Ping),
        }
    }

    /// Starts to wait for a reply, and says whether a ping is needed for that.
    pub(crate) fn suspect(&mut self) -> bool {
        let is_new = self.overdue.is_none();
        self.overdue.get_or_insert(0);
        is_new
    }

    pub(crate) fn is_answering(self, patience: u32) -> bool {
        self.overdue.unwrap_or(0) < patience.saturating_add(2)
    }
}
