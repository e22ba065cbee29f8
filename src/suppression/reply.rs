//! The replies that suppression edits, as `markers`, `counts` and `rule_delivery` see them.

use std::sync::Arc;

use tokio::{sync::Semaphore, time::Instant};

use super::sync_filter::SyncFilter;
use crate::{
    homeserver::{Identity, Viewer},
    json::Json,
    rewrite::{Found, Shape},
};

/// A reply that Synapse has given, with the places in it that may concern a feature.
pub struct ClientReply<'a> {
    pub shape: Shape,
    pub body: &'a [u8],
    pub found: &'a Found<'a>,
    pub viewer: &'a Viewer,
}

/// A reply of either sync API, with what is known about its request.
pub struct SyncReply<'a> {
    pub found: &'a Found<'a>,
    pub viewer: &'a Viewer,
    pub caller: &'a Identity,
    pub filter: SyncFilter,
    pub since: Option<String>,
    pub next_token: Option<String>,
    /// Whether an event in it may yet turn out to be spam.
    pub has_pending_verdicts: bool,
    /// When the reply must go out, whatever is still unknown.
    pub deadline: Instant,
    /// Held by the one lookup of counts that the device may have under way.
    pub lookup_permit: Arc<Semaphore>,
}

/// The account data events in a reply that hold push rules.
pub fn push_rule_events<'a>(found: &'a Found) -> impl Iterator<Item = Json<'a>> {
    found.account_data.iter().copied().filter(|event| {
        event
            .text("type")
            .is_some_and(|kind| kind == "m.push_rules")
    })
}
