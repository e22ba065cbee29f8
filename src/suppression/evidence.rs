//! What is known about an event when it is judged. `candidate` and `shown_events` gather it, and
//! `judge` reads it.

use std::sync::Arc;

use ruma_common::OwnedRoomId;

use super::{
    detect::RecentCounts,
    mentions::Mentions,
    windows::{EarlierEvent, EventSummary},
};

/// How many of the sender's other rooms are looked at.
const MAX_OTHER_ROOMS: usize = 50;

/// An accepted event, with all that the detectors go by.
pub struct Evidence {
    pub summary: Arc<EventSummary>,
    /// In milliseconds since 1970.
    pub arrived_at: i64,
    pub mentions: Mentions,
    pub recent: RecentCounts,
    /// The sender's copies of this message in the minute before, oldest first.
    pub copies: Vec<EarlierEvent>,
    /// The sender's events of that minute that mention anyone, if this one does.
    pub mentioning: Vec<EarlierEvent>,
    /// The uses of `@room` before this one, in its room or by its sender.
    pub room_mentions: Vec<EarlierEvent>,
    /// Other newcomers' copies of its text and link.
    pub link_copies: Vec<EarlierEvent>,
}

/// The rooms of these events, from the newest.
pub fn latest_rooms<'a>(
    events: impl DoubleEndedIterator<Item = &'a EarlierEvent>,
) -> Vec<OwnedRoomId> {
    let mut rooms = Vec::new();
    for event in events.rev() {
        if rooms.len() == MAX_OTHER_ROOMS {
            break;
        }
        if !rooms.contains(&event.summary.room) {
            rooms.push(event.summary.room.clone());
        }
    }
    rooms
}
