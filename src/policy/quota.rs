//! Decides how many new blocks a list gets without an admin's word.

use std::collections::{BTreeMap, BTreeSet};

use ruma_common::OwnedRoomId;
use serde::{Deserialize, Serialize};

use crate::matrix::DAY_MS;

/// The most rooms that wait at a time. Any others follow once these have been confirmed.
const MAX_WAITING: usize = 10_000;

/// The stored state of one list's new blocks.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Quota {
    /// When each block of the last day was allowed, in milliseconds since 1970.
    recent: Vec<i64>,
    /// The rooms that wait for an admin to confirm.
    pub waiting: BTreeSet<OwnedRoomId>,
    /// The rooms that are about to be blocked.
    pub allowed: BTreeSet<OwnedRoomId>,
    /// Rooms of the service that a rule has turned out to match, each with that rule's entity.
    pub service_rooms: BTreeMap<OwnedRoomId, String>,
}

impl Quota {
    /// Sorts the rooms that the list wants, and that are not blocked yet, into `allowed` and
    /// `waiting`. While any room waits, so does each new one: time alone confirms nothing.
    pub fn sort(&mut self, rooms: &BTreeSet<OwnedRoomId>, limit: usize, now: i64) {
        self.recent.retain(|at| *at > now - DAY_MS);
        self.waiting.retain(|room| rooms.contains(room));
        self.allowed.retain(|room| rooms.contains(room));
        let is_new =
            |room: &&OwnedRoomId| !self.waiting.contains(*room) && !self.allowed.contains(*room);
        let new = Vec::from_iter(rooms.iter().filter(is_new).cloned());
        if self.waiting.is_empty() && self.recent.len() + new.len() <= limit {
            self.recent.extend(new.iter().map(|_| now));
            self.allowed.extend(new);
        } else {
            let space = MAX_WAITING.saturating_sub(self.waiting.len());
            self.waiting.extend(new.into_iter().take(space));
        }
    }

    /// Allows the waiting rooms, and starts the day's count anew.
    pub fn confirm(&mut self) {
        self.allowed.append(&mut self.waiting);
        self.recent.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rooms(numbers: std::ops::Range<usize>) -> BTreeSet<OwnedRoomId> {
        let ids = numbers.map(|number| format!("!{number}:x"));
        ids.map(|id| id.try_into().unwrap()).collect()
    }

    #[test]
    fn a_drip_counts_for_a_day_and_what_waits_goes_on_waiting() {
        let mut quota = Quota::default();
        quota.sort(&rooms(0..2), 3, 0);
        quota.sort(&rooms(2..3), 3, DAY_MS / 2);
        assert_eq!(quota.allowed, rooms(2..3));
        quota.sort(&rooms(3..5), 3, DAY_MS + 1);
        assert_eq!(quota.allowed, rooms(3..5));
        quota.sort(&rooms(5..6), 3, DAY_MS + 2);
        quota.sort(&rooms(5..7), 3, 9 * DAY_MS);
        assert_eq!((quota.allowed.len(), &quota.waiting), (0, &rooms(5..7)));
        quota.confirm();
        quota.sort(&rooms(5..8), 3, 9 * DAY_MS);
        assert_eq!((quota.waiting.len(), &quota.allowed), (0, &rooms(5..8)));
    }
}
