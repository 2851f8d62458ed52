//! What a network's users choose about balancing.

use serde::{Deserialize, Serialize};

/// About the reads of a hot cell that one core serves in a second, when the queries only add up.
pub const CAPACITY_OF_A_CORE: f32 = 10_000.0;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Policy {
    /// Nothing moves for the sake of load.
    None,
    /// One peer, the controller, decides for all.
    Ddmc,
    /// Each heavy peer decides for itself.
    #[default]
    Ddmd,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Tuning {
    pub policy: Policy,
    /// φ, as a fraction of the average utilisation.
    pub tolerance: f32,
    /// ω: each recent move of a cell makes the next this much less welcome.
    pub damping: f32,
}

impl Default for Tuning {
    fn default() -> Self {
        Self { policy: Policy::default(), tolerance: 0.05, damping: 0.6 }
    }
}

impl Tuning {
    pub fn is_sound(self) -> bool {
        [self.tolerance, self.damping].iter().all(|figure| (0.01..=1.0).contains(figure))
    }
}

impl Policy {
    pub fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Ddmc => "ddmc",
            Self::Ddmd => "ddmd",
        }
    }
}

impl std::str::FromStr for Policy {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let known = [Self::None, Self::Ddmc, Self::Ddmd].into_iter().find(|policy| policy.name() == name);
        known.ok_or("the policies are ddmd, ddmc and none")
    }
}
