//! Records that are also kept whole in memory, so that a request reads them without the store.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use foldhash::HashMap;
use futures_util::future::BoxFuture;
use parking_lot::RwLock;
use tokio::{
    sync::{Mutex, MutexGuard, Notify, oneshot},
    time::timeout,
};

use super::{Records, Store, Subscriber, records::Value};
use crate::matrix::{Error, Result};

/// The longest wait behind other changes of the same kind. This also bounds their queue.
const MAX_QUEUE_TIME: Duration = Duration::from_secs(10);
/// The same for a change that nobody waits for any more.
const MAX_BACKGROUND_QUEUE_TIME: Duration = Duration::from_secs(600);
/// The longest that `update_or_assume` waits for the store.
const MAX_REPLY_DELAY: Duration = Duration::from_millis(250);

type Observer<V> = Box<dyn Fn(&str, Option<&Arc<V>>, Option<&Arc<V>>) + Send + Sync>;

/// All records of one kind, in memory. Other processes' changes arrive by themselves.
pub struct Mirror<V> {
    records: Records<V>,
    memory: RwLock<HashMap<Box<str>, Arc<V>>>,
    length: AtomicUsize,
    revision: AtomicUsize,
    /// Held from a read of the store until memory has it, so that an older read never wins.
    updating: Mutex<()>,
    changed: Notify,
    observer: Observer<V>,
}

impl Store {
    /// A mirror is empty until `Store::follow` or `Store::load_mirrors` has run.
    pub fn mirror<V: Value>(&self, kind: &'static str) -> Arc<Mirror<V>> {
        self.observed_mirror(kind, |_, _, _| {})
    }

    /// `observer` gets each key that may have changed, with its old and its new value.
    pub fn observed_mirror<V: Value>(
        &self,
        kind: &'static str,
        observer: impl Fn(&str, Option<&Arc<V>>, Option<&Arc<V>>) + Send + Sync + 'static,
    ) -> Arc<Mirror<V>> {
        let mirror = Arc::new(Mirror {
            records: self.records(kind).announced(),
            memory: RwLock::default(),
            length: AtomicUsize::new(0),
            revision: AtomicUsize::new(0),
            updating: Mutex::default(),
            changed: Notify::new(),
            observer: Box::new(observer),
        });
        self.subscribe(kind, mirror.clone());
        mirror
    }
}

impl<V: Value> Mirror<V> {
    /// How many records there are.
    pub fn len(&self) -> usize {
        self.length.load(Ordering::Acquire)
    }

    /// A number that rises with every change, so that a result can be kept until the next.
    pub fn revision(&self) -> usize {
        self.revision.load(Ordering::Acquire)
    }

    /// Whether there is no record. This takes no lock.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The record as this process knows it.
    pub fn get(&self, key: &str) -> Option<Arc<V>> {
        if self.is_empty() {
            None
        } else {
            self.memory.read().get(key).cloned()
        }
    }

    /// Whether this process knows a record for the key.
    pub fn contains(&self, key: &str) -> bool {
        !self.is_empty() && self.memory.read().contains_key(key)
    }

    /// Every key with its record, in no order.
    pub fn entries(&self) -> Vec<(String, Arc<V>)> {
        self.memory
            .read()
            .iter()
            .map(|(key, value)| (key.to_string(), value.clone()))
            .collect()
    }

    /// Waits until `key` has no record.
    pub async fn absence_of(&self, key: &str) {
        loop {
            let changed = self.changed.notified();
            if !self.contains(key) {
                return;
            }
            changed.await;
        }
    }

    /// Changes this process's view alone, until the next full re-read. For when the store is away.
    pub fn assume(&self, key: &str, value: Option<V>) -> Option<Arc<V>> {
        let new = value.map(Arc::new);
        let mut memory = self.memory.write();
        let old = match &new {
            Some(value) => memory.insert(key.into(), value.clone()),
            None => memory.remove(key),
        };
        (self.observer)(key, old.as_ref(), new.as_ref());
        self.length.store(memory.len(), Ordering::Release);
        self.revision.fetch_add(1, Ordering::Release);
        drop(memory);
        self.changed.notify_waiters();
        new
    }

