//! Keeps the stored copy of one list the same as its room's state. Whatever fails, the copy stays.

mod joining;
mod local_users;
mod rereads;
mod room_state;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use ruma_common::{OwnedRoomId, RoomId};
use tokio::time::{Instant, timeout_at};

use super::{
    Policy, audit_actor,
    inbox::{Changes, Inbox},
    rule::{Kind, Rule},
    stored::{Difference, ListRecord, MAX_RULES, Shard, rule_key, shard_of},
};
use crate::{
    homeserver::Homeserver,
    json::Json,
    matrix::{Error, Result, now_ms},
    rewrite::off_thread,
};
use rereads::Rereads;
use room_state::{WholeList, key_prefix, rule_in};

/// How often a list is read whole without cause. A sync does not show a reset of a room's state.
const WHOLE_READ_INTERVAL: Duration = Duration::from_secs(3600);
/// The bounds on the pause between whole reads, which is four times as long as the last one took.
const MIN_PAUSE: Duration = Duration::from_secs(1);
const MAX_PAUSE: Duration = Duration::from_secs(60);
const MAX_BACK_OFF: Duration = Duration::from_secs(300);

/// The task that reads one list.
pub struct Reader {
    policy: Arc<Policy>,
    homeserver: Arc<Homeserver>,
    name: String,
    inbox: Arc<Inbox>,
    /// The room, if the copy was read whole from it and nothing has failed since.
    in_step_with: Option<OwnedRoomId>,
    /// When the service account has lately joined rooms for this list.
    joins: Vec<Instant>,
    user_listing: Option<local_users::UserListing>,
}

async fn with_state(mut list: WholeList, state: Bytes, prefix: String) -> Result<WholeList> {
    let parse = move || list.add_state(&state, &prefix).map(|()| list);
    off_thread(usize::MAX, parse).await?
}

impl Reader {
    /// Makes the reader of the list with this name.
    pub fn new(
        policy: Arc<Policy>,
        homeserver: Arc<Homeserver>,
        name: &str,
        inbox: Arc<Inbox>,
    ) -> Self {
        Self {
            policy,
            homeserver,
            name: name.to_owned(),
            inbox,
            in_step_with: None,
            joins: Vec::new(),
            user_listing: None,
        }
    }

    /// Reads what the inbox asks for, without end. The first read waits until it is asked for.
    pub async fn run(mut self) {
        let mut earliest_whole_read = Instant::now();
        let mut next_whole_read = earliest_whole_read + MAX_PAUSE;
        let mut back_off = MIN_PAUSE;
        let mut rereads = Rereads::new(Instant::now());
        loop {
            let next_reread = rereads.next_due().unwrap_or(next_whole_read);
            let _ = timeout_at(next_whole_read.min(next_reread), self.inbox.filled()).await;
            let (mut changes, started) = (self.inbox.take(), Instant::now());
            rereads.add(&changes, started);
            changes.merge(rereads.take_due(started));
            if changes.needs_whole_read || (changes.names_rules() && self.in_step_with.is_none()) {
                next_whole_read = next_whole_read.min(earliest_whole_read);
            }
            let outcome = if started >= next_whole_read {
                let outcome = self.read_whole().await;
                let pause = (4 * started.elapsed()).clamp(MIN_PAUSE, MAX_PAUSE);
                earliest_whole_read = Instant::now() + pause;
                next_whole_read = Instant::now() + WHOLE_READ_INTERVAL;
                outcome
            } else if let Some(room) = self.in_step_with.clone() {
                self.read_changes(&room, changes).await
            } else {
                continue;
            };

            let Err(error) = outcome else {
                back_off = MIN_PAUSE;
                continue;
            };
            self.in_step_with = None;
            next_whole_read = earliest_whole_read.max(Instant::now() + back_off);
            back_off = MAX_BACK_OFF.min(2 * back_off);
            self.note_failure(&error).await;
        }
    }

    async fn note_failure(&self, error: &Error) {
        let (stored, problem) = (&self.policy.stored, Some(error.to_string()));
        self.policy
            .context
            .metrics
            .decision("policy", "read_failed");
        if stored.list(&self.name).problem == problem {
            return;
        }
        tracing::warn!(list = self.name, %error, "cannot read a policy list; its stored copy stays in force");
        let note = |record: &mut ListRecord| record.problem.clone_from(&problem);
        if let Err(error) = stored.change_list(&self.name, note).await {
            tracing::debug!(%error, "a policy list's problem is not on record");
        }
    }

    fn stored_rule_count(&self) -> usize {
        let shards = self.policy.stored.shards(&self.name);
        shards.iter().map(|shard| shard.len()).sum()
    }

