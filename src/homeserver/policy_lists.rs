//! The calls with which the service account joins policy lists, reads them and hears of changes.

use bytes::Bytes;
use http::Method;
use ruma_common::{OwnedRoomId, RoomId, RoomOrAliasId};
use serde_json::{Value, json};

use super::{
    Actor, Homeserver,
    api::{ADMIN, CLIENT, list, patiently, unless},
    rooms::client_room,
};
use crate::{
    matrix::{Error, Result, unique_id},
    wire::query::escape,
};

const LONG_POLL_MS: u32 = 30_000;
/// The most that Synapse gives by default.
const TIMELINE_LIMIT: u32 = 100;
const MAX_KNOWN_ROOMS: usize = 1_000_000;
const MAX_KNOWN_USERS: usize = 1_000_000;

/// One reply to the service account's `/sync`.
pub struct RoomActivity {
    pub next_batch: String,
    /// The reply's `rooms`. Its events have only their type, their state key and what they redact.
    pub rooms: Value,
}

/// A room that Synapse lists.
pub struct KnownRoom {
    pub id: OwnedRoomId,
    pub canonical_alias: Option<String>,
}

fn unusable(what: &str) -> Error {
    Error::Upstream(format!("{what} is not what Synapse sends"))
}

impl Homeserver {
    async fn sync_as_service(&self, room_filter: Value, query: &str) -> Result<RoomActivity> {
        let filter = json!({
            "room": room_filter,
            "presence": { "not_types": ["*"] },
            "account_data": { "not_types": ["*"] },
            "event_fields": ["type", "state_key", "redacts", "content.redacts"],
        });
        let path = format!(
            "{CLIENT}/sync?set_presence=offline&filter={}{query}",
            escape(&filter.to_string())
        );
        let mut reply = self.get(Actor::Service, &path).await?;
        let next_batch = reply["next_batch"].as_str().map(str::to_owned);
        Ok(RoomActivity {
            next_batch: next_batch.ok_or_else(|| unusable("a sync"))?,
            rooms: reply.get_mut("rooms").map(Value::take).unwrap_or_default(),
        })
    }

    /// A token from which `wait_for_events` can go on. Synapse looks at no room for it, however many
    /// the service account is in.
    pub async fn start_of_watch(&self) -> Result<RoomActivity> {
        // Synapse would repeat its reply to a filter that it has seen.
        let nothing = json!({ "rooms": [], "timeline": { "types": [unique_id()] } });
        self.sync_as_service(nothing, "").await
    }

    /// Waits up to half a minute for events in the service account's rooms. Of the state that has
    /// changed outside their timelines, it gives only these types.
    pub async fn wait_for_events(&self, since: &str, kinds: &[&str]) -> Result<RoomActivity> {
        // With a filter on the timeline, Synapse could leave out a room that has a gap.
        let filter = json!({
            "timeline": { "limit": TIMELINE_LIMIT },
            "state": { "types": kinds, "lazy_load_members": true },
            "ephemeral": { "not_types": ["*"] },
            "account_data": { "not_types": ["*"] },
        });
        let query = format!("&timeout={LONG_POLL_MS}&since={}", escape(since));
        self.sync_as_service(filter, &query).await
    }

    /// Joins the service account to a room, through these servers if need be. Returns the room's ID.
    pub async fn join_as_service(
        &self,
        room: &RoomOrAliasId,
        via: &[String],
    ) -> Result<OwnedRoomId> {
        let servers = via.iter().map(|server| format!("via={}", escape(server)));
        let query = Vec::from_iter(servers).join("&");
        let (path, body) = (format!("{CLIENT}/join/{}?{query}", escape(room)), json!({}));
        let reply =
            patiently(|| self.request(Actor::Service, Method::POST, &path, Some(&body))).await?;
        RoomId::parse(reply["room_id"].as_str().unwrap_or_default())
            .map_err(|_| unusable("the answer to a join"))
    }

    /// One whole event of a room's current state, as the service account sees it.
    pub async fn state_event_as_service(
        &self,
        room: &RoomId,
        kind: &str,
        state_key: &str,
    ) -> Result<Option<Bytes>> {
        let (room, kind, state_key) = (client_room(room), escape(kind), escape(state_key));
        let path = format!("{room}/state/{kind}/{state_key}?format=event");
        let reply = self.request_bytes(Actor::Service, Method::GET, &path, None);
        unless(&[404], reply.await)
    }

    /// The array of all events in a room's current state, as the service account sees it. This waits
    /// while the room is only partly joined.
    pub async fn whole_state_as_service(&self, room: &RoomId) -> Result<Bytes> {
        let path = format!("{}/state", client_room(room));
        self.request_bytes(Actor::Service, Method::GET, &path, None)
            .await
    }

    /// The accounts that are not deactivated, up to a million.
    pub async fn known_users(&self) -> Result<Vec<String>> {
        let mut users = Vec::new();
        for offset in (0..MAX_KNOWN_USERS).step_by(1000) {
            let path =
                format!("{ADMIN}/v2/users?guests=false&locked=true&limit=1000&from={offset}");
            let page = self.get(Actor::Service, &path).await?;
            let listed = page["users"].as_array();
            let listed = listed.ok_or_else(|| unusable("the list of users"))?;
            users.extend(
                listed
                    .iter()
                    .filter_map(|user| Some(user["name"].as_str()?.to_owned())),
            );
            if page["next_token"].is_null() {
                break;
            }
        }
        Ok(users)
    }

    /// The rooms that Synapse lists, up to a million.
    pub async fn known_rooms(&self) -> Result<Vec<KnownRoom>> {
        let mut rooms = Vec::new();
        for offset in (0..MAX_KNOWN_ROOMS).step_by(1000) {
            let path = format!("{ADMIN}/v1/rooms?limit=1000&from={offset}");
            let page = self.get(Actor::Service, &path).await?;
            if !page["rooms"].is_array() {
                return Err(unusable("the list of rooms"));
            }
            let is_last = page["next_batch"].is_null();
            for room in list(page, "rooms") {
                if let Ok(id) = RoomId::parse(room["room_id"].as_str().unwrap_or_default()) {
                    let canonical_alias = room["canonical_alias"].as_str().map(str::to_owned);
                    rooms.push(KnownRoom {
                        id,
                        canonical_alias,
                    });
                }
            }
            if is_last {
                break;
            }
        }
        Ok(rooms)
    }
}
