//! The console, over HTTP.

mod acting;
mod browser;
mod cases;
mod hostile;
mod listener;
mod roles;
mod scene;
mod sessions;
mod signing_in;
