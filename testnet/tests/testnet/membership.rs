//! Tickets, roles and removals, as the peers that receive them judge them.

use std::collections::BTreeSet;
use std::time::Duration;

use rand::RngExt;
use rand::seq::IteratorRandom;
use trawl_index::Policy;
use trawl_node::{Amendment, Catalog, ObjectDef, ObjectKey, Refusal, Request, Rights, Role, Traffic};
use trawl_testnet::sim::{Network, Question};

use crate::{OVERLAYS, cases};

pub(crate) const SECOND: Duration = Duration::from_secs(1);

pub(crate) fn rights(role: Role, groups: &[&str]) -> Rights {
    Rights::new(role, &groups.iter().map(ToString::to_string).collect::<Vec<_>>()).unwrap()
}

/// Adds a peer with a ticket of its own, for one use.
#[track_caller]
pub(crate) fn join(network: &mut Network, inviter: usize, role: Role, through: usize) -> usize {
    let ticket = network.invite(inviter, rights(role, &[]), None, Some(1));
    network.run_for(SECOND);
    let peer = network.add_with(ticket, through);
    let is_ready = |network: &Network| network.is_ready(peer).then_some(()).ok_or(());
    assert!(network.run_until(SECOND, 30 * SECOND, is_ready).is_ok(), "{:?}", network.refusal(peer));
    peer
}

pub(crate) fn amend(network: &mut Network, by: usize, amendment: Amendment) {
    network.amend(by, amendment);
    network.run_for(SECOND);
}

pub(crate) fn assign(network: &mut Network, by: usize, member: usize, rights: Rights) {
    amend(network, by, Amendment::Assign(network.id(member), rights));
}

fn catalog(network: &Network, peer: usize) -> &Catalog {
    network.node(peer).unwrap().catalog()
}

#[track_caller]
fn settle(network: &mut Network) {
    assert_eq!(network.run_until(SECOND, 120 * SECOND, |it| it.audit().and(it.audit_disks())), Ok(()));
}

/// The peers that run a scan for a query of `asker`, besides itself.
fn serving(network: &mut Network, asker: usize) -> BTreeSet<usize> {
    let request = Question::new(0..1000).unwrap().ask(network, asker);
    network.run_for(8 * SECOND);
    network.request_stats(request).scanned.iter().copied().filter(|peer| *peer != asker).collect()
}

#[test]
fn a_ticket_admits_without_an_admin_until_it_runs_out() {
    for overlay in OVERLAYS {
        let mut network = Network::prebuilt(overlay, 1, 1, 1);
        let member = join(&mut network, 0, Role::Member, 0);
        let shop = rights(Role::Member, &["Shops"]);
        let once = network.invite(0, shop.clone(), None, Some(1));
        let brief = network.invite(0, shop.clone(), Some(20 * SECOND), None);
        let open = network.invite(0, shop, None, None);
        network.run_for(SECOND);
        network.kill(0);
        let refusal = |network: &mut Network, ticket| {
            let peer = network.add_with(ticket, member);
            network.run_for(10 * SECOND);
            assert_eq!(network.is_ready(peer), network.refusal(peer).is_none());
            network.refusal(peer).cloned()
        };
        assert_eq!([brief, once, open].map(|ticket| refusal(&mut network, ticket)), [None, None, None]);
        assert_eq!(refusal(&mut network, once), Some(Refusal::TicketUsedUp));
        assert_eq!(refusal(&mut network, brief), Some(Refusal::TicketExpired));
        network.restart(0);
        settle(&mut network);
        amend(&mut network, 0, Amendment::Lock);
        assert_eq!(refusal(&mut network, open), Some(Refusal::TicketRevoked));
        let plain = network.add(Some(member));
        settle(&mut network);
        assert_eq!(network.refusal(plain), Some(&Refusal::Locked));
        let (known, shop) = (catalog(&network, 0), network.id(3));
        assert_eq!(
            (known.len(), known.role_of(shop), known.groups_of(shop)),
            (5, Role::Member, &["shops".to_owned()][..])
        );
    }
}

