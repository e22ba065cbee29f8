//! The push relay: `POST /_matrix/push/v1/notify` on the internal listener.
//!
//! `pushers` makes Synapse send its pushes here. The relay drops those for spam and for blocked
//! rooms, and passes the rest to the phone's real push gateway, whose URL it gets from `seal`.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{StatusCode, header};
use ruma_common::RoomId;
use serde_json::json;
use tokio::time::timeout;
use url::Url;

use super::{
    Suppression,
    invites::{Invite, hold_key},
    judge::LOOKUP_TIMEOUT,
};
use crate::{
    homeserver::Call,
    json::Json,
    matrix::{Error, Result},
    wire::{self, Response},
};

/// The path that every push gateway has, and so the relay too.
pub const NOTIFY_PATH: &str = "/_matrix/push/v1/notify";
/// The query parameter of the relay's URL that holds the sealed user and gateway.
pub(super) const SEALED_PARAMETER: &str = "astrocyte";
/// How long a push waits for Synapse to return an event that the sidecar has not seen. There is no
/// sign that such an event is spam, so after that the push is sent.
const UNSEEN_EVENT_TIMEOUT: Duration = Duration::from_secs(2);

/// One of Synapse's pushes.
pub struct Push {
    pub user: String,
    pub gateway: Url,
    pub body: Bytes,
}

impl Push {
    fn notification(&self) -> Option<Json<'_>> {
        Json::parse(&self.body).ok()?.get("notification")
    }
}

/// The reply for a push that is dropped or deferred. An error would hold up the user's later
/// pushes, and a rejection would delete the pusher.
fn accepted() -> Response {
    wire::ok(&json!({ "rejected": [] }))
}

impl Suppression {
    /// Drops, defers or forwards one push. This goes on working when the relay's setting is
    /// removed, since pushers can still point here.
    pub async fn relay(self: &Arc<Self>, call: &mut Call) -> Result<Response> {
        if let Some(reply) = self.answer_probe(call).await? {
            return Ok(reply);
        }
        let sealed = call
            .parameter(SEALED_PARAMETER)
            .unwrap_or_default()
            .into_owned();
        let destination = self.seal().await?.open(&sealed);
        let destination =
            destination.and_then(|(user, gateway)| Some((user, Url::parse(&gateway).ok()?)));
        let (user, gateway) = destination
            .ok_or_else(|| Error::forbidden("This pusher was not set through this server."))?;
        let push = Arc::new(Push {
            user,
            gateway,
            body: call.body().await?,
        });
        push.notification().ok_or_else(Error::not_json)?;

        // Synapse sends a pusher's next push only when this one is answered. So a push whose
        // verdict is slow is answered now and finished later.
        let max_delay = self.settings().max_delay;
        let is_dropped = match timeout(max_delay, self.must_drop(&push)).await {
            Ok(is_dropped) => is_dropped,
            Err(_) if self.defer(&push).await => return Ok(accepted()),
            Err(_) => false,
        };
        if is_dropped {
            return Ok(accepted());
        }
        let (head, body) = self.deliver(&push).await?.into_parts();
        let mut response = Response::new(body.into());
        *response.status_mut() = head.status;
        for name in [header::CONTENT_TYPE, header::RETRY_AFTER] {
            if let Some(value) = head.headers.get(&name) {
                response.headers_mut().insert(name, value.clone());
            }
        }
        Ok(response)
    }

    /// Sends a push to its gateway, and returns the answer.
    pub(super) async fn deliver(&self, push: &Push) -> Result<http::Response<Bytes>> {
        let settings = self.settings();
        let networks = settings
            .push_relay
            .as_ref()
            .map_or(&[][..], |relay| &relay.allow_networks);
        let answer = self
            .context
            .outbound
            .fetch(&push.gateway, Some(push.body.clone()), networks)
            .await;
        self.count_decision(if answer.is_ok() {
            "push_relayed"
        } else {
            "push_failed"
        });
        let answer = answer?;
        // Synapse would follow a redirect itself, without the relay's check for private addresses.
        if answer.status().is_redirection() {
            let message = "The gateway answered with a redirect.";
            return Err(Error::refused(
                StatusCode::BAD_GATEWAY,
                "M_UNKNOWN",
                message,
            ));
        }
        Ok(answer)
    }

    /// Whether the push is for spam or for a blocked room. This waits for the event's verdict.
    pub(super) async fn must_drop(self: &Arc<Self>, push: &Push) -> bool {
        let Some(notification) = push.notification() else {
            return false;
        };
        // A badge update names no room.
        let Some(room) = notification
            .text("room_id")
            .and_then(|room| RoomId::parse(room).ok())
        else {
            return false;
        };
        let can_be_spam = self.is_enforcing() && self.is_rule_enabled_for(&push.user);
        let is_dropped = self.context.room_roles.is_closed(&room)
            || can_be_spam && self.is_spam(&room, notification, &push.user).await == Some(true);
        if is_dropped {
            self.count_decision("push_dropped");
        }
        is_dropped
    }

    /// `None` for a push that names no event, and where a lookup fails.
    async fn is_spam(
        self: &Arc<Self>,
        room: &RoomId,
        notification: Json<'_>,
        user: &str,
    ) -> Option<bool> {
        let id = notification.text("event_id")?;
        if !self.is_decided(&id) {
            let sender = notification.text("sender");
            self.judging
                .holds
                .wait(sender.as_deref().unwrap_or(room.as_str()))
                .await;
            self.judging.holds.wait(&id).await;
            // Another server's invite cannot be read from Synapse, and is known by its ID alone.
            self.invites.holds.wait(&hold_key(room, user)).await;
        }
        if self.is_decided(&id) {
            return Some(self.verdicts.get(&id)?.silences(user));
        }
        if notification
            .text("membership")
            .is_some_and(|it| it == "invite")
            && notification.get("user_is_target").and_then(Json::decode) == Some(true)
        {
            let invite = Invite {
                room: room.to_owned(),
                sender: notification.text("sender")?.into(),
                invitee: user.to_owned(),
            };
            return Some(self.verdict_on_invite(&invite).await?.silences(user));
        }
        let is_message = notification
            .get("content")
            .is_some_and(|content| content.get("msgtype").is_some());
        if is_message && notification.get("sender").is_some() {
            return Some(self.verdict_on(room, notification).await?.silences(user));
        }
        // A push may carry nothing but the ID, so the event is read from Synapse.
        let read = self
            .pushes
            .events
            .get_or(&*id, self.context.homeserver.any_event(room, &id));
        let last_invite = self.verdicts.on_invite(room, user);
        let longest_wait = if last_invite.is_some_and(|invite| invite.verdict.silences(user)) {
            LOOKUP_TIMEOUT
        } else {
            UNSEEN_EVENT_TIMEOUT.max(self.settings().max_delay)
        };
        let reply = timeout(longest_wait, read).await.ok()?.ok()?;
        let event = Json::parse(&reply).ok()?.get("event")?;
        let verdict = match Invite::of_event(room.to_owned(), event) {
            Some(invite) => self.verdict_on_invite(&invite).await,
            None => self.verdict_on(room, event).await,
        };
        Some(verdict?.silences(user))
    }
}
