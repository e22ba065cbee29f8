//! What Synapse knows about the sender of an event: their invites and their account.

use bytes::Bytes;
use http::Method;

use crate::{
    homeserver::{
        Account, Actor, Homeserver,
        api::{ADMIN, unless},
        users::admin_user,
    },
    matrix::Result,
    wire::query::escape,
};

impl Homeserver {
    /// How many invites Synapse has stored from a user since this time, by its own clock.
    pub async fn invites_sent_since(&self, user: &str, since: i64) -> Result<usize> {
        let path = format!("{}/sent_invite_count?from_ts={since}", admin_user(1, user));
        let count = self.get(Actor::Service, &path).await?["invite_count"].as_u64();
        Ok(count.unwrap_or(0) as usize)
    }

    /// Whether a local user who has sent an event is a server admin or belongs to an appservice.
    pub async fn is_admin_or_bridged(&self, user: &str) -> Result<bool> {
        let reply = self.get(Actor::Service, &admin_user(2, user)).await;
        // An appservice's own user can send without having an account.
        let Some(account) = unless(&[404], reply)? else {
            return Ok(true);
        };
        let account = Account::of(&account);
        Ok(account.admin || account.is_bridged)
    }

    /// The reply `{"event": ...}` for an event whose room is not known.
    pub async fn event_by_id(&self, event: &str) -> Result<Bytes> {
        let path = format!("{ADMIN}/v1/fetch_event/{}", escape(event));
        self.request_bytes(Actor::Service, Method::GET, &path, None)
            .await
    }
}
