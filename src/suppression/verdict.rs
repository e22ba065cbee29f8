//! The stored verdicts. Each event has at most one, which every route, device and replica reads.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::RwLock;
use ruma_common::OwnedRoomId;
use serde::{Deserialize, Serialize};

use super::detect::Reason;
use crate::{
    matrix::{DAY_MS, Result},
    store::{Mirror, Store},
};

const KEPT_MS: i64 = 30 * DAY_MS;
const MAX_VERDICTS: usize = 250_000;

/// What was decided about an event on which a detector fired.
#[derive(Clone, Serialize, Deserialize)]
pub struct Verdict {
    pub room: OwnedRoomId,
    /// When the event arrived.
    pub at: i64,
    /// The detector that fired. It is `None` if the event notifies all the same, as when its sender
    /// is exempt or a lookup failed.
    pub reason: Option<Reason>,
    /// The users whom it notifies all the same. A later change of power or settings leaves this as it is.
    pub spared: Vec<String>,
    /// Present where the event is spam for these users alone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub only_for: Option<Vec<String>>,
}

impl Verdict {
    /// Whether the event must not notify this user.
    pub fn silences(&self, user: &str) -> bool {
        let lists_user = |users: &Vec<String>| users.iter().any(|other| other == user);
        self.reason.is_some()
            && !lists_user(&self.spared)
            && self.only_for.as_ref().is_none_or(lists_user)
    }
}

/// The suppressed events of one room.
#[derive(Clone, Copy)]
pub struct RoomSpam {
    pub events: usize,
    /// No event among them arrived before this time.
    pub earliest: i64,
}

type ByRoom = HashMap<OwnedRoomId, RoomSpam>;

fn add_to_index(index: &mut ByRoom, verdict: &Verdict) {
    let spam = index.entry(verdict.room.clone()).or_insert(RoomSpam {
        events: 0,
        earliest: verdict.at,
    });
    spam.events += 1;
    spam.earliest = spam.earliest.min(verdict.at);
}

fn remove_from_index(index: &mut ByRoom, verdict: &Verdict) {
    let Some(spam) = index.get_mut(&verdict.room) else {
        return;
    };
    spam.events -= 1;
    if spam.events == 0 {
        index.remove(&verdict.room);
    }
}

/// All verdicts, in memory and in the store.
pub struct Verdicts {
    by_event: Arc<Mirror<Verdict>>,
    by_room: Arc<RwLock<ByRoom>>,
    pruning: tokio::sync::Mutex<()>,
}

impl Verdicts {
    /// Follows the verdicts in the store, and indexes them by room.
    pub fn new(store: &Store) -> Self {
        let by_room = Arc::<RwLock<ByRoom>>::default();
        let index = by_room.clone();
        let by_event =
            store.observed_mirror("verdict", move |_, old: Option<&Arc<Verdict>>, new| {
                let mut index = index.write();
                if let Some(new) = new.filter(|new| new.reason.is_some()) {
                    add_to_index(&mut index, new);
                }
                if let Some(old) = old.filter(|old| old.reason.is_some()) {
                    remove_from_index(&mut index, old);
                }
            });
        Self {
            by_event,
            by_room,
            pruning: tokio::sync::Mutex::default(),
        }
    }

    /// How many verdicts there are.
    pub fn len(&self) -> usize {
        self.by_event.len()
    }

    /// The verdict on the event with this ID, if it has one.
    pub fn get(&self, event: &str) -> Option<Arc<Verdict>> {
        self.by_event.get(event)
    }

    /// `None` for a room in which nothing is suppressed.
    pub fn spam_in(&self, room: &str) -> Option<RoomSpam> {
        self.by_room.read().get(room).copied()
    }

    /// Drops old verdicts, until at most four fifths of `MAX_VERDICTS` are left.
    pub async fn prune(&self) -> Result<()> {
        match self.pruning.try_lock() {
            Ok(_pruning) => {
                self.by_event
                    .prune(KEPT_MS, (MAX_VERDICTS / 5 * 4) as i64)
                    .await
            }
            Err(_) => Ok(()),
        }
    }

    /// Records a verdict, unless the event has one. It is in force here before the store has it.
    pub async fn record(&self, event: &str, verdict: Verdict) {
        if self.len() >= MAX_VERDICTS && self.prune().await.is_err() {
            return;
        }
        if self.get(event).is_none() {
            self.by_event.assume(event, Some(verdict.clone()));
        }
        if let Err(error) = self.by_event.settle(event, verdict).await {
            tracing::warn!(%error, "a verdict holds in this process only");
        }
    }
}
