//! Edits a reply: marks its suppressed events, and adds the push rule wherever it lists rules. A
//! sync then goes on to `sync_edits`.
//!
//! All lookups for one reply share one deadline. Whatever is not known by then stays as Synapse
//! gave it, and so notifies.

use std::sync::Arc;

use foldhash::HashSet;
use futures_util::{FutureExt, future::join_all};
use tokio::time::{Instant, timeout_at};

use super::{
    Suppression,
    invites::Invite,
    reply::{ClientReply, push_rule_events},
    sync_edits::MarkedSync,
    verdict::Verdict,
};
use crate::{
    json::Json,
    matrix::names::MARKER,
    rewrite::{Edits, Found, Section, Shape},
};

/// The verdicts on the events of one reply.
#[derive(Default)]
struct ReplyVerdicts<'a> {
    events: Vec<(Json<'a>, Arc<Verdict>)>,
    has_pending: bool,
}

impl Suppression {
    /// Makes all edits to one reply. It never fails: where a lookup does, the notification goes through.
    pub async fn edit(self: &Arc<Self>, reply: ClientReply<'_>, edits: &mut Edits) {
        let deadline = Instant::now() + self.settings().max_delay;
        let resend = self.start_resend(&reply);
        self.edit_found(&reply, deadline, edits).await;
        if let Some(resend) = resend {
            self.finish_resend(resend, &reply, deadline, edits)
                .boxed()
                .await;
        }
    }

    async fn edit_found(
        self: &Arc<Self>,
        reply: &ClientReply<'_>,
        deadline: Instant,
        edits: &mut Edits,
    ) {
        let ClientReply {
            shape,
            found,
            viewer,
            ..
        } = *reply;
        // Most syncs have no event to look at, and the rarer steps are boxed to keep this future small.
        let judged = if found.events.is_empty() && found.rooms.is_empty() {
            ReplyVerdicts::default()
        } else {
            Box::pin(self.verdicts_in(found, deadline)).await
        };
        let has_counts = shape == Shape::Sync
            && found
                .rooms
                .iter()
                .any(|room| self.has_spam_in(room.id.as_str()));
        let has_own_rule =
            !self.rule_off_for.is_empty() && push_rule_events(found).next().is_some();
        let known = self
            .context
            .homeserver
            .identify_if_known(&viewer.credentials);
        let mut caller = known.await;
        // What is known of a device is carried from each sync to the next, also to one that has
        // nothing to edit and comes with a new access token.
        let may_have_history = || {
            shape.is_sync()
                && self.syncs.history.is_in_use()
                && ["since", "pos"]
                    .iter()
                    .any(|it| viewer.parameter(it).is_some())
        };
        if caller.is_none()
            && (has_counts || has_own_rule || !judged.events.is_empty() || may_have_history())
        {
            caller = Box::pin(self.identify_before(deadline, &viewer.credentials)).await;
        }

        let is_rule_on = caller
            .as_ref()
            .is_none_or(|caller| self.is_rule_enabled_for(caller.user()));
        for event in push_rule_events(found) {
            if let Some(overrides) = event.path(&["content", "global", "override"]) {
                self.insert_rule(overrides, is_rule_on.into(), edits);
            }
        }
        let Some(caller) = caller.filter(|_| is_rule_on) else {
            return;
        };
        let has_marked = self.mark(found, &judged, caller.user(), edits);
        if !matches!(shape, Shape::Sync | Shape::SlidingSync) {
            return;
        }

        let marked = MarkedSync {
            has_counts,
            has_marked,
            has_pending_verdicts: judged.has_pending,
            deadline,
        };
        self.follow_sync(reply, &caller, marked, edits).await;
    }

    async fn verdicts_in<'a>(
        self: &Arc<Self>,
        found: &Found<'a>,
        deadline: Instant,
    ) -> ReplyVerdicts<'a> {
        let stored = |event: Json| self.verdicts.get(&event.text("event_id")?);
        let (mut judged, mut lookups) = (ReplyVerdicts::default(), Vec::new());
        // Skip stripped state: it is unverified data from another server, and notifies nobody. The
        // invite that brings it is looked at below.
        for event in found
            .events
            .iter()
            .filter(|event| event.brought_by.is_none())
        {
            match (stored(event.json), &event.room) {
                (Some(verdict), _) => judged.events.push((event.json, verdict)),
                (None, Some(room)) => lookups.push(async move {
                    (
                        event.json,
                        timeout_at(deadline, self.verdict_on(room, event.json)).await,
                    )
                }),
                (None, None) => {}
            }
        }
        let invites = Invite::all_in(found);
        let mut invite_lookups = Vec::new();
        for (_, invite) in &invites {
            invite_lookups.push(timeout_at(deadline, self.verdict_on_invite(invite).boxed()));
        }
        let (outcomes, invite_outcomes) = tokio::join!(join_all(lookups), join_all(invite_lookups));
        for ((event, invite), outcome) in invites.iter().zip(invite_outcomes) {
            if let Some(verdict) = outcome.unwrap_or_else(|_| self.stored_verdict_on(invite)) {
                judged.events.push((*event, verdict));
            }
        }
        for (event, outcome) in outcomes {
            let is_late = outcome.is_err();
            match outcome.unwrap_or_else(|_| stored(event)) {
                Some(verdict) => judged.events.push((event, verdict)),
                None => judged.has_pending |= is_late,
            }
        }
        if judged.has_pending {
            self.count_decision("verdict_late");
        }
        judged
    }

    /// Marks the events that are silent for this user, and returns whether there are any.
    fn mark(&self, found: &Found, judged: &ReplyVerdicts, user: &str, edits: &mut Edits) -> bool {
        let marker = MARKER.written(self.settings().naming);
        let mut marked = HashSet::default();
        for (event, _) in judged
            .events
            .iter()
            .filter(|(_, verdict)| verdict.silences(user))
        {
            // An invite can be found twice: by its ID, and by its room.
            if marked.insert(event.place().start) {
                edits.merge(*event, &["unsigned"], &[(marker, "false")]);
                self.count_decision("marked");
            }
        }
        for entry in found
            .rooms
            .iter()
            .filter(|room| room.section == Section::Notification)
        {
            if entry
                .json
                .get("event")
                .is_some_and(|event| marked.contains(&event.place().start))
            {
                edits.remove(entry.json);
            }
        }
        !marked.is_empty()
    }
}
