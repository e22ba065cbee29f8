//! A quick test that rules out most of a reply's event IDs, without finding where they end.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

const SLOT_BITS: u32 = 18;
const SLOTS: usize = 1 << SLOT_BITS;
/// How many bytes after the `$` choose an ID's slot.
const PREFIX: usize = 8;

/// A set of event IDs that can only say "no" or "perhaps".
pub struct IdFilter {
    /// How many IDs are in each slot. A count that has reached its maximum stays there.
    counts: Mutex<Box<[u8]>>,
    /// A bit for each slot that has any. These stay in the processor's cache, as the counts would not.
    in_use: Box<[AtomicU64]>,
}

impl Default for IdFilter {
    fn default() -> Self {
        Self {
            counts: Mutex::new(vec![0; SLOTS].into()),
            in_use: (0..SLOTS / 64).map(|_| AtomicU64::new(0)).collect(),
        }
    }
}

impl IdFilter {
    /// Adds an ID.
    pub fn insert(&self, id: &str) {
        let Some(slot) = slot_of(id.as_bytes()) else {
            return;
        };
        let mut counts = self.counts.lock();
        counts[slot] = counts[slot].saturating_add(1);
        self.in_use[slot / 64].fetch_or(1 << (slot % 64), Relaxed);
    }

    /// Takes out an ID that was added before.
    pub fn remove(&self, id: &str) {
        let Some(slot) = slot_of(id.as_bytes()) else {
            return;
        };
        let mut counts = self.counts.lock();
        if counts[slot] < u8::MAX {
            counts[slot] = counts[slot].saturating_sub(1);
        }
        if counts[slot] == 0 {
            self.in_use[slot / 64].fetch_and(!(1 << (slot % 64)), Relaxed);
        }
    }

    /// Whether the JSON text that follows an opening quote may spell an ID in the set.
    #[inline]
    pub fn may_contain(&self, text: &[u8]) -> bool {
        let is_in_use = |slot: usize| self.in_use[slot / 64].load(Relaxed) >> (slot % 64) & 1 == 1;
        slot_of(text).is_none_or(is_in_use)
    }
}

/// It is `None` where the first bytes of an ID and of its JSON text could differ.
#[inline]
fn slot_of(id: &[u8]) -> Option<usize> {
    let prefix: &[u8; PREFIX] = id.get(1..)?.first_chunk()?;
    let is_special = |any: bool, byte: &u8| any | (*byte == b'"') | (*byte == b'\\');
    if prefix.iter().fold(false, is_special) {
        return None;
    }
    // An odd multiplier spreads every byte over the top bits.
    let hash = u64::from_le_bytes(*prefix).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    Some((hash >> (u64::BITS - SLOT_BITS)) as usize)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::Value;

    use super::*;
    use crate::json::testing::{seeded, write};

    proptest! {
        #![proptest_config(seeded(32))]

        #[test]
        fn an_id_in_the_set_is_never_ruled_out(ids in prop::collection::vec(r#"\$[ab/é"\\\n]{0,12}"#, 50), style: u64) {
            let filter = IdFilter::default();
            ids.iter().for_each(|id| filter.insert(id));
            let (removed, kept) = ids.split_at(20);
            removed.iter().for_each(|id| filter.remove(id));
            for id in kept {
                let text = write(&Value::from(id.as_str()), style) + r#","next":"member"}"#;
                let text = &text.trim_start()[1..];
                // An escaped `$` is a hit of its own, and is not tested here.
                prop_assert!(!text.starts_with('$') || filter.may_contain(text.as_bytes()), "{text}");
            }
        }
    }

    #[test]
    fn other_ids_are_ruled_out_and_a_crowded_slot_is_never_emptied() {
        let filter = IdFilter::default();
        filter.insert("$0123456789");
        assert!(!filter.may_contain(b"$9876543210"));
        filter.remove("$0123456789");
        assert!(!filter.may_contain(b"$0123456789"));
        (0..300).for_each(|number| filter.insert(&format!("$01234567{number}")));
        (1..300).for_each(|number| filter.remove(&format!("$01234567{number}")));
        assert!(filter.may_contain(b"$012345670"));
    }
}
