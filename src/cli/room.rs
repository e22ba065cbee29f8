//! `astrocyte room`: inspects, blocks and deletes rooms, with the same code as the admin endpoints.

use std::{sync::Arc, time::Duration};

use anyhow::{Context as _, Result, bail};
use ruma_common::{OwnedRoomId, RoomId, RoomOrAliasId};
use serde_json::json;

use super::{
    operator,
    output::{self, Output},
};
use crate::{
    blocking::{Audience, BlockChange, Blockers, Blocking, DeleteOptions, Reason},
    homeserver::Actor,
    pipeline::Pipeline,
};

/// After this many failures of one step, `room delete` stops waiting.
const MAX_FAILURES: u32 = 5;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show a room's name, members, rules and block
    Info(Room),
    /// Block a room, even one that this server has never seen
    Block {
        #[command(flatten)]
        room: Room,
        /// Tell this server's users why, in up to 500 characters
        #[arg(long)]
        reason: Option<Reason>,
        #[command(flatten)]
        notify: Notify,
    },
    /// Unblock a room
    Unblock(Room),
    /// Remove a room's local users and purge it. This cannot be undone
    Delete {
        #[command(flatten)]
        room: Room,
        /// Keep the room blocked afterwards
        #[arg(long)]
        block: bool,
        /// Tell the removed users why, in up to 500 characters
        #[arg(long)]
        reason: Option<Reason>,
        #[command(flatten)]
        notify: Notify,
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
    /// The room's ID. An alias is looked up in Synapse.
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

#[derive(clap::Args)]
pub struct Notify {
    /// Send each local member a notice, with the reason
    #[arg(long)]
    notify: bool,
}

impl Notify {
    /// Who is to get a notice, if one was asked for.
    async fn audience(&self, app: &Pipeline, room: &RoomId) -> Result<Option<Audience>> {
        if !self.notify {
            return Ok(None);
        }
        Ok(Some(app.features.get::<Blocking>().audience(room).await?))
    }
}

async fn announce(app: &Pipeline, room: &RoomId, audience: Option<Audience>) -> Result<()> {
    if let Some(audience) = audience {
        let blocking = app.features.get::<Blocking>();
        blocking.announce(&operator(), room, audience).await?;
        output::note("The server sends the notices. `astrocyte notice broadcasts` follows them.");
    }
    Ok(())
}

/// Runs one of the subcommands.
pub async fn run(app: &Arc<Pipeline>, command: Command, output: Output) -> Result<()> {
    match command {
        Command::Info(room) => {
            let room = room.resolve(app).await?;
            let blocking = app.features.get::<Blocking>();
            output.fields(&blocking.info(&operator(), &room).await?);
            Ok(())
        }
        Command::Block {
            room,
            reason,
            notify,
        } => {
            let room = room.resolve(app).await?;
            let audience = notify.audience(app, &room).await?;
            set_blocked(app, &room, BlockChange::Block(reason), output).await?;
            announce(app, &room, audience).await
        }
        Command::Unblock(room) => {
            let room = room.resolve(app).await?;
            set_blocked(app, &room, BlockChange::Unblock, output).await
        }
        Command::Delete {
            room,
            block,
            reason,
            notify,
            yes,
        } => {
            let room = room.resolve(app).await?;
            if !yes {
                confirm_deletion(app, &room).await?;
            }
            let audience = notify.audience(app, &room).await?;
            let options = DeleteOptions { block, reason };
            let blocking = app.features.get::<Blocking>();
            blocking.delete(&operator(), &room, &options).await?;
            announce(app, &room, audience).await?;
            finish_deletion(app, &room, output).await
        }
        Command::ListBlocked { scan } => {
            let unlisted = if scan {
                app.context.homeserver.all_rooms().await?
            } else {
                Vec::new()
            };
            list_blocked(app, unlisted, output).await
        }
    }
}

async fn set_blocked(
    app: &Pipeline,
    room: &RoomId,
    change: BlockChange,
    output: Output,
) -> Result<()> {
    let blocking = app.features.get::<Blocking>();
    let blocked = blocking
        .set_blocked(Actor::Service, &operator(), room, change)
        .await?;
    app.context.store.let_servers_catch_up().await;
    output.fields(&json!({ "room_id": room, "blocked": blocked }));
    Ok(())
}

/// Works on a deletion that is on record, and shows its progress.
async fn finish_deletion(app: &Pipeline, room: &RoomId, output: Output) -> Result<()> {
    let blocking = app.features.get::<Blocking>();
    // Whichever process claims the job first runs it, so this works with the server down as well.
    blocking.run_deletions();
    output::note("The deletion is on record. If this command is stopped, the server finishes it.");
    let bar = output::progress(100);
    let mut status = blocking.deletion_status(room).await?;
    let mut shown = None;
    while !status.done && status.failures < MAX_FAILURES {
        if status.error != shown
            && let Some(error) = &status.error
        {
            bar.suspend(|| output::note(&format!("A step failed, and is tried again: {error}")));
            shown = Some(error.clone());
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
        status = blocking.deletion_status(room).await?;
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

/// Lists the blocks, after comparing the known ones and those of `rooms` with Synapse.
async fn list_blocked(app: &Pipeline, mut rooms: Vec<OwnedRoomId>, output: Output) -> Result<()> {
    let blocking = app.features.get::<Blocking>();
    for (room, _) in blocking.known_blocks() {
        rooms.extend(RoomId::parse(room));
    }
    let bar = output::progress(rooms.len());
    for room in bar.wrap_iter(rooms.iter()) {
        blocking.reconcile(room).await?;
    }
    bar.finish_and_clear();
    let mut blocks = blocking.known_blocks();
    blocks.sort_by_key(|(_, block)| block.seen_at);
    let rows = blocks.iter().map(|(room, block)| {
        let reason = block.reason.as_ref().and_then(Reason::text);
        let Blockers { admin, lists } = blocking.blockers(room);
        let by = admin.unwrap_or_else(|| "policy".into());
        json!({ "room_id": room, "by": by, "lists": lists, "seen_at": block.seen_at, "reason": reason })
    });
    output.table(
        rows.collect(),
        &["seen_at", "by", "room_id", "lists", "reason"],
        "No blocked room is known.",
    );
    Ok(())
}
