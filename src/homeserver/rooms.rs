//! What Synapse holds about rooms, and the admin actions on them.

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

/// The state of one of Synapse's delete tasks.
#[derive(Debug, PartialEq, Eq)]
pub enum Purge {
    Running,
    Complete,
    /// It failed, or Synapse no longer knows it.
    Failed,
}

fn admin_room(version: u8, room: &RoomId) -> String {
    format!("{ADMIN}/v{version}/rooms/{}", escape(room))
}

pub(super) fn client_room(room: &RoomId) -> String {
    format!("{CLIENT}/rooms/{}", escape(room))
}

impl Homeserver {
    /// The reply `{"state": [...]}`, unless Synapse does not know the room.
    async fn raw_state(&self, room: &RoomId, kind: Option<&str>) -> Result<Option<Bytes>> {
        let filter = kind.map_or_else(String::new, |kind| format!("?type={}", escape(kind)));
        let path = format!("{}/state{filter}", admin_room(1, room));
        unless(&[400, 404], self.request_bytes(Actor::Service, Method::GET, &path, None).await)
    }

    /// The room's create event, whole and in the clients' format.
    pub async fn whole_create_event(&self, room: &RoomId) -> Result<Option<Value>> {
        let Some(reply) = self.raw_state(room, Some(CREATE)).await? else {
            return Ok(None);
        };
        let mut events = Json::parse(&reply)?.get("state").into_iter().flat_map(Json::items);
        Ok(match events.find(|event| event.text("type").is_some_and(|kind| kind == CREATE)) {
            Some(event) => Some(event.to_value()),
            // Synapse drops the current state when its last user leaves, and keeps the events.
            None => self.latest_events(room, &[CREATE], 1).await?.pop(),
        })
    }

    /// The room's current state, or all of one type. Empty where Synapse holds none, as for a room
    /// that it knows only from an invite.
    pub async fn state(&self, room: &RoomId, kind: Option<&str>) -> Result<Vec<StateEvent>> {
        let Some(reply) = self.raw_state(room, kind).await? else {
            return Ok(Vec::new());
        };
        let kind = kind.map(str::to_owned);
        let parse = move || {
            let events = Json::parse(&reply)?.get("state").ok_or(crate::json::Malformed)?;
            // Older servers ignore `type`.
            let events = events.items().map(StateEvent::of);
            Ok(events.filter(|event| kind.as_ref().is_none_or(|kind| *kind == event.kind)).collect())
        };
        off_thread(usize::MAX, parse).await?
    }

    /// The state of several types.
    pub async fn state_of(&self, room: &RoomId, kinds: &[&str]) -> Result<Vec<StateEvent>> {
        let lookups = kinds.iter().map(|kind| self.state(room, Some(kind))).collect::<Vec<_>>();
        Ok(futures_util::future::try_join_all(lookups).await?.concat())
    }

    pub async fn create_event(&self, room: &RoomId) -> Result<Option<StateEvent>> {
        Ok(StateEvent::find(&self.state(room, Some(CREATE)).await?, CREATE).cloned())
    }

    pub async fn room_version(&self, room: &RoomId) -> Result<Option<Arc<str>>> {
        let lookup = async {
            self.create_event(room)
                .await?
                .map(|create| create.room_version().into())
                .ok_or_else(|| Error::not_found(""))
        };
        unless(&[404], self.room_versions.get_or(room.as_str(), lookup).await)
    }

    /// Whether Synapse has any trace of the room, if only an invite.
    pub async fn knows_room(&self, room: &RoomId) -> Result<bool> {
        Ok(unless(&[400, 404], self.get(Actor::Service, &admin_room(1, room)).await)?.is_some())
    }

    /// Every room that Synapse lists.
    pub async fn all_rooms(&self) -> Result<Vec<OwnedRoomId>> {
        let mut rooms = Vec::new();
        let mut from = Some(0);
        while let Some(offset) = from {
            let page: Value =
                self.get(Actor::Service, &format!("{ADMIN}/v1/rooms?limit=500&from={offset}")).await?;
            let ids =
                page["rooms"].as_array().into_iter().flatten().filter_map(|room| room["room_id"].as_str());
            rooms.extend(ids.flat_map(RoomId::parse));
            from = page["next_batch"].as_u64();
        }
        Ok(rooms)
    }

    pub async fn resolve(&self, room: &RoomOrAliasId) -> Result<Option<OwnedRoomId>> {
        if let Ok(id) = <&RoomId>::try_from(room) {
            return Ok(Some(id.to_owned()));
        }
        let reply = self.get(Actor::Nobody, &format!("{CLIENT}/directory/room/{}", escape(room))).await;
        Ok(unless(&[400, 403, 404], reply)?.and_then(|reply| RoomId::parse(reply["room_id"].as_str()?).ok()))
    }

