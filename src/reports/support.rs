//! `GET /.well-known/matrix/support`: the backend's file, the operator's contacts and the report moderators.

use http::{Method, StatusCode};
use serde_json::{Value, json};

use super::{Reports, Settings};
use crate::{
    homeserver::Call,
    matrix::{Result, names::REPORT_ROLE},
    wire::{self, Response},
};

const BACKEND_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(5);

fn has_all_fields_of(other: &Value, contact: &Value) -> bool {
    let mut fields = contact.as_object().into_iter().flatten();
    fields.all(|(key, value)| other[key] == *value)
}

fn merge(backend: Option<Value>, settings: &Settings) -> Value {
    let mut file = backend.filter(Value::is_object).unwrap_or(json!({}));
    let mut contacts = file["contacts"].as_array().cloned().unwrap_or_default();
    let moderators = settings
        .moderators
        .iter()
        .map(|user| json!({ "role": REPORT_ROLE, "matrix_id": user }));
    let configured = settings.contacts.iter().map(|contact| json!(contact));
    for contact in configured.chain(moderators) {
        if !contacts
            .iter()
            .any(|other| has_all_fields_of(other, &contact))
        {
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
    /// Serves the support file. With nothing to add, it passes the request on.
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
        let backend = match tokio::time::timeout(BACKEND_TIMEOUT, homeserver.exchange(call)).await {
            Ok(Ok(reply)) if reply.status() == StatusCode::OK => {
                reply.json().ok().map(|file| file.to_value())
            }
            _ => None,
        };
        Ok(wire::ok(&merge(backend, &settings)))
    }
}
