//! Where suppression takes part in the life of a request.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use http::Method;
use ruma_common::RoomId;
use tokio::time::sleep;

use super::{
    NOTIFY_PATH, Settings, Suppression, deferred_push, ingress::Sending, invite_ingress::Inviting,
    push_rule::RuleRoute, reply::ClientReply, room_changes::Change,
};
use crate::{
    config::{FeatureSettings, Section},
    context::Context,
    diagnosis::Diagnosis,
    endpoint::{Action, Endpoint, InviteRoute},
    homeserver::Call,
    matrix::{
        Result, Transaction,
        names::{MEMBER, POWER_LEVELS},
        now_ms,
    },
    pipeline::{ClientRequest, Concern, Feature, Inspection, Outcome, Search, SearchedReply},
    rewrite::{Edits, Shape},
    wire::{Request, Response},
};

const SWEEP_INTERVAL: Duration = Duration::from_secs(5);

/// Whether a request is a client's `/knock`. The other writes that name a room are under `/rooms/`.
fn is_knock(action: &Action, path: &str) -> bool {
    *action == Action::Write && path.contains("/knock/") && !path.contains("/rooms/")
}

/// The change to members or power levels that a request asks for.
fn room_change(action: &Action, path: &str, room: Option<&RoomId>) -> Option<Change> {
    let room = || room.map(ToOwned::to_owned);
    Some(match action {
        Action::Join => Change::Join(room()?),
        Action::Write if is_knock(action, path) => Change::Knock(room()?),
        Action::Leave => Change::Leave(room()?),
        Action::Expel => Change::Expel(room()?),
        Action::SetState { kind, state_key } if kind == MEMBER => {
            Change::SetMember(room()?, state_key.clone())
        }
        Action::SetState { kind, .. } if kind == POWER_LEVELS => Change::SetPowerLevels(room()?),
        Action::FederationJoin | Action::FederationLeave => Change::FederatedMember(room()?),
        Action::SetDisplayName(user) => Change::SetDisplayName(user.clone()),
        _ => return None,
    })
}

impl Suppression {
    /// Whether a request's caller is looked up while it waits. Until spam has been met, that is so
    /// only where tokens expire often, since an ordinary sync is to cost Synapse nothing more.
    fn identifies_caller_early(&self, endpoint: &Endpoint) -> bool {
        endpoint.shape.is_some()
            && !endpoint.action.is_federation()
            && (self.syncs.history.is_in_use()
                || self.context.homeserver.is_known_to_be_under_mas())
            && self.is_enforcing()
    }
}

#[async_trait]
impl Feature for Suppression {
    fn read_settings(file: &Section, settings: &mut FeatureSettings) {
        settings.add(Settings::read(file));
    }

    fn new(context: &Arc<Context>) -> Arc<Self> {
        let suppression = Self::with_empty_caches(context);
        context.sender_rules.register(suppression.senders.clone());
        Arc::new(suppression)
    }

    fn concern(&self, endpoint: &Endpoint, request: &Request) -> Concern {
        use Action::*;

        let sends_event = matches!(endpoint.action, Send { .. } | SetState { .. } | Transaction);
        let changes_members = matches!(
            endpoint.action,
            Join | SynapseJoin
                | Leave
                | Expel
                | FederationJoin
                | FederationLeave
                | SetDisplayName(_)
        );
        let is_about_pushes = matches!(endpoint.action, PushRules(_) | Pushers | SetPusher);
        let may_invite = endpoint.action == FederationInvite
            || InviteRoute::of(&endpoint.action, request.uri().path())
                .is_some_and(InviteRoute::is_of_client);
        if changes_members || may_invite || is_knock(&endpoint.action, request.uri().path()) {
            // Synapse acts even if the client hangs up, and the members and the verdicts must follow.
            return Concern::MustSeeEnd;
        }
        Concern::when(sends_event || is_about_pushes || self.identifies_caller_early(endpoint))
    }

    async fn admit(&self, request: &mut ClientRequest<'_>) -> Result<()> {
        if self.identifies_caller_early(request.endpoint) {
            let credentials = request.call.credentials().await?;
            if let Some(lookup) = self.syncs.waiting_callers.identify_soon(credentials).await {
                request.attachments.attach(lookup);
            }
        }
        Ok(())
    }

