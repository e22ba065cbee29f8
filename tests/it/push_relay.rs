//! Pushes on their way from Synapse to a gateway.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use crate::{
    harness::*,
    suppression::{Chat, counts},
};

const NOTIFY: &str = "/_matrix/push/v1/notify";

fn pusher(user: &User, url: &str, key: &str, format: Option<&str>) -> Value {
    let mut data = json!({ "url": url, "custom": 1 });
    if let Some(format) = format {
        data["format"] = format.into();
    }
    json!({ "kind": "http", "app_id": "app", "app_display_name": "App", "device_display_name": "Phone", "lang": "en", "pushkey": format!("{}{key}", user.localpart()), "data": data })
}

pub fn set_pusher(user: &User, gateway: &Mock, key: &str, format: Option<&str>) {
    user.post(
        "/pushers/set",
        pusher(
            user,
            &format!("{}{NOTIFY}?key={key}", gateway.url),
            key,
            format,
        ),
    )
    .ok();
}

/// The events that the gateway has been told of under `key`, once `last` is among them.
pub fn pushed(gateway: &Mock, key: &str, last: &str) -> BTreeSet<String> {
    eventually("the last push", || {
        let pushes = gateway.seen(&format!("{NOTIFY}?key={key} "));
        let events: BTreeSet<_> = pushes
            .iter()
            .filter_map(|push| {
                push.json()["notification"]["event_id"]
                    .as_str()
                    .map(str::to_owned)
            })
            .collect();
        events.contains(last).then_some(events)
    })
}

pub fn url_in_synapse(user: &User) -> String {
    user.direct().get("/pushers").ok()["pushers"][0]["data"]["url"].text()
}

#[test]
pub fn a_federated_wave_of_mixed_spam_gives_no_push_and_no_count() {
    let (server, gateway) = (home(), Mock::answering(json!({ "rejected": [] })));
    let ([owner, reader], spammer) = (&server.users(), remote().user());
    let room = &owner.room_with(&[]);
    let crowd: Vec<_> = (0..20).map(|_| server.user()).collect();
    for member in crowd.iter().chain([&spammer]) {
        member
            .post(
                &format!("/join/{room}?server_name={}", server.synapse.name),
                json!({}),
            )
            .ok();
    }
    let names: Vec<_> = crowd.iter().chain([reader]).map(User::localpart).collect();

    // The windowed detectors reach their limits first: five repeats, and sixty users.
    reader.join(room).ok();
    let mut batches_began = [Instant::now(); 2];
    let warm_up = (0..5)
        .map(|_| text("buy now"))
        .chain((0..4).map(|_| mention(reader, 15)));
    let warmed = warm_up
        .map(|content| spammer.send(room, content))
        .collect::<Vec<_>>()
        .pop()
        .unwrap();
    server.synapse.wait_for(room, &warmed);
    reader
        .post(&format!("/rooms/{room}/receipt/m.read/{warmed}"), json!({}))
        .ok();
    set_pusher(reader, &gateway, "full", None);
    set_pusher(reader, &gateway, "bare", Some("event_id_only"));

    let (mut sync, mut ringing, mut highlights) = (reader.sync(), BTreeSet::new(), 0);
    // Ends a batch of spam with a real mention, and notes the events that must ring.
    let mut end_batch = |last_spam: &str| {
        server.synapse.wait_for(room, last_spam);
        // Repeats and spread mentions are judged by the minute before them. If the machine has
        // stalled, the wave was too slow for those two detectors, and such an event rightly rings.
        let has_stalled = batches_began[0].elapsed() > Duration::from_secs(60);
        let real = owner.send(room, mention(reader, 0));
        sync = reader.sync_since(&sync);
        for event in timeline(&sync, room).list() {
            let is_marked = event["unsigned"][MARKER] == false;
            let mentions = event["content"]["m.mentions"]["user_ids"]
                .as_array()
                .map_or(0, Vec::len);
            let needs_window = mentions == 16 || event["content"]["body"] == "buy now";
            if !(has_stalled && needs_window) {
                assert_eq!(is_marked, event["sender"] == spammer.id, "{event}");
            }
            if !is_marked {
                ringing.insert(event["event_id"].text());
                highlights += u64::from(mentions > 0);
            }
        }
        batches_began = [batches_began[1], Instant::now()];
        real
    };
    for index in 0..200 {
        let content = match index % 5 {
            0 => mention(reader, 25),
            1 => json!({ "msgtype": "m.text", "body": format!("{} {index}", names.join(" ")) }),
            2 => mention(reader, 15),
            3 => text("buy now"),
            _ => {
                json!({ "msgtype": "m.text", "body": "*", "m.mentions": mention(reader, 25)["m.mentions"], "m.new_content": text("x"), "m.relates_to": { "rel_type": "m.replace", "event_id": warmed } })
            }
        };
        let event = spammer.send(room, content);
        if index % 40 == 20 {
            // Synapse throws a room's inbound queue away once it holds 100 events.
            end_batch(&event);
        }
    }
    let last = end_batch(&spammer.say(room, "buy now"));
    let real_counts = [ringing.len() as u64, highlights];

    assert_eq!(
        [
            pushed(&gateway, "full", &last),
            pushed(&gateway, "bare", &last)
        ],
        [ringing.clone(), ringing]
    );
    assert_eq!(
        [&sync, &reader.direct().sync()].map(|sync| counts(sync, room)),
        [real_counts, [207, 166]]
    );
    assert_eq!(reader.get("/pushers").ok()["pushers"].list().len(), 2);
}

