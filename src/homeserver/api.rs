//! One call of the sidecar's own to Synapse: who makes it, and whose fault its failure is.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{Method, StatusCode, header};
use serde_json::{Value, json};

use super::{Credentials, Homeserver};
use crate::{
    json::Json,
    matrix::{Error, Refusal, Result},
    rewrite::off_thread,
    wire::{Body, Origin},
};

/// The prefix of the client API's paths.
pub(super) const CLIENT: &str = "/_matrix/client/v3";
/// The prefix of the admin API's paths.
pub(super) const ADMIN: &str = "/_synapse/admin";

/// For the server's calls. A client's request can depend on any of them, and must not fail where
/// Synapse would have served it, so this is longer than any client waits.
const SERVER_TIMEOUT: Duration = Duration::from_secs(15 * 60);
/// For a command's calls.
const READ_TIMEOUT: Duration = Duration::from_secs(60);
/// A write can involve other servers.
const WRITE_TIMEOUT: Duration = Duration::from_secs(120);

/// Whose credentials a call carries.
#[derive(Clone, Copy)]
pub enum Actor<'a> {
    Service,
    /// Synapse's refusal of a caller is passed on to that caller.
    Caller(&'a Credentials),
    Nobody,
}

impl Homeserver {
    /// Lets calls take as long as a client would wait for Synapse itself.
    pub fn wait_as_long_as_clients_do(&self) {
        self.serves_clients.store(true, Relaxed);
    }

    fn timeout_for(&self, method: &Method) -> Duration {
        match *method {
            _ if self.serves_clients.load(Relaxed) => SERVER_TIMEOUT,
            Method::GET => READ_TIMEOUT,
            _ => WRITE_TIMEOUT,
        }
    }

    /// Makes a `GET`, and parses its reply.
    pub(super) async fn get(&self, actor: Actor<'_>, path: &str) -> Result<Value> {
        self.request(actor, Method::GET, path, None).await
    }

    /// Makes a call, and parses its reply. Any status but a success is an error.
    pub(super) async fn request(
        &self,
        actor: Actor<'_>,
        method: Method,
        path: &str,
        body: Option<&Value>,
    ) -> Result<Value> {
        let reply = self.request_bytes(actor, method, path, body).await?;
        let parsed = off_thread(4 * reply.len(), move || {
            Json::parse(&reply).ok().map(Json::to_value)
        })
        .await?;
        parsed.ok_or_else(|| {
            Error::Upstream("the homeserver's reply is not what Synapse sends".into())
        })
    }

    /// As `request`, with the reply's body left unparsed.
    pub(super) async fn request_bytes(
        &self,
        actor: Actor<'_>,
        method: Method,
        path: &str,
        body: Option<&Value>,
    ) -> Result<Bytes> {
        match actor {
            Actor::Caller(credentials)
                if credentials.has_ended.is_some() && method == Method::GET =>
            {
                self.read_after_poll(credentials, path).await
            }
            Actor::Caller(credentials) => self.send(actor, credentials, method, path, body).await,
            Actor::Nobody => {
                self.send(actor, &self.anonymous_credentials(), method, path, body)
                    .await
            }
            Actor::Service => Box::pin(self.send_as_service(method, path, body)).await,
        }
    }

