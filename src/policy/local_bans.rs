//! Decides how many of this server's own users a list can ban without an admin's word.
//!
//! New rules are counted before they are stored. Those that pass the limit *wait*: they are stored
//! like any other, and apply to nobody on this server until an admin confirms them.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::matrix::DAY_MS;

const MAX_WAITING: usize = 10_000;

/// The local users whom one rule matches.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Matched {
    pub users: usize,
    /// One of them, since a hash or a glob does not say.
    pub example: String,
}

/// What some new rules would do on this server.
#[derive(Default)]
pub struct NewBans {
    /// By `Rule::key`. Only those that match anyone are here.
    pub rules: BTreeMap<String, Matched>,
    /// How many distinct users they match.
    pub users: usize,
}

/// The stored state of one list's bans on local users.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct LocalBans {
    /// When each ban of the last day was allowed, in milliseconds since 1970.
    recent: Vec<i64>,
    /// The rules that wait, by `Rule::key`.
    pub waiting: BTreeMap<String, Matched>,
    /// Whether more rules wait than `waiting` can hold. Then all of the list's rules do.
    is_overfull: bool,
}

impl LocalBans {
    /// Allows new rules, or has them wait. While any rule waits, so does each new one.
    pub fn count(&mut self, new: &NewBans, limit: usize, now: i64) {
        self.recent.retain(|at| *at > now - DAY_MS);
        if !self.has_waiting() && self.recent.len() + new.users <= limit {
            self.recent.extend(std::iter::repeat_n(now, new.users));
            return;
        }
        for (key, matched) in &new.rules {
            self.is_overfull |= self.waiting.len() >= MAX_WAITING;
            if !self.is_overfull {
                self.waiting.insert(key.clone(), matched.clone());
            }
        }
    }

    /// Forgets the waiting rules that the list no longer has. An overfull list keeps them to show.
    pub fn retain(&mut self, keys: &BTreeSet<String>) {
        self.waiting
            .retain(|key, _| self.is_overfull || keys.contains(key));
    }

    /// Whether any rule waits.
    pub fn has_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// Whether the rule with this key applies to no local user yet.
    pub fn is_waiting(&self, key: &str) -> bool {
        self.is_overfull || self.waiting.contains_key(key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bans(numbers: std::ops::Range<usize>) -> NewBans {
        let rules = BTreeMap::from_iter(numbers.map(|it| (it.to_string(), Matched::default())));
        NewBans {
            users: rules.len(),
            rules,
        }
    }

    #[test]
    fn a_drip_counts_for_a_day_and_no_number_of_rules_gets_past_the_wait() {
        let mut state = LocalBans::default();
        state.count(&bans(0..2), 3, 0);
        state.count(&bans(2..5), 3, DAY_MS + 1);
        assert!(!state.has_waiting());
        state.count(&bans(5..6), 3, DAY_MS + 2);
        state.count(&bans(6..7), 3, 9 * DAY_MS);
        assert_eq!(
            ["4", "5", "6"].map(|it| state.is_waiting(it)),
            [false, true, true]
        );
        state.retain(&BTreeSet::new());
        assert!(!state.has_waiting());

        state.count(&bans(0..MAX_WAITING + 5), 3, 9 * DAY_MS);
        state.retain(&BTreeSet::new());
        assert!(state.has_waiting() && state.is_waiting("9999"));
    }
}
