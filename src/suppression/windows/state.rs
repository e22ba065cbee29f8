//! The kinds of window, their bounds, and the entries in them.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use foldhash::HashMap;
use tokio_util::sync::CancellationToken;

use super::summary::EventSummary;

/// How far back the limits for each minute count.
pub const WINDOW: Duration = Duration::from_secs(60);
const LINK_WINDOW: Duration = Duration::from_secs(1800);
/// Each of these is above the highest limit that the settings allow.
const MAX_PER_SENDER: usize = 2000;
const MAX_PER_ROOM: usize = 10_001;
const MAX_ROOM_MENTIONS: usize = 2000;
const MAX_LINKS: usize = 2000;
/// Past this many senders, or rooms, new ones go uncounted until a sweep makes room.
const MAX_KEYS: usize = 100_000;

/// An event that came before another in one of its windows.
pub struct EarlierEvent {
    /// Tells it from all other events in the windows.
    pub number: u64,
    pub arrived_at: Instant,
    pub summary: Arc<EventSummary>,
}

/// An event's place in a window.
pub struct Entry {
    pub number: u64,
    pub arrived_at: Instant,
    pub summary: Arc<EventSummary>,
    /// The hash of the event's ID, once Synapse has accepted it.
    pub event: Option<u64>,
    pub answered: CancellationToken,
}

impl Entry {
    /// The event, as those that come after it see it.
    pub fn as_earlier(&self) -> EarlierEvent {
        EarlierEvent {
            number: self.number,
            arrived_at: self.arrived_at,
            summary: self.summary.clone(),
        }
    }
}

/// Events in the order of their arrival.
pub type Window = VecDeque<Entry>;

/// What the events of a window have in common.
#[derive(Clone, Copy)]
pub enum Kind {
    Sender,
    Room,
    RoomMentions,
    NewcomersLinks,
}

impl Kind {
    /// Every kind, each at the index that `as usize` gives.
    pub const ALL: [Self; 4] = [
        Self::Sender,
        Self::Room,
        Self::RoomMentions,
        Self::NewcomersLinks,
    ];

    /// The window of this kind that an event belongs in, if there is one.
    pub fn key(self, event: &EventSummary) -> Option<&str> {
        match self {
            Self::Sender => Some(&event.sender),
            Self::Room => event.counts_as_traffic.then_some(event.room.as_str()),
            Self::RoomMentions => event.has_room_mention.then_some(event.room.as_str()),
            Self::NewcomersLinks => event.link_text.is_some().then_some("all rooms"),
        }
    }

    /// The most events in one window.
    pub fn capacity(self) -> usize {
        match self {
            Self::Sender => MAX_PER_SENDER,
            Self::Room => MAX_PER_ROOM,
            Self::RoomMentions => MAX_ROOM_MENTIONS,
            Self::NewcomersLinks => MAX_LINKS,
        }
    }

    /// How far back a count reaches.
    pub fn length(self) -> Duration {
        match self {
            Self::NewcomersLinks => LINK_WINDOW,
            _ => WINDOW,
        }
    }
}

/// The windows of every kind.
#[derive(Default)]
pub struct State {
    pub next: u64,
    /// Indexed by `Kind`.
    pub windows: [HashMap<String, Window>; Kind::ALL.len()],
}

impl State {
    /// The window of this kind that an event belongs in.
    pub fn window(&self, kind: Kind, event: &EventSummary) -> Option<&Window> {
        self.windows[kind as usize].get(kind.key(event)?)
    }

    /// An event's place in its window of this kind.
    pub fn entry(&mut self, kind: Kind, event: &EventSummary, number: u64) -> Option<&mut Entry> {
        let window = self.windows[kind as usize].get_mut(kind.key(event)?)?;
        let place = window.binary_search_by_key(&number, |entry| entry.number);
        window.get_mut(place.ok()?)
    }
}

/// Adds an event to a window that holds at most `limit`.
pub fn push(windows: &mut HashMap<String, Window>, key: &str, entry: Entry, limit: usize) {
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

/// Takes an event out of a window.
pub fn withdraw(windows: &mut HashMap<String, Window>, key: &str, number: u64) {
    let Some(window) = windows.get_mut(key) else {
        return;
    };
    if let Ok(place) = window.binary_search_by_key(&number, |entry| entry.number) {
        window.remove(place);
    }
    if window.is_empty() {
        windows.remove(key);
    }
}
