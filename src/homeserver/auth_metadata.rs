//! `GET /_matrix/client/v1/auth_metadata`, which tells whether Synapse has handed its logins to
//! Matrix Authentication Service (MAS).

use std::sync::Arc;

use serde::Deserialize;
use url::Url;

use super::{Actor, Homeserver, api::is_not_found, mas::AdminApi};
use crate::matrix::Result;

/// Synapse 1.136 has only the second.
const PATHS: [&str; 2] = [
    "/_matrix/client/v1/auth_metadata",
    "/_matrix/client/unstable/org.matrix.msc2965/auth_metadata",
];

/// The part of MAS's discovery document that the sidecar uses.
#[derive(Deserialize)]
pub struct AuthMetadata {
    pub issuer: String,
    pub authorization_endpoint: Option<Url>,
    pub token_endpoint: Option<Url>,
    pub registration_endpoint: Option<Url>,
    pub revocation_endpoint: Option<Url>,
}

impl Homeserver {
    /// Asks Synapse now. It is `None` where Synapse handles logins itself.
    pub async fn auth_metadata(&self) -> Result<Option<Arc<AuthMetadata>>> {
        let mut metadata = None;
        for path in PATHS {
            match self.get(Actor::Nobody, path).await {
                Ok(reply) => {
                    metadata = serde_json::from_value(reply).ok();
                    break;
                }
                // Synapse's refusal differs between releases, and a router can give one of its own.
                Err(error) if error.is_final() || is_not_found(&error) => {}
                Err(error) => return Err(error),
            }
        }
        *self.last_auth_metadata.write() = Some(metadata.clone());
        Ok(metadata)
    }

    /// As `auth_metadata`, but Synapse is asked only if this process has never asked. The server
    /// asks again each minute.
    pub async fn recent_auth_metadata(&self) -> Result<Option<Arc<AuthMetadata>>> {
        let known = self.last_auth_metadata.read().clone();
        match known {
            Some(metadata) => Ok(metadata),
            None => self.auth_metadata().await,
        }
    }

    /// Whether MAS handles logins, by Synapse's latest answer.
    pub async fn is_under_mas(&self) -> Result<bool> {
        Ok(self.recent_auth_metadata().await?.is_some())
    }

    /// As `is_under_mas`, without ever asking.
    pub fn is_known_to_be_under_mas(&self) -> bool {
        matches!(*self.last_auth_metadata.read(), Some(Some(_)))
    }

    /// MAS's admin API, if the settings name it and MAS handles logins.
    pub async fn mas_admin_api(&self) -> Result<Option<AdminApi<'_>>> {
        if !self.mas.has_admin_api() {
            return Ok(None);
        }
        let metadata = self.recent_auth_metadata().await?;
        Ok(metadata.and_then(|metadata| self.mas.admin_api(metadata)))
    }
}
