//! A window is the last minute of events from one sender, or in one room. The detectors that have a
//! limit for each minute count in these.
//!
//! An event enters when its request arrives. Until Synapse has accepted it, it can only make later
//! events suspect, so that they wait for a verdict. Verdicts count accepted events alone, so forged
//! traffic can silence nobody.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use foldhash::{HashMap, HashSet};
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use ruma_common::OwnedRoomId;
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use super::{detect::LastMinute, fingerprint::hash};
use crate::{
    matrix::Result,
    store::{Store, Subscriber},
};

/// The topic on which replicas tell each other of accepted events.
pub const TOPIC: &str = "accepted_event";
const WINDOW: Duration = Duration::from_secs(60);
/// Each of these three is above the highest limit that the settings allow.
const MAX_MENTIONED: usize = 501;
const MAX_PER_SENDER: usize = 2000;
const MAX_PER_ROOM: usize = 10_001;
/// Past this many senders, or rooms, new ones go uncounted until a sweep makes room.
const MAX_KEYS: usize = 100_000;

/// What the windows keep of an event. Users and text are hashed, the same way on every replica.
#[derive(Clone, Serialize, Deserialize)]
pub struct EventSummary {
    pub sender: String,
    pub room: OwnedRoomId,
    pub counts_as_traffic: bool,
    pub fingerprint: Option<u64>,
    pub mentioned: Vec<u32>,
}

/// A user, as `EventSummary::mentioned` holds them.
pub fn hash_user(user: &str) -> u32 {
    hash(user) as u32
}

/// The value of `EventSummary::mentioned` for these users.
pub fn hash_users(users: &BTreeSet<String>) -> Vec<u32> {
    users
        .iter()
        .take(MAX_MENTIONED)
        .map(|user| hash_user(user))
        .collect()
}

/// One of a sender's events in the minute before another.
pub struct EarlierEvent {
    /// Tells it from all other events in the windows.
    pub number: u64,
    pub arrived_at: Instant,
    pub summary: Arc<EventSummary>,
}

/// Which earlier events a count takes in.
#[derive(Clone, Copy, PartialEq)]
pub enum Include {
    Accepted,
    /// Also those that Synapse has yet to answer.
    Pending,
}

/// An event's place in a sender's or a room's window.
struct Entry {
    number: u64,
    arrived_at: Instant,
    summary: Arc<EventSummary>,
    /// The hash of the event's ID, once Synapse has accepted it.
    event: Option<u64>,
    answered: CancellationToken,
}

type Window = VecDeque<Entry>;

#[derive(Default)]
struct State {
    next: u64,
    senders: HashMap<String, Window>,
    rooms: HashMap<String, Window>,
}

impl State {
    /// The entries of one event: in its sender's window, and in its room's if it is there.
    fn entries_of(&mut self, event: &PendingEvent) -> impl Iterator<Item = &mut Entry> {
        let windows = [
            self.senders.get_mut(&event.summary.sender),
            self.rooms.get_mut(event.summary.room.as_str()),
        ];
        let number = event.number;
        windows
            .into_iter()
            .flatten()
            .filter_map(move |window| window.iter_mut().rfind(|entry| entry.number == number))
    }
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

fn push(windows: &mut HashMap<String, Window>, key: &str, entry: Entry, limit: usize) {
    if windows.len() < MAX_KEYS || windows.contains_key(key) {
        let window = windows.entry(key.to_owned()).or_default();
        // What Synapse has not accepted must not push out what it has.
        if window.len() >= limit {
            window.remove(
                window
                    .iter()
                    .position(|entry| entry.event.is_none())
                    .unwrap_or(0),
            );
        }
        window.push_back(entry);
    }
}

fn withdraw(windows: &mut HashMap<String, Window>, key: &str, number: u64) {
    let Some(window) = windows.get_mut(key) else {
        return;
    };
    window.retain(|entry| entry.number != number);
    if window.is_empty() {
        windows.remove(key);
    }
}

/// The distinct users that an event and these earlier ones mention. It is zero if the event itself
/// mentions nobody.
pub fn count_mentioned<'a>(
    event: &'a EventSummary,
    earlier: impl Iterator<Item = &'a EventSummary>,
) -> usize {
    let mut mentioned = HashSet::from_iter(&event.mentioned);
    for other in earlier {
        if !(1..MAX_MENTIONED).contains(&mentioned.len()) {
            break;
        }
        mentioned.extend(&other.mentioned);
    }
    mentioned.len()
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
        push(&mut state.senders, &summary.sender, entry(), MAX_PER_SENDER);
        if summary.counts_as_traffic {
            push(
                &mut state.rooms,
                summary.room.as_str(),
                entry(),
                MAX_PER_ROOM,
            );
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
        if let Some(window) = state.senders.get_mut(&event.summary.sender)
            && let Some(entry) = window
                .iter_mut()
                .rfind(|entry| entry.number == event.number)
        {
            Arc::make_mut(&mut entry.summary).mentioned = mentioned;
        }
    }

    /// Forgets old events. They are kept for twice the window, for verdicts that are slow to come.
    pub fn sweep(&self, now: Instant) {
        let state = &mut *self.0.lock();
        for windows in [&mut state.senders, &mut state.rooms] {
            windows.retain(|_, window| {
                window.retain(|entry| now.saturating_duration_since(entry.arrived_at) < 2 * WINDOW);
                !window.is_empty()
            });
        }
    }
}

