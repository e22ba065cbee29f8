//! Who is in a room, and under which names.
//!
//! Listing a huge or partly joined room takes Synapse long. So a room's members are read once, in
//! the background, and then kept current from the changes that pass through the sidecar.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use foldhash::HashMap;
use moka::{policy::EvictionPolicy, sync::Cache};
use parking_lot::{Mutex, RwLock};
use ruma_common::{OwnedRoomId, RoomId};
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use super::member_names::MemberNames;
use crate::{
    context::Context,
    matrix::{Result, StateEvent, names::MEMBER},
    rewrite::off_thread,
};

/// Over all rooms.
const MAX_MEMBERS: u64 = 500_000;
const MAX_READS_AT_ONCE: usize = 256;
/// For each room: changes kept while it is being read, and recent joins.
const MAX_CHANGES: usize = 1000;
/// A room in use is read again after this long, for the changes that went round the sidecar.
const MAX_AGE: Duration = Duration::from_secs(3600);
/// The least time from the end of one read of a room to the start of the next.
const PAUSE: Duration = Duration::from_secs(60);

/// After a change that Synapse may have refused, a room is read again no sooner than `PAUSE`, or so
/// many times the length of its last read.
const PAUSE_PER_READ_TIME: u32 = 20;
/// How long after its answer Synapse may still be working on another server's event.
const PROCESSING_TIME: Duration = Duration::from_secs(10);

/// A change to one user's membership of one room.
#[derive(Clone, Serialize, Deserialize)]
pub struct MemberChange {
    pub room: OwnedRoomId,
    pub user: String,
    pub is_joined: bool,
    pub display_name: Option<String>,
}

impl MemberChange {
    fn apply_to(&self, names: &mut MemberNames) {
        if self.is_joined {
            names.insert(&self.user, self.display_name.as_deref());
        } else {
            names.remove(&self.user);
        }
    }
}

/// One room's joined members.
pub struct RoomMembers {
    pub names: RwLock<MemberNames>,
    read_at: Instant,
    read_time: Duration,
}

/// A read that is under way.
#[derive(Default)]
struct Read {
    finished: CancellationToken,
    /// What has changed since it began, which Synapse's answer may lack.
    changes: Vec<MemberChange>,
}

type Joins = Arc<Mutex<VecDeque<(String, Instant)>>>;

/// The members of the rooms in which a detector has needed them.
pub struct Members {
    context: Arc<Context>,
    rooms: Cache<OwnedRoomId, Arc<RoomMembers>>,
    reads: Mutex<HashMap<OwnedRoomId, Read>>,
    lately_read: Cache<OwnedRoomId, ()>,
    /// When each room last had a change that Synapse may or may not have accepted.
    unconfirmed_changes: Cache<OwnedRoomId, Instant>,
    /// Local users' joins of the last two minutes, in every room.
    recent_joins: Cache<OwnedRoomId, Joins>,
}

impl Members {
    /// Starts with no room's members.
    pub fn new(context: &Arc<Context>) -> Arc<Self> {
        let rooms = Cache::builder()
            .max_capacity(MAX_MEMBERS)
            .eviction_policy(EvictionPolicy::lru())
            .time_to_idle(Duration::from_secs(86_400))
            .weigher(|_, room: &Arc<RoomMembers>| room.names.read().len() as u32 + 10);
        Arc::new(Self {
            context: context.clone(),
            rooms: rooms.build(),
            reads: Mutex::default(),
            lately_read: Cache::builder()
                .max_capacity(100_000)
                .time_to_live(PAUSE)
                .build(),
            unconfirmed_changes: Cache::builder()
                .max_capacity(100_000)
                .time_to_live(MAX_AGE)
                .build(),
            recent_joins: Cache::builder()
                .max_capacity(10_000)
                .time_to_idle(2 * PAUSE)
                .build(),
        })
    }

    /// The room's members if they are at hand. This asks nobody.
    pub fn known(&self, room: &RoomId) -> Option<Arc<RoomMembers>> {
        self.rooms.get(room)
    }

    /// As `known`, and starts a read in the background where they are missing or old.
    pub fn request(self: &Arc<Self>, room: &RoomId) -> Option<Arc<RoomMembers>> {
        let known = self.known(room);
        self.context.metrics.lookup("rosters", known.is_some());
        if known
            .as_ref()
            .is_none_or(|members| self.is_out_of_date(room, members))
        {
            self.start_read(room);
        }
        known
    }

