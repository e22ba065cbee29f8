//! The last minute of each sender and each room.
//!
//! An event enters when its request arrives, and counts against others for good only once Synapse
//! has accepted it. Until then it only makes them wait, so forged traffic can silence nobody.

use std::{
    borrow::Cow,
    collections::{BTreeSet, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use foldhash::{HashMap, HashSet};
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use super::detect::{Tally, gist};
use crate::{
    json::Json,
    matrix::Result,
    store::{Store, Subscriber},
};

pub const TOPIC: &str = "accepted_event";
const WINDOW: Duration = Duration::from_secs(60);
/// Each is above the highest limit that the settings allow.
const MAX_MENTIONED: usize = 501;
const MAX_PER_SENDER: usize = 2000;
const MAX_PER_ROOM: usize = 10_001;
/// Past this many senders, or rooms, new ones go uncounted until a sweep makes room.
const MAX_KEYS: usize = 100_000;

/// What the windows keep of an event. Users and text are hashed, the same way on every replica.
#[derive(Clone, Serialize, Deserialize)]
pub struct Sighting {
    pub sender: String,
    /// Set where the event counts as its room's traffic.
    pub room: Option<String>,
    pub gist: Option<u64>,
    pub mentioned: Vec<u32>,
}

impl Sighting {
    pub fn of(sender: &str, room: Option<String>, content: Json, mentioned: &BTreeSet<Cow<str>>) -> Self {
        let mentioned = mentioned.iter().take(MAX_MENTIONED).map(|user| hash(user) as u32).collect();
        Self { sender: sender.to_owned(), room, gist: gist(content).map(|gist| hash(&gist)), mentioned }
    }
}

pub fn hash(text: &str) -> u64 {
    let digest = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, text.as_bytes());
    digest.as_ref().first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes))
}

struct Entry {
    number: u64,
    at: Instant,
    sighting: Arc<Sighting>,
    /// The hash of the event's ID, once Synapse has accepted it.
    event: Option<u64>,
    settled: CancellationToken,
}

#[derive(Default)]
struct State {
    next: u64,
    senders: HashMap<String, VecDeque<Entry>>,
    /// Each event's number and time, and whether it is accepted.
    rooms: HashMap<String, VecDeque<(u64, Instant, bool)>>,
}

#[derive(Default)]
pub struct Windows(Mutex<State>);

/// An event that awaits Synapse's word. Dropped unaccepted, it leaves no trace.
pub struct Ticket {
    windows: Arc<Windows>,
    number: u64,
    at: Instant,
    pub sighting: Arc<Sighting>,
    settled: CancellationToken,
}

fn push<T>(
    map: &mut HashMap<String, VecDeque<T>>,
    key: &str,
    item: T,
    limit: usize,
    is_spare: impl Fn(&T) -> bool,
) {
    if map.len() < MAX_KEYS || map.contains_key(key) {
        let queue = map.entry(key.to_owned()).or_default();
        // What Synapse has not accepted must not push out what it has.
        if queue.len() >= limit {
            queue.remove(queue.iter().position(is_spare).unwrap_or(0));
        }
        queue.push_back(item);
    }
}

impl Windows {
    pub fn new(store: &Store) -> Arc<Self> {
        let windows = Arc::<Self>::default();
        store.subscribe(TOPIC, Arc::new(FromReplicas(windows.clone())));
        windows
    }

    pub fn enter(self: &Arc<Self>, sighting: Sighting, at: Instant) -> Ticket {
        let (sighting, settled) = (Arc::new(sighting), CancellationToken::new());
        let mut state = self.0.lock();
        state.next += 1;
        let number = state.next;
        let entry = Entry { number, at, sighting: sighting.clone(), event: None, settled: settled.clone() };
        push(&mut state.senders, &sighting.sender, entry, MAX_PER_SENDER, |entry| entry.event.is_none());
        if let Some(room) = &sighting.room {
            push(&mut state.rooms, room, (number, at, false), MAX_PER_ROOM, |(.., accepted)| !accepted);
        }
        Ticket { windows: self.clone(), number, at, sighting, settled }
    }

    pub fn sweep(&self, now: Instant) {
        let mut state = self.0.lock();
        // Twice the window, for events that Synapse was slow to answer.
        let is_recent = |at: Instant| now.saturating_duration_since(at) < 2 * WINDOW;
        state.senders.values_mut().for_each(|entries| entries.retain(|entry| is_recent(entry.at)));
        state.rooms.values_mut().for_each(|entries| entries.retain(|(_, at, _)| is_recent(*at)));
        state.senders.retain(|_, entries| !entries.is_empty());
        state.rooms.retain(|_, entries| !entries.is_empty());
    }
}

