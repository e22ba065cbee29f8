//! A client's request while the sidecar looks at it.

use std::{borrow::Cow, sync::Arc, time::Duration};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use parking_lot::Mutex;
use serde_json::{Map, Value};

use super::Credentials;
use crate::{
    json::Json,
    matrix::{Error, Result},
    wire::{Body, Budget, Client, Overflow, Request, gzip, query},
};

/// A body that keeps arriving gets this long in all, so that it cannot hold its memory for ever.
const MAX_BODY_TIME: Duration = Duration::from_secs(15 * 60);

type Work = Box<dyn FnOnce() + Send>;

/// The work that waits for Synapse to accept a request. It travels in the request's extensions.
#[derive(Clone, Default)]
pub(super) struct OnceAccepted(Arc<Mutex<Vec<Work>>>);

impl OnceAccepted {
    pub(super) fn run(self) {
        for work in std::mem::take(&mut *self.0.lock()) {
            work();
        }
    }
}

/// A request whose body can be read, within the limits on memory and time, and still be forwarded.
pub struct Call {
    request: Box<Request>,
    budget: Budget,
    body_timeout: Duration,
    /// Why the body could not be read. What is left of it must then never be forwarded.
    unreadable: Option<Error>,
}

impl Call {
    pub(super) fn new(request: Box<Request>, budget: Budget, body_timeout: Duration) -> Self {
        Self {
            request,
            budget,
            body_timeout,
            unreadable: None,
        }
    }

    /// The request's method.
    pub fn method(&self) -> &Method {
        self.request.method()
    }

    /// The request's path and query.
    pub fn uri(&self) -> &http::Uri {
        self.request.uri()
    }

    /// The request's headers.
    pub fn headers(&self) -> &HeaderMap {
        self.request.headers()
    }

    /// The address and the token by which its share of memory is counted.
    pub fn client(&self) -> Client {
        Client::of(self.headers(), self.uri())
    }

    /// The decoded value of a parameter in the query.
    pub fn parameter(&self, name: &str) -> Option<Cow<'_, str>> {
        query::parameter(self.uri().query()?, name)
    }

    /// Puts a parameter first in the query, where Synapse prefers it to any other of its name.
    pub fn override_parameter(&mut self, pair: &str) {
        let uri = format!(
            "{}?{pair}&{}",
            self.uri().path(),
            self.uri().query().unwrap_or_default()
        );
        if let Ok(uri) = uri.parse() {
            *self.request.uri_mut() = uri;
        }
    }

    /// The whole body. It is still forwarded byte for byte.
    pub async fn body(&mut self) -> Result<Bytes> {
        if let Some(error) = &self.unreadable {
            return Err(error.clone());
        }
        if let Body::Whole(bytes) = self.request.body() {
            return Ok(bytes.clone());
        }
        let budget = self.budget.for_request_of(self.client());
        let reading = budget.collect_unless_stalled(
            std::mem::take(self.request.body_mut()),
            Some(self.body_timeout),
        );
        let error = match tokio::time::timeout(MAX_BODY_TIME.max(self.body_timeout), reading).await
        {
            Ok(Ok(bytes)) => {
                *self.request.body_mut() = bytes.clone().into();
                return Ok(bytes);
            }
            Ok(Err(Overflow::TooLarge(limit))) => Error::refused(
                StatusCode::PAYLOAD_TOO_LARGE,
                "M_TOO_LARGE",
                format!("The body is larger than {limit} bytes."),
            ),
            Ok(Err(Overflow::NoRoom)) => {
                Error::Busy("The server is holding too many large requests. Try again.")
            }
            Ok(Err(Overflow::OverShare)) => Error::Busy(
                "The server is holding too many large requests of this client. Try again.",
            ),
            Ok(Err(Overflow::Broken(_))) => Error::refused(
                StatusCode::BAD_REQUEST,
                "M_UNKNOWN",
                "The body was cut short.",
            ),
            Ok(Err(Overflow::Stalled)) | Err(_) => Error::refused(
                StatusCode::REQUEST_TIMEOUT,
                "M_UNKNOWN",
                "The body took too long to arrive.",
            ),
        };
        Err(self.unreadable.insert(error).clone())
    }

    /// The body as a tree, for the few requests that are rebuilt. No body counts as `{}`.
    pub async fn object(&mut self) -> Result<Map<String, Value>> {
        let body = self.body().await?;
        if body.is_empty() {
            Ok(Map::new())
        } else {
            serde_json::from_slice(&body).map_err(|_| Error::not_json())
        }
    }

    /// A true-or-false member of the body.
    pub async fn flag(&mut self, key: &str, default: Option<bool>) -> Result<bool> {
        let value = self
            .object()
            .await?
            .get(key)
            .map_or(default, Value::as_bool);
        value.ok_or_else(|| Error::bad_json(format!("`{key}` must be true or false.")))
    }

    /// A string member of the body, read as Synapse's parser would.
    pub async fn text(&mut self, key: &str) -> Result<Option<String>> {
        let body = self.body().await?;
        let object = Json::parse(&body)
            .ok()
            .filter(|json| json.is_object())
            .ok_or_else(Error::not_json)?;
        Ok(object.text(key).map(Cow::into_owned))
    }

    /// Replaces the body that will be forwarded.
    pub fn set_body(&mut self, body: impl Into<Bytes>) {
        self.request.headers_mut().remove(header::CONTENT_LENGTH);
        *self.request.body_mut() = body.into().into();
    }

    /// Everything that Synapse will read to tell who is calling.
    pub async fn credentials(&mut self) -> Result<Credentials> {
        let form = self.form().await?;
        Credentials::of(self.headers(), self.uri(), &form)
    }

    /// Whether Synapse may see this parameter, in the query or in a form.
    pub async fn has_argument(&mut self, name: &str) -> Result<bool> {
        let form = self.form().await?;
        Ok(self.parameter(name).is_some() || query::parameter(&form, name).is_some())
    }

    /// The body, where Synapse may read parameters from it.
    async fn form(&mut self) -> Result<Bytes> {
        match Credentials::may_be_in_body(self.method(), self.headers()) {
            true => Box::pin(self.body()).await,
            false => Ok(Bytes::new()),
        }
    }

    /// Runs `work`, which must not block, if the request is forwarded and is a success.
    pub fn once_accepted(&mut self, work: impl FnOnce() + Send + 'static) {
        let extensions = self.request.extensions_mut();
        let waiting = extensions.get_or_insert_default::<OnceAccepted>();
        waiting.0.lock().push(Box::new(work));
    }

    /// Makes a `HEAD` or a conditional request fetch the body.
    pub fn ask_for_whole_reply(&mut self) {
        *self.request.method_mut() = Method::GET;
        for name in [header::IF_NONE_MATCH, header::IF_MODIFIED_SINCE] {
            self.request.headers_mut().remove(name);
        }
    }

    /// The request, ready to be forwarded.
    pub fn into_request(self) -> Box<Request> {
        self.request
    }

    /// The request, asking for a reply in an encoding that the sidecar can read.
    pub fn for_inspection(mut self) -> Box<Request> {
        let headers = self.request.headers_mut();
        if gzip::is_accepted(headers) {
            headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
        } else {
            headers.remove(header::ACCEPT_ENCODING);
        }
        // Part of a reply could not be inspected.
        headers.remove(header::RANGE);
        self.request
    }
}
