//! A request that Synapse refuses costs it nothing more, and honest requests do not pay for that.

use std::time::Instant;

use crate::harness::*;

const TIMES: usize = 60;

fn tapped(settings: &str) -> (Tap, Sidecar) {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(&home().synapse, settings);
    (tap, sidecar)
}

fn invented_room() -> String {
    format!("!{}:{}", unique("nowhere"), home().synapse.name)
}

/// Sends a request many times, and asserts that the sidecar's own calls stay within the allowance.
#[track_caller]
fn assert_costs_no_more(what: &str, tap: &Tap, calls_per_ticket: usize, request: impl Fn()) {
    let (before, started) = (tap.mock.seen("").len(), Instant::now());
    for _ in 0..TIMES {
        request();
    }
    let extra = (tap.mock.seen("").len() - before).saturating_sub(TIMES);
    let tickets = 11 + started.elapsed().as_secs() as usize / 2;
    // The upkeep makes a few calls of its own.
    assert!(
        extra <= tickets * calls_per_ticket + 8,
        "{what}: {extra} calls"
    );
}

/// Fifty events with many mentions, each in an invented room.
fn transaction(sender: &str) -> Value {
    let pdu = |_| {
        let content = mention(&home().admin, 20);
        let event = json!({ "type": "m.room.message", "room_id": invented_room(), "sender": sender, "content": content });
        remote().synapse.pdu(event).1
    };
    json!({ "origin": remote().synapse.name, "origin_server_ts": 1, "pdus": Vec::from_iter((0..50).map(pdu)) })
}

fn send_transaction(sidecar: &Sidecar, signer: &Synapse, body: Value) -> Answer {
    let (path, origin) = (format!("/v1/send/{}", unique("t")), &remote().synapse.name);
    signer.federate_at(&sidecar.url, origin, &home().synapse, "PUT", &path, body)
}

fn use_up_the_allowance(sidecar: &Sidecar) {
    let stranger = sidecar.nobody().with_token("false");
    for _ in 0..12 {
        assert_eq!(stranger.try_send(&invented_room(), text("hi")).status, 401);
    }
}

#[test]
fn a_transaction_in_invented_rooms_costs_synapse_itself_alone_whoever_has_signed_it() {
    let sender = remote().user().id;
    let limits = "[suppression]\nmax_room_events_per_minute = 100";
    for (signer, status) in [(&home().synapse, 401), (&remote().synapse, 200)] {
        let (tap, sidecar) = tapped(limits);
        let send = || {
            assert_eq!(
                send_transaction(&sidecar, signer, transaction(&sender)).status,
                status
            )
        };
        // One that Synapse accepts may have one of its rooms compared.
        assert_costs_no_more(
            "a transaction",
            &tap,
            if status == 200 { 9 } else { 3 },
            send,
        );
    }
}

#[test]
fn a_false_token_or_signature_costs_synapse_one_call_on_every_route() {
    let (tap, sidecar) = tapped("[notices]\nappeals = true\nleave_rules_everywhere = true");
    let (name, someone) = (&home().synapse.name, home().user());
    let invite = json!({ "user_id": someone.id, "invite": [someone.id], "membership": "invite" });
    for (method, path) in [
        ("PUT", "/rooms/ROOM/send/m.room.message/1"),
        (
            "PUT",
            "/rooms/ROOM/send/m.room.message/1?org.matrix.msc4140.delay=5",
        ),
        ("PUT", "/rooms/ROOM/state/m.room.member/@a:x"),
        ("PUT", "/rooms/ROOM/typing/@a:x"),
        ("POST", "/rooms/ROOM/invite"),
        ("POST", "/rooms/ROOM/leave"),
        ("POST", "/rooms/ROOM/kick"),
        ("POST", "/createRoom"),
        ("POST", "/join/ROOM"),
        ("POST", "/join/ALIAS"),
        ("POST", "/knock/ALIAS"),
        ("GET", "/rooms/ROOM/messages?dir=b"),
        ("GET", "/rooms/ALIAS/messages?dir=b"),
        ("POST", "/rooms/ALIAS/read_markers"),
        ("GET", "/capabilities"),
        ("GET", "/sync"),
        ("GET", "/_matrix/federation/v1/state/ROOM?event_id=$e"),
        (
            "GET",
            "/_matrix/federation/v1/query/directory?room_alias=ALIAS",
        ),
    ] {
        assert_costs_no_more(path, &tap, 3, || {
            let alias = format!("%23{}:{name}", unique("a"));
            let path = path
                .replace("ROOM", &invented_room())
                .replace("ALIAS", &alias);
            let body = if method == "GET" {
                Value::Null
            } else {
                invite.clone()
            };
            let stranger = sidecar.nobody().with_token(&unique("false"));
            assert_eq!(stranger.call(method, &path, body).status, 401, "{path}");
        });
    }
}

