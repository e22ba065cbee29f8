//! Setting and finding blocks. Synapse decides which rooms are blocked, and the sidecar keeps
//! a copy that requests can read.

use std::time::Duration;

use ruma_common::RoomId;

use super::{Block, Blocking, key, long_id, optional};
use crate::{
    homeserver::{Actor, Call},
    matrix::{Result, is_manageable_room_id, now_ms},
    wire::Response,
};

/// The longest that a request waits for a comparison, or for a room's version.
const PATIENCE: Duration = Duration::from_secs(2);

impl Block {
    fn new(room: &RoomId, by: String) -> Self {
        Self {
            by,
            seen_at: now_ms(),
            room_version: None,
            long_id: long_id(room),
            is_local: false,
        }
    }
}

impl Blocking {
    /// Finds blocks made behind the sidecar's back. The copy is the guard, so a failure here
    /// refuses nothing: what is known stays in force.
    pub(super) async fn compare_if_due(&self, room: &RoomId) {
        let comparison = async {
            match tokio::time::timeout(PATIENCE, self.reconcile(room)).await {
                Ok(Ok(_)) => {}
                Ok(Err(error)) => {
                    tracing::warn!(room = room.as_str(), %error, "cannot compare a room's block with Synapse")
                }
                Err(_) => tracing::warn!(
                    room = room.as_str(),
                    "Synapse was too slow to say whether a room is blocked"
                ),
            }
            Ok(())
        };
        let _ = self.compared.get_or(room, comparison).await;
    }

    /// Makes the copy say what Synapse says, and returns that.
    pub async fn reconcile(&self, room: &RoomId) -> Result<bool> {
        let key = key(room.as_str());
        if self.blocks.get(&key).is_some_and(|block| block.is_local) {
            return Ok(true);
        }
        let mut lock = None;
        let is_blocked = loop {
            let by = self.context.homeserver.blocked_by(room).await?;
            if by.is_some() == self.blocks.contains(&key) {
                break by.is_some();
            }
            // The answer may be older than the copy, so it is asked for again under the lock.
            if lock.is_none() {
                lock = Some(self.reconciling.lock().await);
                continue;
            }
            let block = by.map(|by| Block::new(room, by));
            self.blocks.assume(&key, block.clone());
            self.blocks.update(&key, |_| block.clone()).await?;
        };
        let is_new = lock.take().is_some() && is_blocked;
        if is_new {
            self.note_room_version(room).await?;
        }
        Ok(is_blocked)
    }

    async fn note_room_version(&self, room: &RoomId) -> Result<()> {
        let Some(Some(version)) =
            optional(PATIENCE, self.context.homeserver.room_version(room)).await
        else {
            return Ok(());
        };
        let note = |block: Option<Block>| {
            Some(Block {
                room_version: Some(version.to_string()),
                ..block?
            })
        };
        self.blocks
            .update(&key(room.as_str()), note)
            .await
            .map(drop)
    }

    /// Sets a block in Synapse. Where Synapse has a room whose ID its admin API refuses, the sidecar
    /// holds the block alone.
    async fn write_block(
        &self,
        actor: Actor<'_>,
        name: &str,
        room: &RoomId,
        blocked: bool,
    ) -> Result<()> {
        let (homeserver, key) = (&self.context.homeserver, key(room.as_str()));
        let Err(error) = homeserver.set_blocked(actor, room, blocked).await else {
            return Ok(());
        };
        let is_id_refused = error.has_status(&[400]) && !is_manageable_room_id(room.as_str());
        if !is_id_refused || !(self.blocks.contains(&key) || homeserver.knows_room(room).await?) {
            return Err(error);
        }
        let block = blocked.then(|| Block {
            is_local: true,
            ..Block::new(room, name.to_owned())
        });
        self.blocks.update(&key, |_| block.clone()).await.map(drop)
    }

    /// Blocks or unblocks, and returns whether the room is now blocked. A room that is being
    /// deleted stays so until that has finished.
    pub async fn set_blocked(
        &self,
        actor: Actor<'_>,
        name: &str,
        room: &RoomId,
        blocked: bool,
    ) -> Result<bool> {
        self.context
            .store
            .audit(
                name,
                if blocked {
                    "room.block"
                } else {
                    "room.unblock"
                },
                room.as_str(),
            )
            .await?;
        let is_being_deleted = self.set_block_after_deletion(room, blocked).await?;
        if blocked || !is_being_deleted {
            self.write_block(actor, name, room, blocked).await?;
        }
        self.context
            .metrics
            .decision("blocking", if blocked { "blocked" } else { "unblocked" });
        Ok(self.reconcile(room).await? || is_being_deleted)
    }

    /// Forwards a block or a delete to Synapse's own admin API, and takes its effect on at once.
    pub async fn watch_admin_call(
        &self,
        room: &RoomId,
        is_delete: bool,
        mut call: Call,
    ) -> Result<Response> {
        let homeserver = &self.context.homeserver;
        let credentials = call.credentials().await?;
        let admin = homeserver.require_admin(&credentials).await?;
        let block = call
            .object()
            .await?
            .get("block")
            .and_then(serde_json::Value::as_bool);
        let action = match (is_delete, block) {
            (true, _) => "room.delete",
            (false, Some(true)) => "room.block",
            (false, Some(false)) => "room.unblock",
            (false, None) => return homeserver.forward(call.into_request()).await,
        };
        self.context
            .store
            .audit(admin.user(), action, room.as_str())
            .await?;

        // A v1 delete blocks at once, but answers only when the purge has finished.
        let early_look = async {
            tokio::time::sleep(Duration::from_millis(100)).await;
            self.compared.invalidate(room).await;
        };
        let response = match is_delete {
            true => tokio::join!(homeserver.forward(call.into_request()), early_look).0?,
            false => homeserver.forward(call.into_request()).await?,
        };
        if let Some(block) =
            block.filter(|block| response.status().is_success() && (*block || !is_delete))
        {
            self.set_block_after_deletion(room, block).await?;
            if is_delete {
                // A v2 delete can wait in a queue, and blocks nothing until it runs.
                homeserver
                    .set_blocked(Actor::Caller(&credentials), room, true)
                    .await?;
            }
            self.reconcile(room).await?;
        }
        Ok(response)
    }
}
