//! Accounts: the routes that suspend and lock them, and the upkeep of the sidecar's own.

mod restrictions;
mod upkeep;

pub use restrictions::{CAPABILITIES, FLAGS, Restriction, answer};
pub use upkeep::start_upkeep;
