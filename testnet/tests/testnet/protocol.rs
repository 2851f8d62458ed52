//! What peers accept from one another, and what a message says about itself.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::Serialize;
use trawl_node::{Envelope, Keys, MemberRecord, Message, QueryId, Signature, Traffic, VERSIONS, codec};
use trawl_testnet::sim::{Follow, HashKeys, Network, Question, Sent};

use crate::index::indexed;
use crate::{OVERLAYS, cases};

const SECOND: Duration = Duration::from_secs(1);
/// The kinds on the wire.
const UNSUPPORTED: u16 = 0;
const CATALOG_DELTA: u16 = 11;
const SCATTER_REQUEST: u16 = 20;
const DISCARD_SPILL: u16 = 23;
/// An operation's kind.
const INVALIDATE: u16 = 11;

/// The query, the stage and the origin's proof.
type Header = (QueryId, u8, Option<Signature>);

fn settled(peers: usize) -> Network {
    let mut network = Network::prebuilt(OVERLAYS[0], 1, peers, 1);
    network.run_for(10 * SECOND);
    network
}

fn encode(kind: u16, header: Option<Header>, body: impl Serialize) -> Vec<u8> {
    codec::encode(&(VERSIONS.start(), kind, header, body)).unwrap()
}

fn is_of_kind(sent: &Sent, kind: u16) -> bool {
    sent.message.bytes.starts_with(&codec::encode(&(VERSIONS.start(), kind)).unwrap())
}

/// The kind of the operation that it asks for, if it is a request.
fn operation(sent: &Sent) -> Option<u16> {
    type Start = (u16, u16, Option<Header>, (u64, u32), u16);
    let bytes = is_of_kind(sent, SCATTER_REQUEST).then_some(&sent.message.bytes)?;
    (0..bytes.len()).find_map(|end| codec::decode::<Start>(&bytes[..end]).ok()).map(|(.., kind)| kind)
}

/// Returns all that is sent in the next second.
fn deliver(network: &mut Network, from: usize, to: usize, bytes: Vec<u8>) -> Vec<Sent> {
    network.send(from, to, Message { bytes, traffic: Traffic::Request }, None);
    network.log = Some(Vec::new());
    network.run_for(SECOND);
    network.log.take().unwrap()
}

#[test]
fn a_followed_query_changes_no_catalog_digest() {
    for case in cases().take(4) {
        let (mut network, _) = case.grown(6);
        network.kill(5);
        let digests =
            |network: &Network| [0, 1, 2, 3, 4].map(|peer| network.node(peer).unwrap().catalog().digests());
        let before = digests(&network);
        let follow = Follow::start(&mut network, 1, Question::new(0..1000).unwrap());
        network.run_for(10 * SECOND);
        assert_eq!(network.judge_follow(&follow).unwrap().map(|checked| checked.missing), Ok(1), "{case}");
        assert_eq!(digests(&network), before, "{case}");
        network.restart(5);
        network.run_for(20 * SECOND);
        assert!(follow.is_complete(&network) && digests(&network) == before, "{case}");
    }
}

#[test]
fn only_a_member_itself_can_change_its_record() {
    let (member, other, receiver) = (0, 1, 2);
    for (signer, is_accepted) in [(None, false), (Some(other), false), (Some(member), true)] {
        let mut network = settled(3);
        let id = network.id(member);
        let known = |network: &Network| {
            MemberRecord::clone(network.node(receiver).unwrap().catalog().get(id).unwrap())
        };
        let changed = MemberRecord { version: 9, address: "elsewhere:1".to_owned(), ..known(&network) };
        let records = match signer {
            Some(signer) => vec![changed.signed(&HashKeys(network.id(signer)))],
            // With the signature of its last version, and with none.
            None => vec![changed.clone(), MemberRecord { signature: None, ..changed }],
        };
        deliver(
            &mut network,
            other,
            receiver,
            encode(CATALOG_DELTA, None, (records, Vec::<()>::new(), Vec::<()>::new(), None::<()>)),
        );
        assert_eq!(known(&network).version > 1, is_accepted, "{signer:?}");
        assert!(is_accepted || network.audit().is_ok(), "{signer:?}");
    }
}

