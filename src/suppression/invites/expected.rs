//! The invites of a `createRoom` that are known to be a flood before their room is.
//!
//! Synapse delivers each invite as it makes it, and names the room only after the last. If one of
//! them fails, it never does. Such an invite gets its verdict when a reply or a push shows it.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use foldhash::HashMap;
use futures_util::future::BoxFuture;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use super::{flood::Flood, request::NewInvites, window::USERS_PER_MESSAGE};
use crate::{
    matrix::Result,
    store::{Store, Subscriber},
};

const TOPIC: &str = "expected_invites";
const LIFETIME: Duration = Duration::from_secs(86_400);
const MAX_SENDERS: usize = 100;
const MAX_PER_SENDER: usize = 2000;

/// What is now expected of an invite to one user. The other replicas are told the same.
#[derive(Serialize, Deserialize)]
struct Change {
    invitee: String,
    place_in_flood: Option<usize>,
}

struct Expected {
    flood: Flood,
    changed_at: Instant,
}

/// The expected invites of each sender, on all replicas.
pub struct ExpectedVerdicts {
    store: Store,
    by_sender: RwLock<HashMap<String, Expected>>,
    has_any: AtomicBool,
}

impl ExpectedVerdicts {
    /// Starts with none, and listens for those of the other replicas.
    pub fn new(store: &Store) -> Arc<Self> {
        let expected = Arc::new(Self {
            store: store.clone(),
            by_sender: RwLock::default(),
            has_any: AtomicBool::new(false),
        });
        store.subscribe(TOPIC, expected.clone());
        expected
    }

    /// Whether no invite is expected, or was a moment ago.
    pub fn is_empty(&self) -> bool {
        !self.has_any.load(Ordering::Acquire)
    }

    /// Whether an invite of this sender's is expected, or was a moment ago.
    pub fn has_sender(&self, sender: &str) -> bool {
        !self.is_empty() && self.by_sender.read().contains_key(sender)
    }

    /// The number of strangers that the sender has invited up to this one, if that is past the limit.
    pub(super) fn place_in_flood(&self, sender: &str, invitee: &str) -> Option<usize> {
        self.by_sender
            .read()
            .get(sender)?
            .flood
            .get(invitee)
            .copied()
    }

    /// Stops expecting an invite on this replica.
    pub(super) fn remove(&self, sender: &str, invitee: &str) {
        if !self.is_empty()
            && let Some(expected) = self.by_sender.write().get_mut(sender)
        {
            expected.flood.remove(invitee);
        }
    }

    /// Expects these invites, on every replica.
    pub(super) async fn add(&self, sender: &str, flood: Flood) {
        let changes = flood.into_iter().map(|(invitee, place)| Change {
            invitee,
            place_in_flood: Some(place),
        });
        self.publish(sender, changes.collect()).await;
    }

    /// Expects no invite of this request but those in `flood`, on every replica.
    pub(super) async fn replace(&self, request: &NewInvites, flood: Flood) {
        let mut changes = Vec::new();
        for invitee in &request.invitees {
            let place_in_flood = flood.get(invitee).copied();
            if place_in_flood != self.place_in_flood(&request.sender, invitee) {
                let invitee = invitee.clone();
                changes.push(Change {
                    invitee,
                    place_in_flood,
                });
            }
        }
        self.publish(&request.sender, changes).await;
    }

    async fn publish(&self, sender: &str, changes: Vec<Change>) {
        if changes.is_empty() {
            return;
        }
        self.apply(sender, &changes);
        for part in changes.chunks(USERS_PER_MESSAGE) {
            let message = serde_json::json!([sender, part]).to_string();
            let _ = self.store.tell_replicas(TOPIC, &message).await;
        }
    }

    fn apply(&self, sender: &str, changes: &[Change]) {
        let mut by_sender = self.by_sender.write();
        if by_sender.len() >= MAX_SENDERS && !by_sender.contains_key(sender) {
            let oldest = by_sender
                .iter()
                .min_by_key(|(_, expected)| expected.changed_at);
            if let Some(oldest) = oldest.map(|(sender, _)| sender.clone()) {
                by_sender.remove(&oldest);
            }
        }
        let expected = by_sender
            .entry(sender.to_owned())
            .or_insert_with(|| Expected {
                flood: Flood::default(),
                changed_at: Instant::now(),
            });
        expected.changed_at = Instant::now();
        for change in changes {
            match change.place_in_flood {
                Some(place) if expected.flood.len() < MAX_PER_SENDER => {
                    expected.flood.insert(change.invitee.clone(), place);
                }
                _ => {
                    expected.flood.remove(&change.invitee);
                }
            }
        }
        self.has_any.store(true, Ordering::Release);
    }

    /// Forgets the senders of whom nothing is expected any more.
    pub(super) fn sweep(&self) {
        let mut by_sender = self.by_sender.write();
        by_sender.retain(|_, expected| {
            !expected.flood.is_empty() && expected.changed_at.elapsed() < LIFETIME
        });
        self.has_any.store(!by_sender.is_empty(), Ordering::Release);
    }
}

impl Subscriber for ExpectedVerdicts {
    fn told<'a>(&'a self, payload: &'a str) -> BoxFuture<'a, Result<()>> {
        if let Ok((sender, changes)) = serde_json::from_str::<(String, Vec<Change>)>(payload) {
            self.apply(&sender, &changes);
        }
        Box::pin(async { Ok(()) })
    }
}
