//! What was decided about an event, as it is stored. A verdict holds none of the event's text.

use ruma_common::OwnedRoomId;
use serde::{Deserialize, Serialize};

use super::detect::{Finding, Reason};
use crate::sender_rules::Listing;

/// What was decided about an event on which a detector fired. Up to 250,000 of these are in
/// memory, so what few of them have is boxed.
#[derive(Clone, Serialize, Deserialize)]
pub struct Verdict {
    pub room: OwnedRoomId,
    /// When the event arrived.
    pub at: i64,
    /// The detector that fired. It is `None` if the event notifies all the same, as when its sender
    /// is exempt, a lookup failed or a moderator has undone the verdict.
    pub reason: Option<Reason>,
    /// The users whom it notifies all the same. A later change of power or settings leaves this as it is.
    pub spared: Vec<String>,
    /// Present where the event is spam for these users alone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub only_for: Option<Vec<String>>,
    /// Earlier releases stored no sender, and none of the fields below.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sender: Option<Box<str>>,
    /// What the detector counted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub count: Option<u32>,
    /// The detector's limit at the time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub limit: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub listing: Option<Box<Listing>>,
    /// Present where the event is an invite, which is spam for this user alone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub invitee: Option<Box<str>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub undone: Option<Box<Undone>>,
}

/// A moderator's decision that an event was no spam.
#[derive(Clone, Serialize, Deserialize)]
pub struct Undone {
    pub by: String,
    pub at: i64,
    /// The detector that had fired.
    pub reason: Reason,
}

impl Verdict {
    /// A verdict that lets the event notify everyone.
    pub fn notifying(room: OwnedRoomId, sender: &str, at: i64) -> Self {
        Self {
            room,
            at,
            reason: None,
            spared: Vec::new(),
            only_for: None,
            sender: Some(sender.into()),
            count: None,
            limit: None,
            listing: None,
            invitee: None,
            undone: None,
        }
    }

    /// Makes the event spam, for this reason.
    pub fn set_finding(&mut self, finding: Finding) {
        self.reason = Some(finding.reason());
        match finding {
            Finding::Listed(listing) => self.listing = Some(Box::new(listing)),
            Finding::OverLimit { count, limit, .. } => {
                self.count = count.try_into().ok();
                self.limit = limit.try_into().ok();
            }
        }
    }

    /// Whether the event must not notify this user.
    pub fn silences(&self, user: &str) -> bool {
        let lists_user = |users: &Vec<String>| users.iter().any(|other| other == user);
        self.reason.is_some()
            && !self.is_from(user)
            && !lists_user(&self.spared)
            && self.only_for.as_ref().is_none_or(lists_user)
            && self
                .invitee
                .as_deref()
                .is_none_or(|invitee| invitee == user)
    }

    /// Whether this user is known to have sent the event.
    pub fn is_from(&self, user: &str) -> bool {
        self.sender.as_deref() == Some(user)
    }

    /// The detector that silenced the event, even if that has been undone since.
    pub fn detector(&self) -> Option<Reason> {
        self.reason
            .or(self.undone.as_ref().map(|undone| undone.reason))
    }
}
