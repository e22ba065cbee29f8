//! Notification suppression (MSC4184).
//!
//! An event is judged once, as it passes on its way in (`ingress`), and the verdict is stored.
//! Markers, counts and the push relay all read that verdict (`verdict`).

mod counts;
mod detect;
mod holds;
mod ingress;
mod ledger;
mod markers;
mod mentions;
#[cfg(test)]
mod ordinary_day;
mod push_rule;
mod pushers;
mod relay;
mod roster;
mod seal;
mod verdict;
mod windows;

use std::{sync::Arc, time::Duration};

use ruma_common::{OwnedRoomId, RoomId};

pub use push_rule::RuleRoute;
pub use relay::NOTIFY_PATH;

use crate::{
    config::Mode,
    context::Context,
    matrix::{Result, server_of},
};

/// Whether a room is one in which nothing is ever suppressed.
type Exempt = Box<dyn Fn(&RoomId) -> bool + Send + Sync>;

pub struct Suppression {
    context: Arc<Context>,
    is_exempt: Exempt,
    verdicts: verdict::Verdicts,
    holds: Arc<holds::Holds>,
    windows: Arc<windows::Windows>,
    rosters: roster::Rosters,
    ledgers: ledger::Ledgers,
    /// Events that this process has judged lately, whatever the verdict.
    judged: moka::sync::Cache<String, ()>,
    /// The rooms in which an event was let through in the last minute.
    let_through: moka::sync::Cache<OwnedRoomId, ()>,
    seal: tokio::sync::OnceCell<seal::Seal>,
}

impl Suppression {
    pub fn new(context: &Arc<Context>, is_exempt: Exempt) -> Arc<Self> {
        Arc::new(Self {
            is_exempt,
            verdicts: verdict::Verdicts::new(&context.store),
            holds: holds::Holds::new(&context.store),
            windows: windows::Windows::new(&context.store),
            rosters: roster::Rosters::new(&context.metrics),
            ledgers: ledger::Ledgers::default(),
            judged: moka::sync::Cache::builder()
                .max_capacity(100_000)
                .eviction_policy(moka::policy::EvictionPolicy::lru())
                .build(),
            let_through: moka::sync::Cache::builder()
                .max_capacity(100_000)
                .time_to_live(Duration::from_secs(60))
                .build(),
            seal: tokio::sync::OnceCell::new(),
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
                tokio::time::sleep(Duration::from_secs(5)).await;
                suppression.holds.sweep();
                suppression.windows.sweep(std::time::Instant::now());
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
        self.verdicts.latest_in(room).is_some()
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

    /// Notes that a room's members or power levels have changed.
    pub fn room_changed(&self, room: &RoomId) {
        self.rosters.changed(room, Duration::ZERO);
    }

    fn decided(&self, decision: &'static str) {
        self.context.metrics.decision("suppression", decision);
    }
}
