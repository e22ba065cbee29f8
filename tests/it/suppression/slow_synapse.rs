//! Nothing waits for advice. Each test keeps one of the sidecar's lookups unanswered, and shows that
//! requests are served meanwhile.

use super::{Chat, counts, without_mentions};
use crate::{
    blocking_federation::next_pdu,
    harness::*,
    push_relay::{pushed, set_pusher},
};

const MEMBERS: &str = "/state?type=m%2Eroom%2Emember";

fn tapped(more: &str) -> (Tap, Sidecar) {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(&home().synapse, &format!("{IMPATIENT}\n{more}\n{RELAY}"));
    (tap, sidecar)
}

/// How a room's ID stands in the paths that the sidecar calls.
fn in_path(room: &str) -> String {
    encode(room).replace("%2D", "-").replace("%5F", "_")
}

fn wait_for_deferred_pushes(sidecar: &Sidecar, count: f64) {
    until("a push to be deferred", || {
        sidecar.metric("push_deferred") >= count
    });
}

#[test]
fn only_the_pushes_of_a_slow_rooms_long_texts_wait_for_its_members() {
    let ((tap, sidecar), gateway) = (
        tapped("max_mentions = 3"),
        Mock::answering(json!({ "rejected": [] })),
    );
    let (chat, fourth) = (Chat::on(&sidecar), home().user());
    let Chat {
        owner,
        sender,
        reader,
        room,
    } = &chat;
    let elsewhere = owner.room_with(&[reader]);
    fourth.via(&sidecar).join(room).ok();
    set_pusher(reader, &gateway, "key", Some("event_id_only"));
    tap.set(Trap::Before, &[&in_path(room), "/state"]);

    let short = sender.send(room, without_mentions("good morning"));
    pushed(&gateway, "key", &short);
    assert!(tap.mock.seen(MEMBERS).is_empty());

    let names = [owner, sender, reader, &fourth]
        .map(User::localpart)
        .join(" ");
    let spam = sender.send(room, without_mentions(&names));
    let honest = sender.send(
        room,
        without_mentions("a long text that names no member at all"),
    );
    let unrelated = owner.say(&elsewhere, "another room");
    let early = pushed(&gateway, "key", &unrelated);
    assert!(!early.contains(&spam) && !early.contains(&honest));
    assert_eq!(
        chat.marks(reader, &[spam.clone(), honest.clone()]),
        [false, false]
    );

    tap.open();
    until("the spam's push to be dropped", || {
        sidecar.metric("push_dropped") == 1.0
    });
    assert!(!pushed(&gateway, "key", &honest).contains(&spam));
    until("the marker", || {
        chat.marks(reader, &[spam.clone(), honest.clone()]) == [true, false]
    });
    assert_eq!(tap.mock.seen(MEMBERS).len(), 1);
}

#[test]
fn a_deferred_push_outlasts_a_kill_and_is_stored_sealed() {
    let ((tap, sidecar), gateway) = (
        tapped("max_mentions = 3"),
        Mock::answering(json!({ "rejected": [] })),
    );
    let Chat {
        sender,
        reader,
        room,
        ..
    } = &Chat::on(&sidecar);
    set_pusher(reader, &gateway, "key", None);
    tap.set(Trap::Before, &[MEMBERS]);
    let event = sender.send(room, without_mentions("the database is down again"));
    wait_for_deferred_pushes(&sidecar, 1.0);
    sidecar.kill();

    let store = format!("sqlite:{}", sidecar.folder.join("astrocyte.db").display());
    let make_due = "UPDATE records SET value = json_set(value, '$.retry_at', 0) \
        WHERE kind = 'deferred_push' AND value NOT LIKE '%database%'";
    assert!(execute(&store, make_due));
    sidecar.boot();
    pushed(&gateway, "key", &event);
    assert!(
        gateway
            .seen("key")
            .iter()
            .any(|push| push.json().has("the database is down again"))
    );
    tap.open();
}

