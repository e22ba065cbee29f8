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
/// How many neighbouring slots are open to one user. They fill one line of the processor's cache.
const BUCKET: usize = 8;

/// The hash of a user ID. Its seed is secret, so that nobody can choose an ID with another's hash.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct UserHash(u64);

impl UserHash {
    /// Hashes an ID, or the text of a JSON string that spells one.
    #[inline]
    pub fn of(user: &[u8]) -> Self {
        static SEED: LazyLock<RandomState> = LazyLock::new(RandomState::default);
        let mut hasher = SEED.build_hasher();
        if let Some(last) = user.last_chunk() {
            // For over 16 bytes, `write` makes a call that costs more than the hashing.
            for chunk in user.as_chunks().0 {
                hasher.write_u128(u128::from_le_bytes(*chunk));
            }
            hasher.write_u128(u128::from_le_bytes(*last));
            hasher.write_usize(user.len());
        } else {
            hasher.write(user);
        }
        Self(hasher.finish())
    }
}

/// A table of fingerprints. Each is a user's hash combined with a salt, so a new salt voids them all.
pub struct UnlistedUsers {
    salt: AtomicU64,
    slots: Box<[AtomicU64; SLOTS]>,
}

impl Default for UnlistedUsers {
    fn default() -> Self {
        let slots = Box::from_iter((0..SLOTS).map(|_| AtomicU64::new(0)));
        Self {
            salt: AtomicU64::new(0),
            slots: slots.try_into().expect("there are `SLOTS` of them"),
        }
    }
}

impl UnlistedUsers {
    fn fingerprint(&self, user: UserHash) -> u64 {
        user.0 ^ self.salt.load(Ordering::Acquire)
    }

    fn first_slot(&self, user: UserHash) -> &AtomicU64 {
        &self.slots[user.0 as usize % SLOTS]
    }

    /// The slots of the user's bucket, in the order in which they are tried.
    #[inline]
    fn slots_of(&self, user: UserHash) -> impl Iterator<Item = &AtomicU64> {
        (0..BUCKET).map(move |step| &self.slots[(user.0 as usize ^ step) % SLOTS])
    }

    /// Brings these users' buckets into the processor's cache. In a loop that decides nothing, it
    /// fetches many at once, where `contains` would wait for each.
    pub fn prefetch(&self, users: impl Iterator<Item = UserHash>) {
        let fingerprints = users.map(|user| self.first_slot(user).load(Ordering::Relaxed));
        std::hint::black_box(fingerprints.fold(0, u64::wrapping_add));
    }

    /// Whether the user is known to be on no list.
    #[inline]
    pub fn contains(&self, user: UserHash) -> bool {
        let fingerprint = self.fingerprint(user);
        let mut slots = self.slots_of(user);
        slots.any(|slot| slot.load(Ordering::Relaxed) == fingerprint)
    }

    /// In a full bucket, the user takes another's place.
    fn insert(&self, user: UserHash, fingerprint: u64) {
        // Under one salt, the fingerprints of a bucket agree in the bits that choose the bucket.
        let is_void = |slot: &&AtomicU64| {
            let difference = slot.load(Ordering::Relaxed) ^ fingerprint;
            difference as usize % SLOTS >= BUCKET
        };
        let void = self.slots_of(user).find(is_void);
        let slot = void.unwrap_or(self.first_slot(user));
        slot.store(fingerprint, Ordering::Relaxed);
    }

    /// The result of `look_up`, which is not called for a user who is known to be on no list.
    pub fn find<T>(&self, user: &str, look_up: impl FnOnce() -> Option<T>) -> Option<T> {
        let hash = UserHash::of(user.as_bytes());
        if self.contains(hash) {
            return None;
        }
        // The salt is read first, so a change to the lists during the lookup voids its answer.
        let fingerprint = self.fingerprint(hash);
        let found = look_up();
        // In JSON text, the bytes of an ID with a backslash would spell another ID.
        if found.is_none() && !user.contains('\\') {
            self.insert(hash, fingerprint);
        }
        found
    }

    /// Forgets everyone. The new salt differs in the bits that `insert` compares.
    pub fn clear(&self) {
        self.salt.fetch_add(BUCKET as u64, Ordering::AcqRel);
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
    fn every_byte_and_the_length_of_an_id_count_in_its_hash() {
        let mut hashes = std::collections::HashSet::new();
        for length in 0..70 {
            let id = vec![b'a'; length];
            assert!(hashes.insert(UserHash::of(&id)));
            for place in 0..length {
                let mut other = id.clone();
                other[place] = b'b';
                assert!(hashes.insert(UserHash::of(&other)));
            }
        }
    }

    #[test]
    fn the_members_of_a_huge_room_are_nearly_all_remembered_after_each_change() {
        let users = UnlistedUsers::default();
        let members = Vec::from_iter((0..15_000).map(|number| format!("@member{number}:x")));
        for _ in 0..6 {
            for member in &members {
                users.find(member, || None::<u8>);
            }
            let is_forgotten = |member: &&String| !users.contains(UserHash::of(member.as_bytes()));
            assert!(members.iter().filter(is_forgotten).count() < 100);
            users.clear();
        }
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
