//! Finds blocks and unblocks that were made in Synapse without the sidecar.
//!
//! A *comparison* asks Synapse whether one room is blocked, and updates the sidecar's copy. A
//! request about a room starts one, unless there has been one lately. Requests are refused by the
//! copy alone, so if a comparison fails, is slow or has no ticket, the copy applies as it is.

use std::{sync::Arc, time::Duration};

use ruma_common::{OwnedRoomId, RoomId};
use tokio::{
    sync::Semaphore,
    time::{Instant, timeout, timeout_at},
};
use tokio_util::sync::CancellationToken;

use super::Blocking;
use crate::{
    homeserver::{Allowance, Cache, Call},
    metrics::Metrics,
};

const MAX_ROOMS: u64 = 200_000;
/// How long after the start of a comparison no other is made for that room.
const INTERVAL: Duration = Duration::from_secs(20);
/// The longest wait where Synapse has said before that the room is open.
const SHORT_WAIT: Duration = Duration::from_millis(200);
/// The longest wait where nothing is known of the room, or the request would be refused.
const LONG_WAIT: Duration = Duration::from_secs(2);
/// How long a comparison goes on when no request waits for it any more, and how many may.
const BACKGROUND_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_IN_BACKGROUND: usize = 1000;

#[derive(Clone)]
pub struct Comparison {
    /// All requests stop waiting at the same instant, so a slow comparison holds up only the first.
    wait_until: Instant,
    /// Cancelled when the comparison has finished, whatever its outcome.
    finished: CancellationToken,
}

impl Comparison {
    /// Waits a bounded time for it to finish.
    pub async fn wait(&self) {
        if !self.finished.is_cancelled() {
            let _ = timeout_at(self.wait_until, self.finished.cancelled()).await;
        }
    }
}

/// Which rooms have been compared with Synapse.
pub struct Comparisons {
    recent: Cache<OwnedRoomId, Comparison>,
    /// The rooms that have been compared successfully since this process started.
    since_start: moka::sync::Cache<OwnedRoomId, ()>,
    background: Arc<Semaphore>,
    /// For other servers' requests about closed rooms. The sidecar refuses those itself, so their
    /// tickets never come back, and would use up the allowance that other strangers draw on.
    of_closed_rooms: Allowance,
    /// For a transaction's rooms after the first. Its tickets never come back either, since Synapse
    /// accepts a signed transaction whose rooms are made up.
    of_further_rooms: Allowance,
}

impl Comparisons {
    /// Makes the state of a process that has compared nothing yet.
    pub fn new(metrics: &Arc<Metrics>) -> Self {
        Self {
            recent: Cache::new("blocks", MAX_ROOMS, INTERVAL, metrics),
            since_start: moka::sync::Cache::new(MAX_ROOMS),
            background: Arc::new(Semaphore::new(MAX_IN_BACKGROUND)),
            of_closed_rooms: Allowance::default(),
            of_further_rooms: Allowance::default(),
        }
    }

    /// Whether a request for the room would have no comparison to start or wait for.
    pub async fn is_current(&self, room: &RoomId) -> bool {
        let comparison = self.recent.get(room).await;
        comparison.is_some_and(|comparison| comparison.finished.is_cancelled())
    }

    /// Makes the room's next use count as its first.
    pub async fn forget(&self, room: &RoomId) {
        self.since_start.invalidate(room);
        self.recent.invalidate(room).await;
    }
}

impl Blocking {
    /// The room's recent comparison, which is started now if there is none.
    pub(super) async fn comparison_of(&self, room: &RoomId) -> Option<Comparison> {
        let start = async { Ok(self.start_comparison(room)) };
        self.comparisons.recent.get_or(room, start).await.ok()
    }

    /// The same for a request that Synapse has yet to accept. Without a ticket there is none, and
    /// the room is compared once Synapse has accepted the request.
    pub(super) async fn comparison_for(
        &self,
        room: &RoomId,
        call: &mut Call,
    ) -> Option<Comparison> {
        if self.comparisons.recent.contains_key(room) || self.has_ticket(room, call).await {
            return self.comparison_of(room).await;
        }
        let (blocking, room) = (self.this.upgrade()?, room.to_owned());
        call.once_accepted(move || {
            tokio::spawn(async move { blocking.comparison_of(&room).await });
        });
        None
    }

    /// As `comparison_of`, for one of a transaction's further rooms, as far as their allowance goes.
    pub(super) async fn spare_comparison_of(&self, room: &RoomId) -> Option<Comparison> {
        if !self.comparisons.recent.contains_key(room) {
            self.comparisons.of_further_rooms.take()?;
        }
        self.comparison_of(room).await
    }

    async fn has_ticket(&self, room: &RoomId, call: &mut Call) -> bool {
        let is_from_server = call.uri().path().starts_with("/_matrix/federation/");
        if is_from_server && self.is_closed(room.as_str()) {
            return self.comparisons.of_closed_rooms.take().is_some();
        }
        self.context.homeserver.may_look_ahead(call).await
    }

    /// As `is_closed`, but first waits for the request's comparison, if it has one.
    pub(super) async fn is_closed_for(&self, room: &RoomId, call: &mut Call) -> bool {
        if let Some(comparison) = self.comparison_for(room, call).await {
            comparison.wait().await;
        }
        self.is_closed(room.as_str())
    }

    /// As `is_closed_for`, for a request that Synapse has accepted.
    pub(super) async fn is_closed_now(&self, room: &RoomId) -> bool {
        if let Some(comparison) = self.comparison_of(room).await {
            comparison.wait().await;
        }
        self.is_closed(room.as_str())
    }

    fn start_comparison(&self, room: &RoomId) -> Comparison {
        let was_closed = self.is_closed(room.as_str());
        let is_known_open = !was_closed && self.comparisons.since_start.contains_key(room);
        let wait = if is_known_open { SHORT_WAIT } else { LONG_WAIT };
        let comparison = Comparison {
            wait_until: Instant::now() + wait,
            finished: CancellationToken::new(),
        };
        let finish_on_drop = comparison.finished.clone().drop_guard();
        let permit = self.comparisons.background.clone().try_acquire_owned();
        let room = room.to_owned();
        self.spawn(move |blocking| async move {
            let limit = match &permit {
                Ok(_) => BACKGROUND_TIMEOUT,
                Err(_) => LONG_WAIT,
            };
            blocking.compare(&room, limit).await;
            drop(finish_on_drop);
            if was_closed && !blocking.is_closed(room.as_str()) {
                blocking.end_ranges().await;
            }
        });
        comparison
    }

    async fn compare(&self, room: &RoomId, limit: Duration) {
        match timeout(limit, self.reconcile(room)).await {
            Ok(Ok(_)) => self.comparisons.since_start.insert(room.to_owned(), ()),
            Ok(Err(error)) => {
                tracing::warn!(room = room.as_str(), %error, "cannot compare a room's block with Synapse");
            }
            Err(_) => tracing::warn!(
                room = room.as_str(),
                "Synapse was too slow to say whether a room is blocked"
            ),
        }
    }
}
