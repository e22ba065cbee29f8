//! A hold says that an event looks like spam and has no verdict yet.
//!
//! Synapse delivers and pushes an event before it has answered the request that sent it. A sync
//! that meets a held event waits a moment for the verdict, and its push waits until that is there.
//! A hold is on the event's ID once that is known, and until then on its sender and its room.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering},
    },
    time::{Duration, Instant},
};

use foldhash::HashMap;
use futures_util::future::BoxFuture;
use parking_lot::RwLock;
use serde::Deserialize;
use tokio_util::sync::CancellationToken;

use crate::{
    matrix::{Result, unique_id},
    store::{Store, Subscriber},
};

/// The longest that a hold lasts, in case the replica that placed it dies before releasing it.
pub const LIFETIME: Duration = Duration::from_secs(60);
/// How long a released hold is still listed. A reply that was searched for verdicts just before one
/// was stored then still finds the event.
const LISTED_AFTER_RELEASE: Duration = Duration::from_secs(5);
const REPLICA_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_KEYS: usize = 100_000;

#[derive(Clone)]
struct Entry {
    hold: String,
    ends: Instant,
    released: CancellationToken,
}

/// A hold as the other replicas are told of it. On the wire it is a list of these three.
#[derive(Deserialize)]
struct HoldMessage {
    hold: String,
    keys: Vec<String>,
    is_placed: bool,
}

/// All holds, this replica's and the others'.
pub struct Holds {
    store: Store,
    topic: &'static str,
    held: RwLock<HashMap<String, Vec<Entry>>>,
    length: AtomicUsize,
}

/// A hold on some event, user or room IDs. It is released when it is dropped.
pub struct Hold {
    holds: Arc<Holds>,
    id: String,
    keys: Vec<String>,
    is_shared: AtomicBool,
}

impl Holds {
    /// Starts with none, and listens on a topic for those of the other replicas.
    pub fn new(store: &Store, topic: &'static str) -> Arc<Self> {
        let holds = Arc::new(Self {
            store: store.clone(),
            topic,
            held: RwLock::default(),
            length: AtomicUsize::new(0),
        });
        store.subscribe(topic, holds.clone());
        holds
    }

    /// Whether nothing is held, or was a moment ago.
    pub fn is_empty(&self) -> bool {
        self.length.load(Ordering::Acquire) == 0
    }

    /// Whether this ID is held, or was a moment ago.
    pub fn contains(&self, key: &str) -> bool {
        !self.is_empty() && self.held.read().contains_key(key)
    }

    /// Waits until the holds that are now on this ID have ended.
    pub async fn wait(&self, key: &str) {
        let entries = if self.is_empty() {
            None
        } else {
            self.held.read().get(key).cloned()
        };
        for entry in entries.into_iter().flatten() {
            let _ = tokio::time::timeout_at(entry.ends.into(), entry.released.cancelled()).await;
        }
    }

    /// Holds these IDs on this replica.
    pub fn place(self: &Arc<Self>, keys: Vec<String>) -> Hold {
        let id = unique_id();
        self.insert(&id, &keys);
        Hold {
            holds: self.clone(),
            id,
            keys,
            is_shared: AtomicBool::new(false),
        }
    }

    fn insert(&self, hold: &str, keys: &[String]) {
        let mut held = self.held.write();
        for key in keys.iter().take(MAX_KEYS.saturating_sub(held.len())) {
            let entries = held.entry(key.clone()).or_default();
            entries.retain(|entry| !entry.released.is_cancelled());
            let (ends, released) = (Instant::now() + LIFETIME, CancellationToken::new());
            entries.push(Entry {
                hold: hold.to_owned(),
                ends,
                released,
            });
        }
        self.length.store(held.len(), Ordering::Release);
    }

    fn release(&self, hold: &str, keys: &[String]) {
        let mut held = self.held.write();
        for key in keys {
            for entry in held
                .get_mut(key)
                .into_iter()
                .flatten()
                .filter(|entry| entry.hold == hold)
            {
                entry.ends = Instant::now() + LISTED_AFTER_RELEASE;
                entry.released.cancel();
            }
        }
    }

    /// Forgets the holds that have ended.
    pub fn sweep(&self) {
        let (mut held, now) = (self.held.write(), Instant::now());
        held.retain(|_, entries| {
            entries.retain(|entry| entry.ends > now);
            !entries.is_empty()
        });
        self.length.store(held.len(), Ordering::Release);
    }
}

impl Hold {
    /// Ends the hold on an event that Synapse has refused. No reply can have that event, so the
    /// hold is not listed afterwards.
    pub fn withdraw(self) {
        self.holds.release(&self.id, &self.keys);
        let mut held = self.holds.held.write();
        for key in &self.keys {
            if let Some(entries) = held.get_mut(key) {
                entries.retain(|entry| entry.hold != self.id);
                if entries.is_empty() {
                    held.remove(key);
                }
            }
        }
        self.holds.length.store(held.len(), Ordering::Release);
    }

    /// Places the hold on every other replica that can be reached, unless that has been done.
    pub async fn share(&self) {
        let store = &self.holds.store;
        if store.has_replicas() && !self.is_shared.swap(true, Ordering::Relaxed) {
            let message = serde_json::json!([self.id, self.keys, true]).to_string();
            let asking = store.ask_replicas(self.holds.topic, &message, REPLICA_TIMEOUT);
            let _ = tokio::time::timeout(REPLICA_TIMEOUT, asking).await;
        }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.holds.release(&self.id, &self.keys);
        if *self.is_shared.get_mut()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let (store, topic) = (self.holds.store.clone(), self.holds.topic);
            let message = serde_json::json!([self.id, self.keys, false]).to_string();
            runtime.spawn(async move { store.tell_replicas(topic, &message).await });
        }
    }
}

impl Subscriber for Holds {
    fn told<'a>(&'a self, payload: &'a str) -> BoxFuture<'a, Result<()>> {
        match serde_json::from_str::<HoldMessage>(payload) {
            Ok(message) if message.is_placed => self.insert(&message.hold, &message.keys),
            Ok(message) => self.release(&message.hold, &message.keys),
            Err(_) => {}
        }
        Box::pin(async { Ok(()) })
    }
}
