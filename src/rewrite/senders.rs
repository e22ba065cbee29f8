//! The screen's test of a reply's senders, of whom a large one has thousands.

use foldhash::HashSet;

use super::{
    candidates::identifier,
    unlisted::{UnlistedUsers, UserHash},
};
use crate::json::unescape;

/// How many senders are tested together.
const BATCH: usize = 1024;
/// How many senders are remembered in one reply, so that each is looked up only once.
const MAX_REMEMBERED: usize = 4096;

struct Sender {
    offset: usize,
    /// Of the user ID as the reply spells it, with any escapes.
    hash: UserHash,
}

/// Finds the wanted senders among those of one reply.
pub struct SenderSearch<'a, F> {
    body: &'a [u8],
    is_wanted: F,
    unlisted: Option<&'a UnlistedUsers>,
    batch: Vec<Sender>,
    unwanted: HashSet<UserHash>,
    hits: Vec<usize>,
}

impl<'a, F: Fn(&str) -> bool> SenderSearch<'a, F> {
    /// `is_wanted` is not asked about the users in `unlisted`.
    pub fn new(body: &'a [u8], is_wanted: F, unlisted: Option<&'a UnlistedUsers>) -> Self {
        Self {
            body,
            is_wanted,
            unlisted,
            batch: Vec::new(),
            unwanted: HashSet::default(),
            hits: Vec::new(),
        }
    }

    /// Takes in the sender whose JSON string opens at this offset.
    #[inline]
    pub fn add(&mut self, offset: usize) {
        let Some(text) = identifier(self.body, offset) else {
            return;
        };
        let hash = UserHash::of(text);
        self.batch.push(Sender { offset, hash });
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
            unlisted.prefetch(self.batch.iter().map(|sender| sender.hash));
            self.batch.retain(|sender| !unlisted.contains(sender.hash));
        }
        for sender in self.batch.drain(..) {
            if self.unwanted.contains(&sender.hash) {
                continue;
            }
            let text = identifier(self.body, sender.offset).unwrap_or_default();
            if (self.is_wanted)(&unescape(text)) {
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
        // Each of these has six bytes.
        let users = (0..3 * BATCH + 9).map(|index| format!(r#""@{}:x""#, index % 8));
        let body = String::from_iter(users);
        let mut search = SenderSearch::new(body.as_bytes(), is_wanted, Some(&unlisted));
        for offset in (0..body.len()).step_by(6) {
            search.add(offset);
        }
        let expected = Vec::from_iter((7 * 6..body.len()).step_by(8 * 6));
        assert_eq!(search.finish(), expected);
        assert_eq!(lookups.get(), 6);
    }
}
