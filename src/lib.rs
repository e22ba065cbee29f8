//! A reverse proxy that adds four Matrix trust and safety proposals to an unmodified Synapse.
//!
//! The product is the `astrocyte` program. `docs/architecture.md` is the map of this crate.

mod accounts;
mod app;
mod blocking;
mod cli;
mod config;
mod console;
mod context;
mod diagnosis;
mod endpoint;
#[cfg(any(fuzzing, test))]
pub mod fuzz;
mod homeserver;
mod json;
mod matrix;
mod metrics;
mod moderators;
mod notices;
mod notifier;
mod pipeline;
mod policy;
mod reports;
mod rewrite;
mod room_blocks;
mod room_roles;
mod sender_rules;
mod server;
mod store;
mod suppression;
mod wire;

pub use cli::run;
