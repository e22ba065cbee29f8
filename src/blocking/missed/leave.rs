//! The leave that Synapse can no longer send once it has purged a room.

use bytes::Bytes;
use serde_json::{Value, json};

use super::{entry::STATE_AFTER, list::Missed};
use crate::{
    homeserver::Viewer,
    matrix::{digest, names::MEMBER},
};

fn event(deletion: &Missed, user: &str) -> Value {
    let mut content = json!({ "membership": "leave" });
    if let Some(reason) = &deletion.reason {
        content["reason"] = reason.as_str().into();
    }
    json!({
        "type": MEMBER,
        "state_key": user,
        "sender": user,
        "event_id": format!("${}", digest([deletion.room.as_str(), user, &deletion.at.to_string()])),
        "origin_server_ts": deletion.at,
        "content": content,
        "unsigned": {},
    })
}

/// The room's entry under `leave` in a reply to `/sync`.
pub fn sync_entry(deletion: &Missed, user: &str, viewer: &Viewer) -> Bytes {
    let event = event(deletion, user);
    let mut entry = json!({ "timeline": { "events": [event], "limited": false }, "account_data": { "events": [] } });
    // A client that asks for `state_after` takes no state from the timeline.
    let is_asked_for = |name| viewer.parameter(name).is_some_and(|value| value == "true");
    match STATE_AFTER.iter().find(|name| is_asked_for(name.parameter)) {
        Some(name) => entry[name.key] = json!({ "events": [event] }),
        None => entry["state"] = json!({ "events": [] }),
    }
    entry.to_string().into()
}

/// The room's entry in a reply to sliding sync.
pub fn sliding_entry(deletion: &Missed, user: &str) -> Bytes {
    let event = event(deletion, user);
    let entry = json!({
        "timeline": [event],
        "required_state": [event],
        "limited": false,
        "num_live": 1,
        "notification_count": 0,
        "highlight_count": 0,
    });
    entry.to_string().into()
}
