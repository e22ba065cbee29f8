//! `astrocyte audit`: prints the newest entries of the audit log.

use anyhow::Result;
use serde_json::json;

use super::output::Output;
use crate::pipeline::Pipeline;

#[derive(clap::Args)]
pub struct Options {
    /// Only entries with this actor, action or subject
    about: Option<String>,
    /// How many of the newest entries to show
    #[arg(long, default_value_t = 100)]
    limit: u32,
}

/// Prints the entries, oldest first.
pub async fn run(app: &Pipeline, options: Options, output: Output) -> Result<()> {
    let entries = app
        .context
        .store
        .audit_entries(options.about.as_deref(), options.limit.into())
        .await?;
    output.table(
        entries.iter().map(|entry| json!(entry)).collect(),
        &["at", "actor", "action", "subject"],
        "Nothing is on record.",
    );
    Ok(())
}
