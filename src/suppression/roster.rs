//! Who is in a room, under which names and with what power.

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, Instant},
};

use ruma_common::{OwnedRoomId, RoomId};

use super::{Suppression, mentions::Names};
use crate::{
    homeserver::Cache,
    matrix::{Error, Power, Result, StateEvent},
    metrics::Metrics,
    rewrite::off_thread,
};

const LIFETIME: Duration = Duration::from_secs(60);
/// The longest that an event waits for its room's members.
const PATIENCE: Duration = Duration::from_secs(5);
/// Over all rooms.
const MAX_MEMBERS: u64 = 500_000;

pub struct Roster {
    pub joined: BTreeSet<String>,
    pub names: Names,
    pub power: Power,
    asked_at: Instant,
}

pub struct Rosters {
    rosters: Cache<OwnedRoomId, Arc<Roster>>,
    /// For each room, when the last known change will have taken effect.
    changes: moka::sync::Cache<OwnedRoomId, Instant>,
}

impl Rosters {
    pub fn new(metrics: &Arc<Metrics>) -> Self {
        Self {
            rosters: Cache::weighed("rosters", MAX_MEMBERS, LIFETIME, metrics, |roster| {
                roster.joined.len() + 10
            }),
            changes: moka::sync::Cache::builder().max_capacity(100_000).time_to_live(LIFETIME).build(),
        }
    }

    /// `delay` is how long Synapse may take to apply the change.
    pub fn changed(&self, room: &RoomId, delay: Duration) {
        self.changes.insert(room.to_owned(), Instant::now() + delay);
    }
}

impl Suppression {
    /// The room's roster, read again if it has changed or is older than `max_age`. A large room is
    /// spared that for a millisecond a member, so that churn cannot keep Synapse busy.
    pub(super) async fn roster(&self, room: &RoomId, max_age: Option<Duration>) -> Result<Arc<Roster>> {
        let Rosters { rosters, changes } = &self.rosters;
        let lookup = || async {
            let asked_at = Instant::now();
            let state = self.context.homeserver.state(room, None).await?;
            let build = move || {
                let members = || StateEvent::members(&state, &["join"]);
                let names = Names::new(
                    members()
                        .map(|member| (member.state_key.as_str(), member.content["displayname"].as_str())),
                );
                Arc::new(Roster {
                    joined: members().map(|member| member.state_key.clone()).collect(),
                    names,
                    power: Power::of(&state),
                    asked_at,
                })
            };
            off_thread(usize::MAX, build).await
        };
        let get = async {
            if let Some(roster) = rosters.get(room).await {
                let age = roster.asked_at.elapsed();
                let is_stale = max_age.is_some_and(|max_age| age > max_age)
                    || changes.get(room).is_some_and(|change| change > roster.asked_at);
                if is_stale && age.as_millis() > roster.joined.len() as u128 {
                    rosters.invalidate(room).await;
                }
            }
            rosters.get_or(room, lookup()).await
        };
        tokio::time::timeout(PATIENCE, get)
            .await
            .unwrap_or_else(|_| Err(Error::Upstream("Synapse was too slow to list a room's members".into())))
    }
}
