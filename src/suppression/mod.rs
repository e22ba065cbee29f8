//! Notification suppression (MSC4184).
//!
//! An event is judged once, as it passes on its way in (`ingress`, `candidate`, `judge`), and the
//! verdict is stored. Markers, counts and the push relay all read that verdict.
//!
//! All of this is advice, so no request waits for it longer than `suppression.max_delay_ms`. What
//! takes longer goes on in the background, and meanwhile the event notifies. Only its push waits.

mod candidate;
mod counts;
mod deferred_push;
mod detect;
mod fingerprint;
mod holds;
mod ingress;
mod judge;
mod markers;
mod member_names;
mod members;
mod mentions;
#[cfg(test)]
mod ordinary_day;
mod power_levels;
mod push_rule;
mod pushers;
mod relay;
mod repeats;
mod room_changes;
mod rule_delivery;
mod seal;
mod shown_events;
mod sync_filter;
mod sync_history;
mod verdict;
mod windows;

use std::{
    sync::{Arc, atomic::AtomicUsize},
    time::Duration,
};

use bytes::Bytes;
use moka::policy::EvictionPolicy;
use ruma_common::{OwnedRoomId, RoomId};
use tokio::{
    sync::Semaphore,
    time::{Instant, sleep, timeout_at},
};

pub use ingress::Sending;
pub use markers::Shown;
pub use push_rule::RuleRoute;
pub use relay::NOTIFY_PATH;
pub use room_changes::Change;

use crate::{
    config::Mode,
    context::Context,
    homeserver::{Cache, Call, Credentials, Identity},
    matrix::{Result, server_of},
    store::{Mirror, Records},
    wire::Response,
};

const MINUTE: Duration = Duration::from_secs(60);
const MAX_CACHED: u64 = 100_000;

/// Something that another feature knows about a room.
type RoomTest = Box<dyn Fn(&RoomId) -> bool + Send + Sync>;

pub struct Suppression {
    context: Arc<Context>,
    /// Whether nothing is ever suppressed in a room.
    is_exempt: RoomTest,
    is_blocked: RoomTest,

    verdicts: verdict::Verdicts,
    holds: Arc<holds::Holds>,
    windows: Arc<windows::Windows>,
    members: Arc<members::Members>,
    power_levels: Arc<power_levels::PowerLevels>,
    room_changes: Arc<room_changes::RoomChanges>,
    /// Events that this process has judged lately, whatever the verdict.
    judged: moka::sync::Cache<String, ()>,
    /// By sender: the words that they have sent without `m.mentions` in the current minute.
    recent_words: moka::sync::Cache<String, Arc<AtomicUsize>>,
    /// The rooms in which an event was let through in the last minute.
    let_through: moka::sync::Cache<OwnedRoomId, ()>,
    /// Bounds on the judging of events that are first seen in a reply.
    late_verdicts_waiting: Arc<Semaphore>,
    late_verdicts_running: Semaphore,

    history: sync_history::SyncHistory,
    filters: Cache<String, sync_filter::SyncFilter>,
    /// The threads of events that notifications have pointed at.
    threads: moka::sync::Cache<String, counts::Thread>,
    /// The users who have switched the push rule off.
    rule_off_for: Arc<Mirror<()>>,

    seal: tokio::sync::OnceCell<seal::Seal>,
    /// Events read for a push, since each recipient's push names the same one.
    pushed_events: Cache<String, Bytes>,
    deferred_pushes: Records<deferred_push::DeferredPush>,
    deferred_places: Arc<Semaphore>,
}

