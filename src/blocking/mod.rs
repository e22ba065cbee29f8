//! Room blocking and deletion (MSC4390).
//!
//! A room is *closed* while it is blocked or being deleted. `feature` joins the parts to the pipeline:
//!
//! - `admin`, `info` and `synapse_admin` serve admins, with `blocks` and `delete` doing the work.
//! - `announce` tells a room's members in a notice, if the admin asks for that.
//! - `listed` makes and ends the blocks that policy lists ask for.
//! - `compare` finds blocks that were made in Synapse directly.
//! - `guard` and `federation` refuse requests about closed rooms, and `hide` takes them out of replies.
//! - `missed` tells clients afterwards what was hidden from them, and which rooms were deleted.

mod admin;
mod announce;
mod blocks;
mod compare;
mod delete;
mod feature;
mod federation;
mod guard;
mod hide;
mod info;
mod listed;
mod missed;
mod reason;
mod settings;
mod synapse_admin;

use std::{
    borrow::Cow,
    sync::{Arc, Weak},
    time::Duration,
};

use ruma_common::RoomId;
use serde::{Deserialize, Serialize};

use tokio::task::JoinHandle;

use compare::Comparisons;
use missed::MissedUpdates;

pub use announce::Audience;
pub use blocks::BlockChange;
pub use delete::DeleteOptions;
pub use listed::Blockers;
pub use reason::Reason;
pub use settings::Settings;

use crate::{
    context::Context,
    homeserver::Allowance,
    matrix::{Result, digest},
    room_roles::KnowsRooms,
    store::Mirror,
};

/// PostgreSQL bounds the size of a key, and of the message that announces a change to it.
const MAX_KEY_BYTES: usize = 1000;

/// The key of a room's records: its ID, or a digest of one that is too long.
fn key(room: &str) -> Cow<'_, str> {
    if room.len() <= MAX_KEY_BYTES {
        room.into()
    } else {
        digest([room]).into()
    }
}

/// The room's ID if `key` shortens it to a digest. The record must then store the ID itself.
fn long_id(room: &RoomId) -> Option<String> {
    (room.as_str().len() > MAX_KEY_BYTES).then(|| room.to_string())
}

/// Runs a lookup that the caller can do without. The result is `None` if it fails or takes longer
/// than `longest_wait`.
async fn optional<T>(longest_wait: Duration, lookup: impl Future<Output = Result<T>>) -> Option<T> {
    tokio::time::timeout(longest_wait, lookup).await.ok()?.ok()
}

/// The sidecar's record of a blocked room. It is a copy of a block in Synapse, unless Synapse's
/// admin API refuses the room's ID: then the block exists only here.
#[derive(Clone, Serialize, Deserialize)]
pub struct Block {
    /// The admin who made the block.
    pub by: String,
    /// When the sidecar first saw it, in milliseconds since 1970.
    pub seen_at: i64,
    /// Event IDs depend on the room's version, and the refusal of a federation transaction lists
    /// them. Synapse no longer knows the version once it has purged the room.
    room_version: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    long_id: Option<String>,
    /// Whether only the sidecar holds the block.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_local: bool,
    /// What the admin wants the room's members to be told.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<Reason>,
}

/// The feature. It holds a copy of Synapse's blocks, the deletions, and what clients have missed.
pub struct Blocking {
    context: Arc<Context>,
    blocks: Arc<Mirror<Block>>,
    deletions: Arc<Mirror<delete::Deletion>>,
    listed: Arc<Mirror<listed::ListedRoom>>,
    missed: MissedUpdates,
    comparisons: Comparisons,
    /// For the versions of closed rooms, which anyone can ask about with a transaction.
    version_lookups: Allowance,
    /// Lets a method with `&self` spawn a task that outlasts the request.
    this: Weak<Self>,
    /// Held while `blocks` is brought in line with Synapse.
    reconciling: tokio::sync::Mutex<()>,
}

impl Blocking {
    fn with_empty_caches(context: &Arc<Context>, this: Weak<Self>) -> Self {
        Self {
            blocks: context.store.mirror("room_block"),
            deletions: context.store.mirror("room_deletion"),
            listed: context.store.mirror("listed_room"),
            missed: MissedUpdates::new(&context.store),
            comparisons: Comparisons::new(&context.metrics),
            version_lookups: Allowance::default(),
            this,
            reconciling: tokio::sync::Mutex::default(),
            context: context.clone(),
        }
    }

    /// The settings in force.
    pub fn settings(&self) -> Arc<Settings> {
        self.context.settings()
    }

    /// Whether the room is blocked or being deleted. This reads only memory.
    pub fn is_closed(&self, room: &str) -> bool {
        self.blocks.contains(&key(room)) || self.is_being_deleted(room)
    }

    /// The blocks that the sidecar has seen, each with its room's ID.
    pub fn known_blocks(&self) -> Vec<(String, Arc<Block>)> {
        let entries = self.blocks.entries().into_iter();
        entries
            .map(|(key, block)| (block.long_id.clone().unwrap_or(key), block))
            .collect()
    }

    /// Runs work in a task of its own, which goes on if the caller stops waiting.
    fn spawn<F>(&self, work: impl FnOnce(Arc<Self>) -> F) -> JoinHandle<()>
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let work = self.this.upgrade().map(work);
        tokio::spawn(async move {
            if let Some(work) = work {
                work.await;
            }
        })
    }
}

impl KnowsRooms for Blocking {
    fn is_closed(&self, room: &RoomId) -> bool {
        self.is_closed(room.as_str())
    }
}
