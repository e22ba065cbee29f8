//! The edits to a sync that build on the device's previous one: its unread counts, and the push rule
//! for a client that lacks it. `sync_history` keeps what each sync leaves for the next.

use std::sync::Arc;

use serde_json::Value;
use tokio::time::{Instant, timeout_at};

use super::{
    Suppression,
    reply::{ClientReply, SyncReply, push_rule_events},
    sync_filter::SyncFilter,
    sync_history::{AtToken, Device, RuleState, device_key},
};
use crate::{
    homeserver::{Identity, Viewer},
    json::{self, Json},
    matrix::digest,
    rewrite::{Edits, Shape},
};

/// How far the editing of a sync has come, once its events have been marked.
pub struct MarkedSync {
    /// Whether it has the counts of a room with suppressed events.
    pub has_counts: bool,
    pub has_marked: bool,
    /// Whether an event in it may yet turn out to be spam.
    pub has_pending_verdicts: bool,
    pub deadline: Instant,
}

/// The token that a sync was sent with, and the one that its reply gives.
fn tokens(shape: Shape, viewer: &Viewer, body: &[u8]) -> (Option<String>, Option<String>) {
    let (parameter, key) = if shape == Shape::Sync {
        ("since", "next_batch")
    } else {
        ("pos", "pos")
    };
    let next = json::first_member(body, key).and_then(Json::as_str);
    (
        viewer.parameter(parameter).map(Into::into),
        next.map(Into::into),
    )
}

impl Suppression {
    /// Edits a sync by what is known at the token that it was sent with, and notes what holds at
    /// the token that it gives.
    pub(super) async fn follow_sync(
        self: &Arc<Self>,
        reply: &ClientReply<'_>,
        caller: &Identity,
        marked: MarkedSync,
        edits: &mut Edits,
    ) {
        let ClientReply {
            shape,
            found,
            viewer,
            ..
        } = *reply;
        let deadline = marked.deadline;
        let key = device_key(caller, viewer);
        let device = match self.syncs.history.get(&key) {
            Some(device) => device,
            None if marked.has_counts || marked.has_marked => Arc::<Device>::default(),
            None => return,
        };
        let (since, next_token) = tokens(shape, viewer, reply.body);
        let mut state = device.at(since.as_deref()).unwrap_or_default();
        let rule = match state.rule {
            _ if push_rule_events(found).next().is_some() => RuleState::Delivered,
            RuleState::Unknown if marked.has_marked => RuleState::Due,
            unchanged => unchanged,
        };
        let has_changes = rule != state.rule || rule.is_due() || !found.rooms.is_empty();
        if has_changes {
            let Some(filter) = Box::pin(self.filter_before(deadline, viewer, caller)).await else {
                return;
            };
            let sync = SyncReply {
                found,
                viewer,
                caller,
                filter,
                since: since.clone(),
                next_token: next_token.clone(),
                has_pending_verdicts: marked.has_pending_verdicts,
                deadline,
                lookup_permit: device.lookup_permit.clone(),
            };
            let changed = Arc::make_mut(&mut state);
            changed.rule = rule;
            Box::pin(self.edit_sync(reply, &sync, changed, edits)).await;
        }
        if let Some(next_token) = next_token {
            device.advance(since.as_deref(), next_token, state);
            if has_changes {
                self.syncs.history.insert(key, device);
            }
        }
    }

    /// Corrects the counts, and adds the push rules for a client that may lack the added rule.
    async fn edit_sync(
        self: &Arc<Self>,
        reply: &ClientReply<'_>,
        sync: &SyncReply<'_>,
        state: &mut AtToken,
        edits: &mut Edits,
    ) {
        let mut delivery = None;
        if state.rule.is_due() {
            delivery = self.start_rule_delivery(reply, sync.filter, state.rule);
            state.rule = RuleState::Delivered;
        }
        // Synapse gives sliding sync no counts: its clients count for themselves.
        if reply.shape == Shape::Sync {
            self.correct_counts(sync, &mut state.baselines, edits).await;
        }
        if let Some(delivery) = delivery {
            state.rule = self.finish_rule_delivery(delivery, sync, edits).await;
        }
    }

    /// The sync's filter, if it is known by the deadline. A slow lookup goes on, for the next sync.
    pub(super) async fn filter_before(
        self: &Arc<Self>,
        deadline: Instant,
        viewer: &Viewer,
        caller: &Identity,
    ) -> Option<SyncFilter> {
        let is_sliding_sync = viewer.connection.is_some();
        let parameter = match viewer.parameter("filter") {
            Some(parameter) if !is_sliding_sync => parameter.into_owned(),
            _ => return Some(SyncFilter::of(&Value::Null)),
        };
        if parameter.starts_with('{') {
            let inline = Json::parse(parameter.as_bytes()).ok()?;
            return Some(SyncFilter::of(&inline.to_value()));
        }
        let key = digest([caller.user(), &parameter]);
        if let Some(filter) = self.syncs.filters.get(&key).await {
            return Some(filter);
        }
        let suppression = self.clone();
        let credentials = viewer.credentials.clone();
        let user = caller.user().to_owned();
        let lookup = tokio::spawn(async move {
            let homeserver = &suppression.context.homeserver;
            let read = async {
                let definition = homeserver.filter(&credentials, &user, &parameter).await?;
                Ok(SyncFilter::of(&definition))
            };
            suppression.syncs.filters.get_or(&key, read).await
        });
        timeout_at(deadline, lookup).await.ok()?.ok()?.ok()
    }
}
