use std::collections::BTreeSet;

use super::messages::OverlayMessage;
use super::operations::OPERATIONS;
use crate::catalog::{CatalogDelta, CompareCatalog};
use crate::env::Routed;
use crate::features::follows::{PullFollows, PushFollows};
use crate::membership::{Introduction, JoinReply, JoinRequest, Rejection, Removed};
use crate::scatter::{CancelBranch, DiscardSpill, GatherReply, ScatterRequest};
use crate::wire::golden::{lines, message};
use crate::wire::{Header, Kind, Unsupported, VERSIONS};

fn encodings() -> Vec<String> {
    [
        lines::<(u16, Kind, Option<Header>)>("envelope"),
        lines::<Introduction>("introduction"),
        lines::<Rejection>("rejection"),
        message::<Unsupported>(),
        message::<OverlayMessage>(),
        message::<Routed>(),
        message::<CompareCatalog>(),
        message::<CatalogDelta>(),
        message::<JoinRequest>(),
        message::<JoinReply>(),
        message::<Removed>(),
        message::<ScatterRequest>(),
        message::<GatherReply>(),
        message::<CancelBranch>(),
        message::<DiscardSpill>(),
        message::<trawl_index::Message>(),
        message::<trawl_replica::Message>(),
        message::<trawl_replica::views::Message>(),
        message::<trawl_placement::Message>(),
        message::<PullFollows>(),
        message::<PushFollows>(),
        OPERATIONS.golden_lines(),
    ]
    .concat()
}

#[test]
fn every_message_and_operation_is_encoded_as_its_version_says() {
    let path = format!("{}/tests/protocol-{}.txt", env!("CARGO_MANIFEST_DIR"), VERSIONS.end());
    if std::env::var_os("RECORD_PROTOCOL").is_some() {
        std::fs::write(&path, encodings().join("\n") + "\n").unwrap();
    }
    let golden: BTreeSet<String> =
        std::fs::read_to_string(&path).unwrap().lines().map(String::from).collect();
    let now = BTreeSet::from_iter(encodings());
    let changed =
        BTreeSet::from_iter(golden.symmetric_difference(&now).filter_map(|line| line.split(' ').next()));
    assert!(
        changed.is_empty(),
        "{changed:?} differ from {path}. A released kind keeps its body, so add a kind; then record it with RECORD_PROTOCOL=1."
    );
}
