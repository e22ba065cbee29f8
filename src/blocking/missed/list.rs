//! One user's ranges of sync tokens that lack something, and the rules for changing them. The
//! parent module explains ranges. No I/O.

use std::collections::BTreeMap;

use ruma_common::{OwnedRoomId, RoomId};
use serde::{Deserialize, Serialize};

use crate::matrix::{SyncPosition, now_ms};

const MAX_ENTRIES: usize = 1000;

/// One range: what a client lacks of a room if its token is at or after `first`, and before
/// `until`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Missed {
    pub room: OwnedRoomId,
    pub at: i64,
    pub kind: Kind,
    #[serde(default)]
    first: SyncPosition,
    /// The range must not end at this position or before it.
    #[serde(default)]
    latest: SyncPosition,
    /// The first position that lacks nothing. There is none until the update can be delivered.
    #[serde(default)]
    until: Option<SyncPosition>,
    /// For a leave, why the room was deleted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

/// What it is that the client lacks.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    /// The room was deleted. This holds for every device.
    Leave,
    /// The device lacks all that has happened since this token, or the whole room if there is none.
    Gap {
        device: String,
        since: Option<String>,
    },
    /// Sliding sync cannot be rewound, so this connection has to start afresh.
    Restart { device: String, connection: String },
}

impl Missed {
    fn new(room: &RoomId, kind: Kind, first: SyncPosition) -> Self {
        Self {
            room: room.to_owned(),
            at: now_ms(),
            kind,
            first,
            latest: first,
            until: None,
            reason: None,
        }
    }

    /// The first position that lacks nothing, once there is one.
    pub fn end(&self) -> Option<SyncPosition> {
        self.until
    }

    /// Whether the range has been ended.
    pub fn has_end(&self) -> bool {
        self.until.is_some()
    }

    fn covers(&self, position: SyncPosition) -> bool {
        self.first <= position && self.until.is_none_or(|until| position < until)
    }

    /// Whether this is a gap in the syncs of that device.
    pub fn is_gap_of(&self, wanted: &str) -> bool {
        matches!(&self.kind, Kind::Gap { device, .. } if device == wanted)
    }
}

/// All that one token lacks of one room.
#[derive(Debug, PartialEq)]
pub struct Gap {
    /// The token to catch up from. `None` stands for an initial sync.
    pub since: Option<String>,
    pub has_end: bool,
}

/// One `/sync` of a device, from the token that it sent to the one that it gets.
#[derive(Clone, Copy)]
pub struct SyncStep<'a> {
    pub device: &'a str,
    pub since: Option<&'a str>,
    pub next: SyncPosition,
}

/// Whether `token` is before `other`. `None` stands for an initial sync, which is before any token.
pub fn is_earlier(token: Option<&str>, other: Option<&str>) -> bool {
    token.map(SyncPosition::of) < other.map(SyncPosition::of)
}

/// All that one user's devices have missed, oldest first.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct MissedList(Vec<Missed>);

/// A change to a list, in a form that can be made to a copy which has had other changes since.
pub struct Difference {
    removed: Vec<Missed>,
    added: Vec<Missed>,
}

impl MissedList {
    /// What turns this list into `changed`.
    pub fn difference_to(&self, changed: &Self) -> Difference {
        let only_in = |one: &Self, other: &Self| {
            let entries = one.0.iter().filter(|missed| !other.0.contains(missed));
            entries.cloned().collect()
        };
        Difference {
            removed: only_in(self, changed),
            added: only_in(changed, self),
        }
    }

    /// Where two changes have met on one range, both results stay. A client is then told twice.
    pub fn apply(&mut self, difference: &Difference) {
        self.0.retain(|missed| !difference.removed.contains(missed));
        for missed in &difference.added {
            if !self.0.contains(missed) {
                self.push(missed.clone());
            }
        }
    }

    /// The entries, oldest first.
    pub fn entries(&self) -> &[Missed] {
        &self.0
    }

    /// The deletions that a client with this token has not heard of.
    pub fn leaves_at(&self, token: Option<&str>) -> Vec<&Missed> {
        let Some(position) = token.map(SyncPosition::of) else {
            return Vec::new();
        };
        self.0
            .iter()
            .filter(|missed| missed.kind == Kind::Leave && missed.covers(position))
            .collect()
    }

    /// The entries of this kind of restart whose range holds the position.
    pub fn restarts_at(&self, restart: &Kind, position: &str) -> Vec<&Missed> {
        let position = SyncPosition::of(position);
        let is_due = |missed: &&Missed| missed.kind == *restart && missed.covers(position);
        self.0.iter().filter(is_due).collect()
    }

    /// The rooms of which a device with this token lacks something.
    pub fn gaps_at(&self, device: &str, token: Option<&str>) -> BTreeMap<&RoomId, Gap> {
        let mut gaps = BTreeMap::new();
        let Some(position) = token.map(SyncPosition::of) else {
            return gaps;
        };
        for missed in self
            .0
            .iter()
            .filter(|missed| missed.is_gap_of(device) && missed.covers(position))
        {
            let Kind::Gap { since, .. } = &missed.kind else {
                continue;
            };
            let gap = gaps.entry(&*missed.room).or_insert(Gap {
                since: since.clone(),
                has_end: true,
            });
            gap.has_end &= missed.has_end();
            if is_earlier(since.as_deref(), gap.since.as_deref()) {
                gap.since.clone_from(since);
            }
        }
        gaps
    }

    /// Notes a deletion, or that it could not be delivered. Every token so far lacks it.
    pub fn add_leave(&mut self, room: &RoomId, reason: Option<&str>) {
        self.0
            .retain(|missed| missed.room != room || missed.kind != Kind::Leave);
        self.push(Missed {
            reason: reason.map(str::to_owned),
            ..Missed::new(room, Kind::Leave, SyncPosition::default())
        });
    }