#[test]
fn a_valid_token_in_invented_rooms_uses_up_its_own_allowance_alone() {
    let (tap, sidecar) = tapped("");
    let [user, other] = home().users().map(|user| user.via(&sidecar));
    user.say(&user.room_with(&[]), "known from now on");
    assert_costs_no_more("a send", &tap, 3, || {
        user.try_send(&invented_room(), mention(&other, 30))
            .forbidden();
    });
    let room = other.direct().room_with(&[]);
    let block = json!({ "block": true });
    home()
        .synapse
        .admin_put(&format!("v1/rooms/{room}/block"), block);
    other.try_send(&room, text("no")).forbidden();
}

#[test]
fn spam_is_silenced_and_blocks_are_found_while_strangers_have_used_the_allowance_up() {
    let (_tap, sidecar) = tapped("");
    let [reader, spammer, member] = home().users().map(|user| user.direct());
    let (room, blocked) = (reader.room_with(&[&spammer]), member.room_with(&[]));
    let block = json!({ "block": true });
    home()
        .synapse
        .admin_put(&format!("v1/rooms/{blocked}/block"), block);

    // Only its sender's window shows that the sixth is spam, so each must have been counted.
    use_up_the_allowance(&sidecar);
    let spammer = spammer.via(&sidecar);
    let copies = [(); 6].map(|()| spammer.say(&room, "buy this wonderful thing today"));
    let sync = reader.via(&sidecar).sync();
    let marked = copies.map(|event| is_marked(timeline(&sync, &room), &event));
    assert_eq!(marked, [false, false, false, false, false, true]);

    use_up_the_allowance(&sidecar);
    let member = member.via(&sidecar);
    member.get(&format!("/rooms/{blocked}/state"));
    until("the block to be found", || !member.sync().has(&blocked));
    use_up_the_allowance(&sidecar);
    let capabilities = home().admin.via(&sidecar).get("/capabilities").ok();
    assert!(capabilities.has("msc4390"));
}

#[test]
fn a_sender_is_still_judged_by_more_earlier_mentions_than_a_count_reads() {
    let (reader, spammer) = (home().user(), remote().user());
    let room = reader.room_with(&[&spammer]);
    let (_tap, sidecar) = tapped("");
    let users = Vec::from_iter((0..400).map(|number| format!("@u{number}:x")));
    let event = |mentioned: &[String]| {
        let content = json!({ "body": unique("look "), "m.mentions": { "user_ids": mentioned } });
        let event = json!({ "type": "m.room.message", "room_id": room, "sender": spammer.id, "content": content });
        remote().synapse.pdu(event).1
    };
    let send = |pdus: Vec<Value>| {
        let body = json!({ "origin": remote().synapse.name, "origin_server_ts": 1, "pdus": pdus });
        send_transaction(&sidecar, &remote().synapse, body).ok();
    };
    let count =
        |detector: &str| sidecar.metric(&format!(r#"feature="suppression",decision="{detector}""#));
    for _ in 0..2 {
        send(Vec::from_iter((0..25).map(|_| event(&users))));
    }
    until("all to be judged", || count("mentions") == 50.0);
    // Their mentions are more than a count reads, and still count against the next.
    send(vec![event(&[]), event(&users[..1])]);
    until("the spread to be seen", || count("spread_mentions") == 1.0);
    assert_eq!(count("mentions"), 50.0);
}
