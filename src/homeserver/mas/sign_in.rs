//! Signing people in to the console through MAS: OAuth 2.0's authorization code grant, with PKCE.

use std::time::Duration;

use http::header::CONTENT_TYPE;
use oauth2::{
    AuthUrl, AuthorizationCode, ClientId, CsrfToken, PkceCodeChallenge, PkceCodeVerifier,
    RedirectUrl, RefreshToken, Scope, TokenResponse, TokenUrl,
    basic::{BasicClient, BasicTokenResponse},
};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use url::{Url, form_urlencoded};

use super::{Mas, MasError, Result, named};
use crate::{
    homeserver::AuthMetadata,
    matrix::{MINUTE_MS, digest, now_ms},
};

/// No device is asked for. One would show in the person's clients as an unverified session.
const API_SCOPE: &str = "urn:matrix:client:api:*";
const ADMIN_SCOPE: &str = "urn:synapse:admin:*";
const FORM: &str = "application/x-www-form-urlencoded";
const CLIENT_NAME: &str = "Astrocyte console";
/// MAS wants an `https` address of each client, and a console on loopback has none.
const LOOPBACK_CLIENT_URI: &str = "https://astrocyte.invalid/";
const MAX_REGISTRATIONS: u64 = 100;
const MAX_ATTEMPTS_A_MINUTE: usize = 10;
const REGISTRATION_LIFETIME: Duration = Duration::from_secs(600);

/// The console's registrations with MAS, by a digest of what was registered.
pub(super) struct Registrations {
    client_ids: moka::future::Cache<String, String>,
    /// Those with which a sign-in has been finished.
    used: moka::sync::Cache<String, ()>,
    /// The minute of the latest attempt at any other, and how many that minute has had.
    attempts: Mutex<(i64, usize)>,
}

impl Default for Registrations {
    fn default() -> Self {
        let client_ids = moka::future::Cache::builder().max_capacity(MAX_REGISTRATIONS);
        Self {
            client_ids: client_ids.time_to_live(REGISTRATION_LIFETIME).build(),
            used: moka::sync::Cache::new(MAX_REGISTRATIONS),
            attempts: Mutex::default(),
        }
    }
}

impl Registrations {
    fn key(return_url: &Url) -> String {
        digest([client_metadata(return_url).to_string()])
    }

    /// Counts an attempt to register. The address comes from a request's `Host`, which anyone can set.
    fn may_attempt(&self, key: &str) -> bool {
        if self.used.contains_key(key) {
            return true;
        }
        let (mut attempts, minute) = (self.attempts.lock(), now_ms() / MINUTE_MS);
        let earlier = if attempts.0 == minute { attempts.1 } else { 0 };
        *attempts = (minute, earlier + 1);
        earlier < MAX_ATTEMPTS_A_MINUTE
    }
}

/// What a sign-in asks for. MAS refuses the whole of a request for an admin's rights to anyone else.
#[derive(Clone, Copy, PartialEq)]
pub enum Rights {
    User,
    Admin,
}

/// What the start and the end of one sign-in have in common.
pub struct Authorization {
    pub client_id: String,
    pub return_url: Url,
    /// PKCE's secret, of 43 to 128 characters.
    pub verifier: String,
}

/// The tokens of a person's session in MAS.
#[derive(Clone, Serialize, Deserialize)]
pub struct Grant {
    client_id: String,
    pub access_token: String,
    refresh_token: Option<String>,
    /// Half-way through the access token's life.
    refresh_at: Option<i64>,
}

impl Grant {
    fn of(client_id: &str, reply: &BasicTokenResponse) -> Self {
        let half = |life: Duration| i64::try_from(life.as_millis() / 2).unwrap_or(i64::MAX);
        Self {
            client_id: client_id.to_owned(),
            access_token: reply.access_token().secret().clone(),
            refresh_token: reply.refresh_token().map(|token| token.secret().clone()),
            refresh_at: reply
                .expires_in()
                .map(|life| now_ms().saturating_add(half(life))),
        }
    }

    /// Whether it is time for `Mas::refresh`.
    pub fn is_due(&self) -> bool {
        self.refresh_at.is_some_and(|at| at <= now_ms())
    }
}

/// What the console registers with. MAS's default policy takes `http` only for a native application
/// on loopback, whose address then matches with any port.
fn client_metadata(return_url: &Url) -> Value {
    let mut metadata = json!({
        "client_name": CLIENT_NAME,
        "client_uri": format!("{}/", return_url.origin().ascii_serialization()),
        "redirect_uris": [return_url],
        "application_type": "web",
        "token_endpoint_auth_method": "none",
        "response_types": ["code"],
        "grant_types": ["authorization_code", "refresh_token"],
    });
    if let ("http", Some(host @ ("localhost" | "127.0.0.1" | "[::1]"))) =
        (return_url.scheme(), return_url.host_str())
    {
        metadata["application_type"] = "native".into();
        metadata["client_uri"] = LOOPBACK_CLIENT_URI.into();
        metadata["redirect_uris"] = json!([format!("http://{host}{}", return_url.path())]);
    }
    metadata
}

fn client(id: &str) -> BasicClient {
    BasicClient::new(ClientId::new(id.to_owned()))
}

fn token_url(metadata: &AuthMetadata) -> Result<TokenUrl> {
    Ok(TokenUrl::from_url(named(&metadata.token_endpoint)?.clone()))
}