    /// Notes that a room was taken out of a sync. The sync's new token lacks the room's events
    /// since the old token, and also whatever the old token lacked.
    pub fn add_gap(&mut self, room: &RoomId, step: SyncStep) {
        let mut needed = step.since.map(str::to_owned);
        if let Some(gap) = self.gaps_at(step.device, step.since).remove(room)
            && is_earlier(gap.since.as_deref(), step.since)
        {
            needed = gap.since;
        }
        let is_open_gap = |missed: &&mut Missed| {
            missed.room == room && missed.is_gap_of(step.device) && !missed.has_end()
        };
        let Some(missed) = self.0.iter_mut().find(is_open_gap) else {
            let kind = Kind::Gap {
                device: step.device.to_owned(),
                since: needed,
            };
            return self.push(Missed::new(room, kind, step.next));
        };
        missed.first = missed.first.min(step.next);
        if let Kind::Gap { since, .. } = &mut missed.kind
            && is_earlier(needed.as_deref(), since.as_deref())
        {
            *since = needed;
        }
    }

    /// As `add_gap`, for a room that is no longer blocked but whose gap this sync does not deliver.
    /// A parallel sync may be about to end the range, and must not end it before this sync's token.
    pub fn extend_gap(&mut self, room: &RoomId, step: SyncStep) {
        self.add_gap(room, step);
        for missed in &mut self.0 {
            if missed.room == room && missed.is_gap_of(step.device) && !missed.has_end() {
                missed.latest = missed.latest.max(step.next);
            }
        }
    }

    /// Ends the ranges that have no end and that `is_ready` picks.
    pub fn end_ranges(&mut self, until: SyncPosition, is_ready: impl Fn(&Missed) -> bool) {
        for missed in &mut self.0 {
            if !missed.has_end() && missed.latest < until && is_ready(missed) {
                missed.until = Some(until);
            }
        }
    }

    /// Notes that a sliding sync went without a room. Every position so far has to start afresh.
    pub fn add_restart(&mut self, room: &RoomId, restart: &Kind) {
        let is_same = |missed: &Missed| missed.room == room && missed.kind == *restart;
        self.0
            .retain(|missed| !(is_same(missed) && missed.has_end()));
        if !self.0.iter().any(is_same) {
            self.push(Missed::new(room, restart.clone(), SyncPosition::default()));
        }
    }

    /// Adds an entry. A full list first drops its oldest range that has ended, or else its oldest.
    fn push(&mut self, missed: Missed) {
        if self.0.len() >= MAX_ENTRIES {
            self.0
                .remove(self.0.iter().position(Missed::has_end).unwrap_or(0));
        }
        self.0.push(missed);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    /// A client that holds a token, and the messages that it got on its way there.
    #[derive(Clone, Default)]
    struct Client {
        token: Option<String>,
        messages: BTreeSet<u64>,
    }

    fn events_at(token: Option<&str>) -> u64 {
        token.map_or(0, |token| {
            token[1..].split('_').next().unwrap().parse().unwrap()
        })
    }

    proptest! {
        #![proptest_config(crate::json::testing::seeded(512))]

        #[test]
        fn any_token_leads_to_every_message_of_an_open_room(
            moves in prop::collection::vec((0..6u8, any::<prop::sample::Index>()), 0..60),
        ) {
            let room = <&RoomId>::try_from("!r:x").unwrap();
            let (mut list, mut clients) = (MissedList::default(), vec![Client::default()]);
            let (mut events, mut account_data, mut is_blocked) = (0, 0, false);
            for (action, index) in moves {
                match action {
                    0 => events += 1,
                    1 => is_blocked = !is_blocked,
                    _ => {
                        let mut client = index.get(&clients).clone();
                        if !is_blocked && !list.entries().iter().all(Missed::has_end) {
                            account_data += 1;
                            list.end_ranges(SyncPosition::of(&format!("s{events}_0_0_0_{account_data}")), |_| true);
                        }
                        let (since, next) = (client.token.as_deref(), format!("s{events}_0_0_0_{account_data}"));
                        let gap = list.gaps_at("D", since).remove(room);
                        let mut from = events_at(since);
                        if !is_blocked {
                            from = gap.map_or(from, |gap| from.min(events_at(gap.since.as_deref())));
                            client.messages.extend(from..events);
                            prop_assert_eq!(client.messages.len() as u64, events);
                            prop_assert!(list.gaps_at("D", Some(&next)).is_empty());
                        } else if gap.is_some() || from < events {
                            list.add_gap(room, SyncStep { device: "D", since, next: SyncPosition::of(&next) });
                        }
                        prop_assert!(list.gaps_at("other", Some(&next)).is_empty());
                        clients.push(Client { token: Some(next), ..client });
                    }
                }
            }
        }
    }

    #[test]
    fn a_range_does_not_end_before_a_token_that_a_parallel_sync_was_given() {
        let (room, mut list) = (<&RoomId>::try_from("!r:x").unwrap(), MissedList::default());
        list.add_gap(
            room,
            SyncStep {
                device: "D",
                since: Some("s1"),
                next: SyncPosition::of("s2"),
            },
        );
        list.extend_gap(
            room,
            SyncStep {
                device: "D",
                since: Some("s2"),
                next: SyncPosition::of("s5"),
            },
        );
        list.end_ranges(SyncPosition::of("s4"), |_| true);
        assert_eq!(
            list.gaps_at("D", Some("s5"))[room],
            Gap {
                since: Some("s1".into()),
                has_end: false
            }
        );
    }
}
