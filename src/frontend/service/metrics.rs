//! What Prometheus can collect. No label holds anything that a user wrote.

use std::sync::atomic::AtomicU64;
use std::time::Duration;

use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use tracing::debug;

use super::{Reply, Service};
use crate::frontend::api::Status;
use crate::frontend::error::Error;

const OUTCOMES: [&str; 5] = ["complete", "stale", "partial", "written", "failed"];

pub(super) struct Metrics {
    statements: Family<[(&'static str, &'static str); 1], Counter>,
    durations: Histogram,
}

impl Default for Metrics {
    fn default() -> Self {
        let statements = Family::default();
        OUTCOMES.into_iter().for_each(|outcome| drop(statements.get_or_create(&[("outcome", outcome)])));
        Self { statements, durations: Histogram::new(exponential_buckets(0.00025, 4.0, 10)) }
    }
}

impl Metrics {
    pub(super) fn count(&self, result: &Result<Reply, Error>, elapsed: Duration) {
        let status =
            result.as_ref().map(|reply| reply.summary.completeness.as_ref().map(|answer| answer.status));
        let [complete, stale, partial, written, failed] = OUTCOMES;
        let outcome = match status {
            Ok(Some(Status::Complete)) => complete,
            Ok(Some(Status::Stale)) => stale,
            Ok(Some(Status::Partial)) => partial,
            Ok(None) => written,
            Err(_) => failed,
        };
        debug!(outcome, elapsed_ms = elapsed.as_millis() as u64, "statement");
        self.statements.get_or_create(&[("outcome", outcome)]).inc();
        self.durations.observe(elapsed.as_secs_f64());
    }
}

impl Service {
    /// In the OpenMetrics text format.
    pub(crate) fn metrics(&self) -> String {
        let (mut registry, counters) = (Registry::with_prefix("trawl"), &self.driver.net.counters);
        registry.register("statements", "Statements that clients ran here", self.metrics.statements.clone());
        registry.register(
            "statement_duration_seconds",
            "Until the rows were ready",
            self.metrics.durations.clone(),
        );
        for (name, help, counter) in [
            ("sent_messages", "Messages to other peers", &counters.sent_messages),
            ("sent_bytes", "Messages and spills to other peers", &counters.sent_bytes),
            ("received_bytes", "Messages and spills from other peers", &counters.received_bytes),
            ("relayed_bytes", "Carried for other peers", &counters.relayed_bytes),
        ] {
            registry.register(name, help, ConstCounter::new(counter.get()));
        }
        let gauges = self.driver.inspect(|node| {
            let load = super::balance::status(node);
            let access = self.access_status(node);
            [
                ("owners", "Enrolled owners", node.catalog().len() as f64),
                (
                    "owners_offline",
                    "Owners absent from the last heartbeat round",
                    node.liveness().offline().count() as f64,
                ),
                ("cut_off", "1 if this peer is in touch with no other", f64::from(node.is_cut_off())),
                ("connections", "Open connections to other peers", self.driver.net.connections() as f64),
                ("dialable", "1 if other peers can dial this one", f64::from(access.dialable)),
                ("relays", "Live members with which this peer has a reservation", access.relays.len() as f64),
                ("reservations", "Peers that have one here", self.driver.net.reservations() as f64),
                ("requests", "Clients' requests in progress", self.admission.in_progress() as f64),
                ("indexes", "The network's indexes", node.catalog().indexes().count() as f64),
                ("views", "The network's views", node.catalog().views().count() as f64),
                ("load_level", "Reads of hot cells here, as a share of the capacity", load.level.into()),
                ("load_fairness", "Jain's index of all peers' levels", load.fairness.unwrap_or(1.0).into()),
                ("uptime_seconds", "Since this peer started", self.driver.uptime().as_secs_f64()),
            ]
        });
        for (name, help, value) in gauges {
            let gauge = Gauge::<f64, AtomicU64>::default();
            gauge.set(value);
            registry.register(name, help, gauge);
        }
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = prometheus_client::encoding::text::encode(&mut text, &registry);
        text
    }
}
