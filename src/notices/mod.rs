//! Server notice rooms (MSC4279): rooms in which the server's staff speak to one user, who cannot
//! leave until they allow it.
//!
//! `feature` connects this folder to the pipeline, and is the place to start reading.

mod activity;
mod appeals;
mod broadcast;
mod conversation;
mod create;
mod delivery;
mod doctor;
mod draft;
mod feature;
mod forgery;
mod forward;
mod genuine;
mod ignoring;
mod leave;
mod limits;
mod markdown;
mod paths;
mod progress;
mod recipient_list;
mod recipients;
mod release;
mod settings;
mod staff;
mod summary;
mod tag;
mod tasks;
mod waiting;

use std::{sync::Arc, time::Duration};

use ruma_common::{OwnedRoomId, RoomId};
use serde::{Deserialize, Serialize};

pub use broadcast::Broadcast;
use broadcast::BroadcastState;
pub use conversation::{Conversation, Message, Notice, Selection};
pub use create::Preset;
use delivery::Outcome;
pub use draft::{Audience, BadLine, Draft, DraftError, Prepared, decode_list};
pub use markdown::preview_html;
pub use progress::{Progress, Receipt, Results, Stage};
pub use recipient_list::Column;
pub use settings::Settings;
use summary::MESSAGE_TYPES;
pub use summary::{Status, Summary};

use crate::{
    context::Context,
    homeserver::{Cache, Credentials},
    matrix::{Power, Result, now_ms},
    room_roles::KnowsRooms,
    store::{Mirror, Records},
};

/// A local room that has the notice type, and the judgement on it.
/// The scripts in `store/lists` read some of its fields by name.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct NoticeRoom {
    pub genuine: bool,
    pub sender: String,
    /// The user for whom it was made, if one was named.
    pub recipient: Option<String>,
    pub created_at: i64,
    /// The ID of the broadcast that made it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub broadcast: Option<String>,
    /// When a recipient was first seen to have joined.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub joined_at: Option<i64>,
    /// When a recipient first sent a public read receipt.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub read_at: Option<i64>,
    /// When a recipient first wrote in it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub answered_at: Option<i64>,
    /// How many times the staff were called and none of them came.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failed_staff_calls: Option<u32>,
    /// When a call first brought one of the staff in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub staff_called_at: Option<i64>,
    /// From when it can be left, whether or not the room's state says so. It can lie in the future.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub released_at: Option<i64>,
    /// When someone last released this one room, as opposed to a timer or a whole broadcast.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub released_singly_at: Option<i64>,
    /// Whether it waits for a reply. It is missing until that is known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    awaits: Option<waiting::Awaits>,
}

/// The feature, with its records and caches.
pub struct Notices {
    context: Arc<Context>,
    rooms: Arc<Mirror<NoticeRoom>>,
    /// When each authorised `createRoom` under way began, under `{sender} {id}`.
    pending_creations: Records<i64>,
    deliveries: Records<delivery::Delivery>,
    broadcast_states: Records<BroadcastState>,
    broadcast_headings: Records<progress::Heading>,
    /// The rooms that will release themselves, each with the time.
    timed_releases: Arc<Mirror<i64>>,
    /// The members whose tag this process has seen to, as `{room} {user}`.
    tags_checked: moka::sync::Cache<String, ()>,
    /// Rooms whose create event shows that they can never be a notice.
    ordinary: moka::sync::Cache<OwnedRoomId, ()>,
    /// The power levels of notice rooms in which someone has written lately.
    powers: Cache<OwnedRoomId, Arc<Power>>,
    /// Credentials with which the sidecar acts as each user.
    borrowed_tokens: Cache<String, Credentials>,
    rate: limits::MessageRate,
    gate: Arc<appeals::Gate>,
}

impl Notices {
    fn with_empty_caches(context: &Arc<Context>) -> Self {
        let store = &context.store;
        Self {
            rooms: store.mirror("notice_room"),
            pending_creations: store.records("notice_intent"),
            deliveries: store.records("notice_delivery"),
            broadcast_states: store.records("notice_broadcast"),
            broadcast_headings: store.records("notice_heading"),
            timed_releases: store.mirror("notice_release"),
            tags_checked: moka::sync::Cache::new(100_000),
            ordinary: moka::sync::Cache::new(100_000),
            powers: Cache::new(
                "notice_powers",
                10_000,
                Duration::from_secs(20),
                &context.metrics,
            ),
            // Each is valid for five minutes.
            borrowed_tokens: Cache::new(
                "notice_tokens",
                1000,
                Duration::from_secs(120),
                &context.metrics,
            ),
            rate: limits::MessageRate::default(),
            gate: appeals::Gate::new(context),
            context: context.clone(),
        }
    }

    /// The settings in force.
    pub fn settings(&self) -> Arc<Settings> {
        self.context.settings()
    }

    /// Whether the room is on record as a genuine notice. This asks nobody.
    pub fn is_known_notice(&self, room: &RoomId) -> bool {
        self.rooms
            .get(room.as_str())
            .is_some_and(|record| record.genuine)
    }

    /// Every genuine notice on record with its room ID, oldest first.
    pub fn known_notices(&self) -> Vec<(String, Arc<NoticeRoom>)> {
        let mut rooms = self.rooms.entries();
        rooms.retain(|(_, record)| record.genuine);
        rooms.sort_by_key(|(_, record)| record.created_at);
        rooms
    }

    /// The credentials from `Homeserver::act_as`, which are kept for a while.
    async fn credentials_of(&self, user: &str) -> Result<Credentials> {
        let login = self.context.homeserver.act_as(user);
        self.borrowed_tokens.get_or(user, login).await
    }

    /// Changes the record of a notice room, if it has one.
    async fn change_record(&self, room: &RoomId, change: impl Fn(&mut NoticeRoom)) -> Result<()> {
        let apply = |stored: Option<NoticeRoom>| {
            let mut record = stored?;
            change(&mut record);
            Some(record)
        };
        self.rooms.update(room.as_str(), apply).await?;
        Ok(())
    }

    /// Stores that a recipient is in the room. Their join stands if this fails.
    async fn note_join(&self, room: &RoomId) {
        let record = self.rooms.get(room.as_str());
        if record.is_none_or(|record| record.joined_at.is_some()) {
            return;
        }
        let stored = self.change_record(room, |record| record.joined_at = Some(now_ms()));
        if let Err(error) = stored.await {
            tracing::debug!(%room, %error, "a notice is not on record as joined");
        }
    }

    fn count_decision(&self, decision: &'static str) {
        self.context.metrics.decision("notices", decision);
    }
}

impl KnowsRooms for Notices {
    fn is_official(&self, room: &RoomId) -> bool {
        self.is_known_notice(room)
    }
}
