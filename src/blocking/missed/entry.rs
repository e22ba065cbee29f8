//! Where a room stands in the reply to a sync, and how entries are put in its place.

use std::collections::BTreeMap;

use bytes::Bytes;
use ruma_common::RoomId;

use crate::{
    json::Json,
    matrix::Result,
    rewrite::{Edits, Reply},
};

/// The keys that lead to an object of rooms.
pub type Section = &'static [&'static str];

/// The joined rooms of `/sync`.
pub const JOINED: Section = &["rooms", "join"];
/// The left rooms of `/sync`.
pub const LEFT: Section = &["rooms", "leave"];
/// All rooms of sliding sync.
pub const SLIDING: Section = &["rooms"];
const SECTIONS: [Section; 4] = [JOINED, &["rooms", "invite"], &["rooms", "knock"], LEFT];

/// One name under which a client can ask for the state after the timeline.
pub struct StateAfter {
    pub parameter: &'static str,
    /// The key that the parameter brings in a room's entry.
    pub key: &'static str,
}

/// The stable name, and the unstable one.
pub const STATE_AFTER: [StateAfter; 2] = [
    StateAfter {
        parameter: "use_state_after",
        key: "state_after",
    },
    StateAfter {
        parameter: "org.matrix.msc4222.use_state_after",
        key: "org.matrix.msc4222.state_after",
    },
];

/// A room's entry in a reply.
pub struct Entry {
    pub section: Section,
    pub json: Bytes,
}

/// The entries that take the place of Synapse's. A room with none is left out.
pub type Changes<'a> = BTreeMap<&'a RoomId, Option<Entry>>;

/// Finds a room in a reply to `/sync`.
pub fn find_room<'a>(reply: Json<'a>, room: &RoomId) -> Option<(Section, Json<'a>)> {
    let rooms = reply.get("rooms")?;
    SECTIONS
        .into_iter()
        .find_map(|section| Some((section, rooms.path(&[section[1], room.as_str()])?)))
}

/// Writes the changes into the reply.
pub fn apply(changes: Changes, reply: &mut Reply) -> Result<()> {
    if changes.is_empty() {
        return Ok(());
    }
    let root = reply.json()?;
    let mut removals = Edits::default();
    let mut by_section: BTreeMap<Section, Vec<(&str, Bytes)>> = BTreeMap::new();
    for (room, entry) in changes {
        if let Some((_, old)) = find_room(root, room) {
            removals.remove(old);
        }
        if let Some(Entry { section, json }) = entry {
            by_section
                .entry(section)
                .or_default()
                .push((room.as_str(), json));
        }
    }
    reply.apply(removals)?;
    // One section at a time, because each may have to make `rooms` first.
    for (section, members) in by_section {
        let mut edits = Edits::default();
        edits.merge(reply.json()?, section, &members);
        reply.apply(edits)?;
    }
    Ok(())
}
