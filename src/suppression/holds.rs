//! Synapse delivers and pushes an event before it has answered the request that sent it. So while
//! an event that looks like spam awaits its verdict, whoever meets it waits too.
//!
//! A hold is on the event's ID where that is known in advance, and on its sender otherwise.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::{Duration, Instant},
};

use foldhash::HashMap;
use futures_util::future::BoxFuture;
use parking_lot::RwLock;
use tokio_util::sync::CancellationToken;

use crate::{
    matrix::{Result, unique_id},
    store::{Store, Subscriber},
};

const TOPIC: &str = "hold";
/// The longest that anything waits for a hold.
const LIFETIME: Duration = Duration::from_secs(10);
const REPLICA_PATIENCE: Duration = Duration::from_secs(1);
const MAX_KEYS: usize = 100_000;
/// As many IDs as fit in one message to the replicas, at their longest.
const KEYS_PER_MESSAGE: usize = 20;

#[derive(Clone)]
struct Hold {
    id: String,
    ends: Instant,
    released: CancellationToken,
}

pub struct Holds {
    store: Store,
    /// An entry outlasts its release until the next sweep. A reply that was screened for verdicts
    /// just before one was stored still finds the hold.
    held: RwLock<HashMap<String, Vec<Hold>>>,
    length: AtomicUsize,
}

impl Holds {
    pub fn new(store: &Store) -> Arc<Self> {
        let holds =
            Arc::new(Self { store: store.clone(), held: RwLock::default(), length: AtomicUsize::new(0) });
        store.subscribe(TOPIC, holds.clone());
        holds
    }

    pub fn is_empty(&self) -> bool {
        self.length.load(Ordering::Acquire) == 0
    }

    pub fn contains(&self, key: &str) -> bool {
        !self.is_empty() && self.held.read().contains_key(key)
    }

    pub async fn wait(&self, key: &str) {
        let holds = if self.is_empty() { None } else { self.held.read().get(key).cloned() };
        for hold in holds.into_iter().flatten() {
            let _ = tokio::time::timeout_at(hold.ends.into(), hold.released.cancelled()).await;
        }
    }

    fn change(&self, id: &str, keys: &[String], place: bool) {
        let mut held = self.held.write();
        for key in keys {
            if !place {
                held.get(key)
                    .into_iter()
                    .flatten()
                    .filter(|hold| hold.id == id)
                    .for_each(|hold| hold.released.cancel());
            } else if held.len() < MAX_KEYS {
                let holds = held.entry(key.clone()).or_default();
                holds.retain(|hold| !hold.released.is_cancelled());
                holds.push(Hold {
                    id: id.to_owned(),
                    ends: Instant::now() + LIFETIME,
                    released: CancellationToken::new(),
                });
            }
        }
        self.length.store(held.len(), Ordering::Release);
    }

    pub fn sweep(&self) {
        let (mut held, now) = (self.held.write(), Instant::now());
        held.retain(|_, holds| {
            holds.retain(|hold| hold.ends > now);
            !holds.is_empty()
        });
        self.length.store(held.len(), Ordering::Release);
    }

    /// Runs `work` with these keys held on every replica that can be reached.
    pub async fn around<T>(&self, keys: &[String], work: impl Future<Output = T>) -> T {
        if keys.is_empty() {
            return work.await;
        }
        let id = unique_id();
        let messages = |place: bool| {
            keys.chunks(KEYS_PER_MESSAGE)
                .map(|keys| serde_json::json!([id, keys, place]).to_string())
                .collect::<Vec<_>>()
        };
        self.change(&id, keys, true);
        let placing = async {
            for message in messages(true) {
                let _ = self.store.ask_replicas(TOPIC, &message, REPLICA_PATIENCE).await;
            }
        };
        let _ = tokio::time::timeout(REPLICA_PATIENCE, placing).await;

        let outcome = work.await;
        self.change(&id, keys, false);
        if self.store.has_replicas() {
            let (store, messages) = (self.store.clone(), messages(false));
            tokio::spawn(async move {
                for message in messages {
                    let _ = store.tell_replicas(TOPIC, &message).await;
                }
            });
        }
        outcome
    }
}

impl Subscriber for Holds {
    fn told<'a>(&'a self, payload: &'a str) -> BoxFuture<'a, Result<()>> {
        if let Ok((id, keys, place)) = serde_json::from_str::<(String, Vec<String>, bool)>(payload) {
            self.change(&id, &keys, place);
        }
        Box::pin(async { Ok(()) })
    }
}
