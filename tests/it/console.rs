//! The console, over HTTP.

mod acting;
pub mod browser;
mod cases;
mod hostile;
mod listener;
mod roles;
pub mod scene;
mod sessions;
mod signing_in;