    async fn turn(&self, longest_wait: Duration) -> Result<MutexGuard<'_, ()>> {
        let turn = timeout(longest_wait, self.updating.lock()).await;
        turn.map_err(|_| Error::Store("too many changes are waiting for it".into()))
    }

    /// As `update`, for a change that a reply must not wait long for. If the store is slow or away,
    /// the change holds in memory meanwhile. Making it twice must be the same as making it once.
    pub async fn update_or_assume(
        self: &Arc<Self>,
        key: &str,
        change: impl Fn(Option<V>) -> Option<V> + Send + Sync + 'static,
    ) where
        V: Clone,
    {
        let (mirror, key) = (self.clone(), key.to_owned());
        let (assumed, waited) = oneshot::channel::<()>();
        tokio::spawn(async move {
            let assume = || mirror.assume(&key, change(mirror.get(&key).map(Arc::unwrap_or_clone)));
            let mut update = std::pin::pin!(async {
                let _updating = mirror.turn(MAX_BACKGROUND_QUEUE_TIME).await?;
                mirror.assume(&key, mirror.records.update(&key, &change).await?);
                Ok::<_, Error>(())
            });
            let outcome = match timeout(MAX_REPLY_DELAY, &mut update).await {
                Ok(outcome) => outcome,
                Err(_) => {
                    assume();
                    drop(assumed);
                    update.await
                }
            };
            if let Err(error) = outcome {
                tracing::warn!(%error, "a change holds in this process only");
                assume();
            }
        });
        let _ = waited.await;
    }

    /// As `Records::update`.
    pub async fn update(
        &self,
        key: &str,
        change: impl FnMut(Option<V>) -> Option<V>,
    ) -> Result<Option<Arc<V>>> {
        let _updating = self.turn(MAX_QUEUE_TIME).await?;
        Ok(self.assume(key, self.records.update(key, change).await?))
    }

    /// Records a value unless the key has one, and returns the one that stands.
    pub async fn settle(&self, key: &str, value: V) -> Result<Arc<V>>
    where
        V: Clone,
    {
        let stored = self
            .update(key, |old| old.or_else(|| Some(value.clone())))
            .await?;
        Ok(stored.unwrap_or_else(|| Arc::new(value)))
    }

    /// The record as the store has it now, for where a moment's lag would matter.
    pub async fn refresh(&self, key: &str) -> Result<Option<Arc<V>>> {
        let _updating = self.turn(MAX_QUEUE_TIME).await?;
        Ok(self.assume(key, self.records.get(key).await?))
    }

    /// As `Records::prune`. Nothing is announced, so replicas read again whichever of them pruned.
    pub async fn prune(&self, max_age_ms: i64, max_count: i64) -> Result<()> {
        let pruned = self.records.prune(max_age_ms, max_count).await?;
        if pruned || self.records.store.has_replicas() {
            self.reread().await
        } else {
            Ok(())
        }
    }
}

impl<V: Value> Subscriber for Mirror<V> {
    fn told<'a>(&'a self, key: &'a str) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let _updating = self.updating.lock().await;
            self.assume(key, self.records.get(key).await?);
            Ok(())
        })
    }

    fn reread(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let _updating = self.updating.lock().await;
            let stored: HashMap<_, _> = self.records.list("").await?.into_iter().collect();
            let gone: Vec<_> = self
                .memory
                .read()
                .keys()
                .filter(|key| !stored.contains_key(&***key))
                .cloned()
                .collect();
            for (key, value) in stored {
                self.assume(&key, Some(value));
                tokio::task::consume_budget().await;
            }
            for key in gone {
                self.assume(&key, None);
                tokio::task::consume_budget().await;
            }
            Ok(())
        })
    }
}
