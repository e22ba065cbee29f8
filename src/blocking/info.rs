//! The room information of `GET /_matrix/client/v1/admin/rooms/{roomID}`.

use std::time::Duration;

use ruma_common::RoomId;
use serde_json::{Value, json};

use super::{Blocking, optional};
use crate::matrix::{
    Error, Result, StateEvent,
    names::{CREATE, POWER_LEVELS},
};

/// Synapse lists the members of a partly joined room only when the join is complete, if ever.
const STATE_TIMEOUT: Duration = Duration::from_secs(5);
/// The types that `describe` reads, beside members.
const DESCRIBED: [&str; 8] = [
    "m.room.name",
    "m.room.topic",
    "m.room.avatar",
    "m.room.canonical_alias",
    "m.room.join_rules",
    "m.room.history_visibility",
    "m.room.server_acl",
    POWER_LEVELS,
];

/// Every field that comes from the state. Unknown ones are left out.
fn describe(
    state: &[StateEvent],
    local_aliases: Vec<String>,
    is_local: impl Fn(&str) -> bool,
) -> Value {
    let content = |kind| StateEvent::find(state, kind).map_or(&Value::Null, |event| &event.content);
    let text = |kind, key| content(kind)[key].as_str();
    let members = |membership| {
        let wanted = [membership];
        let events = StateEvent::members(state, &wanted);
        events
            .map(|event| event.state_key.clone())
            .collect::<Vec<_>>()
    };
    let (joined, invited) = (members("join"), members("invite"));
    let count_local = |users: &[String]| users.iter().filter(|user| is_local(user)).count();
    let canonical = text("m.room.canonical_alias", "alias");
    let published = content("m.room.canonical_alias")["alt_aliases"]
        .as_array()
        .into_iter()
        .flatten();
    let mut aliases: Vec<_> = published
        .filter_map(Value::as_str)
        .map(str::to_owned)
        .chain(local_aliases)
        .collect();
    let mut seen = std::collections::HashSet::new();
    aliases.retain(|alias| Some(alias.as_str()) != canonical && seen.insert(alias.clone()));

    let mut info = json!({
        "name": text("m.room.name", "name"),
        "topic": content("m.room.topic"),
        "avatar": text("m.room.avatar", "url"),
        "canonical_alias": canonical,
        "alt_aliases": aliases,
        "joined_members": joined.len(),
        "invited_members": invited.len(),
        "local_members": count_local(&joined),
        "invited_local_members": count_local(&invited),
        "join_rules": content("m.room.join_rules"),
        "history_visibility": text("m.room.history_visibility", "history_visibility"),
        "power_levels": content(POWER_LEVELS),
        "acl": content("m.room.server_acl"),
    });
    if let Some(fields) = info.as_object_mut() {
        fields.retain(|_, value| !value.is_null());
    }
    info
}

/// Sets the counts from a list of joined members, and leaves out those of invited ones.
fn count_joined_only(info: &mut Value, members: &[String], is_local: impl Fn(&str) -> bool) {
    info["joined_members"] = members.len().into();
    info["local_members"] = members.iter().filter(|user| is_local(user)).count().into();
    if let Some(fields) = info.as_object_mut() {
        fields.retain(|name, _| !name.starts_with("invited_"));
    }
}

impl Blocking {
    /// Describes a room, and notes in the audit log that `actor` has asked.
    pub async fn info(&self, actor: &str, room: &RoomId) -> Result<Value> {
        self.context
            .store
            .audit(actor, "room.info", room.as_str())
            .await?;
        let homeserver = &self.context.homeserver;
        let create_event =
            match tokio::time::timeout(STATE_TIMEOUT, homeserver.whole_create_event(room)).await {
                Ok(event) => event?,
                Err(_) => homeserver.latest_events(room, &[CREATE], 1).await?.pop(),
            };
        let create_event =
            create_event.ok_or_else(|| Error::not_found("This server does not know the room."))?;
        let (aliases, blocked, service) = tokio::try_join!(
            homeserver.local_aliases(room),
            homeserver.blocked_by(room),
            homeserver.service_account()
        )?;
        let is_local = |user: &str| service.shares_server_with(user);
        let mut info = match optional(STATE_TIMEOUT, homeserver.state(room, None)).await {
            Some(state) => describe(&state, aliases, is_local),
            None => {
                let state = optional(STATE_TIMEOUT, homeserver.state_of(room, &DESCRIBED)).await;
                let mut info = describe(&state.unwrap_or_default(), aliases, is_local);
                count_joined_only(&mut info, &homeserver.known_members(room).await?, is_local);
                info
            }
        };
        info["room_id"] = room.as_str().into();
        info["blocked"] = (blocked.is_some() || self.is_being_deleted(room.as_str())).into();
        info["create_event"] = create_event;
        if let Some(reason) = self.reason(room.as_str()) {
            info["reason"] = reason.into();
        }
        Ok(info)
    }
}
