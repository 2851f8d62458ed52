//! What a feature hands to the scatter-gather.

use std::any::Any;

use serde::Serialize;
use serde::de::DeserializeOwned;
use trawl_model::PeerId;
use trawl_sql::{Audience, Batch, Error};

use crate::env::Env;
use crate::interface::{Output, Reason, Work};
use crate::wire::{Kind, QueryId, Traffic, codec};

/// A request that many peers execute, and how their results merge on the way back.
pub trait Operation: Serialize + DeserializeOwned + Send + 'static {
    /// Its number on the wire, for good.
    const KIND: Kind;
    const TRAFFIC: Traffic = Traffic::Request;
    /// Whether owners give rows besides their partial result. Those may be spilled and fetched.
    const HAS_ROWS: bool = false;
    /// Whether even a peer with too much to do passes it on.
    const IS_VITAL: bool = false;
    /// Whether a broadcast has it executed by all who hold some of its keys, rather than by each peer once.
    const IS_FOR_KEY_OWNERS: bool = false;

    type Partial: Serialize + DeserializeOwned + Default + Send + 'static;

    fn merge(into: &mut Self::Partial, other: Self::Partial);

    /// Shrinks several owners' rows.
    fn combine(&self, batches: Vec<Batch>) -> Vec<Batch> {
        batches
    }
}

/// An operation's part on each peer that it reaches.
pub(crate) trait Execute: Operation {
    /// All that it may touch of the node, besides the [`Env`].
    type State<'a>;

    fn execute(&self, state: Self::State<'_>, env: &mut Env, call: Call) -> Step<Self::Partial>;

    /// Takes the output of the work that it [waited](Step::Wait) for, and returns this owner's rows, if it has any.
    fn resume(
        &self,
        _: Self::State<'_>,
        _: &mut Env,
        _: Call,
        _: &mut Self::Partial,
        output: Output,
    ) -> Option<Output> {
        Some(output)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Call {
    /// Its origin is proven.
    pub(crate) query: QueryId,
    /// This peer has the origin's members, schemas and definitions.
    pub(crate) has_same_catalog: bool,
    /// The result goes back through another peer than the origin. An owner that is [denied](Reason::Denied) then stays
    /// unaccounted for, so that the origin asks it by name.
    pub(crate) is_relayed: bool,
}

impl Call {
    /// Who will see the result, or `None` if that may be any peer.
    pub(crate) fn reader(&self) -> Option<PeerId> {
        (!self.is_relayed).then_some(self.query.origin)
    }

    pub(crate) fn audience(&self, env: &Env) -> Audience {
        env.catalog.audience(self.reader(), env.me)
    }
}

pub(crate) enum Step<P> {
    Done(P),
    Failed(Reason),
    /// The driver must do this first. The partial result goes back with the outcome, even with a failure.
    Wait(Work, P),
}

/// An operation of any type, with the partial results that have come in.
pub(crate) trait AnyOperation: Any + Send {
    fn traits(&self) -> Traits;
    fn encode(&self) -> Vec<u8>;
    /// Says whether the bytes were a partial result. No bytes are an empty one.
    fn merge_encoded(&mut self, partial: &[u8]) -> bool;
    fn take_encoded(&mut self) -> Vec<u8>;
    fn take_partial(&mut self) -> Box<dyn Any + Send>;
    /// Adds this peer's own result to the others, or drops it.
    fn settle_own(&mut self, counts: bool);
    fn combine(&self, batches: Vec<Batch>) -> Vec<Batch>;
}

#[derive(Clone, Copy)]
pub(crate) struct Traits {
    pub(super) kind: Kind,
    pub(super) traffic: Traffic,
    pub(super) has_rows: bool,
    pub(super) is_vital: bool,
    pub(super) is_for_key_owners: bool,
}

pub(super) struct Typed<O: Operation> {
    pub(super) operation: O,
    pub(super) own: Option<O::Partial>,
    merged: Option<O::Partial>,
}

pub(crate) fn erase<O: Operation>(operation: O) -> Box<dyn AnyOperation> {
    Box::new(Typed { operation, own: None, merged: None })
}

impl<O: Operation> Typed<O> {
    fn add(&mut self, partial: O::Partial) {
        match &mut self.merged {
            Some(merged) => O::merge(merged, partial),
            None => self.merged = Some(partial),
        }
    }
}

impl<O: Operation> AnyOperation for Typed<O> {
    fn traits(&self) -> Traits {
        Traits {
            kind: O::KIND,
            traffic: O::TRAFFIC,
            has_rows: O::HAS_ROWS,
            is_vital: O::IS_VITAL,
            is_for_key_owners: O::IS_FOR_KEY_OWNERS,
        }
    }

    fn encode(&self) -> Vec<u8> {
        codec::encode_any_size(&self.operation)
    }

    fn merge_encoded(&mut self, partial: &[u8]) -> bool {
        partial.is_empty() || codec::decode(partial).map(|partial| self.add(partial)).is_ok()
    }

    fn take_encoded(&mut self) -> Vec<u8> {
        self.merged.take().map(|merged| codec::encode_any_size(&merged)).unwrap_or_default()
    }

    fn take_partial(&mut self) -> Box<dyn Any + Send> {
        Box::new(self.merged.take().unwrap_or_default())
    }

    fn settle_own(&mut self, counts: bool) {
        self.own.take().filter(|_| counts).into_iter().for_each(|own| self.add(own));
    }

    fn combine(&self, batches: Vec<Batch>) -> Vec<Batch> {
        self.operation.combine(batches)
    }
}

/// How far this peer's own part has come.
pub(super) enum Progress {
    Waiting(Work),
    /// With this owner's rows, if the operation has any.
    Done(Option<Output>),
    Failed(Reason),
    /// The statement itself has failed.
    Fatal(Error),
}

impl From<Error> for Progress {
    fn from(error: Error) -> Self {
        match error {
            Error::Timeout => Self::Failed(Reason::Timeout),
            Error::Busy => Self::Failed(Reason::Busy),
            Error::Storage(message) => Self::Failed(Reason::Error(message)),
            Error::Sql(_) | Error::Limit(_) => Self::Fatal(error),
        }
    }
}
