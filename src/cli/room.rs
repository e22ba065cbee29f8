//! `astrocyte room`

use std::{sync::Arc, time::Duration};

use anyhow::{Context as _, Result, bail};
use ruma_common::{OwnedRoomId, RoomId, RoomOrAliasId};
use serde_json::json;

use super::{
    operator,
    output::{self, Output},
};
use crate::{blocking::Blocking, homeserver::Actor, pipeline::Pipeline};

/// After this many failures of one step, `room delete` stops waiting.
const MAX_FAILURES: u32 = 5;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show a room's name, members, rules and block
    Info(Room),
    /// Block a room, even one that this server has never seen
    Block(Room),
    /// Unblock a room
    Unblock(Room),
    /// Remove a room's local users and purge it. This cannot be undone
    Delete {
        #[command(flatten)]
        room: Room,
        /// Keep the room blocked afterwards
        #[arg(long)]
        block: bool,
        /// Do not ask for confirmation
        #[arg(short, long)]
        yes: bool,
    },
    /// List the blocked rooms that the sidecar has seen
    ListBlocked {
        /// First ask Synapse about every room that it lists
        #[arg(long)]
        scan: bool,
    },
}

#[derive(clap::Args)]
pub struct Room {
    /// A room ID or an alias, in single quotes
    room: String,
}

impl Room {
    pub async fn resolve(&self, app: &Pipeline) -> Result<OwnedRoomId> {
        let name = self.room.trim();
        let parsed = RoomOrAliasId::parse(name).ok().with_context(|| {
            format!(
                "{name:?} is neither a room ID nor an alias; write '!id' or '#alias:example.org'"
            )
        })?;
        app.context
            .homeserver
            .resolve(&parsed)
            .await?
            .with_context(|| format!("no room has the alias {name:?}"))
    }
}

pub async fn run(app: &Arc<Pipeline>, command: Command, output: Output) -> Result<()> {
    match &command {
        Command::Info(room) => {
            let room = room.resolve(app).await?;
            output.fields(
                &app.features
                    .get::<Blocking>()
                    .info(&operator(), &room)
                    .await?,
            );
        }
        Command::Block(room) | Command::Unblock(room) => {
            let room = room.resolve(app).await?;
            let blocked = app
                .features
                .get::<Blocking>()
                .set_blocked(
                    Actor::Service,
                    &operator(),
                    &room,
                    matches!(command, Command::Block(_)),
                )
                .await?;
            app.context.store.let_servers_catch_up().await;
            output.fields(&json!({ "room_id": room, "blocked": blocked }));
        }
        Command::Delete { room, block, yes } => {
            delete(app, &room.resolve(app).await?, *block, *yes, output).await?
        }
        Command::ListBlocked { scan } => list_blocked(app, *scan, output).await?,
    }
    Ok(())
}

async fn delete(
    app: &Arc<Pipeline>,
    room: &RoomId,
    block: bool,
    confirmed: bool,
    output: Output,
) -> Result<()> {
    if !confirmed {
        confirm_deletion(app, room).await?;
    }
    app.features
        .get::<Blocking>()
        .delete(&operator(), room, block)
        .await?;
    // Whichever process claims the job first runs it, so this works with the server down as well.
    app.features.get::<Blocking>().run_deletions();
    output::note("The deletion is on record. If this command is stopped, the server finishes it.");
    let bar = output::progress(100);
    let mut status = app.features.get::<Blocking>().deletion_status(room).await?;
    let mut shown = None;
    while !status.done && status.failures < MAX_FAILURES {
        if status.error != shown
            && let Some(error) = &status.error
        {
            bar.suspend(|| output::note(&format!("A step failed, and is tried again: {error}")));
            shown = Some(error.clone());
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
        status = app.features.get::<Blocking>().deletion_status(room).await?;
        bar.set_position(status.progress.into());
    }
    bar.finish_and_clear();
    app.context.store.let_servers_catch_up().await;
    output.fields(&json!(status));
    if !status.done {
        bail!(
            "the deletion keeps failing: {}. The room stays blocked, and the server goes on trying",
            status.error.unwrap_or_default()
        );
    }
    Ok(())
}

async fn confirm_deletion(app: &Pipeline, room: &RoomId) -> Result<()> {
    let question = match app.features.get::<Blocking>().info(&operator(), room).await {
        Ok(info) => {
            let name = info["name"]
                .as_str()
                .map_or_else(String::new, |name| format!(" ({name:?})"));
            format!(
                "Delete {room}{name} and remove its {} local members?",
                info["local_members"]
            )
        }
        Err(error)
            if error.has_status(&[404]) && app.context.homeserver.knows_room(room).await? =>
        {
            format!("Delete {room}, which this server knows only from invites?")
        }
        Err(error) => return Err(error.into()),
    };
    let answer = output::ask(&format!("{question} This cannot be undone. [y/N]"), "--yes")?;
    if !["y", "yes"].contains(&&*answer.to_lowercase()) {
        bail!("not confirmed; nothing was deleted");
    }
    Ok(())
}

async fn list_blocked(app: &Pipeline, scan: bool, output: Output) -> Result<()> {
    let mut rooms: Vec<_> = app
        .features
        .get::<Blocking>()
        .known_blocks()
        .into_iter()
        .flat_map(|(room, _)| RoomId::parse(room))
        .collect();
    if scan {
        rooms.extend(app.context.homeserver.all_rooms().await?);
    }
    let bar = output::progress(rooms.len());
    for room in bar.wrap_iter(rooms.iter()) {
        app.features.get::<Blocking>().reconcile(room).await?;
    }
    bar.finish_and_clear();
    let mut blocks = app.features.get::<Blocking>().known_blocks();
    blocks.sort_by_key(|(_, block)| block.seen_at);
    let rows = blocks
        .iter()
        .map(|(room, block)| json!({ "room_id": room, "by": block.by, "seen_at": block.seen_at }));
    output.table(
        rows.collect(),
        &["seen_at", "by", "room_id"],
        "No blocked room is known.",
    );
    Ok(())
}
