//! A window is the last minute of events from one sender, or in one room. The detectors that have a
//! limit for each minute count in these. One longer window has the links that newcomers post.
//!
//! An event enters when its request arrives. Until Synapse has accepted it, it can only make later
//! events suspect, so that they wait for a verdict. Verdicts count accepted events alone, so forged
//! traffic can silence nobody.
//!
//! A count reads back from the newest event, and only so far. So an event costs no more to judge
//! for all that its sender has sent before.

mod state;
mod summary;

use std::{collections::BTreeSet, sync::Arc, time::Instant};

use foldhash::{HashMap, HashSet};
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

pub use state::EarlierEvent;
use state::{Entry, Kind, State, WINDOW, push, withdraw};
pub use summary::{EventSummary, count_mentioned, hash_user, hash_users};

use super::detect::RecentCounts;
use crate::{
    matrix::Result,
    store::{Store, Subscriber},
};

/// The topic on which replicas tell each other of accepted events.
pub const TOPIC: &str = "accepted_event";
/// The most earlier events that one count reads. It is the highest limit on such a count.
const MAX_EVENTS_READ: usize = 500;
/// The most mentions in a sender's earlier events that one count reads, in one room and in all.
/// What a sender posts in a room of their own then hides nothing that they have posted elsewhere.
pub const MAX_MENTIONS_READ: usize = 2000;
const MAX_MENTIONS_READ_IN_ALL: usize = 10 * MAX_MENTIONS_READ;

/// Which earlier events a count takes in.
#[derive(Clone, Copy, PartialEq)]
pub enum Include {
    Accepted,
    /// Also those that Synapse has yet to answer.
    Pending,
}

/// All senders' and rooms' windows.
#[derive(Default)]
pub struct Windows(Mutex<State>);

/// An event that has entered the windows. If it is dropped unaccepted, it leaves no trace.
pub struct PendingEvent {
    windows: Arc<Windows>,
    /// Tells it from all other events in the windows.
    pub number: u64,
    arrived_at: Instant,
    pub summary: Arc<EventSummary>,
    answered: CancellationToken,
}

impl Windows {
    /// Starts empty, and listens for the events that other replicas see.
    pub fn new(store: &Store) -> Arc<Self> {
        let windows = Arc::<Self>::default();
        store.subscribe(TOPIC, Arc::new(FromReplicas(windows.clone())));
        windows
    }

    /// Adds an event that Synapse has yet to accept.
    pub fn enter(self: &Arc<Self>, summary: EventSummary, arrived_at: Instant) -> PendingEvent {
        let (summary, answered) = (Arc::new(summary), CancellationToken::new());
        let mut state = self.0.lock();
        state.next += 1;
        let number = state.next;
        let entry = || Entry {
            number,
            arrived_at,
            summary: summary.clone(),
            event: None,
            answered: answered.clone(),
        };
        for kind in Kind::ALL {
            if let Some(key) = kind.key(&summary) {
                push(
                    &mut state.windows[kind as usize],
                    key,
                    entry(),
                    kind.capacity(),
                );
            }
        }
        PendingEvent {
            windows: self.clone(),
            number,
            arrived_at,
            summary,
            answered,
        }
    }

    /// Corrects whom an earlier event mentions, once its room's members are known.
    pub fn set_mentioned(&self, event: &EarlierEvent, users: &BTreeSet<String>) {
        let mentioned = hash_users(users);
        let mut state = self.0.lock();
        if let Some(entry) = state.entry(Kind::Sender, &event.summary, event.number) {
            let summary = Arc::make_mut(&mut entry.summary);
            (summary.mentioned, summary.unsearched_names) = (mentioned, 0);
        }
    }

