//! Watches events on their way into Synapse, from clients and from other servers.
//!
//! The judging runs in a task of its own, and the request waits for that task twice. Before it is
//! forwarded, it waits for holds to be placed on suspect events. After Synapse has answered, it
//! waits for the verdicts to be stored. The two waits together are at most
//! `suppression.max_delay_ms`.

use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use futures_util::future::join_all;
use http::StatusCode;
use ruma_common::RoomId;
use tokio::{
    sync::oneshot,
    time::{Instant, timeout},
};

use super::{
    Suppression, invites::AcceptedInvites, new_event::NewEvent, room_changes::Update,
    settings::Mode,
};
use crate::{
    context::Context,
    homeserver::{Allowance, Call, Credentials, Identity},
    json::Json,
    matrix::{Result, Transaction, server_of, signing_origin},
    wire::Response,
};

/// No event is larger. A larger body is left to Synapse to refuse, or judged when it is shown.
const MAX_EVENT: usize = 512 * 1024;
/// The most PDUs of one transaction that are judged: as many as Synapse accepts.
const MAX_PDUS: usize = 50;

/// The event that a client's request sends, as far as its path says.
pub struct Sending<'a> {
    pub room: &'a RoomId,
    pub event_type: &'a str,
    pub is_state: bool,
}

/// Synapse's answer to a request whose events are being judged.
pub struct Answer {
    pub status: StatusCode,
    body: Bytes,
}

impl Answer {
    /// The body of a success.
    pub fn json(&self) -> Option<Json<'_>> {
        Json::parse(&self.body)
            .ok()
            .filter(|_| self.status.is_success())
    }
}

/// How the task that judges follows its request.
pub struct Progress {
    holds_placed: oneshot::Sender<()>,
    answer: oneshot::Receiver<Answer>,
}

impl Progress {
    /// Lets the request go to Synapse. The future gives the answer, unless there is none.
    pub fn forward(self) -> impl Future<Output = Option<Answer>> {
        let Self {
            holds_placed,
            answer,
        } = self;
        drop(holds_placed);
        async move { answer.await.ok() }
    }

    /// Lets the request go to Synapse, and goes on only if that accepts it.
    async fn after_success(self) -> Option<Self> {
        let reply = self.forward().await.filter(|it| it.status.is_success())?;
        let (give_answer, answer) = oneshot::channel();
        give_answer.send(reply).ok()?;
        Some(Self {
            holds_placed: oneshot::channel().0,
            answer,
        })
    }
}

impl Suppression {
    /// Whether events pass without being looked at.
    pub(super) fn is_off(&self) -> bool {
        self.settings().mode == Mode::Off
    }

    /// Forwards a client's event. A lookup that fails only leaves it unjudged.
    pub async fn send(self: &Arc<Self>, sending: Sending<'_>, mut call: Call) -> Result<Response> {
        if self.is_off() {
            return self.context.homeserver.forward(call.into_request()).await;
        }
        let (content, credentials) = (call.body().await?, call.credentials().await?);
        let mut event = NewEvent {
            room: sending.room.to_owned(),
            sender: String::new(),
            event_type: sending.event_type.to_owned(),
            is_state: sending.is_state,
            content,
            pdu: None,
            follows_join: false,
        };
        let suppression = self.clone();
        let judging = move |progress| async move {
            let Context {
                homeserver,
                sender_rules,
                ..
            } = &*suppression.context;
            let (sender, progress) = suppression.identify_sender(&credentials, progress).await?;
            event.sender = sender.user().to_owned();
            if sender_rules.ban_on(&event.sender).is_some() {
                homeserver.note_if_admin(&credentials).await;
            }
            if event.content.len() > MAX_EVENT {
                return None;
            }
            let allowance = homeserver.allowance_of(&credentials).await;
            suppression
                .judge_events(&[event], &allowance, progress)
                .await
        };
        self.forward_while(call, judging).await
    }

    /// Who has sent a client's request. An unknown token without a ticket is looked up only once
    /// Synapse has accepted the request.
    pub(super) async fn identify_sender(
        &self,
        credentials: &Credentials,
        progress: Progress,
    ) -> Option<(Arc<Identity>, Progress)> {
        let homeserver = &self.context.homeserver;
        if homeserver.identify_if_known(credentials).await.is_some() {
            return Some((homeserver.identify(credentials).await.ok()?, progress));
        }
        let Some(ticket) = homeserver.allowance_of(credentials).await.take() else {
            let progress = progress.after_success().await?;
            return Some((homeserver.identify(credentials).await.ok()?, progress));
        };
        let sender = homeserver.identify(credentials).await.ok()?;
        ticket.give_back();
        Some((sender, progress))
    }

