//! Room blocking and deletion (MSC4390).

mod admin;
mod delete;
mod federation;
mod hide;
mod info;
mod owed;
mod truth;

use std::{sync::Arc, time::Duration};

use ruma_common::{OwnedRoomId, RoomId};
use serde::{Deserialize, Serialize};

pub use admin::AdminCall;

use crate::{
    context::Context,
    homeserver::{Actor, Cache, Credentials},
    matrix::{
        DAY_MS, Error, Result,
        names::{ROOM_MODERATION, ROOM_MODERATION_FLAG},
    },
    store::Mirror,
};

/// A block that Synapse has been seen to hold.
#[derive(Clone, Serialize, Deserialize)]
pub struct Block {
    pub by: String,
    pub seen_at: i64,
    /// Kept for naming the room's events after it has been purged.
    room_version: Option<String>,
}

pub struct Blocking {
    context: Arc<Context>,
    blocks: Arc<Mirror<Block>>,
    deletions: Arc<Mirror<delete::Deletion>>,
    /// By user: what their devices have still to be told.
    owed: Arc<Mirror<Vec<owed::Debt>>>,
    /// The users whose debts could not be paid in the last minute.
    postponed: moka::sync::Cache<String, ()>,
    /// The rooms whose block has lately been compared with Synapse's.
    compared: Cache<OwnedRoomId, ()>,
    /// Held while `blocks` is brought in line with Synapse.
    reconciling: tokio::sync::Mutex<()>,
}

impl Blocking {
    pub fn new(context: &Arc<Context>) -> Arc<Self> {
        Arc::new(Self {
            blocks: context.store.mirror("room_block"),
            deletions: context.store.mirror("room_deletion"),
            owed: context.store.mirror("sync_debt"),
            postponed: moka::sync::Cache::builder()
                .max_capacity(100_000)
                .time_to_live(Duration::from_secs(60))
                .build(),
            compared: Cache::new("blocks", 200_000, Duration::from_secs(20), &context.metrics),
            reconciling: tokio::sync::Mutex::default(),
            context: context.clone(),
        })
    }

    pub async fn tidy(&self) -> Result<()> {
        self.tidy_deletions().await?;
        self.owed.prune(90 * DAY_MS, 1_000_000).await
    }

    /// Whether any room could be closed.
    pub fn is_active(&self) -> bool {
        !self.blocks.is_empty() || !self.deletions.is_empty()
    }

    /// Whether the room is blocked or being deleted. This asks nobody.
    pub fn is_closed(&self, room: &str) -> bool {
        self.blocks.contains(room) || self.is_being_deleted(room)
    }

    pub fn known_blocks(&self) -> Vec<(String, Arc<Block>)> {
        self.blocks.entries()
    }

    pub fn count(&self) -> usize {
        self.blocks.len()
    }

    pub fn flags(&self) -> Vec<&'static str> {
        ROOM_MODERATION_FLAG.advertised(self.context.config().blocking.stable_names)
    }

    pub fn capability(&self) -> (&'static str, &'static str) {
        (ROOM_MODERATION.written(self.context.config().blocking.stable_names), r#"{"enabled":true}"#)
    }

    /// The answer to a request in a closed room.
    pub fn refusal(&self) -> Error {
        self.context.metrics.decision("blocking", "refused");
        match self.context.config().blocking.answer_not_found {
            true => Error::not_found("Room not found."),
            false => Error::forbidden("This room is blocked on this server."),
        }
    }

    /// Guards a client's request in a closed room. Only an admin can pass.
    pub async fn guard_closed_room(&self, credentials: &Credentials, admins_may: bool) -> Result<()> {
        let homeserver = &self.context.homeserver;
        // Some reads need no token, and such a caller is refused like any other.
        if credentials.has_token() || !admins_may {
            homeserver.identify(credentials).await?;
            if admins_may && homeserver.is_admin(Actor::Caller(credentials)).await? {
                return Ok(());
            }
        }
        Err(self.refusal())
    }

    /// Whether the room is closed, after comparing with Synapse if that is due.
    pub async fn is_closed_now(&self, room: &RoomId) -> bool {
        self.compare_if_due(room).await;
        self.is_closed(room.as_str())
    }
}
