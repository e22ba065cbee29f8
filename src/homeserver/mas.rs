//! Calls to Matrix Authentication Service (MAS) itself.

mod admin_api;
mod sign_in;

use std::{sync::Arc, time::Duration};

use arc_swap::ArcSwap;
use futures_util::future::BoxFuture;
use http::{Uri, header};
use oauth2::{
    AsyncHttpClient, HttpRequest, HttpResponse, RequestTokenError, basic::BasicErrorResponse,
};
use url::Url;

pub use admin_api::{AdminApi, MasUser};
pub use sign_in::{Authorization, Grant, Rights};

use crate::{
    config::Config,
    matrix::Error,
    wire::{Budget, Origin, Pool},
};

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY: usize = 1 << 20;
const MAX_POOLS: u64 = 8;

/// Why a call to MAS failed. The text is for the operator, and holds no secret.
#[derive(Clone, Debug, thiserror::Error)]
pub enum MasError {
    #[error("MAS refuses: {0}")]
    Refused(String),
    #[error("MAS gives no usable answer: {0}")]
    Unusable(String),
}

type Result<T> = std::result::Result<T, MasError>;

impl From<MasError> for Error {
    fn from(error: MasError) -> Self {
        tracing::warn!(%error, "a call to MAS failed");
        Self::Busy(
            "Matrix Authentication Service gave no usable answer. Try again, or run `astrocyte doctor`.",
        )
    }
}

impl From<RequestTokenError<MasError, BasicErrorResponse>> for MasError {
    fn from(error: RequestTokenError<MasError, BasicErrorResponse>) -> Self {
        match error {
            RequestTokenError::ServerResponse(reply) => Self::Refused(reply.error().to_string()),
            RequestTokenError::Request(error) => error,
            error => Self::Unusable(error.to_string()),
        }
    }
}

/// The connections to MAS, and what it has issued to the sidecar.
pub struct Mas {
    config: Arc<ArcSwap<Config>>,
    pools: moka::sync::Cache<String, Arc<Pool>>,
    admin_token: admin_api::TokenCache,
    registrations: sign_in::Registrations,
}

/// One of the endpoints in MAS's discovery document, which need not name them all.
fn named(endpoint: &Option<Url>) -> Result<&Url> {
    let missing = || MasError::Unusable("its discovery document lacks an endpoint".into());
    endpoint.as_ref().ok_or_else(missing)
}

impl<'a> AsyncHttpClient<'a> for Mas {
    type Error = MasError;
    type Future = BoxFuture<'a, Result<HttpResponse>>;

    fn call(&'a self, request: HttpRequest) -> Self::Future {
        Box::pin(self.send_oauth(request))
    }
}

impl Mas {
    /// Connects to nothing yet.
    pub(super) fn new(config: &Arc<ArcSwap<Config>>) -> Self {
        Self {
            config: config.clone(),
            pools: moka::sync::Cache::new(MAX_POOLS),
            admin_token: Default::default(),
            registrations: Default::default(),
        }
    }

    /// Sends a request for one of the OAuth endpoints, to `mas.url` if that is set.
    async fn send_oauth(&self, request: HttpRequest) -> Result<HttpResponse> {
        let public = || Origin::of(&Url::parse(&request.uri().to_string()).ok()?);
        let origin = self.config.load().mas.url.clone().or_else(public);
        let origin =
            origin.ok_or_else(|| MasError::Unusable("an endpoint is no web address".into()))?;
        self.send(&origin, request).await
    }

    /// Sends a request to `origin`, whatever host its URL names. A server's error is an error here.
    async fn send(&self, origin: &Origin, mut request: HttpRequest) -> Result<HttpResponse> {
        let pool = self.pools.get_with(origin.to_string(), || {
            let authorities = &self.config.load().homeserver.authorities;
            Arc::new(Pool::new(origin.clone(), authorities, &[]))
        });
        if let Some(target) = request.uri().path_and_query() {
            *request.uri_mut() = Uri::from(target.clone());
        }
        let agent = header::HeaderValue::from_static("Astrocyte");
        request.headers_mut().insert(header::USER_AGENT, agent);

        let exchange = async {
            let request = Box::new(request.map(|body| bytes::Bytes::from(body).into()));
            let response = pool
                .send(request)
                .await
                .map_err(|error| error.to_string())?;
            let (head, body) = response.into_parts();
            if head.status.is_server_error() {
                return Err(format!("{origin} answers {}", head.status));
            }
            let body = Budget::new(MAX_REPLY, MAX_REPLY).collect(body).await;
            let body = body.map_err(|error| error.to_string())?;
            Ok(HttpResponse::from_parts(head, body.into()))
        };
        let outcome = tokio::time::timeout(TIMEOUT, Box::pin(exchange)).await;
        let outcome = outcome.unwrap_or_else(|_| Err(format!("{origin} did not answer in time")));
        outcome.map_err(MasError::Unusable)
    }
}
