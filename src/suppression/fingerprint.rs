//! What makes two messages the same: everything that their reader would see.

use crate::{
    json::Json,
    matrix::{
        names::MESSAGE,
        visible_html::{is_invisible, visible_text},
    },
};

/// A hash that is the same on every replica.
pub fn hash(text: &str) -> u64 {
    let digest = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, text.as_bytes());
    digest
        .as_ref()
        .first_chunk()
        .map_or(0, |bytes| u64::from_le_bytes(*bytes))
}

/// Where a bridge names the person for whom it is speaking.
const PROFILE_KEYS: [&str; 2] = ["m.per_message_profile", "com.beeper.per_message_profile"];

/// The same for two events that read and ring alike, whatever their case and spacing. It is `None`
/// for an event without text.
pub fn content_fingerprint(event_type: &str, content: Json) -> Option<u64> {
    let is_edit = relation_type(content).is_some_and(|kind| kind == "m.replace");
    let shown = match content.get("m.new_content") {
        Some(new) if is_edit && new.get("body").is_some() => new,
        _ => content,
    };
    let body = normalise(&shown.text("body")?);
    let msgtype = shown.text("msgtype").unwrap_or_default();
    let (kind, attachment) = match (event_type, &*msgtype) {
        (MESSAGE, "m.text" | "m.notice" | "m.emote") => (&*msgtype, String::new()),
        (MESSAGE, "m.image" | "m.file" | "m.audio" | "m.video") => (&*msgtype, file_address(shown)),
        (MESSAGE, "m.location") => (&*msgtype, place(shown)),
        ("m.sticker", _) => (event_type, file_address(shown)),
        // Nobody can say which parts of another type a client shows.
        _ => return Some(hash(&format!("{event_type} {}", content.to_value()))),
    };
    let notifies_room = content.path(&["m.mentions", "room"]).and_then(Json::decode) == Some(true);
    let parts = [
        kind,
        &body,
        &formatted_text(shown, &body),
        &attachment,
        &related_events(content),
        &speaker(shown),
        if notifies_room { "@room" } else { "" },
    ];
    Some(hash(&parts.join("\n")))
}

/// What a message's HTML shows. It is empty where there is none, or it shows the same as `body`.
fn formatted_text(content: Json, body: &str) -> String {
    let is_html = content
        .text("format")
        .is_some_and(|format| format == "org.matrix.custom.html");
    if !is_html && !body.is_empty() {
        return String::new();
    }
    let html = content.text("formatted_body").unwrap_or_default();
    let text = normalise(&visible_text(&html));
    if text == body { String::new() } else { text }
}

/// The person for whom a bridge is speaking, if it names one.
fn speaker(content: Json) -> String {
    let mut names = Vec::new();
    for profile in content.pick(PROFILE_KEYS).into_iter().flatten() {
        names.extend(profile.text("id"));
        names.extend(profile.text("displayname"));
    }
    names.join(" ")
}

fn place(content: Json) -> String {
    let extensible = || content.get("org.matrix.msc3488.location")?.text("uri");
    let uri = content.text("geo_uri").or_else(extensible);
    uri.unwrap_or_default().into_owned()
}

fn relation_type(content: Json<'_>) -> Option<std::borrow::Cow<'_, str>> {
    content.get("m.relates_to")?.text("rel_type")
}

/// Addresses keep their case, since two links or images can differ in that alone.
fn normalise(text: &str) -> String {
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
    let is_shown = matches!(
        relation_type(content).as_deref(),
        Some("m.thread" | "m.replace")
    );
    let parent = parent.filter(|_| is_shown);
    // In a thread, each message names the one before it for older clients. That is not shown.
    let is_fallback = is_falling_back.and_then(Json::decode) == Some(true);
    let answered = reply
        .filter(|_| !is_fallback)
        .and_then(|reply| reply.text("event_id"));
    let parent = parent.and_then(Json::as_str).unwrap_or_default();
    let both = format!("{parent} {}", answered.unwrap_or_default());
    both.trim_end().to_owned()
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
            json!({ "format": "other", "formatted_body": "not shown" }),
            json!({ "format": "org.matrix.custom.html", "formatted_body": "yes<!--1--> <i></i>please" }),
            json!({ "geo_uri": "geo:1,2", "m.poll": 1 }),
            json!({ "m.new_content": { "msgtype": "m.text", "body": "not an edit" } }),
            json!({ "m.mentions": { "room": false } }),
            json!({ "m.relates_to": { "event_id": "$1" } }),
            json!({ "m.relates_to": { "rel_type": "other", "event_id": "$1" } }),
        ] {
            assert_eq!(fingerprint(&extra), fingerprint(&json!({})), "{extra}");
        }
        assert_eq!(fingerprint(&json!({ "body": null })), None);
    }

    #[test]
    fn what_the_reader_sees_does() {
        let variants: [fn(&str) -> Value; 13] = [
            |it| json!({ "msgtype": if it == "a" { "m.notice" } else { "m.text" } }),
            |it| json!({ "m.mentions": { "room": it == "a" } }),
            |it| json!({ "msgtype": "org.example.gallery", "items": [{ "url": it }] }),
            |it| json!({ "m.relates_to": { "rel_type": "m.replace" }, "m.new_content": { "msgtype": "m.text", "body": it } }),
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
