//! `astrocyte notice list` and `astrocyte notice show`.

use anyhow::Result;
use futures_util::{StreamExt, TryStreamExt, stream};
use ruma_common::RoomId;
use serde_json::{Value, json};

use crate::{
    cli::output::{self, Output},
    notices::{MESSAGE_TYPES, Notices},
    pipeline::Pipeline,
};

/// The most messages that `show` prints.
const MAX_MESSAGES: usize = 1000;
const ROOMS_AT_ONCE: usize = 4;
const COLUMNS: [&str; 9] = [
    "created_at",
    "sender",
    "recipient",
    "membership",
    "status",
    "waiting",
    "released",
    "encrypted",
    "room_id",
];

/// Which notices to list.
#[derive(clap::Args)]
pub struct Options {
    /// Only the notices to this user, given as a user ID or a localpart
    #[arg(long, value_name = "USER")]
    user: Option<String>,
    /// Only the notices whose recipient waits for an answer
    #[arg(long)]
    waiting: bool,
    /// How many of the newest notices to show
    #[arg(long, default_value_t = 1000)]
    limit: usize,
}

/// The user ID that a localpart or a user ID stands for. The account need not be active.
async fn user_id(app: &Pipeline, name: &str) -> Result<String> {
    let name = name.trim().trim_start_matches('@');
    if name.contains(':') {
        return Ok(format!("@{name}"));
    }
    let service = app.context.homeserver.service_account().await?;
    Ok(format!(
        "@{}:{}",
        name.to_lowercase(),
        service.user_id.server_name()
    ))
}

/// Prints the newest notices that fit the options, oldest first.
pub async fn run(app: &Pipeline, mut options: Options, output: Output) -> Result<()> {
    if let Some(name) = &options.user {
        options.user = Some(user_id(app, name).await?);
    }
    let notices = app.features.get::<Notices>();
    let mut candidates = Vec::new();
    for (room, record) in notices.known_notices().into_iter().rev() {
        // Where the record names no recipient, only the room can tell.
        let is_for_another = options.user.is_some()
            && record.recipient.is_some()
            && record.recipient != options.user;
        // A broadcast can have many thousands of rooms, and Synapse is not asked about each.
        let is_unanswered = record.broadcast.is_some() && record.answered_at.is_none();
        if !(is_for_another || options.waiting && is_unanswered) {
            candidates.extend(RoomId::parse(room));
        }
    }
    let mut summaries = stream::iter(&candidates)
        .map(|room| notices.summary(room))
        .buffered(ROOMS_AT_ONCE);
    let mut rows = Vec::new();
    while rows.len() < options.limit
        && let Some(summary) = summaries.try_next().await?
    {
        let is_for_user = options.user.is_none() || summary.recipient == options.user;
        if is_for_user && (summary.waiting || !options.waiting) {
            rows.push(json!(summary));
        }
    }
    rows.reverse();
    let if_empty = if options.waiting {
        "No notice waits for an answer."
    } else {
        "There are no notices."
    };
    output.table(rows, &COLUMNS, if_empty);
    Ok(())
}

/// One message for the output. One that has no text gets a `placeholder` that says why.
fn message(event: &Value) -> Value {
    let body = event["content"]["body"].as_str();
    let is_encrypted = event["type"] == "m.room.encrypted";
    let is_removed = event["content"].as_object().is_none_or(|it| it.is_empty());
    let placeholder = match body {
        _ if is_removed => Some("(removed)"),
        _ if is_encrypted => Some("(encrypted; a client of one of the staff can show it)"),
        Some(body) if !body.trim().is_empty() => None,
        _ => Some("(a message without text)"),
    };
    json!({
        "at": event["origin_server_ts"],
        "sender": event["sender"],
        "body": body,
        "encrypted": is_encrypted,
        "placeholder": placeholder,
    })
}

/// Prints one notice with its messages.
pub async fn show(app: &Pipeline, room: &RoomId, output: Output) -> Result<()> {
    let summary = app.features.get::<Notices>().summary(room).await?;
    let homeserver = &app.context.homeserver;
    let events = homeserver
        .latest_events(room, &MESSAGE_TYPES, MAX_MESSAGES)
        .await?;
    let messages: Vec<_> = events.iter().map(message).collect();
    if summary.encrypted {
        output::note("This room is encrypted, and the command line holds no keys.");
    }
    let mut whole = json!(summary);
    whole["messages"] = messages.clone().into();
    output.either(&whole, || {
        output::fields(&json!(summary));
        for message in &messages {
            let time = output::time(message["at"].as_i64().unwrap_or_default());
            output::line("");
            output::line(&format!(
                "{time} {}",
                message["sender"].as_str().unwrap_or_default()
            ));
            let text = message["placeholder"].as_str().or(message["body"].as_str());
            // The bar keeps a reply from posing as another message.
            for line in text.unwrap_or_default().lines() {
                output::line(&format!("  | {line}"));
            }
        }
    });
    Ok(())
}