#[test]
fn a_peer_outranks_an_unsigned_record_of_itself_and_believes_none_of_it() {
    for (version, next) in [(9, 10), (u64::MAX - 1, 1)] {
        let mut network = settled(3);
        let own = |network: &Network| {
            MemberRecord::clone(network.node(0).unwrap().catalog().get(network.id(0)).unwrap())
        };
        let before = own(&network);
        let forged = MemberRecord { version, tables: [].into(), signature: None, ..before.clone() };
        deliver(
            &mut network,
            1,
            0,
            encode(CATALOG_DELTA, None, (vec![forged], Vec::<()>::new(), Vec::<()>::new(), None::<()>)),
        );
        let expected = MemberRecord { version: next, ..before }.signed(&HashKeys(network.id(0)));
        assert_eq!((own(&network), network.audit()), (expected, Ok(())));
    }
}

#[test]
fn only_the_coordinator_or_the_peer_it_was_reported_to_can_discard_a_spill() {
    const PEERS: usize = 12;
    for sender in 0..PEERS {
        let mut network = settled(PEERS);
        (network.spill_share, network.log) = (1.0, Some(Vec::new()));
        let request = Question::new(0..1000).unwrap().ask(&mut network, 0);
        let is_request = |sent: &Sent| sent.cause == Some(request) && is_of_kind(sent, SCATTER_REQUEST);
        while !network.log.iter().flatten().any(is_request) {
            network.run_for(SECOND / 1000);
        }
        network.freeze(0);
        network.run_for(SECOND / 2);
        let log = network.log.take().unwrap();
        let asks = |to: usize| log.iter().filter(move |sent| is_request(sent) && sent.to == to);
        let source = (1..PEERS)
            .find(|peer| {
                asks(*peer).map(|sent| sent.from != 0).eq([true]) && network.spills(*peer).len() == 1
            })
            .unwrap();
        let (parent, spill) = (asks(source).next().unwrap().from, network.spills(source)[0]);
        deliver(&mut network, sender, source, encode(DISCARD_SPILL, None, spill));
        assert_eq!(network.spills(source).is_empty(), [0, parent].contains(&sender), "p{sender}");
    }
}

#[test]
fn a_lost_invalidation_is_sent_again_until_it_arrives() {
    let (owner, cut_off) = (2, 3);
    for overlay in OVERLAYS {
        let mut network = indexed(overlay, 6, trawl_index::Policy::Full, trawl_index::DEFAULT_BUDGET);
        let told_within = |network: &mut Network, time| {
            network.log = Some(Vec::new());
            network.run_for(time);
            let log = network.log.take().unwrap().into_iter();
            let own = log.filter(|sent| sent.from == owner && operation(sent) == Some(INVALIDATE));
            own.map(|sent| sent.to).collect::<BTreeSet<_>>()
        };
        network.links.partition = [cut_off].into();
        (0..40).for_each(|_| network.write(owner));
        assert!(told_within(&mut network, 5 * SECOND).len() > 1, "{overlay:?}");
        network.links.partition.clear();
        assert_eq!(told_within(&mut network, 4 * SECOND), [cut_off].into(), "{overlay:?}");
        assert_eq!(told_within(&mut network, 4 * SECOND), [].into(), "{overlay:?}");
    }
}

#[test]
fn a_migrated_list_of_followed_queries_is_signed_and_issued_again() {
    let mut network = settled(4);
    network.kill(3);
    let follow = Follow::start(&mut network, 1, Question::new(0..1000).unwrap());
    network.run_for(10 * SECOND);
    let [before] = &network.stored_follow_lists(1)[..] else { panic!("one list") };
    for peer in 0..3 {
        network.kill(peer);
        network.unsign_follow_lists(peer);
        network.restart(peer);
    }
    network.run_for(20 * SECOND);
    for peer in 0..3 {
        let [list] = &network.stored_follow_lists(peer)[..] else { panic!("one list on p{peer}") };
        assert!(list.version > 0 && list.signature.is_some() && list.follows == before.follows, "p{peer}");
    }
    network.restart(3);
    network.run_for(20 * SECOND);
    assert!(follow.is_complete(&network));
}

