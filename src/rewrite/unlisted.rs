//! Remembers users who are on no list, so that the usual test of a sender is one hash and one load.

use std::{
    hash::{BuildHasher, Hasher},
    sync::{
        LazyLock,
        atomic::{AtomicU64, Ordering},
    },
};

use foldhash::fast::RandomState;

/// Half a megabyte. A user whose slot another has taken is only looked up again.
const SLOTS: usize = 1 << 16;

/// The hash of a user ID. Its seed is secret, so that nobody can choose an ID with another's hash.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct UserHash(u64);

impl UserHash {
    /// Hashes an ID, or the text of a JSON string that spells one.
    #[inline]
    pub fn of(user: &[u8]) -> Self {
        static SEED: LazyLock<RandomState> = LazyLock::new(RandomState::default);
        let mut hasher = SEED.build_hasher();
        hasher.write(user);
        Self(hasher.finish())
    }
}

/// A table of fingerprints. Each depends on a salt, so a new salt voids them all.
pub struct UnlistedUsers {
    salt: AtomicU64,
    slots: Box<[AtomicU64; SLOTS]>,
}

impl Default for UnlistedUsers {
    fn default() -> Self {
        let slots = Box::from_iter((0..SLOTS).map(|_| AtomicU64::new(0)));
        Self {
            salt: AtomicU64::new(fastrand::u64(..)),
            slots: slots.try_into().expect("there are `SLOTS` of them"),
        }
    }
}

impl UnlistedUsers {
    /// The user's slot, and what it holds if they are known to be on no list.
    #[inline]
    fn entry(&self, UserHash(hash): UserHash) -> (&AtomicU64, u64) {
        let fingerprint = hash ^ self.salt.load(Ordering::Acquire);
        (&self.slots[hash as usize % SLOTS], fingerprint)
    }

    /// Whether the user is known to be on no list.
    #[inline]
    pub fn contains(&self, user: UserHash) -> bool {
        let (slot, fingerprint) = self.entry(user);
        slot.load(Ordering::Relaxed) == fingerprint
    }

    /// The result of `look_up`, which is not called for a user who is known to be on no list.
    pub fn find<T>(&self, user: &str, look_up: impl FnOnce() -> Option<T>) -> Option<T> {
        // The salt is read first, so a change to the lists during the lookup voids its answer.
        let (slot, fingerprint) = self.entry(UserHash::of(user.as_bytes()));
        if slot.load(Ordering::Relaxed) == fingerprint {
            return None;
        }
        let found = look_up();
        // In JSON text, the bytes of an ID with a backslash would spell another ID.
        if found.is_none() && !user.contains('\\') {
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
        assert_eq!(users.find("@listed:x", || Some(1)), Some(1));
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
        assert!(!users.contains(UserHash::of(b"@a:x")));
    }
}
