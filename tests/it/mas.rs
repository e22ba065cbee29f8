//! A real Synapse that has handed its logins to Matrix Authentication Service (MAS). MAS itself is
//! the stand-in in `harness/mas.rs`, and users' tokens change every few seconds.

mod acting;
mod admins;
mod console;
mod locks;
mod main_tests;
mod service_token;
mod setting_up;
mod token_refresh;

use crate::harness::*;

/// A sidecar that has no application service.
fn without_appservice(settings: &str) -> Sidecar {
    let synapse = &under_mas().synapse;
    let service = synapse.register(&unique("service"), true);
    Sidecar::configure(&synapse.url, service, settings).booted()
}

/// A new account whose lasting token has just these scopes.
fn account_with_scopes(synapse: &Synapse, scopes: &[&str]) -> User {
    let user = synapse.register(&unique("service"), false);
    user.with_token(&synapse.mas().lasting_token(user.localpart(), scopes))
}
