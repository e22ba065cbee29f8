//! What Synapse holds about rooms, and the admin actions on them.

mod for_caller;
mod position;
mod purge;
mod senders;

use std::sync::Arc;

use bytes::Bytes;
use http::Method;
use ruma_common::{OwnedRoomId, RoomId, RoomOrAliasId};
use serde_json::{Value, json};

use super::{
    Actor, Credentials, Homeserver,
    api::{ADMIN, CLIENT, list, strings, unless},
};
use crate::{
    json::Json,
    matrix::{Error, Result, StateEvent, names::CREATE},
    rewrite::off_thread,
    wire::query::escape,
};

pub use purge::Purge;

fn admin_room(version: u8, room: &RoomId) -> String {
    format!("{ADMIN}/v{version}/rooms/{}", escape(room))
}

pub(super) fn client_room(room: &RoomId) -> String {
    format!("{CLIENT}/rooms/{}", escape(room))
}

/// What people call a room.
pub struct RoomNames {
    pub name: Option<String>,
    pub alias: Option<String>,
}

impl Homeserver {
    /// The reply `{"state": [...]}`, unless Synapse does not know the room.
    async fn raw_state(&self, room: &RoomId, kind: Option<&str>) -> Result<Option<Bytes>> {
        let filter = kind.map_or_else(String::new, |kind| format!("?type={}", escape(kind)));
        let path = format!("{}/state{filter}", admin_room(1, room));
        unless(
            &[400, 404],
            self.request_bytes(Actor::Service, Method::GET, &path, None)
                .await,
        )
    }

    /// The room's create event, whole and in the clients' format.
    pub async fn whole_create_event(&self, room: &RoomId) -> Result<Option<Value>> {
        let Some(reply) = self.raw_state(room, Some(CREATE)).await? else {
            return Ok(None);
        };
        let mut events = Json::parse(&reply)?
            .get("state")
            .into_iter()
            .flat_map(Json::items);
        Ok(
            match events.find(|event| event.text("type").is_some_and(|kind| kind == CREATE)) {
                Some(event) => Some(event.to_value()),
                // Synapse drops the current state when its last user leaves, and keeps the events.
                None => self.latest_events(room, &[CREATE], 1).await?.pop(),
            },
        )
    }

    /// The room's current state, or all of one type. Empty where Synapse holds none, as for a room
    /// that it knows only from an invite.
    pub async fn state(&self, room: &RoomId, kind: Option<&str>) -> Result<Vec<StateEvent>> {
        let Some(reply) = self.raw_state(room, kind).await? else {
            return Ok(Vec::new());
        };
        let kind = kind.map(str::to_owned);
        let parse = move || {
            let events = Json::parse(&reply)?
                .get("state")
                .ok_or(crate::json::Malformed)?;
            // Older servers ignore `type`.
            let events = events.items().map(StateEvent::of);
            Ok(events
                .filter(|event| kind.as_ref().is_none_or(|kind| *kind == event.kind))
                .collect())
        };
        off_thread(usize::MAX, parse).await?
    }

    /// The state of several types.
    pub async fn state_of(&self, room: &RoomId, kinds: &[&str]) -> Result<Vec<StateEvent>> {
        let lookups = kinds
            .iter()
            .map(|kind| self.state(room, Some(kind)))
            .collect::<Vec<_>>();
        Ok(futures_util::future::try_join_all(lookups).await?.concat())
    }

    pub async fn create_event(&self, room: &RoomId) -> Result<Option<StateEvent>> {
        Ok(StateEvent::find(&self.state(room, Some(CREATE)).await?, CREATE).cloned())
    }

    /// The room's version, unless Synapse does not know the room. This lists no state.
    pub async fn room_version(&self, room: &RoomId) -> Result<Option<Arc<str>>> {
        let lookup = async {
            let details: Value = self.get(Actor::Service, &admin_room(1, room)).await?;
            details["version"]
                .as_str()
                .map(Arc::from)
                .ok_or_else(|| Error::not_found(""))
        };
        unless(
            &[400, 404],
            self.room_versions.get_or(room.as_str(), lookup).await,
        )
    }

    /// The joined members that Synapse knows of. Unlike the state, this does not wait for a room
    /// that is only partly joined. It then has the local members, and may lack others.
    pub async fn known_members(&self, room: &RoomId) -> Result<Vec<String>> {
        let reply = self
            .get(Actor::Service, &format!("{}/members", admin_room(1, room)))
            .await;
        Ok(unless(&[404], reply)?.map_or_else(Vec::new, |reply| strings(&reply["members"])))
    }

    /// The room's name and its main alias. This does not wait for a partly joined room.
    pub async fn room_names(&self, room: &RoomId) -> Result<RoomNames> {
        let reply = self.get(Actor::Service, &admin_room(1, room)).await;
        let details = unless(&[400, 404], reply)?.unwrap_or_default();
        let text = |key: &str| details[key].as_str().filter(|text| !text.is_empty());
        Ok(RoomNames {
            name: text("name").map(str::to_owned),
            alias: text("canonical_alias").map(str::to_owned),
        })
    }

