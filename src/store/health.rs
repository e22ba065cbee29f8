//! Whether the store takes writes. A full or read-only database still answers every read.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use tokio::sync::Mutex;

use super::Store;
use crate::matrix::Result;

/// How long a good probe counts, unless a write fails meanwhile.
const PROBE_INTERVAL: Duration = Duration::from_secs(5);
/// How long a caller waits for a probe. A slower one counts for the next caller.
const MAX_WAIT: Duration = Duration::from_millis(500);
/// More than a block or a report needs. A nearly full disk may have room for a smaller write.
const LARGE_PROBE_BYTES: usize = 64 << 10;

/// What this process knows of its own writes.
#[derive(Default)]
pub struct Health {
    /// Set by any write that fails, and cleared only by a large probe.
    has_failed: AtomicBool,
    /// When the last probe ended. Locked while one runs.
    probed_at: Arc<Mutex<Option<Instant>>>,
}

impl Health {
    /// Passes on the outcome of a write, and remembers a failure.
    pub fn observe<T>(&self, outcome: Result<T>) -> Result<T> {
        if outcome.is_err() {
            self.has_failed.store(true, Relaxed);
        }
        outcome
    }
}

impl Store {
    /// Proves that the store takes a write as large as real ones are.
    pub async fn probe(&self) -> Result<()> {
        self.records("probe").put("", &unique_padding()).await?;
        self.small_probe().await
    }

    async fn small_probe(&self) -> Result<()> {
        self.records("probe").put("", &()).await
    }

    /// Whether the store takes writes. This answers quickly even while the store hangs.
    pub async fn takes_writes(&self) -> bool {
        let health = &self.database.health;
        if let Ok(mut probed_at) = health.probed_at.clone().try_lock_owned() {
            let store = self.clone();
            tokio::spawn(async move {
                let has_failed = &store.database.health.has_failed;
                if has_failed.load(Relaxed) {
                    has_failed.store(store.probe().await.is_err(), Relaxed);
                } else if probed_at.is_none_or(|at| at.elapsed() >= PROBE_INTERVAL) {
                    let _ = store.small_probe().await;
                } else {
                    return;
                }
                *probed_at = Some(Instant::now());
            });
        }
        let _ = tokio::time::timeout(MAX_WAIT, health.probed_at.lock()).await;
        self.check_reachable().is_ok() && !health.has_failed.load(Relaxed)
    }
}

/// Random, since PostgreSQL and some file systems would compress anything else away.
fn unique_padding() -> String {
    std::iter::repeat_with(fastrand::alphanumeric)
        .take(LARGE_PROBE_BYTES)
        .collect()
}
