//! Suppression's edits to a reply: the marker, the notification list, the counts and the push rule.
//!
//! All lookups for one reply share one deadline. Whatever is not known by then stays as Synapse
//! gave it, and so notifies.

use std::sync::Arc;

use foldhash::HashSet;
use futures_util::future::join_all;
use tokio::{
    sync::Semaphore,
    time::{Instant, timeout_at},
};

use super::{
    Suppression,
    sync_filter::SyncFilter,
    sync_history::{AtToken, RuleState, device_key},
    verdict::Verdict,
};
use crate::{
    homeserver::{Identity, Viewer},
    json::{self, Json},
    matrix::names::MARKER,
    rewrite::{Edits, Found, Section, Shape},
};

/// A reply that Synapse has given, with the places in it that may concern a feature.
pub struct Shown<'a> {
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
    pub deadline: Instant,
    pub lookup_turn: Arc<Semaphore>,
}

/// The verdicts on the events of one reply.
#[derive(Default)]
struct Judged<'a> {
    events: Vec<(Json<'a>, Arc<Verdict>)>,
    has_pending: bool,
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

fn push_rule_events<'a>(found: &'a Found) -> impl Iterator<Item = Json<'a>> {
    found.account_data.iter().copied().filter(|event| {
        event
            .text("type")
            .is_some_and(|kind| kind == "m.push_rules")
    })
}

impl Suppression {
    /// Never fails: where a lookup does, the notification goes through.
    pub async fn edit(self: &Arc<Self>, shown: Shown<'_>, edits: &mut Edits) {
        let Shown {
            shape,
            found,
            viewer,
            ..
        } = shown;
        let deadline = Instant::now() + self.settings().max_delay;
        let judged = self.verdicts_in(found, deadline).await;
        let has_counts = shape == Shape::Sync
            && found
                .rooms
                .iter()
                .any(|room| self.concerns_room(room.id.as_str()));
        let has_own_rule =
            !self.rule_off_for.is_empty() && push_rule_events(found).next().is_some();
        let caller = if has_counts || has_own_rule || !judged.events.is_empty() {
            self.identify_by(deadline, &viewer.credentials).await
        } else {
            self.context
                .homeserver
                .identify_if_known(&viewer.credentials)
                .await
        };

        let is_rule_on = caller
            .as_ref()
            .is_none_or(|caller| self.is_on_for(caller.user()));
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

        let key = device_key(&caller, viewer);
        let Some(mut device) = self
            .history
            .get(&key)
            .or_else(|| (has_counts || has_marked).then(Default::default))
        else {
            return;
        };
        let (since, next_token) = tokens(shape, viewer, shown.body);
        let mut state = device.at(since.as_deref()).unwrap_or_default();
        let rule = match state.rule {
            _ if push_rule_events(found).next().is_some() => RuleState::Delivered,
            RuleState::Unknown if has_marked => RuleState::Due,
            unchanged => unchanged,
        };
        if rule != state.rule || rule.is_due() || !found.rooms.is_empty() {
            let Some(filter) = self.filter_by(deadline, viewer, &caller).await else {
                return;
            };
            let sync = SyncReply {
                found,
                viewer,
                caller: &caller,
                filter,
                since: since.clone(),
                next_token: next_token.clone(),
                has_pending_verdicts: judged.has_pending,
                deadline,
                lookup_turn: device.lookup_turn.clone(),
            };
            let changed = Arc::make_mut(&mut state);
            changed.rule = rule;
            Box::pin(self.edit_sync(&shown, &sync, changed, edits)).await;
        }
        if let Some(next_token) = next_token {
            device.advance(since.as_deref(), next_token, state);
            self.history.insert(key, device);
        }
    }

    /// Corrects the counts, and adds the push rules for a client that may lack the added rule.
    async fn edit_sync(
        self: &Arc<Self>,
        shown: &Shown<'_>,
        sync: &SyncReply<'_>,
        state: &mut AtToken,
        edits: &mut Edits,
    ) {
        let mut delivery = None;
        if state.rule.is_due() {
            delivery = self.start_rule_delivery(shown, sync.filter, state.rule);
            state.rule = RuleState::Delivered;
        }
        // Synapse gives sliding sync no counts: its clients count for themselves.
        if shown.shape == Shape::Sync {
            self.correct_counts(sync, &mut state.baselines, edits).await;
        }
        if let Some(delivery) = delivery {
            state.rule = self.finish_rule_delivery(delivery, sync, edits).await;
        }
    }

    async fn verdicts_in<'a>(self: &Arc<Self>, found: &Found<'a>, deadline: Instant) -> Judged<'a> {
        let stored = |event: Json| self.verdicts.get(&event.text("event_id")?);
        let (mut judged, mut lookups) = (Judged::default(), Vec::new());
        // Stripped state is another server's word, and notifies nobody.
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
        for (event, outcome) in join_all(lookups).await {
            let is_late = outcome.is_err();
            match outcome.unwrap_or_else(|_| stored(event)) {
                Some(verdict) => judged.events.push((event, verdict)),
                None => judged.has_pending |= is_late,
            }
        }
        if judged.has_pending {
            self.decided("verdict_late");
        }
        judged
    }

    /// Marks the events that are silent for this user, and returns whether there are any.
    fn mark(&self, found: &Found, judged: &Judged, user: &str, edits: &mut Edits) -> bool {
        let marker = MARKER.written(self.settings().stable_names);
        let mut marked = HashSet::default();
        for (event, _) in judged
            .events
            .iter()
            .filter(|(_, verdict)| verdict.silences(user))
        {
            edits.merge(*event, &["unsigned"], &[(marker, "false")]);
            marked.insert(event.place().start);
            self.decided("marked");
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

    async fn filter_by(
        self: &Arc<Self>,
        deadline: Instant,
        viewer: &Viewer,
        caller: &Identity,
    ) -> Option<SyncFilter> {
        let id = match viewer
            .parameter("filter")
            .filter(|_| viewer.connection.is_none())
        {
            None => return Some(SyncFilter::of(&serde_json::Value::Null)),
            Some(inline) if inline.starts_with('{') => {
                return Some(SyncFilter::of(
                    &Json::parse(inline.as_bytes()).ok()?.to_value(),
                ));
            }
            Some(id) => id.into_owned(),
        };
        let key = crate::matrix::digest([caller.user(), &id]);
        if let Some(filter) = self.filters.get(&key).await {
            return Some(filter);
        }
        let (suppression, credentials, user) = (
            self.clone(),
            viewer.credentials.clone(),
            caller.user().to_owned(),
        );
        let lookup = tokio::spawn(async move {
            let homeserver = &suppression.context.homeserver;
            let read = async {
                Ok(SyncFilter::of(
                    &homeserver.filter(&credentials, &user, &id).await?,
                ))
            };
            suppression.filters.get_or(&key, read).await
        });
        timeout_at(deadline, lookup).await.ok()?.ok()?.ok()
    }
}
