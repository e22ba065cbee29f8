//! The invites of one request, from a client or from another server.

use ruma_common::OwnedRoomId;
use serde::{Deserialize, Serialize};

/// The invites that one request asks for.
#[derive(Clone, Serialize, Deserialize)]
pub struct NewInvites {
    pub sender: String,
    /// It is `None` for a room that the request creates.
    pub room: Option<OwnedRoomId>,
    /// Distinct users, in the order in which Synapse invites them.
    pub invitees: Vec<String>,
}
