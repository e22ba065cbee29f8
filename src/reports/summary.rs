//! The message that opens a report room, for clients that do not know its type.

use serde_json::{Value, json};

use super::mixin::Mixin;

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

/// An ID on one line. Other servers choose these, so they are as untrusted as the reason.
fn identifier(id: &str) -> (String, String) {
    let plain: String = id
        .chars()
        .map(|it| {
            if it.is_control() || it.is_whitespace() {
                '\u{fffd}'
            } else {
                it
            }
        })
        .collect();
    let html = format!(
        "<code>{}</code>",
        inert_html(&plain).replace('\u{2060}', "")
    );
    (plain, html)
}

/// The content of the room's first message.
pub fn summary(mixin: &Mixin, reporter: &str) -> Value {
    let facts = [
        ("Reported by".to_owned(), Some(reporter)),
        (
            format!("Reported {}", mixin.kind.name()),
            Some(mixin.entity.as_str()),
        ),
        ("Sent by".to_owned(), mixin.sender.as_deref()),
        (
            "In room".to_owned(),
            mixin.room_id.as_ref().map(|room| room.as_str()),
        ),
    ];
    let (mut plain, mut html) = (String::new(), String::new());
    for (label, (id, id_html)) in facts
        .iter()
        .filter_map(|(label, id)| Some((label, identifier((*id)?))))
    {
        plain += &format!("{label}: {id}\n");
        html += &format!("{label}: {id_html}<br>");
    }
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

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::reports::mixin::Kind;

    proptest! {
        #![proptest_config(crate::json::testing::seeded(256))]

        #[test]
        fn users_text_adds_no_markup(text in "([<>&\"\n ]|@room|</span>|<a href=x>){1,12}") {
            let mixin = Mixin { kind: Kind::User, entity: text.replace('@', ""), reason: text, room_id: None, sender: None };
            let html = summary(&mixin, "@r:x")["formatted_body"].as_str().unwrap().replace("<br>", "");
            prop_assert_eq!((html.matches('<').count(), html.matches('>').count()), (6, 6));
            prop_assert!(!html.contains("@room"));
        }
    }
}
