//! What has happened in a list's room since its reader last looked.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use ruma_common::{OwnedRoomId, RoomId};
use tokio::sync::Notify;

/// With more changes than this, reading the whole list is the shorter way.
const MAX_CHANGES: usize = 1000;

/// Which parts of a list must be read again. The contents are never taken from a sync: the room's
/// current state is what counts, whatever the order in which its events came.
#[derive(Clone, Default)]
pub struct Changes {
    pub needs_whole_read: bool,
    /// The keys of the rules that have a new event.
    pub rule_keys: BTreeSet<String>,
    /// The IDs of the events that have been redacted.
    pub redacted: BTreeSet<String>,
}

impl Changes {
    /// The changes that ask for the whole list to be read.
    pub fn whole() -> Self {
        Self {
            needs_whole_read: true,
            ..Self::default()
        }
    }

    /// Adds other changes to these.
    pub fn merge(&mut self, mut other: Self) {
        self.needs_whole_read |= other.needs_whole_read;
        self.rule_keys.append(&mut other.rule_keys);
        self.redacted.append(&mut other.redacted);
        if self.rule_keys.len() + self.redacted.len() > MAX_CHANGES {
            *self = Self::whole();
        }
    }

    /// Whether any single rule may have changed.
    pub fn names_rules(&self) -> bool {
        !self.rule_keys.is_empty() || !self.redacted.is_empty()
    }
}

/// One list's changes, on their way to its reader.
#[derive(Default)]
pub struct Inbox {
    /// The rooms whose events concern the list: first the one that is read, then any that it has
    /// replaced or that is to be joined.
    rooms: Mutex<Vec<OwnedRoomId>>,
    changes: Mutex<Changes>,
    filled: Notify,
}

impl Inbox {
    /// The rooms whose events concern the list.
    pub fn rooms(&self) -> Vec<OwnedRoomId> {
        self.rooms.lock().clone()
    }

    /// Makes this the only room whose events concern the list.
    pub fn watch_only(&self, room: &RoomId) {
        *self.rooms.lock() = vec![room.to_owned()];
    }

    /// Adds a room whose events concern the list, until the next `watch_only`.
    pub fn watch_also(&self, room: &RoomId) {
        self.rooms.lock().push(room.to_owned());
    }

    /// Adds changes, and wakes the reader.
    pub fn add(&self, new: Changes) {
        self.changes.lock().merge(new);
        self.filled.notify_one();
    }

    /// Takes out all changes.
    pub fn take(&self) -> Changes {
        std::mem::take(&mut *self.changes.lock())
    }

    /// Waits until changes may have been added.
    pub async fn filled(&self) {
        self.filled.notified().await;
    }
}
