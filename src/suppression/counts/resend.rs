//! Gives clients a room's counts again after a moderator has undone a verdict there.
//!
//! To Synapse nothing has happened, so it leaves the room out of the next sync. Each undo is stored
//! with a sync position. A sync whose token is from before that gets an entry for the room, with
//! nothing in it but the counts.

use std::{borrow::Cow, collections::BTreeSet, sync::Arc, time::Duration};

use foldhash::{HashMap, HashSet};
use futures_util::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use parking_lot::RwLock;
use ruma_common::OwnedRoomId;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::{
    sync::Semaphore,
    time::{Instant, sleep, timeout, timeout_at},
};

use super::{
    lookup::{Lookup, Question, Scope, read_counts_by_thread},
    shared_baseline::SharedBaseline,
    values::Counts,
};
use crate::{
    context::Context,
    homeserver::{Cache, Credentials, Identity},
    json::{self, Json},
    matrix::{DAY_MS, MINUTE_MS, Result, SyncPosition, digest, now_ms, unique_id},
    rewrite::{Edits, Shape},
    store::Mirror,
    suppression::{Suppression, judge::LOOKUP_TIMEOUT, reply::ClientReply},
};

const KEPT_MS: i64 = 7 * DAY_MS;
const MAX_UNDOS: i64 = 1000;
/// An undo applies to every sync until it has its position, and for this long at most.
const WITHOUT_POSITION_MS: i64 = MINUTE_MS;
/// How long an undo goes on asking Synapse for its position.
const POSITION_TIMEOUT: Duration = Duration::from_secs(15);
const POSITION_PAUSE: Duration = Duration::from_millis(100);
/// For one sync. Their IDs must fit in a URL.
const MAX_ROOMS: usize = 50;
const MAX_MEMBERS: u64 = 500_000;
const MAX_LATE_READS: u64 = 10_000;
const MAX_REFUSED_ROOMS: u64 = 100_000;
const MAX_READS_AT_ONCE: usize = 8;
const CACHE_LIFETIME: Duration = Duration::from_secs(600);

/// One undo, as it is stored.
#[derive(Clone, Serialize, Deserialize)]
struct Undo {
    rooms: BTreeSet<OwnedRoomId>,
    at: i64,
    /// A sync from this position on has had the new counts.
    position: Option<SyncPosition>,
}

/// The furthest that any undo reaches, so that most syncs need look at none.
#[derive(Clone, Copy, Default)]
struct Latest {
    position: SyncPosition,
    at: i64,
}

/// One user's counts without spam, with every thread apart.
struct UsersCounts {
    caller: Arc<Identity>,
    rooms: HashMap<OwnedRoomId, Counts>,
}

/// Counts that are on their way into a reply.
#[derive(Clone)]
pub struct Resend {
    /// The rooms that no sync has shown since the read began.
    rooms: BTreeSet<OwnedRoomId>,
    read: Shared<BoxFuture<'static, Option<Arc<UsersCounts>>>>,
}

/// The recent undos, and what is kept for the syncs that follow them.
pub struct Undos {
    stored: Arc<Mirror<Undo>>,
    latest: Arc<RwLock<Latest>>,
    local_members: Cache<OwnedRoomId, Arc<HashSet<String>>>,
    /// The reads that were too slow for their sync, by the caller and the token of the next.
    late: moka::sync::Cache<String, Resend>,
    /// The rooms whose counts a sync lacked because its access token had expired while it waited, by
    /// the token of the next. That one comes with other credentials.
    refused: moka::sync::Cache<String, BTreeSet<OwnedRoomId>>,
    reads: Semaphore,
}

impl Undos {
    /// Follows the undos in the store.
    pub fn new(context: &Context) -> Self {
        let latest = Arc::<RwLock<Latest>>::default();
        let observed = latest.clone();
        let observer = move |_: &str, _: Option<&Arc<Undo>>, new: Option<&Arc<Undo>>| {
            if let Some(undo) = new {
                let mut latest = observed.write();
                latest.position = latest.position.max(undo.position.unwrap_or_default());
                latest.at = latest.at.max(undo.at);
            }
        };
        let weight = |members: &Arc<HashSet<String>>| members.len() + 10;
        let late = moka::sync::Cache::builder().max_capacity(MAX_LATE_READS);
        let refused = moka::sync::Cache::builder()
            .max_capacity(MAX_REFUSED_ROOMS)
            .weigher(|_, rooms: &BTreeSet<OwnedRoomId>| rooms.len() as u32);
        Self {
            stored: context.store.observed_mirror("spam_undo", observer),
            latest,
            local_members: Cache::weighed(
                "undone_rooms",
                MAX_MEMBERS,
                CACHE_LIFETIME,
                &context.metrics,
                weight,
            ),
            late: late.time_to_live(CACHE_LIFETIME).build(),
            refused: refused.time_to_live(CACHE_LIFETIME).build(),
            reads: Semaphore::new(MAX_READS_AT_ONCE),
        }
    }

