//! `astrocyte notice`: sends notices, and follows them until they are released.

mod broadcasts;
mod list;
mod message;
mod send;

use std::sync::Arc;

use anyhow::{Context as _, Result, bail};
use ruma_common::OwnedRoomId;
use serde_json::json;

use super::{
    operator,
    output::{self, Output, in_words},
    room::Room,
};
use crate::{homeserver::Actor, notices::Notices, pipeline::Pipeline};

/// The subcommands.
#[derive(clap::Subcommand)]
pub enum Command {
    /// Send a notice to one user, a list, or everyone. It is not encrypted
    Send(send::Options),
    /// List notices, and what their recipients have done with them
    List(list::Options),
    /// Show a notice and its replies
    Show(Room),
    /// Write in a notice as the service account
    Reply {
        #[command(flatten)]
        room: Room,
        #[command(flatten)]
        text: message::Text,
    },
    /// Let the recipient of a notice, or all those of a broadcast, leave
    #[command(mut_arg("room", |room| room.required(false).required_unless_present("broadcast")))]
    Release {
        #[command(flatten)]
        room: Option<Room>,
        /// Release every notice of this broadcast
        #[arg(long, value_name = "ID", conflicts_with = "room")]
        broadcast: Option<String>,
    },
    /// List the broadcasts of the last 7 days, or one broadcast's recipients
    Broadcasts {
        /// The broadcast whose recipients to list
        id: Option<String>,
    },
    /// Stop a broadcast. Those who have it keep it
    Cancel {
        /// The broadcast's ID, which `send` and `broadcasts` print
        id: String,
    },
}

/// Runs a subcommand, and returns whether all of it succeeded.
pub async fn run(app: &Arc<Pipeline>, command: Command, output: Output) -> Result<bool> {
    match command {
        Command::Send(options) => return send::run(app, options, output).await,
        Command::List(options) => list::run(app, options, output).await?,
        Command::Show(room) => list::show(app, &notice_room(app, &room).await?, output).await?,
        Command::Reply { room, text } => reply(app, &room, &text, output).await?,
        Command::Release {
            room: Some(room), ..
        } => release(app, &room, output).await?,
        Command::Release { broadcast, .. } => {
            broadcasts::release(app, &broadcast.unwrap_or_default(), output).await?;
        }
        Command::Broadcasts { id: None } => broadcasts::list(app, output).await?,
        Command::Broadcasts { id: Some(id) } => {
            broadcasts::print_results(app, &id, output).await?;
        }
        Command::Cancel { id } => broadcasts::cancel(app, &id, output).await?,
    }
    Ok(true)
}

async fn notice_room(app: &Pipeline, room: &Room) -> Result<OwnedRoomId> {
    let room = room.resolve(app).await?;
    if !app
        .features
        .get::<Notices>()
        .is_genuine(&room, Actor::Service)
        .await?
    {
        bail!("{room} is not a server notice; `astrocyte notice list` shows those that are");
    }
    Ok(room)
}

async fn reply(app: &Pipeline, room: &Room, text: &message::Text, output: Output) -> Result<()> {
    let markdown = text.read()?;
    let room = notice_room(app, room).await?;
    let notices = app.features.get::<Notices>();
    let sent = notices.write_reply(&room, &markdown, &operator()).await;
    let event_id = sent
        .map_err(in_words)
        .with_context(|| format!("cannot reply in {room}"))?;
    if app.context.homeserver.is_encrypted(&room).await? {
        output::note(
            "This room is encrypted, and the reply is not: the command line holds no keys.",
        );
    }
    output.either(&json!({ "room_id": room, "event_id": event_id }), || {
        output::line(&format!("Replied in {room}."))
    });
    Ok(())
}

async fn release(app: &Pipeline, room: &Room, output: Output) -> Result<()> {
    let room = notice_room(app, room).await?;
    let notices = app.features.get::<Notices>();
    if let Some(note) = notices.release_one(&room, &operator()).await?.note {
        output::note(&note);
    }
    app.context.store.let_servers_catch_up().await;
    output.either(&json!({ "room_id": room, "released": true }), || {
        output::line(&format!("{room} can now be left."))
    });
    Ok(())
}
