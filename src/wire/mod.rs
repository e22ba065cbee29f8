//! HTTP itself: bodies, their bounds, headers and connections to other servers.

#[cfg(any(fuzzing, test))]
pub mod against_hyper;
mod body;
mod budget;
mod connector;
mod describe;
mod forward_proxy;
mod framing;
pub mod gzip;
pub mod headers;
mod idle;
mod origin;
mod outbound;
mod pace;
mod pool;
mod public_address;
pub mod query;
#[cfg(any(fuzzing, test))]
mod scripted;
mod shares;
mod sources;
mod stream;
pub mod tls;
mod upstream;

use http::{HeaderValue, StatusCode, header};
use serde_json::Value;

pub use body::{Body, Request, Response};
pub use budget::{Budget, Overflow};
pub use origin::Origin;
pub use outbound::Outbound;
pub use pace::{Pace, ThreadPace};
pub use pool::Pool;
pub use shares::Client;
pub use sources::source_choices;
pub use stream::Stream;

use crate::matrix::Error;

/// A reply of the sidecar's own, with the CORS headers that Synapse sends.
pub fn reply(status: StatusCode, body: &Value) -> Response {
    let mut response = Response::new(body.to_string().into());
    *response.status_mut() = status;
    for (name, value) in [
        (header::CONTENT_TYPE, "application/json"),
        (header::CACHE_CONTROL, "no-cache, no-store, must-revalidate"),
        (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
        (
            header::ACCESS_CONTROL_ALLOW_METHODS,
            "GET, HEAD, POST, PUT, DELETE, OPTIONS",
        ),
        (
            header::ACCESS_CONTROL_ALLOW_HEADERS,
            "X-Requested-With, Content-Type, Authorization, Date",
        ),
        (
            header::ACCESS_CONTROL_EXPOSE_HEADERS,
            "Synapse-Trace-Id, Server",
        ),
    ] {
        response
            .headers_mut()
            .insert(name, HeaderValue::from_static(value));
    }
    response
}

/// A reply of the sidecar's own with the status 200.
pub fn ok(body: &Value) -> Response {
    reply(StatusCode::OK, body)
}

/// The reply to a browser's `OPTIONS`.
pub fn preflight() -> Response {
    let mut response = reply(StatusCode::NO_CONTENT, &Value::Null);
    response.headers_mut().remove(header::CONTENT_TYPE);
    response.map(|_| Body::Empty)
}

/// The Matrix error that a client gets for this failure.
pub fn error_reply(error: Error) -> Response {
    let wait = error.retry_after();
    let refusal = error.into_public();
    let mut response = reply(refusal.status, &refusal.body);
    if let Some(wait) = wait {
        response
            .headers_mut()
            .insert(header::RETRY_AFTER, (wait.as_secs() + 1).into());
    }
    response
}
