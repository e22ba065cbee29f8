//! The name and the first message of a report room, for clients that do not know its type.
//! Users and other servers choose the reason, names and IDs in them, so all of those stay text.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use super::mixin::{Kind, Mixin};

const THANKS: &str =
    "Thank you for your report. The moderators will tell you the outcome in this room.";
/// A longer ID is cut and gets no link, so that the message always fits in an event.
const MAX_ID_BYTES: usize = 1024;
/// For each of the two parts of a room's name, which may have 255 bytes.
const MAX_NAME_PART_BYTES: usize = 100;
const ESCAPED_IN_LINKS: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// What the name and the message are made from.
pub struct Summary<'a> {
    pub mixin: &'a Mixin,
    pub reporter: &'a str,
    /// The alias or name of the reported room, if the reporter may know it.
    pub room_label: Option<&'a str>,
    /// How many other users have reported the same subject, if the reporter may know it.
    pub other_reports: Option<usize>,
    /// This server, through which a client can find a linked room.
    pub server: &'a str,
}

/// Text for an HTML body. A word joiner after each `@` and `:` keeps it from becoming a mention, a
/// pill or a link.
fn inert_html(text: &str) -> String {
    let mut html = String::new();
    for character in text.chars() {
        match character {
            '&' => html.push_str("&amp;"),
            '<' => html.push_str("&lt;"),
            '>' => html.push_str("&gt;"),
            '"' => html.push_str("&quot;"),
            '\n' => html.push_str("<br>"),
            '@' | ':' => html.extend([character, '\u{2060}']),
            _ if character.is_control() => html.push(' '),
            _ => html.push(character),
        }
    }
    html
}

/// Text of a bounded length, which neither breaks a line nor turns its direction.
pub fn one_line(text: &str, max_bytes: usize) -> String {
    let mut line = String::new();
    for character in text.chars() {
        let is_unsafe = character.is_control()
            || matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        let shown = if is_unsafe { '\u{fffd}' } else { character };
        if line.len() + shown.len_utf8() > max_bytes {
            line.push('…');
            break;
        }
        line.push(shown);
    }
    line
}

/// A `matrix.to` link to a user, a room, or an event in a room.
pub fn link(ids: &[&str], via: Option<&str>) -> Option<String> {
    let mut url = "https://matrix.to/#".to_owned();
    for id in ids {
        if id.len() > MAX_ID_BYTES {
            return None;
        }
        url += &format!("/{}", utf8_percent_encode(id, ESCAPED_IN_LINKS));
    }
    if let Some(server) = via {
        url += &format!("?via={}", utf8_percent_encode(server, ESCAPED_IN_LINKS));
    }
    Some(url)
}

/// A message in both of its forms.
#[derive(Default)]
struct Message {
    plain: String,
    html: String,
}

impl Message {
    fn add_sentence(&mut self, sentence: &str) {
        self.plain += &format!("{sentence}\n");
        self.html += &format!("{sentence}<br>");
    }

    fn add_id(&mut self, label: &str, id: &str, link: Option<String>) {
        let id = one_line(id, MAX_ID_BYTES).replace(char::is_whitespace, "\u{fffd}");
        let code = format!("<code>{}</code>", inert_html(&id).replace('\u{2060}', ""));
        if let Some(url) = link {
            self.plain += &format!("{label}: {id} ({url})\n");
            self.html += &format!("{label}: <a href=\"{url}\">{code}</a><br>");
        } else {
            self.plain += &format!("{label}: {id}\n");
            self.html += &format!("{label}: {code}<br>");
        }
    }
}

/// The first message where Synapse has refused the full one. It holds nothing that a user chose.
pub fn message_without_details() -> Value {
    let body = format!(
        "{THANKS}\nThe server refused to show its details here. Moderators can read them with `astrocyte report show`."
    );
    json!({ "msgtype": "m.text", "body": body, "m.mentions": {} })
}

impl Summary<'_> {
    /// The room's name, which says who or what was reported, and where.
    pub fn room_name(&self) -> String {
        let mixin = self.mixin;
        let who = one_line(mixin.subject(), MAX_NAME_PART_BYTES);
        let place = match self.room_label {
            // The quotes keep a room's name from reading as the server's own words.
            Some(label) => {
                let label = label.replace(['“', '”', '"'], "'");
                Some(format!("“{}”", one_line(&label, MAX_NAME_PART_BYTES)))
            }
            None => mixin
                .room()
                .map(|room| one_line(room.as_str(), MAX_NAME_PART_BYTES)),
        };
        let what = match mixin.kind {
            Kind::Event => format!("message from {who}"),
            Kind::User => who,
            Kind::Server => format!("server {who}"),
            Kind::Room => return format!("Report: room {}", place.unwrap_or(who)),
        };
        match place {
            Some(place) => format!("Report: {what} in {place}"),
            None => format!("Report: {what}"),
        }
    }

    /// The content of the room's first message.
    pub fn message(&self) -> Value {
        let mixin = self.mixin;
        let entity = mixin.entity.as_str();
        let room = mixin.room_id.as_ref().map(|room| room.as_str());
        let via = Some(self.server);
        let entity_link = match mixin.kind {
            Kind::Event => room.and_then(|room| link(&[room, entity], via)),
            Kind::Room => link(&[entity], via),
            Kind::User => link(&[entity], None),
            Kind::Server => None,
        };

        let mut message = Message::default();
        message.add_sentence(THANKS);
        message.add_id("Reported by", self.reporter, None);
        message.add_id(
            &format!("Reported {}", mixin.kind.name()),
            entity,
            entity_link,
        );
        if let Some(sender) = &mixin.sender {
            message.add_id("Sent by", sender, link(&[sender.as_str()], None));
        }
        if let Some(room) = room {
            message.add_id("In room", room, link(&[room], via));
        }
        let noun = if mixin.kind == Kind::Event {
            "user"
        } else {
            mixin.kind.name()
        };
        if let Some(count) = self.other_reports {
            message.add_sentence(&match count {
                0 => format!("No other report names this {noun}."),
                1 => format!("1 other report names this {noun}."),
                count => format!("{count} other reports name this {noun}."),
            });
        }

        let Message {
            mut plain,
            mut html,
        } = message;
        // The plain body is what notifications show, and it has no spoilers.
        if mixin.reason.is_empty() {
            plain += "No reason was given.";
            html += "No reason was given.";
        } else {
            plain += "Reason: [Spoiler]";
            html += &format!(
                "Reason: <span data-mx-spoiler>{}</span>",
                inert_html(&mixin.reason)
            );
        }
        json!({ "msgtype": "m.text", "body": plain, "format": "org.matrix.custom.html", "formatted_body": html, "m.mentions": {} })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::json::testing::seeded(256))]

        #[test]
        fn users_text_adds_no_markup(text in "([<>&\"\n \u{202e}]|@room|</span>|<a href=x>){1,60}") {
            let mixin = Mixin { kind: Kind::User, entity: text.replace('@', ""), reason: text.clone(), room_id: None, sender: None };
            let summary = Summary { mixin: &mixin, reporter: "@r:x", room_label: Some(&text), other_reports: Some(0), server: "x" };
            let html = summary.message()["formatted_body"].as_str().unwrap().replace("<br>", "");
            prop_assert_eq!((html.matches('<').count(), html.matches('>').count(), html.matches('"').count()), (8, 8, 2));
            prop_assert!(!html.contains("@room"));
            let name = summary.room_name();
            let is_one_line = !name.contains(['\n', '\u{202e}']);
            prop_assert!(name.len() <= 255 && is_one_line);
        }
    }
}
