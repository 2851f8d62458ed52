//! Damaged certificates and messages, given to nodes that are in a network.

#[path = "../../../tests/support/mutation.rs"]
mod mutation;

use std::collections::BTreeMap;
use std::time::Duration;

use rand::seq::IndexedRandom;
use trawl_model::{PeerId, Time};
use trawl_node::{
    Amendment, Change, Entry, Envelope, Input, Introduction, Keys, Message, Node, Role, Traffic, codec,
};
use trawl_testnet::sim::{Follow, HashKeys, Network, Question};

use crate::OVERLAYS;
use crate::membership::{SECOND, amend, join, rights};

/// Rounds after which a network is made anew, since messages that are damaged but valid leave their marks.
const ROUNDS_EACH: usize = 2000;

fn entries(network: &Network, peer: usize) -> Vec<Entry> {
    network.node(peer).unwrap().catalog().roster().entries().map(|entry| Entry::clone(entry)).collect()
}

fn present(judge: &mut Node, peer: PeerId, introduction: &Introduction) -> bool {
    let key = HashKeys(peer).public_key();
    judge.handle(
        Time::START,
        Input::Introduced { peer, key: key.clone(), introduction: Box::new(introduction.clone()) },
    );
    judge.judge(peer, &key, introduction).is_ok()
}

#[test]
fn no_damaged_certificate_is_taken_for_a_valid_one() {
    let mut network = Network::prebuilt(OVERLAYS[0], 1, 2, 1);
    let ticket = network.invite(0, rights(Role::Member, &["shops"]), None, None);
    network.run_for(SECOND);
    network.freeze(1);
    let admin = join(&mut network, 0, Role::Admin, 0);
    let reader = join(&mut network, admin, Role::Reader, admin);
    let id = network.id(reader);
    amend(&mut network, admin, Amendment::Assign(id, rights(Role::Member, &["a", "b"])));
    let applicant = network.add_with(ticket, 0);
    let (peers, genuine) = ([0, admin, reader, applicant], entries(&network, 0));
    let shown = |peer: usize| codec::encode(&network.node(peer).unwrap().introduction(None)).unwrap();
    let (corpus, mut decoded) = (peers.map(shown), 0);
    for mut round in mutation::rounds(20_000) {
        let at = *[0, 1, 2, 3].choose(&mut round.random).unwrap();
        let bytes = round.mutate(&corpus[at], &corpus);
        let Ok(introduction) = codec::decode::<Introduction>(&bytes) else { continue };
        let is_intact = codec::encode(&introduction).unwrap() == corpus[at];
        // This judge knows the applicant's ticket and no member's certificate, and so has to check all that it is shown.
        let mut judge = network.copy_of(1);
        assert!(!present(&mut judge, PeerId(7), &introduction), "it has served another key");
        let is_accepted = present(&mut judge, network.id(peers[at]), &introduction);
        assert!(is_accepted || !is_intact);
        let is_genuine = |entry: &Entry| match &entry.change {
            Change::Admit { application, .. } if entry.author() == network.id(1) => {
                corpus[3].ends_with(&codec::encode(application).unwrap())
            }
            _ => genuine.contains(entry),
        };
        assert!(judge.catalog().roster().entries().all(|entry| is_genuine(entry)));
        // It alone has the network key's certificate, which comes first.
        let certificate = ..corpus[0].len() - 2;
        let has_certificate = codec::encode(&introduction).unwrap().starts_with(&corpus[0][certificate]);
        let is_certified =
            judge.catalog().roster().entries().any(|it| it.member() == Some(network.id(peers[at])));
        assert!(!is_accepted || is_certified || (at == 0 && has_certificate));
        decoded += 1;
    }
    assert!(decoded > 0);
}

/// Has tickets, an index, a view and a followed query. Returns a few of its messages of each kind, with sender and receiver.
fn busy_network(seed: u64) -> (Network, Vec<(usize, usize, Vec<u8>)>) {
    let mut network = Network::prebuilt(OVERLAYS[seed as usize % 2], seed, 5, 1);
    (network.spill_share, network.log) = (0.3, Some(Vec::new()));
    let member = join(&mut network, 0, Role::Member, 1);
    network.add_view(0, false).unwrap();
    network.add_index(0, trawl_index::Policy::Full);
    network.run_for(8 * SECOND);
    network.kill(4);
    network.write(member);
    Follow::start(&mut network, 1, Question::new(0..1000).unwrap());
    Question::for_rows(0..300).unwrap().ask(&mut network, member);
    amend(&mut network, 0, Amendment::Lock);
    network.remove(3, 0);
    network.run_for(4 * SECOND);
    let mut by_shape = BTreeMap::new();
    for sent in network.log.take().unwrap().into_iter().filter(|sent| sent.from.max(sent.to) != 4) {
        let bytes = sent.message.bytes;
        let shape = (Envelope::open(&bytes).unwrap().kind, sent.message.traffic, bytes.len() / 16);
        by_shape.insert(shape, (sent.from, sent.to, bytes));
    }
    (network, by_shape.into_values().collect())
}

#[test]
fn no_damaged_message_panics_a_peer_or_changes_who_is_a_member() {
    let mut rounds = mutation::rounds(2 * ROUNDS_EACH as u64).peekable();
    for seed in 0.. {
        if rounds.peek().is_none() {
            return;
        }
        let (mut network, sent) = busy_network(seed);
        let (corpus, genuine): (Vec<_>, _) =
            (sent.iter().map(|(.., it)| it.clone()).collect(), entries(&network, 0));
        for mut round in rounds.by_ref().take(ROUNDS_EACH) {
            let (from, to, valid) = sent.choose(&mut round.random).unwrap();
            let bytes = round.mutate(valid, &corpus);
            network.send(*from, *to, Message { bytes, traffic: Traffic::Request }, None);
            network.run_for(Duration::from_millis(5));
        }
        for peer in [0, 1, 2, 5] {
            let held = entries(&network, peer);
            assert!(held.len() == genuine.len() && held.iter().all(|it| genuine.contains(it)), "seed {seed}");
        }
    }
}
