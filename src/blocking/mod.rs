//! Room blocking and deletion (MSC4390).

mod admin;
mod blocks;
mod delete;
mod federation;
mod hide;
mod info;
mod missed;

use std::{borrow::Cow, sync::Arc, time::Duration};

use ruma_common::{OwnedRoomId, RoomId};
use serde::{Deserialize, Serialize};

pub use admin::AdminCall;
use missed::MissedUpdates;

use crate::{
    context::Context,
    homeserver::{Actor, Cache, Credentials},
    matrix::{
        Error, Result, digest,
        names::{ROOM_MODERATION, ROOM_MODERATION_FLAG},
    },
    store::Mirror,
};

/// PostgreSQL bounds the size of a key, and of the message that announces a change to it.
const MAX_KEY_BYTES: usize = 1000;

/// The key of a room's records: its ID, or a digest of one that is too long.
fn key(room: &str) -> Cow<'_, str> {
    if room.len() <= MAX_KEY_BYTES { room.into() } else { digest([room]).into() }
}

/// The ID that a record has to hold itself, because its key is a digest.
fn long_id(room: &RoomId) -> Option<String> {
    (room.as_str().len() > MAX_KEY_BYTES).then(|| room.to_string())
}

/// Runs a lookup that the caller can do without. The result is `None` if it fails or takes too long.
async fn optional<T>(patience: Duration, lookup: impl Future<Output = Result<T>>) -> Option<T> {
    tokio::time::timeout(patience, lookup).await.ok()?.ok()
}

/// A block that Synapse has been seen to hold, or one that it cannot hold because of the room's ID.
#[derive(Clone, Serialize, Deserialize)]
pub struct Block {
    pub by: String,
    pub seen_at: i64,
    /// Kept for naming the room's events after it has been purged.
    room_version: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    long_id: Option<String>,
    /// Whether only the sidecar holds the block.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_local: bool,
}

pub struct Blocking {
    context: Arc<Context>,
    blocks: Arc<Mirror<Block>>,
    deletions: Arc<Mirror<delete::Deletion>>,
    missed: MissedUpdates,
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
            missed: MissedUpdates::new(&context.store),
            compared: Cache::new("blocks", 200_000, Duration::from_secs(20), &context.metrics),
            reconciling: tokio::sync::Mutex::default(),
            context: context.clone(),
        })
    }

    pub async fn tidy(&self) -> Result<()> {
        self.tidy_deletions().await?;
        self.missed.tidy().await
    }

    /// Whether any room could be closed.
    pub fn is_active(&self) -> bool {
        !self.blocks.is_empty() || !self.deletions.is_empty()
    }

    /// Whether the room is blocked or being deleted. This asks nobody.
    pub fn is_closed(&self, room: &str) -> bool {
        self.blocks.contains(&key(room)) || self.is_being_deleted(room)
    }

    /// The blocks that the sidecar has seen, each with its room's ID.
    pub fn known_blocks(&self) -> Vec<(String, Arc<Block>)> {
        let entries = self.blocks.entries().into_iter();
        entries.map(|(key, block)| (block.long_id.clone().unwrap_or(key), block)).collect()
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
