//! `astrocyte check`

use std::path::Path;

use anyhow::Result;
use serde_json::json;

use super::output::{self, Output};
use crate::config;

pub fn run(file: &Path, output: Output) -> Result<()> {
    let config = config::load(file)?;
    let names =
        |users: &[ruma_common::OwnedUserId]| users.iter().map(ToString::to_string).collect::<Vec<_>>();
    let summary = json!({
        "homeserver": config.homeserver.url.to_string(),
        "admin_api": config.homeserver.admin_url.to_string(),
        "listen": config.listen.iter().map(|it| format!("{}{}", it.address, if it.tls.is_some() { " (TLS)" } else { "" })).collect::<Vec<_>>(),
        "internal": config.internal.map(|address| address.to_string()),
        "store": config.store.to_string(),
        "notice_senders": names(&config.notices.senders),
        "appeals": config.notices.appeals,
        "suppression": format!("{:?}", config.suppression.mode).to_lowercase(),
        "max_mentions": config.suppression.max_mentions,
        "push_relay": config.suppression.push_relay.map(|relay| relay.url.to_string()),
        "report_moderators": names(&config.reports.moderators),
    });
    output.either(&summary, || {
        output::line("The configuration is valid.");
        output::fields(&summary);
    });
    Ok(())
}
