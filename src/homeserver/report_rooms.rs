//! The calls that reports need beyond the creation of a room. None of them waits out a rate limit,
//! so a job that meets one gives up its place to the next.

use http::Method;
use ruma_common::RoomId;
use serde_json::{Value, json};

use super::{
    Actor, Credentials, Homeserver,
    api::{ADMIN, CLIENT, unless},
};
use crate::{matrix::Result, wire::query::escape};

impl Homeserver {
    /// A local user's account data that belongs to no room, by its type.
    pub async fn global_account_data_of(&self, user: &str) -> Result<Value> {
        let path = format!("{ADMIN}/v1/users/{}/accountdata", escape(user));
        let reply = unless(&[400, 404], self.get(Actor::Service, &path).await)?;
        Ok(reply.unwrap_or_default()["account_data"]["global"].clone())
    }

    /// Has Synapse ask another server for an alias, which a live one answers with 404. Unlike an
    /// invite, this locks no room while it waits. Unlike a profile, no setting makes Synapse answer
    /// it alone.
    pub async fn probe_server(&self, server: &str) -> Result<()> {
        let alias = format!("#astrocyte-probe:{server}");
        let path = format!("{CLIENT}/directory/room/{}", escape(alias.as_str()));
        self.get(Actor::Service, &path).await.map(drop)
    }

    /// Redacts an event with the rights of these credentials. An empty reason is left out.
    pub async fn redact(
        &self,
        caller: &Credentials,
        room: &RoomId,
        event: &str,
        reason: &str,
    ) -> Result<()> {
        // Under Matrix Authentication Service, `PUT` fails for a token that has no device.
        let path = format!("{CLIENT}/rooms/{}/redact/{}", escape(room), escape(event));
        let body = if reason.is_empty() {
            json!({})
        } else {
            json!({ "reason": reason })
        };
        self.request_bytes(Actor::Caller(caller), Method::POST, &path, Some(&body))
            .await
            .map(drop)
    }

    /// Removes a member from a report room, or withdraws their invite.
    pub async fn kick_from_report_room(
        &self,
        room: &RoomId,
        user: &str,
        reason: &str,
    ) -> Result<()> {
        let path = format!("{CLIENT}/rooms/{}/kick", escape(room));
        let body = json!({ "user_id": user, "reason": reason });
        self.request_bytes(Actor::Service, Method::POST, &path, Some(&body))
            .await
            .map(drop)
    }
}
