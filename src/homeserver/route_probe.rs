//! The request with which `astrocyte doctor` finds out whether a route leads through the sidecar.
//!
//! A proxy in front routes by method and path, so the probe has the real ones. It carries no token,
//! so Synapse refuses one that goes round.

use http::HeaderName;
use serde_json::{Value, json};

use crate::wire::{self, Request, Response};

/// The header that marks a request as a probe.
pub static HEADER: HeaderName = HeaderName::from_static("x-astrocyte-probe");
const KEY: &str = "org.astrocyte.probe";

/// The sidecar's reply to a probe, or `None` for any other request.
pub fn answer(request: &Request) -> Option<Response> {
    request
        .headers()
        .contains_key(&HEADER)
        .then(|| wire::ok(&json!({ KEY: true })))
}

/// Whether a reply's body is the one that `answer` gives.
pub fn is_answer(body: &Value) -> bool {
    body[KEY] == true
}
