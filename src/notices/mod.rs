//! Server notice rooms (MSC4279): rooms in which the server's staff speak to one user, who cannot
//! leave until they allow it.
//!
//! `feature` connects this folder to the pipeline, and is the place to start reading.

mod appeals;
mod broadcast;
mod create;
mod feature;
mod forgery;
mod forward;
mod genuine;
mod leave;
mod limits;
mod paths;
mod recipients;
mod settings;
mod tag;

use std::{sync::Arc, time::Duration};

use ruma_common::{OwnedRoomId, RoomId};
use serde::{Deserialize, Serialize};

pub use broadcast::{Broadcast, Outcome};
pub use create::Preset;
pub use leave::leave_rule;

pub use settings::Settings;

use crate::{
    context::Context,
    homeserver::{Cache, Credentials},
    matrix::{Power, Result},
    room_roles::KnowsRooms,
    store::{Mirror, Records},
};

/// A local room that has the notice type, and the judgement on it.
#[derive(Clone, Serialize, Deserialize)]
pub struct NoticeRoom {
    pub genuine: bool,
    pub sender: String,
    pub recipient: Option<String>,
    pub created_at: i64,
}

/// The feature, with its records and caches.
pub struct Notices {
    context: Arc<Context>,
    rooms: Arc<Mirror<NoticeRoom>>,
    /// When each authorised `createRoom` under way began, under `{sender} {id}`.
    pending_creations: Records<i64>,
    deliveries: Records<broadcast::Delivery>,
    /// Rooms whose create event shows that they can never be a notice.
    ordinary: moka::sync::Cache<OwnedRoomId, ()>,
    /// The power levels of notice rooms in which someone has written lately.
    powers: Cache<OwnedRoomId, Arc<Power>>,
    /// Tokens that the service account has asked for, to act as the user.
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

    /// Credentials with which the service account acts as a local user. Synapse applies the service
    /// account's consent and rate limits to them, and the user's suspension and lock.
    async fn credentials_of(&self, user: &str) -> Result<Credentials> {
        let login = self.context.homeserver.act_as(user);
        self.borrowed_tokens.get_or(user, login).await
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
