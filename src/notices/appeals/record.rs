//! What the store holds about a lift, which is the moment for which a suspension is taken off a
//! user so that Synapse accepts their appeal.

use serde::{Deserialize, Serialize};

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
