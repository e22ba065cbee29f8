//! The `[notices]` table of the configuration. `docs/configuration.md` says what each key means.

use ruma_common::OwnedUserId;

use crate::config::{Section, values};

/// The validated settings.
#[derive(Debug)]
pub struct Settings {
    pub senders: Vec<OwnedUserId>,
    pub appeals: bool,
    pub encrypt: bool,
    pub refuse_media: bool,
    pub messages_per_minute: usize,
    pub refuse_federated_invites: bool,
    pub leave_rules_everywhere: bool,
    pub stable_names: bool,
}

impl Settings {
    /// Reads the settings. Problems are noted in the section.
    pub fn read(section: &Section) -> Self {
        Self {
            senders: section.list("senders", values::user),
            appeals: section.flag("appeals", false),
            encrypt: section.flag("encrypt", true),
            refuse_media: section.flag("refuse_media", false),
            messages_per_minute: section.number("messages_per_minute", 20, 1..=10_000),
            refuse_federated_invites: section.flag("refuse_federated_invites", false),
            leave_rules_everywhere: section.flag("leave_rules_everywhere", false),
            stable_names: section.flag("stable_names", false),
        }
    }
}
