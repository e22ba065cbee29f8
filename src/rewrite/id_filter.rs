//! A quick test that rules out most of a reply's event IDs, without finding where they end.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

const SLOT_BITS: u32 = 18;
/// How many bytes after the `$` choose an ID's slot.
const PREFIX: usize = 8;

/// A set of event IDs that can only say "no" or "perhaps". It takes 256 KiB.
pub struct IdFilter {
    /// How many IDs are in each slot. A count that has reached its maximum stays there.
    counts: Box<[AtomicU8]>,
}

impl Default for IdFilter {
    fn default() -> Self {
        let counts = std::iter::repeat_with(AtomicU8::default);
        Self {
            counts: counts.take(1 << SLOT_BITS).collect(),
        }
    }
}

impl IdFilter {
    /// Adds an ID.
    pub fn insert(&self, id: &str) {
        if let Some(count) = self.slot(id.as_bytes()) {
            let _ = count.fetch_update(Relaxed, Relaxed, |count| count.checked_add(1));
        }
    }

    /// Takes out an ID that was added before.
    pub fn remove(&self, id: &str) {
        if let Some(count) = self.slot(id.as_bytes()) {
            let lower = |count: u8| count.checked_sub(1).filter(|_| count < u8::MAX);
            let _ = count.fetch_update(Relaxed, Relaxed, lower);
        }
    }

    /// Whether the JSON text that follows an opening quote may spell an ID in the set.
    #[inline]
    pub fn may_contain(&self, text: &[u8]) -> bool {
        self.slot(text).is_none_or(|count| count.load(Relaxed) > 0)
    }

    /// It is `None` where the first bytes of an ID and of its JSON text could differ.
    #[inline]
    fn slot(&self, id: &[u8]) -> Option<&AtomicU8> {
        let prefix: &[u8; PREFIX] = id.get(1..)?.first_chunk()?;
        let is_special = |any: bool, byte: &u8| any | (*byte == b'"') | (*byte == b'\\');
        if prefix.iter().fold(false, is_special) {
            return None;
        }
        // An odd multiplier spreads every byte over the top bits.
        let hash = u64::from_le_bytes(*prefix).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        self.counts.get((hash >> (u64::BITS - SLOT_BITS)) as usize)
    }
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
