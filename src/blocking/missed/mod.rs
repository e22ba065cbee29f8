//! Tells clients what they missed because a room was blocked or deleted.
//!
//! When `hide` takes a blocked room out of a sync, the client's token still moves past the room's
//! events, so Synapse never sends them again. And once Synapse has purged a room, it has no leave
//! event to send. This module makes up for both.
//!
//! It records a *range* of sync tokens that lack something, and adds what is missing to every sync
//! that starts from a token in that range. For example, with numbers for tokens:
//!
//! - A sync from 10 to 12 has a blocked room taken out. A range starts at 12. It is *open*: it has
//!   no end, and so covers every later token.
//! - At 20 the room is unblocked. The sidecar writes account data, which advances Synapse's tokens
//!   to 21, and *ends* the range there.
//! - A sync from 20 is in the range, so it gets the room's events since 10. Its new token is 21 or
//!   later, which is outside the range, so the next sync is an ordinary one.
//!
//! Delivering changes no record, so a client that repeats a token is told again.
//!
//! What a range lacks is a *gap* (a room's events, in `/sync`), a *restart* (the same in sliding
//! sync, which has to start afresh) or a *leave* (of a deleted room).
//!
//! - `list` has the ranges of one user, `index` sums up those of all users, and `ending` ends them.
//! - `request` runs before a sync is forwarded, and `reply` after it. `caller` finds out whose it
//!   is.
//! - `catch_up` fetches a gap, `leave` makes a leave event, and `entry` puts either in the reply.

mod caller;
mod catch_up;
mod ending;
mod entry;
mod index;
mod leave;
mod list;
mod reply;
mod request;

use std::{sync::Arc, time::Duration};

use http::StatusCode;
use parking_lot::Mutex;
use ruma_common::RoomId;

use super::Blocking;
use crate::{
    homeserver::{Identity, Viewer},
    json::{self, Json},
    matrix::{DAY_MS, Error, Result, SyncPosition, digest},
    store::{Mirror, Store},
};
use index::RangeIndex;
use list::{Kind, MissedList, SyncStep};

/// Existing stores hold the records under this name.
const RECORD_KIND: &str = "sync_debt";
/// How long a user's record is kept after its last change.
pub const KEPT_MS: i64 = 90 * DAY_MS;
const MAX_USERS: i64 = 1_000_000;

/// Something that has gone wrong for a device in the last minute.
///
/// A sync that lacks something is normally made to return at once. After one of these, that would
/// make the client sync in a tight loop, so its syncs wait as long as they ask.
#[derive(Clone, Copy, PartialEq)]
enum Trouble {
    /// The device's ranges could not be ended in time. This has the effect of `TokensStandStill`,
    /// but only until they have been ended.
    RangeNotEnded,
    /// A reply that delivered something did not advance the token. Updates are still delivered, and
    /// may come more than once.
    TokensStandStill,
    /// A call to Synapse for what was missed has failed. Nothing is delivered meanwhile.
    LookupFailed,
}

/// What all users' clients have missed.
pub struct MissedUpdates {
    by_user: Arc<Mirror<MissedList>>,
    index: Arc<Mutex<RangeIndex>>,
    /// Held while ranges are ended, so that many syncs move Synapse's tokens on only once.
    ending: tokio::sync::Mutex<()>,
    /// The fingerprints of credentials whose `whoami` has lately been slow or has failed.
    unidentified: moka::sync::Cache<String, ()>,
    /// The fingerprints of credentials that Synapse has lately refused in a call for what was missed.
    refused: moka::sync::Cache<String, ()>,
    /// By user and device.
    troubles: moka::sync::Cache<(String, String), Trouble>,
}

/// A cache whose entries last a minute.
fn short_lived_cache<K, V>() -> moka::sync::Cache<K, V>
where
    K: std::hash::Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    moka::sync::Cache::builder()
        .max_capacity(100_000)
        .time_to_live(Duration::from_secs(60))
        .build()
}

impl MissedUpdates {
    /// Makes the mirror of the stored records, and keeps the index in step with it.
    pub fn new(store: &Store) -> Self {
        let index = Arc::<Mutex<RangeIndex>>::default();
        let observed = index.clone();
        let by_user = store.observed_mirror::<MissedList>(RECORD_KIND, move |_, old, new| {
            let mut index = observed.lock();
            if let Some(old) = old {
                index.remove(old);
            }
            if let Some(new) = new {
                index.add(new);
            }
        });
        Self {
            by_user,
            index,
            ending: tokio::sync::Mutex::default(),
            unidentified: short_lived_cache(),
            refused: short_lived_cache(),
            troubles: short_lived_cache(),
        }
    }

