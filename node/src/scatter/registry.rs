//! The operations that this peer can execute, each with the way to its state.

use std::any::Any;
use std::collections::BTreeMap;

use super::operation::{AnyOperation, Call, Execute, Progress, Step, Typed, erase};
use crate::env::Env;
use crate::interface::{Output, Reason};
use crate::wire::{Kind, codec};

/// `S` holds the state of them all.
pub(crate) struct Registry<S>(BTreeMap<Kind, Box<dyn Handler<S>>>);

trait Handler<S>: Send + Sync {
    fn decode(&self, bytes: &[u8]) -> Option<Box<dyn AnyOperation>>;
    fn advance(
        &self,
        operation: &mut dyn Any,
        state: &mut S,
        env: &mut Env,
        call: Call,
        output: Option<Output>,
    ) -> Option<Progress>;
    #[cfg(test)]
    fn golden_lines(&self) -> Vec<String>;
}

struct Projection<S, O: Execute>(for<'a> fn(&'a mut S) -> O::State<'a>);

impl<S: 'static> Registry<S> {
    pub(crate) fn new() -> Self {
        Self(BTreeMap::new())
    }

    pub(crate) fn with<O: Execute>(mut self, state: for<'a> fn(&'a mut S) -> O::State<'a>) -> Self {
        let taken = self.0.insert(O::KIND, Box::new(Projection::<S, O>(state)));
        assert!(taken.is_none(), "two operations are of {:?}", O::KIND);
        self
    }

    /// `None` if it is of an unknown kind, or malformed.
    pub(super) fn decode(&self, kind: Kind, bytes: &[u8]) -> Option<Box<dyn AnyOperation>> {
        self.0.get(&kind)?.decode(bytes)
    }

    #[cfg(test)]
    pub(crate) fn golden_lines(&self) -> Vec<String> {
        self.0.values().flat_map(|handler| handler.golden_lines()).collect()
    }

    /// Executes the operation or, given an output, resumes it.
    pub(super) fn advance(
        &self,
        operation: &mut dyn AnyOperation,
        state: &mut S,
        env: &mut Env,
        call: Call,
        output: Option<Output>,
    ) -> Progress {
        let handler = self.0.get(&operation.traits().kind);
        handler
            .and_then(|handler| handler.advance(operation, state, env, call, output))
            .unwrap_or_else(|| Progress::Failed(unsupported()))
    }
}

pub(super) fn unsupported() -> Reason {
    Reason::Error("its release does not support this request; upgrade it".to_owned())
}

impl<S, O: Execute> Handler<S> for Projection<S, O> {
    fn decode(&self, bytes: &[u8]) -> Option<Box<dyn AnyOperation>> {
        codec::decode::<O>(bytes).ok().map(erase)
    }

    fn advance(
        &self,
        operation: &mut dyn Any,
        state: &mut S,
        env: &mut Env,
        call: Call,
        output: Option<Output>,
    ) -> Option<Progress> {
        let (Typed { operation, own, .. }, state) = (operation.downcast_mut::<Typed<O>>()?, self.0(state));
        if let Some(output) = output {
            return Some(Progress::Done(operation.resume(
                state,
                env,
                call,
                own.get_or_insert_default(),
                output,
            )));
        }
        let (progress, partial) = match operation.execute(state, env, call) {
            Step::Done(partial) => (Progress::Done(None), Some(partial)),
            Step::Failed(reason) => (Progress::Failed(reason), None),
            Step::Wait(work, partial) => (Progress::Waiting(work), Some(partial)),
        };
        *own = partial;
        Some(progress)
    }

    #[cfg(test)]
    fn golden_lines(&self) -> Vec<String> {
        use crate::wire::golden::lines;
        [
            lines::<O>(&format!("operation-{}", O::KIND.0)),
            lines::<O::Partial>(&format!("partial-{}", O::KIND.0)),
        ]
        .concat()
    }
}
