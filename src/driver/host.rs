//! The driver as the transport sees it.

use std::sync::Arc;

use futures::future::BoxFuture;
use trawl_model::PeerId;
use trawl_node::{Input, Node};

use super::{Driver, duplicate_failure};
use crate::net::{Host, SpillCall};
use crate::util::{lock, printable};

impl Host for Driver {
    fn on_input(self: Arc<Self>, input: Input) {
        self.input(input);
    }

    fn show_node(&self, look: &mut dyn FnMut(&Node)) {
        self.inspect(look);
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
