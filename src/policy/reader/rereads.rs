//! Has each change read again later.
//!
//! A sync can show an event before the worker that serves the room's state has heard of it. That
//! worker then gives an older rule, and nothing in its answer says so.

use std::{collections::BTreeMap, time::Duration};

use tokio::time::Instant;

use crate::policy::inbox::Changes;

/// A change is read again after each of these many seconds, or up to twice as many. A whole list
/// costs Synapse much more, and is read again only after the last.
const DELAYS: [u64; 3] = [1, 5, 30];

/// The changes that are yet to be read again.
pub struct Rereads {
    start: Instant,
    /// By the second after `start` at which they are due. That is a multiple of their delay, so
    /// that a burst is read together, and there are only a few entries.
    waiting: BTreeMap<u64, Changes>,
}

impl Rereads {
    /// Starts with none.
    pub fn new(start: Instant) -> Self {
        Self {
            start,
            waiting: BTreeMap::new(),
        }
    }

    /// Notes changes that have just been heard of.
    pub fn add(&mut self, changes: &Changes, now: Instant) {
        let (delays, changes) = if changes.needs_whole_read {
            (&DELAYS[DELAYS.len() - 1..], &Changes::whole())
        } else if changes.names_rules() {
            (&DELAYS[..], changes)
        } else {
            return;
        };
        let second = (now - self.start).as_secs();
        for delay in delays {
            let due = (second / delay + 2) * delay;
            self.waiting.entry(due).or_default().merge(changes.clone());
        }
    }

    /// When the next ones are due.
    pub fn next_due(&self) -> Option<Instant> {
        let (second, _) = self.waiting.first_key_value()?;
        Some(self.start + Duration::from_secs(*second))
    }

    /// Takes out those that are due.
    pub fn take_due(&mut self, now: Instant) -> Changes {
        let mut due = Changes::default();
        while self.next_due().is_some_and(|at| at <= now)
            && let Some((_, changes)) = self.waiting.pop_first()
        {
            due.merge(changes);
        }
        due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rule_is_read_three_more_times_and_a_whole_list_once() {
        let start = Instant::now();
        let at = |second| start + Duration::from_secs(second);
        let (mut rereads, mut rule) = (Rereads::new(start), Changes::default());
        rereads.add(&rule, at(0));
        rule.rule_keys.insert("key".into());
        rereads.add(&rule, at(7));
        rereads.add(&Changes::whole(), at(31));
        let (mut rule_reads, mut whole_reads) = (Vec::new(), Vec::new());
        for second in 0..200 {
            let due = rereads.take_due(at(second));
            rule_reads.extend(due.names_rules().then_some(second));
            whole_reads.extend(due.needs_whole_read.then_some(second));
        }
        assert_eq!((rule_reads, whole_reads), (vec![9, 15, 60], vec![90]));
        assert_eq!(rereads.next_due(), None);
    }
}
