//! What is kept of an event while it is in a window.

use std::collections::BTreeSet;

use foldhash::HashSet;
use ruma_common::OwnedRoomId;
use serde::{Deserialize, Serialize};

use crate::suppression::{fingerprint::hash, link_text::LinkText};

/// This is above the highest limit that the settings allow.
const MAX_MENTIONED: usize = 501;

/// What the windows keep of an event. Users and text are hashed, the same way on every replica.
#[derive(Clone, Serialize, Deserialize)]
pub struct EventSummary {
    pub sender: String,
    pub room: OwnedRoomId,
    pub counts_as_traffic: bool,
    pub fingerprint: Option<u64>,
    pub mentioned: Vec<u32>,
    #[serde(default)]
    pub has_room_mention: bool,
    /// Present for a message with a link whose sender seems to have just joined.
    #[serde(default)]
    pub link_text: Option<LinkText>,
    /// The most members that its text can name, while that is among the `unsearched_texts`.
    #[serde(skip)]
    pub unsearched_names: usize,
}

impl EventSummary {
    /// Whether it mentions anyone, or has a text that could.
    pub fn may_mention(&self) -> bool {
        !self.mentioned.is_empty() || self.unsearched_names > 0
    }
}

/// A user, as `EventSummary::mentioned` holds them.
pub fn hash_user(user: &str) -> u32 {
    hash(user) as u32
}

/// The value of `EventSummary::mentioned` for these users.
pub fn hash_users(users: &BTreeSet<String>) -> Vec<u32> {
    users
        .iter()
        .take(MAX_MENTIONED)
        .map(|user| hash_user(user))
        .collect()
}

/// The distinct users that an event and these earlier ones mention. It is zero if the event itself
/// mentions nobody.
pub fn count_mentioned<'a>(
    event: &'a EventSummary,
    earlier: impl Iterator<Item = &'a EventSummary>,
) -> usize {
    let mut mentioned = HashSet::from_iter(&event.mentioned);
    for other in earlier {
        if !(1..MAX_MENTIONED).contains(&mentioned.len()) {
            break;
        }
        mentioned.extend(&other.mentioned);
    }
    mentioned.len()
}