#[test]
fn a_relayed_request_needs_its_origins_proof() {
    let (origin, relay, receiver, other) = (0, 1, 2, 3);
    let mut network = settled(4);
    network.log = Some(Vec::new());
    let request = Question::new(0..1000).unwrap().ask(&mut network, origin);
    network.run_for(SECOND);
    let log = network.log.take().unwrap();
    let sent =
        log.iter().find(|sent| sent.cause == Some(request) && is_of_kind(sent, SCATTER_REQUEST)).unwrap();
    let (query, stage) = Envelope::open(&sent.message.bytes).unwrap().query().unwrap();
    let relays_proof = HashKeys(network.id(relay)).sign(b"");
    let (genuine, body) = sent
        .message
        .bytes
        .split_at(encode(SCATTER_REQUEST, Some((query, stage, Some(relays_proof.clone()))), ()).len());
    let (_, _, header): (u16, u16, Option<Header>) = codec::decode(genuine).unwrap();
    let proof = header.unwrap().2;
    let in_another_name = QueryId { origin: network.id(other), ..query };
    for (query, proof, is_served) in [
        (query, None, false),
        (query, Some(relays_proof), false),
        (in_another_name, proof.clone(), false),
        (query, proof, true),
    ] {
        let bytes = [&encode(SCATTER_REQUEST, Some((query, stage, proof)), ()), body].concat();
        let log = deliver(&mut network, relay, receiver, bytes);
        let is_for_it =
            |sent: &Sent| Envelope::open(&sent.message.bytes).unwrap().query() == Some((query, stage));
        assert_eq!((log.iter().any(is_for_it), network.audit()), (is_served, Ok(())));
    }
}

#[test]
fn a_message_of_an_unknown_kind_or_version_is_answered_once_and_harms_nothing() {
    let mut network = settled(3);
    let later_version =
        codec::encode(&(VERSIONS.end() + 1, SCATTER_REQUEST, None::<Header>, "body")).unwrap();
    for bytes in [encode(999, None, "body"), later_version] {
        let log = deliver(&mut network, 0, 1, bytes);
        let answers =
            log.iter().filter(|sent| is_of_kind(sent, UNSUPPORTED)).map(|sent| (sent.from, sent.to));
        assert_eq!((answers.collect::<Vec<_>>(), network.audit()), (vec![(1, 0)], Ok(())));
    }
    let question = Question::new(0..1000).unwrap();
    let request = question.ask(&mut network, 0);
    network.run_for(SECOND);
    assert_eq!(network.judge(&question, request).unwrap().map(|checked| checked.missing), Ok(0));
}

#[test]
fn every_message_of_a_query_carries_its_id() {
    for case in cases().take(4) {
        let (mut network, _) = case.grown(12);
        network.add_view(0, false).unwrap();
        network.add_index(0, trawl_index::Policy::Range);
        network.run_for(20 * SECOND);
        network.kill(5);
        network.freeze(6);
        (network.spill_share, network.log) = (0.5, Some(Vec::new()));
        let requests =
            [Question::new, Question::for_rows].map(|new| new(0..700).unwrap().ask(&mut network, 1));
        network.run_for(8 * SECOND);
        let log = network.log.take().unwrap();
        let ids = requests.map(|request| {
            let kinds = [Traffic::Request, Traffic::Reply, Traffic::Lookup];
            let own = log
                .iter()
                .filter(|sent| sent.cause == Some(request) && kinds.contains(&sent.message.traffic));
            let id =
                |sent: &Sent| Envelope::open(&sent.message.bytes).unwrap().query().map(|(query, _)| query);
            own.map(id).collect::<BTreeSet<_>>()
        });
        // What one query finds out, such as a dead peer, may also move the other on.
        let all: Vec<_> = ids[0].union(&ids[1]).map(|id| id.map(|id| id.origin)).collect();
        assert_eq!(all, [Some(network.id(1)); 2], "{case}");
    }
}

#[test]
fn a_cancelled_query_leaves_nothing_behind_and_says_which_it_was() {
    for millis in (0..100).step_by(10) {
        let mut network = settled(12);
        (network.spill_share, network.log) = (1.0, Some(Vec::new()));
        let request = Question::for_rows(0..1000).unwrap().ask(&mut network, 0);
        network.freeze(5);
        network.run_for(Duration::from_millis(millis));
        network.cancel(request);
        network.run_for(5 * SECOND);
        assert!(
            !network.request_stats(request).has_ended() && network.audit_workspaces().is_ok(),
            "{millis} ms"
        );
        let log = network.log.take().unwrap();
        let mut own = log.iter().filter(|sent| sent.cause == Some(request));
        assert!(
            own.all(|sent| Envelope::open(&sent.message.bytes).unwrap().query().is_some()),
            "{millis} ms"
        );
    }
}
