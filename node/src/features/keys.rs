//! What owners are asked when keys are to be suggested.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use trawl_model::Table;
use trawl_sql::{IdProbe, IdProfile};

use crate::env::Env;
use crate::interface::{Output, Reason, Work};
use crate::scatter::{Call, Execute, Operation, Step};
use crate::wire::Kind;

/// The constraints of each owner's shared tables, and samples of these columns.
#[derive(Serialize, Deserialize)]
pub struct ProfileIds(pub Arc<IdProbe>);

impl Operation for ProfileIds {
    const KIND: Kind = Kind(70);
    type Partial = IdProfile;

    fn merge(into: &mut IdProfile, other: IdProfile) {
        into.merge(other);
    }
}

impl Execute for ProfileIds {
    type State<'a> = ();

    fn execute(&self, (): (), env: &mut Env, call: Call) -> Step<IdProfile> {
        let (Some(own), schema) = (env.own_record(), env.catalog.schema()) else {
            return Step::Done(IdProfile::default());
        };
        let (shown, hidden): (Vec<&Table>, _) =
            own.tables.iter().partition(|table| env.catalog.may_copy(call.reader(), env.me, table));
        if call.is_relayed && !hidden.is_empty() {
            return Step::Failed(Reason::Denied);
        }
        let tables = shown.into_iter().map(|table| table.name.clone());
        let tables = tables.filter(|table| schema.may_share(&own.name, table)).collect();
        Step::Wait(Work::ProfileIds { tables, probe: Arc::clone(&self.0) }, IdProfile::default())
    }

    fn resume(&self, (): (), _: &mut Env, _: Call, own: &mut IdProfile, output: Output) -> Option<Output> {
        if let Output::Ids(profile) = output {
            *own = profile;
        }
        None
    }
}
