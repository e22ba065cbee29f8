//! Moderation policy lists: shared ban lists that the service account follows.
//!
//! One process reads the lists into the store, and every process enforces the stored copy:
//!
//! - `follow` runs the reading. `watch` hears of changes and puts them in each list's `inbox`, from
//!   which its `reader` brings the copy in `stored` up to date.
//! - `snapshot` arranges the copy for lookups, with `index`, `breadth` and `subject`.
//! - `invites` refuses listed senders' invites. Their events are silenced by whoever asks `ban_on`.
//! - `local_bans` has a burst of rules against this server's users wait for an admin.
//! - `unbans` spares those whom a list takes out of its own bans.
//! - `blocks` has the rooms in `wanted` blocked, as far as `quota` allows.
//! - `review`, `search` and `doctor` show all this to admins.
//! - `confirm` takes their word on what waits.
//! - `pause` switches a list off and on.

mod blocks;
mod breadth;
mod confirm;
mod doctor;
mod feature;
mod follow;
mod inbox;
mod index;
mod invites;
mod local_bans;
mod pause;
mod quota;
mod reader;
mod review;
mod rule;
mod search;
mod settings;
mod snapshot;
mod stored;
mod subject;
mod unbans;
mod wanted;
mod watch;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use arc_swap::ArcSwapOption;
use ruma_common::OwnedRoomId;
use tokio::{sync::Mutex, time::Instant};

pub use confirm::{Alert, Confirmed, WaitingBan};
pub use review::{ListStatus, Matches, RuleView};
pub use search::FoundRules;

use crate::{
    context::Context,
    matrix::{MINUTE_MS, Result, now_ms},
    rewrite::off_thread,
    sender_rules::{KnowsSenders, Listing},
    store::Mirror,
};
use quota::Quota;
use settings::Settings;
use snapshot::{Snapshot, Sources};
use stored::{StoredLists, counted_mirror};

/// The least time between two snapshots, in which further changes gather.
const MIN_PAUSE: Duration = Duration::from_millis(100);

/// The feature. It holds the stored copy of the lists, and the snapshot that requests consult.
pub struct Policy {
    context: Arc<Context>,
    stored: StoredLists,
    /// By the list's name.
    quotas: Arc<Mirror<Quota>>,
    /// Counts the changes to `quotas`.
    quota_version: tokio::sync::watch::Sender<u64>,
    /// The room to which each alias in a room rule first led.
    aliases: Arc<Mirror<OwnedRoomId>>,
    /// Empty until it is first needed, so that most commands never index the rules.
    snapshot: ArcSwapOption<Snapshot>,
    /// These three repeat facts about `snapshot`, for requests to read at no cost.
    has_snapshot: AtomicBool,
    has_bans: AtomicBool,
    has_indirect_room_rules: AtomicBool,
    /// Held while a snapshot is made, so that an older one never replaces a newer one.
    indexing: Mutex<()>,
    /// Held while rules are stored, so that the blocks which they ask for are counted together.
    storing: Mutex<()>,
}

/// The actor in the audit log for what a list has caused.
fn audit_actor(list: &str) -> String {
    format!("policy:{list}")
}

/// Waits until the clock shows this time, which may be set meanwhile. Without one it never returns.
async fn reach(time: Option<i64>) {
    let Some(time) = time else {
        return std::future::pending().await;
    };
    while now_ms() < time {
        let left = (time - now_ms()).clamp(1, MINUTE_MS);
        tokio::time::sleep(Duration::from_millis(left.unsigned_abs())).await;
    }
}

impl Policy {
    fn with_empty_caches(context: &Arc<Context>) -> Self {
        let quota_version = tokio::sync::watch::Sender::new(0);
        Self {
            stored: StoredLists::new(&context.store),
            quotas: counted_mirror(&context.store, "policy_quota", &quota_version),
            quota_version,
            aliases: context.store.mirror("policy_alias"),
            snapshot: ArcSwapOption::empty(),
            has_snapshot: AtomicBool::new(false),
            has_bans: AtomicBool::new(false),
            has_indirect_room_rules: AtomicBool::new(false),
            indexing: Mutex::default(),
            storing: Mutex::default(),
            context: context.clone(),
        }
    }

