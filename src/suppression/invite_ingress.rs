//! Watches the requests that only invite, from clients and from other servers. They wait for their
//! verdicts as those in `ingress` do.

use std::sync::Arc;

use foldhash::HashSet;
use http::StatusCode;
use ruma_common::{OwnedRoomId, RoomId};

use super::{
    Suppression,
    ingress::{Answer, Progress},
    invites::{AcceptedInvites, InviteCandidate, NewInvites},
    new_event::NewEvent,
};
use crate::{
    endpoint::InviteRoute,
    homeserver::{Call, Credentials},
    json::Json,
    matrix::{Pdu, Result, now_ms, server_of, signing_origin},
    wire::{Response, query::segment},
};

/// The most invites of one request that are judged.
const MAX_INVITEES: usize = 1000;
/// Synapse makes no account with a longer ID.
const MAX_USER_ID: usize = 255;

/// The invites that a client's request asks for.
pub struct Inviting {
    /// It is `None` for a room that the request creates.
    room: Option<OwnedRoomId>,
    invitees: Vec<String>,
}

impl Inviting {
    /// It is `None` for a request that invites nobody now.
    pub async fn of(
        route: InviteRoute<'_>,
        room: Option<&RoomId>,
        call: &mut Call,
    ) -> Result<Option<Self>> {
        let is_delayed = matches!(route, InviteRoute::MemberEvent(_))
            && call.has_argument("org.matrix.msc4140.delay").await?;
        if is_delayed || !route.is_of_client() || room.is_none() && route != InviteRoute::CreateRoom
        {
            return Ok(None);
        }
        let body = call.body().await?;
        let Ok(body) = Json::parse(&body) else {
            return Ok(None);
        };
        let (mut invitees, mut seen) = (route.named_users(body), HashSet::default());
        invitees.retain(|user| user.len() <= MAX_USER_ID && seen.insert(user.clone()));
        invitees.truncate(MAX_INVITEES);
        let room = room.map(ToOwned::to_owned);
        Ok((!invitees.is_empty()).then_some(Self { room, invitees }))
    }
}

impl Suppression {
    /// Forwards a client's invites. A lookup that fails only leaves them unjudged.
    pub(super) async fn invite(
        self: &Arc<Self>,
        inviting: Inviting,
        mut call: Call,
    ) -> Result<Response> {
        let (suppression, credentials) = (self.clone(), call.credentials().await?);
        let started_at = now_ms();
        let judging = move |progress: Progress| async move {
            let Inviting { room, invitees } = inviting;
            let creates_room = room.is_none();
            let (caller, progress) = suppression.identify_sender(&credentials, progress).await?;
            let (sender, count) = (caller.user().to_owned(), invitees.len());
            let invites = NewInvites {
                sender,
                room: room.clone(),
                invitees,
            };
            let mut candidate = suppression.start_judging_invites(invites)?;
            candidate.share_hold().await;
            let answer = progress.forward();
            if candidate.is_suspect {
                let homeserver = &suppression.context.homeserver;
                homeserver.note_if_admin(&credentials).await;
            }
            let accepted = if creates_room {
                let answer = suppression.judge_until(answer, &mut candidate).await?;
                suppression
                    .invites_of_new_room(&answer, caller.user(), count, started_at)
                    .await?
            } else {
                let answer = answer.await?;
                let event = answer.json()?.text("event_id").map(Into::into);
                AcceptedInvites { count, room, event }
            };
            suppression.judge_invites(candidate, accepted).await;
            Some(())
        };
        self.forward_while(call, judging).await
    }

    /// Waits for the answer to a `createRoom`, and judges its invites meanwhile. The lookups end
    /// when the answer comes, since it may be a refusal.
    async fn judge_until(
        &self,
        answer: impl Future<Output = Option<Answer>>,
        candidate: &mut InviteCandidate,
    ) -> Option<Answer> {
        let mut answer = std::pin::pin!(answer);
        tokio::select! {
            answer = &mut answer => answer,
            () = self.judge_invites_ahead(candidate) => answer.await,
        }
    }

    /// What became of a `createRoom`'s invites. Synapse answers with an error if one of them fails,
    /// although it has sent those before it.
    async fn invites_of_new_room(
        &self,
        answer: &Answer,
        sender: &str,
        requested: usize,
        started_at: i64,
    ) -> Option<AcceptedInvites> {
        let (mut count, mut room) = (0, None);
        if let Some(reply) = answer.json() {
            (count, room) = (requested, Some(reply.get("room_id")?.decode()?));
        } else if ![StatusCode::UNAUTHORIZED, StatusCode::TOO_MANY_REQUESTS]
            .contains(&answer.status)
        {
            let sent = self
                .context
                .homeserver
                .invites_sent_since(sender, started_at)
                .await;
            count = sent.unwrap_or(0).min(requested);
        }
        Some(AcceptedInvites {
            count,
            room,
            event: None,
        })
    }

    /// Forwards another server's invite.
    pub(super) async fn federated_invite(
        self: &Arc<Self>,
        room: &RoomId,
        mut call: Call,
    ) -> Result<Response> {
        let Some(event) = read_federated_invite(room, &mut call).await? else {
            return self.context.homeserver.forward(call.into_request()).await;
        };
        let named_id =
            segment(call.uri().path().rsplit('/').next().unwrap_or_default()).into_owned();
        let suppression = self.clone();
        let judging = move |progress: Progress| async move {
            let homeserver = &suppression.context.homeserver;
            let service = homeserver.service_account().await.ok()?;
            let candidate = suppression.start_judging_invites(event.invite_to(&service)?)?;
            let strangers = homeserver.allowance_of(&Credentials::default()).await;
            let ticket = candidate.is_suspect.then(|| strangers.take()).flatten();
            if ticket.is_some() {
                candidate.share_hold().await;
            }
            let answer = progress.forward().await;
            if answer.is_none_or(|answer| answer.json().is_none()) {
                candidate.withdraw();
                return None;
            }
            if let Some(ticket) = ticket {
                ticket.give_back();
            }
            // The path could name another event.
            let id = event.possible_ids().find(|id| *id == named_id);
            let accepted = AcceptedInvites {
                count: 1,
                room: Some(event.room),
                event: id,
            };
            suppression.judge_invites(candidate, accepted).await;
            Some(())
        };
        self.forward_while(call, judging).await
    }
}

/// The event in a request to `/invite`, if its sender is a user of the server that signs the request.
async fn read_federated_invite(room: &RoomId, call: &mut Call) -> Result<Option<NewEvent>> {
    let body = call.body().await?;
    let Ok(root) = Json::parse(&body) else {
        return Ok(None);
    };
    let is_bare_event = call.uri().path().starts_with("/_matrix/federation/v1/");
    let Some(json) = (if is_bare_event {
        Some(root)
    } else {
        root.get("event")
    }) else {
        return Ok(None);
    };
    let room = Some(room.to_owned());
    let origin = signing_origin(call.headers()).unwrap_or_default();
    let event = NewEvent::of_pdu(&Pdu { json, room }, &body);
    Ok(event.filter(|event| server_of(&event.sender) == origin))
}
