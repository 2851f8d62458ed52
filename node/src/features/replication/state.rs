//! Wires replica sets and views to the catalog, the clock and the driver.

use std::sync::Arc;
use std::time::Duration;

use trawl_model::PeerId;
use trawl_replica::views::{self, Mode, View, Views};
use trawl_replica::{Estimate, Message, Replicas};
use trawl_sql::{Projection, Selection};

use crate::env::{Env, in_ticks};
use crate::interface::Effect;
use crate::wire::{self, Kind, Traffic, Wire};

pub(crate) struct Replication {
    pub(crate) replicas: Replicas,
    pub(crate) views: Box<Views>,
    /// How far the calendar clock has been set back. Copies are dated as if it had not.
    pub(crate) clock_setback: Duration,
}

impl Wire for Message {
    const KIND: Kind = Kind(31);
    const TRAFFIC: Traffic = Traffic::Replica;
}

impl Wire for views::Message {
    const KIND: Kind = Kind(32);
    const TRAFFIC: Traffic = Traffic::View;
}

impl Replication {
    pub(crate) fn with_views<T>(
        &mut self,
        env: &mut Env,
        act: impl FnOnce(&mut Views, &views::Env<'_>) -> T,
    ) -> T {
        env.refresh_ring();
        let sharer = |owner, table: &str| {
            env.catalog
                .get(owner)
                .filter(|record| record.shares(table) && !env.catalog.is_reader(owner))
                .map(|record| record.name.as_str())
        };
        let (today, catalog) = (env.wall_time() + self.clock_setback, env.catalog.digests().all());
        let is_dialable = |peer| env.catalog.is_dialable(peer);
        let may_copy = |reader, owner, view: &Projection| env.catalog.may_copy(reader, owner, &view.read());
        let for_views = views::Env {
            me: env.me,
            now: env.now,
            today,
            liveness: &env.liveness,
            catalog,
            sharer: &sharer,
            is_dialable: &is_dialable,
            may_copy: &may_copy,
            allowance: env.links.any_allowance(),
        };
        let result = act(&mut self.views, &for_views);
        env.effects.extend(
            self.views.take_ops().into_iter().map(|(copy, op)| Effect::ReplicaOp { copy, op: Box::new(op) }),
        );
        for (to, message) in self.views.take_outbox() {
            // A central store hears from every owner.
            let is_store = |view: &Arc<View>| matches!(view.mode, Mode::Central { store } if store == to || store == env.me);
            // Hops could read the rows.
            let is_restricted = |view: &Arc<View>| {
                view.projection.id == message.copy().view
                    && env.catalog.is_restricted(&view.projection.table.name)
            };
            if !env.fits_budget()
                && env.catalog.views().any(is_store)
                && !env.catalog.views().any(is_restricted)
            {
                env.route(to, wire::Message::new(None, &message));
            } else {
                env.send(to, &message);
            }
        }
        result
    }

    /// From this peer's copy of the owner's metadata.
    pub(crate) fn estimate(&self, env: &Env, owner: PeerId, selections: &[Selection]) -> Option<Estimate> {
        let record = env.catalog.get(owner)?;
        let is_open = !selections.iter().any(|selection| record.restrictions.limits(&selection.table));
        self.replicas.estimate(owner, |metadata| {
            metadata.matching(selections, &record.name, &record.tables).filter(|_| is_open)
        })
    }

    pub(crate) fn on_defined(&mut self, env: &Env) {
        self.views.define(env.catalog.views().cloned());
    }

    pub(crate) fn on_changed(&mut self, env: &mut Env) {
        if !self.views.is_idle() {
            self.with_views(env, Views::on_changed);
        }
    }

    pub(crate) fn on_restrictions(&mut self, env: &mut Env) {
        if !self.views.is_idle() {
            self.with_views(env, Views::advance);
        }
    }

    pub(crate) fn tick(&mut self, env: &mut Env) {
        self.replicas.set_patience(in_ticks(env.links.any_allowance()));
        self.replicas.tick(&env.liveness, env.wall_time(), || !env.is_cut_off());
        if !self.views.is_idle() {
            self.with_views(env, Views::tick);
        }
    }

    pub(crate) fn stop(&mut self, env: &mut Env) {
        self.replicas.stop();
        self.with_views(env, |views, _| views.store_dates());
    }

    /// Turns what the replica sets have pending into effects.
    pub(crate) fn flush(&mut self, env: &mut Env) {
        env.effects.extend(self.replicas.take_changes().into_iter().map(Effect::StoreMetadata));
        self.replicas.take_outbox().iter().for_each(|(to, message)| env.send(*to, message));
    }
}
