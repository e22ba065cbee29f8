//! What the store holds about a lift, which is the moment for which a suspension is taken off a
//! user so that Synapse accepts their appeal.

use serde::{Deserialize, Serialize};

use crate::matrix::{MINUTE_MS, now_ms};

/// A lift that is under way, stored under the user's ID.
#[derive(Clone, Serialize, Deserialize)]
pub struct Lift {
    /// A random ID of the task that is responsible for ending the lift.
    pub owner: String,
    /// When any replica may take the lift over, unless its owner has renewed it.
    pub until: i64,
    /// Whether Synapse may have been told to lift. Until then there is nothing to put back.
    pub lifted: bool,
}

/// A user who has had a lift lately, so that a worker of Synapse's may still take them for free.
#[derive(Clone, Serialize, Deserialize)]
pub struct RecentLift {
    /// When the user was last known to have no delayed events, at the start of a lift.
    pub at: i64,
}

impl RecentLift {
    /// Whether every worker that still serves requests must have heard that the suspension is back.
    pub fn is_over(&self) -> bool {
        now_ms() - self.at > 10 * MINUTE_MS
    }
}
