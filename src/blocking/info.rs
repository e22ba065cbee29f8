//! The room information of `GET /_matrix/client/v1/admin/rooms/{roomID}`.

use ruma_common::RoomId;
use serde_json::{Value, json};

use super::Blocking;
use crate::matrix::{Error, Result, StateEvent, names::POWER_LEVELS};

/// Every field that comes from the state. Unknown ones are left out.
fn describe(state: &[StateEvent], local_aliases: Vec<String>, is_local: impl Fn(&str) -> bool) -> Value {
    let content = |kind| StateEvent::find(state, kind).map_or(&Value::Null, |event| &event.content);
    let text = |kind, key| content(kind)[key].as_str();
    let count = |membership, local_only: bool| {
        StateEvent::members(state, &[membership])
            .filter(|member| !local_only || is_local(&member.state_key))
            .count()
    };
    let canonical = text("m.room.canonical_alias", "alias");
    let published = content("m.room.canonical_alias")["alt_aliases"].as_array().into_iter().flatten();
    let mut aliases: Vec<_> =
        published.filter_map(Value::as_str).map(str::to_owned).chain(local_aliases).collect();
    let mut seen = std::collections::HashSet::new();
    aliases.retain(|alias| Some(alias.as_str()) != canonical && seen.insert(alias.clone()));

    let mut info = json!({
        "name": text("m.room.name", "name"),
        "topic": content("m.room.topic"),
        "avatar": text("m.room.avatar", "url"),
        "canonical_alias": canonical,
        "alt_aliases": aliases,
        "joined_members": count("join", false),
        "invited_members": count("invite", false),
        "local_members": count("join", true),
        "invited_local_members": count("invite", true),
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

impl Blocking {
    pub async fn info(&self, actor: &str, room: &RoomId) -> Result<Value> {
        self.context.store.audit(actor, "room.info", room.as_str()).await?;
        let homeserver = &self.context.homeserver;
        let create_event = homeserver.whole_create_event(room).await?;
        let create_event =
            create_event.ok_or_else(|| Error::not_found("This server does not know the room."))?;
        let (state, aliases, blocked, service) = tokio::try_join!(
            homeserver.state(room, None),
            homeserver.local_aliases(room),
            homeserver.blocked_by(room),
            homeserver.service_account()
        )?;
        let mut info = describe(&state, aliases, |user| service.shares_server_with(user));
        info["room_id"] = room.as_str().into();
        info["blocked"] = (blocked.is_some() || self.is_being_deleted(room.as_str())).into();
        info["create_event"] = create_event;
        Ok(info)
    }
}
