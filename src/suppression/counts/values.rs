//! A room's unread counts as plain values, and their place in a `/sync` reply.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::{json::Json, rewrite::Edits};

const KEYS: [&str; 2] = ["notification_count", "highlight_count"];
const THREAD_KEYS: [&str; 2] = [
    "unread_thread_notifications",
    "org.matrix.msc3773.unread_thread_notifications",
];

/// One thread's unread notifications. Highlights are part of `all`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Count {
    pub all: usize,
    pub highlights: usize,
}

impl Count {
    fn read(holder: Json) -> Self {
        let [all, highlights] = holder
            .pick(KEYS)
            .map(|number| number.and_then(Json::decode).unwrap_or(0u32));
        Self {
            all: all as usize,
            highlights: highlights as usize,
        }
    }

    fn minus(self, other: Self) -> Self {
        Self {
            all: self.all.saturating_sub(other.all),
            highlights: self.highlights.saturating_sub(other.highlights),
        }
    }
}

/// A thread's root. `None` is the main timeline, or the whole room where threads are not listed.
pub type Thread = Option<String>;

/// A room's counts by thread. It holds no zeros.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Counts(BTreeMap<Thread, Count>);

/// The parts of a joined room's entry that bear on its counts. An entry can be large, so they are
/// all found in one pass.
pub struct RoomEntry<'a> {
    pub timeline: Option<Json<'a>>,
    pub ephemeral: Option<Json<'a>>,
    /// The objects that hold counts.
    holders: Vec<(Thread, Json<'a>)>,
}

impl<'a> RoomEntry<'a> {
    /// Finds the parts in a room's entry.
    pub fn of(room: Json<'a>) -> Self {
        let [timeline, ephemeral, main, stable, unstable] = room.pick([
            "timeline",
            "ephemeral",
            "unread_notifications",
            THREAD_KEYS[0],
            THREAD_KEYS[1],
        ]);
        let threads = [stable, unstable]
            .into_iter()
            .flatten()
            .flat_map(Json::members);
        let threads = threads.map(|(root, holder)| (Some(root.into_owned()), holder));
        Self {
            timeline,
            ephemeral,
            holders: threads.chain(main.map(|holder| (None, holder))).collect(),
        }
    }
}

impl FromIterator<(Thread, Count)> for Counts {
    fn from_iter<I: IntoIterator<Item = (Thread, Count)>>(counts: I) -> Self {
        Self(
            counts
                .into_iter()
                .filter(|(_, count)| *count != Count::default())
                .collect(),
        )
    }
}

impl Counts {
    /// The counts in a joined room's entry.
    pub fn read(room: &RoomEntry) -> Self {
        room.holders
            .iter()
            .map(|(thread, holder)| (thread.clone(), Count::read(*holder)))
            .collect()
    }

    /// Takes these counts off those in a joined room's entry.
    pub fn subtract_in(&self, room: &RoomEntry, edits: &mut Edits) {
        for (thread, holder) in &room.holders {
            let Some(hidden) = self.0.get(thread) else {
                continue;
            };
            let given = Count::read(*holder);
            let left = given.minus(*hidden);
            let all = left.all.max(left.highlights).min(given.all);
            for (old, new) in holder.pick(KEYS).into_iter().zip([all, left.highlights]) {
                if let Some(old) = old {
                    edits.replace(old, new.to_string());
                }
            }
        }
    }

    /// Sets these counts in a joined room's entry that has none.
    pub fn write_to(&self, room: &mut Value) {
        let holder = |count: Count| json!({ KEYS[0]: count.all.max(count.highlights), KEYS[1]: count.highlights });
        room["unread_notifications"] = holder(self.get(&None));
        for (thread, count) in &self.0 {
            if let Some(root) = thread {
                room[THREAD_KEYS[0]][root] = holder(*count);
            }
        }
    }

    /// Whether every count is zero.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// One thread's count.
    pub fn get(&self, thread: &Thread) -> Count {
        self.0.get(thread).copied().unwrap_or_default()
    }

    /// The threads whose count is not zero.
    pub fn threads(&self) -> impl Iterator<Item = &Thread> {
        self.0.keys()
    }

    /// The sum over all threads.
    pub fn total(&self) -> Count {
        let sum = |part: fn(&Count) -> usize| self.0.values().map(part).sum();
        Count {
            all: sum(|count| count.all),
            highlights: sum(|count| count.highlights),
        }
    }

    /// Raises one thread's count.
    pub fn add(&mut self, thread: Thread, more: Count) {
        if more != Count::default() {
            let count = self.0.entry(thread).or_default();
            count.all += more.all;
            count.highlights += more.highlights;
        }
    }

    /// The sum of both, thread by thread.
    pub fn plus(&self, other: &Self) -> Self {
        let mut sum = self.clone();
        for (thread, count) in &other.0 {
            sum.add(thread.clone(), *count);
        }
        sum
    }

    /// How far each count is above that of the same thread in `other`.
    pub fn minus(&self, other: &Self) -> Self {
        self.0
            .iter()
            .map(|(thread, count)| (thread.clone(), count.minus(other.get(thread))))
            .collect()
    }

    /// The counts with so many notifications, other than highlights, taken off each thread's.
    pub fn with_threads_lowered_by(&self, lower_by: usize) -> Self {
        let mut lowered = Self::default();
        for (thread, mut count) in self.0.clone() {
            if thread.is_some() {
                count.all = count.all.saturating_sub(lower_by).max(count.highlights);
            }
            lowered.add(thread, count);
        }
        lowered
    }

    /// The counts as a client gets them that has not asked for threads apart.
    pub fn merged(&self) -> Self {
        Self::from_iter([(None, self.total())])
    }
}
