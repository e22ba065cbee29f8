//! MAS's admin API: who may be an admin, and who is locked.

use std::sync::Arc;

use http::{Method, StatusCode, header};
use oauth2::{ClientId, ClientSecret, Scope, TokenResponse, TokenUrl, basic::BasicClient};
use serde::{Deserialize, de::DeserializeOwned};

use super::{Mas, MasError, Result, named};
use crate::{config::MasAdminApi, homeserver::AuthMetadata, wire::query::escape};

const SCOPE: &str = "urn:mas:admin";
const PAGE: usize = 100;
const MAX_PAGES: usize = 10;

/// The latest token for the admin API. It is used until MAS refuses it.
pub(super) type TokenCache = parking_lot::Mutex<Option<String>>;

/// A user as MAS has them.
#[derive(Deserialize)]
pub struct MasUser {
    id: String,
    pub attributes: Attributes,
}

/// What MAS says of a user.
#[derive(Deserialize)]
pub struct Attributes {
    /// The localpart.
    pub username: String,
    /// Whether they may ask for a token with the admin scopes.
    pub admin: bool,
    pub locked_at: Option<String>,
}

#[derive(Deserialize)]
struct Reply<T> {
    data: T,
}

/// The admin API, where the settings name it.
pub struct AdminApi<'a> {
    mas: &'a Mas,
    settings: MasAdminApi,
    metadata: Arc<AuthMetadata>,
}

impl Mas {
    /// Whether the settings name the admin API.
    pub fn has_admin_api(&self) -> bool {
        self.config.load().mas.admin_api.is_some()
    }

    /// The admin API of the MAS that `metadata` describes, unless the settings do not name it.
    pub fn admin_api(&self, metadata: Arc<AuthMetadata>) -> Option<AdminApi<'_>> {
        Some(AdminApi {
            mas: self,
            settings: self.config.load().mas.admin_api.clone()?,
            metadata,
        })
    }
}

impl AdminApi<'_> {
    /// The user with this localpart. An application service's users are unknown to MAS.
    pub async fn user(&self, localpart: &str) -> Result<Option<MasUser>> {
        let route = format!("users/by-username/{}", escape(localpart));
        self.call(Method::GET, &route).await
    }

    /// The localparts of up to a thousand users who may ask for the admin scopes.
    pub async fn admins(&self) -> Result<Vec<String>> {
        let (mut admins, mut after) = (Vec::new(), String::new());
        for _ in 0..MAX_PAGES {
            let route = format!("users?filter%5Badmin%5D=true&page%5Bfirst%5D={PAGE}{after}");
            let page: Vec<MasUser> = self.call(Method::GET, &route).await?.unwrap_or_default();
            let found = page.iter().filter(|user| user.attributes.admin);
            admins.extend(found.map(|user| user.attributes.username.clone()));
            match page.get(PAGE - 1) {
                Some(last) => after = format!("&page%5Bafter%5D={}", escape(&last.id)),
                None => break,
            }
        }
        Ok(admins)
    }

    /// Locks a user, or unlocks them.
    pub async fn set_locked(&self, user: &MasUser, locked: bool) -> Result<()> {
        let change = if locked { "lock" } else { "unlock" };
        let route = format!("users/{}/{change}", escape(&user.id));
        match self.call::<MasUser>(Method::POST, &route).await? {
            Some(user) if user.attributes.locked_at.is_some() == locked => Ok(()),
            _ => Err(MasError::Unusable(format!("it did not {change} the user"))),
        }
    }

    /// Gives `None` for a user whom MAS does not have.
    async fn call<T: DeserializeOwned>(&self, method: Method, route: &str) -> Result<Option<T>> {
        let send = async |token: &str| {
            let request = http::Request::builder()
                .method(method.clone())
                .uri(format!("/api/admin/v1/{route}"))
                .header(header::AUTHORIZATION, format!("Bearer {token}"))
                .body(Vec::new());
            let request = request.map_err(|error| MasError::Unusable(error.to_string()))?;
            self.mas.send(&self.settings.url, request).await
        };
        let token = self.token_other_than("").await?;
        let mut reply = send(&token).await?;
        if reply.status() == StatusCode::UNAUTHORIZED {
            reply = send(&self.token_other_than(&token).await?).await?;
        }
        let (status, body) = (reply.status(), reply.body());
        // A listener without the admin API answers 404 too, but not in this form.
        let is_apis_error = serde_json::from_slice(body)
            .is_ok_and(|body: serde_json::Value| body["errors"].is_array());
        match serde_json::from_slice::<Reply<T>>(body) {
            Ok(reply) if status.is_success() => Ok(Some(reply.data)),
            _ if status == StatusCode::NOT_FOUND && is_apis_error => Ok(None),
            _ => Err(MasError::Unusable(format!(
                "its admin API at {} answers {status}",
                self.settings.url
            ))),
        }
    }

    /// The kept token, or a new one if that is the one which MAS has `refused`.
    async fn token_other_than(&self, refused: &str) -> Result<String> {
        if let Some(token) = self.mas.admin_token.lock().as_ref()
            && token != refused
        {
            return Ok(token.clone());
        }
        let endpoint = named(&self.metadata.token_endpoint)?;
        let client = BasicClient::new(ClientId::new(self.settings.client_id.clone()))
            .set_client_secret(ClientSecret::new(self.settings.client_secret.clone()))
            .set_token_uri(TokenUrl::from_url(endpoint.clone()));
        let request = client.exchange_client_credentials();
        let request = request.add_scope(Scope::new(SCOPE.into()));
        let granted = request.request_async(self.mas).await?;
        let token = granted.access_token().secret().clone();
        *self.mas.admin_token.lock() = Some(token.clone());
        Ok(token)
    }
}
