//! Which accounts have just joined a room, for the detector of many accounts that post one link, and
//! which have knocked on one, for the detector of invite floods.
//!
//! A join is noted as it crosses the proxy, which costs Synapse nothing. Only when a limit would be
//! passed is Synapse asked whether it really was one.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::FutureExt;
use moka::policy::EvictionPolicy;
use ruma_common::{OwnedRoomId, RoomId};
use serde::{Deserialize, Serialize};

use super::Settings;
use crate::{context::Context, homeserver::Cache, json::Json, matrix::Result};

const MAX_JOINS: u64 = 100_000;
/// Longer than the highest `newcomer_minutes`.
const JOIN_LIFETIME: Duration = Duration::from_secs(25 * 3600);
const KNOCK_LIFETIME: Duration = Duration::from_secs(7 * 86_400);
const LOOKUP_LIFETIME: Duration = Duration::from_secs(600);
/// Synapse answers a transaction before it stores its events, so a join is looked for several times.
const PAUSES_MS: [u64; 6] = [0, 50, 150, 400, 1000, 2000];

/// A member event whose membership is `join`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Join {
    pub room: OwnedRoomId,
    pub user: String,
    /// The event's ID, where it may only have changed a name, or may have been rejected.
    pub unconfirmed_event: Option<String>,
}

#[derive(Clone)]
struct NotedJoin {
    at: Instant,
    unconfirmed_event: Option<String>,
}

/// The recent joins and knocks that any replica has seen.
pub struct Newcomers {
    context: Arc<Context>,
    joins: moka::sync::Cache<String, NotedJoin>,
    knocks: moka::sync::Cache<String, ()>,
    confirmed: Cache<String, bool>,
    /// Whether a user is a server admin or belongs to an appservice.
    vouched_for: Cache<String, bool>,
}

fn key(room: &RoomId, user: &str) -> String {
    crate::matrix::digest([room.as_str(), user])
}

impl Newcomers {
    /// Starts with none, so that everyone counts as an old member.
    pub fn new(context: &Arc<Context>) -> Arc<Self> {
        let joins = moka::sync::Cache::builder()
            .max_capacity(MAX_JOINS)
            .eviction_policy(EvictionPolicy::lru())
            .time_to_live(JOIN_LIFETIME);
        let knocks = moka::sync::Cache::builder()
            .max_capacity(MAX_JOINS)
            .eviction_policy(EvictionPolicy::lru())
            .time_to_live(KNOCK_LIFETIME);
        let metrics = &context.metrics;
        Arc::new(Self {
            context: context.clone(),
            joins: joins.build(),
            knocks: knocks.build(),
            confirmed: Cache::new("newcomers", MAX_JOINS, LOOKUP_LIFETIME, metrics),
            vouched_for: Cache::new("admins_and_bridges", MAX_JOINS, LOOKUP_LIFETIME, metrics),
        })
    }

    /// Notes a join. A new name that follows a recent join does not take its place.
    pub async fn note(&self, join: &Join) {
        if join.unconfirmed_event.is_some() && self.may_be_new(&join.room, &join.user) {
            return;
        }
        let key = key(&join.room, &join.user);
        let noted = NotedJoin {
            at: Instant::now(),
            unconfirmed_event: join.unconfirmed_event.clone(),
        };
        self.joins.insert(key.clone(), noted);
        self.confirmed.invalidate(&key).await;
    }

    /// Notes that a local user has asked to be invited to a room.
    pub fn note_knock(&self, room: &RoomId, user: &str) {
        self.knocks.insert(key(room, user), ());
    }

    /// Whether the user has lately asked to be invited to the room. This asks nobody.
    pub fn has_knocked(&self, room: &RoomId, user: &str) -> bool {
        self.knocks.contains_key(&key(room, user))
    }

    /// Whether the user seems to have joined within `newcomer_minutes`. This asks nobody.
    pub fn may_be_new(&self, room: &RoomId, user: &str) -> bool {
        let Some(join) = self.joins.get(&key(room, user)) else {
            return false;
        };
        join.at.elapsed() < self.context.settings::<Settings>().newcomer_time
    }

    /// Whether the user's noted join was a real one, and no bridge's or admin's.
    pub async fn confirm(&self, room: &RoomId, user: &str) -> Result<bool> {
        let key = key(room, user);
        let lookup = async {
            Ok(!self.is_admin_or_bridged(user).await? && self.has_joined(room, &key).await?)
        };
        self.confirmed.get_or(&key, lookup.boxed()).await
    }

    async fn has_joined(&self, room: &RoomId, key: &str) -> Result<bool> {
        for pause in PAUSES_MS {
            tokio::time::sleep(Duration::from_millis(pause)).await;
            let Some(join) = self.joins.get(key) else {
                continue;
            };
            let Some(event) = join.unconfirmed_event else {
                return Ok(true);
            };
            let reply = match self.context.homeserver.any_event(room, &event).await {
                Ok(reply) => reply,
                Err(error) if error.has_status(&[403, 404]) => continue,
                Err(error) => return Err(error),
            };
            let before = Json::parse(&reply)?.path(&["event", "unsigned", "prev_content"]);
            let membership = before.and_then(|content| content.text("membership"));
            return Ok(membership.as_deref() != Some("join"));
        }
        Ok(false)
    }

    /// Whether the user is an admin of this server, or belongs to one of its appservices. Neither is
    /// a throwaway account.
    pub async fn is_admin_or_bridged(&self, user: &str) -> Result<bool> {
        let homeserver = &self.context.homeserver;
        if !homeserver.is_local(user).await? {
            return Ok(false);
        }
        if homeserver.was_seen_as_admin(user) {
            return Ok(true);
        }
        self.vouched_for
            .get_or(user, homeserver.is_admin_or_bridged(user))
            .await
    }
}