    fn is_out_of_date(&self, room: &RoomId, members: &RoomMembers) -> bool {
        let age = members.read_at.elapsed();
        let Some(changed_at) = self.unconfirmed_changes.get(room) else {
            return age > MAX_AGE;
        };
        let may_lack_change = changed_at + PROCESSING_TIME + members.read_time > members.read_at;
        age > MAX_AGE || may_lack_change && age > members.read_time * PAUSE_PER_READ_TIME
    }

    /// Notes that the room's members may have changed, so that they are soon read again.
    pub fn note_unconfirmed_change(&self, room: &RoomId) {
        if self.has_list_of(room) {
            self.unconfirmed_changes
                .insert(room.to_owned(), Instant::now());
        }
    }

    /// The room's members, once they have been read. It is `None` if that fails.
    pub async fn wait_for(self: &Arc<Self>, room: &RoomId) -> Option<Arc<RoomMembers>> {
        if let Some(members) = self.request(room) {
            return Some(members);
        }
        let finished = self
            .reads
            .lock()
            .get(room)
            .map(|read| read.finished.clone());
        if let Some(finished) = finished {
            finished.cancelled().await;
        }
        self.known(room)
    }

    fn start_read(self: &Arc<Self>, room: &RoomId) {
        let mut reads = self.reads.lock();
        if reads.len() >= MAX_READS_AT_ONCE
            || reads.contains_key(room)
            || self.lately_read.contains_key(room)
        {
            return;
        }
        reads.insert(room.to_owned(), Read::default());
        let (members, room) = (self.clone(), room.to_owned());
        tokio::spawn(async move {
            let started = Instant::now();
            let outcome = members.read(&room).await;
            members.finish_read(room, outcome, started.elapsed());
        });
    }

    async fn read(&self, room: &RoomId) -> Result<MemberNames> {
        let state = self.context.homeserver.state(room, Some(MEMBER)).await?;
        let build = move || {
            let mut names = MemberNames::default();
            for member in StateEvent::members(&state, &["join"]) {
                names.insert(&member.state_key, member.content["displayname"].as_str());
            }
            names
        };
        off_thread(usize::MAX, build).await
    }

    fn finish_read(&self, room: OwnedRoomId, outcome: Result<MemberNames>, read_time: Duration) {
        let mut reads = self.reads.lock();
        let read = reads.remove(&room).unwrap_or_default();
        match outcome {
            // The server is not in this room yet.
            Ok(names) if names.len() == 0 => {}
            Ok(mut names) => {
                for change in &read.changes {
                    change.apply_to(&mut names);
                }
                let members = RoomMembers {
                    names: RwLock::new(names),
                    read_at: Instant::now(),
                    read_time,
                };
                self.rooms.insert(room.clone(), Arc::new(members));
                self.lately_read.insert(room, ());
            }
            Err(error) => {
                tracing::warn!(room = room.as_str(), %error, "cannot read a room's members");
                self.lately_read.insert(room, ());
            }
        }
        read.finished.cancel();
    }

    /// Whether a change to this room's members would be kept.
    pub fn has_list_of(&self, room: &RoomId) -> bool {
        self.reads.lock().contains_key(room) || self.rooms.contains_key(room)
    }

    /// Records a change that Synapse has accepted.
    pub fn change(&self, change: &MemberChange) {
        let mut reads = self.reads.lock();
        if let Some(read) = reads.get_mut(&change.room)
            && read.changes.len() < MAX_CHANGES
        {
            read.changes.push(change.clone());
        }
        let known = self.known(&change.room);
        drop(reads);
        if let Some(members) = known {
            change.apply_to(&mut members.names.write());
            // The cache weighs an entry when it is inserted.
            self.rooms.insert(change.room.clone(), members);
        }
    }

    /// Records a local user's new display name, which Synapse sets in all their rooms.
    pub fn rename(&self, user: &str, display_name: Option<&str>) {
        for (_, members) in &self.rooms {
            if members.names.read().contains(user) {
                members.names.write().insert(user, display_name);
            }
        }
    }

    /// Notes that a local user has just joined.
    pub fn note_join(&self, room: &RoomId, user: &str) {
        let joins = self.recent_joins.get_with_by_ref(room, Joins::default);
        let mut joins = joins.lock();
        joins.retain(|(other, at)| other != user && at.elapsed() < 2 * PAUSE);
        if joins.len() >= MAX_CHANGES {
            joins.pop_front();
        }
        joins.push_back((user.to_owned(), Instant::now()));
    }

    /// When each local user joined who has done so in the last minute or two.
    pub fn recent_joins(&self, room: &RoomId) -> HashMap<String, Instant> {
        self.recent_joins
            .get(room)
            .map(|joins| joins.lock().iter().cloned().collect())
            .unwrap_or_default()
    }
}
