//! Judges events on their way into Synapse, from clients and from other servers.

use std::time::{Duration, Instant};

use ruma_common::RoomId;

use super::{
    Suppression,
    detect::{self, Reason},
    mentions,
    windows::{self, Sighting, Ticket, hash},
};
use crate::{
    config::Mode,
    homeserver::Call,
    json::Json,
    matrix::{
        Result, Transaction,
        names::{MEMBER, POWER_LEVELS},
        server_of, signing_origin,
    },
    rewrite::Reply,
    wire::Response,
};

/// How long a verdict waits for Synapse's word on a local sender's earlier events. Under a flood
/// it answers parallel sends slowly, and in any order.
const ORDER_PATIENCE: Duration = Duration::from_secs(10);
const REPLICA_PATIENCE: Duration = Duration::from_millis(250);
/// Synapse answers a transaction first and applies its events afterwards.
const FEDERATION_DELAY: Duration = Duration::from_secs(2);
/// No event is larger. A larger body is left to Synapse to refuse, or judged when it is shown.
const MAX_EVENT: usize = 512 * 1024;
/// The most PDUs of one transaction that are judged: as many as Synapse accepts.
const MAX_PDUS: usize = 50;

/// An event that Synapse has yet to accept.
struct Candidate<'a> {
    room: &'a RoomId,
    /// Known in advance for a federated event.
    id: Option<String>,
    mentions: usize,
    ticket: Ticket,
    /// Whether it is spam if everything still under way is accepted. Only then is it held, and
    /// only an event that was held can be suppressed.
    is_suspect: bool,
}

impl Suppression {
    fn reason(&self, ticket: &Ticket, mentions: usize, with_pending: bool) -> Option<Reason> {
        detect::detect(
            &self.context.config().suppression,
            &ticket.sighting.sender,
            mentions,
            ticket.tally(with_pending),
        )
    }

