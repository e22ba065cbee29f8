//! The stored verdicts. Each event has at most one, which every route, device and replica reads.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::{Mutex, MutexGuard, RwLock};
use ruma_common::{OwnedRoomId, RoomId};

use super::{
    history::History,
    verdict::{Undone, Verdict},
};
use crate::{
    matrix::{DAY_MS, Result, now_ms},
    rewrite::IdFilter,
    store::{Mirror, Store, Subscriber},
};

const KEPT_MS: i64 = 30 * DAY_MS;
const MAX_VERDICTS: usize = 250_000;

/// The suppressed events of one room, without its invites, which are in no unread count.
#[derive(Clone, Copy, Default)]
pub struct RoomSpam {
    pub events: usize,
    /// No event among them arrived before this time.
    pub earliest: i64,
    /// How many more were suppressed until a moderator undid that.
    pub undone: usize,
}

/// A verdict with the event ID under which it is stored.
#[derive(Clone)]
pub struct StoredVerdict {
    pub event: Box<str>,
    pub verdict: Arc<Verdict>,
}

#[derive(Default)]
struct RoomVerdicts {
    spam: RoomSpam,
    /// The latest verdict on an invite of each user. A sync shows an invite without its ID.
    invites: HashMap<Box<str>, StoredVerdict>,
}

impl RoomVerdicts {
    fn add(&mut self, event: &str, verdict: &Arc<Verdict>) {
        if let Some(invitee) = &verdict.invitee {
            let known = self.invites.get(invitee);
            if known.is_none_or(|known| known.verdict.at <= verdict.at) {
                let (event, verdict) = (event.into(), verdict.clone());
                self.invites
                    .insert(invitee.clone(), StoredVerdict { event, verdict });
            }
        } else if verdict.reason.is_some() {
            if self.spam.events == 0 || verdict.at < self.spam.earliest {
                self.spam.earliest = verdict.at;
            }
            self.spam.events += 1;
        } else if verdict.undone.is_some() {
            self.spam.undone += 1;
        }
    }

    fn remove(&mut self, verdict: &Arc<Verdict>) {
        if let Some(invitee) = &verdict.invitee {
            let known = self.invites.get(invitee);
            if known.is_some_and(|known| Arc::ptr_eq(&known.verdict, verdict)) {
                self.invites.remove(invitee);
            }
        } else if verdict.reason.is_some() {
            self.spam.events -= 1;
        } else if verdict.undone.is_some() {
            self.spam.undone -= 1;
        }
    }

    fn is_empty(&self) -> bool {
        self.spam.events == 0 && self.spam.undone == 0 && self.invites.is_empty()
    }
}

type ByRoom = HashMap<OwnedRoomId, RoomVerdicts>;

/// The new verdict is added before the old one is removed, so that `RoomSpam::earliest` stays as it
/// is when the same verdict is read again.
fn update_rooms(
    rooms: &mut ByRoom,
    event: &str,
    old: Option<&Arc<Verdict>>,
    new: Option<&Arc<Verdict>>,
) {
    if let Some(new) = new {
        rooms.entry(new.room.clone()).or_default().add(event, new);
    }
    if let Some(old) = old
        && let Some(room) = rooms.get_mut(&old.room)
    {
        room.remove(old);
    }
    for verdict in [old, new].into_iter().flatten() {
        if rooms.get(&verdict.room).is_some_and(RoomVerdicts::is_empty) {
            rooms.remove(&verdict.room);
        }
    }
}

/// All verdicts, in memory and in the store.
pub struct Verdicts {
    by_event: Arc<Mirror<Verdict>>,
    by_room: Arc<RwLock<ByRoom>>,
    history: Arc<Mutex<History>>,
    ids: Arc<IdFilter>,
    pruning: tokio::sync::Mutex<()>,
}

impl Verdicts {
    /// Follows the verdicts in the store, and indexes them by room and by time.
    pub fn new(store: &Store) -> Self {
        let by_room = Arc::<RwLock<ByRoom>>::default();
        let history = Arc::new(Mutex::new(History::new(now_ms())));
        let ids = Arc::<IdFilter>::default();
        let (room_index, time_index, id_index) = (by_room.clone(), history.clone(), ids.clone());
        let observer =
            move |event: &str, old: Option<&Arc<Verdict>>, new: Option<&Arc<Verdict>>| {
                update_rooms(&mut room_index.write(), event, old, new);
                time_index.lock().replace(event, old, new);
                match (old, new) {
                    (None, Some(_)) => id_index.insert(event),
                    (Some(_), None) => id_index.remove(event),
                    _ => {}
                }
            };
        Self {
            by_event: store.observed_mirror("verdict", observer),
            by_room,
            history,
            ids,
            pruning: tokio::sync::Mutex::default(),
        }
    }

    /// How many verdicts there are.
    pub fn len(&self) -> usize {
        self.by_event.len()
    }

    /// The IDs of the events that have a verdict.
    pub fn ids(&self) -> &IdFilter {
        &self.ids
    }

    /// The verdict on the event with this ID, if it has one.
    pub fn get(&self, event: &str) -> Option<Arc<Verdict>> {
        self.by_event.get(event)
    }

    /// `None` for a room in which nothing but invites is suppressed.
    pub fn spam_in(&self, room: &str) -> Option<RoomSpam> {
        let spam = self.by_room.read().get(room)?.spam;
        (spam.events > 0).then_some(spam)
    }

    /// Whether the room has a suppressed event, or a verdict on an invite.
    pub fn concern_room(&self, room: &str) -> bool {
        let rooms = self.by_room.read();
        rooms
            .get(room)
            .is_some_and(|room| room.spam.events > 0 || !room.invites.is_empty())
    }

    /// The latest verdict on an invite of this user to this room.
    pub fn on_invite(&self, room: &RoomId, invitee: &str) -> Option<StoredVerdict> {
        self.by_room.read().get(room)?.invites.get(invitee).cloned()
    }

    /// The silenced events in order of time. No other method may be called while this is held.
    pub fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock()
    }

    /// Reads all verdicts from the store again.
    pub async fn reread(&self) -> Result<()> {
        self.by_event.reread().await
    }

    /// Drops old verdicts, until at most four fifths of `MAX_VERDICTS` are left.
    pub async fn prune(&self) -> Result<()> {
        match self.pruning.try_lock() {
            Ok(_pruning) => {
                self.by_event
                    .prune(KEPT_MS, (MAX_VERDICTS / 5 * 4) as i64)
                    .await
            }
            Err(_) => Ok(()),
        }
    }

    /// Records a verdict, unless the event has one. It is in force here before the store has it.
    pub async fn record(&self, event: &str, verdict: Verdict) {
        if self.len() >= MAX_VERDICTS && self.prune().await.is_err() {
            return;
        }
        if self.get(event).is_none() {
            self.by_event.assume(event, Some(verdict.clone()));
        }
        if let Err(error) = self.by_event.settle(event, verdict).await {
            tracing::warn!(%error, "a verdict holds in this process only");
        }
    }

    /// Lets a silenced event notify. Its verdict stays, so that the event is not judged again.
    pub async fn undo(&self, known: &StoredVerdict, actor: &str) -> Result<()> {
        let undo = |stored: Option<Verdict>| {
            let mut verdict = stored.unwrap_or_else(|| Verdict::clone(&known.verdict));
            if let Some(reason) = verdict.reason.take() {
                verdict.undone = Some(Box::new(Undone {
                    by: actor.to_owned(),
                    at: now_ms(),
                    reason,
                }));
            }
            Some(verdict)
        };
        self.by_event.update(&known.event, undo).await.map(drop)
    }
}
