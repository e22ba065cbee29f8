//! `astrocyte pushers`

use anyhow::{Result, bail};
use serde_json::json;

use super::output::{self, Output};
use crate::app::App;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Point every user's pushers at the relay
    Attach(Options),
    /// Point them back at their gateways. Run this before removing the relay or the sidecar
    Detach(Options),
}

#[derive(clap::Args)]
pub struct Options {
    /// Only this user's pushers
    #[arg(long, value_name = "USER_ID")]
    user: Option<String>,
    /// Count the pushers that would move, and move none
    #[arg(long)]
    dry_run: bool,
}

pub async fn run(app: &App, command: Command, output: Output) -> Result<bool> {
    let onto_relay = matches!(command, Command::Attach(_));
    let (Command::Attach(options) | Command::Detach(options)) = command;
    if onto_relay && app.context.config().suppression.push_relay.is_none() {
        bail!("there is no relay to attach to; add [suppression.push_relay] with its url");
    }
    let users = match options.user.clone() {
        Some(user) => vec![user],
        None => app.context.homeserver.accounts().await?.into_iter().map(|account| account.name).collect(),
    };
    if !options.dry_run {
        let action = if onto_relay { "pushers.attach" } else { "pushers.detach" };
        app.context
            .store
            .audit(&super::operator(), action, options.user.as_deref().unwrap_or("all users"))
            .await?;
    }
    let (bar, mut moved, mut failures) = (output::progress(users.len()), 0, Vec::new());
    for user in users {
        match app.suppression.move_pushers(&user, onto_relay, options.dry_run).await {
            Ok(count) => moved += count,
            Err(error) => failures.push(json!({ "user_id": user, "error": error.to_string() })),
        }
        bar.inc(1);
    }
    bar.finish_and_clear();
    output.either(&json!({ "moved": moved, "dry_run": options.dry_run, "failures": failures }), || {
        output::line(&format!(
            "Pushers {}: {moved}",
            if options.dry_run { "that would move" } else { "moved" }
        ));
        if !failures.is_empty() {
            output::table(&failures, &["user_id", "error"]);
        }
    });
    Ok(failures.is_empty())
}
