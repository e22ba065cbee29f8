//! Finds which of this server's users a list's new rules match, and has `local_bans` count them.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use foldhash::HashSet;
use tokio::time::Instant;

use super::Reader;
use crate::{
    matrix::{Result, now_ms, server_of},
    policy::{
        audit_actor,
        index::{Index, SetAside},
        local_bans::{LocalBans, NewBans},
        rule::{Kind, Rule},
        snapshot::Safeguards,
        stored::Shard,
        subject::Subject,
    },
    rewrite::off_thread,
};

/// A listing is used for this many times as long as it took to make.
const LIFETIME_PER_READ_TIME: u32 = 20;

/// The accounts that Synapse had a moment ago.
pub struct UserListing {
    users: Arc<Vec<String>>,
    good_until: Instant,
}

/// The bans on users that have not expired.
fn user_bans<'a>(shards: impl Iterator<Item = &'a Shard>) -> impl Iterator<Item = &'a Arc<Rule>> {
    let now = now_ms();
    shards.flat_map(Shard::values).filter(move |rule| {
        let names_someone = rule.entity.is_some() || rule.sha256.is_some();
        rule.kind == Kind::User && names_someone && rule.holds_at(now)
    })
}

/// What the rules in an index would do to these users. A rule that is set aside only for the number
/// of globs could come into force later, so it counts too.
fn match_users(index: &Index, users: &BTreeSet<&str>) -> NewBans {
    let mut new = NewBans::default();
    let entries = index.entries().iter();
    let surplus = entries.filter(|it| it.set_aside == Some(SetAside::TooManyGlobs));
    let surplus = Vec::from_iter(surplus.filter_map(|it| Some((&it.rule, it.rule.pattern()?))));
    for user in users {
        let subject = Subject::new(Kind::User, user);
        let mut rules = index.find_all(&subject);
        let matching = surplus
            .iter()
            .filter(|(_, glob)| subject.for_globs().iter().any(|it| glob.matches(it)));
        rules.extend(matching.map(|(rule, _)| *rule));
        new.users += usize::from(!rules.is_empty());
        for key in BTreeSet::from_iter(rules.into_iter().map(|rule| rule.key())) {
            let matched = new.rules.entry(key).or_default();
            matched.users += 1;
            matched.example = (*user).to_owned();
        }
    }
    new
}

impl Reader {
    /// The rules in these shards that may match a local user, and that the list does not have yet.
    async fn new_local_rules(
        &self,
        shards: &BTreeMap<u8, Shard>,
        server: &str,
    ) -> Result<Vec<Arc<Rule>>> {
        let endings = Subject::new(Kind::User, &format!(":{server}"));
        let (shards, stored) = (shards.clone(), self.policy.stored.shards(&self.name));
        let find = move || {
            let may_be_local = |rule: &&Arc<Rule>| {
                endings
                    .for_globs()
                    .iter()
                    .any(|it| rule.may_match_ending(it))
            };
            let mut rules =
                Vec::from_iter(user_bans(shards.values()).filter(may_be_local).cloned());
            if !rules.is_empty() {
                let known = user_bans(stored.iter().map(|shard| &**shard)).filter(may_be_local);
                let known = HashSet::from_iter(known.map(|rule| rule.key()));
                rules.retain(|rule| !known.contains(&rule.key()));
            }
            rules
        };
        off_thread(usize::MAX, find).await
    }

    async fn local_users(&mut self) -> Result<Arc<Vec<String>>> {
        if let Some(listing) = &self.user_listing
            && Instant::now() < listing.good_until
        {
            return Ok(listing.users.clone());
        }
        let started = Instant::now();
        let users = Arc::new(self.homeserver.known_users().await?);
        self.user_listing = Some(UserListing {
            users: users.clone(),
            good_until: Instant::now() + started.elapsed() * LIFETIME_PER_READ_TIME,
        });
        Ok(users)
    }

    /// Counts the local users whom these shards would newly ban. It runs before they are stored.
    pub(super) async fn count_local_bans(&mut self, shards: &BTreeMap<u8, Shard>) -> Result<()> {
        let policy = self.policy.clone();
        let safeguards = Safeguards::gather(&policy.context, &policy.stored);
        let server = safeguards.server_name.clone().unwrap_or_default();
        let rules = self.new_local_rules(shards, &server).await?;
        if rules.is_empty() {
            return Ok(());
        }
        let mut accounts = Arc::default();
        if rules.iter().any(|rule| rule.literal().is_none()) {
            accounts = self.local_users().await?;
        }
        let find = move || {
            let named = rules.iter().filter_map(|rule| rule.literal());
            let named = named.filter(|user| server_of(user).eq_ignore_ascii_case(&server));
            let users = named.chain(accounts.iter().map(String::as_str)).collect();
            match_users(&safeguards.index(Kind::User, rules.iter().cloned()), &users)
        };
        let new = off_thread(usize::MAX, find).await?;
        if new.rules.is_empty() {
            return Ok(());
        }

        let (limit, mut was_waiting) = (policy.settings().max_local_users_per_day, false);
        let count = |bans: Option<LocalBans>| {
            let mut bans = bans.unwrap_or_default();
            was_waiting = bans.has_waiting();
            bans.count(&new, limit, now_ms());
            Some(bans)
        };
        let bans = policy.stored.local_bans.update(&self.name, count).await?;
        if !was_waiting && bans.is_some_and(|bans| bans.has_waiting()) {
            let list = self.name.as_str();
            tracing::warn!(
                list,
                "a policy list's bans on this server's users wait for `astrocyte policy confirm`"
            );
            let actor = audit_actor(list);
            policy
                .context
                .store
                .audit(&actor, "policy.hold", list)
                .await?;
        }
        Ok(())
    }

    /// Stops waiting for the rules that have ended. It runs after the shards have been stored.
    pub(super) async fn forget_ended_local_bans(&self) -> Result<()> {
        let stored = &self.policy.stored;
        if !stored
            .local_bans
            .get(&self.name)
            .is_some_and(|bans| bans.has_waiting())
        {
            return Ok(());
        }
        let shards = stored.shards(&self.name);
        let find = move || {
            user_bans(shards.iter().map(|shard| &**shard))
                .map(|rule| rule.key())
                .collect()
        };
        let keys: BTreeSet<_> = off_thread(usize::MAX, find).await?;
        let retain = |bans: Option<LocalBans>| {
            let mut bans = bans?;
            bans.retain(&keys);
            Some(bans)
        };
        stored.local_bans.update(&self.name, retain).await.map(drop)
    }
}