    /// Forwards another server's transaction.
    pub async fn transaction(
        self: &Arc<Self>,
        transaction: &Transaction<'_>,
        mut call: Call,
    ) -> Result<Response> {
        let origin = signing_origin(call.headers()).unwrap_or_default();
        let body = call.body().await?;
        let pdus = transaction
            .pdus
            .iter()
            .take(MAX_PDUS)
            .filter(|pdu| pdu.json.bytes().len() <= MAX_EVENT);
        let mut events: Vec<_> = pdus
            .filter_map(|pdu| NewEvent::of_pdu(pdu, &body))
            .collect();
        // A server answers for its own users only. It could replay or alter anyone else's events.
        events.retain(|event| server_of(&event.sender) == origin);
        if self.is_off() || events.is_empty() {
            return self.context.homeserver.forward(call.into_request()).await;
        }
        let mut joins = Vec::new();
        for event in &mut events {
            let member = (event.room.clone(), event.sender.clone());
            event.follows_join = joins.contains(&member);
            if event.is_join() {
                joins.push(member);
            }
        }
        let suppression = self.clone();
        let judging = move |progress| async move {
            let homeserver = &suppression.context.homeserver;
            // A transaction that claims to come from this server is forged. Counting it would make
            // local users' events suspect.
            let service = homeserver.service_account().await.ok()?;
            if service.user_id.server_name() == origin.as_str() {
                return None;
            }
            let strangers = homeserver.allowance_of(&Credentials::default()).await;
            suppression
                .judge_events(&events, &strangers, progress)
                .await
        };
        self.forward_while(call, judging).await
    }

    /// Forwards a request, and runs `judging` in a task beside it.
    pub(super) async fn forward_while<F>(
        &self,
        call: Call,
        judging: impl FnOnce(Progress) -> F,
    ) -> Result<Response>
    where
        F: Future<Output = Option<()>> + Send + 'static,
    {
        let (holds_placed, wait_for_holds) = oneshot::channel();
        let (give_answer, answer) = oneshot::channel();
        let judging = tokio::spawn(judging(Progress {
            holds_placed,
            answer,
        }));

        let (max_delay, started) = (self.settings().max_delay, Instant::now());
        let _ = timeout(max_delay / 2, wait_for_holds).await;
        let time_left = max_delay.saturating_sub(started.elapsed());
        let reply = self.context.homeserver.exchange(call).await?;
        let (status, body) = (reply.status(), reply.body().clone());
        let _ = give_answer.send(Answer { status, body });
        if status.is_success() {
            let _ = timeout(time_left, judging).await;
        }
        Ok(reply.unedited())
    }

    async fn judge_events(
        &self,
        events: &[NewEvent],
        allowance: &Allowance,
        progress: Progress,
    ) -> Option<()> {
        let (mut candidates, mut invites) = (Vec::new(), Vec::new());
        for event in events {
            // A server whose room this one is in can invite by a transaction alone.
            if event.is_state
                && event.pdu.is_some()
                && let Ok(service) = self.context.homeserver.service_account().await
                && let Some(invite) = event.invite_to(&service)
            {
                if let Some(candidate) = self.start_judging_invites(invite) {
                    invites.push((event, candidate));
                }
            } else {
                candidates.extend(self.start_judging(event));
            }
        }

        // One ticket covers all that is done ahead for the suspect events of one room.
        let mut tickets = HashMap::default();
        let mut has_ticket = |event: &NewEvent| {
            let ticket = tickets.entry(event.room.clone());
            ticket.or_insert_with(|| allowance.take()).is_some()
        };
        let (mut holds, mut invite_holds) = (Vec::new(), Vec::new());
        for candidate in candidates.iter().filter(|it| it.is_suspect) {
            let has_ticket = has_ticket(candidate.event);
            if has_ticket {
                self.start_lookups(candidate);
            }
            if has_ticket || candidate.event.pdu.is_none() {
                holds.push(candidate.share_hold());
            }
        }
        for (event, candidate) in &invites {
            if candidate.is_suspect && has_ticket(event) {
                invite_holds.push(candidate.share_hold());
            }
        }
        tokio::join!(join_all(holds), join_all(invite_holds));

        let answer = progress.forward().await;
        let answer = answer.as_ref().and_then(Answer::json);
        let mut accepted_id = |event: &NewEvent| {
            let id = event.accepted_id(answer?)?;
            if let Some(Some(ticket)) = tickets.remove(&event.room) {
                ticket.give_back();
            }
            Some(id)
        };
        let (mut accepted, mut invite_verdicts) = (Vec::new(), Vec::new());
        for candidate in candidates {
            match accepted_id(candidate.event) {
                Some(id) => accepted.push((id, candidate)),
                None => self.withdraw(candidate),
            }
        }
        for (event, candidate) in invites {
            let Some(id) = accepted_id(event) else {
                candidate.withdraw();
                continue;
            };
            let accepted = AcceptedInvites {
                count: 1,
                room: Some(event.room.clone()),
                event: Some(id),
            };
            invite_verdicts.push(Box::pin(self.judge_invites(candidate, accepted)));
        }
        let answer = answer?;
        tokio::join!(
            self.record_room_changes(events, answer),
            self.judge_accepted(accepted),
            join_all(invite_verdicts)
        );
        Some(())
    }

    async fn record_room_changes(&self, events: &[NewEvent], answer: Json<'_>) {
        let changes = &self.rooms.changes;
        for event in events.iter().filter(|event| event.is_state) {
            let update = event
                .pdu_json()
                .and_then(|pdu| Update::of_pdu(&event.room, pdu));
            if let Some(update) = update
                && let Some(id) = event.accepted_id(answer)
            {
                if event.is_join() {
                    changes
                        .publish_newcomer(&event.room, &event.sender, Some(id))
                        .await;
                }
                changes.publish(update).await;
            }
        }
    }
}
