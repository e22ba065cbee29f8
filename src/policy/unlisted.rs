//! Remembers users whom no rule matches, so that the usual lookup is one hash and two loads.

use std::{
    hash::{BuildHasher, Hasher},
    sync::atomic::{AtomicU64, Ordering},
};

use foldhash::quality::RandomState;

/// Half a megabyte. A user whose slot another has taken is only looked up again.
const SLOTS: usize = 1 << 16;

/// A table of fingerprints. Each depends on a snapshot's salt, so a new snapshot voids them all.
pub struct UnlistedUsers {
    /// Seeded at random, so that nobody can choose an ID with another's fingerprint.
    hasher: RandomState,
    salt: AtomicU64,
    slots: Box<[AtomicU64]>,
}

impl UnlistedUsers {
    /// Makes an empty table.
    pub fn new() -> Self {
        Self {
            hasher: RandomState::default(),
            salt: AtomicU64::new(0),
            slots: (0..SLOTS).map(|_| AtomicU64::new(0)).collect(),
        }
    }

    fn hash(&self, user: &str) -> u64 {
        let mut hasher = self.hasher.build_hasher();
        hasher.write(user.as_bytes());
        hasher.finish()
    }

    /// Whether the user is known to match no rule of the current snapshot.
    pub fn contains(&self, user: &str) -> bool {
        let hash = self.hash(user);
        let fingerprint = self.slots[hash as usize % SLOTS].load(Ordering::Relaxed);
        fingerprint == hash ^ self.salt.load(Ordering::Acquire)
    }

    /// Notes that the user matches no rule of the snapshot with this salt.
    pub fn insert(&self, user: &str, salt: u64) {
        let hash = self.hash(user);
        self.slots[hash as usize % SLOTS].store(hash ^ salt, Ordering::Relaxed);
    }

    /// Makes only what is noted under this salt count.
    pub fn set_salt(&self, salt: u64) {
        self.salt.store(salt, Ordering::Release);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_answer_from_an_old_snapshot_does_not_count() {
        let users = UnlistedUsers::new();
        users.set_salt(1);
        users.insert("@a:x", 1);
        assert!(users.contains("@a:x") && !users.contains("@b:x"));
        users.set_salt(2);
        users.insert("@b:x", 1);
        assert!(!users.contains("@a:x") && !users.contains("@b:x"));
    }
}