impl Ticket {
    /// Counts this event and those that arrived in the minute before it: all of them, or only
    /// the accepted ones. The first is never less than the second.
    pub fn tally(&self, with_pending: bool) -> Tally {
        let state = self.windows.0.lock();
        let counts = |number, at, accepted| {
            number < self.number
                && self.at.saturating_duration_since(at) < WINDOW
                && (accepted || with_pending)
        };
        let entries = state.senders.get(&self.sighting.sender).into_iter().flatten();
        let earlier = entries
            .filter(|entry| counts(entry.number, entry.at, entry.event.is_some()))
            .map(|entry| &entry.sighting);

        let mut mentioned = HashSet::from_iter(&self.sighting.mentioned);
        let mut repeats = usize::from(self.sighting.gist.is_some());
        for sighting in earlier {
            if (1..MAX_MENTIONED).contains(&mentioned.len()) {
                mentioned.extend(&sighting.mentioned);
            }
            repeats += usize::from(sighting.gist.is_some() && sighting.gist == self.sighting.gist);
        }
        let traffic = self.sighting.room.as_ref().map_or(0, |room| {
            1 + state
                .rooms
                .get(room)
                .into_iter()
                .flatten()
                .filter(|(number, at, accepted)| counts(*number, *at, *accepted))
                .count()
        });
        Tally { mentioned: mentioned.len(), repeats, traffic }
    }

    /// Waits for Synapse's word on the sender's earlier events.
    pub async fn earlier_settled(&self) {
        let pending: Vec<_> = {
            let state = self.windows.0.lock();
            let entries = state.senders.get(&self.sighting.sender).into_iter().flatten();
            entries
                .filter(|entry| entry.number < self.number && entry.event.is_none())
                .map(|entry| entry.settled.clone())
                .collect()
        };
        for settled in pending {
            settled.cancelled().await;
        }
    }

    /// Records Synapse's acceptance. `false` if the event is in the window already, as after a retry.
    pub fn accept(&self, event: u64) -> bool {
        let mut state = self.windows.0.lock();
        let entries = state.senders.get_mut(&self.sighting.sender);
        if entries.as_ref().is_some_and(|entries| entries.iter().any(|entry| entry.event == Some(event))) {
            return false;
        }
        if let Some(entry) = entries.into_iter().flatten().rfind(|entry| entry.number == self.number) {
            entry.event = Some(event);
        }
        let in_room = self.sighting.room.as_ref().and_then(|room| state.rooms.get_mut(room));
        if let Some((.., accepted)) =
            in_room.into_iter().flatten().rfind(|(number, ..)| *number == self.number)
        {
            *accepted = true;
        }
        self.settled.cancel();
        true
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        if self.settled.is_cancelled() {
            return;
        }
        fn withdraw<T>(map: &mut HashMap<String, VecDeque<T>>, key: &str, is_this: impl Fn(&T) -> bool) {
            if map.get_mut(key).is_some_and(|queue| {
                queue.retain(|item| !is_this(item));
                queue.is_empty()
            }) {
                map.remove(key);
            }
        }
        let mut state = self.windows.0.lock();
        withdraw(&mut state.senders, &self.sighting.sender, |entry| entry.number == self.number);
        if let Some(room) = &self.sighting.room {
            withdraw(&mut state.rooms, room, |(number, ..)| *number == self.number);
        }
        self.settled.cancel();
    }
}

/// Takes in the events that other replicas saw accepted, so that all count alike.
struct FromReplicas(Arc<Windows>);

impl Subscriber for FromReplicas {
    fn told<'a>(&'a self, payload: &'a str) -> BoxFuture<'a, Result<()>> {
        if let Ok((event, sighting)) = serde_json::from_str(payload) {
            self.0.enter(sighting, Instant::now()).accept(event);
        }
        Box::pin(async { Ok(()) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sighting(sender: &str, gist: u64, mentioned: &[u32]) -> Sighting {
        Sighting {
            sender: sender.into(),
            room: Some("!r".into()),
            gist: Some(gist),
            mentioned: mentioned.into(),
        }
    }

    #[test]
    fn only_accepted_events_of_the_last_minute_count() {
        let (windows, start) = (Arc::<Windows>::default(), Instant::now());
        let enter = |seconds, sighting| windows.enter(sighting, start + Duration::from_secs(seconds));
        assert!(enter(0, sighting("@a", 7, &[1])).accept(100));
        assert!(enter(30, sighting("@a", 7, &[2, 3])).accept(101));
        assert!(!enter(31, sighting("@a", 7, &[2, 3])).accept(101));
        assert!(enter(32, sighting("@b", 7, &[4])).accept(102));
        drop(enter(33, sighting("@a", 7, &[5])));
        let _pending = enter(34, sighting("@a", 7, &[6]));

        let ticket = enter(61, sighting("@a", 7, &[3, 9]));
        assert_eq!(ticket.tally(false), Tally { mentioned: 3, repeats: 2, traffic: 3 });
        assert_eq!(ticket.tally(true), Tally { mentioned: 4, repeats: 3, traffic: 4 });
        assert_eq!(
            enter(62, sighting("@a", 8, &[])).tally(false),
            Tally { mentioned: 0, repeats: 1, traffic: 3 }
        );

        windows.sweep(start + Duration::from_secs(300));
        assert!(windows.0.lock().senders.is_empty() && windows.0.lock().rooms.is_empty());
    }
}
