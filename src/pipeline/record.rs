//! The `record` phase, in which every request ends. An error becomes a Matrix reply, and the
//! outcome is counted and logged.

use std::time::Instant;

use crate::{
    context::Context,
    endpoint::Endpoint,
    matrix::{Error, Result},
    wire::{self, Request, Response, headers::X_FORWARDED_FOR},
};

/// What is kept of a request for its metrics and its line in the access log.
pub struct Record {
    started: Instant,
    label: &'static str,
    access: Option<Box<Access>>,
}

struct Access {
    method: http::Method,
    path: String,
    room: Option<String>,
    client: String,
}

/// As much of a path as names its route. Later segments and the query can hold secrets.
fn route_of(path: &str) -> String {
    let is_api = path.starts_with("/_matrix/") || path.starts_with("/_synapse/admin/");
    path.split('/')
        .take(if is_api { 5 } else { 4 })
        .collect::<Vec<_>>()
        .join("/")
        .chars()
        .take(100)
        .collect()
}

impl Record {
    /// Starts the request's clock.
    pub fn begin(context: &Context, endpoint: &Endpoint, request: &Request) -> Self {
        let access = context.config().log.access.then(|| {
            let client = request
                .headers()
                .get(X_FORWARDED_FOR)
                .and_then(|value| value.to_str().ok())
                .unwrap_or_default();
            let room = endpoint.room.as_ref().map(ToString::to_string);
            Box::new(Access {
                method: request.method().clone(),
                path: route_of(request.uri().path()),
                room,
                client: client.into(),
            })
        });
        Self {
            started: Instant::now(),
            label: endpoint.action.label(),
            access,
        }
    }

    /// Counts and logs the outcome, and makes it a reply.
    pub fn end(self, context: &Context, outcome: Result<Response>) -> Response {
        let (metrics, endpoint) = (&context.metrics, self.label);
        let response = outcome.unwrap_or_else(|error| {
            let fault = match error {
                Error::Refused(_) => "caller",
                Error::ServiceRefused(_) | Error::Upstream(_) => "upstream",
                Error::Store(_) => "store",
                Error::Busy(_) => "limit",
            };
            metrics.error(fault);
            if fault != "caller" {
                tracing::warn!(endpoint, %error, "a request failed");
            }
            wire::error_reply(error)
        });
        let elapsed = self.started.elapsed();
        metrics.request(endpoint, response.status(), elapsed);
        if let Some(Access {
            method,
            path,
            room,
            client,
        }) = self.access.map(|access| *access)
        {
            let (status, ms) = (response.status().as_u16(), elapsed.as_millis() as u64);
            tracing::info!(target: "astrocyte::access", client, method = method.as_str(), path, endpoint, room, status, ms, "request");
        }
        response
    }
}
