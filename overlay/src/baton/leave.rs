//! Graceful departure: a peer that the tree can spare just goes; any other finds a replacement first.

use super::repair::is_spare;
use super::{Baton, Phase};

/// Ticks to wait for a replacement. Without one, repair fills the position as after a crash.
const REPLACEMENT_TICKS: u32 = 2;

impl Baton {
    pub(crate) fn leave(&mut self) {
        match self.phase.joined_mut() {
            Some(joined) if joined.leaving.is_none() => joined.leaving = Some(0),
            Some(_) => return,
            None => return self.change_phase(Phase::Left, None),
        }
        self.continue_leaving();
    }

    pub(super) fn continue_leaving(&mut self) {
        let Some(joined) = self.phase.joined_mut() else { return };
        let Some(waited) = &mut joined.leaving else { return };
        if *waited > REPLACEMENT_TICKS || is_spare(&joined.links) {
            return self.change_phase(Phase::Left, None);
        }
        *waited += 1;
        // The first tick may follow at once. Asking again then would bring two replacements.
        if *waited != 2 {
            let position = joined.links.position;
            self.publish_descriptor(None);
            self.seek_replacement(position);
        }
    }
}
