//! `POST /_matrix/push/v1/notify` on the internal listener: Synapse's pushes on their way out.

use http::{StatusCode, header};
use ruma_common::RoomId;
use serde_json::json;
use url::Url;

use super::Suppression;
use crate::{
    homeserver::Call,
    json::Json,
    matrix::{Error, Result},
    wire::{self, Response},
};

pub const NOTIFY_PATH: &str = "/_matrix/push/v1/notify";
pub(super) const SEALED: &str = "astrocyte";

impl Suppression {
    /// It goes on working when its setting is removed, so that no pusher dangles meanwhile.
    pub async fn relay(&self, mut call: Call) -> Result<Response> {
        let sealed = call.parameter(SEALED).unwrap_or_default().into_owned();
        let destination = self
            .seal()
            .await?
            .open(&sealed)
            .and_then(|(user, gateway)| Some((user, Url::parse(&gateway).ok()?)));
        let (user, gateway) =
            destination.ok_or_else(|| Error::forbidden("This pusher was not set through this server."))?;
        let body = call.body().await?;
        let notification =
            Json::parse(&body).ok().and_then(|json| json.get("notification")).ok_or_else(Error::not_json)?;
        if self.is_enforcing() && self.is_suppressed(notification, &user).await == Some(true) {
            self.decided("push_dropped");
            // An error would hold up the user's later pushes, and a rejection would delete the pusher.
            return Ok(wire::ok(&json!({ "rejected": [] })));
        }

        let networks =
            self.context.config().suppression.push_relay.as_ref().map(|relay| relay.allow_networks.clone());
        let answer = self.context.outbound.fetch(&gateway, Some(body), &networks.unwrap_or_default()).await;
        self.decided(if answer.is_ok() { "push_relayed" } else { "push_failed" });
        let answer = answer?;
        // Synapse would follow it, past the address policy.
        if answer.status().is_redirection() {
            return Err(Error::refused(
                StatusCode::BAD_GATEWAY,
                "M_UNKNOWN",
                "The gateway answered with a redirect.",
            ));
        }
        let (head, body) = answer.into_parts();
        let mut response = Response::new(body.into());
        *response.status_mut() = head.status;
        for name in [header::CONTENT_TYPE, header::RETRY_AFTER] {
            response.headers_mut().extend(head.headers.get(&name).map(|value| (name.clone(), value.clone())));
        }
        Ok(response)
    }

    /// `None` for a push that names no event, such as a badge update, and where a lookup fails.
    async fn is_suppressed(&self, notification: Json<'_>, user: &str) -> Option<bool> {
        let (id, room) = (notification.text("event_id")?, RoomId::parse(notification.text("room_id")?).ok()?);
        self.holds.wait(&id).await;
        let mut verdict = self.verdicts.get(&id);
        if verdict.is_none() && !self.judged.contains_key(&*id) {
            // A push may carry nothing but the ID, so the event is read from Synapse.
            let reply = self.context.homeserver.any_event(&room, &id).await.ok()?;
            verdict = self.verdict_on(&room, Json::parse(&reply).ok()?.get("event")?).await;
        }
        Some(verdict?.silences(user))
    }
}
