//! A bounded cache in which parallel misses share one lookup, and failures are not kept.

use std::{borrow::Borrow, hash::Hash, sync::Arc, time::Duration};

use crate::{matrix::Result, metrics::Metrics};

/// A cache whose hits and misses are counted in the metrics under its name.
pub struct Cache<K, V> {
    name: &'static str,
    entries: moka::future::Cache<K, V>,
    metrics: Arc<Metrics>,
}

impl<K: Hash + Eq + Send + Sync + 'static, V: Clone + Send + Sync + 'static> Cache<K, V> {
    /// Makes a cache of at most `capacity` entries, each kept for at most `lifetime`.
    pub fn new(
        name: &'static str,
        capacity: u64,
        lifetime: Duration,
        metrics: &Arc<Metrics>,
    ) -> Self {
        Self::weighed(name, capacity, lifetime, metrics, |_| 1)
    }

    /// `capacity` bounds the sum of the entries' weights.
    pub fn weighed(
        name: &'static str,
        capacity: u64,
        lifetime: Duration,
        metrics: &Arc<Metrics>,
        weight: fn(&V) -> usize,
    ) -> Self {
        let builder = moka::future::Cache::builder()
            .max_capacity(capacity)
            .time_to_live(lifetime);
        let entries = builder
            .weigher(move |_, value| weight(value).try_into().unwrap_or(u32::MAX))
            .build();
        Self {
            name,
            entries,
            metrics: metrics.clone(),
        }
    }

    /// The cached value, or else the result of `lookup`, which is then kept.
    pub async fn get_or<Q>(&self, key: &Q, lookup: impl Future<Output = Result<V>>) -> Result<V>
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + Hash + Eq + ?Sized,
    {
        let entry = self
            .entries
            .entry_by_ref(key)
            .or_try_insert_with(Box::pin(lookup))
            .await;
        self.metrics.lookup(
            self.name,
            entry.as_ref().is_ok_and(|entry| !entry.is_fresh()),
        );
        entry
            .map(moka::Entry::into_value)
            .map_err(Arc::unwrap_or_clone)
    }
}

impl<K, V> std::ops::Deref for Cache<K, V> {
    type Target = moka::future::Cache<K, V>;

    fn deref(&self) -> &Self::Target {
        &self.entries
    }
}
