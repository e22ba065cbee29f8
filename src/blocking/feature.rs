//! Where blocking takes part in the life of a request.

use std::sync::Arc;

use async_trait::async_trait;
use http::StatusCode;

use super::{Blocking, Settings, admin, delete, guard};
use crate::{
    config::{FeatureSettings, Section},
    context::Context,
    endpoint::{Action, Endpoint, InviteRoute, Route},
    homeserver::Call,
    matrix::{
        Result, Transaction,
        names::{ROOM_MODERATION, ROOM_MODERATION_FLAG},
    },
    pipeline::{ClientRequest, Concern, Feature, Inspection, Outcome, Search, SearchedReply},
    rewrite::{Edits, Reply, Shape},
    wire::{Request, Response},
};

/// Whether another server asks for an invite by e-mail address to be turned into a real one.
fn is_exchange(endpoint: &Endpoint, path: &str) -> bool {
    InviteRoute::of(&endpoint.action, path) == Some(InviteRoute::ThirdPartyExchange)
}

#[async_trait]
impl Feature for Blocking {
    fn read_settings(file: &Section, settings: &mut FeatureSettings) {
        settings.add(Settings::read(&file.section("blocking")));
    }

    fn new(context: &Arc<Context>) -> Arc<Self> {
        let blocking = Arc::new_cyclic(|this| Self::with_empty_caches(context, this.clone()));
        context.room_roles.register(blocking.clone());
        context.room_blocks.register(blocking.clone());
        blocking
    }

    fn routes() -> &'static [Route] {
        &admin::ROUTES
    }

    fn flags(&self) -> Vec<&'static str> {
        ROOM_MODERATION_FLAG.advertised(self.settings().naming)
    }

    fn admin_capabilities(&self) -> Vec<(&'static str, &'static str)> {
        vec![(
            ROOM_MODERATION.written(self.settings().naming),
            r#"{"enabled":true}"#,
        )]
    }

    fn concern(&self, endpoint: &Endpoint, request: &Request) -> Concern {
        if is_exchange(endpoint, request.uri().path()) {
            return Concern::TakesPart;
        }
        Concern::when(match endpoint.action {
            Action::Sync | Action::SlidingSync => self.has_missed_updates(),
            Action::Added(_) => admin::AdminCall::of(endpoint).is_some(),
            Action::CreateAlias
            | Action::Transaction
            | Action::FederationAlias
            | Action::FederationEvent
            | Action::FederationInvite => true,
            _ => endpoint.room.is_some(),
        })
    }

    async fn admit(&self, request: &mut ClientRequest<'_>) -> Result<()> {
        if request.endpoint.action == Action::FederationInvite {
            guard::guard_invited_room_id(&mut request.call).await?;
        }
        Ok(())
    }

    async fn guard(&self, request: &mut ClientRequest<'_>) -> Result<()> {
        if is_exchange(request.endpoint, request.call.uri().path()) {
            self.guard_exchanged_invite(&mut request.call).await?;
        }
        match &request.room {
            Some(room) => {
                self.guard_room(&request.endpoint.action, room, &mut request.call)
                    .await
            }
            None => Ok(()),
        }
    }

    async fn answer<'a>(self: Arc<Self>, mut request: ClientRequest<'a>) -> Result<Outcome<'a>> {
        let (endpoint, room) = (request.endpoint, request.room.as_deref());
        if let Some(wanted) = admin::AdminCall::of(endpoint) {
            return self
                .answer_admin(wanted, room, request.call)
                .await
                .map(Outcome::Answered);
        }
        let response = match (&endpoint.action, room) {
            (Action::SynapseBlock, Some(room)) => {
                self.forward_synapse_block(room, request.call).await?
            }
            (Action::SynapseDelete, Some(room)) => {
                self.forward_synapse_delete(room, request.call).await?
            }
            (Action::FederationAlias, _) => self.forward_alias_query(request.call).await?,
            (Action::FederationEvent, _) => self.forward_event_request(request.call).await?,
            (Action::Transaction, _) => {
                let body = request.call.body().await?;
                let transaction = Transaction::parse(&body)?;
                match self
                    .answer_transaction(&transaction, &mut request.call)
                    .await
                {
                    Some(response) => response,
                    None => return Ok(Outcome::Continue(request)),
                }
            }
            _ => return Ok(Outcome::Continue(request)),
        };
        Ok(Outcome::Answered(response))
    }

    async fn prepare(&self, inspection: &Inspection, call: &mut Call) -> Result<()> {
        if inspection.shape.is_sync() {
            self.prepare_sync(&inspection.viewer, call).await?;
        }
        Ok(())
    }

    async fn replace_failure(
        &self,
        inspection: &Inspection,
        status: StatusCode,
    ) -> Option<Response> {
        if inspection.shape != Shape::SlidingSync || status != StatusCode::NOT_FOUND {
            return None;
        }
        self.replace_failed_sliding_sync(&inspection.viewer).await
    }

    fn completes(&self, shape: Shape) -> bool {
        shape.is_sync() && self.has_missed_updates()
    }

    async fn complete_reply(&self, inspection: &Inspection, reply: &mut Reply) -> Result<()> {
        self.complete_sync(&inspection.viewer, reply).await
    }

    fn search(&self, _: Shape) -> Search<'_> {
        Search {
            room_ids: !self.blocks.is_empty() || !self.deletions.is_empty(),
            ..Search::default()
        }
    }

    fn is_wanted(&self, room: &str) -> bool {
        self.is_closed(room)
    }

    async fn edit_reply(
        self: Arc<Self>,
        reply: &SearchedReply<'_>,
        edits: &mut Edits,
    ) -> Result<()> {
        self.hide_closed_rooms(reply, edits).await
    }

    fn start(self: Arc<Self>) {
        self.run_deletions();
        self.spawn(|blocking| async move { blocking.end_ranges().await });
    }

    async fn tidy(&self) -> Result<()> {
        let deletions = self.tidy_deletions().await;
        deletions.and(self.missed.tidy().await)
    }

    fn job_kinds(&self) -> &'static [&'static str] {
        &[delete::KIND]
    }

    fn record_counts(&self) -> Vec<(&'static str, usize)> {
        vec![("blocks", self.blocks.len())]
    }
}