    /// Forgets old events. They are kept for a minute longer, for verdicts that are slow to come.
    pub fn sweep(&self, now: Instant) {
        let mut state = self.0.lock();
        for kind in Kind::ALL {
            let lifetime = kind.length() + WINDOW;
            state.windows[kind as usize].retain(|_, window| {
                window.retain(|entry| now.saturating_duration_since(entry.arrived_at) < lifetime);
                !window.is_empty()
            });
        }
    }
}

impl PendingEvent {
    /// The events before this one in a window, newest first.
    fn before<'a>(
        &'a self,
        state: &'a State,
        kind: Kind,
        include: Include,
    ) -> impl Iterator<Item = &'a Entry> {
        let window = state.window(kind, &self.summary);
        let start = self.arrived_at.checked_sub(kind.length());
        let earlier = window.into_iter().flat_map(move |window| {
            let end = window.partition_point(|entry| entry.number < self.number);
            let first = window.partition_point(|entry| Some(entry.arrived_at) <= start);
            window.range(first.min(end)..end).rev()
        });
        earlier.filter(move |entry| entry.event.is_some() || include == Include::Pending)
    }

    /// The sender's earlier copies of this message, newest first.
    fn same_content<'a>(
        &'a self,
        state: &'a State,
        include: Include,
    ) -> impl Iterator<Item = &'a Entry> {
        let own = self.summary.fingerprint;
        let most = if own.is_some() { MAX_EVENTS_READ } else { 0 };
        self.before(state, Kind::Sender, include)
            .filter(move |entry| entry.summary.fingerprint == own)
            .take(most)
    }

    /// The uses of `@room` before this one: in its room, and by its sender in other rooms.
    fn room_mentions<'a>(&'a self, state: &'a State, include: Include) -> Vec<&'a Entry> {
        if !self.summary.has_room_mention {
            return Vec::new();
        }
        let elsewhere = self.before(state, Kind::Sender, include).filter(|entry| {
            entry.summary.has_room_mention && entry.summary.room != self.summary.room
        });
        let here = self.before(state, Kind::RoomMentions, include);
        let elsewhere = elsewhere.take(MAX_EVENTS_READ);
        here.take(MAX_EVENTS_READ).chain(elsewhere).collect()
    }

    /// The copies of this event's text and link that other newcomers have posted before it.
    fn link_copies<'a>(&'a self, state: &'a State, include: Include) -> Vec<&'a Entry> {
        let Some(own) = &self.summary.link_text else {
            return Vec::new();
        };
        let is_copy = |entry: &&Entry| {
            let other = entry.summary.link_text.as_ref();
            entry.summary.sender != self.summary.sender
                && other.is_some_and(|other| other.is_copy_of(own))
        };
        self.before(state, Kind::NewcomersLinks, include)
            .filter(is_copy)
            .collect()
    }

    /// Counts this event and those before it in its windows.
    pub fn recent(&self, include: Include) -> RecentCounts {
        let (own, mentioning) = (&*self.summary, self.mentioning(include));
        let mut recent = RecentCounts {
            mentioned: count_mentioned(own, mentioning.iter().map(|other| &*other.summary)),
            ..RecentCounts::default()
        };
        let state = self.windows.0.lock();
        if own.fingerprint.is_some() {
            recent.repeats = 1 + self.same_content(&state, include).count();
        }
        if own.counts_as_traffic {
            recent.traffic = 1 + self.before(&state, Kind::Room, include).count();
        }
        if own.has_room_mention {
            recent.room_mentions = 1 + self.room_mentions(&state, include).len();
        }
        if own.link_text.is_some() {
            let copies = self.link_copies(&state, include);
            let senders = copies.iter().map(|entry| &entry.summary.sender);
            recent.new_accounts = 1 + HashSet::from_iter(senders).len();
        }
        recent
    }

    /// The sender's copies of this message in the minute before it, oldest first.
    pub fn copies(&self, include: Include) -> Vec<EarlierEvent> {
        oldest_first(self.same_content(&self.windows.0.lock(), include))
    }

    /// The sender's events of that minute that may mention anyone, oldest first, if this one may.
    pub fn mentioning(&self, include: Include) -> Vec<EarlierEvent> {
        if !self.summary.may_mention() {
            return Vec::new();
        }
        let state = self.windows.0.lock();
        let entries = self.before(&state, Kind::Sender, include);
        let entries = entries.filter(|entry| entry.summary.may_mention());
        let (mut chosen, mut read_by_room, mut read) = (Vec::new(), HashMap::default(), 0);
        for entry in entries.take(MAX_EVENTS_READ) {
            let mentions = entry.summary.mentioned.len();
            let read_in_room: &mut usize = read_by_room.entry(&entry.summary.room).or_default();
            *read_in_room += mentions;
            if *read_in_room <= MAX_MENTIONS_READ && read < MAX_MENTIONS_READ_IN_ALL {
                read += mentions;
                chosen.push(entry);
            }
        }
        oldest_first(chosen)
    }

    /// The accepted events that `RecentCounts::room_mentions` counts beside this one.
    pub fn earlier_room_mentions(&self) -> Vec<EarlierEvent> {
        let state = self.windows.0.lock();
        oldest_first(self.room_mentions(&state, Include::Accepted))
    }

    /// The accepted events whose senders `RecentCounts::new_accounts` counts beside this one's.
    pub fn earlier_link_copies(&self) -> Vec<EarlierEvent> {
        let state = self.windows.0.lock();
        oldest_first(self.link_copies(&state, Include::Accepted))
    }

    /// Waits until Synapse has answered the sender's earlier events, and those of other senders that
    /// count as copies of this one.
    pub async fn wait_for_earlier(&self) {
        let answers: Vec<_> = {
            let state = self.windows.0.lock();
            self.before(&state, Kind::Sender, Include::Pending)
                .chain(self.room_mentions(&state, Include::Pending))
                .chain(self.link_copies(&state, Include::Pending))
                .filter(|entry| entry.event.is_none())
                .map(|entry| entry.answered.clone())
                .collect()
        };
        for answered in answers {
            answered.cancelled().await;
        }
    }

    /// Corrects whom the event mentions, once its room's members are known.
    pub fn set_mentioned(&mut self, users: &BTreeSet<String>) {
        let summary = Arc::make_mut(&mut self.summary);
        (summary.mentioned, summary.unsearched_names) = (hash_users(users), 0);
        let mut state = self.windows.0.lock();
        for kind in Kind::ALL {
            if let Some(entry) = state.entry(kind, &self.summary, self.number) {
                entry.summary = self.summary.clone();
            }
        }
    }

    /// Records Synapse's acceptance. It returns `false` if the event is in the window already, as
    /// after a retry.
    pub fn accept(&self, event: u64) -> bool {
        let mut state = self.windows.0.lock();
        let mut by_sender = state
            .window(Kind::Sender, &self.summary)
            .into_iter()
            .flatten();
        if by_sender.any(|entry| entry.event == Some(event)) {
            return false;
        }
        for kind in Kind::ALL {
            if let Some(entry) = state.entry(kind, &self.summary, self.number) {
                entry.event = Some(event);
            }
        }
        self.answered.cancel();
        true
    }
}

