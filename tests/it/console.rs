//! The console, over HTTP.

mod acting;
pub mod browser;
mod cases;
pub mod closing;
mod evidence;
mod hostile;
mod listener;
mod parties;
mod roles;
pub mod scene;
mod sessions;
mod signing_in;
