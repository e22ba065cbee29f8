//! Watches events on their way into Synapse, from clients and from other servers.
//!
//! The judging runs in a task of its own, and the request waits for that task twice. Before it is
//! forwarded, it waits for holds to be placed on suspect events. After Synapse has answered, it
//! waits for the verdicts to be stored. The two waits together are at most
//! `suppression.max_delay_ms`.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;
use ruma_common::RoomId;
use tokio::{
    sync::oneshot,
    time::{Instant, timeout},
};

use super::{
    Suppression, candidate::Candidate, new_event::NewEvent, room_changes::Update, settings::Mode,
};
use crate::{
    homeserver::Call,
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

impl Suppression {
    fn is_off(&self) -> bool {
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
        };
        let context = self.context.clone();
        let events = async move {
            event.sender = context
                .homeserver
                .identify(&credentials)
                .await?
                .user()
                .to_owned();
            Ok(if event.content.len() <= MAX_EVENT {
                vec![event]
            } else {
                Vec::new()
            })
        };
        self.forward_and_judge(call, events).await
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
        let context = self.context.clone();
        let events = async move {
            // A transaction that claims to come from this server is forged. Counting it would make
            // local users' events suspect.
            let is_forged = context
                .homeserver
                .service_account()
                .await?
                .user_id
                .server_name()
                == origin.as_str();
            Ok(if is_forged { Vec::new() } else { events })
        };
        self.forward_and_judge(call, events).await
    }

    async fn forward_and_judge(
        self: &Arc<Self>,
        call: Call,
        events: impl Future<Output = Result<Vec<NewEvent>>> + Send + 'static,
    ) -> Result<Response> {
        let (holds_placed, wait_for_holds) = oneshot::channel::<()>();
        let (give_answer, answer) = oneshot::channel::<Bytes>();
        let suppression = self.clone();
        let judging = tokio::spawn(async move {
            let events = events.await.ok()?;
            let candidates: Vec<_> = events
                .iter()
                .filter_map(|event| suppression.start_judging(event))
                .collect();
            join_all(candidates.iter().map(Candidate::share_hold)).await;
            drop(holds_placed);
            let answer = answer.await.ok()?;
            let answer = Json::parse(&answer).ok()?;
            tokio::join!(
                suppression.record_room_changes(&events, answer),
                suppression.judge_accepted(candidates, answer)
            );
            Some(())
        });

        let (max_delay, started) = (self.settings().max_delay, Instant::now());
        let _ = timeout(max_delay / 2, wait_for_holds).await;
        let time_left = max_delay.saturating_sub(started.elapsed());
        let reply = self.context.homeserver.exchange(call).await?;
        if reply.status().is_success() {
            let _ = give_answer.send(reply.body().clone());
            let _ = timeout(time_left, judging).await;
        }
        Ok(reply.unedited())
    }

    async fn record_room_changes(&self, events: &[NewEvent], answer: Json<'_>) {
        for event in events.iter().filter(|event| event.is_state) {
            let update = event
                .pdu_json()
                .and_then(|pdu| Update::of_pdu(&event.room, pdu));
            if let Some(update) = update
                && event.accepted_id(answer).is_some()
            {
                self.rooms.changes.publish(update).await;
            }
        }
    }
}
