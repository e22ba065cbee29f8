//! Logs go to standard error, as text or as JSON.

use std::io::IsTerminal;

use tracing::Level;
use tracing_subscriber::{Layer, filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};

use crate::config::Log;

/// Starts logging. Later calls change nothing.
pub fn init(settings: &Log) {
    let Log { level, json, .. } = *settings;
    // Libraries log headers and statements, so only this crate is heard.
    let ours = Targets::new()
        .with_target("astrocyte", level)
        .with_target("astrocyte::access", Level::INFO);
    let layer = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    let layer = if json {
        layer.json().flatten_event(true).boxed()
    } else {
        layer.with_ansi(std::io::stderr().is_terminal()).boxed()
    };
    // As a filter on the layer it would lose the event after each one that sqlx asks about and drops.
    let _ = tracing_subscriber::registry()
        .with(layer)
        .with(ours)
        .try_init();
}
