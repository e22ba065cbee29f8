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
mod doctor;
mod evidence;
mod feature;
mod fingerprint;
mod holds;
mod ingress;
mod judge;
mod markers;
mod member_names;
mod members;
mod mentions;
mod new_event;
#[cfg(test)]
mod ordinary_day;
mod power_levels;
mod push_rule;
mod pushers;
mod relay;
mod repeats;
mod reply;
mod room_changes;
mod rule_delivery;
mod seal;
mod settings;
mod shown_events;
mod sync_edits;
mod sync_filter;
mod sync_history;
mod unsearched_texts;
mod verdict;
mod visible_html;
mod windows;

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use moka::policy::EvictionPolicy;
use ruma_common::OwnedRoomId;
use tokio::{
    sync::Semaphore,
    time::{Instant, timeout_at},
};

use relay::NOTIFY_PATH;
pub use settings::Settings;

use crate::{
    context::Context,
    homeserver::{Cache, Credentials, Identity},
    store::{Mirror, Records},
};

const MINUTE: Duration = Duration::from_secs(60);
const MAX_CACHED: u64 = 100_000;

pub struct Suppression {
    context: Arc<Context>,
    verdicts: verdict::Verdicts,
    holds: Arc<holds::Holds>,
    windows: Arc<windows::Windows>,
    members: Arc<members::Members>,
    power_levels: Arc<power_levels::PowerLevels>,
    room_changes: Arc<room_changes::RoomChanges>,
    /// Events that this process has judged lately, whatever the verdict.
    judged: moka::sync::Cache<String, ()>,
    unsearched_texts: unsearched_texts::UnsearchedTexts,
    /// The rooms in which an event was let through in the last minute.
    let_through: moka::sync::Cache<OwnedRoomId, ()>,
    /// Bounds on the judging of events that are first seen in a reply.
    late_verdicts_waiting: Arc<Semaphore>,
    late_verdicts_running: Semaphore,

    history: sync_history::SyncHistory,
    late_rule_reads: rule_delivery::LateRuleReads,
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
    fn with_empty_caches(context: &Arc<Context>) -> Self {
        let (store, metrics) = (&context.store, &context.metrics);
        let (members, power_levels) = (
            members::Members::new(context),
            power_levels::PowerLevels::new(context),
        );
        Self {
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
            unsearched_texts: Default::default(),
            let_through: moka::sync::Cache::builder()
                .max_capacity(MAX_CACHED)
                .time_to_live(MINUTE)
                .build(),
            late_verdicts_waiting: Arc::new(Semaphore::new(10_000)),
            late_verdicts_running: Semaphore::new(32),
            history: sync_history::SyncHistory::default(),
            late_rule_reads: Default::default(),
            filters: Cache::new("filters", MAX_CACHED, 24 * 60 * MINUTE, metrics),
            threads: moka::sync::Cache::new(MAX_CACHED),
            rule_off_for: store.mirror("push_rule_off"),
            seal: tokio::sync::OnceCell::new(),
            pushed_events: Cache::weighed("pushed_events", 16 << 20, MINUTE, metrics, Bytes::len),
            deferred_pushes: store.records("deferred_push"),
            deferred_places: Arc::new(Semaphore::new(deferred_push::MAX_DEFERRED)),
            context: context.clone(),
        }
    }

    /// The settings in force.
    pub fn settings(&self) -> Arc<Settings> {
        self.context.settings()
    }

    pub fn is_enforcing(&self) -> bool {
        self.settings().is_enforcing()
    }

    pub fn concerns_room(&self, room: &str) -> bool {
        self.verdicts.spam_in(room).is_some()
    }

    /// The caller, if Synapse names them in time. A slow lookup goes on, for their next request.
    async fn identify_by(
        &self,
        deadline: Instant,
        credentials: &Credentials,
    ) -> Option<Arc<Identity>> {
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
