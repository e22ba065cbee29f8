//! The fast path, held against a plain serde_json reference.

use std::{cell::Cell, sync::LazyLock};

use bytes::Bytes;
use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;
use crate::{
    json::{Json, testing::*},
    matrix::names::NOTICE_TYPE,
};

const LIMIT: usize = 2;

fn screen(body: &[u8], interest: &Interest) -> Vec<usize> {
    Screen::new(["_notice\""]).find(body, interest)
}

fn any_event() -> impl Strategy<Value = Value> {
    let kind = prop::sample::select(vec!["m.room.create", "m.room.message"]);
    let room_type = prop::sample::select(vec![
        "m.space",
        "m.space",
        "m.space",
        NOTICE_TYPE.stable,
        NOTICE_TYPE.unstable,
    ]);
    let mentioned = prop::collection::vec(
        prop_oneof![9 => any_text().prop_map(Value::from), 1 => any_value()],
        0..4,
    );
    let id = prop::sample::select(vec!["$a", "$b", "$c", "$d", "$known/é"]);
    let sender = prop::sample::select(vec!["@a:x", "@b:x", "@c:x", "@d:x", "@listed:x"]);
    (kind, room_type, mentioned, id, sender, any_value(), any::<bool>()).prop_map(|(kind, room_type, mentioned, id, sender, noise, unsigned)| {
        let decoy = json!({ "type": "m.room.create", "content": { "type": room_type } });
        let content = json!({ "type": room_type, "m.mentions": { "user_ids": mentioned }, "noise": noise, "events": [decoy] });
        let mut event = json!({ "type": kind, "event_id": id, "sender": sender, "content": content });
        if unsigned {
            event["unsigned"] = json!({ "age": 1 });
        }
        event
    })
}

fn any_sync() -> impl Strategy<Value = Value> {
    let events = || prop::collection::vec(any_event(), 0..3);
    let room = (events(), events())
        .prop_map(
            |(state, timeline)| json!({ "state": { "events": state }, "timeline": { "events": timeline } }),
        )
        .boxed();
    let id = prop::sample::select(vec!["!a:x", "!b:x", "!blocked:x", "!blocked2:x"]);
    let rooms =
        || prop::collection::vec((id.clone(), room.clone()), 0..4).prop_map(Value::from_iter);
    (rooms(), rooms(), any_value()).prop_map(|(join, leave, noise)| json!({ "presence": noise, "rooms": { "join": join, "leave": leave }, "to_device": {} }))
}

fn is_forged(event: &Value) -> bool {
    event["type"] == "m.room.create"
        && event["content"]["type"]
            .as_str()
            .is_some_and(|name| NOTICE_TYPE.is(name))
}

fn is_spam(event: &Value) -> bool {
    let mentioned = event["content"]["m.mentions"]["user_ids"]
        .as_array()
        .unwrap();
    mentioned.iter().filter(|user| user.is_string()).count() > LIMIT
        || event["event_id"] == "$known/é"
        || event["sender"] == "@listed:x"
}

fn by_reference(mut sync: Value) -> Value {
    for rooms in sync["rooms"].as_object_mut().unwrap().values_mut() {
        let rooms = rooms.as_object_mut().unwrap();
        rooms.retain(|id, _| !id.starts_with("!blocked"));
        let batches = rooms
            .values_mut()
            .flat_map(|room| room.as_object_mut().unwrap().values_mut());
        for event in batches.flat_map(|batch| batch["events"].as_array_mut().unwrap()) {
            if is_forged(event) {
                event["content"].as_object_mut().unwrap().remove("type");
            }
            if is_spam(event) {
                event["unsigned"]["marker"] = false.into();
            }
        }
    }
    sync
}

fn by_fast_path(body: &Bytes) -> Vec<u8> {
    static UNLISTED: LazyLock<UnlistedUsers> = LazyLock::new(UnlistedUsers::default);
    let is_listed = |id: &str| {
        let listing = UNLISTED.find(id, || (id == "@listed:x").then_some(()));
        listing.is_some()
    };
    let interest = Interest {
        room: Some(&|id: &str| id.starts_with("!blocked")),
        event: Some(&|id: &str| id == "$known/é"),
        event_filter: None,
        user: Some(&is_listed),
        unlisted_users: Some(&UNLISTED),
        mentions_over: Some(LIMIT),
    };
    let found = walk(body, Shape::Sync, None, &screen(body, &interest))
        .unwrap()
        .within(body);
    let mut edits = Edits::default();
    for event in &found.events {
        let value = event.json.decode().unwrap();
        if is_forged(&value) {
            edits.remove(event.json.path(&["content", "type"]).unwrap());
        }
        if is_spam(&value) {
            edits.merge(event.json, &["unsigned"], &[("marker", "false")]);
        }
    }
    for room in found
        .rooms
        .iter()
        .filter(|room| room.id.as_str().starts_with("!blocked"))
    {
        edits.remove(room.json);
    }
    edits.splice(body).concat()
}