#[test]
fn a_partition_lets_each_side_use_a_ticket_but_a_revocation_undoes_what_it_did_not_see() {
    for is_revoked in [false, true] {
        let mut network = Network::prebuilt(OVERLAYS[0], 1, 4, 1);
        let once = network.invite(0, rights(Role::Member, &[]), None, Some(1));
        network.run_for(SECOND);
        network.links.partition = [2, 3, 5].into();
        let [near, far] = [0, 2].map(|through| network.add_with(once, through));
        network.run_for(20 * SECOND);
        assert!(network.is_ready(near) && network.is_ready(far));
        if is_revoked {
            let (ticket, ..) = catalog(&network, 0).roster().tickets().next().unwrap();
            amend(&mut network, 0, Amendment::Revoke(ticket));
        }
        network.links.partition.clear();
        settle(&mut network);
        assert_eq!((network.refusal(near), network.refusal(far).is_some()), (None, is_revoked));
        assert_eq!(catalog(&network, 3).len(), if is_revoked { 5 } else { 6 });
    }
}

#[test]
fn a_peer_that_skips_its_own_checks_changes_nothing() {
    for (overlay, was_admin) in OVERLAYS.into_iter().zip([false, true]) {
        let mut network = Network::prebuilt(overlay, 1, 4, 1);
        let cheat = if was_admin { 3 } else { join(&mut network, 0, Role::Member, 0) };
        network.add_index(3, Policy::Range);
        network.run_for(5 * SECOND);
        assign(&mut network, 0, cheat, rights(Role::Member, &[]));
        amend(&mut network, 0, Amendment::Lock);
        network.restart_as_cheat(cheat);
        settle(&mut network);
        let before = catalog(&network, 0).digests();
        assert_eq!(
            (catalog(&network, 0).indexes().count(), catalog(&network, cheat).role_of(network.id(cheat))),
            (1, Role::Admin)
        );

        let ticket = network.invite(cheat, rights(Role::Admin, &[]), None, None);
        network.add_view(cheat, false).unwrap();
        network.set_balancing(cheat, trawl_placement::Policy::None);
        network.request(cheat, Request::Define(ObjectKey::index("t", "v"), ObjectDef::Off));
        assign(&mut network, cheat, cheat, rights(Role::Admin, &["shops"]));
        assign(&mut network, cheat, 1, rights(Role::Reader, &[]));
        let through_honest = network.add_with(ticket, 1);
        network.add_with(ticket, cheat);
        network.run_for(5 * SECOND);
        network.remove(0, cheat);
        amend(&mut network, cheat, Amendment::Lock);
        network.run_for(30 * SECOND);
        let own = catalog(&network, cheat);
        assert!(own.views().count() == 1 && own.indexes().count() == 0 && own.is_removed(network.id(0)));
        assert!(!network.is_ready(through_honest));
        assert_eq!([0, 1, 2].map(|peer| catalog(&network, peer).digests()), [before; 3], "{overlay:?}");
    }
}

#[test]
fn no_answer_has_or_misses_a_readers_rows() {
    for overlay in OVERLAYS {
        let mut network = Network::prebuilt(overlay, 1, 4, 1);
        let reader = join(&mut network, 0, Role::Reader, 1);
        network.restart_as_cheat(reader);
        settle(&mut network);
        assert_eq!(serving(&mut network, reader), [0, 1, 2, 3].into());
        let ask = |network: &mut Network| {
            let request = Question::new(0..1000).unwrap().ask(network, 0);
            network.run_for(8 * SECOND);
            let stats = network.request_stats(request);
            (stats.scanned.contains(&reader), stats.account.as_ref().unwrap().missing.len())
        };
        assert_eq!(ask(&mut network), (false, 0));
        network.add_index(0, Policy::Full);
        network.run_for(20 * SECOND);
        let narrow = Vec::from_iter(
            (0..50).map(|at| Question::new(20 * at..20 * at + 20).unwrap().ask(&mut network, 0)),
        );
        network.run_for(8 * SECOND);
        let copied = |request| &network.request_stats(request).account.as_ref().unwrap().pruning.copied;
        let copied: BTreeSet<_> = narrow.into_iter().flat_map(copied).copied().collect();
        assert_eq!(copied, [0, 1, 2, 3].map(|peer| network.id(peer)).into());
        network.kill(reader);
        assert_eq!(ask(&mut network), (false, 0));
        assign(&mut network, 0, reader, rights(Role::Member, &[]));
        network.run_for(20 * SECOND);
        assert_eq!(ask(&mut network), (false, 1));
    }
}

