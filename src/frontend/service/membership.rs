//! Members' roles, and taking a member out of the network for good.

use trawl_model::PeerId;
use trawl_node::{Amendment, Missing, Reason, Request, Rights, Role, TicketState};

use super::Service;
use super::describe::PING_TIMEOUT;
use super::write::unaware_warning;
use crate::driver::{Lifecycle, wall_time};
use crate::frontend::api::{MemberRequest, MemberStatus, Removed};
use crate::frontend::error::Error;

impl Service {
    /// Other peers would ignore it too.
    pub(crate) fn require(&self, role: Role, action: &str) -> Result<(), Error> {
        match self.driver.inspect(|node| node.catalog().role_of(self.me)) {
            own if own >= role => Ok(()),
            own => Err(Error::Forbidden(format!(
                "this peer is a {own}, and may not {action}; an admin can change that with `trawl member set`"
            ))),
        }
    }

    /// A revocation spares only what this peer knows of, so it first compares its catalog with every live peer's.
    pub(super) async fn prepare_amendment(&self, action: &str) -> Result<(), Error> {
        self.require(Role::Admin, action)?;
        self.ping(PING_TIMEOUT).await?;
        Ok(())
    }

    /// Returns warnings.
    pub(super) async fn amend(&self, amendment: Amendment) -> Result<Vec<String>, Error> {
        self.announce(Request::Amend(amendment)).await
    }

    async fn announce(&self, request: Request) -> Result<Vec<String>, Error> {
        let unaware = self.driver.request(request).unaware().await?;
        Ok(unaware_warning(&unaware).into_iter().chain(self.driver.state.trouble()).collect())
    }

    /// Whether the member has the network key, and that still admits.
    pub(super) fn could_use_network_key(&self, member: PeerId) -> bool {
        self.driver.inspect(|node| {
            let catalog = node.catalog();
            !catalog.roster().is_locked() && catalog.record(member).is_some_and(|it| it.certificate.is_some())
        })
    }

    pub(crate) async fn set_member(&self, request: MemberRequest) -> Result<MemberStatus, Error> {
        self.prepare_amendment("change members").await?;
        let (member, MemberRequest { role, groups, .. }) = (self.owner_named(&request.name)?, request);
        if role.is_none() && groups.is_none() {
            return Err(Error::BadRequest("give a role, groups, or both".to_owned()));
        }
        let (name, old_role, old_groups) = self.driver.inspect(|node| {
            let catalog = node.catalog();
            (catalog.name_of(member), catalog.role_of(member), catalog.groups_of(member).to_vec())
        });
        let rights = Rights::new(role.unwrap_or(old_role), groups.as_ref().unwrap_or(&old_groups));
        let rights = rights.map_err(Error::BadRequest)?;
        let mut warnings = self.amend(Amendment::Assign(member, rights.clone())).await?;
        if rights.role < old_role || old_groups.iter().any(|group| !rights.groups.contains(group)) {
            warnings.extend(self.return_warning(member));
        }
        Ok(MemberStatus { name, role: rights.role, groups: rights.groups, warnings })
    }

    /// If the member has a ticket that is still good.
    fn return_warning(&self, member: PeerId) -> Option<String> {
        let (name, open) = self.driver.inspect(|node| {
            let roster = node.catalog().roster();
            let mut used = roster.tickets().filter(|(id, ..)| roster.admitted_by(*id).any(|it| it == member));
            let open = used.find(|(id, ..)| roster.ticket_state(*id, wall_time()) == TicketState::Open);
            (node.catalog().name_of(member), open.map(|(id, ..)| format!("invite revoke {id}")))
        });
        let remedy = self.could_use_network_key(member).then(|| "network lock".to_owned()).or(open)?;
        Some(format!("{name} can still join under another name with its ticket; `trawl {remedy}` ends that"))
    }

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
        if self.driver.inspect(|node| node.catalog().is_removed(self.me)) {
            self.driver.reach(Lifecycle::Left);
        }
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
        self.require(Role::Admin, "forget others")?;
        // Repeating it settles the matter among peers that have refused the first admin's word.
        let again = || {
            self.driver.inspect(|node| {
                let mut records = node.catalog().records();
                records.find(|it| force && (it.name == name || it.id.to_string() == name)).map(|it| it.id)
            })
        };
        let owner = match self.owner_named(name) {
            Err(error @ Error::NotFound(_)) => again().ok_or(error)?,
            named => named?,
        };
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
        let mut removed = self.remove(owner).await?;
        removed.warnings.extend(self.return_warning(owner).filter(|_| force));
        Ok(removed)
    }

    async fn remove(&self, owner: PeerId) -> Result<Removed, Error> {
        let name = self.driver.inspect(|node| node.catalog().name_of(owner));
        Ok(Removed { name, warnings: self.announce(Request::Remove(owner)).await? })
    }
}
