//! What was reported, as pages show it.

use serde_json::Value;

use crate::reports::{Kind, Report};

/// Lets a template name a report.
pub trait Reported {
    /// As in "Message" or "User".
    fn what(&self) -> &'static str;
    /// A reported room's alias or name, where that is known, and otherwise the subject's ID.
    fn title(&self) -> &str;
}

impl Reported for Report {
    fn what(&self) -> &'static str {
        match self.kind {
            Kind::Event => "Message",
            Kind::Room => "Room",
            Kind::User => "User",
            Kind::Server => "Server",
        }
    }

    fn title(&self) -> &str {
        match &self.room_label {
            Some(label) if self.kind == Kind::Room && !label.trim().is_empty() => label,
            _ => self.subject(),
        }
    }
}

/// The content of a reported event, or of its latest edit.
pub struct Version {
    /// What the address of its file calls it.
    pub key: &'static str,
    pub heading: &'static str,
    pub body: Option<String>,
    /// The `mxc:` address of its file.
    pub file: Option<String>,
    pub is_image: bool,
    /// All of the content, since clients show more of it than `body`.
    pub json: String,
}

impl Version {
    fn of(key: &'static str, heading: &'static str, event: &Value, content: &Value) -> Self {
        let shown = content.get("m.new_content").filter(|_| key == "edit");
        let shown = shown.unwrap_or(content);
        let kind = event["type"].as_str().unwrap_or_default();
        Self {
            key,
            heading,
            body: shown["body"].as_str().map(str::to_owned),
            file: shown["url"].as_str().map(str::to_owned),
            is_image: shown["msgtype"] == "m.image"
                || ["m.sticker", "m.room.avatar"].contains(&kind),
            json: format!("{content:#}"),
        }
    }

    /// The event as it was sent, and then its latest edit if it had one when it was reported.
    pub fn all_of(event: &Value) -> Vec<Self> {
        let mut versions = vec![Self::of("sent", "As it was sent", event, &event["content"])];
        if let Some(edit) = event.get("latest_edit") {
            versions.push(Self::of("edit", "As it was last edited", event, edit));
        }
        versions
    }
}

/// Why there is nothing to show of a reported event, if that is so.
pub fn why_unreadable(event: Option<&Value>) -> Option<&'static str> {
    match event {
        None => Some("No copy of the reported message is kept."),
        Some(event) if event["encrypted"] == true => Some(
            "The message is encrypted, so the server cannot read it. A member of the room can read it in their client.",
        ),
        Some(event) if event["redacted"] == true => {
            Some("The message had been redacted before it was reported.")
        }
        Some(_) => None,
    }
}
