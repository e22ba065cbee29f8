//! What the store holds about a report. Fields with a default are missing from older records.

use ruma_common::{OwnedRoomId, RoomId};
use serde::{Deserialize, Serialize};

use super::mixin::Kind;
use crate::homeserver::Creation;

/// A report that has been accepted, and what has become of it. It holds none of the reporter's text.
/// The scripts in `store/lists` read some of its fields by name.
#[derive(Clone, Serialize, Deserialize)]
pub struct Report {
    pub reporter: String,
    pub kind: Kind,
    pub entity: String,
    pub moderators: Vec<String>,
    pub created_at: i64,
    pub creation: Creation,
    /// Whether the room has its summary and its reporter, or is known never to be made.
    // The stored name is from before reports could be closed. `closure` says whether one is open.
    #[serde(rename = "is_open")]
    pub(super) is_ready: bool,
    /// The reported event's sender.
    #[serde(default)]
    pub sender: Option<String>,
    /// The room in which the subject was seen.
    #[serde(default)]
    pub seen_in: Option<OwnedRoomId>,
    /// Whether the two fields above are filled in, and the report is in the index by subject.
    #[serde(default)]
    pub(super) is_indexed: bool,
    /// The alias or name of the room that is reported or that the subject was seen in, if the reporter
    /// was in it. Users choose it, so it is dropped when the report is closed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub room_label: Option<String>,
    /// Whom it is about beside the accused, as `parties` finds them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) parties: Option<Vec<String>>,
    /// Whether the reporter was shadow-banned, so that nobody was invited.
    #[serde(default)]
    pub shadow_banned: bool,
    /// Synapse's refusal, if it would not make the room.
    #[serde(default)]
    pub failure: Option<String>,
    /// Whether a moderator has been seen to join.
    #[serde(default)]
    pub joined: bool,
    /// Whether a moderator has been seen to write.
    #[serde(default)]
    pub answered: bool,
    /// When a moderator had the reported event redacted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub redacted_at: Option<i64>,
    #[serde(default)]
    pub closure: Option<Closure>,
    /// How often it has been opened again. A job from before the last time does nothing.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub(super) reopened: u32,
    #[serde(default)]
    pub room_state: RoomState,
}

fn is_zero(count: &u32) -> bool {
    *count == 0
}

/// What moderators have decided about a report.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Decision {
    Resolved,
    Dismissed,
}

impl Decision {
    /// The word for it in text and in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Resolved => "resolved",
            Self::Dismissed => "dismissed",
        }
    }
}

/// How a report was closed.
#[derive(Clone, Serialize, Deserialize)]
pub struct Closure {
    pub decision: Decision,
    pub by: String,
    pub at: i64,
    pub delivery: Delivery,
}

/// What has become of the message that tells the reporter the decision.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Delivery {
    Pending,
    Delivered,
    /// Synapse refused the moderator's text, so the reporter has the decision alone.
    DeliveredWithoutText,
    /// It is in the room, and the reporter is not.
    ReporterAbsent,
    /// The room was never made, or has been deleted.
    NoRoom,
    /// Synapse refused it, as a spam checker can make it do.
    Refused,
}

/// How far a report's room has been cleared away.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RoomState {
    #[default]
    InUse,
    /// Its members have been removed.
    Emptied,
    Purged,
}

impl Report {
    /// Who or what the report is about. For an event, that is its sender.
    pub fn subject(&self) -> &str {
        self.sender.as_deref().unwrap_or(&self.entity)
    }

    /// The reported user, or the sender of the reported event.
    pub fn accused(&self) -> Option<&str> {
        match self.kind {
            Kind::User => Some(&self.entity),
            _ => self.sender.as_deref(),
        }
    }

    /// Whether it is about this user, or about a room or a direct chat of theirs.
    pub fn is_against(&self, user: &str) -> bool {
        self.subject() == user || self.parties.iter().flatten().any(|party| party == user)
    }

    /// The room that is reported, or that the subject was seen in.
    pub fn reported_room(&self) -> Option<OwnedRoomId> {
        match self.kind {
            Kind::Room => RoomId::parse(&self.entity).ok(),
            _ => self.seen_in.clone(),
        }
    }

    /// A name for a job or a transaction, which differs each time that the report is opened again.
    pub(super) fn name_in_round(&self, name: &str) -> String {
        match self.reopened {
            0 => name.to_owned(),
            round => format!("{name}.{round}"),
        }
    }

    /// `open`, `resolved` or `dismissed`.
    pub fn status(&self) -> &'static str {
        self.closure
            .as_ref()
            .map_or("open", |closure| closure.decision.name())
    }

    /// The report's room, unless it has not been made or has been cleared away.
    pub fn room(&self) -> Option<&RoomId> {
        self.creation
            .room()
            .filter(|_| self.room_state != RoomState::Purged)
    }
}

/// A report and its ID.
#[derive(Clone)]
pub struct Entry {
    pub id: String,
    pub report: Report,
}