fn oldest_first<'a>(newest_first: impl IntoIterator<Item = &'a Entry>) -> Vec<EarlierEvent> {
    let mut events: Vec<_> = newest_first.into_iter().map(Entry::as_earlier).collect();
    events.reverse();
    events
}

impl Drop for PendingEvent {
    fn drop(&mut self) {
        if self.answered.is_cancelled() {
            return;
        }
        let mut state = self.windows.0.lock();
        for kind in Kind::ALL {
            if let Some(key) = kind.key(&self.summary) {
                withdraw(&mut state.windows[kind as usize], key, self.number);
            }
        }
        self.answered.cancel();
    }
}

/// Takes in the events that other replicas saw accepted, so that all count alike.
struct FromReplicas(Arc<Windows>);

impl Subscriber for FromReplicas {
    fn told<'a>(&'a self, payload: &'a str) -> BoxFuture<'a, Result<()>> {
        if let Ok((event, summary)) = serde_json::from_str(payload) {
            self.0.enter(summary, Instant::now()).accept(event);
        }
        Box::pin(async { Ok(()) })
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn summary(sender: &str, fingerprint: u64, mentioned: &[u32]) -> EventSummary {
        EventSummary {
            sender: sender.into(),
            room: "!r".parse().unwrap(),
            counts_as_traffic: true,
            fingerprint: Some(fingerprint),
            mentioned: mentioned.into(),
            has_room_mention: false,
            link_text: None,
            unsearched_names: 0,
        }
    }

    #[test]
    fn a_count_reads_no_further_back_for_all_that_a_sender_has_sent() {
        let (windows, now) = (Arc::<Windows>::default(), Instant::now());
        let (many, mut read) = (Vec::from_iter(0..400), Vec::new());
        for number in 0..2000 {
            let event = windows.enter(summary("@a", 7, &many), now);
            assert!(event.accept(number));
            if [600, 1999].contains(&number) {
                let recent = event.recent(Include::Accepted);
                let mentioning = event.mentioning(Include::Accepted).len();
                read.push((mentioning, recent.mentioned, recent.repeats));
            }
        }
        assert_eq!(read, [(5, 400, 501); 2]);

        // Events that mention nobody do not push out those that do.
        assert!(windows.enter(summary("@b", 0, &[1, 2]), now).accept(0));
        for number in 1..1500 {
            assert!(
                windows
                    .enter(summary("@b", number, &[]), now)
                    .accept(number)
            );
        }
        let last = windows.enter(summary("@b", 0, &[3]), now);
        let recent = last.recent(Include::Accepted);
        assert_eq!((recent.mentioned, recent.repeats), (3, 2));

        // Nor do many mentions in another room.
        for number in 2000..2030 {
            let room = "!own".parse().unwrap();
            let filler = EventSummary {
                room,
                ..summary("@b", number, &many)
            };
            assert!(windows.enter(filler, now).accept(number));
        }
        let earlier = windows
            .enter(summary("@b", 0, &[4]), now)
            .mentioning(Include::Accepted);
        assert_eq!(earlier[0].summary.mentioned, [1, 2]);
    }

    #[test]
    fn only_accepted_events_of_the_last_minute_count() {
        let (windows, start) = (Arc::<Windows>::default(), Instant::now());
        let enter = |seconds, summary| windows.enter(summary, start + Duration::from_secs(seconds));
        assert!(enter(0, summary("@a", 7, &[1])).accept(100));
        assert!(enter(30, summary("@a", 7, &[2, 3])).accept(101));
        assert!(!enter(31, summary("@a", 7, &[2, 3])).accept(101));
        assert!(enter(32, summary("@b", 7, &[4])).accept(102));
        drop(enter(33, summary("@a", 7, &[5])));
        let _pending = enter(34, summary("@a", 7, &[6]));

        let event = enter(61, summary("@a", 7, &[3, 9]));
        assert_eq!(
            event.recent(Include::Accepted),
            RecentCounts {
                mentioned: 3,
                repeats: 2,
                traffic: 3,
                ..RecentCounts::default()
            }
        );
        assert_eq!(
            event.recent(Include::Pending),
            RecentCounts {
                mentioned: 4,
                repeats: 3,
                traffic: 4,
                ..RecentCounts::default()
            }
        );
        assert_eq!(
            enter(62, summary("@a", 8, &[])).recent(Include::Accepted),
            RecentCounts {
                mentioned: 0,
                repeats: 1,
                traffic: 3,
                ..RecentCounts::default()
            }
        );

        windows.sweep(start + Duration::from_secs(300));
        assert!(windows.0.lock().windows.iter().all(HashMap::is_empty));
    }
}
