//! `astrocyte notice list` and `astrocyte notice show`.

use anyhow::Result;
use futures_util::{StreamExt, TryStreamExt, stream};
use ruma_common::RoomId;
use serde_json::json;

use crate::{
    cli::output::{self, Output},
    matrix::timestamp,
    notices::{Conversation, Notices},
    pipeline::Pipeline,
};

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

/// Prints one notice with its messages.
pub async fn show(app: &Pipeline, room: &RoomId, output: Output) -> Result<()> {
    let Conversation { summary, messages } =
        app.features.get::<Notices>().conversation(room).await?;
    if summary.encrypted {
        output::note("This room is encrypted, and the command line holds no keys.");
    }
    let mut whole = json!(summary);
    whole["messages"] = json!(messages);
    output.either(&whole, || {
        output::fields(&json!(summary));
        for message in &messages {
            output::line("");
            output::line(&format!("{} {}", timestamp(message.at), message.sender));
            // The bar keeps a reply from posing as another message.
            for line in message.text().lines() {
                output::line(&format!("  | {line}"));
            }
        }
    });
    Ok(())
}
