//! `astrocyte notice`: sends notices, and follows them until they are released.

mod message;
mod send;

use std::sync::Arc;

use anyhow::{Result, bail};
use futures_util::{StreamExt, TryStreamExt, stream};
use ruma_common::{OwnedRoomId, RoomId};
use serde_json::{Value, json};

use super::{
    operator,
    output::{self, Output},
    room::Room,
};
use crate::{
    matrix::{
        StateEvent,
        names::{CREATE, MEMBER, MESSAGE},
    },
    notices::Notices,
    notices::leave_rule,
    pipeline::Pipeline,
};

/// The most messages that `show` prints.
const MAX_MESSAGES: usize = 1000;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Send a notice to one user, a list, or everyone. It is not encrypted
    Send(send::Options),
    /// List notices, and what their recipients have done with them
    List {
        /// Only the notices to this user
        #[arg(long, value_name = "USER_ID")]
        user: Option<String>,
        /// How many of the newest notices to show
        #[arg(long, default_value_t = 1000)]
        limit: usize,
    },
    /// Show a notice and its replies
    Show(Room),
    /// Let a notice's recipient leave it
    Release(Room),
}

pub async fn run(app: &Arc<Pipeline>, command: Command, output: Output) -> Result<bool> {
    match command {
        Command::Send(options) => return send::run(app, options, output).await,
        Command::List { user, limit } => {
            let mut notices = app.features.get::<Notices>().known_notices();
            notices.retain(|(_, record)| user.is_none() || record.recipient == user);
            let rooms = notices[notices.len().saturating_sub(limit)..]
                .iter()
                .flat_map(|(room, _)| RoomId::parse(room));
            let rows = stream::iter(rooms)
                .map(|room| async move { describe(app, &room).await })
                .buffered(4)
                .try_collect()
                .await?;
            output.table(
                rows,
                &[
                    "created_at",
                    "sender",
                    "recipient",
                    "membership",
                    "released",
                    "room_id",
                ],
                "There are no notices.",
            );
        }
        Command::Show(room) => show(app, &notice_room(app, &room).await?, output).await?,
        Command::Release(room) => {
            let room = notice_room(app, &room).await?;
            app.features
                .get::<Notices>()
                .release(&room, &operator())
                .await?;
            output.either(&json!({ "room_id": room, "released": true }), || {
                output::line(&format!("{room} can now be left."))
            });
        }
    }
    Ok(true)
}

async fn notice_room(app: &Pipeline, room: &Room) -> Result<OwnedRoomId> {
    let room = room.resolve(app).await?;
    if !app.features.get::<Notices>().is_genuine(&room).await? {
        bail!("{room} is not a server notice; `astrocyte notice list` shows those that are");
    }
    Ok(room)
}

/// A room that has been deleted, or that everyone has left, has no state and so shows little.
async fn describe(app: &Pipeline, room: &RoomId) -> Result<Value> {
    let state = app.context.homeserver.state(room, None).await?;
    let create = StateEvent::find(&state, CREATE);
    let others = state.iter().filter(|event| {
        event.kind == MEMBER && create.is_some_and(|create| create.sender != event.state_key)
    });
    let recipient = others.min_by_key(|member| member.origin_server_ts);
    Ok(json!({
        "room_id": room,
        "name": StateEvent::find(&state, "m.room.name").map(|event| &event.content["name"]),
        "created_at": create.map(|create| create.origin_server_ts),
        "sender": create.map(|create| &create.sender),
        "recipient": recipient.map(|member| &member.state_key),
        "membership": recipient.and_then(StateEvent::membership),
        "released": leave_rule(&state) == Some(true),
    }))
}

async fn show(app: &Pipeline, room: &RoomId, output: Output) -> Result<()> {
    let notice = describe(app, room).await?;
    let events = app
        .context
        .homeserver
        .latest_events(room, &[MESSAGE, "m.room.encrypted"], MAX_MESSAGES)
        .await?;
    let message = |event: &Value| json!({ "at": event["origin_server_ts"], "sender": event["sender"], "body": event["content"]["body"].as_str(), "encrypted": event["type"] != MESSAGE });
    let messages: Vec<_> = events.iter().map(message).collect();
    let mut whole = notice.clone();
    whole["messages"] = messages.clone().into();
    output.either(&whole, || {
        output::fields(&notice);
        for message in &messages {
            output::line("");
            output::line(&format!(
                "{} {}",
                output::time(message["at"].as_i64().unwrap_or_default()),
                message["sender"].as_str().unwrap_or_default()
            ));
            let absent = if message["encrypted"] == true {
                "(encrypted)"
            } else {
                "(removed)"
            };
            // The bar keeps a reply from posing as another message.
            message["body"]
                .as_str()
                .unwrap_or(absent)
                .lines()
                .for_each(|text| output::line(&format!("  | {text}")));
        }
    });
    Ok(())
}
