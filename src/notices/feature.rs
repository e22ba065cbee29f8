//! Where notices take part in the life of a request.

use std::sync::Arc;

use async_trait::async_trait;

use super::{
    Notices, Settings, activity::may_send_receipt, broadcast, create::is_notice_request,
    ignoring::sets_ignore_list, tasks,
};
use crate::{
    config::{FeatureSettings, Section},
    context::Context,
    diagnosis::Diagnosis,
    endpoint::{Action, Endpoint, own_membership},
    homeserver::Actor,
    matrix::{
        DAY_MS, Result,
        names::{MEMBER, NOTICE_FLAG},
    },
    pipeline::{ClientRequest, Concern, Feature, Outcome, SearchedReply},
    rewrite::Edits,
    wire::Request,
};

impl Notices {
    /// Whether the request could do, during an appeal, what a suspension forbids.
    fn is_gated(&self, endpoint: &Endpoint, method: &http::Method, path: &str) -> bool {
        let could_matter = match endpoint.action {
            _ if endpoint.restricted_account().is_some() => true,
            Action::SlidingSync | Action::Read => false,
            _ => !method.is_safe() && path.starts_with("/_matrix/client/"),
        };
        could_matter && self.is_gate_up()
    }
}

#[async_trait]
impl Feature for Notices {
    fn read_settings(file: &Section, settings: &mut FeatureSettings) {
        settings.add(Settings::read(&file.section("notices")));
    }

    fn new(context: &Arc<Context>) -> Arc<Self> {
        let notices = Arc::new(Self::with_empty_caches(context));
        context.room_roles.register(notices.clone());
        context.notifier.register(notices.clone());
        notices
    }

