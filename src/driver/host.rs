//! The driver as the transport sees it.

use std::sync::Arc;

use futures::future::BoxFuture;
use trawl_model::PeerId;
use trawl_node::{Input, Introduction, Node, Rejection};

use super::{Driver, Event, duplicate_failure};
use crate::net::{Host, SpillCall};
use crate::util::{lock, printable};

impl Host for Driver {
    fn on_input(self: Arc<Self>, input: Input) {
        self.input(input);
    }

    fn show_node(&self, look: &mut dyn FnMut(&Node)) {
        self.inspect(look);
    }

    fn introduction(&self, answers: Option<&Introduction>) -> Introduction {
        self.inspect(|node| node.introduction(answers))
    }

    fn judge(
        self: Arc<Self>,
        peer: PeerId,
        key: &[u8],
        introduction: &Introduction,
    ) -> Result<(), Rejection> {
        // The node's own count of the time since the last reading may be a second behind.
        if introduction.is_application() {
            self.read_clock();
        }
        self.input(Input::Introduced {
            peer,
            key: key.to_vec(),
            introduction: Box::new(introduction.clone()),
        });
        self.inspect(|node| node.judge(peer, key, introduction)).inspect_err(
            |Rejection { refusal, .. }| {
                let reason = format!("was refused a connection, and told: {refusal}");
                self.audit.record(Event::refusal(peer, None, Vec::new(), &reason));
            },
        )
    }

    fn on_unreachable(self: Arc<Self>, peer: PeerId, tried: &[String]) {
        if self.net.is_contact(peer) {
            lock(&self.core).dial_failures.insert(peer, tried.to_vec());
        }
        self.input(Input::Unreachable(peer));
    }

    fn on_duplicate(&self, place: &str) {
        self.reach(duplicate_failure(&printable(place)));
    }

    fn on_spill_call(self: Arc<Self>, from: PeerId, call: SpillCall) -> BoxFuture<'static, Vec<u8>> {
        Box::pin(async move { self.spills.serve(from, call).await.unwrap_or_default() })
    }
}
