//! What was reported, as pages show it.

use serde_json::Value;

use crate::{
    console::text::MAX_SHOWN,
    matrix::{DisplayedText, displayed_texts},
    reports::{Kind, Redaction, Report},
};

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

/// What sort of event is reported.
pub struct EventKind {
    pub event_type: String,
    pub msgtype: Option<String>,
    pub is_state: bool,
    pub state_key: String,
    pub redaction: Redaction,
}

impl EventKind {
    /// Reads it from the copy of the event.
    pub fn of(event: &Value) -> Self {
        let text = |value: &Value| value.as_str().map(str::to_owned);
        Self {
            event_type: text(&event["type"]).unwrap_or_default(),
            msgtype: text(&event["content"]["msgtype"]),
            is_state: event["state_key"].is_string(),
            state_key: text(&event["state_key"]).unwrap_or_default(),
            redaction: Redaction::of(event),
        }
    }
}

/// A file that a client would display or offer.
pub struct File {
    /// What the console's address for it calls it.
    pub key: String,
    pub name: &'static str,
    /// Its `mxc:` address.
    pub address: String,
    pub is_image: bool,
}

/// The files of a content, and those of the edit that it is. A thumbnail need not show its file.
fn files_of(version: &str, event_type: &str, content: &Value) -> Vec<File> {
    let mut files = Vec::<File>::new();
    let mut contents = [content, &content["m.new_content"]];
    if version == "edit" {
        contents.reverse();
    }
    for content in contents {
        let is_image =
            content["msgtype"] == "m.image" || ["m.sticker", "m.room.avatar"].contains(&event_type);
        for (address, name, is_image) in [
            (
                &content["url"],
                if is_image { "image" } else { "file" },
                is_image,
            ),
            (&content["info"]["thumbnail_url"], "thumbnail", true),
            (&content["avatar_url"], "avatar", true),
        ] {
            if let Some(address) = address.as_str()
                && files.iter().all(|file| file.address != address)
            {
                let key = match files.len() {
                    0 => version.to_owned(),
                    number => format!("{version}-{number}"),
                };
                let address = address.to_owned();
                files.push(File {
                    key,
                    name,
                    address,
                    is_image,
                });
            }
        }
    }
    files
}

/// The content of a reported event, or of its latest edit.
pub struct Version {
    pub heading: &'static str,
    pub texts: Vec<DisplayedText>,
    pub files: Vec<File>,
    /// All of the content, for what only some client would display.
    pub json: String,
}

impl Version {
    fn of(key: &str, heading: &'static str, event: &Value, content: &Value) -> Self {
        let mut json = format!("{content:#}");
        // The indentation must not push anything off the page.
        if json.len() > MAX_SHOWN {
            json = content.to_string();
        }
        let mut texts = displayed_texts(content);
        if key == "edit" {
            texts.sort_by_key(|text| !text.is_in_edit);
        }
        Self {
            heading,
            texts,
            files: files_of(key, event["type"].as_str().unwrap_or_default(), content),
            json,
        }
    }

    /// Whether any of its files can be shown on the page.
    pub fn has_image(&self) -> bool {
        self.files.iter().any(|file| file.is_image)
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
