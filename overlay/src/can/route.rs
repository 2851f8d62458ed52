//! Routing: greedy in the plane, over neighbours and long links.

use trawl_model::PeerId;

use super::Can;
use super::links::{Link, Links};
use super::plane::{Point, border};
use crate::parts::{self, Waypoint};
use crate::{Key, Region, Spread};

impl Can {
    /// A region is cut between the largest zones that part its links, so a broadcast halves it at every step.
    pub(crate) fn spread(&self, region: Region) -> Spread {
        let Some((links, holds)) = self.links().zip(self.region()) else { return Spread::default() };
        let mut before = None;
        let waypoints = links.by_home.iter().map(|(&home, link)| Waypoint {
            peer: link.peer,
            home,
            cut: before.replace(home).map_or(0, |before| border(before, home)),
        });
        parts::spread(region, (links.home, holds), &waypoints.collect::<Vec<_>>(), |part| {
            nearest(links, part)
        })
    }

    /// `None` if the key is this peer's own.
    pub(super) fn next_hop(&self, key: Key) -> Option<PeerId> {
        self.spread(Region::at(key)).branches.first().map(|(peer, _)| *peer)
    }
}

/// The link that holds `part`, or else lies nearest to it in the plane of those that halve the way along the curve.
/// Failing those it is the nearest along the curve: there always is one, and so a route can neither crawl nor circle.
fn nearest(links: &Links, part: Region) -> Option<PeerId> {
    let (target, distance) = (Point::of(part.first()), part.distance_to(links.home));
    let left = |link: &&Link| part.distance_to(link.slot.home);
    let key_owner = links.iter().find(|link| link.slot.region.contains(part.first()));
    let in_plane = || {
        links
            .iter()
            .filter(|link| left(link) < distance / 2)
            .min_by_key(|link| link.point.distance_squared(target))
    };
    let on_curve = || links.iter().filter(|link| left(link) < distance).min_by_key(left);
    key_owner.or_else(in_plane).or_else(on_curve).map(|link| link.peer)
}
