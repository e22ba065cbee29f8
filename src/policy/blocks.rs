//! Has the rooms that lists want blocked, and ends the blocks that they no longer want.
//!
//! Each round compares what is wanted with what is on record, so it can be stopped at any point.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use futures_util::future::join_all;
use ruma_common::{OwnedRoomId, RoomOrAliasId};
use tokio::time::{Instant, sleep, timeout};

use super::{Policy, audit_actor, quota::Quota, snapshot::Snapshot, wanted::Wanted};
use crate::{
    homeserver::{Homeserver, KnownRoom},
    matrix::{Error, Result, digest, now_ms},
    rewrite::off_thread,
    room_blocks::{ListBlock, ListBlockState},
};

const MIN_PAUSE: Duration = Duration::from_millis(250);
const MAX_PAUSE: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_secs(5);
/// How often Synapse's rooms are listed anew, and an alias that led nowhere is tried again.
const REFRESH: Duration = Duration::from_secs(3600);
/// After this many changes a round ends, so that the next can see whether the rules still hold.
const MAX_CHANGES_PER_ROUND: usize = 200;
const MAX_ALIASES_PER_ROUND: usize = 16;
const ALIAS_TIMEOUT: Duration = Duration::from_secs(5);

/// The names of the lists that want each room blocked.
type ListsByRoom = BTreeMap<OwnedRoomId, BTreeSet<String>>;
type Recorded = BTreeMap<OwnedRoomId, ListBlock>;

/// Whether a round has left work for the next.
#[derive(PartialEq)]
enum Progress {
    Finished,
    Unfinished,
}

/// Synapse's rooms, as they were listed for one set of globs and hashes.
struct RoomListing {
    rooms: Arc<Vec<KnownRoom>>,
    rules_digest: String,
    at: Instant,
}

/// The task that makes and ends blocks.
pub struct BlockMaker {
    policy: Arc<Policy>,
    homeserver: Arc<Homeserver>,
    listing: Option<RoomListing>,
    /// When each alias that led nowhere is to be tried again.
    failed_aliases: BTreeMap<String, Instant>,
}

impl BlockMaker {
    /// Makes the task's state.
    pub fn new(policy: Arc<Policy>, homeserver: Arc<Homeserver>) -> Self {
        Self {
            policy,
            homeserver,
            listing: None,
            failed_aliases: BTreeMap::new(),
        }
    }

    /// Runs a round after each change of the rules or the settings, and after each confirmation.
    pub async fn run(mut self) {
        let mut rules = self.policy.stored.version.subscribe();
        let mut quotas = self.policy.quota_version.subscribe();
        let mut reloads = self.policy.context.reloads();
        loop {
            let started = Instant::now();
            let longest_wait = match self.round().await {
                Ok(Progress::Finished) => REFRESH / 12,
                Ok(Progress::Unfinished) => Duration::ZERO,
                Err(error) => {
                    tracing::warn!(%error, "some of the policy lists' blocks must wait");
                    RETRY
                }
            };
            sleep((2 * started.elapsed()).clamp(MIN_PAUSE, MAX_PAUSE)).await;
            tokio::select! {
                _ = rules.changed() => {}
                _ = quotas.changed() => {}
                _ = reloads.changed() => {}
                () = sleep(longest_wait) => {}
            }
        }
    }

    async fn round(&mut self) -> Result<Progress> {
        let policy = self.policy.clone();
        let recorded = policy.context.room_blocks.get().list_blocks();
        let has_lists = policy.settings().lists.iter().any(|it| it.makes_blocks());
        if !has_lists && recorded.is_empty() && policy.quotas.is_empty() {
            return Ok(Progress::Finished);
        }
        let snapshot = {
            let _storing = policy.storing.lock().await;
            policy.fresh_snapshot().await?
        };
        let listing = self.list_rooms(&snapshot).await;
        let wanted = self.wanted_by_each_list(&snapshot, &recorded).await?;
        let mut lists_by_room = self.within_quotas(&snapshot, wanted, &recorded).await?;
        // Without the listing, a room that a rule matches by its alias would look unwanted.
        if listing.is_ok() {
            for room in recorded.keys() {
                lists_by_room.entry(room.clone()).or_default();
            }
        }
        let blocks = self.change_blocks(lists_by_room, &recorded).await;
        let aliases = self.resolve_aliases(&snapshot).await?;
        listing?;
        Ok(match blocks? {
            Progress::Finished => aliases,
            Progress::Unfinished => Progress::Unfinished,
        })
    }

    /// Lists Synapse's rooms if globs or hashes need that, and it has not been done for them lately.
    async fn list_rooms(&mut self, snapshot: &Snapshot) -> Result<()> {
        if !snapshot.has_indirect_room_rules() {
            self.listing = None;
            return Ok(());
        }
        let lists = snapshot.lists_that_block();
        let rules = lists.flat_map(|list| list.rooms.in_force());
        let indirect = rules.filter(|rule| rule.literal().is_none());
        let rules_digest = digest(indirect.map(|rule| &rule.event_id));
        if let Some(listing) = &self.listing
            && listing.rules_digest == rules_digest
            && listing.at.elapsed() < REFRESH
        {
            return Ok(());
        }
        self.listing = Some(RoomListing {
            rooms: Arc::new(self.homeserver.known_rooms().await?),
            rules_digest,
            at: Instant::now(),
        });
        Ok(())
    }

