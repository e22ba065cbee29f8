//! What a sync brings after a block or a deletion follows from its token.

use crate::harness::*;

/// A room whose block hid the message "missed" from the user, and their sync during the block.
pub fn room_with_gap(user: &User, admin: &User) -> (String, Value) {
    let room = user.room_with(&[]);
    let before = user.sync();
    admin.block(&room, true);
    user.direct().say(&room, "missed");
    let during = user.sync_since(&before);
    assert!(!during.has("missed"));
    (room, during)
}

pub fn long_poll(user: &User, earlier: &Value) -> Value {
    user.sync_with(
        json!({}),
        &format!("timeout=200000&since={}", earlier["next_batch"].text()),
    )
}

/// Follows a user's syncs from an earlier one, up to the first that passes the test.
pub fn sync_until(user: &User, earlier: &Value, is_wanted: impl Fn(&Value) -> bool) -> Value {
    let mut latest = earlier.clone();
    until("a sync", || {
        latest = user.sync_since(&latest);
        is_wanted(&latest)
    });
    latest
}

#[test]
fn every_position_that_lacks_a_room_has_to_start_afresh_and_no_other() {
    let (user, admin) = (home().user(), &home().admin);
    let room = user.room_with(&[]);
    let resume = |earlier: &Value| {
        user.try_sliding_sync(&format!(
            "timeout=50&pos={}",
            encode(&earlier["pos"].text())
        ))
    };
    let first = user.sliding_sync();
    user.say(&room, "missed");
    admin.block(&room, true);
    let during = resume(&first).ok();
    admin.block(&room, false);
    resume(&during).refused(400, "M_UNKNOWN_POS");

    let mut latest = user.sliding_sync();
    assert!(latest.has("missed") && !during.has("missed"));
    resume(&during).refused(400, "M_UNKNOWN_POS");
    for _ in 0..3 {
        latest = resume(&latest).ok();
    }
    admin.block(&room, true);
    resume(&during).refused(400, "M_UNKNOWN_POS");
}

#[test]
fn an_older_token_brings_the_missed_messages_again_and_a_newer_one_does_not() {
    let sidecar = home().another("");
    let (user, admin) = (home().user().via(&sidecar), home().admin.via(&sidecar));
    let (room, during) = room_with_gap(&user, &admin);
    admin.block(&room, false);
    for after in in_parallel(0..2, |_| long_poll(&user, &during)) {
        assert!(
            timeline(&after, &room).has("missed") && after["next_batch"] != during["next_batch"]
        );
        let calls = sidecar.metric("synapse_calls");
        assert!(
            !user.sync_since(&user.sync_since(&after)).has(&room)
                && !user.sync_since(&after).has(&room)
        );
        assert_eq!(sidecar.metric("synapse_calls"), calls);
    }
    sidecar.restart();
    user.say(&room, "newer");
    let again = sync_until(&user, &during, |sync| sync.has("missed"));
    assert!(timeline(&again, &room).has("missed") && timeline(&again, &room).has("newer"));
}

#[test]
fn an_older_token_that_is_repeated_during_a_second_block_loses_nothing() {
    let ([user, other], admin) = (home().users(), &home().admin);
    let (room, during) = room_with_gap(&user, admin);
    admin.block(&room, false);
    assert!(user.sync_since(&during).has("missed"));
    admin.block(&room, true);
    other.room_with(&[]);
    let second = user.sync_since(&during);
    assert!(!second.has(&room));
    admin.block(&room, false);
    assert!(timeline(&user.sync_since(&second), &room).has("missed"));
}

#[test]
fn a_poll_that_waits_through_the_unblock_gets_the_messages_once_and_in_order() {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(&home().synapse, "");
    let (user, admin) = (home().user().via(&sidecar), home().admin.via(&sidecar));
    let (room, during) = room_with_gap(&user, &admin);
    tap.set(Trap::Before, &["timeout=200000"]);
    let woken = std::thread::scope(|scope| {
        let poll = scope.spawn(|| long_poll(&user, &during));
        tap.wait_until_caught(1);
        admin.block(&room, false);
        user.say(&room, "newer");
        tap.open();
        poll.join().unwrap()
    });
    let next = user.sync_since(&woken);
    let events = [&woken, &next]
        .into_iter()
        .flat_map(|sync| timeline(sync, &room).list());
    assert_eq!(
        events
            .map(|event| event["content"]["body"].text())
            .collect::<Vec<_>>(),
        ["missed", "newer"]
    );
}

