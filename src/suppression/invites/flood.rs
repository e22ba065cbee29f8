//! Finds the invites that are past `max_invites`. Only those to strangers count: users with whom the
//! sender shares no room. Synapse is asked about that only once the limit could be passed.

use std::time::Duration;

use foldhash::{HashMap, HashSet};
use futures_util::{FutureExt, future::join_all};
use tokio::{sync::OnceCell, time::timeout};

use super::window::{PendingInvites, Request};
use crate::{
    context::Context,
    homeserver::Cache,
    matrix::{Error, Result},
    sender_rules::KnowsSenders,
    suppression::{Suppression, judge::LOOKUP_TIMEOUT},
};

/// An invitee who has joined is no stranger once their invite is this old, so that a day's honest
/// invites do not add up to a flood.
const SETTLED_AFTER: Duration = Duration::from_secs(3600);
const MAX_CACHED: u64 = 200_000;
/// How many invitees' rooms one request reads side by side.
const LOOKUPS_AT_ONCE: usize = 10;
/// How long a verdict waits for Synapse's word on the sender's earlier requests.
const EARLIER_REQUESTS_TIMEOUT: Duration = Duration::from_secs(30);

/// The invitees who are past the limit, each with the number of strangers invited up to them.
pub type Flood = HashMap<String, usize>;

/// Makes the cache of whether each invitee is a stranger.
pub fn stranger_cache(context: &Context) -> Cache<String, bool> {
    Cache::new("strangers", MAX_CACHED, SETTLED_AFTER, &context.metrics)
}

fn cache_key(request: &Request, invitee: &str) -> String {
    format!("{} {invitee}", request.number)
}

/// Each invitee of these requests, in order, with the request that invites them.
fn each_invite(requests: &[Request]) -> Vec<(&Request, &str)> {
    let mut invites = Vec::new();
    for request in requests {
        for invitee in &request.invites.invitees {
            invites.push((request, invitee.as_str()));
        }
    }
    invites
}

/// The lookups for one request.
struct Lookup<'a> {
    suppression: &'a Suppression,
    own: &'a PendingInvites,
    limit: usize,
    senders_rooms: OnceCell<HashSet<String>>,
}

impl Lookup<'_> {
    async fn run(&self) -> Result<Flood> {
        let newcomers = &self.suppression.rooms.newcomers;
        if newcomers
            .is_admin_or_bridged(&self.own.invites.sender)
            .await?
        {
            return Ok(Flood::default());
        }
        let own = [Request::clone(self.own)];
        let (invites, mut strangers) = (each_invite(&own), HashSet::default());
        for part in invites.chunks(LOOKUPS_AT_ONCE) {
            let answers = self.are_strangers(part).await?;
            for (&(_, invitee), is_stranger) in part.iter().zip(answers) {
                if is_stranger {
                    strangers.insert(invitee);
                }
            }
        }
        if strangers.is_empty() {
            return Ok(Flood::default());
        }
        let flood = self.past_limit(&strangers).await?;
        if flood.len() == strangers.len() {
            return Ok(flood);
        }
        let _ = timeout(EARLIER_REQUESTS_TIMEOUT, self.own.wait_for_earlier()).await;
        self.past_limit(&strangers).await
    }

    /// Those of this request's strangers before whom the sender has invited `limit` others. A user
    /// who is invited again keeps their first place.
    async fn past_limit(&self, strangers: &HashSet<&str>) -> Result<Flood> {
        let mut requests = self.own.accepted_earlier();
        requests.push(Request::clone(self.own));
        let (mut counted, mut flood) = (HashSet::default(), Flood::default());
        let invites = each_invite(&requests);
        for part in invites.chunks(LOOKUPS_AT_ONCE) {
            let answers = if counted.len() < self.limit {
                self.are_strangers(part).await?
            } else {
                // These only add to the figure in the verdict, which is worth no call.
                self.are_known_strangers(part).await
            };
            for (&(_, invitee), is_stranger) in part.iter().zip(answers) {
                let is_own = strangers.contains(invitee);
                let is_counted = (is_own || is_stranger) && counted.insert(invitee);
                if is_counted && is_own && counted.len() > self.limit {
                    flood.insert(invitee.to_owned(), counted.len());
                }
            }
        }
        Ok(flood)
    }

    /// Whether each invitee is a stranger. Synapse is asked about all of them at once.
    async fn are_strangers(&self, invites: &[(&Request, &str)]) -> Result<Vec<bool>> {
        let mut lookups = Vec::new();
        for &(request, invitee) in invites {
            lookups.push(self.is_stranger(request, invitee).boxed());
        }
        let answers = join_all(lookups).await;
        answers.into_iter().collect()
    }

    /// Whether each invitee has been found to be a stranger before. This asks nobody.
    async fn are_known_strangers(&self, invites: &[(&Request, &str)]) -> Vec<bool> {
        let (cache, mut answers) = (&self.suppression.invites.strangers, Vec::new());
        for &(request, invitee) in invites {
            answers.push(cache.get(&cache_key(request, invitee)).await == Some(true));
        }
        answers
    }

    /// Whether the sender and the invitee share no room but that of the invite. A user who has
    /// knocked has asked for the invite, and so is no stranger.
    async fn is_stranger(&self, request: &Request, invitee: &str) -> Result<bool> {
        if let Some(room) = &request.invites.room
            && self.suppression.rooms.newcomers.has_knocked(room, invitee)
        {
            return Ok(false);
        }
        let homeserver = &self.suppression.context.homeserver;
        let lookup = async {
            let read = || async {
                Ok::<_, Error>(HashSet::from_iter(
                    homeserver.rooms_joined_by(&request.invites.sender).await?,
                ))
            };
            let senders_rooms = self.senders_rooms.get_or_try_init(read).await?;
            let is_recent = request.arrived_at.elapsed() < SETTLED_AFTER;
            let invited_to = request.invites.room.as_ref().filter(|_| is_recent);
            let counts =
                |room: &String| invited_to.is_none_or(|invited_to| invited_to.as_str() != room);
            if !senders_rooms.iter().any(counts) {
                return Ok(true);
            }
            let rooms = homeserver.rooms_joined_by(invitee).await?;
            Ok(!rooms
                .iter()
                .any(|room| senders_rooms.contains(room) && counts(room)))
        };
        let cache = &self.suppression.invites.strangers;
        cache.get_or(&cache_key(request, invitee), lookup).await
    }
}

impl Suppression {
    /// The request's invites that are part of a flood. Where a lookup fails, there are none.
    pub(super) async fn find_flood(&self, pending: &PendingInvites) -> Flood {
        let sender = &pending.invites.sender;
        let Some(limit) = self.settings().max_invites else {
            return Flood::default();
        };
        if pending.invitees_with_pending() <= limit
            || self.senders.is_trusted(sender)
            || self.context.sender_rules.ban_on(sender).is_some()
        {
            return Flood::default();
        }
        let lookup = Lookup {
            suppression: self,
            own: pending,
            limit,
            senders_rooms: OnceCell::new(),
        };
        let too_slow = |_| Err(Error::Upstream("Synapse was too slow".into()));
        match timeout(LOOKUP_TIMEOUT, lookup.run().boxed())
            .await
            .unwrap_or_else(too_slow)
        {
            Ok(flood) => flood,
            Err(error) => {
                tracing::warn!(%error, "invites notify because their sender's rooms could not be read");
                self.count_decision("lookup_failed");
                Flood::default()
            }
        }
    }
}
