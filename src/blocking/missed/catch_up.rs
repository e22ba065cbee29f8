//! Fetches what a device missed in one room, by a sync of the sidecar's own from an older token.

use ruma_common::RoomId;
use serde_json::{Value, json};

use super::{
    Blocking,
    entry::{Entry, STATE_AFTER, find_room},
};
use crate::{
    homeserver::{Identity, Viewer},
    json::Json,
    matrix::{Result, unique_id},
    rewrite::Edits,
};

/// Synapse takes an invite to a room with a longer ID, but no other event.
const MAX_ID_CHARACTERS: usize = 255;

impl Blocking {
    /// The room's entry in a sync from `since`, under the client's own filter.
    pub(super) async fn catch_up(
        &self,
        viewer: &Viewer,
        caller: &Identity,
        room: &RoomId,
        since: Option<&str>,
    ) -> Result<Option<Entry>> {
        let homeserver = &self.context.homeserver;
        let filter = match viewer.parameter("filter") {
            Some(inline) if inline.starts_with('{') => {
                serde_json::from_str(&inline).unwrap_or_default()
            }
            Some(id) => {
                homeserver
                    .filter(&viewer.credentials, caller.user(), &id)
                    .await?
            }
            None => Value::Null,
        };
        let mut parameters = vec![("filter", in_ascii(&narrow(filter, room)))];
        parameters.extend(since.map(|since| ("since", since.to_owned())));
        for name in [
            "full_state",
            STATE_AFTER[0].parameter,
            STATE_AFTER[1].parameter,
        ] {
            parameters.extend(
                viewer
                    .parameter(name)
                    .map(|value| (name, value.into_owned())),
            );
        }
        let reply = match homeserver.sync_now(&viewer.credentials, &parameters).await {
            // The token is no good any more, and never will be.
            Err(error) if error.has_status(&[400]) => return Ok(None),
            reply => reply?,
        };
        let Some((section, entry)) = find_room(Json::parse(&reply)?, room) else {
            return Ok(None);
        };
        let (entry, mut edits) = (reply.slice(entry.span()), Edits::default());
        // From version 12 a create event names no room, so Synapse's filter by room drops it.
        let lists = Json::parse(&entry)?.pick(["state", STATE_AFTER[0].key, STATE_AFTER[1].key]);
        if let Some(state) = lists
            .into_iter()
            .flatten()
            .find_map(|list| list.get("events"))
            && !room.as_str().contains(':')
            && let Some(create) = homeserver.whole_create_event(room).await?
        {
            edits.append(state, create.to_string());
        }
        Ok(Some(Entry {
            section,
            json: edits.splice(&entry).concat().into(),
        }))
    }
}

/// Narrows a client's filter to the events of one room.
fn narrow(mut filter: Value, room: &RoomId) -> Value {
    make_object(&mut filter);
    make_object(&mut filter["room"]);
    // Each part is narrowed by itself, because `room.rooms` would drop the room's account data.
    for part in ["timeline", "state", "ephemeral"] {
        let part = &mut filter["room"][part];
        make_object(part);
        let is_wanted = part["rooms"]
            .as_array()
            .is_none_or(|rooms| rooms.iter().any(|id| id == room.as_str()));
        let has_events = room.as_str().chars().count() <= MAX_ID_CHARACTERS;
        part["rooms"] = if is_wanted && has_events {
            json!([room])
        } else {
            json!([])
        };
    }
    // Synapse believes that the device has the members from the replies that were withheld.
    filter["room"]["state"]["include_redundant_members"] = true.into();
    filter["account_data"] = json!({ "not_types": ["*"] });
    // Synapse would repeat its reply to a filter that it has seen, without the newest events.
    filter["presence"] = json!({ "not_types": ["*", unique_id()] });
    filter
}

fn make_object(value: &mut Value) {
    if !value.is_object() {
        *value = json!({});
    }
}

/// Synapse refuses a filter in a query unless it is ASCII.
fn in_ascii(value: &Value) -> String {
    let escape = |unit: u16| match u8::try_from(unit) {
        Ok(byte) if byte.is_ascii() => char::from(byte).to_string(),
        _ => format!("\\u{unit:04x}"),
    };
    value.to_string().encode_utf16().map(escape).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::json::testing::{any_value, seeded};

    proptest! {
        #![proptest_config(seeded(128))]

        #[test]
        fn any_filter_is_narrowed_and_written_in_ascii(part in any_value(), name in "[^\0]{0,20}") {
            let room = RoomId::parse(format!("!{name}:x")).unwrap();
            let written = in_ascii(&narrow(json!({ "room": { "timeline": part } }), &room));
            prop_assert!(written.is_ascii());
            let read: Value = serde_json::from_str(&written).unwrap();
            prop_assert_eq!(&read["room"]["state"]["rooms"], &json!([room]));
        }
    }
}
