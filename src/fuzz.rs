//! What the fuzz targets check. The tests run the same on their seeds and on past findings.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Uri, header};
use serde_json::Value;

use crate::{
    endpoint::{self, Action},
    homeserver::Credentials,
    json::Json,
    matrix::{Transaction, names::NOTICE_TYPE, signing_origin},
    rewrite::{Edits, Found, Interest, Screen, Shape, walk},
    wire::{against_hyper, query::segment},
};

/// The input is `METHOD TARGET`, a header's value and a body, one after each line end.
pub fn classify(data: &[u8]) {
    let mut lines = data.splitn(3, |&byte| byte == b'\n');
    let [line, value, body] = [(); 3].map(|()| lines.next().unwrap_or_default());
    let mut words = line.splitn(2, |&byte| byte == b' ');
    let (Ok(method), Ok(uri)) = (
        Method::from_bytes(words.next().unwrap_or_default()),
        Uri::try_from(words.next().unwrap_or_default()),
    ) else {
        return;
    };
    let found = endpoint::classify(&method, uri.path(), &crate::app::added_routes());
    if let [
        "",
        "_matrix",
        "client",
        "r0" | "v3" | "unstable",
        "rooms",
        room,
        rest @ ..,
    ] = &uri.path().split('/').collect::<Vec<_>>()[..]
        && method != Method::OPTIONS
        && let Ok(room) = ruma_common::RoomId::parse(segment(room))
    {
        assert_eq!(found.room.map(String::from), Some(room.into()));
        assert!(method != Method::POST || rest != ["leave"] || found.action == Action::Leave);
    }
    assert!(
        endpoint::may_reach_synapse_admin(uri.path())
            || !uri.path().starts_with("/_synapse/admin/")
    );

    let values = HeaderValue::from_bytes(value).into_iter();
    let headers: HeaderMap = values
        .flat_map(|value| {
            [
                (header::CONTENT_TYPE, value.clone()),
                (header::AUTHORIZATION, value),
            ]
        })
        .collect();
    let _ = (
        Credentials::of(&headers, &uri, body),
        signing_origin(&headers),
    );
    for pdu in Transaction::parse(body)
        .iter()
        .flat_map(|transaction| &transaction.pdus)
    {
        assert!(
            pdu.guess_room_version() == "1"
                || pdu
                    .event_id(pdu.guess_room_version())
                    .is_none_or(|id| id.len() == 44)
        );
    }
}

/// Where the things are that a feature would edit.
fn wanted(found: &Found) -> Vec<usize> {
    let needs_edit = |event: &Json| {
        let mentioned = event
            .path(&["content", "m.mentions", "user_ids"])
            .into_iter()
            .flat_map(Json::items);
        let room_type = event
            .path(&["content", "type"])
            .or(event.get("room_type"))
            .and_then(Json::as_str);
        mentioned.filter_map(Json::as_str).count() > 2
            || room_type.is_some_and(|name| NOTICE_TYPE.is(&name))
    };
    let events = found
        .events
        .iter()
        .chain(&found.summaries)
        .map(|event| event.json)
        .filter(needs_edit);
    let rooms = found
        .rooms
        .iter()
        .filter(|room| room.id == "!blocked:x")
        .map(|room| room.json);
    events.chain(rooms).map(|json| json.place().start).collect()
}

/// The input is a reply, which is tried as every shape.
pub fn rewrite(data: &[u8]) {
    use Shape::*;

    let (body, is_json) = (
        Bytes::copy_from_slice(data),
        serde_json::from_slice::<Value>(data).is_ok(),
    );
    let hits = Screen::new(["_notice\""]).find(
        &body,
        &Interest {
            room: Some(&|id: &str| id == "!blocked:x"),
            mentions_over: Some(2),
            ..Interest::default()
        },
    );
    let everything: Vec<_> = (0..body.len()).collect();
    for shape in [
        Sync,
        SlidingSync,
        Events,
        Event,
        State,
        CreateContent,
        InitialSync,
        Search,
        Notifications,
        Summary,
        Summaries,
    ] {
        let (Ok(screened), Ok(all)) = (
            walk(&body, shape, None, &hits),
            walk(&body, shape, None, &everything),
        ) else {
            assert!(!is_json);
            continue;
        };
        let (screened, all) = (screened.within(&body), all.within(&body));
        let mut edits = Edits::default();
        for (index, event) in all.events.iter().chain(&all.summaries).enumerate() {
            match event.json.path(&["content", "type"]) {
                _ if event.listed && index % 3 == 2 => edits.remove(event.json),
                Some(room_type) => edits.remove(room_type),
                None => edits.merge(event.json, &["unsigned"], &[("marker", "false")]),
            }
        }
        all.rooms
            .iter()
            .filter(|room| room.id == "!blocked:x")
            .for_each(|room| edits.remove(room.json));
        all.too_deep.iter().for_each(|event| edits.remove(*event));
        let edited = edits.splice(&body).concat();
        if is_json {
            assert_eq!(
                wanted(&screened),
                wanted(&all),
                "the screen missed something"
            );
            assert!(
                serde_json::from_slice::<serde::de::IgnoredAny>(&edited).is_ok(),
                "the edits broke the JSON"
            );
        }
    }
}

/// The input is `H` for a `HEAD` request or any other byte for a `GET`, a byte that sets the size of
/// each read, and then what the server sends.
pub fn framing(data: &[u8]) {
    let [method, size, reply @ ..] = data else {
        return;
    };
    let method = if *method == b'H' {
        Method::HEAD
    } else {
        Method::GET
    };
    let reply = &reply[..reply.len().min(against_hyper::MAX_INPUT)];
    let pieces: Vec<_> = reply.chunks(usize::from(*size) + 1).collect();
    let _ = against_hyper::compare(&method, &pieces);
}

#[test]
fn the_seeds_and_past_findings_pass() {
    for (target, check) in [
        ("classify", classify as fn(&[u8])),
        ("rewrite", rewrite),
        ("framing", framing),
    ] {
        let seeds = std::fs::read_dir(format!(
            "{}/tests/fuzz/seeds/{target}",
            env!("CARGO_MANIFEST_DIR")
        ))
        .unwrap();
        assert!(
            seeds
                .map(|seed| check(&std::fs::read(seed.unwrap().path()).unwrap()))
                .count()
                > 3
        );
    }
}
