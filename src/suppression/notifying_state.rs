//! Which state events can notify. Synapse's default push rules go by an event's type and content,
//! and most do not ask whether it is state. All other state events need no verdict.

use super::mentions;
use crate::{
    json::Json,
    matrix::names::{MEMBER, MESSAGE},
};

/// The types that have a default rule which notifies. Invites are judged in `invites`.
const NOTIFYING_TYPES: [&str; 7] = [
    MESSAGE,
    "m.room.encrypted",
    "m.room.tombstone",
    "m.call.invite",
    "im.vector.modular.widgets",
    "org.matrix.msc3381.poll.start",
    "org.matrix.msc3381.poll.end",
];

/// Whether a state event of this type and content can notify anyone.
pub fn can_notify(event_type: &str, content: Json) -> bool {
    NOTIFYING_TYPES.contains(&event_type)
        || !mentions::listed(content).is_empty()
        || event_type != MEMBER
            && (mentions::is_by_text(content) || mentions::has_room_mention(content))
}
