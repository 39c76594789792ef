//! policy-sync's Prometheus metrics. No label comes from an object or a request.

use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use crate::hub::State;

type ByResult = Family<[(&'static str, &'static str); 1], Counter>;

#[derive(Default)]
pub struct Metrics {
    pub waiting: Gauge,
    pub renders: Counter,
    pub sent_bytes: Counter,
    pub source_errors: Counter,
    polls: ByResult,
    fetches: ByResult,
    status_writes: ByResult,
}

impl Metrics {
    pub fn count_poll(&self, result: &'static str) {
        self.polls.get_or_create(&[("result", result)]).inc();
    }

    pub fn count_fetch(&self, ok: bool) {
        self.fetches.get_or_create(&[("result", if ok { "ok" } else { "error" })]).inc();
    }

    pub fn count_status_write(&self, result: &'static str) {
        self.status_writes.get_or_create(&[("result", result)]).inc();
    }

    pub fn text(&self, state: &State) -> String {
        let mut registry = Registry::with_prefix("toolgate_sync");
        let gauges = [
            ("ready", "1 once every kind has been listed", i64::from(state.is_ready())),
            ("source_connected", "0 while some watch is cut off", i64::from(state.age().is_none())),
            (
                "source_age_seconds",
                "For how long some watch has been cut off",
                state.age().unwrap_or(0) / 1000,
            ),
            ("objects", "Objects held", state.catalog.len() as i64),
            ("servers", "Servers in the policy", state.servers() as i64),
            ("key_sets_missing", "Issuers' key sets with no usable key", state.missing_key_sets() as i64),
        ];
        gauges
            .into_iter()
            .for_each(|(name, help, value)| registry.register(name, help, ConstGauge::new(value)));
        registry.register(
            "filters_waiting",
            "Filters that are up to date and hold a poll open",
            self.waiting.clone(),
        );
        registry.register("renders", "Times that one server's rules were rendered", self.renders.clone());
        registry.register("sent_bytes", "Bytes of answers sent to filters", self.sent_bytes.clone());
        registry.register(
            "source_errors",
            "Failed lists, watches and file reads",
            self.source_errors.clone(),
        );
        registry.register("polls", "Polls answered", self.polls.clone());
        registry.register("key_fetches", "Fetches of issuers' keys", self.fetches.clone());
        registry.register("status_writes", "Status patches sent", self.status_writes.clone());
        let mut text = String::new();
        _ = encode(&mut text, &registry);
        text
    }
}
