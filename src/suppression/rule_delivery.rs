//! Gives the push rule to a client that was already syncing when the sidecar was put in.
//!
//! Synapse sends the push rules again only when they change. So the first sync that has a marked
//! event, as far as its token shows, gets them added. Rules that come too late for that sync go into
//! the next one.

use std::{sync::Arc, time::Duration};

use futures_util::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use moka::{policy::EvictionPolicy, sync::Cache};
use tokio::time::{timeout, timeout_at};

use super::{
    Suppression,
    judge::LOOKUP_TIMEOUT,
    push_rule::Switch,
    reply::{ClientReply, SyncReply},
    sync_filter::SyncFilter,
    sync_history::RuleState,
};
use crate::{
    homeserver::Credentials,
    json::{Json, Malformed},
    matrix::Result,
    rewrite::{Edits, Shape},
};

const MAX_LATE_READS: u64 = 10_000;
const LATE_READ_LIFETIME: Duration = Duration::from_secs(600);

/// A read of one user's push rules. It gives them as an account data event, or `None` if it fails.
type RulesRead = Shared<BoxFuture<'static, Option<Arc<str>>>>;

/// The reads that were too slow for their sync, by the number in `RuleState::Reading`.
pub struct LateRuleReads(Cache<u64, RulesRead>);

impl Default for LateRuleReads {
    fn default() -> Self {
        let cache = Cache::builder()
            .max_capacity(MAX_LATE_READS)
            .eviction_policy(EvictionPolicy::lru())
            .time_to_live(LATE_READ_LIFETIME);
        Self(cache.build())
    }
}

/// A user's push rules on their way into one reply.
pub struct RuleDelivery<'a> {
    destination: Destination<'a>,
    number: u64,
    read: RulesRead,
}

/// The place in a reply where account data goes.
struct Destination<'a> {
    root: Json<'a>,
    /// The object that holds the list of account data, and the list's key in it.
    path: &'static [&'static str],
    key: &'static str,
}

fn destination<'a>(reply: &ClientReply<'a>, filter: SyncFilter) -> Option<Destination<'a>> {
    let root = Json::parse(reply.body).ok()?;
    if reply.shape == Shape::Sync {
        return filter.wants_push_rules.then_some(Destination {
            root,
            path: &["account_data"],
            key: "events",
        });
    }
    // Synapse writes this object, even empty, for a client that has the extension on.
    let path = &["extensions", "account_data"];
    root.path(path).map(|_| Destination {
        root,
        path,
        key: "global",
    })
}

impl Suppression {
    /// Starts to read the viewer's push rules, or takes up the read that an earlier sync began. It
    /// is `None` where the client does not ask for push rules.
    ///
    /// An earlier read cannot be out of date: had the rules changed since it began, a sync would
    /// have brought them, and the state would be `Delivered`.
    pub(super) fn start_rule_delivery<'a>(
        self: &Arc<Self>,
        reply: &ClientReply<'a>,
        filter: SyncFilter,
        state: RuleState,
    ) -> Option<RuleDelivery<'a>> {
        let destination = destination(reply, filter)?;
        if let RuleState::Reading(number) = state
            && let Some(read) = self.syncs.late_rule_reads.0.get(&number)
        {
            return Some(RuleDelivery {
                destination,
                number,
                read,
            });
        }
        let suppression = self.clone();
        let credentials = reply.viewer.credentials.clone();
        let task = tokio::spawn(async move {
            timeout(LOOKUP_TIMEOUT, suppression.read_rules_event(&credentials)).await
        });
        let read = async move { task.await.ok()?.ok()?.ok() };
        Some(RuleDelivery {
            destination,
            number: fastrand::u64(..),
            read: read.boxed().shared(),
        })
    }

    /// The user's push rules with the added rule, as an account data event.
    async fn read_rules_event(&self, credentials: &Credentials) -> Result<Arc<str>> {
        let rules = self.context.homeserver.push_rules(credentials).await?;
        let overrides = Json::parse(&rules)?.path(&["global", "override"]);
        let mut edits = Edits::default();
        self.insert_rule(overrides.ok_or(Malformed)?, Switch::On, &mut edits);
        let content = edits.splice(&rules).concat();
        let content = String::from_utf8_lossy(&content);
        Ok(format!(r#"{{"type":"m.push_rules","content":{content}}}"#).into())
    }

    /// Adds the rules to the reply if they come in time, and returns the state for the next sync.
    pub(super) async fn finish_rule_delivery(
        &self,
        delivery: RuleDelivery<'_>,
        sync: &SyncReply<'_>,
        edits: &mut Edits,
    ) -> RuleState {
        let event = match timeout_at(sync.deadline, delivery.read.clone()).await {
            Ok(Some(event)) => event.to_string(),
            Ok(None) => return RuleState::Due,
            Err(_) => {
                self.syncs
                    .late_rule_reads
                    .0
                    .insert(delivery.number, delivery.read);
                return RuleState::Reading(delivery.number);
            }
        };
        let Destination { root, path, key } = delivery.destination;
        match root.path(path).and_then(|holder| holder.get(key)) {
            Some(list) => edits.append(list, event),
            None => edits.merge(root, path, &[(key, format!("[{event}]"))]),
        }
        RuleState::Delivered
    }
}
