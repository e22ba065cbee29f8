//! `GET /.well-known/matrix/support`: the backend's file, the operator's contacts and the report moderators.

use http::{Method, StatusCode};
use serde_json::{Value, json};

use super::{Reports, Settings};
use crate::{
    homeserver::Call,
    matrix::{Result, names::REPORT_ROLE},
    wire::{self, Response},
};

const PATIENCE: std::time::Duration = std::time::Duration::from_secs(5);

fn merge(backend: Option<Value>, settings: &Settings) -> Value {
    let mut file = backend.filter(Value::is_object).unwrap_or(json!({}));
    let mut contacts = file["contacts"].as_array().cloned().unwrap_or_default();
    let moderators = settings
        .moderators
        .iter()
        .map(|user| json!({ "role": REPORT_ROLE, "matrix_id": user }));
    for contact in settings
        .contacts
        .iter()
        .map(|contact| json!(contact))
        .chain(moderators)
    {
        let says_the_same = |other: &Value| {
            contact
                .as_object()
                .into_iter()
                .flatten()
                .all(|(key, value)| other[key] == *value)
        };
        if !contacts.iter().any(says_the_same) {
            contacts.push(contact);
        }
    }
    file["contacts"] = contacts.into();
    if let Some(page) = &settings.support_page {
        file["support_page"] = page.as_str().into();
    }
    file
}

impl Reports {
    pub async fn support(&self, mut call: Call) -> Result<Response> {
        let (homeserver, settings) = (&self.context.homeserver, self.settings());
        if !self.is_on() && settings.contacts.is_empty() && settings.support_page.is_none() {
            return homeserver.forward(call.into_request()).await;
        }
        if call.method() == Method::OPTIONS {
            return Ok(wire::preflight());
        }
        call.ask_for_whole_reply();
        // People look for this file when the server is in trouble, so it does not depend on it.
        let reply = tokio::time::timeout(PATIENCE, homeserver.exchange(call))
            .await
            .ok()
            .and_then(Result::ok);
        let backend = reply
            .filter(|reply| reply.status() == StatusCode::OK)
            .and_then(|reply| Some(reply.json().ok()?.to_value()));
        Ok(wire::ok(&merge(backend, &settings)))
    }
}
