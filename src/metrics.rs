//! Prometheus metrics. Every label value is a constant of this crate, so their number is bounded.

use std::{sync::OnceLock, time::Duration};

use http::StatusCode;
use parking_lot::Mutex;
use prometheus_client::{
    metrics::{counter::Counter, family::Family, gauge::Gauge, histogram::Histogram},
    registry::Registry,
};

type Labels<const N: usize> = [(&'static str, &'static str); N];

const CLASSES: [&str; 5] = ["1xx", "2xx", "3xx", "4xx", "5xx"];
const BUCKETS: [f64; 11] = [
    0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 35.0, 120.0,
];
/// More than there are values of the `endpoint` label.
const MAX_ENDPOINTS: usize = 64;

/// The series of one `endpoint` label, looked up once and not for every request.
struct EndpointSeries {
    label: &'static str,
    by_status: [Counter; 5],
    duration: Histogram,
}

/// All metrics of one process.
pub struct Metrics {
    registry: Mutex<Registry>,
    requests: Family<Labels<2>, Counter>,
    durations: Family<Labels<1>, Histogram, fn() -> Histogram>,
    /// Filled from the front, as labels are first used.
    by_endpoint: [OnceLock<EndpointSeries>; MAX_ENDPOINTS],
    errors: Family<Labels<1>, Counter>,
    decisions: Family<Labels<2>, Counter>,
    replies: Family<Labels<1>, Counter>,
    lookups: Family<Labels<2>, Counter>,
    pub replies_clean: Counter,
    pub synapse_calls: Counter,
    pub connections: Gauge,
    pub connections_refused: Counter,
    pub buffered_bytes: Family<Labels<1>, Gauge>,
    pub records: Family<Labels<1>, Gauge>,
    pub jobs: Family<Labels<1>, Gauge>,
    pub job_starts: Family<Labels<1>, Gauge>,
    pub store_up: Gauge,
    pub config_ok: Gauge,
}

impl Default for Metrics {
    fn default() -> Self {
        let mut registry = Registry::with_prefix("astrocyte");
        macro_rules! register {
            ($name:literal, $help:literal) => {
                register!($name, $help, Default::default())
            };
            ($name:literal, $help:literal, $metric:expr) => {
                registered(&mut registry, $name, $help, $metric)
            };
        }
        let histogram: fn() -> Histogram = || Histogram::new(BUCKETS);
        let replies: Family<Labels<1>, Counter> = register!(
            "inspected_replies",
            "Replies inspected, by how much work they took"
        );
        Self {
            requests: register!(
                "requests",
                "Requests answered, by kind of endpoint and class of status"
            ),
            durations: register!(
                "request_duration_seconds",
                "Time until a reply's head is ready",
                Family::new_with_constructor(histogram)
            ),
            by_endpoint: [const { OnceLock::new() }; MAX_ENDPOINTS],
            errors: register!("errors", "Requests that failed, by whose fault it was"),
            decisions: register!("decisions", "What each feature decided"),
            replies_clean: replies.get_or_create_owned(&[("outcome", "clean")]),
            replies,
            lookups: register!("cache_lookups", "Cache lookups, by cache and result"),
            synapse_calls: register!("synapse_calls", "Requests of the sidecar's own to Synapse"),
            connections: register!("connections", "Open client connections"),
            connections_refused: register!(
                "connections_refused",
                "Connections refused at the limit"
            ),
            buffered_bytes: register!(
                "buffered_bytes",
                "Bytes of large bodies held for inspection"
            ),
            records: register!("records", "Records held in memory, by kind"),
            jobs: register!("jobs", "Unfinished jobs, by kind"),
            job_starts: register!(
                "job_starts",
                "The most starts that an unfinished job has had, by kind"
            ),
            store_up: register!("store_up", "Whether the store takes writes"),
            config_ok: register!(
                "config_ok",
                "Whether the last read of the configuration succeeded"
            ),
            registry: Mutex::new(registry),
        }
    }
}

fn registered<M: prometheus_client::registry::Metric + Clone>(
    registry: &mut Registry,
    name: &str,
    help: &str,
    metric: M,
) -> M {
    registry.register(name, help, metric.clone());
    metric
}

impl Metrics {
    /// Adds a gauge of a feature's own. `name` goes without the prefix that all metrics share.
    pub fn add_gauge(&self, name: &str, help: &str) -> Gauge {
        registered(&mut self.registry.lock(), name, help, Gauge::default())
    }

    /// Counts a request that has been answered.
    pub fn request(&self, label: &'static str, status: StatusCode, elapsed: Duration) {
        let create = || EndpointSeries {
            label,
            by_status: CLASSES.map(|class| {
                self.requests
                    .get_or_create_owned(&[("endpoint", label), ("status", class)])
            }),
            duration: self.durations.get_or_create_owned(&[("endpoint", label)]),
        };
        let mut all = self.by_endpoint.iter().map(|slot| slot.get_or_init(create));
        if let Some(series) = all.find(|series| series.label == label) {
            series.by_status[usize::from(status.as_u16() / 100).clamp(1, 5) - 1].inc();
            series.duration.observe(elapsed.as_secs_f64());
        }
    }

    /// Counts an error reply of the sidecar's own, by whose fault it was.
    pub fn error(&self, fault: &'static str) {
        self.errors.get_or_create(&[("fault", fault)]).inc();
    }

    /// Counts something that a feature has decided.
    pub fn decision(&self, feature: &'static str, decision: &'static str) {
        self.decisions
            .get_or_create(&[("feature", feature), ("decision", decision)])
            .inc();
    }

    /// Counts an inspected reply in which the search found something.
    pub fn reply(&self, outcome: &'static str) {
        self.replies.get_or_create(&[("outcome", outcome)]).inc();
    }

    /// Counts a cache's hit or miss.
    pub fn lookup(&self, cache: &'static str, hit: bool) {
        self.lookups
            .get_or_create(&[
                ("cache", cache),
                ("result", if hit { "hit" } else { "miss" }),
            ])
            .inc();
    }

    /// The text that `/metrics` serves.
    pub fn render(&self) -> String {
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = prometheus_client::encoding::text::encode(&mut text, &self.registry.lock());
        text
    }
}

/// Sets the gauge that has this `kind` label.
pub fn set(family: &Family<Labels<1>, Gauge>, kind: &'static str, value: impl TryInto<i64>) {
    family
        .get_or_create(&[("kind", kind)])
        .set(value.try_into().unwrap_or(i64::MAX));
}
