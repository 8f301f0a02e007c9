//! What the broker has counted and how it stands, for Prometheus.
//!
//! Most figures are read off the broker's state at each scrape, and so cost nothing in between.
//! There is a series for each topic and for each group on it, and none for a partition.

mod cluster;
mod requests;
mod topics;

use std::time::Duration;

use prometheus_client::encoding::text;
use prometheus_client::metrics::gauge::ConstGauge;

use prometheus_client::registry::Registry;

pub use requests::RequestKind;
pub(crate) use requests::Requests;

use crate::Broker;

impl Broker {
    /// Notes a request that a protocol has answered.
    pub fn note_request(&self, kind: RequestKind, outcome: &'static str, duration: Duration) {
        self.node.requests.note(kind, outcome, duration);
    }

    /// The metrics in OpenMetrics' text format, with the topics and groups that this user may see.
    pub async fn metrics(&self) -> String {
        let broker = self.clone();
        let encode = move || {
            let mut registry = Registry::with_prefix("lowwater");
            broker.register_node(&mut registry);
            cluster::register(&broker, &mut registry);
            topics::register(&broker, &mut registry);
            let mut text = String::new();
            text::encode(&mut text, &registry).expect("a string takes every write");
            text
        };
        self.node.store.environment().blocking(encode).await
    }

    fn register_node(&self, registry: &mut Registry) {
        let (store, meters) = (&self.node.store, self.node.store.meters());
        // A gauge, since parsers of the older text format refuse the type `info`.
        let version = ("version".into(), env!("CARGO_PKG_VERSION").into());
        let labelled = registry.sub_registry_with_label(version);
        labelled.register("build_info", "The running release", ConstGauge::new(1));
        let help = "The time from a request's arrival until its reply begins";
        registry.register("request_seconds", help, self.node.requests.0.clone());
        for (name, help, histogram) in [
            ("sync_seconds", "The time of a sync of the journal", &meters.sync_seconds),
            ("commit_group_commands", "Commands that share a write", &meters.group_commands),
            ("checkpoint_seconds", "The time of a checkpoint", &meters.checkpoint_seconds),
        ] {
            registry.register(name, help, histogram.clone());
        }
        self.backups().archive_meters().register(registry);
        let paused = ConstGauge::new(i64::from(self.retention().is_paused()));
        registry.register("retention_paused", "1 while retention is paused", paused);
        let now = store.now();
        let step = ConstGauge::new(now.time_of_day.0.saturating_sub(now.at.0) / 1000);
        registry.register("clock_step_seconds", "A step of the clock that ages ignore", step);
        let space = store.space().ok();
        for (name, help, value) in [
            ("journal_bytes", "What a start would replay", Some(store.journal_bytes())),
            ("disk_free_bytes", "Room left on the volume", space.map(|it| it.free_bytes)),
            ("disk_size_bytes", "The size of the volume", space.map(|it| it.total_bytes)),
        ] {
            value.inspect(|value| registry.register(name, help, ConstGauge::new(*value)));
        }
    }
}
