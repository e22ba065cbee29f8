//! The `[notices]` table of the configuration. `docs/configuration.md` says what each key means.

use ruma_common::{MxcUri, OwnedUserId};

use crate::config::{Section, values};
use crate::matrix::names::Naming;

/// The validated settings.
#[derive(Debug)]
pub struct Settings {
    pub senders: Vec<OwnedUserId>,
    /// `None` stands for the server's moderators.
    pub staff: Option<Vec<OwnedUserId>>,
    pub auto_join: bool,
    /// `None` stands for a name that holds the server's.
    pub display_name: Option<String>,
    pub avatar_url: Option<String>,
    pub appeals: bool,
    pub encrypt: bool,
    pub refuse_media: bool,
    pub messages_per_minute: usize,
    pub refuse_federated_invites: bool,
    pub leave_rules_everywhere: bool,
    pub naming: Naming,
}

impl Settings {
    /// Reads the settings. Problems are noted in the section.
    pub fn read(section: &Section) -> Self {
        let staff = section.list("staff", values::user);
        Self {
            senders: section.list("senders", values::user),
            staff: section.has("staff").then_some(staff),
            auto_join: section.flag("auto_join", true),
            display_name: section.text("display_name", display_name),
            avatar_url: section.text("avatar_url", avatar_url),
            appeals: section.flag("appeals", false),
            encrypt: section.flag("encrypt", true),
            refuse_media: section.flag("refuse_media", false),
            messages_per_minute: section.number("messages_per_minute", 20, 1..=10_000),
            refuse_federated_invites: section.flag("refuse_federated_invites", false),
            leave_rules_everywhere: section.flag("leave_rules_everywhere", false),
            naming: section.naming(),
        }
    }
}

fn display_name(text: &str) -> Result<String, String> {
    if text.trim().is_empty() || text.chars().count() > 256 || text.contains(char::is_control) {
        return Err("must be one line of 1 to 256 characters".into());
    }
    Ok(text.to_owned())
}

fn avatar_url(text: &str) -> Result<String, String> {
    if !<&MxcUri>::from(text).is_valid() || text.len() > 1000 {
        return Err(
            "must be the address of an uploaded image, as in \"mxc://example.org/abc\"".into(),
        );
    }
    Ok(text.to_owned())
}