    async fn read_whole(&mut self) -> Result<()> {
        self.in_step_with = None;
        let joining::Joined {
            room,
            mut problem,
            earlier_rooms,
        } = self.join_list().await?;
        let state = self.homeserver.whole_state_as_service(&room).await?;
        let mut list = with_state(WholeList::default(), state, String::new()).await?;
        let is_empty = list.count == 0;

        let rules_from = self.policy.stored.list(&self.name).rules_from.clone();
        let mut also_read = Vec::new();
        for earlier in &earlier_rooms {
            match self.state_in_transition(earlier).await {
                Ok(None) => continue,
                Ok(Some(state)) => list = with_state(list, state, key_prefix(earlier)).await?,
                Err(error) if !error.is_final() => return Err(error),
                Err(error) => {
                    if self.add_stored_rules_of(earlier, &mut list) {
                        problem = Some(format!(
                            "its earlier room cannot be read, so that room's stored rules stay: {error}"
                        ));
                    }
                    continue;
                }
            }
            also_read.push(earlier.clone());
        }
        let has_moved = rules_from.is_none_or(|it| it != room && !also_read.contains(&it));

        // An upgrade copies no rules, so the old ones hold until the list's keepers have begun to.
        if has_moved && is_empty && self.stored_rule_count() > 0 {
            problem = Some("its new room has no rules yet, so the old room's stay in force".into());
        } else {
            for number in 0..=u8::MAX {
                list.shards.entry(number).or_default();
            }
            self.store(list.shards).await?;
            self.in_step_with = Some(room);
        }
        if list.count > MAX_RULES {
            problem = Some(format!(
                "it has {} rules, of which only {MAX_RULES} are kept",
                list.count
            ));
        }
        let note = |record: &mut ListRecord| {
            record.read_at = Some(now_ms());
            record.also_read.clone_from(&also_read);
            record.problem.clone_from(&problem);
            if self.in_step_with.is_some() {
                record.rules_from.clone_from(&self.in_step_with);
            }
        };
        self.policy.stored.change_list(&self.name, note).await
    }

    /// Adds the rules that were last read from an earlier room, and returns whether there are any.
    fn add_stored_rules_of(&self, earlier: &RoomId, list: &mut WholeList) -> bool {
        let (prefix, count_before) = (key_prefix(earlier), list.count);
        for (number, shard) in (0..=u8::MAX).zip(self.policy.stored.shards(&self.name)) {
            for (key, rule) in shard.iter().filter(|(key, _)| key.starts_with(&prefix)) {
                list.add(number, key.clone(), rule.clone());
            }
        }
        list.count > count_before
    }

    async fn read_changes(&mut self, room: &RoomId, changes: Changes) -> Result<()> {
        let mut keys = changes.rule_keys;
        if !changes.redacted.is_empty() {
            for shard in self.policy.stored.shards(&self.name) {
                for (key, rule) in shard.iter() {
                    if changes.redacted.contains(&rule.event_id) {
                        keys.insert(key.clone());
                    }
                }
                tokio::task::consume_budget().await;
            }
        }
        self.read_rules(room, keys).await
    }

    /// Reads the rules with these keys, and stores those that have changed.
    async fn read_rules(&mut self, room: &RoomId, keys: BTreeSet<String>) -> Result<()> {
        let mut shards = BTreeMap::<u8, Shard>::new();
        let mut count = self.stored_rule_count();
        let mut rules = BTreeMap::new();
        for key in keys {
            rules.extend(self.read_rule(room, &key).await?);
        }
        for (key, rule) in rules {
            let number = shard_of(&key);
            let stored = self.policy.stored.shard(&self.name, number);
            if stored.get(&key) == rule.as_ref() {
                continue;
            }
            let shard = shards
                .entry(number)
                .or_insert_with(|| Shard::clone(&stored));
            match rule {
                Some(rule) if stored.contains_key(&key) => drop(shard.insert(key, rule)),
                Some(rule) if count < MAX_RULES => {
                    count += 1;
                    shard.insert(key, rule);
                }
                // The next whole read shows that the list is over its limit.
                Some(_) => {}
                None => drop(shard.remove(&key)),
            }
        }
        if !shards.is_empty() {
            self.store(shards).await?;
        }
        Ok(())
    }

    /// What now stands under a rule's key, and under those of the other event types for that rule.
    /// It is empty for the key of an earlier room's rule.
    async fn read_rule(
        &self,
        room: &RoomId,
        key: &str,
    ) -> Result<Vec<(String, Option<Arc<Rule>>)>> {
        let (event_type, state_key) = key.split_once(' ').unwrap_or_default();
        let Some(kind) = Kind::of_event_type(event_type) else {
            return Ok(Vec::new());
        };
        let (mut rules, mut is_found) = (Vec::new(), false);
        for event_type in kind.event_types() {
            let lookup = self
                .homeserver
                .state_event_as_service(room, &event_type, state_key);
            let mut rule = None;
            if !is_found && let Some(event) = lookup.await? {
                is_found = true;
                rule = rule_in(kind, Json::parse(&event)?)?;
            }
            rules.push((rule_key(&event_type, state_key), rule));
        }
        Ok(rules)
    }

    /// Replaces these shards, and writes to the audit log how many rules that has changed.
    async fn store(&mut self, shards: BTreeMap<u8, Shard>) -> Result<()> {
        let policy = self.policy.clone();
        let Policy {
            context, stored, ..
        } = &*policy;
        // A new rule may name someone who has just become an admin.
        if let Err(error) = self.policy.read_staff(&self.homeserver).await
            && stored.staff().is_none()
        {
            return Err(error);
        }
        self.count_local_bans(&shards).await?;
        let _storing = self.policy.storing.lock().await;
        let mut difference = Difference::default();
        for (number, shard) in shards {
            stored
                .put_shard(&self.name, number, shard, &mut difference)
                .await?;
            tokio::task::yield_now().await;
        }
        self.forget_ended_local_bans().await?;
        if difference == Difference::default() {
            return Ok(());
        }
        let Difference { written, ended } = difference;
        let (actor, subject) = (
            audit_actor(&self.name),
            format!("{written} written, {ended} ended"),
        );
        context.store.audit(&actor, "policy.rules", &subject).await
    }
}