impl PendingEvent {
    fn before<'a>(
        &self,
        window: Option<&'a Window>,
        include: Include,
    ) -> impl Iterator<Item = &'a Entry> {
        window.into_iter().flatten().filter(move |entry| {
            entry.number < self.number
                && self.arrived_at.saturating_duration_since(entry.arrived_at) < WINDOW
                && (entry.event.is_some() || include == Include::Pending)
        })
    }

    /// Counts this event and those that arrived in the minute before it.
    pub fn last_minute(&self, include: Include) -> LastMinute {
        let (state, own) = (self.windows.0.lock(), &*self.summary);
        let earlier = || {
            self.before(state.senders.get(&own.sender), include)
                .map(|entry| &*entry.summary)
        };
        let mut last_minute = LastMinute {
            mentioned: count_mentioned(own, earlier()),
            repeats: 0,
            traffic: 0,
        };
        if own.fingerprint.is_some() {
            last_minute.repeats = 1 + earlier()
                .filter(|other| other.fingerprint == own.fingerprint)
                .count();
        }
        if own.counts_as_traffic {
            last_minute.traffic = 1 + self
                .before(state.rooms.get(own.room.as_str()), include)
                .count();
        }
        last_minute
    }

    /// The sender's events of the minute before this one, oldest first.
    pub fn earlier(&self, include: Include) -> Vec<EarlierEvent> {
        let state = self.windows.0.lock();
        let entries = self.before(state.senders.get(&self.summary.sender), include);
        entries
            .map(|entry| EarlierEvent {
                number: entry.number,
                arrived_at: entry.arrived_at,
                summary: entry.summary.clone(),
            })
            .collect()
    }

    /// Waits until Synapse has answered the sender's earlier events.
    pub async fn wait_for_earlier(&self) {
        let answers: Vec<_> = {
            let state = self.windows.0.lock();
            let entries = self.before(state.senders.get(&self.summary.sender), Include::Pending);
            entries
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
        Arc::make_mut(&mut self.summary).mentioned = hash_users(users);
        for entry in self.windows.0.lock().entries_of(self) {
            entry.summary = self.summary.clone();
        }
    }

    /// Records Synapse's acceptance. It returns `false` if the event is in the window already, as
    /// after a retry.
    pub fn accept(&self, event: u64) -> bool {
        let mut state = self.windows.0.lock();
        let mut by_sender = state
            .senders
            .get(&self.summary.sender)
            .into_iter()
            .flatten();
        if by_sender.any(|entry| entry.event == Some(event)) {
            return false;
        }
        for entry in state.entries_of(self) {
            entry.event = Some(event);
        }
        self.answered.cancel();
        true
    }
}

impl Drop for PendingEvent {
    fn drop(&mut self) {
        if self.answered.is_cancelled() {
            return;
        }
        let mut state = self.windows.0.lock();
        withdraw(&mut state.senders, &self.summary.sender, self.number);
        withdraw(&mut state.rooms, self.summary.room.as_str(), self.number);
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
    use super::*;

    fn summary(sender: &str, fingerprint: u64, mentioned: &[u32]) -> EventSummary {
        EventSummary {
            sender: sender.into(),
            room: "!r".parse().unwrap(),
            counts_as_traffic: true,
            fingerprint: Some(fingerprint),
            mentioned: mentioned.into(),
        }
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
            event.last_minute(Include::Accepted),
            LastMinute {
                mentioned: 3,
                repeats: 2,
                traffic: 3
            }
        );
        assert_eq!(
            event.last_minute(Include::Pending),
            LastMinute {
                mentioned: 4,
                repeats: 3,
                traffic: 4
            }
        );
        assert_eq!(
            enter(62, summary("@a", 8, &[])).last_minute(Include::Accepted),
            LastMinute {
                mentioned: 0,
                repeats: 1,
                traffic: 3
            }
        );

        windows.sweep(start + Duration::from_secs(300));
        assert!(windows.0.lock().senders.is_empty() && windows.0.lock().rooms.is_empty());
    }
}
