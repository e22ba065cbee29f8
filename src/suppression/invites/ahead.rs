//! Bounds the lookups for a sender's `createRoom` requests that Synapse may yet refuse.
//!
//! Such a request's invites are judged ahead of its answer, at one lookup each. A refusal costs
//! Synapse little and can be had without end, so the lookups for refused requests need a limit.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use moka::{policy::EvictionPolicy, sync::Cache};

/// With so many invites judged ahead and not sent, a sender's next ones wait for their answer.
const MAX_UNSENT: usize = 50;
/// After this time a sender's count starts again from zero.
const PERIOD: Duration = Duration::from_secs(60);
const MAX_SENDERS: u64 = 100_000;

/// For each sender, the invites that were judged ahead and that Synapse is not known to have sent.
pub struct JudgedAhead(Cache<String, Arc<AtomicUsize>>);

/// One request's part of its sender's count.
pub struct UnsentInvites(Arc<AtomicUsize>);

impl Default for JudgedAhead {
    fn default() -> Self {
        let counts = Cache::builder()
            .max_capacity(MAX_SENDERS)
            .eviction_policy(EvictionPolicy::lru())
            .time_to_live(PERIOD);
        Self(counts.build())
    }
}

impl JudgedAhead {
    /// Counts a request's invites. It is `None` if they are not to be judged ahead.
    pub fn admit(&self, sender: &str, invites: usize) -> Option<UnsentInvites> {
        let count = self.0.get_with_by_ref(sender, Arc::default);
        let add = |unsent| (unsent < MAX_UNSENT).then_some(unsent + invites);
        count.fetch_update(Relaxed, Relaxed, add).ok()?;
        Some(UnsentInvites(count))
    }
}

impl UnsentInvites {
    /// Takes those of the request's invites that Synapse has sent out of the count.
    pub fn note_sent(self, sent: usize) {
        self.0.fetch_sub(sent, Relaxed);
    }
}
