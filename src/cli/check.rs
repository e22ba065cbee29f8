//! `astrocyte check`: reads the configuration with no network, and prints what it sets.

use std::path::Path;

use anyhow::Result;
use serde_json::json;

use super::output::{self, Output};
use crate::{app, config::Listen, notices, reports, suppression};

/// Prints a summary of the settings, or fails with every problem in the file.
pub fn run(file: &Path, output: Output) -> Result<()> {
    let config = app::load_config(file)?;
    let notices = config.features.get::<notices::Settings>();
    let suppression = config.features.get::<suppression::Settings>();
    let reports = config.features.get::<reports::Settings>();
    let names = |users: &[ruma_common::OwnedUserId]| {
        users.iter().map(ToString::to_string).collect::<Vec<_>>()
    };
    let summary = json!({
        "homeserver": config.homeserver.url.to_string(),
        "admin_api": config.homeserver.admin_url.to_string(),
        "listen": config.listen.iter().map(|listen| describe(listen)).collect::<Vec<_>>(),
        "internal": config.internal.map(|address| address.to_string()),
        "console": config.console.as_deref().map(describe),
        "store": config.store.to_string(),
        "notice_senders": names(&notices.senders),
        "appeals": notices.appeals,
        "suppression": format!("{:?}", suppression.mode).to_lowercase(),
        "max_mentions": suppression.max_mentions,
        "push_relay": suppression.push_relay.as_ref().map(|relay| relay.url.to_string()),
        "report_moderators": names(&reports.moderators),
    });
    output.either(&summary, || {
        output::line("The configuration is valid.");
        output::fields(&summary);
    });
    Ok(())
}

fn describe(listen: &Listen) -> String {
    match listen.tls {
        Some(_) => format!("{} (TLS)", listen.address),
        None => listen.address.to_string(),
    }
}