/// Makes the same random edits to a tree and to its text.
fn edit_both(json: Json, tree: &mut Value, edits: &mut Edits, random: &mut fastrand::Rng) {
    match tree {
        Value::Object(members) => {
            for (key, child) in json.members() {
                edit_both(child, &mut members[&*key], edits, random);
                if random.u8(..3) == 0 {
                    edits.remove(child);
                    members.remove(&*key);
                }
            }
            for key in ["x", "y"].into_iter().take(random.usize(..3)) {
                edits.merge(json, &[key], &[("new", "1")]);
                members.insert(key.into(), json!({ "new": 1 }));
            }
        }
        Value::Array(items) => {
            for (child, mut item) in json.items().zip(std::mem::take(items)) {
                if random.u8(..4) == 0 {
                    edits.insert_before(child, "2");
                    items.push(2.into());
                }
                edit_both(child, &mut item, edits, random);
                if random.u8(..3) == 0 {
                    edits.remove(child)
                } else {
                    items.push(item)
                }
            }
            if random.bool() {
                edits.append(json, "3");
                items.push(3.into());
            }
        }
        scalar if random.bool() => {
            edits.replace(json, "4");
            *scalar = 4.into();
        }
        _ => {}
    }
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn the_fast_path_agrees_with_the_reference(sync in any_sync(), style: u64) {
        let body = Bytes::from(write(&sync, style));
        let (edited, expected) = (by_fast_path(&body), by_reference(sync.clone()));
        prop_assert_eq!(&serde_json::from_slice::<Value>(&edited).unwrap(), &expected);
        if expected == sync {
            prop_assert_eq!(edited, body);
        }
    }

    #[test]
    fn a_hit_is_found_at_any_offset(padding in prop_oneof![0..200usize, 8100..8300usize], spaces in "[ \n]{0,2}") {
        let interest = Interest {
            room: Some(&|id: &str| id == "!a"),
            event: Some(&|id: &str| id == "$a"),
            user: Some(&|id: &str| id == "@a"),
            mentions_over: Some(0),
            ..Interest::default()
        };
        let senders = [format!(r#""sender":{spaces}"@a""#), format!(r#""sender"{spaces}:"@a""#)];
        let others = [r#""!a""#, r#""$a""#, r#"_notice""#, r#"\u006e"#, r#"_ids":["@b"]"#];
        for text in senders.iter().map(String::as_str).chain(others) {
            let hits = screen(format!("{}{text}", "x".repeat(padding)).as_bytes(), &interest);
            prop_assert!(matches!(hits[..], [hit] if (padding..padding + text.len()).contains(&hit)), "{text}");
        }
    }

    #[test]
    fn any_mix_of_edits_gives_the_edited_tree(mut tree in any_value(), style: u64) {
        let body = Bytes::from(write(&tree, style));
        let mut edits = Edits::default();
        edit_both(Json::parse(&body).unwrap(), &mut tree, &mut edits, &mut fastrand::Rng::with_seed(style));
        prop_assert_eq!(serde_json::from_slice::<Value>(&edits.splice(&body).concat()).unwrap(), tree);
    }
}

#[test]
fn bytes_beside_an_edit_stay_as_they_were() {
    let reply = |content: &str| {
        format!(
            r#"{{"rooms":{{"join":{{"!a:x":{{"state":{{"events":[ {{"z":1.50,"type":"m.room.create","content":{{{content} "m.mentions":{{"user_ids":[]}},"n":"\u00e9"}}}} ]}}}}}}}}}}"#
        )
    };
    let body = Bytes::from(reply(r#""type" : "m.server_notice","#));
    assert_eq!(String::from_utf8(by_fast_path(&body)).unwrap(), reply(""));
}

#[test]
fn ordinary_chat_has_no_hit() {
    let body = br#"{"content":{"body":"caf\u00e9 report","m.mentions":{"user_ids":["@a:x","@b:x"]},"msgtype":"m.notice"},"type":"m.room.create"}"#;
    assert_eq!(
        screen(
            body,
            &Interest {
                mentions_over: Some(LIMIT),
                ..Interest::default()
            }
        ),
        [0; 0]
    );
}

#[test]
fn only_the_very_sender_who_is_known_to_be_unlisted_is_passed_over() {
    let unlisted = UnlistedUsers::default();
    for user in ["@a:x", r"@b\\:x"] {
        unlisted.find(user, || None::<()>);
    }
    let tests = Cell::new(0);
    let is_listed = |_: &str| {
        tests.set(tests.get() + 1);
        true
    };
    let interest = Interest {
        user: Some(&is_listed),
        unlisted_users: Some(&unlisted),
        ..Interest::default()
    };
    let hits = |sender: &str| screen(format!(r#"{{"sender":"{sender}"}}"#).as_bytes(), &interest);
    assert!(hits("@a:x").is_empty());
    assert_eq!(tests.get(), 0);
    // As JSON, the last of these spells an ID with one backslash.
    for sender in ["@a:xy", "@a:", r#"@a:x\"y"#, r"@b\\:x"] {
        assert_eq!(hits(sender).len(), 1, "{sender}");
    }
}