    fn settings(&self) -> Arc<Settings> {
        self.context.settings()
    }

    /// Puts a snapshot in force.
    fn publish(&self, snapshot: Snapshot) -> Arc<Snapshot> {
        let snapshot = Arc::new(snapshot);
        let old = self.snapshot.swap(Some(snapshot.clone()));
        self.has_bans.store(snapshot.has_bans(), Ordering::Release);
        self.has_indirect_room_rules
            .store(snapshot.has_indirect_room_rules(), Ordering::Release);
        self.has_snapshot.store(true, Ordering::Release);
        self.context.sender_rules.note_change();
        if let Some(old) = old {
            tokio::task::spawn_blocking(move || drop(old));
        }
        snapshot
    }

    /// Makes a snapshot on this thread. That is for a command, or a server that is not yet serving.
    fn index_now(&self) -> Arc<Snapshot> {
        self.publish(Sources::gather(&self.context, &self.stored).into_snapshot())
    }

    /// The snapshot in force.
    fn snapshot(&self) -> Arc<Snapshot> {
        let snapshot = self.snapshot.load_full();
        snapshot.unwrap_or_else(|| self.index_now())
    }

    /// A snapshot that has every change which this process knows of.
    async fn fresh_snapshot(&self) -> Result<Arc<Snapshot>> {
        let _indexing = self.indexing.lock().await;
        let version = *self.stored.version.borrow();
        if let Some(snapshot) = self.snapshot.load_full()
            && snapshot.version == version
            && Arc::ptr_eq(&snapshot.settings, &self.settings())
        {
            return Ok(snapshot);
        }
        let sources = Sources::gather(&self.context, &self.stored);
        let snapshot = off_thread(usize::MAX, move || sources.into_snapshot()).await?;
        Ok(self.publish(snapshot))
    }

    /// Makes a new snapshot after each change, reload and expiry, for as long as the process lives.
    async fn keep_indexing(self: Arc<Self>) {
        let failing = self.context.metrics.add_gauge(
            "policy_lists_failing",
            "Policy lists that have a problem, or have never been read",
        );
        let (mut changes, mut reloads) = (self.stored.version.subscribe(), self.context.reloads());
        loop {
            let (started, mut next_expiry) = (Instant::now(), None);
            if let Ok(snapshot) = self.fresh_snapshot().await {
                next_expiry = snapshot.next_expiry;
                let records = snapshot.lists.iter().map(|list| &list.record);
                let count = records.filter(|it| it.problem.is_some() || it.read_at.is_none());
                failing.set(count.count() as i64);
            }
            // However often a list changes, indexing takes at most a fifth of one core.
            tokio::time::sleep(MIN_PAUSE.max(4 * started.elapsed())).await;
            tokio::select! {
                _ = changes.changed() => {}
                _ = reloads.changed() => {}
                // This counts as a change, so that blocks end with their rules.
                () = reach(next_expiry) => self.stored.version.send_modify(|it| *it += 1),
            }
        }
    }
}

impl KnowsSenders for Policy {
    fn has_bans(&self) -> bool {
        if !self.has_snapshot.load(Ordering::Acquire) {
            return self.snapshot().has_bans();
        }
        self.has_bans.load(Ordering::Acquire)
    }

    fn ban_on(&self, user: &str) -> Option<Listing> {
        if !self.has_bans() {
            return None;
        }
        // A rule that matches such an admin is set aside only when the staff are next read.
        let ban = self.snapshot().ban_on(user, |list| self.is_paused(list));
        ban.filter(|_| !self.context.homeserver.was_seen_as_admin(user))
    }
}
