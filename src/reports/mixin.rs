//! The `m.report.*` mixin in a report room's create event, which says what is reported and why.

use ruma_common::{EventId, OwnedRoomId, RoomId, ServerName, UserId};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

/// In characters. A longer reason is cut, and stays whole in Synapse's own table of reports.
pub const MAX_REASON: usize = 1000;

/// What kind of thing is reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Event,
    Room,
    User,
    Server,
}

impl Kind {
    const ALL: [Self; 4] = [Self::Event, Self::Room, Self::User, Self::Server];

    /// The word for this kind in text and in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Event => "event",
            Self::Room => "room",
            Self::User => "user",
            Self::Server => "server",
        }
    }

    /// The mixin's key in the create event's content.
    pub fn key(self) -> String {
        format!("m.report.{}", self.name())
    }

    /// Whether `entity` is an ID of this kind.
    pub fn accepts(self, entity: &str) -> bool {
        match self {
            Self::Event => EventId::parse(entity).is_ok() && entity.len() <= 255,
            Self::Room => RoomId::parse(entity).is_ok(),
            Self::User => UserId::parse(entity).is_ok(),
            Self::Server => ServerName::parse(entity).is_ok() && entity.len() <= 255,
        }
    }
}

/// What a report says.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Mixin {
    pub kind: Kind,
    /// The ID of what is reported.
    pub entity: String,
    pub reason: String,
    /// The room in which it was seen.
    pub room_id: Option<OwnedRoomId>,
    /// The reported event's sender.
    pub sender: Option<String>,
}

/// Cuts a reason to `MAX_REASON` characters.
pub fn shorten(reason: &str) -> String {
    match reason.char_indices().nth(MAX_REASON) {
        Some(_) => reason.chars().take(MAX_REASON - 1).chain(['…']).collect(),
        None => reason.to_owned(),
    }
}

impl Mixin {
    /// Reads the one mixin of a create event's content. The error says what is wrong with it.
    pub fn of(content: &Value) -> Result<Self, &'static str> {
        let mut present = Kind::ALL
            .into_iter()
            .filter_map(|kind| Some((kind, content.get(kind.key())?)));
        let (Some((kind, mixin)), None) = (present.next(), present.next()) else {
            return Err(
                "A report needs exactly one of m.report.event, m.report.room, m.report.user and m.report.server.",
            );
        };
        let entity = mixin["entity"]
            .as_str()
            .filter(|entity| kind.accepts(entity))
            .ok_or("The report's entity is not an ID of its kind.")?;
        let reason = mixin["reason"]
            .as_str()
            .ok_or("The report's reason must be text.")?;
        let room_id = match &mixin["room_id"] {
            Value::Null if kind != Kind::Event => None,
            room => Some(
                room.as_str()
                    .and_then(|room| RoomId::parse(room).ok())
                    .ok_or("The report's room_id is not a room ID.")?,
            ),
        };
        let sender = mixin["sender"]
            .as_str()
            .filter(|sender| kind == Kind::Event && UserId::parse(sender).is_ok());
        if kind == Kind::Event && sender.is_none() {
            return Err("The report's sender is not a user ID.");
        }
        Ok(Self {
            kind,
            entity: entity.into(),
            reason: shorten(reason),
            room_id: room_id.filter(|_| kind != Kind::Room),
            sender: sender.map(Into::into),
        })
    }

    /// The proposal takes the room's creator for the reporter. Here that is the service account,
    /// so the mixin names the reporter.
    pub fn to_json(&self, reporter: &str) -> Value {
        let mut mixin =
            json!({ "entity": self.entity, "reason": self.reason, "reporter": reporter });
        if let Some(room) = &self.room_id {
            mixin["room_id"] = room.as_str().into();
        }
        if let Some(sender) = &self.sender {
            mixin["sender"] = sender.as_str().into();
        }
        mixin
    }

    /// The reported user, or the sender of the reported event.
    pub fn accused(&self) -> Option<&str> {
        if self.kind == Kind::User {
            Some(&self.entity)
        } else {
            self.sender.as_deref()
        }
    }

    /// Who or what the report is about. For an event, that is its sender.
    pub fn subject(&self) -> &str {
        self.sender.as_deref().unwrap_or(&self.entity)
    }

    /// The room that is reported, or that the subject was seen in.
    pub fn room(&self) -> Option<OwnedRoomId> {
        if self.kind == Kind::Room {
            RoomId::parse(&self.entity).ok()
        } else {
            self.room_id.clone()
        }
    }
}