    async fn consider<'a>(
        &self,
        room: &'a RoomId,
        sender: &str,
        kind: &str,
        content: Json<'_>,
        is_state: bool,
    ) -> Option<Candidate<'a>> {
        let config = self.context.config().clone();
        let by_text = mentions::is_by_text(content);
        if (self.is_exempt)(room)
            || detect::is_trusted(&config.suppression, sender)
            || is_state && !by_text && mentions::listed(content).is_empty()
        {
            return None;
        }
        let watches_traffic = config.suppression.max_room_events_per_minute.is_some();
        let roster = if by_text || watches_traffic { self.roster(room, None).await.ok() } else { None };
        let mentioned = mentions::all(content, roster.as_ref().map(|roster| &roster.names));
        // Synapse says yes to a federated event before it checks that its sender may speak here.
        let may_speak = roster
            .as_ref()
            .is_some_and(|roster| roster.joined.contains(sender) && roster.power.can_send(sender, kind));
        let sighting = Sighting::of(
            sender,
            (watches_traffic && may_speak).then(|| room.to_string()),
            content,
            &mentioned,
        );
        let ticket = self.windows.enter(sighting, Instant::now());
        let is_suspect = self.reason(&ticket, mentioned.len(), true).is_some();
        Some(Candidate { room, id: None, mentions: mentioned.len(), ticket, is_suspect })
    }

    /// Forwards the request, and judges each candidate for which `accepted_as` finds an event ID.
    async fn forward_and_judge(
        &self,
        call: Call,
        candidates: Vec<Candidate<'_>>,
        accepted_as: impl Fn(&Candidate, Json) -> Option<String>,
    ) -> Result<Reply> {
        let suspects = candidates.iter().filter(|candidate| candidate.is_suspect && self.is_enforcing());
        let keys: Vec<_> = suspects
            .map(|suspect| suspect.id.as_ref().unwrap_or(&suspect.ticket.sighting.sender).clone())
            .collect();
        let work = async {
            let reply = self.context.homeserver.exchange(call).await?;
            let answer = reply.json().ok().filter(|_| reply.status().is_success());
            let accepted: Vec<_> = candidates
                .into_iter()
                .filter_map(|candidate| Some((accepted_as(&candidate, answer?)?, candidate)))
                .filter(|(id, candidate)| !self.judged.contains_key(id) && candidate.ticket.accept(hash(id)))
                .collect();
            for (id, candidate) in accepted {
                self.judge(id, &candidate).await;
            }
            Ok(reply)
        };
        self.holds.around(&keys, work).await
    }

    async fn judge(&self, id: String, candidate: &Candidate<'_>) {
        let Candidate { room, ticket, .. } = candidate;
        if self.context.store.has_replicas() {
            let message = serde_json::json!([hash(&id), ticket.sighting]).to_string();
            let _ = tokio::time::timeout(
                REPLICA_PATIENCE,
                self.context.store.tell_replicas(windows::TOPIC, &message),
            )
            .await;
        }
        if candidate.is_suspect {
            // Synapse takes one transaction at a time from a server, so any other under way is a
            // forgery or will be refused, and must not hold this one up.
            if candidate.id.is_none() && self.reason(ticket, candidate.mentions, false).is_none() {
                let _ = tokio::time::timeout(ORDER_PATIENCE, ticket.earlier_settled()).await;
            }
            if let Some(reason) = self.reason(ticket, candidate.mentions, false) {
                self.pronounce(room, &id, &ticket.sighting.sender, reason).await;
            }
        }
        self.judged.insert(id, ());
    }

    /// Forwards a client's event. A lookup that fails only leaves it unjudged.
    pub async fn send(&self, room: &RoomId, kind: &str, is_state: bool, mut call: Call) -> Result<Response> {
        let homeserver = &self.context.homeserver;
        if self.context.config().suppression.mode == Mode::Off {
            return homeserver.forward(call.into_request()).await;
        }
        let (body, credentials) = (call.body().await?, call.credentials().await?);
        let candidate = match (Json::parse(&body), homeserver.identify(&credentials).await) {
            (Ok(content), Ok(sender)) => self.consider(room, sender.user(), kind, content, is_state).await,
            _ => None,
        };
        let accepted_as = |_: &Candidate, answer: Json| answer.text("event_id").map(Into::into);
        Ok(self.forward_and_judge(call, Vec::from_iter(candidate), accepted_as).await?.unedited())
    }

    /// Forwards another server's transaction.
    pub async fn transaction(&self, transaction: &Transaction<'_>, call: Call) -> Result<Response> {
        let homeserver = &self.context.homeserver;
        let origin =
            signing_origin(call.headers()).filter(|_| self.context.config().suppression.mode != Mode::Off);
        let (mut candidates, mut changed) = (Vec::new(), Vec::new());
        for pdu in transaction
            .pdus
            .iter()
            .take(MAX_PDUS)
            .filter(|pdu| origin.is_some() && pdu.json.bytes().len() <= MAX_EVENT)
        {
            let [kind, sender, content, state_key] =
                pdu.json.pick(["type", "sender", "content", "state_key"]);
            let (Some(room), Some(kind), Some(sender), Some(content)) =
                (&pdu.room, kind.and_then(Json::as_str), sender.and_then(Json::as_str), content)
            else {
                continue;
            };
            if kind == MEMBER || kind == POWER_LEVELS {
                changed.push(room);
            }
            // A server answers for its own users only. It could replay or alter anyone else's events.
            // One that claims to be this server would make local users' sends wait for its refusal.
            if origin.as_deref() == Some(server_of(&sender))
                && let Ok(false) = homeserver.is_local(&sender).await
                && let Ok(Some(version)) = homeserver.room_version(room).await
                && let Some(id) = pdu.event_id(&version)
                && let Some(candidate) =
                    self.consider(room, &sender, &kind, content, state_key.is_some()).await
            {
                candidates.push(Candidate { id: Some(id), ..candidate });
            }
        }
        let accepted_as = |candidate: &Candidate, answer: Json| {
            let result = answer.path(&["pdus", candidate.id.as_deref()?])?;
            candidate.id.clone().filter(|_| result.members().next().is_none())
        };
        let reply = self.forward_and_judge(call, candidates, accepted_as).await?;
        if reply.status().is_success() {
            changed.into_iter().for_each(|room| self.rosters.changed(room, FEDERATION_DELAY));
        }
        Ok(reply.unedited())
    }
}