    /// Drops the records of users who have missed nothing for a long time.
    pub async fn tidy(&self) -> Result<()> {
        self.by_user.prune(KEPT_MS, MAX_USERS).await
    }

    /// Notes that a room of this user has been purged.
    pub async fn add_leave(&self, user: &str, room: &RoomId, reason: Option<&str>) -> Result<()> {
        let add = |list: Option<MissedList>| {
            let mut list = list.unwrap_or_default();
            list.add_leave(room, reason);
            Some(list)
        };
        let outcome = self.by_user.update(user, add).await;
        if outcome.is_err() {
            let known = self.by_user.get(user).map(Arc::unwrap_or_clone);
            self.by_user.assume(user, add(known));
        }
        outcome.map(drop)
    }

    /// Writes to the store only if something changes. A sync must not fail or wait long because
    /// of the store, so the change can hold in memory first.
    async fn change_or_remember(&self, user: &str, change: impl FnOnce(&mut MissedList)) {
        let before = self.by_user.get(user).unwrap_or_default();
        let mut after = MissedList::clone(&before);
        change(&mut after);
        if after == *before {
            return;
        }
        let difference = before.difference_to(&after);
        let apply = move |list: Option<MissedList>| {
            let mut list = list.unwrap_or_default();
            list.apply(&difference);
            (!list.entries().is_empty()).then_some(list)
        };
        self.by_user.update_or_assume(user, apply).await;
    }

    fn trouble(&self, caller: &Identity, viewer: &Viewer) -> Option<Trouble> {
        if self.refused.contains_key(viewer.credentials.fingerprint()) {
            return Some(Trouble::LookupFailed);
        }
        self.troubles
            .get(&(caller.user().to_owned(), caller.device_id.clone()))
    }

    fn set_trouble(&self, caller: &Identity, trouble: Trouble) {
        self.troubles.insert(
            (caller.user().to_owned(), caller.device_id.clone()),
            trouble,
        );
    }
}

/// The error at which a client of sliding sync starts afresh.
fn unknown_position() -> Error {
    Error::refused(StatusCode::BAD_REQUEST, "M_UNKNOWN_POS", "Unknown position")
}

/// The token that a sync of either kind starts from.
fn token_of(viewer: &Viewer) -> Option<String> {
    let name = if viewer.connection.is_some() {
        "pos"
    } else {
        "since"
    };
    viewer.parameter(name).map(Into::into)
}

/// The position of the token that a reply to either kind of sync gives.
fn next_position(viewer: &Viewer, reply: &[u8]) -> SyncPosition {
    let key = if viewer.connection.is_some() {
        "pos"
    } else {
        "next_batch"
    };
    let token = json::first_member(reply, key);
    SyncPosition::of(&token.and_then(Json::as_str).unwrap_or_default())
}

/// The `Kind::Restart` that stands for this sliding sync connection. It is `None` for `/sync`.
fn restart_of(caller: &Identity, viewer: &Viewer) -> Option<Kind> {
    let connection = digest([viewer.connection.as_ref()?]);
    Some(Kind::Restart {
        device: caller.device_id.clone(),
        connection,
    })
}

impl Blocking {
    /// Whether any sync could need `prepare_sync` and `complete_sync`.
    pub fn has_missed_updates(&self) -> bool {
        !self.missed.by_user.is_empty()
    }

    /// Notes that these rooms are being taken out of a sync's reply.
    pub(super) async fn note_withheld(
        &self,
        viewer: &Viewer,
        reply: &[u8],
        rooms: &[&RoomId],
    ) -> Result<()> {
        if rooms.is_empty() {
            return Ok(());
        }
        let caller = self
            .context
            .homeserver
            .identify(&viewer.credentials)
            .await?;
        let (token, restart) = (token_of(viewer), restart_of(&caller, viewer));
        let next = next_position(viewer, reply);
        let step = SyncStep {
            device: &caller.device_id,
            since: token.as_deref(),
            next,
        };
        let note = |list: &mut MissedList| {
            for room in rooms {
                match &restart {
                    Some(restart) => list.add_restart(room, restart),
                    None => list.add_gap(room, step),
                }
            }
        };
        self.missed.change_or_remember(caller.user(), note).await;
        Ok(())
    }
}