#[test]
fn a_forgotten_member_is_served_by_nobody_not_even_one_that_was_offline() {
    for case in cases() {
        let (mut network, _) = case.grown(5);
        let (partner, away) = (join(&mut network, 0, Role::Member, 1), 4);
        assert_eq!(serving(&mut network, partner).len(), 5, "{case}");
        network.kill(away);
        network.remove(partner, 0);
        network.run_for(5 * SECOND);
        assert_eq!(network.refusal(partner), Some(&Refusal::Removed), "{case}");
        network.restart_as_cheat(partner);
        network.run_for(10 * SECOND);
        network.log = Some(Vec::new());
        network.restart(away);
        let ask = |_| {
            network.run_for(Duration::from_millis(5));
            network.request(partner, Request::Ping { fresh: true, timeout: 5 * SECOND })
        };
        let requests: Vec<_> = (0..40).map(ask).collect();
        network.run_for(10 * SECOND);
        assert!(requests.iter().all(|it| network.request_stats(*it).has_ended()), "{case}");
        let log = network.log.take().unwrap();
        let mut to_partner = log.iter().filter(|sent| sent.to == partner).map(|sent| sent.message.traffic);
        assert!(to_partner.all(|traffic| matches!(traffic, Traffic::Catalog | Traffic::Upkeep)), "{case}");
        assert_eq!(serving(&mut network, partner), [].into(), "{case}");
    }
}

#[test]
fn what_an_admin_has_signed_outlasts_it_but_not_what_it_signs_meanwhile() {
    for leaves in [false, true] {
        let mut network = Network::prebuilt(OVERLAYS[1], 1, 3, 1);
        let admin = join(&mut network, 0, Role::Admin, 0);
        let member = join(&mut network, admin, Role::Member, admin);
        let unused = network.invite(admin, rights(Role::Admin, &[]), None, None);
        network.add_view(admin, false).unwrap();
        network.run_for(5 * SECOND);
        if leaves {
            network.remove(admin, admin);
        } else {
            network.links.partition = [2, admin].into();
            network.remove(admin, 0);
            network.add_view(admin, true).unwrap();
            assign(&mut network, admin, member, rights(Role::Admin, &[]));
            assert_eq!(catalog(&network, 2).views().count(), 2);
            network.links.partition.clear();
        }
        network.run_for(30 * SECOND);
        let late = network.add_with(unused, member);
        let newcomer = join(&mut network, 0, Role::Reader, member);
        settle(&mut network);
        let known = catalog(&network, newcomer);
        assert_eq!(
            (known.views().count(), known.role_of(network.id(member)), known.len()),
            (1, Role::Member, 5)
        );
        assert_eq!(network.refusal(late), Some(&Refusal::TicketRevoked));
    }
}

#[test]
fn of_two_admins_that_demote_each_other_a_third_decides() {
    let mut network = Network::prebuilt(OVERLAYS[0], 1, 4, 1);
    network.links.partition = [1, 3].into();
    assign(&mut network, 0, 1, rights(Role::Member, &[]));
    assign(&mut network, 1, 0, rights(Role::Member, &[]));
    network.links.partition.clear();
    network.run_for(30 * SECOND);
    let roles = |network: &Network, peer| [0, 1].map(|it| catalog(network, peer).role_of(network.id(it)));
    let (first, second) = ([Role::Admin, Role::Member], [Role::Member, Role::Admin]);
    assert_eq!([2, 3].map(|peer| roles(&network, peer)), [first, second]);
    assign(&mut network, 2, 1, rights(Role::Member, &[]));
    settle(&mut network);
    assert_eq!(roles(&network, 3), first);
}