#[test]
fn a_slow_room_holds_up_no_transaction() {
    let (tap, sidecar) = tapped("");
    let (chat, far, synapse) = (Chat::on(&sidecar), remote().user(), &home().synapse);
    let other = chat.owner.room_with(&[&chat.reader]);
    for room in [&chat.room, &other] {
        far.post(
            &format!("/join/{room}?server_name={}", synapse.name),
            json!({}),
        )
        .ok();
        far.direct().get(&format!("/rooms/{room}/members")).ok();
    }
    let long = |index: usize| without_mentions(&format!("{index} {}", "word ".repeat(30)));
    let mut events: Vec<_> = (0..4)
        .map(|index| next_pdu(&remote().synapse, &chat.room, &far, long(index)))
        .collect();
    events.push(next_pdu(
        &remote().synapse,
        &other,
        &far,
        mention(&chat.reader, 20),
    ));
    let (ids, pdus): (Vec<_>, Vec<_>) = events.into_iter().unzip();

    tap.set(Trap::Before, &[&in_path(&chat.room), "/state"]);
    let body = json!({ "origin": remote().synapse.name, "origin_server_ts": 1, "pdus": pdus });
    let path = format!("/v1/send/{}", unique("slow"));
    remote()
        .synapse
        .federate_at(
            &sidecar.url,
            &remote().synapse.name,
            synapse,
            "PUT",
            &path,
            body,
        )
        .ok();
    synapse.wait_for(&other, &ids[4]);
    until("the other room's verdict", || {
        is_marked(timeline(&chat.reader.sync(), &other), &ids[4])
    });
    tap.wait_until_caught(1);
    tap.open();
}

#[test]
fn no_lookup_of_suppressions_holds_up_a_send_or_a_sync() {
    for lookup in [
        "/account/whoami",
        "/state?",
        "/notifications",
        "/filter/",
        "/pushrules",
        "set_presence",
    ] {
        let (tap, sidecar) = tapped("");
        let chat = Chat::on(&home().sidecar);
        let (sender, reader) = (chat.sender.via(&sidecar), chat.reader.via(&sidecar));
        let filter = reader
            .post(&format!("/user/{}/filter", reader.id), json!({}))
            .ok()["filter_id"]
            .text();
        let mut since = reader.direct().sync()["next_batch"].text();
        sender.direct().send(&chat.room, mention(&reader, 20));
        sender.direct().say(&chat.room, "real");

        tap.set(Trap::Before, &[lookup]);
        let mut sent = 2;
        until(lookup, || {
            sender.send(&chat.room, mention(&reader, 20));
            chat.owner.say(&chat.room, &unique("real"));
            sent += 2;
            let sync = reader
                .get(&format!("/sync?filter={filter}&since={since}"))
                .ok();
            since = sync["next_batch"].text();
            assert!(
                (sent / 2..=sent).contains(&counts(&sync, &chat.room)[0]),
                "{lookup}: {sync}"
            );
            // Only a sync that builds on no other asks for the threads apart.
            reader.sync();
            tap.caught() > 0
        });
        tap.open();
    }
}

