//! How policy lists have rooms blocked. No feature imports another, so the one that blocks rooms
//! registers here, and the one that follows lists asks here.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, OnceLock},
};

use async_trait::async_trait;
use ruma_common::{OwnedRoomId, RoomId};

use crate::matrix::{Error, Result};

/// What has become of a block that lists have asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ListBlockState {
    /// It is being made or ended. `set_lists` must be called again.
    Unfinished,
    Blocked,
    /// An admin has unblocked the room, and no list can block it again.
    Unblocked,
}

/// A block that lists have asked for.
#[derive(Clone, Debug)]
pub struct ListBlock {
    /// The lists that want it, as the configuration names them.
    pub lists: BTreeSet<String>,
    pub state: ListBlockState,
}

/// The feature that blocks rooms.
#[async_trait]
pub trait BlocksRooms: Send + Sync {
    /// Records which lists want the room blocked, and blocks it. With none, it ends the block unless
    /// an admin wants it too. It is safe to repeat, and never overrules an admin.
    async fn set_lists(&self, room: &RoomId, lists: &BTreeSet<String>) -> Result<()>;

    /// What is on record for one room. This reads only memory.
    fn list_block(&self, room: &RoomId) -> Option<ListBlock>;

    /// What is on record for all rooms. This reads only memory.
    fn list_blocks(&self) -> BTreeMap<OwnedRoomId, ListBlock>;

    /// The answer to a request about a blocked room.
    fn refusal(&self) -> Error;
}

/// The way to that feature, from `Context`.
#[derive(Default)]
pub struct RoomBlocks(OnceLock<Arc<dyn BlocksRooms>>);

impl RoomBlocks {
    /// Sets the feature that blocks rooms. It calls this when it is made.
    pub fn register(&self, blocker: Arc<dyn BlocksRooms>) {
        let _ = self.0.set(blocker);
    }

    /// That feature. It must not be asked for until all features have been made.
    pub fn get(&self) -> &dyn BlocksRooms {
        &**self.0.get().expect("a feature blocks rooms")
    }
}
