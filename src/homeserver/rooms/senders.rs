//! What Synapse knows about the sender of an event: their invites.

use bytes::Bytes;
use http::Method;

use crate::{
    homeserver::{Actor, Homeserver, api::ADMIN, users::admin_user},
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

    /// The reply `{"event": ...}` for an event whose room is not known.
    pub async fn event_by_id(&self, event: &str) -> Result<Bytes> {
        let path = format!("{ADMIN}/v1/fetch_event/{}", escape(event));
        self.request_bytes(Actor::Service, Method::GET, &path, None)
            .await
    }
}
