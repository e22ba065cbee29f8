//! What one feature needs to know about a room from the others. No feature imports another, so
//! those that know register here, and those that need to know ask here.

use std::sync::Arc;

use arc_swap::ArcSwap;
use ruma_common::RoomId;

/// What a feature knows about rooms. Each answer comes from memory, and is `false` by default.
pub trait KnowsRooms: Send + Sync {
    /// Whether the room is one in which the server's staff speak to its users.
    fn is_official(&self, _room: &RoomId) -> bool {
        false
    }

    /// Whether the room is blocked or being deleted.
    fn is_closed(&self, _room: &RoomId) -> bool {
        false
    }
}

/// The answers of all features together.
#[derive(Default)]
pub struct RoomRoles(ArcSwap<Vec<Arc<dyn KnowsRooms>>>);

impl RoomRoles {
    /// Adds a feature that knows about rooms. It calls this when it is made.
    pub fn register(&self, source: Arc<dyn KnowsRooms>) {
        self.0.rcu(|sources| {
            sources
                .iter()
                .cloned()
                .chain([source.clone()])
                .collect::<Vec<_>>()
        });
    }

    /// Whether any feature knows the room as an official one.
    pub fn is_official(&self, room: &RoomId) -> bool {
        self.0.load().iter().any(|source| source.is_official(room))
    }

    /// Whether any feature has closed the room.
    pub fn is_closed(&self, room: &RoomId) -> bool {
        self.0.load().iter().any(|source| source.is_closed(room))
    }
}
