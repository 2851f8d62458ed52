//! Taking an owner out of the network for good.

use trawl_model::PeerId;
use trawl_node::{Missing, Reason, Request};

use super::Service;
use super::describe::PING_TIMEOUT;
use super::write::unaware_warning;
use crate::driver::Lifecycle;
use crate::frontend::api::Removed;
use crate::frontend::error::Error;

impl Service {
    pub(crate) async fn leave(&self, force: bool) -> Result<Removed, Error> {
        let pinged = self.ping(PING_TIMEOUT).await?;
        let reached = pinged.answered.len() + pinged.missing.iter().filter(|owner| !owner.is_away()).count();
        if reached <= 1 && pinged.missing.iter().any(Missing::is_away) && !force {
            return Err(Error::BadRequest(
                "no other peer can be reached, so none would learn that this one has left; try again later, or \
                 pass --force and run `trawl forget` on another peer"
                    .to_owned(),
            ));
        }
        let removed = self.remove(self.me).await;
        self.driver.reach(Lifecycle::Left);
        removed
    }

    /// `name` may also be an owner's id, which tells two of the same name apart.
    pub(super) fn owner_named(&self, name: &str) -> Result<PeerId, Error> {
        let owners: Vec<PeerId> = self.driver.inspect(|node| {
            let named = node
                .catalog()
                .members()
                .filter(|record| record.name == name || record.id.to_string() == name);
            named.map(|record| record.id).collect()
        });
        match owners[..] {
            [] => Err(Error::NotFound(format!("no owner is named {name}; `trawl peers` lists them"))),
            [owner] => Ok(owner),
            _ => Err(Error::BadRequest(format!(
                "{name} names several owners; give the id from `trawl peers --format json`"
            ))),
        }
    }

    pub(crate) async fn forget(&self, name: &str, force: bool) -> Result<Removed, Error> {
        let owner = self.owner_named(name)?;
        let refuse = |why: &str| Err(Error::BadRequest(format!("{name} {why}")));
        if owner == self.me {
            return refuse("is this peer; use `trawl leave`");
        }
        let pinged = self.ping(PING_TIMEOUT).await?;
        let is_offline =
            |missing: &Missing| missing.owner == Some(owner) && missing.reason == Reason::Offline;
        if !force && !pinged.missing.iter().any(is_offline) {
            return refuse("is online; run `trawl leave` there, or pass --force to shut it out");
        }
        self.remove(owner).await
    }

    async fn remove(&self, owner: PeerId) -> Result<Removed, Error> {
        let name = self.driver.inspect(|node| node.catalog().name_of(owner));
        let unaware = self.driver.request(Request::Remove(owner)).unaware().await?;
        Ok(Removed {
            name,
            warnings: unaware_warning(&unaware).into_iter().chain(self.driver.state.trouble()).collect(),
        })
    }
}
