//! Reports as rooms (MSC4226).
//!
//! A report arrives from a client's Report button (`intake`) or as the proposal's `createRoom` call
//! (`create_request`). A durable job then makes its room (`room`). Report rooms that other servers
//! have made are checked as they are shown to clients (`incoming`).

mod audience;
mod checks;
mod create_request;
mod feature;
mod hiding;
mod incoming;
mod intake;
mod mixin;
mod room;
mod settings;
mod summary;
mod support;

use std::{sync::Arc, time::Duration};

use ruma_common::RoomId;
use serde::{Deserialize, Serialize};

pub use settings::Settings;

use crate::{
    context::Context,
    homeserver::{Cache, Creation},
    matrix::Result,
    room_roles::KnowsRooms,
    store::{Mirror, Records},
};

/// A report that has been accepted, and how far its room has got. The reason is in its job alone.
#[derive(Clone, Serialize, Deserialize)]
pub struct Report {
    pub reporter: String,
    pub kind: mixin::Kind,
    pub entity: String,
    pub moderators: Vec<String>,
    pub created_at: i64,
    pub creation: Creation,
    /// Whether the room has its summary and its reporter.
    #[serde(rename = "is_open")]
    is_ready: bool,
}

/// The feature: its records and caches.
pub struct Reports {
    context: Arc<Context>,
    reports: Records<Report>,
    /// By reporter: the time and ID of each report of the last hour.
    quotas: Records<Vec<(i64, String)>>,
    /// The rooms that the service account has made, each with its report's ID.
    own_rooms: Arc<Mirror<String>>,
    /// By room: the users from whom it is hidden as suspicious.
    hidden: Arc<Mirror<Vec<String>>>,
    /// What has been verified about reports that were made elsewhere.
    verified: Records<incoming::Verified>,
    /// By server: the report moderators that its support file names.
    published_moderators: Cache<String, Arc<[String]>>,
}

impl Reports {
    fn with_empty_caches(context: &Arc<Context>) -> Self {
        let store = &context.store;
        Self {
            reports: store.records("report"),
            quotas: store.records("report_quota"),
            own_rooms: store.mirror("report_room"),
            hidden: store.mirror("hidden_report"),
            verified: store.records("report_proof"),
            published_moderators: Cache::new(
                "support_files",
                1000,
                Duration::from_secs(300),
                &context.metrics,
            ),
            context: context.clone(),
        }
    }

    /// The settings in force.
    pub fn settings(&self) -> Arc<Settings> {
        self.context.settings()
    }

    /// Whether reports become rooms, which they do once the server has moderators.
    pub fn is_on(&self) -> bool {
        !self.settings().moderators.is_empty()
    }

    /// Whether the service account has made this room for a report.
    pub fn is_own_room(&self, room: &RoomId) -> bool {
        self.own_rooms.contains(room.as_str())
    }

    /// Every report, oldest first.
    pub async fn all(&self) -> Result<Vec<Report>> {
        let mut reports: Vec<_> = self
            .reports
            .list("")
            .await?
            .into_iter()
            .map(|(_, report)| report)
            .collect();
        reports.sort_by_key(|report| report.created_at);
        Ok(reports)
    }

    fn count_decision(&self, decision: &'static str) {
        self.context.metrics.decision("reports", decision);
    }
}

impl KnowsRooms for Reports {
    fn is_official(&self, room: &RoomId) -> bool {
        self.is_own_room(room)
    }
}
