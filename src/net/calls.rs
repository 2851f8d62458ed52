//! Requests with replies, between two peers' transports. They do not pass through the node.
//!
//! Such a message is its body, then its number, then whether it is a reply.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::{Semaphore, oneshot};
use tokio::time::sleep;
use trawl_model::PeerId;
use trawl_node::{SpillId, codec};

use super::Net;
use super::link::{CHECK_PERIOD, Lane, Link};
use crate::util::{lock, spawn};

/// Requests that are being answered at once. Further ones are dropped.
const MAX_SERVED: usize = 512;

#[derive(Serialize, Deserialize)]
pub(crate) enum Call {
    Spill(SpillCall),
    /// Asks the receiver to try this address of the sender. The reply is one byte if that works, and none if not.
    DialBack(String),
    /// The receiver's identity is running at this other place, and has been for longer.
    Duplicate(String),
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum SpillCall {
    Read {
        spill: SpillId,
        offset: u64,
    },
    /// All of it has arrived.
    Release(SpillId),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum CallError {
    /// The link broke. Another may work.
    Broken,
    Unreachable,
    Silent,
}

type Caller = (PeerId, oneshot::Sender<Result<Vec<u8>, CallError>>);

pub(super) struct Calls {
    /// With the last number.
    awaited: Mutex<(u64, HashMap<u64, Caller>)>,
    served: Arc<Semaphore>,
}

/// Takes a call off the list when its caller is gone.
struct Awaited<'a>(&'a Calls, u64);

impl Calls {
    pub(super) fn new() -> Self {
        Self { awaited: Mutex::default(), served: Arc::new(Semaphore::new(MAX_SERVED)) }
    }

    pub(super) fn fail(&self, peer: PeerId, error: CallError) {
        for (_, (_, caller)) in lock(&self.awaited).1.extract_if(|_, (callee, _)| *callee == peer) {
            let _ = caller.send(Err(error));
        }
    }
}

impl Drop for Awaited<'_> {
    fn drop(&mut self) {
        lock(&self.0.awaited).1.remove(&self.1);
    }
}

impl Net {
    /// The peer has `budget` to begin its reply, and the link's own delays on top. Waiting goes on while spills are arriving.
    pub(crate) async fn call(
        self: &Arc<Self>,
        peer: PeerId,
        call: Call,
        budget: Duration,
    ) -> Result<Vec<u8>, CallError> {
        let mut link = self.link_to(peer).await.map_err(|_| CallError::Unreachable)?;
        let (caller, mut reply) = oneshot::channel();
        let awaited = {
            let (last, awaited) = &mut *lock(&self.calls.awaited);
            *last += 1;
            awaited.insert(*last, (peer, caller));
            Awaited(&self.calls, *last)
        };
        self.send_call(peer, awaited.1, &call).then_some(()).ok_or(CallError::Silent)?;
        loop {
            let received = link.spill_bytes();
            let patience = async {
                sleep(budget + 4 * link.round_trip()).await;
                // If the link is dead, it must have time to find that out.
                if self.fails_silently(&link) && link.spill_bytes() == received && link.ping().await.is_none()
                {
                    sleep(CHECK_PERIOD).await;
                }
            };
            tokio::select! {
                biased;
                reply = &mut reply => return reply.unwrap_or(Err(CallError::Broken)),
                () = patience => {}
            }
            if link.spill_bytes() == received {
                link = self.link(peer).filter(|newer| newer.opened > link.opened).ok_or(CallError::Silent)?;
            }
        }
    }

    /// For a call whose reply does not matter.
    pub(crate) fn notify(self: &Arc<Self>, peer: PeerId, call: &Call) {
        self.send_call(peer, 0, call);
    }

    fn send_call(self: &Arc<Self>, peer: PeerId, number: u64, call: &Call) -> bool {
        codec::encode(call).is_ok_and(|body| self.send_on(peer, Lane::CALLS, &numbered(body, number, false)))
    }

    /// A malformed one is dropped.
    pub(super) fn on_call_message(self: &Arc<Self>, link: &Arc<Link>, mut bytes: Vec<u8>) -> Option<()> {
        let (is_reply, number) = (bytes.pop()? != 0, u64::from_be_bytes(*bytes.last_chunk()?));
        bytes.truncate(bytes.len() - size_of::<u64>());
        if is_reply {
            let awaited = &mut lock(&self.calls.awaited).1;
            awaited.get(&number).filter(|(callee, _)| *callee == link.peer)?;
            return awaited.remove(&number)?.1.send(Ok(bytes)).ok();
        }
        let (call, turn) =
            (codec::decode(&bytes).ok()?, Arc::clone(&self.calls.served).try_acquire_owned().ok()?);
        let (net, link, host) = (Arc::clone(self), Arc::clone(link), self.host.upgrade()?);
        if self.is_shut_out(link.peer) {
            return None;
        }
        spawn(async move {
            let (lane, reply) = match call {
                Call::Spill(call) => (Lane::SPILLS, host.on_spill_call(link.peer, call).await),
                Call::DialBack(address) => {
                    (Lane::CALLS, vec![1; net.dial_back(&link, &address).await.into()])
                }
                Call::Duplicate(place) => return host.on_duplicate(&place),
            };
            if number != 0 {
                net.send_on(link.peer, lane, &numbered(reply, number, true));
            }
            drop(turn);
        });
        Some(())
    }
}

fn numbered(mut body: Vec<u8>, number: u64, is_reply: bool) -> Vec<u8> {
    body.extend(number.to_be_bytes());
    body.push(is_reply.into());
    body
}
