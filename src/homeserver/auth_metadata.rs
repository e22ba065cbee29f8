//! `GET /_matrix/client/v1/auth_metadata`, which tells whether Synapse has handed its logins to
//! Matrix Authentication Service (MAS).

use serde::Deserialize;
use url::Url;

use super::{Actor, Homeserver, api::is_not_found};
use crate::matrix::Result;

/// The part of MAS's discovery document that the sidecar uses.
#[derive(Clone, Deserialize)]
pub struct AuthMetadata {
    pub issuer: String,
    pub authorization_endpoint: Option<Url>,
    pub token_endpoint: Option<Url>,
    pub registration_endpoint: Option<Url>,
    pub revocation_endpoint: Option<Url>,
}

impl Homeserver {
    /// Asks Synapse now. It is `None` where Synapse handles logins itself.
    pub async fn auth_metadata(&self) -> Result<Option<AuthMetadata>> {
        let path = "/_matrix/client/v1/auth_metadata";
        let metadata = match self.get(Actor::Nobody, path).await {
            Ok(reply) => serde_json::from_value(reply).ok(),
            // Synapse's refusal differs between releases, and a router can give one of its own.
            Err(error) if error.is_final() || is_not_found(&error) => None,
            Err(error) => return Err(error),
        };
        *self.is_under_mas.write() = Some(metadata.is_some());
        Ok(metadata)
    }

    /// Whether MAS handles logins. Synapse is asked only if this process has never asked. The
    /// server asks again each minute.
    pub async fn is_under_mas(&self) -> Result<bool> {
        let known = *self.is_under_mas.read();
        match known {
            Some(is_under_mas) => Ok(is_under_mas),
            None => Ok(self.auth_metadata().await?.is_some()),
        }
    }

    /// As `is_under_mas`, without asking.
    pub fn is_known_to_be_under_mas(&self) -> bool {
        *self.is_under_mas.read() == Some(true)
    }
}