    pub async fn local_aliases(&self, room: &RoomId) -> Result<Vec<String>> {
        let reply: Value = self.get(Actor::Service, &format!("{}/aliases", client_room(room))).await?;
        Ok(strings(&reply["aliases"]))
    }

    /// Who blocked the room, if it is blocked.
    pub async fn blocked_by(&self, room: &RoomId) -> Result<Option<String>> {
        let Some(reply) =
            unless(&[400], self.get(Actor::Service, &format!("{}/block", admin_room(1, room))).await)?
        else {
            return Ok(None);
        };
        let blocked = reply["block"]
            .as_bool()
            .ok_or_else(|| Error::Upstream("the block status is not what Synapse sends".into()))?;
        Ok(blocked.then(|| reply["user_id"].as_str().unwrap_or_default().to_owned()))
    }

    pub async fn set_blocked(&self, actor: Actor<'_>, room: &RoomId, blocked: bool) -> Result<()> {
        let path = format!("{}/block", admin_room(1, room));
        self.request_bytes(actor, Method::PUT, &path, Some(&json!({ "block": blocked }))).await.map(drop)
    }

    /// Starts Synapse's task that removes the users and purges the room, or finds the one that
    /// is under way. It leaves the block alone.
    pub async fn start_purge(&self, room: &RoomId) -> Result<String> {
        // Synapse refuses a second task only while the first runs, not while that is queued. One
        // left in the queue would purge the room again after it had been reopened.
        let path = format!(
            "{ADMIN}/v1/scheduled_tasks?action_name=shutdown_and_purge_room&resource_id={}",
            escape(room)
        );
        let tasks: Value = self.get(Actor::Service, &path).await?;
        let is_under_way = |task: &&Value| task["status"] == "scheduled" || task["status"] == "active";
        let id = match tasks["scheduled_tasks"].as_array().into_iter().flatten().find(is_under_way) {
            Some(task) => task["id"].clone(),
            None => {
                let (path, purge) = (admin_room(2, room), json!({ "purge": true }));
                self.request(Actor::Service, Method::DELETE, &path, Some(&purge)).await?["delete_id"].clone()
            }
        };
        id.as_str().map(str::to_owned).ok_or_else(|| Error::Upstream("Synapse named no delete task".into()))
    }

    /// With the users that the task has removed so far.
    pub async fn purge_status(&self, task: &str) -> Result<(Purge, Vec<String>)> {
        let path = format!("{ADMIN}/v2/rooms/delete_status/{}", escape(task));
        let Some(task) = unless(&[404], self.get(Actor::Service, &path).await)? else {
            return Ok((Purge::Failed, Vec::new()));
        };
        let state = match task["status"].as_str() {
            Some("complete") => Purge::Complete,
            Some("failed" | "cancelled") => Purge::Failed,
            _ => Purge::Running,
        };
        Ok((state, strings(&task["shutdown_room"]["kicked_users"])))
    }

    /// Up to `limit` of the room's newest events of these types, oldest first.
    pub async fn latest_events(&self, room: &RoomId, kinds: &[&str], limit: usize) -> Result<Vec<Value>> {
        let filter = json!({ "types": kinds }).to_string();
        let path = format!("{}/messages?dir=b&limit={limit}&filter={}", admin_room(1, room), escape(&filter));
        Ok(list(self.get(Actor::Service, &path).await?, "chunk").into_iter().rev().collect())
    }

    /// The reply `{"event": ...}` for any event, whoever may see it.
    pub async fn any_event(&self, room: &RoomId, event: &str) -> Result<Bytes> {
        let filter = escape(r#"{"lazy_load_members":true}"#);
        let path = format!("{}/context/{}?limit=0&filter={filter}", admin_room(1, room), escape(event));
        self.request_bytes(Actor::Service, Method::GET, &path, None).await
    }

    /// An event, if the caller can see it.
    pub async fn visible_event(
        &self,
        caller: &Credentials,
        room: &RoomId,
        event: &str,
    ) -> Result<Option<Bytes>> {
        let path = format!("{}/event/{}", client_room(room), escape(event));
        unless(&[400, 403, 404], self.request_bytes(Actor::Caller(caller), Method::GET, &path, None).await)
    }

    pub async fn set_state(
        &self,
        actor: Actor<'_>,
        room: &RoomId,
        kind: &str,
        state_key: &str,
        content: &Value,
    ) -> Result<()> {
        let path = format!("{}/state/{}/{}", client_room(room), escape(kind), escape(state_key));
        self.request_bytes(actor, Method::PUT, &path, Some(content)).await.map(drop)
    }
}