#[test]
fn a_blocked_rooms_events_give_no_push() {
    let gateway = Mock::answering(json!({ "rejected": [] }));
    let Chat {
        owner,
        reader,
        room,
        ..
    } = &Chat::on(&home().sidecar);
    let open = owner.room_with(&[reader]);
    set_pusher(reader, &gateway, "key", Some("event_id_only"));
    home().admin.block(room, true);
    owner
        .direct()
        .say(room, "Synapse takes this, and pushes it");
    let mut expected = BTreeSet::from([owner.say(&open, "elsewhere")]);
    assert_eq!(pushed(&gateway, "key", expected.first().unwrap()), expected);

    home().admin.block(room, false);
    let afterwards = owner.say(room, "open again");
    expected.insert(afterwards.clone());
    assert_eq!(pushed(&gateway, "key", &afterwards), expected);
}

#[test]
fn a_pusher_points_at_the_relay_and_reads_back_as_it_was_set() {
    let (user, url) = (
        home().user(),
        format!("https://push.test:8443{NOTIFY}?a=%2F&b"),
    );
    user.post("/pushers/set", pusher(&user, &url, "", None))
        .ok();
    let held = url_in_synapse(&user);
    assert!(
        held.starts_with(&format!("{}{NOTIFY}?", home().sidecar.internal))
            && !held.contains("push.test")
    );
    assert_eq!(
        user.get("/pushers").ok()["pushers"][0]["data"],
        json!({ "url": url, "custom": 1 })
    );
    assert_eq!(
        user.post(
            "/pushers/set",
            pusher(&user, "https://push.test/other", "", None)
        )
        .status,
        400
    );
    user.post(
        "/pushers/set",
        json!({ "kind": null, "app_id": "app", "pushkey": user.localpart() }),
    )
    .ok();
    assert_eq!(user.get("/pushers").ok()["pushers"], json!([]));
}

