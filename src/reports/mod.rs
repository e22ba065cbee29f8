//! Reports as rooms (MSC4226).

mod audience;
mod checks;
mod incoming;
mod intake;
mod mixin;
mod proposed;
mod room;
mod summary;
mod support;

use std::{sync::Arc, time::Duration};

use ruma_common::RoomId;
use serde::{Deserialize, Serialize};

pub use intake::Subject;
pub use proposed::is_report_request;

use crate::{
    context::Context,
    homeserver::{Cache, Creation},
    matrix::{DAY_MS, Result},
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
    is_open: bool,
}

/// Whether a room of the service account's is known to be another feature's.
type Foreign = Box<dyn Fn(&RoomId) -> bool + Send + Sync>;

pub struct Reports {
    context: Arc<Context>,
    is_foreign: Foreign,
    reports: Records<Report>,
    /// By reporter: the time and ID of each report of the last hour.
    quotas: Records<Vec<(i64, String)>>,
    /// The rooms that the service account has made, each with its report's ID.
    own_rooms: Arc<Mirror<String>>,
    /// By room: the users from whom it is hidden as suspicious.
    hidden: Arc<Mirror<Vec<String>>>,
    proofs: Records<incoming::Proof>,
    /// By server: the report moderators that its support file names.
    published: Cache<String, Arc<[String]>>,
}

impl Reports {
    pub fn new(context: &Arc<Context>, is_foreign: Foreign) -> Arc<Self> {
        let store = &context.store;
        Arc::new(Self {
            is_foreign,
            reports: store.records("report"),
            quotas: store.records("report_quota"),
            own_rooms: store.mirror("report_room"),
            hidden: store.mirror("hidden_report"),
            proofs: store.records("report_proof"),
            published: Cache::new("support_files", 1000, Duration::from_secs(300), &context.metrics),
            context: context.clone(),
        })
    }

    pub async fn tidy(&self) -> Result<()> {
        self.quotas.prune(DAY_MS, i64::MAX).await?;
        self.proofs.prune(i64::MAX / 2, 100_000).await?;
        self.hidden.prune(365 * DAY_MS, 100_000).await
    }

    pub fn is_on(&self) -> bool {
        !self.context.config().reports.moderators.is_empty()
    }

    pub fn is_own_room(&self, room: &RoomId) -> bool {
        self.own_rooms.contains(room.as_str())
    }

    pub fn count(&self) -> usize {
        self.own_rooms.len()
    }

    /// Oldest first.
    pub async fn all(&self) -> Result<Vec<Report>> {
        let mut reports: Vec<_> =
            self.reports.list("").await?.into_iter().map(|(_, report)| report).collect();
        reports.sort_by_key(|report| report.created_at);
        Ok(reports)
    }

    fn decided(&self, decision: &'static str) {
        self.context.metrics.decision("reports", decision);
    }
}
