//! The service account in a room that exists already, and what Synapse does to rooms that it makes.

use std::time::Duration;

use http::Method;
use ruma_common::RoomId;
use serde_json::json;

use crate::{
    homeserver::{
        Actor, Homeserver,
        api::{ADMIN, CLIENT, patiently},
        rooms::client_room,
    },
    matrix::{Error, Result},
    wire::query::escape,
};

impl Homeserver {
    /// Has the room's most powerful local member share their power with the service account, which
    /// then joins. It fails while that member is suspended.
    pub async fn join_with_power(&self, room: &RoomId) -> Result<()> {
        let nothing = json!({});
        let grant = format!("{ADMIN}/v1/rooms/{}/make_room_admin", escape(room));
        let join = format!("{}/join", client_room(room));
        for path in [grant, join] {
            patiently(|| self.request(Actor::Service, Method::POST, &path, Some(&nothing))).await?;
        }
        Ok(())
    }

    /// Waits a few seconds at most until the client API shows the user as joined. The admin API
    /// joins users on the main process, and a worker that has not heard of it notifies them of nothing.
    pub async fn wait_until_join_shows(&self, room: &RoomId, user: &str) {
        let path = format!("{}/joined_members", client_room(room));
        for pause_ms in [50, 200, 750, 1500, 2500] {
            match self.get(Actor::Service, &path).await {
                Ok(reply) if reply["joined"][user].is_null() => {}
                _ => return,
            }
            tokio::time::sleep(Duration::from_millis(pause_ms)).await;
        }
    }

    /// Whether a room has encryption turned on.
    pub async fn is_encrypted(&self, room: &RoomId) -> Result<bool> {
        Ok(!self
            .state(room, Some("m.room.encryption"))
            .await?
            .is_empty())
    }

    /// Whether Synapse encrypts a private room whose creator did not ask for that. No API tells, so
    /// this makes an empty room and deletes it.
    pub async fn forces_encryption(&self) -> Result<bool> {
        let request =
            json!({ "preset": "private_chat", "creation_content": { "m.federate": false } });
        let path = format!("{CLIENT}/createRoom");
        let reply = self
            .request(Actor::Service, Method::POST, &path, Some(&request))
            .await?;
        let room = RoomId::parse(reply["room_id"].as_str().unwrap_or_default())
            .map_err(|_| Error::Upstream("Synapse named no room".into()))?;
        let is_encrypted = self.is_encrypted(&room).await;
        self.leave_room(&self.service_credentials().await?, &room)
            .await?;
        let path = format!("{ADMIN}/v2/rooms/{}", escape(&room));
        self.request(Actor::Service, Method::DELETE, &path, Some(&json!({})))
            .await?;
        is_encrypted
    }
}