impl Authorization {
    /// Where the browser goes to sign in. MAS sends it back to `return_url`, with `state`.
    pub fn url(&self, metadata: &AuthMetadata, rights: Rights, state: String) -> Result<Url> {
        let endpoint = named(&metadata.authorization_endpoint)?.clone();
        let client = client(&self.client_id)
            .set_auth_uri(AuthUrl::from_url(endpoint))
            .set_redirect_uri(RedirectUrl::from_url(self.return_url.clone()));
        let verifier = PkceCodeVerifier::new(self.verifier.clone());
        let mut request = client
            .authorize_url(|| CsrfToken::new(state))
            .set_pkce_challenge(PkceCodeChallenge::from_code_verifier_sha256(&verifier))
            .add_scope(Scope::new(API_SCOPE.into()));
        if rights == Rights::Admin {
            request = request.add_scope(Scope::new(ADMIN_SCOPE.into()));
        }
        Ok(request.url().0)
    }
}

impl Mas {
    /// The console's client ID: `mas.console_client_id`, or else the one that MAS gives for this
    /// address. MAS gives the same one each time.
    pub async fn console_client(
        &self,
        metadata: &AuthMetadata,
        return_url: &Url,
    ) -> Result<String> {
        if let Some(id) = self.config.load().mas.console_client_id.clone() {
            return Ok(id);
        }
        let (registrations, key) = (&self.registrations, Registrations::key(return_url));
        let register = async {
            if !registrations.may_attempt(&key) {
                let cause = "the console has been opened at too many addresses in this minute";
                return Err(MasError::Unusable(cause.into()));
            }
            let endpoint = named(&metadata.registration_endpoint)?;
            let request = client_metadata(return_url).to_string();
            let reply = self.post(endpoint, "application/json", request).await?;
            let id = reply["client_id"].as_str().map(str::to_owned);
            id.ok_or_else(|| MasError::Unusable("it named no client".into()))
        };
        let id = registrations
            .client_ids
            .try_get_with_by_ref(&key, register)
            .await;
        id.map_err(std::sync::Arc::unwrap_or_clone)
    }

    /// Exchanges the code with which the browser has come back.
    pub async fn redeem(
        &self,
        metadata: &AuthMetadata,
        authorization: Authorization,
        code: &str,
    ) -> Result<Grant> {
        let registration = Registrations::key(&authorization.return_url);
        let client = client(&authorization.client_id)
            .set_token_uri(token_url(metadata)?)
            .set_redirect_uri(RedirectUrl::from_url(authorization.return_url));
        let request = client
            .exchange_code(AuthorizationCode::new(code.to_owned()))
            .set_pkce_verifier(PkceCodeVerifier::new(authorization.verifier));
        let reply = request.request_async(self).await?;
        self.registrations.used.insert(registration, ());
        Ok(Grant::of(&authorization.client_id, &reply))
    }

    /// Gets new tokens, which ends the old ones. `MasError::Refused` means that the session is over.
    pub async fn refresh(&self, metadata: &AuthMetadata, grant: &Grant) -> Result<Grant> {
        let no_token = || MasError::Refused("it gave no refresh token".into());
        let token = RefreshToken::new(grant.refresh_token.clone().ok_or_else(no_token)?);
        let client = client(&grant.client_id).set_token_uri(token_url(metadata)?);
        let reply = client
            .exchange_refresh_token(&token)
            .request_async(self)
            .await?;
        let mut refreshed = Grant::of(&grant.client_id, &reply);
        refreshed.refresh_token = refreshed.refresh_token.or(Some(token.into_secret()));
        Ok(refreshed)
    }

    /// Ends the session in MAS. The crate's own call takes no `http` URL, which `mas.url` can be.
    pub async fn revoke(&self, metadata: &AuthMetadata, grant: &Grant) -> Result<()> {
        let token = grant.refresh_token.as_ref().unwrap_or(&grant.access_token);
        let form = form_urlencoded::Serializer::new(String::new())
            .extend_pairs([("token", token), ("client_id", &grant.client_id)])
            .finish();
        let endpoint = named(&metadata.revocation_endpoint)?;
        self.post(endpoint, FORM, form).await.map(drop)
    }

    /// Fails unless the token endpoint answers, which it does here by refusing a made-up token.
    pub async fn check_token_endpoint(&self, metadata: &AuthMetadata) -> Result<()> {
        let form = "grant_type=refresh_token&refresh_token=none&client_id=none".into();
        match self
            .post(named(&metadata.token_endpoint)?, FORM, form)
            .await
        {
            Err(MasError::Refused(_)) => Ok(()),
            Err(error) => Err(error),
            Ok(_) => Err(MasError::Unusable("something else answers there".into())),
        }
    }

    async fn post(&self, endpoint: &Url, content_type: &str, body: String) -> Result<Value> {
        let request = http::Request::post(endpoint.as_str()).header(CONTENT_TYPE, content_type);
        let request = request.body(body.into_bytes());
        let request = request.map_err(|error| MasError::Unusable(error.to_string()))?;
        let reply = self.send_oauth(request).await?;
        let body: Value = serde_json::from_slice(reply.body()).unwrap_or_default();
        match body["error"].as_str() {
            _ if reply.status().is_success() => Ok(body),
            Some(error) => Err(MasError::Refused(error.to_owned())),
            None => Err(MasError::Unusable(format!("it answers {}", reply.status()))),
        }
    }
}
