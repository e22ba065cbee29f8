//! Accounts: the routes that suspend and lock them, and the upkeep of the sidecar's own.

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
use restrictions::{Access, Target};
pub use restrictions::{Change, Restriction};

/// The feature. It has no settings, and no state but Synapse's.
pub struct Accounts {
    context: Arc<Context>,
}

impl Accounts {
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
        target.change(restriction, change).await
    }
}

#[async_trait]
impl Feature for Accounts {
    fn new(context: &Arc<Context>) -> Arc<Self> {
        Arc::new(Self {
            context: context.clone(),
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
        let both = r#"{"suspend":true,"lock":true}"#;
        vec![
            (ACCOUNT_MODERATION.stable, both),
            (ACCOUNT_MODERATION.unstable, both),
        ]
    }

    fn concern(&self, endpoint: &Endpoint, _: &Request) -> Concern {
        Concern::when(Restriction::of(endpoint).is_some())
    }

    async fn answer<'a>(self: Arc<Self>, request: ClientRequest<'a>) -> Result<Outcome<'a>> {
        let endpoint = request.endpoint;
        let (Some(restriction), Some(user)) =
            (Restriction::of(endpoint), endpoint.restricted_account())
        else {
            return Ok(Outcome::Continue(request));
        };
        restrictions::answer(&self.context, restriction, user, request.call)
            .await
            .map(Outcome::Answered)
    }

    fn start(self: Arc<Self>) {
        upkeep::start_upkeep(&self.context);
    }

    async fn tidy(&self) -> Result<()> {
        self.context.homeserver.forget_former_admins().await
    }
}