#[test]
fn badge_updates_and_the_gateways_rejections_pass() {
    let gateway = Mock::start(|push, wire| {
        let is_badge = push.json()["notification"]["event_id"].is_null();
        wire.reply_json(200, json!({ "rejected": if is_badge || !push.json().has("goodbye") { json!([]) } else { json!([push.json()["notification"]["devices"][0]["pushkey"]]) } }));
    });
    let Chat {
        owner,
        reader,
        room,
        ..
    } = &Chat::on(&home().sidecar);
    set_pusher(reader, &gateway, "key", None);
    let event = owner.say(room, "hello");
    pushed(&gateway, "key", &event);
    assert_eq!(
        gateway.seen(NOTIFY)[0].json()["notification"]["devices"][0]["data"],
        json!({ "custom": 1 })
    );
    reader
        .post(&format!("/rooms/{room}/receipt/m.read/{event}"), json!({}))
        .ok();
    until("a badge update", || {
        gateway
            .seen(NOTIFY)
            .iter()
            .any(|push| push.json()["notification"]["counts"]["unread"] == 0)
    });
    owner.say(room, "goodbye");
    until("Synapse to delete the pusher", || {
        reader.get("/pushers").ok()["pushers"] == json!([])
    });
}

#[test]
fn it_is_no_open_relay() {
    let target = Mock::answering(json!({ "rejected": [] }));
    let location = format!("location: {}{NOTIFY}\r\n", target.url);
    let gateway = Mock::start(move |push, wire| match push.line.contains("redirect") {
        true => wire.reply(307, &location, ""),
        false => wire.reply_json(429, json!({ "own": "answer" })),
    });
    let sidecar = home().another(RELAY);
    let relayed = |key: &str| {
        let user = home().user().via(&sidecar);
        set_pusher(&user, &gateway, key, None);
        url_in_synapse(&user)
    };
    let push = |url: &str| {
        Answer::of(
            http()
                .post(url)
                .json(&json!({ "notification": { "devices": [] } }))
                .send()
                .unwrap(),
        )
    };
    let (url, redirecting) = (relayed("key"), relayed("redirect"));

    let answer = push(&url);
    assert_eq!(
        (answer.status, answer.json),
        (429, json!({ "own": "answer" }))
    );
    assert_eq!(push(&redirecting).status, 502);
    push(&format!("{}A", &url[..url.len() - 5])).forbidden();
    push(&format!(
        "{}{NOTIFY}?astrocyte={}",
        sidecar.internal,
        encode(&target.url)
    ))
    .forbidden();
    push(&url.replace(&sidecar.internal, &home().sidecar.internal)).forbidden();
    assert_eq!(
        push(&url.replace(&sidecar.internal, &sidecar.url)).status,
        404
    );

    // The key outlasts a restart, and loopback is refused without `allow_networks`.
    sidecar.write_settings("[suppression.push_relay]\nurl = 'INTERNAL'");
    sidecar.restart();
    assert!(push(&url).json.has("not at a public address"));
    assert_eq!((gateway.seen("").len(), target.connections()), (2, 0));
}

#[test]
fn commands_move_pushers_onto_the_relay_and_back_and_keep_their_device() {
    let (server, gateway) = (with_module(), Mock::answering(json!({ "rejected": [] })));
    let [owner, sender, user] = server.users();
    let room = owner.room_with(&[&sender, &user]);
    set_pusher(&user.direct(), &gateway, "key", Some("event_id_only"));
    let original = user.get("/pushers").ok();

    assert_eq!(
        server.sidecar.run(&["pushers", "attach", "--dry-run"])["moved"],
        1
    );
    assert!(url_in_synapse(&user).starts_with(&gateway.url));
    assert_eq!(
        [
            &server.sidecar.run(&["pushers", "attach"])["moved"],
            &server.sidecar.run(&["pushers", "attach"])["moved"]
        ],
        [1, 0]
    );
    assert_eq!(user.get("/pushers").ok(), original);
    // This spam never crosses the proxy, and the push has nothing but its ID.
    sender.direct().send(&room, mention(&user, 20));
    let ordinary = owner.say(&room, "ordinary");
    assert_eq!(pushed(&gateway, "key", &ordinary).len(), 1);

    assert_eq!(server.sidecar.run(&["pushers", "detach"])["moved"], 1);
    assert_eq!(user.direct().get("/pushers").ok(), original);
    let other_device = user.new_device();
    user.post("/logout", json!({})).ok();
    assert_eq!(other_device.get("/pushers").ok()["pushers"], json!([]));
}
