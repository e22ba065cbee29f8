//! Setting and finding blocks. Synapse decides which rooms are blocked, and the sidecar keeps
//! a copy that requests can read.

use std::time::Duration;

use ruma_common::RoomId;

use super::{Block, Blocking, Reason, key, long_id, optional};
use crate::{
    homeserver::Actor,
    matrix::{Result, is_manageable_room_id, now_ms},
};

/// The longest that a new block waits for its room's version.
const ROOM_VERSION_TIMEOUT: Duration = Duration::from_secs(2);

/// What an admin wants done about a room's block.
pub enum BlockChange {
    /// Without a reason, a room that is blocked already keeps the one that it has.
    Block(Option<Reason>),
    Unblock,
}

impl Block {
    fn new(room: &RoomId, by: String) -> Self {
        Self {
            by,
            seen_at: now_ms(),
            room_version: None,
            long_id: long_id(room),
            is_local: false,
            reason: None,
        }
    }
}

impl Blocking {
    /// Asks Synapse whether the room is blocked, updates the sidecar's copy to match, and returns
    /// the answer.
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
            // Another task may have changed the copy since Synapse answered, so ask again under the
            // lock before overwriting it.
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
        let Some(Some(version)) = optional(
            ROOM_VERSION_TIMEOUT,
            self.context.homeserver.room_version(room),
        )
        .await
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
        let write = |old: Option<Block>| {
            blocked.then(|| Block {
                is_local: true,
                reason: old.and_then(|old| old.reason),
                ..Block::new(room, name.to_owned())
            })
        };
        self.blocks.update(&key, write).await.map(drop)
    }

    /// Gives the room's block a reason, if there is both a block and a reason.
    pub(super) async fn set_reason(&self, room: &RoomId, reason: Option<&Reason>) -> Result<()> {
        let Some(reason) = reason else {
            return Ok(());
        };
        let set = |block: Option<Block>| {
            Some(Block {
                reason: Some(reason.clone()),
                ..block?
            })
        };
        self.blocks.update(&key(room.as_str()), set).await.map(drop)
    }

    /// Blocks or unblocks, and returns whether the room is now blocked. A room that is being
    /// deleted stays so until that has finished. `name` is who the audit log says did it.
    pub async fn set_blocked(
        &self,
        actor: Actor<'_>,
        name: &str,
        room: &RoomId,
        change: BlockChange,
    ) -> Result<bool> {
        let (blocked, reason) = match change {
            BlockChange::Block(reason) => (true, reason),
            BlockChange::Unblock => (false, None),
        };
        let (action, decision) = if blocked {
            ("room.block", "blocked")
        } else {
            ("room.unblock", "unblocked")
        };
        self.context
            .store
            .audit(name, action, room.as_str())
            .await?;
        self.note_admin_decision(room, blocked).await?;
        let is_being_deleted = self
            .set_block_after_deletion(room, blocked, reason.as_ref())
            .await?;
        if blocked || !is_being_deleted {
            self.write_block(actor, name, room, blocked).await?;
        }
        self.note_admin_decision(room, blocked).await?;
        self.context.metrics.decision("blocking", decision);
        let is_blocked = self.reconcile(room).await?;
        self.set_reason(room, reason.as_ref()).await?;
        if !is_blocked {
            // A command runs in its own process. The server goes on hiding the room until it has
            // seen the unblock in the store, so the missed ranges must not end before then.
            if matches!(actor, Actor::Service) {
                self.context.store.let_servers_catch_up().await;
            }
            self.end_ranges().await;
        }
        Ok(is_blocked || is_being_deleted)
    }
}
