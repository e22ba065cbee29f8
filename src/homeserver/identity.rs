//! Who is who. Synapse decides.

use std::sync::Arc;

use http::StatusCode;
use ruma_common::OwnedUserId;
use serde::Deserialize;
use serde_json::Value;

use super::{
    Actor, Allowance, Credentials, Homeserver,
    api::{ADMIN, CLIENT, unless, unless_service_is_refused},
};
use crate::matrix::{Error, Result, server_of};

/// Synapse's answer to `whoami`. `device_id` is empty for a token with no device.
#[derive(Debug, Deserialize)]
pub struct Identity {
    pub user_id: OwnedUserId,
    #[serde(default)]
    pub device_id: String,
    #[serde(default)]
    pub is_guest: bool,
    #[serde(skip)]
    pub(super) allowance: Allowance,
}

impl Identity {
    /// The user's ID as text.
    pub fn user(&self) -> &str {
        self.user_id.as_str()
    }

    /// Whether a user is on the same server as this one.
    pub fn shares_server_with(&self, user: &str) -> bool {
        server_of(user) == self.user_id.server_name().as_str()
    }
}

impl Homeserver {
    /// Asks Synapse now who the actor is.
    pub(super) async fn whoami(&self, actor: Actor<'_>) -> Result<Arc<Identity>> {
        let reply = self.get(actor, &format!("{CLIENT}/account/whoami")).await?;
        let identity: Identity = serde_json::from_value(reply)
            .map_err(|_| Error::Upstream("the homeserver named no user for a token".into()))?;
        self.server_name
            .get_or_init(|| server_of(identity.user()).to_owned());
        Ok(Arc::new(identity))
    }

    /// Asks Synapse now. This is the form for anything that the sidecar answers or does itself.
    pub async fn authenticate(&self, credentials: &Credentials) -> Result<Arc<Identity>> {
        if !credentials.has_token() {
            return Err(Error::refused(
                StatusCode::UNAUTHORIZED,
                "M_MISSING_TOKEN",
                "Missing access token.",
            ));
        }
        self.whoami(Actor::Caller(credentials)).await
    }

    /// Whose these credentials are. A token never changes hands, so the answer is kept. It may
    /// have been revoked since, so this form is only for requests that Synapse also checks.
    pub async fn identify(&self, credentials: &Credentials) -> Result<Arc<Identity>> {
        self.identities
            .get_or(credentials.fingerprint(), self.authenticate(credentials))
            .await
    }

    /// As `identify`, without asking Synapse.
    pub async fn identify_if_known(&self, credentials: &Credentials) -> Option<Arc<Identity>> {
        if let Some(owner) = credentials.owner.get() {
            return Some(owner.clone());
        }
        let owner = self.identities.get(credentials.fingerprint()).await?;
        Some(credentials.owner.get_or_init(|| owner).clone())
    }

    /// As `identify`, with `None` for credentials that Synapse refuses.
    pub async fn identify_if_valid(
        &self,
        credentials: &Credentials,
    ) -> Result<Option<Arc<Identity>>> {
        unless(&[400, 401, 403], self.identify(credentials).await)
    }

    /// The sidecar's own account. Its ID gives the server's name.
    pub async fn service_account(&self) -> Result<Arc<Identity>> {
        self.service.get_or(&(), self.whoami(Actor::Service)).await
    }

    /// The service account's credentials, which Synapse has just accepted.
    pub async fn service_credentials(&self) -> Result<Credentials> {
        self.whoami(Actor::Service).await?;
        Ok(Credentials::bearer(&self.service_token()))
    }

    /// Drops what is known of the service account, since a reload may have changed its token.
    pub fn forget_service_account(&self) {
        self.service.invalidate_all();
        self.standby.store(None);
        self.reconfigured.notify_one();
    }

    /// Waits for the next `forget_service_account`. Only one task may wait here.
    pub async fn reconfigured(&self) {
        self.reconfigured.notified().await;
    }

    /// Whether a user ID is on this server. The account need not exist.
    pub async fn is_local(&self, user: &str) -> Result<bool> {
        Ok(server_of(user) == self.server_name(Actor::Service).await?)
    }

    /// This server's name. If it is not known yet and Synapse refuses the service account, it comes
    /// from the caller's ID, or else from the server's published keys.
    pub async fn server_name(&self, actor: Actor<'_>) -> Result<&str> {
        if self.server_name.get().is_none()
            && unless_service_is_refused(self.service_account().await)?.is_none()
            && let Actor::Caller(credentials) = actor
        {
            self.identify_if_valid(credentials).await?;
        }
        if let Some(name) = self.server_name.get() {
            return Ok(name);
        }
        let keys = self.get(Actor::Nobody, "/_matrix/key/v2/server").await?;
        let name = keys["server_name"].as_str();
        let name = name.ok_or_else(|| Error::Upstream("Synapse did not give its name".into()))?;
        Ok(self.server_name.get_or_init(|| name.to_owned()))
    }

    /// Fails unless the client API answers. This needs no token.
    pub async fn check_reachable(&self) -> Result<()> {
        self.get(Actor::Nobody, "/_matrix/client/versions")
            .await
            .map(drop)
    }

    /// Synapse's version, from the admin API. This needs no token.
    pub async fn server_version(&self) -> Result<String> {
        let reply: Value = self
            .get(Actor::Nobody, &format!("{ADMIN}/v1/server_version"))
            .await?;
        Ok(reply["server_version"]
            .as_str()
            .unwrap_or("unknown")
            .to_owned())
    }
}
