//! `astrocyte pushers`: moves the pushers that Synapse holds onto the push relay, or back off it.

use std::pin::pin;

use anyhow::{Result, bail};
use serde_json::json;

use super::{
    init::Interruption,
    output::{self, Output},
};
use crate::pipeline::Pipeline;
use crate::suppression::{Move, Suppression};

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

/// Moves the pushers, and returns whether all of them moved.
pub async fn run(app: &Pipeline, command: Command, output: Output) -> Result<bool> {
    let suppression = app.features.get::<Suppression>();
    let onto_relay = matches!(command, Command::Attach(_));
    let (Command::Attach(options) | Command::Detach(options)) = command;
    if onto_relay && suppression.settings().push_relay.is_none() {
        bail!("there is no relay to attach to; add [suppression.push_relay] with its url");
    }
    let users = match options.user.clone() {
        Some(user) => vec![user],
        None => app
            .context
            .homeserver
            .accounts()
            .await?
            .into_iter()
            .map(|account| account.name)
            .collect(),
    };
    if !options.dry_run {
        let action = if onto_relay {
            "pushers.attach"
        } else {
            "pushers.detach"
        };
        app.context
            .store
            .audit(
                &super::operator(),
                action,
                options.user.as_deref().unwrap_or("all users"),
            )
            .await?;
        app.context
            .homeserver
            .restore_lockouts(&app.context.store)
            .await?;
    }
    let plan = Move {
        onto_relay,
        dry_run: options.dry_run,
    };
    let mut interruption = Interruption::watch()?;
    let (bar, mut moved, mut failures) = (output::progress(users.len()), 0, Vec::new());
    for user in users {
        let mut moving = pin!(suppression.move_pushers(&user, plan));
        let outcome = tokio::select! {
            outcome = &mut moving => outcome,
            () = interruption.wait() => {
                // This user may be unlocked just now.
                output::note(&format!("Finishing {user}. Interrupt again to stop at once."));
                tokio::select! {
                    _ = moving => {}
                    () = interruption.wait() => {}
                }
                bail!("interrupted; run this again to move the rest");
            }
        };
        moved += outcome.count;
        for error in outcome.errors {
            failures.push(json!({ "user_id": user, "error": error.to_string() }));
        }
        bar.inc(1);
    }
    bar.finish_and_clear();
    output.either(
        &json!({ "moved": moved, "dry_run": options.dry_run, "failures": failures }),
        || {
            output::line(&format!(
                "Pushers {}: {moved}",
                if options.dry_run {
                    "that would move"
                } else {
                    "moved"
                }
            ));
            if !failures.is_empty() {
                output::table(&failures, &["user_id", "error"]);
            }
        },
    );
    Ok(failures.is_empty())
}
