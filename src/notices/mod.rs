//! Server notice rooms (MSC4279).

mod appeals;
mod broadcast;
mod conduct;
mod create;
mod forgery;
mod gate;
mod genuine;
mod leave;
mod lift;

use std::{sync::Arc, time::Duration};

use ruma_common::{OwnedRoomId, RoomId};
use serde::{Deserialize, Serialize};

pub use broadcast::{Broadcast, Outcome};
pub use create::{Preset, is_notice_request};
pub use gate::Pass;
pub use leave::leave_rule;

use crate::{
    context::Context,
    homeserver::Cache,
    matrix::{DAY_MS, Power, Result, names::NOTICE_FLAG},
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

pub struct Notices {
    context: Arc<Context>,
    rooms: Arc<Mirror<NoticeRoom>>,
    /// When each authorised `createRoom` under way began, under `{sender} {id}`.
    intents: Records<i64>,
    deliveries: Records<broadcast::Delivery>,
    /// Rooms whose create event shows that they can never be a notice.
    ordinary: moka::sync::Cache<OwnedRoomId, ()>,
    powers: Cache<OwnedRoomId, Arc<Power>>,
    rate: conduct::Rate,
    gate: Arc<gate::Gate>,
}

impl Notices {
    pub fn new(context: &Arc<Context>) -> Arc<Self> {
        let store = &context.store;
        Arc::new(Self {
            rooms: store.mirror("notice_room"),
            intents: store.records("notice_intent"),
            deliveries: store.records("notice_delivery"),
            ordinary: moka::sync::Cache::new(100_000),
            powers: Cache::new("notice_powers", 10_000, Duration::from_secs(20), &context.metrics),
            rate: conduct::Rate::default(),
            gate: gate::Gate::new(context),
            context: context.clone(),
        })
    }

    /// Starts the work that goes on beside requests.
    pub fn start(self: &Arc<Self>) {
        self.run_broadcasts();
        tokio::spawn(self.gate.clone().recover_lifts());
    }

    pub async fn tidy(&self) -> Result<()> {
        self.intents.prune(30 * DAY_MS, 100_000).await?;
        self.prune_deliveries().await
    }

    /// Whether the room is on record as a genuine notice. This asks nobody.
    pub fn is_known_notice(&self, room: &RoomId) -> bool {
        self.rooms.get(room.as_str()).is_some_and(|record| record.genuine)
    }

    pub fn known_notices(&self) -> Vec<(String, Arc<NoticeRoom>)> {
        let mut rooms = self.rooms.entries();
        rooms.retain(|(_, record)| record.genuine);
        rooms.sort_by_key(|(_, record)| record.created_at);
        rooms
    }

    pub fn count(&self) -> usize {
        self.rooms.len()
    }

    pub fn flags(&self) -> Vec<&'static str> {
        NOTICE_FLAG.advertised(self.context.config().notices.stable_names)
    }

    fn decided(&self, decision: &'static str) {
        self.context.metrics.decision("notices", decision);
    }
}
