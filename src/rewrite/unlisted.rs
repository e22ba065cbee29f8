//! Remembers users who are on no list, so that the usual test of a sender is one hash and one load.

use std::{
    hash::{BuildHasher, Hasher},
    sync::atomic::{AtomicU64, Ordering},
};

use foldhash::fast::RandomState;

/// Half a megabyte. A user whose slot another has taken is only looked up again.
const SLOTS: usize = 1 << 16;

/// A table of fingerprints. Each depends on a salt, so a new salt voids them all.
pub struct UnlistedUsers {
    /// Seeded at random, so that nobody can choose an ID with another's fingerprint.
    hasher: RandomState,
    salt: AtomicU64,
    slots: Box<[AtomicU64; SLOTS]>,
}

impl Default for UnlistedUsers {
    fn default() -> Self {
        let slots = Box::from_iter((0..SLOTS).map(|_| AtomicU64::new(0)));
        Self {
            hasher: RandomState::default(),
            salt: AtomicU64::new(fastrand::u64(..)),
            slots: slots.try_into().expect("there are `SLOTS` of them"),
        }
    }
}

impl UnlistedUsers {
    /// The user's slot, and what it holds if they are known to be on no list.
    #[inline]
    fn entry(&self, user: &[u8]) -> (&AtomicU64, u64) {
        let mut hasher = self.hasher.build_hasher();
        hasher.write(user);
        let hash = hasher.finish();
        let fingerprint = hash ^ self.salt.load(Ordering::Acquire);
        (&self.slots[hash as usize % SLOTS], fingerprint)
    }

    /// Whether the user is known to be on no list.
    #[inline]
    pub fn contains(&self, user: &[u8]) -> bool {
        let (slot, fingerprint) = self.entry(user);
        slot.load(Ordering::Relaxed) == fingerprint
    }

    /// The result of `look_up`, which is not called for a user who is known to be on no list.
    pub fn find<T>(&self, user: &str, look_up: impl FnOnce() -> Option<T>) -> Option<T> {
        // The salt is read first, so a change to the lists during the lookup voids its answer.
        let (slot, fingerprint) = self.entry(user.as_bytes());
        if slot.load(Ordering::Relaxed) == fingerprint {
            return None;
        }
        let found = look_up();
        if found.is_none() {
            slot.store(fingerprint, Ordering::Relaxed);
        }
        found
    }

    /// Forgets everyone.
    pub fn clear(&self) {
        self.salt.store(fastrand::u64(..), Ordering::Release);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_user_who_was_not_found_is_remembered() {
        let users = UnlistedUsers::default();
        assert_eq!(users.find("@listed:x", || Some(1)), Some(1));
        assert_eq!(users.find("@a:x", || None::<u8>), None);
        assert!(users.contains(b"@a:x") && !users.contains(b"@listed:x"));
        assert_eq!(users.find("@a:x", || Some(1)), None);
        users.clear();
        assert_eq!(users.find("@a:x", || Some(1)), Some(1));
    }

    #[test]
    fn an_answer_from_before_a_change_does_not_count() {
        let users = UnlistedUsers::default();
        users.find("@a:x", || {
            users.clear();
            None::<u8>
        });
        assert!(!users.contains(b"@a:x"));
    }
}
