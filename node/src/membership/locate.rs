//! Finding the peers that hold some keys of the overlay.

use serde::{Deserialize, Serialize};
use trawl_model::PeerId;
use trawl_overlay::{Region, Shape};

use crate::env::Env;
use crate::scatter::{Call, Execute, Operation, Step};
use crate::wire::Kind;

/// For [`Targets::Region`](crate::Targets::Region).
#[derive(Serialize, Deserialize)]
pub struct Locate;

#[derive(Debug, Serialize, Deserialize)]
pub struct Located {
    pub peer: PeerId,
    pub keys: Option<Region>,
    pub shape: Shape,
}

impl Operation for Locate {
    const KIND: Kind = Kind(4);
    const IS_FOR_KEY_OWNERS: bool = true;
    type Partial = Vec<Located>;

    fn merge(into: &mut Vec<Located>, other: Vec<Located>) {
        into.extend(other);
    }
}

impl Execute for Locate {
    type State<'a> = ();

    fn execute(&self, (): (), env: &mut Env, _: Call) -> Step<Vec<Located>> {
        Step::Done(vec![Located { peer: env.me, keys: env.overlay.region(), shape: env.overlay.shape() }])
    }
}