#[test]
fn the_last_admin_stays_and_a_member_that_leads_still_makes_indexes() {
    let mut network = Network::prebuilt(OVERLAYS[0], 1, 1, 1);
    let members = [(); 4].map(|()| join(&mut network, 0, Role::Member, 0));
    let id = network.id(0);
    for request in [Request::Remove(id), Request::Amend(Amendment::Assign(id, rights(Role::Member, &[])))] {
        let request = network.request(0, request);
        network.run_for(SECOND);
        assert!(network.request_stats(request).error.as_ref().unwrap().to_string().contains("last admin"));
    }
    network.kill(0);
    settle(&mut network);
    for low in 0..200 {
        Question::new(low..low + 5).unwrap().ask(&mut network, members[low as usize % 4]);
        network.run_for(SECOND / 10);
    }
    network.restart(0);
    settle(&mut network);
    assert!(catalog(&network, 0).indexes().map(|index| index.is_automatic).eq([true]));
}

/// The founder is the only one that demotes or removes admins, so no two do that to each other.
#[test]
fn peers_come_to_one_verdict_whatever_the_order_of_the_news() {
    for case in cases() {
        let (mut network, mut random) = case.grown(4);
        let mut tickets = vec![network.invite(0, rights(Role::Member, &["a"]), None, None)];
        for _ in 0..30 {
            let [by, other] = [(); 2].map(|()| network.ready().choose(&mut random).unwrap());
            let role = [Role::Reader, Role::Member, Role::Admin][random.random_range(0..3)];
            let may_target = other != 0 && (by == 0 || (by < 4 && other >= 4));
            match random.random_range(0..10) {
                0 => {
                    network.links.partition = network.running().filter(|_| random.random_bool(0.4)).collect()
                }
                1 => tickets.push(network.invite(by, rights(role.min(Role::Member), &["b"]), None, Some(2))),
                2 | 3 => _ = network.add_with(*tickets.iter().choose(&mut random).unwrap(), by),
                4 | 5 if may_target => {
                    let role = if other < 4 { role } else { role.min(Role::Member) };
                    assign(&mut network, by, other, rights(role, &["a", "c"][..random.random_range(0..3)]));
                }
                6 if may_target => network.remove(other, by),
                7 => network.add_view(by, false).unwrap(),
                8 => {
                    let known =
                        catalog(&network, by).roster().tickets().map(|(id, ..)| id).choose(&mut random);
                    known.into_iter().for_each(|ticket| amend(&mut network, by, Amendment::Revoke(ticket)));
                }
                9 if random.random_bool(0.3) => amend(&mut network, by, Amendment::Lock),
                _ => {}
            }
            network.run_for(Duration::from_millis(random.random_range(0..3000)));
        }
        network.links.partition.clear();
        network.run_for(30 * SECOND);
        let verdicts = |network: &Network, peer: usize| -> BTreeSet<_> {
            let known = catalog(network, peer);
            known.members().map(|it| (it.id, known.role_of(it.id), known.groups_of(it.id).to_vec())).collect()
        };
        let agree = |network: &Network| {
            network.audit_disks()?;
            let is_same = |peer| {
                verdicts(network, peer) == verdicts(network, 0)
                    && catalog(network, peer).digests() == catalog(network, 0).digests()
            };
            network
                .running()
                .find(|peer| !is_same(*peer))
                .map_or(Ok(()), |peer| Err(format!("p{peer} differs")))
        };
        assert_eq!(network.run_until(SECOND, 200 * SECOND, agree), Ok(()), "{case}");
    }
}
