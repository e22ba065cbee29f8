//! A real Synapse that has handed its logins to Matrix Authentication Service (MAS). MAS itself is
//! the stand-in in `harness/mas.rs`, and users' tokens change every few seconds.

mod acting;
mod main_tests;

use crate::harness::*;

/// A sidecar that has no application service.
fn without_appservice(settings: &str) -> Sidecar {
    let synapse = &under_mas().synapse;
    let service = synapse.register(&unique("service"), true);
    Sidecar::configure(&synapse.url, service, settings).booted()
}
