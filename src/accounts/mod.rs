//! Accounts: the routes that suspend and lock them, and the upkeep of the sidecar's own.

mod locks;
mod restrictions;
mod upkeep;

use std::sync::Arc;

use async_trait::async_trait;

use crate::{
    context::Context,
    endpoint::{Endpoint, Route},
    homeserver::Credentials,
    matrix::{
        Result,
        names::{ACCOUNT_MODERATION, ACCOUNT_MODERATION_FLAG},
    },
    pipeline::{ClientRequest, Concern, Feature, Outcome},
    wire::Request,
};
use locks::Locks;
use restrictions::{Access, Target};
pub use restrictions::{Change, Restriction};

/// The feature. It has no settings.
pub struct Accounts {
    context: Arc<Context>,
    locks: Arc<Locks>,
}

impl Accounts {
    /// Whether this server's set-up lets the sidecar lock anyone.
    pub fn can_lock(&self) -> bool {
        self.locks.are_possible()
    }

    /// Whether the user is locked although Synapse may still accept their tokens.
    pub fn is_newly_locked(&self, user: &str) -> bool {
        self.locks.is_newly_locked(user)
    }

    /// Imposes or ends a restriction on a local user, if the credentials are an admin's.
    ///
    /// An appeal lifts a suspension for a moment and then puts it back. The caller must keep the
    /// two apart, as the pipeline does for the routes and `Notices::outside_appeal` does otherwise.
    pub async fn restrict(
        &self,
        credentials: &Credentials,
        user: &str,
        restriction: Restriction,
        change: Change,
    ) -> Result<()> {
        let target = Target::find(&self.context, credentials, user, Access::Change).await?;
        target.change(&self.locks, restriction, change).await
    }
}

#[async_trait]
impl Feature for Accounts {
    fn new(context: &Arc<Context>) -> Arc<Self> {
        Arc::new(Self {
            context: context.clone(),
            locks: Locks::new(context),
        })
    }

    fn routes() -> &'static [Route] {
        &restrictions::ROUTES
    }

    fn flags(&self) -> Vec<&'static str> {
        vec![
            ACCOUNT_MODERATION_FLAG.unstable,
            ACCOUNT_MODERATION_FLAG.stable,
        ]
    }

    fn admin_capabilities(&self) -> Vec<(&'static str, &'static str)> {
        let abilities = if self.can_lock() {
            r#"{"suspend":true,"lock":true}"#
        } else {
            r#"{"suspend":true,"lock":false}"#
        };
        vec![
            (ACCOUNT_MODERATION.stable, abilities),
            (ACCOUNT_MODERATION.unstable, abilities),
        ]
    }

    fn concern(&self, endpoint: &Endpoint, request: &Request) -> Concern {
        Concern::when(
            Restriction::of(endpoint).is_some() || self.locks.concern(request.uri().path()),
        )
    }

    async fn admit(&self, request: &mut ClientRequest<'_>) -> Result<()> {
        if self.locks.concern(request.call.uri().path()) {
            self.locks.refuse_locked_caller(&mut request.call).await?;
        }
        Ok(())
    }

    async fn answer<'a>(self: Arc<Self>, request: ClientRequest<'a>) -> Result<Outcome<'a>> {
        let endpoint = request.endpoint;
        let (Some(restriction), Some(user)) =
            (Restriction::of(endpoint), endpoint.restricted_account())
        else {
            return Ok(Outcome::Continue(request));
        };
        restrictions::answer(&self.context, &self.locks, restriction, user, request.call)
            .await
            .map(Outcome::Answered)
    }

    fn start(self: Arc<Self>) {
        upkeep::start_upkeep(&self.context, self.locks.clone());
    }

    async fn tidy(&self) -> Result<()> {
        self.context.homeserver.forget_former_admins().await
    }
}
