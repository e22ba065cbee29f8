//! A summary of all users' ranges. For most tokens it shows that they are in no range at all, which
//! saves asking Synapse whose sync it is.

use std::collections::HashMap;

use ruma_common::OwnedRoomId;

use super::list::{Kind, Missed, MissedList};
use crate::matrix::SyncPosition;

/// Whether a range can be delivered depends on its room and on this alone.
#[derive(PartialEq, Eq, Hash)]
struct OpenRange {
    room: OwnedRoomId,
    is_leave: bool,
}

impl OpenRange {
    fn of(missed: &Missed) -> Self {
        Self {
            room: missed.room.clone(),
            is_leave: missed.kind == Kind::Leave,
        }
    }
}

/// The latest end of any range, and a count of the open ranges for each room. Leaves are counted
/// apart from a room's other ranges.
#[derive(Default)]
pub struct RangeIndex {
    latest_end: SyncPosition,
    open_counts: HashMap<OpenRange, usize>,
}

impl RangeIndex {
    /// Takes in a user's list.
    pub fn add(&mut self, list: &MissedList) {
        for missed in list.entries() {
            match missed.end() {
                Some(end) => self.latest_end = self.latest_end.max(end),
                None => *self.open_counts.entry(OpenRange::of(missed)).or_default() += 1,
            }
        }
    }

    /// Takes out a list that was added before.
    pub fn remove(&mut self, list: &MissedList) {
        for missed in list.entries().iter().filter(|missed| !missed.has_end()) {
            let range = OpenRange::of(missed);
            match self.open_counts.get_mut(&range) {
                Some(count) if *count > 1 => *count -= 1,
                _ => drop(self.open_counts.remove(&range)),
            }
        }
    }

    /// No range that has an end reaches this position or a later one.
    pub fn latest_end(&self) -> SyncPosition {
        self.latest_end
    }

    /// Whether any range could be delivered and has no end yet.
    pub fn has_range_to_end(&self, is_closed: impl Fn(&str) -> bool) -> bool {
        let mut open = self.open_counts.keys();
        open.any(|range| range.is_leave || !is_closed(range.room.as_str()))
    }
}
