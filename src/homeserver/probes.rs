//! Calls that show how Synapse is set up, for `astrocyte doctor`.

use http::Method;
use ruma_common::RoomId;
use serde_json::json;

use super::{
    Actor, Homeserver,
    api::{ADMIN, CLIENT, unless},
    issuer_of,
    rooms::client_room,
};
use crate::{
    matrix::{Error, Result, unique_id},
    wire::query::escape,
};

/// The account data in which the service account notes its room for tests.
const TEST_ROOM: &str = "org.astrocyte.test_room";

impl Homeserver {
    /// Makes a call as the service account that claims to be forwarded for `address`.
    pub async fn call_forwarded_for(&self, address: &str) -> Result<()> {
        // It is known under which account Synapse notes the standby's calls.
        if self.has_standby().await? {
            self.switch_to_standby(&self.service_token()).await;
        }
        let credentials = self.service_credentials().await?.forwarded_for(address);
        self.authenticate(&credentials).await.map(drop)
    }

    /// The addresses from which Synapse has seen the service account's calls come.
    pub async fn service_addresses(&self) -> Result<Vec<String>> {
        let service = self.service_account().await?;
        let mut addresses = Vec::new();
        // Synapse notes a call under the account that asked for its token.
        for user in [service.user(), &issuer_of(&service.user_id)] {
            let path = format!("{ADMIN}/v1/whois/{}", escape(user));
            let whois = unless(&[404], self.get(Actor::Service, &path).await)?.unwrap_or_default();
            let connections = whois["devices"][""]["sessions"][0]["connections"].as_array();
            for connection in connections.into_iter().flatten() {
                addresses.extend(connection["ip"].as_str().map(str::to_owned));
            }
        }
        Ok(addresses)
    }

    /// Has Synapse send a badge update to each new pusher of the service account, by reading a
    /// message in a room that has no other member.
    pub async fn cause_push(&self) -> Result<()> {
        let service = self.service_account().await?;
        let note = format!(
            "{CLIENT}/user/{}/account_data/{TEST_ROOM}",
            escape(service.user())
        );
        let noted = unless(&[404], self.get(Actor::Service, &note).await)?.unwrap_or_default();
        if let Some(room) = noted["room_id"].as_str()
            && unless(&[403, 404], self.send_and_read(room).await)?.is_some()
        {
            return Ok(());
        }
        let request =
            json!({ "name": "Astrocyte's tests", "creation_content": { "m.federate": false } });
        let path = format!("{CLIENT}/createRoom");
        let made = self
            .request(Actor::Service, Method::POST, &path, Some(&request))
            .await?;
        let room = made["room_id"]
            .as_str()
            .ok_or_else(|| Error::Upstream("Synapse named no room".into()))?;
        self.request_bytes(
            Actor::Service,
            Method::PUT,
            &note,
            Some(&json!({ "room_id": room })),
        )
        .await?;
        self.send_and_read(room).await
    }

    async fn send_and_read(&self, room: &str) -> Result<()> {
        let room = RoomId::parse(room).map_err(|_| Error::not_found("That is no room."))?;
        let content = json!({ "msgtype": "m.notice", "body": "A test of the push relay." });
        let sent = self.send_message(&room, &unique_id(), &content).await?;
        let path = format!("{}/receipt/m.read/{}", client_room(&room), escape(&sent));
        self.request_bytes(Actor::Service, Method::POST, &path, Some(&json!({})))
            .await
            .map(drop)
    }
}
