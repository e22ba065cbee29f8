//! What suppression keeps, in one group for each part of its work. Every cache here is bounded.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use moka::policy::EvictionPolicy;
use ruma_common::OwnedRoomId;
use tokio::sync::{OnceCell, Semaphore};

use super::{
    counts::{Thread, Undos},
    deferred_push::{DeferredPush, MAX_DEFERRED},
    holds::Holds,
    members::Members,
    newcomers::Newcomers,
    power_levels::PowerLevels,
    room_changes::RoomChanges,
    rule_delivery::LateRuleReads,
    seal::Seal,
    spared::RoomSizes,
    sync_filter::SyncFilter,
    sync_history::SyncHistory,
    unsearched_texts::UnsearchedTexts,
    waiting_callers::WaitingCallers,
    windows::Windows,
};
use crate::{context::Context, homeserver::Cache, store::Records};

const MINUTE: Duration = Duration::from_secs(60);
const MAX_CACHED: u64 = 100_000;
const MAX_PUSHED_EVENT_BYTES: u64 = 16 << 20;
const MAX_LATE_WAITING: usize = 10_000;
const MAX_LATE_RUNNING: usize = 32;

/// The events that are being judged, or lately were.
pub struct Judging {
    pub holds: Arc<Holds>,
    pub windows: Arc<Windows>,
    pub unsearched_texts: UnsearchedTexts,
    /// Events that this process has judged lately, whatever the verdict.
    pub judged: moka::sync::Cache<String, ()>,
    /// The rooms in which `allow_one_per_minute` has let an event notify in the last minute.
    pub let_through: moka::sync::Cache<OwnedRoomId, ()>,
    /// Bounds how many events that were first seen in a reply can wait for a verdict.
    pub late_verdicts_waiting: Arc<Semaphore>,
    /// Bounds how many of those are judged at once.
    pub late_verdicts_running: Semaphore,
}

impl Judging {
    /// Starts empty, and listens to the other replicas.
    pub fn new(context: &Context) -> Self {
        let cache_of_events = moka::sync::Cache::builder().max_capacity(MAX_CACHED);
        let cache_of_rooms = moka::sync::Cache::builder().max_capacity(MAX_CACHED);
        Self {
            holds: Holds::new(&context.store, "hold"),
            windows: Windows::new(&context.store),
            unsearched_texts: UnsearchedTexts::default(),
            judged: cache_of_events
                .eviction_policy(EvictionPolicy::lru())
                .build(),
            let_through: cache_of_rooms.time_to_live(MINUTE).build(),
            late_verdicts_waiting: Arc::new(Semaphore::new(MAX_LATE_WAITING)),
            late_verdicts_running: Semaphore::new(MAX_LATE_RUNNING),
        }
    }
}

/// Copies of the room state that verdicts need.
pub struct RoomState {
    pub members: Arc<Members>,
    pub power_levels: Arc<PowerLevels>,
    pub newcomers: Arc<Newcomers>,
    pub sizes: RoomSizes,
    /// Keeps the members, the power levels and the newcomers current.
    pub changes: Arc<RoomChanges>,
}

impl RoomState {
    /// Starts empty, and listens to the other replicas.
    pub fn new(context: &Arc<Context>) -> Self {
        let members = Members::new(context);
        let power_levels = PowerLevels::new(context);
        let newcomers = Newcomers::new(context);
        let changes = RoomChanges::new(context, &members, &power_levels, &newcomers);
        Self {
            members,
            power_levels,
            newcomers,
            sizes: RoomSizes::new(context),
            changes,
        }
    }
}

/// What one sync leaves for the next.
pub struct SyncState {
    pub history: SyncHistory,
    pub waiting_callers: WaitingCallers,
    pub late_rule_reads: LateRuleReads,
    pub undos: Undos,
    /// Users' stored filters.
    pub filters: Cache<String, SyncFilter>,
    /// The threads of events that notifications have pointed at.
    pub threads: moka::sync::Cache<String, Thread>,
}

impl SyncState {
    /// Starts empty.
    pub fn new(context: &Arc<Context>) -> Self {
        Self {
            history: SyncHistory::default(),
            waiting_callers: WaitingCallers::new(context),
            late_rule_reads: LateRuleReads::default(),
            undos: Undos::new(context),
            filters: Cache::new("filters", MAX_CACHED, 24 * 60 * MINUTE, &context.metrics),
            threads: moka::sync::Cache::new(MAX_CACHED),
        }
    }
}

/// What the push relay works with.
pub struct PushState {
    /// The relay's key, once it has been read from the store.
    pub seal: OnceCell<Seal>,
    /// Events read for a push, since each recipient's push names the same one.
    pub events: Cache<String, Bytes>,
    pub deferred: Records<DeferredPush>,
    /// Bounds how many deferred pushes this process works on.
    pub deferred_permits: Arc<Semaphore>,
}

impl PushState {
    /// Reads nothing from the store yet.
    pub fn new(context: &Context) -> Self {
        let metrics = &context.metrics;
        Self {
            seal: OnceCell::new(),
            events: Cache::weighed(
                "pushed_events",
                MAX_PUSHED_EVENT_BYTES,
                MINUTE,
                metrics,
                Bytes::len,
            ),
            deferred: context.store.records("deferred_push"),
            deferred_permits: Arc::new(Semaphore::new(MAX_DEFERRED)),
        }
    }
}