    /// Whether no undo is recent enough to concern a sync.
    pub fn is_empty(&self) -> bool {
        self.stored.is_empty()
    }

    /// Drops old undos.
    pub async fn prune(&self) -> Result<()> {
        self.stored.prune(KEPT_MS, MAX_UNDOS).await
    }

    /// Leaves these rooms' counts to the syncs that come with this token.
    fn note_refused(&self, next_token: String, mut rooms: BTreeSet<OwnedRoomId>) {
        self.refused.entry(next_token).and_upsert_with(|known| {
            rooms.extend(known.into_iter().flat_map(moka::Entry::into_value));
            rooms
        });
    }

    /// The rooms in which something was undone after a sync at this position.
    fn rooms_after(&self, since: SyncPosition) -> BTreeSet<OwnedRoomId> {
        let (latest, mut rooms) = (*self.latest.read(), BTreeSet::new());
        let is_new = |at: i64| now_ms() - at < WITHOUT_POSITION_MS;
        if since >= latest.position && !is_new(latest.at) {
            return rooms;
        }
        for (_, undo) in self.stored.entries() {
            if undo
                .position
                .map_or(is_new(undo.at), |position| since < position)
            {
                rooms.extend(undo.rooms.iter().cloned());
            }
        }
        rooms
    }
}

fn late_key(credentials: &Credentials, token: &str) -> String {
    digest([credentials.fingerprint(), token])
}

fn next_token(body: &[u8]) -> Cow<'_, str> {
    json::first_member(body, "next_batch")
        .and_then(Json::as_str)
        .unwrap_or_default()
}

/// Removes the rooms that the reply has an entry for, whose counts are in that entry.
fn remove_shown(rooms: &mut BTreeSet<OwnedRoomId>, body: &[u8]) {
    let sections = json::first_member(body, "rooms")
        .into_iter()
        .flat_map(Json::members);
    for (room, _) in sections.flat_map(|(_, section)| section.members()) {
        rooms.remove(&*room);
    }
}

impl Suppression {
    /// Makes every client's next sync bring its counts in these rooms.
    pub(in crate::suppression) async fn resend_counts(
        &self,
        rooms: BTreeSet<OwnedRoomId>,
    ) -> Result<()> {
        let (store, stored) = (&self.context.store, &self.syncs.undos.stored);
        if rooms.is_empty() {
            store.let_servers_catch_up().await;
            return Ok(());
        }
        let (key, at) = (unique_id(), now_ms());
        let mut undo = Undo {
            rooms,
            at,
            position: None,
        };
        // The servers must know of the undo before any token is past its position.
        stored.update(&key, |_| Some(undo.clone())).await?;
        store.let_servers_catch_up().await;
        match self.position_after_undo().await {
            Ok(position) => undo.position = Some(position),
            Err(error) => {
                tracing::warn!(%error, "clients that sync later get their counts with a room's next event")
            }
        }
        stored.update(&key, |_| Some(undo.clone())).await.map(drop)
    }

    /// A sync position that no earlier token has reached. A worker that lags behind shows it late.
    async fn position_after_undo(&self) -> Result<SyncPosition> {
        let deadline = Instant::now() + POSITION_TIMEOUT;
        loop {
            match self.context.homeserver.advance_sync_position().await {
                Err(error) if !error.is_final() && Instant::now() < deadline => {
                    sleep(POSITION_PAUSE).await;
                }
                outcome => return outcome,
            }
        }
    }

    /// Starts to read the counts that a sync lacks, or takes up the read that the sync before began.
    pub(in crate::suppression) fn start_resend(
        self: &Arc<Self>,
        reply: &ClientReply,
    ) -> Option<Resend> {
        let (undos, credentials) = (&self.syncs.undos, &reply.viewer.credentials);
        if reply.shape != Shape::Sync || undos.is_empty() {
            return None;
        }
        let since = reply.viewer.parameter("since")?;
        let mut rooms = undos.rooms_after(SyncPosition::of(&since));
        if let Some(mut late) = undos.late.get(&late_key(credentials, &since)) {
            if rooms.is_empty() {
                remove_shown(&mut late.rooms, reply.body);
                return Some(late);
            }
            rooms.append(&mut late.rooms);
        }
        rooms.extend(undos.refused.get(&*since).unwrap_or_default());
        if !rooms.is_empty() {
            remove_shown(&mut rooms, reply.body);
        }
        if rooms.is_empty() {
            return None;
        }
        let (suppression, credentials, wanted) = (self.clone(), credentials.clone(), rooms.clone());
        let next_token = next_token(reply.body).into_owned();
        let task = tokio::spawn(async move {
            let read = suppression.read_counts(credentials, wanted.clone());
            let counts = timeout(LOOKUP_TIMEOUT, read).await;
            match &counts {
                Ok(Ok(_)) => {}
                Ok(Err(error)) if error.has_status(&[401]) => {
                    suppression.syncs.undos.note_refused(next_token, wanted);
                }
                _ => suppression.count_decision("lookup_failed"),
            }
            counts.ok()?.ok().map(Arc::new)
        });
        let read = async move { task.await.ok()? }.boxed().shared();
        Some(Resend { rooms, read })
    }

