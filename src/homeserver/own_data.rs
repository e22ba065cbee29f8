//! Calls about a user's push rules and profile, made with that user's own credentials.

use bytes::Bytes;
use http::Method;
use ruma_common::RoomId;

use super::{Actor, Credentials, Homeserver, api::CLIENT, rooms::client_room};
use crate::{
    matrix::{Result, names::MEMBER},
    wire::query::escape,
};

impl Homeserver {
    /// All of the caller's push rules, as in their `m.push_rules` account data.
    pub async fn push_rules(&self, caller: &Credentials) -> Result<Bytes> {
        self.request_bytes(
            Actor::Caller(caller),
            Method::GET,
            &format!("{CLIENT}/pushrules/"),
            None,
        )
        .await
    }

    /// Makes Synapse send the push rules to all of the caller's devices, by setting one of its own
    /// rules to what it is already.
    pub async fn resend_push_rules(&self, caller: &Credentials) -> Result<()> {
        let path = format!("{CLIENT}/pushrules/global/override/.m.rule.room.server_acl/enabled");
        let enabled = self.get(Actor::Caller(caller), &path).await?;
        self.request_bytes(Actor::Caller(caller), Method::PUT, &path, Some(&enabled))
            .await
            .map(drop)
    }

    /// The content of a user's member event in a room that the caller is in.
    pub async fn member_content(
        &self,
        caller: &Credentials,
        room: &RoomId,
        user: &str,
    ) -> Result<Bytes> {
        let path = format!("{}/state/{MEMBER}/{}", client_room(room), escape(user));
        self.request_bytes(Actor::Caller(caller), Method::GET, &path, None)
            .await
    }
}