    /// Makes a `GET` that the reply to a long poll needs. If the poll has outlasted its token, the
    /// application service reads for the caller. Without one, the credentials are marked as ended.
    fn read_after_poll<'a>(
        &'a self,
        credentials: &'a Credentials,
        path: &'a str,
    ) -> BoxFuture<'a, Result<Bytes>> {
        Box::pin(async move {
            let caller = Actor::Caller(credentials);
            let outcome = self
                .send(caller, credentials, Method::GET, path, None)
                .await;
            if !outcome
                .as_ref()
                .is_err_and(|error| error.has_status(&[401]))
            {
                return outcome;
            }
            if self.has_appservice()
                && let Some(owner) = self.identify_if_known(credentials).await
                && let Ok(borrowed) = self.act_as(owner.user()).await
            {
                return self.send(caller, &borrowed, Method::GET, path, None).await;
            }
            if let Some(has_ended) = &credentials.has_ended {
                has_ended.store(true, Relaxed);
            }
            outcome
        })
    }

    /// Synapse limits logins by the client's address. A Unix socket has none, and the login then
    /// fails with a 500 unless the request names one.
    fn anonymous_credentials(&self) -> Credentials {
        match self.config.load().homeserver.url {
            Origin::Unix(_) => Credentials::default().forwarded_for("127.0.0.1"),
            Origin::Tcp { .. } => Credentials::default(),
        }
    }

    /// Synapse does nothing for a token that it refuses, so the call is safe to repeat with another.
    async fn send_as_service(
        &self,
        method: Method,
        path: &str,
        body: Option<&Value>,
    ) -> Result<Bytes> {
        let token = self.service_token();
        let outcome = self
            .send(
                Actor::Service,
                &Credentials::bearer(&token),
                method.clone(),
                path,
                body,
            )
            .await;
        if let Err(error) = &outcome
            && self.recover_from(error, &token).await
        {
            let standby = Credentials::bearer(&self.service_token());
            return self
                .send(Actor::Service, &standby, method, path, body)
                .await;
        }
        outcome
    }

    async fn send(
        &self,
        actor: Actor<'_>,
        credentials: &Credentials,
        method: Method,
        path: &str,
        body: Option<&Value>,
    ) -> Result<Bytes> {
        let uri = if credentials.parameters.is_empty() {
            path.to_owned()
        } else {
            let (path, query) = path.split_once('?').unwrap_or((path, ""));
            format!("{path}?{}{query}", credentials.parameters)
        };
        let timeout = self.timeout_for(&method);
        let mut request = http::Request::builder()
            .method(method)
            .uri(uri)
            .header(header::CONTENT_TYPE, "application/json");
        for (name, value) in credentials.headers() {
            request = request.header(name, value);
        }
        let body = body.map_or(Body::Empty, |body| body.to_string().into());
        let request = request
            .body(body)
            .map_err(|_| Error::invalid("A parameter of the request is too long."))?;

        self.metrics.synapse_calls.inc();
        let pool = match &self.admin_pool {
            Some(admin_pool) if path.starts_with(ADMIN) => admin_pool,
            _ => &self.pool,
        };
        let exchange = async {
            let (head, body) = pool.send(Box::new(request)).await?.into_parts();
            let body = self.lookups.collect(body).await;
            Ok((
                head.status,
                body.map_err(|error| {
                    Error::Upstream(format!("Synapse's reply is unusable: {error}"))
                })?,
            ))
        };
        let timed_out = |_| Err(Error::Upstream("Synapse did not answer in time".into()));
        let (status, body) = tokio::time::timeout(timeout, Box::pin(exchange))
            .await
            .unwrap_or_else(timed_out)?;
        if status.is_success() {
            return Ok(body);
        }

        Err(error_for(actor, status, &body))
    }
}

/// The error for a reply that is no success. Its kind says whose fault that is.
fn error_for(actor: Actor<'_>, status: StatusCode, body: &[u8]) -> Error {
    let body: Value = serde_json::from_slice(body).unwrap_or_default();
    let is_matrix_error = body["errcode"].is_string();
    let body = if is_matrix_error { body } else { json!({}) };
    let refusal = Refusal { status, body };
    // A 404 from a router, or from a listener without this API, says nothing about a room.
    if !status.is_client_error() || !is_matrix_error || refusal.errcode() == "M_UNRECOGNIZED" {
        return Error::Upstream(format!("the homeserver answered {refusal}"));
    }
    match actor {
        Actor::Caller(_) => Error::Refused(Box::new(refusal)),
        Actor::Service | Actor::Nobody => Error::ServiceRefused(Box::new(refusal)),
    }
}

/// Whether a call failed because the homeserver does not have its route.
pub fn is_unknown_route(error: &Error) -> bool {
    matches!(error, Error::Upstream(message) if message.contains(" M_UNRECOGNIZED:"))
}

/// Whether a call got a 404 that is not Synapse's word on a room or a user.
pub(super) fn is_not_found(error: &Error) -> bool {
    matches!(error, Error::Upstream(message) if message.starts_with("the homeserver answered 404 "))
}

/// The array under `key` in a reply.
pub(super) fn list(mut reply: Value, key: &str) -> Vec<Value> {
    reply
        .get_mut(key)
        .and_then(Value::as_array_mut)
        .map(std::mem::take)
        .unwrap_or_default()
}

/// The strings in an array. Anything else has none.
pub(super) fn strings(list: &Value) -> Vec<String> {
    list.as_array()
        .into_iter()
        .flatten()
        .filter_map(Value::as_str)
        .map(str::to_owned)
        .collect()
}

/// Turns the given refusals into `None`.
pub(super) fn unless<T>(statuses: &[u16], outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if error.has_status(statuses) => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// Turns Synapse's refusal of the service account's token into `None`. Requests that concern no
/// notice, block or report room must work without that token.
pub fn unless_service_is_refused<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error @ Error::ServiceRefused(_)) if error.has_status(&[401, 403]) => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// Repeats a call for as long as Synapse answers with its rate limit. For jobs and commands.
pub async fn patiently<T, F: Future<Output = Result<T>>>(mut call: impl FnMut() -> F) -> Result<T> {
    loop {
        let outcome = call().await;
        match outcome.as_ref().err().and_then(Error::retry_after) {
            Some(wait) => {
                tokio::time::sleep(wait.clamp(Duration::from_millis(50), Duration::from_secs(60)))
                    .await
            }
            None => return outcome,
        }
    }
}
