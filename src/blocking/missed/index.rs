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
    /// The revision of the closed rooms at which none of the open ranges could be ended.
    nothing_to_end_at: Option<usize>,
}

impl RangeIndex {
    /// Takes in a user's list.
    pub fn add(&mut self, list: &MissedList) {
        for missed in list.entries() {
            match missed.end() {
                Some(end) => self.latest_end = self.latest_end.max(end),
                None => {
                    let count = self.open_counts.entry(OpenRange::of(missed)).or_default();
                    *count += 1;
                    if *count == 1 {
                        self.nothing_to_end_at = None;
                    }
                }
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

    /// Whether any range could be delivered and has no end yet. `revision` must change whenever
    /// an answer of `is_closed` does. Every sync can ask this, so a "no" is kept.
    pub fn has_range_to_end(&mut self, revision: usize, is_closed: impl Fn(&str) -> bool) -> bool {
        if self.nothing_to_end_at == Some(revision) {
            return false;
        }
        let mut open = self.open_counts.keys();
        let has_any = open.any(|range| range.is_leave || !is_closed(range.room.as_str()));
        self.nothing_to_end_at = (!has_any).then_some(revision);
        has_any
    }
}

#[cfg(test)]
mod tests {
    use ruma_common::RoomId;

    use super::*;

    #[test]
    fn rooms_are_gone_through_again_only_after_a_change() {
        let list_of = |room: &str| {
            let restart = Kind::Restart {
                device: "D".into(),
                connection: "c".into(),
            };
            let mut list = MissedList::default();
            list.add_restart(&RoomId::parse(room).unwrap(), &restart);
            list
        };
        let mut index = RangeIndex::default();
        index.add(&list_of("!blocked:x"));
        assert!(!index.has_range_to_end(1, |_| true));
        assert!(!index.has_range_to_end(1, |_| unreachable!()));
        assert!(index.has_range_to_end(2, |_| false));
        assert!(!index.has_range_to_end(3, |_| true));
        index.add(&list_of("!open:x"));
        assert!(index.has_range_to_end(3, |room| room == "!blocked:x"));
    }
}