    fn flags(&self) -> Vec<&'static str> {
        NOTICE_FLAG.advertised(self.settings().naming)
    }

    fn concern(&self, endpoint: &Endpoint, request: &Request) -> Concern {
        use Action::*;

        let (method, path) = (request.method(), request.uri().path());
        if self.is_gated(endpoint, method, path) {
            return Concern::MustSeeEnd;
        }
        Concern::when(match endpoint.action {
            CreateRoom
            | Join
            | Leave
            | Expel
            | Send { .. }
            | SetState { .. }
            | FederationInvite => true,
            Other => sets_ignore_list(method, path),
            Write | ReadMarkers => {
                let room = endpoint.room.as_ref();
                room.is_some_and(|room| self.rooms.contains(room.as_str()))
                    && may_send_receipt(&endpoint.action, path)
            }
            _ => false,
        })
    }

    async fn admit(&self, request: &mut ClientRequest<'_>) -> Result<()> {
        let ClientRequest {
            endpoint,
            call,
            attachments,
            ..
        } = request;
        if endpoint.action == Action::FederationInvite {
            self.guard_federated_invite(call).await?;
        }
        if self.is_gate_up()
            && let Some(invite) = self.hold_invite(&endpoint.action, call).await?
        {
            attachments.attach(invite);
        }
        if !self.is_gated(endpoint, call.method(), call.uri().path()) {
            return Ok(());
        }
        let target = endpoint.restricted_account();
        if target.is_some() {
            // Checked first, or anyone could hold up another user's appeal with a slow request.
            self.context
                .homeserver
                .require_admin(&call.credentials().await?)
                .await?;
        }
        attachments.attach(self.wait_at_gate(call, target).await?);
        Ok(())
    }

    async fn guard(&self, request: &mut ClientRequest<'_>) -> Result<()> {
        let (action, call) = (&request.endpoint.action, &mut request.call);
        let room = request.room.as_deref();
        let may_be_appeal = matches!(action, Action::Join | Action::Send { .. })
            && room.is_some_and(|room| self.is_known_notice(room));
        if !may_be_appeal {
            self.enforce_suspension(action, room, call).await?;
        }
        let Some(room) = room else {
            return Ok(());
        };
        let may_depart = matches!(action, Action::Leave | Action::Expel)
            || matches!(action, Action::SetState { kind, .. } if kind == MEMBER);
        if may_depart && !self.is_known_to_be_free_to_leave(room) {
            self.context
                .homeserver
                .require_ticket_or_token(call)
                .await?;
        }
        if may_depart
            && let credentials = call.credentials().await?
            && self.guards_leaving(room, &credentials).await?
        {
            let caller = self.context.homeserver.authenticate(&credentials).await?;
            let membership = own_membership(action, caller.user(), call).await?;
            if membership.is_some_and(|membership| membership != "join") {
                return self.guard_leave(room, caller.user(), &credentials).await;
            }
        }
        // The body of a join becomes an event's content, also for one who has joined already.
        if *action == Action::Join && self.is_known_notice(room) && !call.object().await?.is_empty()
        {
            self.guard_send(room, MEMBER, call).await?;
        }
        if let Action::Send { kind } | Action::SetState { kind, .. } = action {
            self.guard_delayed_event(call).await?;
            if self.is_known_notice(room) {
                self.guard_send(room, kind, call).await?;
            }
        }
        Ok(())
    }

    async fn answer<'a>(self: Arc<Self>, mut request: ClientRequest<'a>) -> Result<Outcome<'a>> {
        let action = &request.endpoint.action;
        let call = &mut request.call;
        if sets_ignore_list(call.method(), call.uri().path()) {
            self.keep_service_unignored(call).await?;
        }
        if *action == Action::CreateRoom {
            let body = call.object().await?;
            if is_notice_request(&body) {
                return self.create(request.call, body).await.map(Outcome::Answered);
            }
        }
        let Some(room) = request
            .room
            .clone()
            .filter(|room| self.is_known_notice(room))
        else {
            return Ok(Outcome::Continue(request));
        };

        let activity = self.activity(action, call).await?;
        let credentials = call.credentials().await?;
        let response = match action {
            Action::Join | Action::Send { .. } => self.forward_in_notice(&room, request).await?,
            _ if activity.is_none() => return Ok(Outcome::Continue(request)),
            _ => {
                self.context
                    .homeserver
                    .forward(request.call.into_request())
                    .await?
            }
        };
        if let Some(activity) = activity
            && response.status().is_success()
        {
            self.follow_up(activity, &room, &credentials).await?;
        }
        Ok(Outcome::Answered(response))
    }

    fn search_strings() -> &'static [&'static str] {
        // How the stable and the unstable room type both end.
        &["_notice\""]
    }

    async fn edit_reply(
        self: Arc<Self>,
        reply: &SearchedReply<'_>,
        edits: &mut Edits,
    ) -> Result<()> {
        if reply.inspection.is_for_client {
            let viewer = Actor::Caller(&reply.inspection.viewer.credentials);
            self.remove_forged_types(&reply.found, viewer, edits)
                .await?;
            self.tag_rooms_in(reply);
        }
        Ok(())
    }

    fn start(self: Arc<Self>) {
        self.run_broadcasts();
        self.run_tasks();
        tokio::spawn(self.clone().publish_timed_releases());
        tokio::spawn(self.clone().recover_lifts());
    }

    async fn tidy(&self) -> Result<()> {
        let mut outcome = self
            .pending_creations
            .prune(30 * DAY_MS, 100_000)
            .await
            .map(drop);
        if !self.unchecked_notices().is_empty() {
            outcome = outcome.and(self.enqueue_task(&tasks::Task::CheckWaits).await.map(drop));
        }
        outcome.and(self.prune_deliveries().await)
    }

    fn job_kinds(&self) -> &'static [&'static str] {
        &[broadcast::KIND, tasks::KIND]
    }

    fn record_counts(&self) -> Vec<(&'static str, usize)> {
        vec![("notice_rooms", self.rooms.len())]
    }

    async fn diagnose(&self, diagnosis: &mut Diagnosis) {
        self.check_setup(diagnosis).await;
    }
}
