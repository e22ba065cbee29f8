//! How far a notice has got, as its record and its room show it.

use ruma_common::{OwnedRoomId, RoomId};
use serde::Serialize;
use serde_json::Value;

use super::{
    NoticeRoom, Notices, create::ENCRYPTION, leave::rule_event, recipients::is_plain_member,
    staff::is_automatic,
};
use crate::matrix::{
    Power, Result, StateEvent,
    names::{MEMBER, MESSAGE},
    now_ms,
};

/// The types of event in which someone says something.
pub const MESSAGE_TYPES: [&str; 3] = [MESSAGE, "m.room.encrypted", "m.sticker"];
/// How many of a room's newest events of one kind are looked at.
const EVENTS_READ: usize = 100;

/// The furthest step that a notice's recipient has taken.
#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    /// They have an invite, and cannot read the notice until they accept it.
    Invited,
    /// They are in the room.
    Delivered,
    Read,
    Answered,
    /// They are no longer in the room, or the room is gone.
    Left,
}

impl Status {
    /// The word for it in text and in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Invited => "invited",
            Self::Delivered => "delivered",
            Self::Read => "read",
            Self::Answered => "answered",
            Self::Left => "left",
        }
    }
}

impl NoticeRoom {
    /// The furthest step that the sidecar has seen. Only the room shows that a recipient has left.
    pub fn progress(&self) -> Status {
        match self.status() {
            Some(status) => status,
            None if self.joined_at.is_some() => Status::Delivered,
            None => Status::Invited,
        }
    }

    /// Whether the sidecar has released it. Only the room shows a leave rule that a client has set.
    pub fn is_released(&self) -> bool {
        self.released_singly_at.is_some() || self.released_at.is_some_and(|at| at <= now_ms())
    }

    /// `Read` or `Answered`, if the sidecar has seen either happen.
    pub fn status(&self) -> Option<Status> {
        if self.answered_at.is_some() {
            return Some(Status::Answered);
        }
        self.read_at.map(|_| Status::Read)
    }
}

/// A notice as Synapse has it now.
#[derive(Serialize)]
pub struct Summary {
    pub room_id: OwnedRoomId,
    pub name: Option<Value>,
    pub created_at: i64,
    pub sender: String,
    pub recipient: Option<String>,
    pub membership: Option<String>,
    pub status: Option<Status>,
    /// Whether a recipient has had the last word, and nobody has replied or released this one room since.
    pub waiting: bool,
    pub released: bool,
    pub encrypted: bool,
    pub broadcast: Option<String>,
}

impl Notices {
    /// The record of a room, if it has one.
    pub fn record(&self, room: &str) -> Option<NoticeRoom> {
        self.rooms.get(room).as_deref().cloned()
    }

    /// Describes a known notice. One that has been deleted shows only what the store holds.
    /// Its record is corrected if that is wrong about the wait for a reply.
    pub async fn summary(&self, room: &RoomId) -> Result<Summary> {
        let homeserver = &self.context.homeserver;
        let service = homeserver.service_account().await?;
        let record = self.record(room.as_str()).unwrap_or_default();
        let state = homeserver.state(room, None).await?;
        let power = Power::of(&state);
        let is_recipient = |user: &str| {
            let is_named = record.recipient.as_deref() == Some(user);
            user != record.sender && (is_named || is_plain_member(&power, user))
        };

        let mut recipient = record.recipient.clone();
        if recipient.is_none() && !state.is_empty() {
            // The first to be invited. The state shows only each member's latest change.
            let events = homeserver
                .latest_events(room, &[MEMBER], EVENTS_READ)
                .await?;
            let mut users = events
                .iter()
                .filter_map(|event| event["state_key"].as_str());
            recipient = users.find(|user| is_recipient(user)).map(str::to_owned);
        }
        let membership_of = |user: &str| {
            let member = state
                .iter()
                .find(|it| it.kind == MEMBER && it.state_key == user);
            member.and_then(StateEvent::membership)
        };
        let membership = recipient.as_deref().and_then(membership_of);

        let can_answer = recipient
            .as_ref()
            .is_some_and(|user| power.can_send(user, MESSAGE));
        let mut messages = Vec::new();
        if !state.is_empty() && (can_answer || record.answered_at.is_some()) {
            messages = homeserver
                .latest_events(room, &MESSAGE_TYPES, EVENTS_READ)
                .await?;
            messages.retain(|event| !is_automatic(event, service.user()));
        }
        let is_answer = |event: &Value| is_recipient(sender_of(event));
        let released_since = self.released_since(room, &state);
        // A timer or the release of a whole broadcast does not mean that anyone has read the answer.
        let may_be_in_bulk = record.broadcast.is_some()
            && rule_event(&state).is_none_or(|rule| rule.sender == service.user());
        let dealt_with_at = released_since
            .filter(|_| !may_be_in_bulk)
            .max(record.released_singly_at);
        let waiting = messages.last().is_some_and(|last| {
            let written_at = last["origin_server_ts"].as_i64().unwrap_or_default();
            is_answer(last)
                && membership_of(sender_of(last)) == Some("join")
                && dealt_with_at.is_none_or(|at| at < written_at)
        });
        let unanswered = messages.iter().rev().take_while(|it| is_answer(it));
        let since = unanswered.last().filter(|_| waiting);
        let since = since.and_then(|first| first["origin_server_ts"].as_i64());
        self.replace_wait(room, record.awaits, since).await;
        let status = match membership {
            _ if recipient.is_none() => None,
            Some("invite") => Some(Status::Invited),
            Some("join") if messages.iter().any(is_answer) => Some(Status::Answered),
            Some("join") => record.status().or(Some(Status::Delivered)),
            _ => Some(Status::Left),
        };

        Ok(Summary {
            room_id: room.to_owned(),
            name: StateEvent::find(&state, "m.room.name").map(|it| it.content["name"].clone()),
            created_at: record.created_at,
            sender: record.sender,
            recipient,
            membership: membership.map(str::to_owned),
            status,
            waiting,
            released: released_since.is_some(),
            encrypted: StateEvent::find(&state, ENCRYPTION).is_some(),
            broadcast: record.broadcast,
        })
    }
}

fn sender_of(event: &Value) -> &str {
    event["sender"].as_str().unwrap_or_default()
}
