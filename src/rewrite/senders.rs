//! The screen's test of a reply's senders, of whom a large one has thousands.

use foldhash::HashSet;

use super::unlisted::{UnlistedUsers, UserHash};
use crate::json::unescape;

/// How many senders are tested together. In a tight loop the processor fetches many slots of
/// `UnlistedUsers` at once, and between other work it waits for each.
const BATCH: usize = 1024;
/// How many senders are remembered in one reply, so that each is looked up only once.
const MAX_REMEMBERED: usize = 4096;

struct Sender<'a> {
    offset: usize,
    /// The user ID as the reply spells it, with any escapes.
    text: &'a [u8],
    hash: UserHash,
}

/// Finds the wanted senders among those of one reply.
pub struct SenderSearch<'a, F> {
    is_wanted: F,
    unlisted: Option<&'a UnlistedUsers>,
    batch: Vec<Sender<'a>>,
    unwanted: HashSet<UserHash>,
    hits: Vec<usize>,
}

impl<'a, F: Fn(&str) -> bool> SenderSearch<'a, F> {
    /// `is_wanted` is not asked about the users in `unlisted`.
    pub fn new(is_wanted: F, unlisted: Option<&'a UnlistedUsers>) -> Self {
        Self {
            is_wanted,
            unlisted,
            batch: Vec::new(),
            unwanted: HashSet::default(),
            hits: Vec::new(),
        }
    }

    /// Takes in the text of the JSON string at this offset.
    #[inline]
    pub fn add(&mut self, offset: usize, text: &'a [u8]) {
        let hash = UserHash::of(text);
        self.batch.push(Sender { offset, text, hash });
        if self.batch.len() == BATCH {
            self.test_batch();
        }
    }

    /// The offsets of the wanted senders.
    pub fn finish(mut self) -> Vec<usize> {
        self.test_batch();
        self.hits
    }

    #[inline(never)]
    fn test_batch(&mut self) {
        if let Some(unlisted) = self.unlisted {
            self.batch.retain(|sender| !unlisted.contains(sender.hash));
        }
        for sender in self.batch.drain(..) {
            if self.unwanted.contains(&sender.hash) {
                continue;
            }
            if (self.is_wanted)(&unescape(sender.text)) {
                self.hits.push(sender.offset);
            } else if self.unwanted.len() < MAX_REMEMBERED {
                self.unwanted.insert(sender.hash);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn each_wanted_sender_is_found_and_each_other_is_looked_up_once_at_most() {
        let unlisted = UnlistedUsers::default();
        unlisted.find("@0:x", || None::<()>);
        let lookups = Cell::new(0);
        let is_wanted = |user: &str| {
            lookups.set(lookups.get() + usize::from(user != "@7:x"));
            user == "@7:x"
        };
        let users = Vec::from_iter((0..3 * BATCH + 9).map(|index| format!("@{}:x", index % 8)));
        let mut search = SenderSearch::new(is_wanted, Some(&unlisted));
        for (offset, user) in users.iter().enumerate() {
            search.add(offset, user.as_bytes());
        }
        assert_eq!(search.finish(), Vec::from_iter((7..users.len()).step_by(8)));
        assert_eq!(lookups.get(), 6);
    }
}
