//! Each sender's invites of the last `invite_window_minutes`.
//!
//! As in the windows of messages, a request enters when it arrives, and leaves no trace unless
//! Synapse accepts it.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use foldhash::{HashMap, HashSet};
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use ruma_common::OwnedRoomId;
use tokio_util::sync::CancellationToken;

use super::request::NewInvites;
use crate::{
    matrix::Result,
    store::{Store, Subscriber},
};

const TOPIC: &str = "accepted_invites";
/// So many user IDs fit in one message to the replicas.
pub const USERS_PER_MESSAGE: usize = 20;
/// Past this many invites, a sender's oldest requests are forgotten.
const MAX_PER_SENDER: usize = 1000;
/// Past this many invites in all, new ones go uncounted until a sweep makes room.
const MAX_INVITES: usize = 200_000;
/// The windows are long, so they are swept less often than they are asked to be.
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);

/// One request in a sender's window.
#[derive(Clone)]
pub struct Request {
    /// Tells it from all other requests in the windows.
    pub number: u64,
    pub arrived_at: Instant,
    pub invites: Arc<NewInvites>,
    answered: CancellationToken,
}

impl Request {
    /// A request that Synapse has refused is withdrawn, so one that is answered was accepted.
    fn is_accepted(&self) -> bool {
        self.answered.is_cancelled()
    }
}

fn count_invites<'a>(requests: impl IntoIterator<Item = &'a Request>) -> usize {
    requests
        .into_iter()
        .map(|request| request.invites.invitees.len())
        .sum()
}

#[derive(Default)]
struct State {
    next: u64,
    senders: HashMap<String, VecDeque<Request>>,
    /// The invites in all windows.
    size: usize,
    swept_at: Option<Instant>,
}

impl State {
    /// Changes one sender's window, and keeps `size` right.
    fn change(&mut self, sender: &str, change: impl FnOnce(&mut VecDeque<Request>)) {
        let window = self.senders.entry(sender.to_owned()).or_default();
        self.size -= count_invites(&*window);
        change(window);
        self.size += count_invites(&*window);
        if window.is_empty() {
            self.senders.remove(sender);
        }
    }
}

/// All senders' windows.
#[derive(Default)]
pub struct InviteWindows(Mutex<State>);

/// A request that has entered its sender's window. If it is dropped unaccepted, it is withdrawn.
pub struct PendingInvites {
    windows: Arc<InviteWindows>,
    request: Request,
    length: Duration,
}

impl InviteWindows {
    /// Starts empty, and listens for the invites that other replicas see.
    pub fn new(store: &Store) -> Arc<Self> {
        let windows = Arc::<Self>::default();
        store.subscribe(TOPIC, Arc::new(FromReplicas(windows.clone())));
        windows
    }

    /// Adds a request that Synapse has yet to answer. Its counts reach back for `length`.
    pub fn enter(
        self: &Arc<Self>,
        invites: NewInvites,
        arrived_at: Instant,
        length: Duration,
    ) -> PendingInvites {
        let mut state = self.0.lock();
        state.next += 1;
        let request = Request {
            number: state.next,
            arrived_at,
            invites: Arc::new(invites),
            answered: CancellationToken::new(),
        };
        if state.size < MAX_INVITES {
            state.change(&request.invites.sender, |window| {
                window.push_back(request.clone())
            });
        }
        PendingInvites {
            windows: self.clone(),
            request,
            length,
        }
    }

    /// Forgets the requests that are older than `length`.
    pub fn sweep(&self, now: Instant, length: Duration) {
        let state = &mut *self.0.lock();
        if state.swept_at.is_some_and(|at| now < at + SWEEP_INTERVAL) {
            return;
        }
        state.senders.retain(|_, window| {
            window.retain(|request| now.saturating_duration_since(request.arrived_at) < length);
            !window.is_empty()
        });
        state.size = count_invites(state.senders.values().flatten());
        state.swept_at = Some(now);
    }
}

impl std::ops::Deref for PendingInvites {
    type Target = Request;

    fn deref(&self) -> &Request {
        &self.request
    }
}

impl PendingInvites {
    fn earlier(&self) -> Vec<Request> {
        let state = self.windows.0.lock();
        let window = state
            .senders
            .get(&self.invites.sender)
            .into_iter()
            .flatten();
        let is_earlier = |other: &&Request| {
            other.number < self.number
                && self.arrived_at.saturating_duration_since(other.arrived_at) < self.length
        };
        window.filter(is_earlier).cloned().collect()
    }