impl Suppression {
    pub fn new(context: &Arc<Context>, is_exempt: RoomTest, is_blocked: RoomTest) -> Arc<Self> {
        let (store, metrics) = (&context.store, &context.metrics);
        let (members, power_levels) =
            (members::Members::new(context), power_levels::PowerLevels::new(context));
        Arc::new(Self {
            is_exempt,
            is_blocked,
            verdicts: verdict::Verdicts::new(store),
            holds: holds::Holds::new(store),
            windows: windows::Windows::new(store),
            room_changes: room_changes::RoomChanges::new(context, &members, &power_levels),
            members,
            power_levels,
            judged: moka::sync::Cache::builder()
                .max_capacity(MAX_CACHED)
                .eviction_policy(EvictionPolicy::lru())
                .build(),
            recent_words: moka::sync::Cache::builder().max_capacity(MAX_CACHED).time_to_live(MINUTE).build(),
            let_through: moka::sync::Cache::builder().max_capacity(MAX_CACHED).time_to_live(MINUTE).build(),
            late_verdicts_waiting: Arc::new(Semaphore::new(10_000)),
            late_verdicts_running: Semaphore::new(32),
            history: sync_history::SyncHistory::default(),
            filters: Cache::new("filters", MAX_CACHED, 24 * 60 * MINUTE, metrics),
            threads: moka::sync::Cache::new(MAX_CACHED),
            rule_off_for: store.mirror("push_rule_off"),
            seal: tokio::sync::OnceCell::new(),
            pushed_events: Cache::weighed("pushed_events", 16 << 20, MINUTE, metrics, Bytes::len),
            deferred_pushes: store.records("deferred_push"),
            deferred_places: Arc::new(Semaphore::new(deferred_push::MAX_DEFERRED)),
            context: context.clone(),
        })
    }

    /// Starts the work that goes on beside requests.
    pub fn start(self: &Arc<Self>) {
        let suppression = self.clone();
        tokio::spawn(async move {
            loop {
                // Read early, so that pushes go on while the store is away.
                if suppression.context.config().suppression.push_relay.is_some() {
                    let _ = suppression.seal().await;
                }
                sleep(Duration::from_secs(5)).await;
                suppression.holds.sweep();
                suppression.windows.sweep(std::time::Instant::now());
            }
        });
        let suppression = self.clone();
        tokio::spawn(async move {
            loop {
                if let Err(error) = suppression.retry_deferred_pushes().await {
                    tracing::debug!(%error, "deferred pushes wait for the store");
                }
                sleep(deferred_push::RETRY_INTERVAL).await;
            }
        });
    }

    pub async fn tidy(&self) -> Result<()> {
        self.verdicts.prune().await
    }

    pub fn count(&self) -> usize {
        self.verdicts.len()
    }

    pub fn is_enforcing(&self) -> bool {
        self.context.config().suppression.mode == Mode::Enforce
    }

    /// Whether any event, or any room's counts, can be known by its ID to need an edit.
    pub fn has_verdicts(&self) -> bool {
        // In this order, since a verdict is stored before its hold ends.
        !self.holds.is_empty() || self.verdicts.len() > 0
    }

    pub fn concerns_room(&self, room: &str) -> bool {
        self.verdicts.spam_in(room).is_some()
    }

    pub fn concerns_event(&self, event: &str) -> bool {
        self.holds.contains(event) || self.verdicts.get(event).is_some()
    }

    pub fn watches_senders(&self) -> bool {
        let settings = &self.context.config().suppression;
        !self.holds.is_empty() || !settings.listed_senders.is_empty() || !settings.listed_servers.is_empty()
    }

    pub fn concerns_sender(&self, user: &str) -> bool {
        self.holds.contains(user)
            || !server_of(user).is_empty() && detect::is_listed(&self.context.config().suppression, user)
    }

    /// Forwards a request that changes a room's members or power levels, and takes the change on.
    pub async fn forward_change(&self, change: Change, call: Call) -> Result<Response> {
        self.room_changes.forward(change, call).await
    }

    /// The caller, if Synapse names them in time. A slow lookup goes on, for their next request.
    async fn identify_by(&self, deadline: Instant, credentials: &Credentials) -> Option<Arc<Identity>> {
        if let Some(caller) = self.context.homeserver.identify_if_known(credentials).await {
            return Some(caller);
        }
        let (context, credentials) = (self.context.clone(), credentials.clone());
        let lookup = tokio::spawn(async move { context.homeserver.identify(&credentials).await });
        timeout_at(deadline, lookup).await.ok()?.ok()?.ok()
    }

    fn decided(&self, decision: &'static str) {
        self.context.metrics.decision("suppression", decision);
    }
}
