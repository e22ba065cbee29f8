//! Forwards a join or a message to a notice room. A recipient's gets past two of Synapse's
//! refusals: a suspension, if appeals are on, and terms that they have not agreed to.

use bytes::Bytes;
use http::{StatusCode, request::Parts};
use ruma_common::RoomId;

use super::{
    Notices,
    appeals::{DELAY, REDACTION, SUSPENDED, WriteInFlight},
};
use crate::{
    endpoint::Action,
    json::Json,
    matrix::{Error, Refusal, Result, names::MEMBER},
    pipeline::ClientRequest,
    wire::{self, Request, Response},
};

/// A recipient's request, held whole so that it can be sent more than once.
struct Repeatable {
    user: String,
    head: Parts,
    body: Bytes,
    is_delayed: bool,
}

impl Notices {
    /// Forwards a request whose action is `Join` or `Send`, for a known notice room.
    pub(super) async fn forward_in_notice(
        &self,
        room: &RoomId,
        request: ClientRequest<'_>,
    ) -> Result<Response> {
        let ClientRequest {
            endpoint,
            mut call,
            attachments,
            ..
        } = request;
        let homeserver = &self.context.homeserver;
        let credentials = call.credentials().await?;
        let caller = homeserver.identify(&credentials).await?;
        // Synapse resolves an alias again, and its server may then name any other room.
        let is_by_id = endpoint.room.as_ref().is_some_and(|it| it.is_room_id());
        let is_redaction = matches!(&endpoint.action, Action::Send { kind } if kind == REDACTION);
        if !is_by_id || is_redaction || !self.is_recipient(room, caller.user()).await? {
            self.enforce_suspension(&endpoint.action, Some(room), &mut call)
                .await?;
            return homeserver.forward(call.into_request()).await;
        }

        let mut is_appeal = self.appellant(&mut call).await?.is_some();
        if is_appeal && endpoint.action == Action::Join {
            // One who has left cannot come back, so a lift would be for nothing.
            let membership = self.membership(room, caller.user()).await?;
            is_appeal = matches!(membership.as_deref(), Some("invite" | "join"));
            // A join with a body has been counted already.
            if is_appeal && call.object().await?.is_empty() {
                self.guard_send(room, MEMBER, &mut call).await?;
            }
        }
        if !is_appeal {
            self.enforce_suspension(&endpoint.action, Some(room), &mut call)
                .await?;
        }
        // The body is read first, so that a slow client cannot stretch a lift.
        let request = Repeatable {
            user: caller.user().to_owned(),
            body: call.body().await?,
            is_delayed: call.has_argument(DELAY).await?,
            head: call.into_request().into_parts().0,
        };
        if !is_appeal {
            return self.forward_for_recipient(&request).await;
        }
        // The lift waits for the user's writes, and must not wait for this one.
        drop(attachments.detach::<WriteInFlight>());
        self.count_decision("appeal");
        let forward = || self.forward_for_recipient(&request);
        self.while_lifted(caller.user(), &credentials, forward)
            .await
    }

    /// A refusal because of a suspension comes back as an error, so that it can be repeated.
    async fn forward_for_recipient(&self, request: &Repeatable) -> Result<Response> {
        let homeserver = &self.context.homeserver;
        let copy = Request::from_parts(request.head.clone(), request.body.clone().into());
        let reply = homeserver.exchange(homeserver.call(Box::new(copy))).await?;
        if reply.status() != StatusCode::FORBIDDEN {
            return Ok(reply.unedited());
        }
        let refusal = Refusal {
            status: reply.status(),
            body: reply.json().map(Json::to_value).unwrap_or_default(),
        };
        if refusal.errcode() == SUSPENDED {
            return Err(Error::Refused(Box::new(refusal)));
        }
        if refusal.errcode() != "M_CONSENT_NOT_GIVEN" || request.is_delayed {
            return Ok(reply.unedited());
        }
        // Synapse has accepted the caller's own token, or it would not have got as far as consent.
        match self.repeat_with_borrowed_token(request).await? {
            Some(response) => Ok(response),
            None => Ok(reply.unedited()),
        }
    }

    /// Gives `None` if no working token is to be had. A borrowed token's 401 must not reach the
    /// client, which would take it for the end of its own session.
    async fn repeat_with_borrowed_token(&self, request: &Repeatable) -> Result<Option<Response>> {
        let homeserver = &self.context.homeserver;
        let body = serde_json::from_slice(&request.body).ok();
        // The first token may be a cached one that has been revoked.
        for _ in 0..2 {
            let Ok(credentials) = self.credentials_of(&request.user).await else {
                break;
            };
            let sent = homeserver.repeat_as(&credentials, &request.head, body.as_ref());
            match sent.await {
                Err(error) if error.has_status(&[401]) => {
                    self.borrowed_tokens.invalidate(&request.user).await;
                }
                outcome => {
                    self.count_decision("consent_waived");
                    return Ok(Some(wire::ok(&outcome?)));
                }
            }
        }
        Ok(None)
    }
}