    /// The sender's earlier requests that Synapse has accepted, oldest first.
    pub fn accepted_earlier(&self) -> Vec<Request> {
        let mut earlier = self.earlier();
        earlier.retain(Request::is_accepted);
        earlier
    }

    /// How many distinct users the sender has invited, if Synapse accepts all that it has been sent.
    pub fn invitees_with_pending(&self) -> usize {
        let earlier = self.earlier();
        let requests = earlier.iter().chain([&self.request]);
        HashSet::from_iter(requests.flat_map(|request| &request.invites.invitees)).len()
    }

    /// Waits until Synapse has answered the sender's earlier requests.
    pub async fn wait_for_earlier(&self) {
        for request in self.earlier() {
            request.answered.cancelled().await;
        }
    }

    /// Records that Synapse has accepted the first `count` invites, to this room.
    pub fn accept(&mut self, count: usize, room: Option<OwnedRoomId>) {
        let invites = Arc::make_mut(&mut self.request.invites);
        invites.invitees.truncate(count);
        invites.room = room;
        let own = &self.request;
        let mut state = self.windows.0.lock();
        state.change(&own.invites.sender, |window| {
            if let Some(entry) = window.iter_mut().rfind(|entry| entry.number == own.number) {
                entry.invites = own.invites.clone();
            }
            window.retain(|entry| !entry.invites.invitees.is_empty());
            own.answered.cancel();
            // What Synapse has not accepted must not push out what it has.
            let mut size = count_invites(window.iter().filter(|entry| entry.is_accepted()));
            while size > MAX_PER_SENDER
                && let Some(oldest) = window.pop_front()
            {
                size = size.saturating_sub(oldest.invites.invitees.len());
            }
        });
    }

    /// Tells the other replicas of the accepted invites.
    pub async fn share(&self, store: &Store) {
        if !store.has_replicas() {
            return;
        }
        for invitees in self.invites.invitees.chunks(USERS_PER_MESSAGE) {
            let part = NewInvites {
                sender: self.invites.sender.clone(),
                room: self.invites.room.clone(),
                invitees: invitees.to_vec(),
            };
            let _ = store
                .tell_replicas(TOPIC, &serde_json::json!(part).to_string())
                .await;
        }
    }
}

impl Drop for PendingInvites {
    fn drop(&mut self) {
        if self.is_accepted() {
            return;
        }
        let mut state = self.windows.0.lock();
        state.change(&self.invites.sender, |window| {
            window.retain(|entry| entry.number != self.number)
        });
        self.answered.cancel();
    }
}

/// Takes in the invites that other replicas saw accepted, so that all count alike.
struct FromReplicas(Arc<InviteWindows>);

impl Subscriber for FromReplicas {
    fn told<'a>(&'a self, payload: &'a str) -> BoxFuture<'a, Result<()>> {
        if let Ok(invites) = serde_json::from_str::<NewInvites>(payload) {
            let (count, room) = (invites.invitees.len(), invites.room.clone());
            self.0
                .enter(invites, Instant::now(), Duration::ZERO)
                .accept(count, room);
        }
        Box::pin(async { Ok(()) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_accepted_invites_within_the_window_count() {
        let (windows, start) = (Arc::<InviteWindows>::default(), Instant::now());
        let hours = |hours: u64| Duration::from_secs(hours * 3600);
        let enter = |hour, invitees: &str| {
            let invites = NewInvites {
                sender: "@sender".into(),
                room: None,
                invitees: invitees.split(' ').map(String::from).collect(),
            };
            windows.enter(invites, start + hours(hour), hours(24))
        };
        enter(0, "@old").accept(1, None);
        enter(2, "@a @b @unsent").accept(2, None);
        drop(enter(3, "@refused"));
        let pending = enter(4, "@a @pending");

        let request = enter(25, "@c");
        assert_eq!(count_invites(&request.accepted_earlier()), 2);
        assert_eq!(request.invitees_with_pending(), 4);
        drop((pending, request));
        assert_eq!(windows.0.lock().size, 3);
        windows.sweep(start + hours(26), hours(24));
        assert!(windows.0.lock().senders.is_empty());
    }
}