#[test]
fn members_are_read_once_and_follow_the_changes_that_pass() {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(&home().synapse, "[suppression]\nmax_mentions = 2");
    let (chat, newcomer) = (Chat::on(&sidecar), home().user().via(&sidecar));
    let Chat {
        owner,
        sender,
        reader,
        room,
    } = &chat;
    // With the two that are always named, a third makes it spam.
    let is_member = |name: &str| {
        let body = format!("{} {} {name}", owner.localpart(), reader.localpart());
        let event = sender.send(room, without_mentions(&format!("{body} {}", unique("n"))));
        chat.marks(reader, &[event])[0]
    };
    let rename = |name| {
        newcomer
            .put(
                &format!("/profile/{}/displayname", newcomer.id),
                json!({ "displayname": name }),
            )
            .ok()
    };
    rename("Ada");
    assert!(!is_member("Ada"));
    newcomer.join(room).ok();
    assert!(is_member("Ada"));
    rename("Grace");
    assert_eq!([is_member("Ada"), is_member("Grace")], [false, true]);
    newcomer.leave(room).ok();
    assert!(!is_member("Grace"));

    // A client that hangs up has changed its name all the same.
    newcomer.join(room).ok();
    tap.set(Trap::After, &["PUT ", "/displayname"]);
    let (mut wire, body) = (Wire::to(sidecar.address()), r#"{"displayname":"Hedy"}"#);
    wire.write(format!(
        "PUT /_matrix/client/v3/profile/{}/displayname HTTP/1.1\r\nhost: h\r\n\
         authorization: Bearer {}\r\ncontent-length: {}\r\n\r\n{body}",
        newcomer.id,
        newcomer.token,
        body.len()
    ));
    tap.wait_until_caught(1);
    drop(wire);
    reader.sync();
    tap.open();
    until("the new name to count", || is_member("Hedy"));

    let renamed = json!({ "membership": "join", "displayname": "Émile" });
    owner
        .put(
            &format!("/rooms/{room}/state/m.room.member/{}", owner.id),
            renamed,
        )
        .ok();
    let event = sender.send(
        room,
        without_mentions(&format!("émile {} {}", sender.localpart(), reader.id)),
    );
    assert_eq!(chat.marks(reader, &[event]), [true]);
    assert_eq!(tap.mock.seen(MEMBERS).len(), 1);
}

#[test]
fn a_member_who_joins_from_another_server_counts_at_once() {
    let chat = Chat::on(&home().sidecar);
    let crowd: Vec<_> = (0..18).map(|_| home().user()).collect();
    for member in &crowd {
        member.join(&chat.room).ok();
    }
    let far = remote().user();
    let names: Vec<_> = crowd
        .iter()
        .chain([&chat.owner, &chat.reader, &far])
        .map(User::localpart)
        .collect();
    let before = chat
        .sender
        .send(&chat.room, without_mentions(&names.join(" ")));
    far.post(
        &format!("/join/{}?server_name={}", chat.room, home().synapse.name),
        json!({}),
    )
    .ok();
    let after = chat
        .sender
        .send(&chat.room, without_mentions(&names.join(", ")));
    assert_eq!(chat.marks(&chat.reader, &[before, after]), [false, true]);
}

#[test]
fn a_join_waits_for_a_bridge_that_is_slow_to_resolve_its_alias() {
    let (tap, sidecar) = tapped("");
    let ([owner, user], name) = (home().users(), unique("portal"));
    let room = owner.room_like(json!({ "room_alias_name": name }), &[]);
    tap.set(Trap::After, &["/directory/room/"]);
    std::thread::scope(|scope| {
        let alias = encode(&format!("#{name}:{}", home().synapse.name));
        let join = scope.spawn(move || {
            user.via(&sidecar)
                .post(&format!("/join/{alias}"), json!({}))
                .ok()
        });
        tap.wait_until_caught(1);
        std::thread::sleep(std::time::Duration::from_secs(17));
        tap.open();
        assert_eq!(join.join().unwrap()["room_id"], room);
    });
}

#[test]
fn a_message_that_keeps_arriving_is_waited_for() {
    let sidecar = home().another("[limits]\nbody_seconds = 3");
    let (user, body) = (home().user(), text("from a slow connection").to_string());
    let mut wire = Wire::to(sidecar.address());
    wire.write(format!(
        "POST /_matrix/client/v3/rooms/{}/send/m.room.message HTTP/1.1\r\nhost: h\r\n\
        authorization: Bearer {}\r\ncontent-length: {}\r\n\r\n",
        user.room_with(&[]),
        user.token,
        body.len()
    ));
    for byte in body.bytes() {
        std::thread::sleep(std::time::Duration::from_millis(70));
        wire.write([byte]);
    }
    assert_eq!(wire.read().unwrap().second_word(), "200");
}

#[test]
fn capabilities_come_without_the_admins_part_while_that_lookup_hangs() {
    let (tap, sidecar) = tapped("");
    tap.set(Trap::Before, &["%21probe"]);
    let capabilities = home().admin.via(&sidecar).get("/capabilities").ok();
    assert!(capabilities.has("m.room_versions") && !capabilities.has("msc4390"));
    tap.open();
}

#[test]
fn the_push_of_a_repeat_over_several_rooms_waits_for_their_members() {
    let (tap, sidecar) = tapped("max_repeats_per_minute = 1");
    let gateway = Mock::answering(json!({ "rejected": [] }));
    let chat = Chat::on(&sidecar);
    let other = chat.owner.room_with(&[&chat.sender, &chat.reader]);
    set_pusher(&chat.reader, &gateway, "key", None);
    pushed(&gateway, "key", &chat.sender.say(&other, "buy now"));

    tap.set(Trap::After, &[MEMBERS]);
    // The send is answered only once `max_delay_ms` has run out.
    let repeat = [chat.sender.say(&chat.room, "buy now")];
    tap.wait_until_caught(2);
    std::thread::sleep(std::time::Duration::from_millis(500));
    tap.open();
    until("the marker", || chat.marks(&chat.reader, &repeat) == [true]);
    let last = chat.owner.say(&chat.room, "real");
    assert!(!pushed(&gateway, "key", &last).contains(&repeat[0]));
}

#[test]
fn names_spread_over_short_texts_count_before_the_members_have_been_read() {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(
        &home().synapse,
        "[suppression]\nmax_mentions_per_minute = 2",
    );
    let chat = Chat::on(&sidecar);
    let say = |user: &User, body: &str| user.send(&chat.room, without_mentions(body));
    let mut events = vec![
        say(&chat.owner, "good morning"),
        say(&chat.sender, chat.owner.localpart()),
        say(&chat.sender, chat.sender.localpart()),
    ];
    assert!(tap.mock.seen(MEMBERS).is_empty());
    events.push(say(&chat.sender, chat.reader.localpart()));
    events.push(say(&chat.sender, "these words name nobody"));
    assert_eq!(
        chat.marks(&chat.reader, &events),
        [false, false, false, true, false]
    );
}

#[test]
fn another_servers_unauthorised_kicks_and_joins_change_no_members() {
    let sidecar = home().another("[suppression]\nmax_mentions = 2");
    let (chat, synapse) = (Chat::on(&sidecar), &home().synapse);
    let (origin, far) = (&remote().synapse, remote().user());
    let Chat {
        owner,
        sender,
        reader,
        room,
    } = &chat;
    far.post(
        &format!("/join/{room}?server_name={}", synapse.name),
        json!({}),
    )
    .ok();
    let is_spam = |third: &str| {
        let body = format!(
            "{} {} {third} {}",
            owner.localpart(),
            reader.localpart(),
            unique("n")
        );
        chat.marks(reader, &[sender.send(room, without_mentions(&body))])[0]
    };
    assert!(is_spam(sender.localpart()));

    let (_, message) = next_pdu(synapse, room, &far, text(""));
    let member = |user: &str, membership: &str| {
        let event = json!({
            "type": "m.room.member", "room_id": room, "sender": far.id, "state_key": user,
            "content": { "membership": membership },
            "auth_events": message["auth_events"], "prev_events": message["prev_events"],
        });
        origin.pdu(event)
    };
    let (kick_id, kick) = member(&sender.id, "leave");
    let (_, join) = member(&format!("@please:{}", origin.name), "join");
    let body = json!({ "origin": origin.name, "origin_server_ts": 1, "pdus": [kick, join] });
    let path = format!("/v1/send/{}", unique("kick"));
    let answer = origin.federate_at(&sidecar.url, &origin.name, synapse, "PUT", &path, body);
    assert_eq!(answer.ok()["pdus"][&kick_id], json!({}));
    assert_eq!(
        [is_spam(sender.localpart()), is_spam("please")],
        [true, false]
    );
    assert_eq!(
        synapse.state(room).find("state_key", &sender.id)["content"]["membership"],
        "join"
    );
}
