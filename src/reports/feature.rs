//! Where reports take part in the life of a request.

use std::sync::Arc;

use async_trait::async_trait;

use super::{
    Reports, Settings, cleanup, closing, create_request::is_report_request, invites, room, subjects,
};
use crate::{
    config::{FeatureSettings, Section},
    context::Context,
    diagnosis::Diagnosis,
    endpoint::{Action, Endpoint},
    matrix::{DAY_MS, Result},
    moderators::ServerModerators,
    pipeline::{ClientRequest, Concern, Feature, Inspection, Outcome, Search, SearchedReply},
    rewrite::{Edits, Shape},
    wire::Request,
};

#[async_trait]
impl Feature for Reports {
    fn read_settings(file: &Section, settings: &mut FeatureSettings) {
        let own = Settings::read(&file.section("reports"));
        settings.add(ServerModerators(own.moderators.clone()));
        settings.add(own);
    }

    fn new(context: &Arc<Context>) -> Arc<Self> {
        let reports = Arc::new(Self::with_empty_caches(context));
        context.room_roles.register(reports.clone());
        reports
    }

    fn concern(&self, endpoint: &Endpoint, _: &Request) -> Concern {
        Concern::when(match endpoint.action {
            Action::Support => true,
            Action::CreateRoom | Action::Report(_) => self.is_on(),
            _ => self.may_set_own_membership(endpoint),
        })
    }

    async fn guard(&self, request: &mut ClientRequest<'_>) -> Result<()> {
        self.guard_member_event(request).await
    }

    async fn answer<'a>(self: Arc<Self>, mut request: ClientRequest<'a>) -> Result<Outcome<'a>> {
        let response = match &request.endpoint.action {
            Action::Support => self.support(request.call).await?,
            Action::Report(subject) => {
                self.report(subject, request.room.as_deref(), request.call)
                    .await?
            }
            Action::CreateRoom => {
                let body = request.call.object().await?;
                if !is_report_request(&body) {
                    return Ok(Outcome::Continue(request));
                }
                self.create(request.call, body).await?
            }
            _ => return Ok(Outcome::Continue(request)),
        };
        Ok(Outcome::Answered(response))
    }

    fn search_strings() -> &'static [&'static str] {
        // How every name of the room type ends.
        &[".report\""]
    }

    fn search(&self, _: Shape) -> Search<'_> {
        let hides_rooms = !self.hidden.is_empty() && self.settings().hide_suspicious;
        Search {
            room_ids: hides_rooms || !self.own_rooms.is_empty(),
            ..Search::default()
        }
    }

    fn is_wanted(&self, room: &str) -> bool {
        self.own_rooms.contains(room) || self.is_hidden_from_anyone(room)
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
        if *is_for_client {
            self.remove_reporters_profiles(&reply.found, edits).await;
        }
        if *is_for_client && self.is_on() {
            self.check_reports_in(&reply.found, *shape, viewer, edits)
                .await?;
        }
        Ok(())
    }

    fn start(self: Arc<Self>) {
        self.start_room_jobs();
        self.start_invite_jobs();
        self.start_closing_jobs();
        self.start_cleanup_jobs();
        self.start_index_jobs();
    }

    async fn tidy(&self) -> Result<()> {
        let outcomes = [
            self.prune_evidence().await,
            self.quotas.prune(DAY_MS, i64::MAX).await.map(drop),
            self.verified.prune(i64::MAX / 2, 100_000).await.map(drop),
            self.hidden.prune(365 * DAY_MS, 100_000).await,
            self.enqueue_indexing().await,
            self.enqueue_cleanups().await,
        ];
        outcomes.into_iter().collect()
    }

    fn job_kinds(&self) -> &'static [&'static str] {
        &[
            room::JOB_KIND,
            invites::JOB_KIND,
            closing::JOB_KIND,
            cleanup::JOB_KIND,
            subjects::JOB_KIND,
        ]
    }

    fn record_counts(&self) -> Vec<(&'static str, usize)> {
        vec![("report_rooms", self.own_rooms.len())]
    }

    async fn diagnose(&self, diagnosis: &mut Diagnosis) {
        let fix = "correct `reports.moderators`: whoever registers that name gets its rights";
        diagnosis
            .check_accounts_exist(&self.context.homeserver, &self.settings().moderators, fix)
            .await;
    }
}
