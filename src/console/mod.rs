//! The moderators' console: pages and forms over the same functions as the commands.
//!
//! `serve` takes a request through the checks that all pages share, and is the place to start
//! reading. `routes` says who may use each page, and `pages` has one file for each. `access` asks
//! Synapse who a person is, and `sessions` remembers them. The HTML is in `templates`, where `text`
//! keeps what users wrote inert.

mod access;
mod browser;
mod form;
mod frame;
mod pages;
mod reply;
mod routes;
mod secret;
mod serve;
mod sessions;
mod text;
mod visit;

pub use serve::Console;
