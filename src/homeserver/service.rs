//! Rooms that the service account makes. Each step here can be repeated after a kill.

mod sending;
mod taking_part;

use std::time::Duration;

use http::Method;
use ruma_common::{OwnedRoomId, RoomId};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{
    Actor, Homeserver,
    api::{ADMIN, CLIENT, patiently},
};
use crate::{
    matrix::{
        Error, Result, StateEvent,
        names::{CREATE, MEMBER, MESSAGE, POWER_LEVELS},
        now_ms,
    },
    wire::query::escape,
};

/// The key in a create event that names the piece of work which made the room.
const MARK: &str = "org.astrocyte.job";
/// How long Synapse may still be working on a request whose sender was killed.
const SETTLING_MS: i64 = 3000;

/// How far the making of one room has got. Its owner stores it before and after each attempt.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Creation {
    #[default]
    NotTried,
    TriedAt(i64),
    Made(OwnedRoomId),
}

impl Creation {
    /// The room, once it is known to have been made.
    pub fn room(&self) -> Option<&RoomId> {
        if let Self::Made(room) = self {
            Some(room)
        } else {
            None
        }
    }
}

impl Homeserver {
    /// The version that Synapse gives a room whose creator names none.
    pub async fn default_room_version(&self) -> Result<String> {
        let reply: Value = self
            .get(Actor::Service, &format!("{CLIENT}/capabilities"))
            .await?;
        let version = reply["capabilities"]["m.room_versions"]["default"].as_str();
        version
            .map(str::to_owned)
            .ok_or_else(|| Error::Upstream("Synapse named no default room version".into()))
    }

    /// Makes a room, or finds the one that an earlier attempt made. `is_known` spares the search
    /// the rooms that are accounted for.
    ///
    /// `request` should invite nobody, so that no one ever sees a room that was half made.
    pub async fn create_room_once(
        &self,
        mark: &str,
        mut request: Value,
        earlier: &Creation,
        is_known: impl Fn(&RoomId) -> bool,
    ) -> Result<OwnedRoomId> {
        match earlier {
            Creation::Made(room) => return Ok(room.clone()),
            Creation::NotTried => {}
            Creation::TriedAt(time) => {
                let wait = (time + SETTLING_MS - now_ms()).clamp(0, SETTLING_MS);
                tokio::time::sleep(Duration::from_millis(wait as u64)).await;
                if let Some(room) = self.find_marked_room(mark, is_known).await? {
                    return Ok(room);
                }
            }
        }
        request["creation_content"][MARK] = mark.into();
        let path = format!("{CLIENT}/createRoom");
        let reply: Value =
            patiently(|| self.request(Actor::Service, Method::POST, &path, Some(&request))).await?;
        RoomId::parse(reply["room_id"].as_str().unwrap_or_default())
            .map_err(|_| Error::Upstream("Synapse named no room".into()))
    }

    /// The finished room with this mark among those that the service account has joined.
    async fn find_marked_room(
        &self,
        mark: &str,
        is_known: impl Fn(&RoomId) -> bool,
    ) -> Result<Option<OwnedRoomId>> {
        let joined = self.joined_rooms(Actor::Service).await?;
        for room in joined.into_iter().flat_map(RoomId::parse) {
            if is_known(&room) {
                continue;
            }
            let state = self.state(&room, None).await?;
            let create = StateEvent::find(&state, CREATE);
            let is_marked = create.is_some_and(|create| create.content[MARK] == mark);
            // Synapse writes everything after the creator's join in one batch.
            if is_marked && StateEvent::find(&state, POWER_LEVELS).is_some() {
                return Ok(Some(room));
            }
        }
        Ok(None)
    }

    /// Sends the one message that a new room opens with. `may_exist` is for a repeated attempt,
    /// which can come after Synapse has forgotten the transaction ID.
    pub async fn send_opening_message(
        &self,
        room: &RoomId,
        content: &Value,
        may_exist: bool,
    ) -> Result<()> {
        if may_exist && !self.latest_events(room, &[MESSAGE], 1).await?.is_empty() {
            return Ok(());
        }
        patiently(|| self.send_message(room, "opening", content))
            .await
            .map(drop)
    }

    /// Invites a user who has never been in the room. One who has since left is left alone.
    pub async fn invite_once(&self, room: &RoomId, user: &str, is_direct: bool) -> Result<()> {
        let members = self.state(room, Some(MEMBER)).await?;
        if members.iter().any(|member| member.state_key == user) {
            return Ok(());
        }
        let content = if is_direct {
            json!({ "membership": "invite", "is_direct": true })
        } else {
            json!({ "membership": "invite" })
        };
        patiently(|| self.set_state(Actor::Service, room, MEMBER, user, &content)).await
    }

    /// Invites a local user and accepts for them.
    pub async fn bring_in(&self, room: &RoomId, user: &str) -> Result<()> {
        let path = format!("{ADMIN}/v1/join/{}", escape(room));
        let body = json!({ "user_id": user });
        patiently(|| self.request_bytes(Actor::Service, Method::POST, &path, Some(&body)))
            .await
            .map(drop)
    }
}