    async fn answer<'a>(self: Arc<Self>, mut request: ClientRequest<'a>) -> Result<Outcome<'a>> {
        let (action, room) = (&request.endpoint.action, request.room.as_deref());
        if let Some(route) = InviteRoute::of(action, request.call.uri().path())
            && !self.is_off()
            && let Some(inviting) = Inviting::of(route, room, &mut request.call).await?
        {
            return self
                .invite(inviting, request.call)
                .await
                .map(Outcome::Answered);
        }
        let change = room_change(action, request.call.uri().path(), room);
        if let Some(change) = change {
            return self
                .rooms
                .changes
                .forward(change, request.call)
                .await
                .map(Outcome::Answered);
        }
        let response = match (action, room) {
            (Action::Send { kind } | Action::SetState { kind, .. }, Some(room)) => {
                let is_state = matches!(action, Action::SetState { .. });
                self.send(
                    Sending {
                        room,
                        event_type: kind,
                        is_state,
                    },
                    request.call,
                )
                .await?
            }
            (Action::Transaction, _) => {
                let body = request.call.body().await?;
                self.transaction(&Transaction::parse(&body)?, request.call)
                    .await?
            }
            (Action::FederationInvite, Some(room)) if !self.is_off() => {
                self.federated_invite(room, request.call).await?
            }
            (Action::PushRules(path), _)
                if let Some(route) = RuleRoute::of(request.call.method(), path) =>
            {
                self.push_rules(&route, request.call).await?
            }
            (Action::SynapseJoin, _) => self.rooms.changes.forward_admin_join(request.call).await?,
            (Action::Pushers, _) => self.list_pushers(request.call).await?,
            (Action::SetPusher, _) => self.set_pusher(request.call).await?,
            _ => return Ok(Outcome::Continue(request)),
        };
        Ok(Outcome::Answered(response))
    }

    fn search_strings() -> &'static [&'static str] {
        // Matches the end of `"m.push_rules"`, the account data to which the push rule is added.
        &["push_rules\""]
    }

    fn search(&self, shape: Shape) -> Search<'_> {
        let settings = self.settings();
        if !settings.is_enforcing() {
            return Search::default();
        }
        // Read the holds first. A verdict is stored before its hold ends, so in this order an event
        // that is being judged shows in at least one of the two.
        let has_held_events = !self.judging.holds.is_empty();
        let has_holds =
            has_held_events || !self.invites.holds.is_empty() || !self.invites.expected.is_empty();
        let has_verdicts = has_holds || self.verdicts.len() > 0;
        let sender_rules = &self.context.sender_rules;
        Search {
            room_ids: has_verdicts,
            event_ids: has_verdicts,
            // An invite is held by its room or its sender, never by its ID.
            event_filter: (!has_held_events).then(|| self.verdicts.ids()),
            user_ids: has_holds || sender_rules.has_bans(),
            // A sender who is on no list can still be held.
            unlisted_users: (!has_holds).then(|| sender_rules.unlisted_users()),
            mentions_over: settings.max_mentions,
            // `sync_history` must see every sync, even one with nothing to edit, to carry what it
            // knows over to the next token. After an undo, a sync can lack a room that it should have.
            edits_regardless: shape.is_sync()
                && (self.syncs.history.is_in_use() || !self.syncs.undos.is_empty()),
        }
    }

    fn is_wanted(&self, id: &str) -> bool {
        match id.as_bytes().first() {
            Some(b'!') => self.invites.holds.contains(id) || self.verdicts.concern_room(id),
            Some(b'$') => self.judging.holds.contains(id) || self.verdicts.get(id).is_some(),
            _ => {
                self.judging.holds.contains(id)
                    || self.invites.holds.contains(id)
                    || self.invites.expected.has_sender(id)
                    || id.contains(':') && self.context.sender_rules.ban_on(id).is_some()
            }
        }
    }

    async fn edit_reply(
        self: Arc<Self>,
        reply: &SearchedReply<'_>,
        edits: &mut Edits,
    ) -> Result<()> {
        let Inspection {
            shape,
            viewer,
            is_for_client,
            ..
        } = reply.inspection;
        if *is_for_client && self.is_enforcing() {
            self.edit(
                ClientReply {
                    shape: *shape,
                    body: reply.body,
                    found: &reply.found,
                    viewer,
                },
                edits,
            )
            .await;
        }
        Ok(())
    }

    async fn answer_internal(self: Arc<Self>, call: &mut Call) -> Result<Option<Response>> {
        if call.method() != Method::POST || call.uri().path() != NOTIFY_PATH {
            return Ok(None);
        }
        let relayed = self.relay(call).await;
        if let Err(error) = &relayed {
            tracing::warn!(%error, "a push was not relayed");
        }
        relayed.map(Some)
    }

    fn start(self: Arc<Self>) {
        let suppression = self.clone();
        tokio::spawn(async move {
            loop {
                // Read early, so that pushes go on while the store is away.
                if suppression.settings().push_relay.is_some() {
                    let _ = suppression.seal().await;
                }
                sleep(SWEEP_INTERVAL).await;
                suppression.judging.holds.sweep();
                suppression.judging.windows.sweep(std::time::Instant::now());
                suppression
                    .invites
                    .sweep(suppression.settings().invite_window);
                suppression.verdicts.history().advance_to(now_ms());
            }
        });
        let suppression = self.clone();
        tokio::spawn(async move {
            let mut noted_at = 0;
            loop {
                sleep(SWEEP_INTERVAL).await;
                if let Err(error) = suppression.look_for_wave(&mut noted_at).await {
                    tracing::debug!(%error, "a wave of spam is not announced yet");
                }
            }
        });
        tokio::spawn(async move {
            loop {
                if let Err(error) = self.retry_deferred_pushes().await {
                    tracing::debug!(%error, "deferred pushes wait for the store");
                }
                sleep(deferred_push::RETRY_INTERVAL).await;
            }
        });
    }

    async fn tidy(&self) -> Result<()> {
        let verdicts = self.verdicts.prune().await;
        verdicts.and(self.syncs.undos.prune().await)
    }

    fn record_counts(&self) -> Vec<(&'static str, usize)> {
        vec![("verdicts", self.verdicts.len())]
    }

    async fn diagnose(&self, diagnosis: &mut Diagnosis) {
        self.check_push_relay(diagnosis).await;
    }
}