    /// Whether Synapse has any trace of the room, if only an invite.
    pub async fn knows_room(&self, room: &RoomId) -> Result<bool> {
        Ok(unless(
            &[400, 404],
            self.get(Actor::Service, &admin_room(1, room)).await,
        )?
        .is_some())
    }

    /// Every room that Synapse lists.
    pub async fn all_rooms(&self) -> Result<Vec<OwnedRoomId>> {
        let mut rooms = Vec::new();
        let mut from = Some(0);
        while let Some(offset) = from {
            let page: Value = self
                .get(
                    Actor::Service,
                    &format!("{ADMIN}/v1/rooms?limit=500&from={offset}"),
                )
                .await?;
            let ids = page["rooms"]
                .as_array()
                .into_iter()
                .flatten()
                .filter_map(|room| room["room_id"].as_str());
            rooms.extend(ids.flat_map(RoomId::parse));
            from = page["next_batch"].as_u64();
        }
        Ok(rooms)
    }

    pub async fn resolve(&self, room: &RoomOrAliasId) -> Result<Option<OwnedRoomId>> {
        if let Ok(id) = <&RoomId>::try_from(room) {
            return Ok(Some(id.to_owned()));
        }
        let reply = self
            .get(
                Actor::Nobody,
                &format!("{CLIENT}/directory/room/{}", escape(room)),
            )
            .await;
        let Some(reply) = unless(&[400, 403, 404], reply)? else {
            return Ok(None);
        };
        // Synapse would go on with such an ID, and no guard could follow.
        let unusable =
            |_| Error::invalid("The alias leads to a room ID that this server cannot use.");
        reply["room_id"]
            .as_str()
            .map(RoomId::parse)
            .transpose()
            .map_err(unusable)
    }

    pub async fn local_aliases(&self, room: &RoomId) -> Result<Vec<String>> {
        let reply: Value = self
            .get(Actor::Service, &format!("{}/aliases", client_room(room)))
            .await?;
        Ok(strings(&reply["aliases"]))
    }

    /// Who blocked the room, if it is blocked.
    pub async fn blocked_by(&self, room: &RoomId) -> Result<Option<String>> {
        let Some(reply) = unless(
            &[400],
            self.get(Actor::Service, &format!("{}/block", admin_room(1, room)))
                .await,
        )?
        else {
            return Ok(None);
        };
        let blocked = reply["block"]
            .as_bool()
            .ok_or_else(|| Error::Upstream("the block status is not what Synapse sends".into()))?;
        Ok(blocked.then(|| reply["user_id"].as_str().unwrap_or_default().to_owned()))
    }

    /// Whether Synapse's admin API takes this ID for a block or a delete.
    pub async fn accepts_room_id(&self, room: &RoomId) -> Result<bool> {
        let reply = self
            .get(Actor::Service, &format!("{}/block", admin_room(1, room)))
            .await;
        Ok(unless(&[400], reply)?.is_some())
    }

    pub async fn set_blocked(&self, actor: Actor<'_>, room: &RoomId, blocked: bool) -> Result<()> {
        let path = format!("{}/block", admin_room(1, room));
        self.request_bytes(
            actor,
            Method::PUT,
            &path,
            Some(&json!({ "block": blocked })),
        )
        .await
        .map(drop)
    }

    /// Up to `limit` of the room's newest events of these types, oldest first.
    pub async fn latest_events(
        &self,
        room: &RoomId,
        kinds: &[&str],
        limit: usize,
    ) -> Result<Vec<Value>> {
        let filter = json!({ "types": kinds }).to_string();
        let path = format!(
            "{}/messages?dir=b&limit={limit}&filter={}",
            admin_room(1, room),
            escape(&filter)
        );
        Ok(list(self.get(Actor::Service, &path).await?, "chunk")
            .into_iter()
            .rev()
            .collect())
    }

    /// The reply `{"event": ...}` for any event, whoever may see it.
    pub async fn any_event(&self, room: &RoomId, event: &str) -> Result<Bytes> {
        let filter = escape(r#"{"lazy_load_members":true}"#);
        let path = format!(
            "{}/context/{}?limit=0&filter={filter}",
            admin_room(1, room),
            escape(event)
        );
        self.request_bytes(Actor::Service, Method::GET, &path, None)
            .await
    }

    /// An event, if the caller can see it.
    pub async fn visible_event(
        &self,
        caller: &Credentials,
        room: &RoomId,
        event: &str,
    ) -> Result<Option<Bytes>> {
        let path = format!("{}/event/{}", client_room(room), escape(event));
        unless(
            &[400, 403, 404],
            self.request_bytes(Actor::Caller(caller), Method::GET, &path, None)
                .await,
        )
    }

    pub async fn set_state(
        &self,
        actor: Actor<'_>,
        room: &RoomId,
        kind: &str,
        state_key: &str,
        content: &Value,
    ) -> Result<()> {
        let path = format!(
            "{}/state/{}/{}",
            client_room(room),
            escape(kind),
            escape(state_key)
        );
        self.request_bytes(actor, Method::PUT, &path, Some(content))
            .await
            .map(drop)
    }
}