    async fn wanted_by_each_list(
        &self,
        snapshot: &Arc<Snapshot>,
        recorded: &Recorded,
    ) -> Result<BTreeMap<String, Wanted>> {
        let (policy, snapshot) = (self.policy.clone(), snapshot.clone());
        let listed = self.listing.as_ref().map(|listing| listing.rooms.clone());
        let listed = listed.unwrap_or_default();
        // A room that has been deleted is no longer listed, and must stay blocked.
        let recorded = Vec::from_iter(recorded.keys().map(|room| KnownRoom {
            id: room.clone(),
            canonical_alias: None,
        }));
        let work = move || {
            let mut wanted = BTreeMap::new();
            for list in snapshot.lists_that_block() {
                let rooms = policy.rooms_wanted_by(&snapshot, list, listed.iter().chain(&recorded));
                wanted.insert(list.name().to_owned(), rooms);
            }
            wanted
        };
        off_thread(usize::MAX, work).await
    }

    /// Brings each list's quota up to date, and leaves out the rooms that must wait.
    async fn within_quotas(
        &self,
        snapshot: &Snapshot,
        wanted: BTreeMap<String, Wanted>,
        recorded: &Recorded,
    ) -> Result<ListsByRoom> {
        let Policy {
            context, quotas, ..
        } = &*self.policy;
        for (list, _) in quotas.entries() {
            if !wanted.contains_key(&list) {
                quotas.update(&list, |_| None).await?;
            }
        }
        let mut lists_by_room = ListsByRoom::new();
        for (list, wanted) in wanted {
            let mut new = wanted.rooms.clone();
            new.retain(|room| !recorded.contains_key(room) && !context.room_roles.is_closed(room));
            let mut was_waiting = false;
            let sort = |quota: Option<Quota>| {
                let mut quota = quota.unwrap_or_default();
                was_waiting = !quota.waiting.is_empty();
                quota.sort(&new, snapshot.settings.max_blocks_per_day, now_ms());
                quota.service_rooms.clone_from(&wanted.service_rooms);
                Some(quota)
            };
            let quota = quotas.update(&list, sort).await?.unwrap_or_default();
            if !was_waiting && !quota.waiting.is_empty() {
                tracing::warn!(
                    list,
                    "a policy list's blocks wait for `astrocyte policy confirm`"
                );
                let actor = audit_actor(&list);
                context.store.audit(&actor, "policy.hold", &list).await?;
            }
            for room in wanted.rooms {
                if !new.contains(&room) || quota.allowed.contains(&room) {
                    lists_by_room.entry(room).or_default().insert(list.clone());
                }
            }
        }
        Ok(lists_by_room)
    }

    /// Changes the rooms whose record differs. One room's failure does not hold up the others.
    async fn change_blocks(&self, wanted: ListsByRoom, recorded: &Recorded) -> Result<Progress> {
        let mut differing = Vec::from_iter(wanted);
        differing.retain(|(room, lists)| {
            let is_done =
                |it: &ListBlock| it.lists == *lists && it.state != ListBlockState::Unfinished;
            !recorded.get(room).is_some_and(is_done)
        });
        let mut outcome = Ok(Progress::Finished);
        if differing.len() > MAX_CHANGES_PER_ROUND {
            // Or rooms that keep failing could fill every round.
            fastrand::shuffle(&mut differing);
            differing.truncate(MAX_CHANGES_PER_ROUND);
            outcome = Ok(Progress::Unfinished);
        }
        let blocker = self.policy.context.room_blocks.get();
        for (room, lists) in differing {
            if let Err(error) = blocker.set_lists(&room, &lists).await {
                outcome = Err(error);
            }
        }
        outcome
    }

    /// Looks up some of the aliases that room rules name. The first answer is kept for as long as the
    /// rule lasts, because the alias's owner could otherwise point the block at any room.
    async fn resolve_aliases(&mut self, snapshot: &Snapshot) -> Result<Progress> {
        let pinned = &self.policy.aliases;
        let mut aliases = BTreeSet::new();
        for list in snapshot.lists_that_block() {
            let names = list.rooms.in_force().filter_map(|rule| rule.literal());
            aliases.extend(names.filter(|name| name.starts_with('#')));
        }
        for (alias, _) in pinned.entries() {
            if !aliases.contains(alias.as_str()) {
                pinned.update(&alias, |_| None).await?;
            }
        }
        let now = Instant::now();
        self.failed_aliases
            .retain(|alias, retry_at| *retry_at > now && aliases.contains(alias.as_str()));
        aliases.retain(|it| !pinned.contains(it) && !self.failed_aliases.contains_key(*it));
        if aliases.is_empty() {
            return Ok(Progress::Finished);
        }

        let aliases = Vec::from_iter(aliases.into_iter().take(MAX_ALIASES_PER_ROUND));
        let mut lookups = Vec::new();
        for alias in &aliases {
            lookups.push(timeout(ALIAS_TIMEOUT, resolve(&self.homeserver, alias)));
        }
        let outcomes = join_all(lookups).await;
        for (alias, outcome) in aliases.into_iter().zip(outcomes) {
            let pause = match outcome {
                Ok(Ok(Some(room))) => {
                    pinned.settle(alias, room).await?;
                    continue;
                }
                Ok(Ok(None)) => REFRESH,
                _ => REFRESH / 12,
            };
            self.failed_aliases.insert(alias.to_owned(), now + pause);
        }
        Ok(Progress::Unfinished)
    }
}

async fn resolve(homeserver: &Homeserver, alias: &str) -> Result<Option<OwnedRoomId>> {
    let alias = RoomOrAliasId::parse(alias).map_err(|_| Error::unusable_room())?;
    homeserver.resolve(&alias).await
}
