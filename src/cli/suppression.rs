//! `astrocyte suppression`: shows what was silenced and why, undoes it, and trusts or lists senders.

use std::{sync::Arc, time::UNIX_EPOCH};

use anyhow::{Result, bail};
use clap::{Subcommand, builder::PossibleValuesParser};
use serde_json::json;

use super::output::{self, Output};
use crate::{
    matrix::now_ms,
    pipeline::Pipeline,
    suppression::{EventQuery, Reason, Standing, Suppression},
};

#[derive(Subcommand)]
pub enum Command {
    /// Show what was silenced, by sender and detector
    List(ListOptions),
    /// Say why an event was silenced
    Explain {
        /// An event ID
        event: String,
    },
    /// Let an event, or all silenced events of a sender, count as unread again
    Undo {
        /// An event ID or a user ID
        #[arg(value_name = "EVENT_OR_SENDER")]
        target: String,
    },
    /// Never silence a sender from now on
    Trust(Pattern),
    /// Take back a `trust`
    Untrust(Pattern),
    /// Silence all that a sender or a server sends
    ListSender(Pattern),
    /// Take back a `list-sender`
    UnlistSender(Pattern),
    /// Show who is trusted and who is listed
    Senders,
}

#[derive(clap::Args)]
pub struct Pattern {
    /// A user ID or a server name. Either may hold * and ?
    #[arg(value_name = "SENDER")]
    pattern: String,
}

#[derive(clap::Args)]
pub struct ListOptions {
    /// Only since so long ago, as in 2h, or since this time, as in 2026-01-31T12:00:00Z
    #[arg(long, value_parser = parse_since)]
    since: Option<i64>,
    /// Only this sender's events
    #[arg(long, value_name = "USER_ID")]
    sender: Option<String>,
    /// Only this detector's events
    #[arg(long, value_parser = PossibleValuesParser::new(Reason::ALL.map(Reason::name)))]
    detector: Option<String>,
    /// Show each event, newest first, and not the sums
    #[arg(long)]
    events: bool,
    /// The most rows to show
    #[arg(long, default_value_t = 100)]
    limit: usize,
}

fn parse_since(text: &str) -> Result<i64, String> {
    let milliseconds =
        |time: std::time::Duration| i64::try_from(time.as_millis()).unwrap_or(i64::MAX);
    if let Ok(ago) = humantime::parse_duration(text) {
        return Ok(now_ms() - milliseconds(ago));
    }
    match humantime::parse_rfc3339_weak(text) {
        Ok(time) => Ok(milliseconds(
            time.duration_since(UNIX_EPOCH).unwrap_or_default(),
        )),
        Err(_) => {
            Err("write a length of time, as in 2h, or a time, as in 2026-01-31T12:00:00Z".into())
        }
    }
}

/// Runs one subcommand.
pub async fn run(app: &Arc<Pipeline>, command: Command, output: Output) -> Result<()> {
    let suppression = &app.features.get::<Suppression>();
    match command {
        Command::List(options) => list(suppression, options, output),
        Command::Explain { event } => output.fields(&json!(suppression.explain(&event).await?)),
        Command::Undo { target } => undo(suppression, &target, output).await?,
        Command::Trust(sender) => set(suppression, sender, Standing::Trusted, output).await?,
        Command::ListSender(sender) => set(suppression, sender, Standing::Listed, output).await?,
        Command::Untrust(sender) => remove(suppression, sender, Standing::Trusted, output).await?,
        Command::UnlistSender(sender) => {
            remove(suppression, sender, Standing::Listed, output).await?
        }
        Command::Senders => {
            let mut rows = Vec::new();
            for entry in suppression.sender_entries() {
                let mut row = json!(entry);
                row["source"] = if entry.by.is_some() { "store" } else { "file" }.into();
                rows.push(row);
            }
            let columns = ["pattern", "standing", "source", "by", "at"];
            output.table(rows, &columns, "Nobody is trusted or listed.");
        }
    }
    Ok(())
}

fn list(suppression: &Suppression, options: ListOptions, output: Output) {
    const NOTHING: &str = "Nothing was silenced.";
    let query = EventQuery {
        since: options.since,
        sender: options.sender,
        detector: options.detector.as_deref().and_then(Reason::named),
        before: None,
        limit: options.limit,
    };
    let has_more = if options.events {
        let page = suppression.silenced(&query);
        let rows = page.events.iter().map(|event| json!(event));
        let columns = [
            "at",
            "event_id",
            "sender",
            "detector",
            "room_id",
            "undone_by",
        ];
        output.table(rows.collect(), &columns, NOTHING);
        page.next.is_some()
    } else {
        let sums = suppression.silenced_by_sender(&query);
        let rows = sums.iter().take(query.limit).map(|sum| json!(sum));
        let columns = [
            "sender",
            "detector",
            "events",
            "undone",
            "rooms",
            "last_at",
            "last_event",
        ];
        output.table(rows.collect(), &columns, NOTHING);
        sums.len() > query.limit
    };
    if has_more {
        output::note("There are more rows. Raise --limit to see them.");
    }
    if !suppression.is_enforcing() {
        output::note(
            "`suppression.mode` is not \"enforce\", so nothing new is silenced or stored.",
        );
    }
}

async fn undo(suppression: &Suppression, target: &str, output: Output) -> Result<()> {
    let actor = super::operator();
    let undone = match target.chars().next() {
        Some('$') => suppression.undo_event(&actor, target).await?,
        Some('@') => suppression.undo_sender(&actor, target).await?,
        _ => bail!("name an event as '$id', in single quotes, or a sender as @name:example.org"),
    };
    output.either(&json!({ "undone": undone }), || {
        output::line(&format!("Events undone: {undone}"));
    });
    if target.starts_with('@') && suppression.standing_of(target) != Some(Standing::Trusted) {
        output::note(
            "Their later events are still judged. `astrocyte suppression trust` ends that.",
        );
    }
    Ok(())
}

async fn set(
    suppression: &Suppression,
    sender: Pattern,
    standing: Standing,
    output: Output,
) -> Result<()> {
    let pattern = sender.pattern;
    suppression
        .set_standing(&super::operator(), &pattern, standing)
        .await?;
    output.fields(&json!({ "pattern": pattern, "standing": standing }));
    if standing == Standing::Listed && suppression.standing_of(&pattern) == Some(Standing::Trusted)
    {
        output::note(
            "Another entry trusts this sender, and trust wins. `astrocyte suppression senders` shows it.",
        );
    }
    Ok(())
}

async fn remove(
    suppression: &Suppression,
    sender: Pattern,
    standing: Standing,
    output: Output,
) -> Result<()> {
    let pattern = sender.pattern;
    suppression
        .remove_standing(&super::operator(), &pattern, standing)
        .await?;
    output.fields(&json!({ "pattern": pattern, "removed": standing }));
    if suppression.standing_of(&pattern) == Some(standing) {
        output::note("Another entry, or a policy list, still says the same of this sender.");
    }
    Ok(())
}