    /// Adds the counts to the reply if they come in time, and else leaves them for the next sync.
    pub(in crate::suppression) async fn finish_resend(
        self: &Arc<Self>,
        resend: Resend,
        reply: &ClientReply<'_>,
        deadline: Instant,
        edits: &mut Edits,
    ) {
        let next_token = next_token(reply.body);
        let leave_for_next_sync = || {
            let key = late_key(&reply.viewer.credentials, &next_token);
            self.syncs.undos.late.insert(key, resend.clone());
            // The next sync may come with another access token.
            let (token, rooms) = (next_token.to_string(), resend.rooms.clone());
            self.syncs.undos.note_refused(token, rooms);
        };
        let counts = match timeout_at(deadline, resend.read.clone()).await {
            Ok(Some(counts)) if !counts.rooms.is_empty() => counts,
            Ok(_) => return,
            Err(_) => return leave_for_next_sync(),
        };
        let Some(filter) = self
            .filter_before(deadline, reply.viewer, &counts.caller)
            .await
        else {
            return leave_for_next_sync();
        };
        let mut entries = Vec::new();
        for (room, by_thread) in &counts.rooms {
            if !resend.rooms.contains(room) || self.context.room_roles.is_closed(room) {
                continue;
            }
            let mut entry = json!({
                "timeline": { "events": [], "limited": false, "prev_batch": next_token },
                "state": { "events": [] },
                "account_data": { "events": [] },
                "ephemeral": { "events": [] },
                "summary": {},
            });
            if filter.splits_threads {
                by_thread.write_to(&mut entry);
            } else {
                by_thread.merged().write_to(&mut entry);
            }
            entries.push((room.as_str(), entry.to_string()));
        }
        if let Ok(root) = Json::parse(reply.body) {
            edits.merge(root, &["rooms", "join"], &entries);
        }
    }

    /// The caller's counts in those of these rooms that they are in, without the spam that is left.
    async fn read_counts(
        self: &Arc<Self>,
        credentials: Credentials,
        rooms: BTreeSet<OwnedRoomId>,
    ) -> Result<UsersCounts> {
        let homeserver = &self.context.homeserver;
        let caller = homeserver.identify(&credentials).await?;
        let joined = self.rooms_of(&caller, rooms).await?;
        if joined.is_empty() || !self.is_rule_enabled_for(caller.user()) {
            let rooms = HashMap::default();
            return Ok(UsersCounts { caller, rooms });
        }
        let _turn = self.syncs.undos.reads.acquire().await;
        let mut rooms = read_counts_by_thread(homeserver, &credentials, &joined, None).await?;
        rooms.retain(|room, _| joined.contains(room));
        let mut questions = Vec::new();
        for (room, given) in &rooms {
            if let Some(spam) = self.verdicts.spam_in(room.as_str()) {
                questions.push(Question {
                    room: room.clone(),
                    given: given.clone(),
                    spam,
                    scope: Scope::All,
                    shared: SharedBaseline::new(spam),
                });
            }
        }
        let lookup = Lookup {
            suppression: self.clone(),
            user: caller.user().to_owned(),
            credentials,
            since: None,
            position: None,
            splits_threads: true,
            questions,
        };
        // Where this fails, the counts stay as Synapse gave them.
        let _ = lookup.run().await;
        for question in &lookup.questions {
            if let Some(baseline) = question.shared.baseline.get() {
                rooms.insert(
                    question.room.clone(),
                    question.given.minus(&baseline.hidden),
                );
            }
        }
        Ok(UsersCounts { caller, rooms })
    }

    /// Those of these rooms that the user is in. Each room's members are read once for all users.
    async fn rooms_of(
        &self,
        caller: &Identity,
        rooms: BTreeSet<OwnedRoomId>,
    ) -> Result<Vec<OwnedRoomId>> {
        let mut joined = Vec::new();
        for room in rooms {
            let read = async {
                let mut members = self.context.homeserver.known_members(&room).await?;
                members.retain(|user| caller.shares_server_with(user));
                Ok(Arc::new(HashSet::from_iter(members)))
            };
            let members = self.syncs.undos.local_members.get_or(&room, read).await?;
            if members.contains(caller.user()) && joined.len() < MAX_ROOMS {
                joined.push(room);
            }
        }
        Ok(joined)
    }
}
