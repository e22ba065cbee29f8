//! What makes two messages the same: everything that their reader would see.

use crate::{json::Json, matrix::names::MESSAGE};

/// A hash that is the same on every replica.
pub fn hash(text: &str) -> u64 {
    let digest = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, text.as_bytes());
    digest
        .as_ref()
        .first_chunk()
        .map_or(0, |bytes| u64::from_le_bytes(*bytes))
}

/// Members of the content that clients show beside the text: a place, a poll, and the person for
/// whom a bridge is speaking.
const SHOWN_BESIDE_TEXT: [&str; 6] = [
    "geo_uri",
    "org.matrix.msc3488.location",
    "m.poll",
    "org.matrix.msc3381.poll.start",
    "m.per_message_profile",
    "com.beeper.per_message_profile",
];

/// The same for two events that read alike, whatever their case and spacing. It is `None` for an
/// event without text.
pub fn content_fingerprint(event_type: &str, content: Json) -> Option<u64> {
    let shown = content
        .get("m.new_content")
        .filter(|new| new.get("body").is_some())
        .unwrap_or(content);
    let body = normalise(&shown.text("body")?);
    if event_type != MESSAGE && event_type != "m.sticker" {
        // Nobody can say which parts of another type a client shows.
        return Some(hash(&format!("{event_type} {}", content.to_value())));
    }

    let has_html = body.is_empty() || shown.get("format").is_some();
    let html = shown
        .text("formatted_body")
        .filter(|_| has_html)
        .unwrap_or_default();
    let mut parts = vec![
        body,
        normalise(&html),
        file_address(shown),
        related_events(content),
    ];
    for value in shown.pick(SHOWN_BESIDE_TEXT) {
        parts.push(
            value
                .map(|value| value.to_value().to_string())
                .unwrap_or_default(),
        );
    }
    Some(hash(&parts.join("\n")))
}

/// Addresses keep their case, since two links or images can differ in that alone.
fn normalise(text: &str) -> String {
    let is_invisible =
        |character| matches!(character, '\u{ad}' | '\u{200b}' | '\u{2060}' | '\u{feff}');
    let visible = text.replace(is_invisible, "");
    let fold = |word: &str| {
        if word.contains("://") {
            word.to_owned()
        } else {
            word.to_lowercase()
        }
    };
    visible
        .split_whitespace()
        .map(fold)
        .collect::<Vec<_>>()
        .join(" ")
}

/// Many different files are called `image.png`.
fn file_address(content: Json) -> String {
    let msgtype = content.text("msgtype");
    if matches!(msgtype.as_deref(), Some("m.text" | "m.notice" | "m.emote")) {
        return String::new();
    }
    content
        .text("url")
        .or_else(|| content.get("file")?.text("url"))
        .unwrap_or_default()
        .into_owned()
}

/// The thread that a message is in, or the event that it edits, and the event that it answers.
fn related_events(content: Json) -> String {
    let Some(relation) = content.get("m.relates_to") else {
        return String::new();
    };
    let [parent, reply, is_falling_back] =
        relation.pick(["event_id", "m.in_reply_to", "is_falling_back"]);
    // In a thread, each message names the one before it for older clients. That is not shown.
    let is_fallback = is_falling_back.and_then(Json::decode) == Some(true);
    let answered = reply
        .filter(|_| !is_fallback)
        .and_then(|reply| reply.text("event_id"));
    format!(
        "{} {}",
        parent.and_then(Json::as_str).unwrap_or_default(),
        answered.unwrap_or_default()
    )
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn fingerprint(extra: &Value) -> Option<u64> {
        let mut content = json!({ "msgtype": "m.text", "body": "yes please" });
        content
            .as_object_mut()
            .unwrap()
            .extend(extra.as_object().unwrap().clone());
        content_fingerprint(
            MESSAGE,
            Json::parse(content.to_string().as_bytes()).unwrap(),
        )
    }

    #[test]
    fn what_the_reader_cannot_see_makes_no_new_message() {
        let in_thread = |previous| {
            let reply = json!({ "event_id": previous });
            json!({ "m.relates_to": { "event_id": "$root", "is_falling_back": true, "m.in_reply_to": reply } })
        };
        assert_eq!(fingerprint(&in_thread("$1")), fingerprint(&in_thread("$2")));
        for extra in [
            json!({ "body": " YES\n ple\u{200b}ase" }),
            json!({ "url": "mxc://a/1", "nonce": 7 }),
            json!({ "formatted_body": "not shown without a format" }),
            json!({ "body": "*", "m.new_content": { "msgtype": "m.text", "body": "yes please" } }),
        ] {
            assert_eq!(fingerprint(&extra), fingerprint(&json!({})), "{extra}");
        }
        assert_eq!(fingerprint(&json!({ "body": null })), None);
    }

    #[test]
    fn what_the_reader_sees_does() {
        let variants: [fn(&str) -> Value; 9] = [
            |it| json!({ "body": "", "formatted_body": it }),
            |it| json!({ "format": "org.matrix.custom.html", "formatted_body": it }),
            |it| json!({ "body": format!("https://a.test/{}", it.replace('b', "A")) }),
            |it| json!({ "msgtype": "m.image", "url": it }),
            |it| json!({ "msgtype": "m.file", "file": { "url": it } }),
            |it| json!({ "msgtype": "m.location", "geo_uri": it }),
            |it| json!({ "m.relates_to": { "m.in_reply_to": { "event_id": it } } }),
            |it| json!({ "m.relates_to": { "rel_type": "m.thread", "event_id": it } }),
            |it| json!({ "com.beeper.per_message_profile": { "id": it } }),
        ];
        for variant in variants {
            assert_ne!(
                fingerprint(&variant("a")),
                fingerprint(&variant("b")),
                "{}",
                variant("a")
            );
        }
    }
}