#[test]
fn the_catch_up_has_the_rooms_account_data_and_private_receipts_pass() {
    let [user, other] = home().users();
    let room = other.room_with(&[&user]);
    let (event, before) = (other.say(&room, "unread"), user.sync());
    let own = format!("/user/{}/rooms/{room}", user.id);
    user.put(&format!("{own}/tags/m.favourite"), json!({})).ok();
    home().admin.block(&room, true);

    let markers = format!("/rooms/{room}/read_markers");
    user.post(&markers, json!({ "m.fully_read": event, "m.read": event }))
        .forbidden();
    let hidden_receipt = format!(r#"{{"m.read":null,"m\u002eread":"{event}"}}"#);
    user.call_raw("POST", &markers, "application/json", &hidden_receipt)
        .forbidden();
    user.post(
        &format!("/rooms/{room}/receipt/m%2Eread/{event}"),
        json!({}),
    )
    .forbidden();
    for kind in ["m.read.private", "m.fully_read"] {
        user.post(&format!("/rooms/{room}/receipt/{kind}/{event}"), json!({}))
            .ok();
        user.post(&markers, json!({ kind: event })).ok();
    }
    let held = &user.direct().sync()["rooms"]["join"][&room];
    assert!(
        held["unread_notifications"]["notification_count"] == 0 && !held.has("\"m.read\""),
        "{held}"
    );

    let during = user.sync_since(&before);
    home().admin.block(&room, false);
    let entry = &user.sync_since(&during)["rooms"]["join"][&room];
    assert!(
        entry["account_data"].has("m.favourite") && entry["account_data"].has("m.fully_read"),
        "{entry}"
    );
    assert!(entry["ephemeral"].has("m.read.private"), "{entry}");
}

#[test]
fn every_token_from_before_a_deletion_brings_the_leave() {
    let [user, former] = home().users();
    let room = user.room_with(&[&former]);
    let before = [&user, &former].map(|user| (user, user.sync()));
    former.leave(&room).ok();
    home().admin.delete_room(&room, false);
    assert_eq!(
        home().admin.wait_for_deletion(&room)["users"],
        json!([user.id])
    );
    for (user, before) in &before {
        for _ in 0..2 {
            let told = long_poll(user, before);
            assert!(told["rooms"]["leave"].has(&room) && !user.sync_since(&told).has(&room));
        }
    }
}

#[test]
fn a_new_invite_to_a_deleted_room_is_not_taken_away() {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(&home().synapse, "");
    let (user, admin, far) = (
        home().user().via(&sidecar),
        home().admin.via(&sidecar),
        remote().user(),
    );
    let (room, before) = (far.create_room(json!({ "invite": [user.id] })), user.sync());
    tap.set(Trap::Before, &["timeout=200000"]);
    let woken = std::thread::scope(|scope| {
        let poll = scope.spawn(|| long_poll(&user, &before));
        tap.wait_until_caught(1);
        admin.delete_room(&room, false);
        admin.wait_for_deletion(&room);
        until("the invite to be declined", || {
            remote().synapse.membership(&room, &user) == "leave"
        });
        far.invite(&room, &user).ok();
        tap.open();
        poll.join().unwrap()
    });
    assert!(
        woken["rooms"]["invite"].has(&room)
            && !user.sync_since(&woken)["rooms"]["leave"].has(&room)
    );
}

#[test]
fn a_sliding_sync_client_loses_a_deleted_room() {
    let [member, invited] = home().users();
    let rooms = [
        member.room_with(&[]),
        remote()
            .user()
            .create_room(json!({ "invite": [invited.id] })),
    ];
    for (user, room) in [member, invited].into_iter().zip(rooms) {
        let resume = |earlier: &Value, timeout: u32| {
            user.try_sliding_sync(&format!(
                "timeout={timeout}&pos={}",
                encode(&earlier["pos"].text())
            ))
        };
        let first = user.sliding_sync();
        assert!(first["rooms"].has(&room));
        let before = resume(&first, 50).ok();
        home().admin.delete_room(&room, false);
        home().admin.wait_for_deletion(&room);
        resume(&before, 200_000).ok();
        let mut latest = resume(&before, 200_000).ok();
        for list in ["timeline", "required_state"] {
            let leave = latest["rooms"][&room][list].find("state_key", &user.id);
            assert_eq!(leave["content"]["membership"], "leave", "{latest}");
        }
        // A poll that times out is where Synapse hands out an older position.
        for round in 0..4 {
            let answer = resume(&latest, 50);
            let must_restart = round == 0 && answer.json["errcode"] == "M_UNKNOWN_POS";
            latest = if must_restart {
                user.sliding_sync()
            } else {
                answer.ok()
            };
            assert!(!latest.has(&room), "{latest}");
        }
    }
}

#[test]
fn a_sliding_sync_client_starts_afresh_only_once_while_a_leave_cannot_be_delivered() {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(&home().synapse, "");
    let (user, admin) = (home().user().via(&sidecar), home().admin.via(&sidecar));
    let resume = |earlier: &Value| {
        let position = encode(&earlier["pos"].text());
        user.try_sliding_sync(&format!("timeout=50&pos={position}"))
    };
    let [blocked, deleted] = [(); 2].map(|()| user.room_with(&[]));
    // From its first empty poll on, Synapse keeps a position for the user that only news moves.
    let first = resume(&user.sliding_sync()).ok();
    user.say(&blocked, "missed");
    admin.block(&blocked, true);
    let during = resume(&first).ok();
    admin.block(&blocked, false);
    admin.delete_room(&deleted, false);
    admin.wait_for_deletion(&deleted);

    tap.set(Trap::Fail, &["/v3/joined_rooms"]);
    let without_leave = resume(&during).ok();
    assert_eq!(tap.caught(), 1);
    resume(&without_leave).refused(400, "M_UNKNOWN_POS");
    let mut latest = user.sliding_sync();
    assert!(latest.has("missed"));
    // A poll that times out is where Synapse hands out an older position.
    for _ in 0..4 {
        latest = resume(&latest).ok();
    }
}

#[test]
fn a_gap_that_the_first_release_stored_is_delivered() {
    let user = home().user();
    let (room, before) = (user.room_with(&[]), user.sync());
    user.say(&room, "missed");
    let during = user.sync_since(&before);

    let store = format!("sqlite://{}/old.db", folder("store").display());
    let sidecar = home().another(&format!("[store]\nurl = '{store}'"));
    sidecar.kill();
    let gap = json!({ "device": user.get("/account/whoami").ok()["device_id"], "since": before["next_batch"] });
    let record = json!([{ "room": room, "at": 1, "kind": { "gap": gap }, "offers": {} }]);
    let row = format!(
        "INSERT INTO records VALUES ('sync_debt', '{}', '{record}', 4102444800000)",
        user.id
    );
    assert!(execute(&store, &row));
    sidecar.boot();
    let user = user.via(&sidecar);
    let after = sync_until(&user, &during, |sync| sync.has("missed"));
    sync_until(&user, &after, |sync| !sync.has(&room));
}
