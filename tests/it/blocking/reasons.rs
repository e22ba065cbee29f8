//! An admin's reason reaches this server's users, and nobody else.

use crate::harness::*;

const REASON: &str = "Spam \"ring\" <b>é</b>";

fn block(admin: &User, room: &str, reason: Value) -> Answer {
    let body = json!({ "blocked": true, "reason": reason });
    admin.room_admin("PUT", room, "/blocked", body)
}

fn refusal(user: &User, room: &str) -> String {
    user.try_send(room, text("no")).json["error"].text()
}

fn leave_reason(sync: &Value, room: &str, user: &User) -> Value {
    let events = &sync["rooms"]["leave"][room]["timeline"]["events"];
    let leave = events.find("state_key", &user.id);
    assert_eq!(leave["content"]["membership"], "leave", "{sync}");
    leave["content"]["reason"].clone()
}

#[test]
fn a_blocks_reason_is_shown_to_local_users_and_admins_until_the_unblock() {
    let sidecar = home().another("");
    let (user, admin) = (home().user().via(&sidecar), home().admin.via(&sidecar));
    let room = user.room_with(&[]);
    block(&admin, &room, json!("é".repeat(501))).refused(400, "M_INVALID_PARAM");
    block(&admin, &room, json!(7)).refused(400, "M_BAD_JSON");
    let long = "x".repeat(501);
    let message = fail(&mut sidecar.command(&["room", "block", &room, "--reason", &long]));
    assert!(message.contains("at most 500") && !home().synapse.is_blocked(&room));

    sidecar.run(&["room", "block", &room, "--reason", REASON]);
    admin.block(&room, true);
    sidecar.restart();
    assert!(refusal(&user, &room).ends_with(REASON));
    assert_eq!(sidecar.run(&["room", "info", &room])["reason"], REASON);
    assert_eq!(sidecar.run(&["room", "list-blocked"])[0]["reason"], REASON);
    let stranger = sidecar.nobody().get(&format!("/rooms/{room}/state"));
    assert!(stranger.status == 403 && !stranger.json.has("Spam"));

    block(&admin, &room, json!("")).ok();
    assert!(!refusal(&user, &room).contains("Reason"));
    block(&admin, &room, json!("é".repeat(500))).ok();
    admin.block(&room, false);
    admin.block(&room, true);
    assert!(!refusal(&user, &room).contains("Reason"));
}

#[test]
fn other_servers_are_given_no_reason() {
    let room = home().user().room_with(&[]);
    block(&home().admin, &room, json!(REASON)).ok();
    let path = format!(
        "/v1/make_join/{}/{}",
        encode(&room),
        encode(&remote().user().id)
    );
    let answer = remote()
        .synapse
        .federate(&home().synapse, "GET", &path, Value::Null);
    assert!(answer.json.has("blocked on this server") && !answer.json.has("Spam"));
}

#[test]
fn a_deletions_reason_is_in_the_leave_unless_rooms_are_said_not_to_exist() {
    for (is_secret, expected) in [(false, json!(REASON)), (true, Value::Null)] {
        let tap = Tap::before(&home().synapse);
        let settings = format!("[blocking]\nanswer_not_found = {is_secret}");
        let sidecar = tap.sidecar(&home().synapse, &settings);
        let (user, admin) = (home().user().via(&sidecar), home().admin.via(&sidecar));
        let (room, before) = (user.room_with(&[]), user.sync());
        tap.set(Trap::Before, &["DELETE /_synapse"]);
        let body = json!({ "block": true, "reason": REASON });
        admin.room_admin("DELETE", &room, "", body).ok();
        assert_eq!(refusal(&user, &room).ends_with(REASON), !is_secret);

        // This is the event that Synapse makes when it removes a member.
        user.direct().leave(&room).ok();
        tap.wait_until_caught(1);
        assert_eq!(
            leave_reason(&user.sync_since(&before), &room, &user),
            expected
        );

        tap.open();
        admin.wait_for_deletion(&room);
        assert_eq!(
            leave_reason(&user.sync_since(&before), &room, &user),
            expected
        );
        assert_eq!(refusal(&user, &room).ends_with(REASON), !is_secret);
    }
}

/// The text of each notice that the user has been sent.
fn notices_to(sidecar: &Sidecar, user: &User) -> Vec<String> {
    sidecar.wait_for_jobs();
    let rooms = sidecar.run(&["notice", "list", "--user", &user.id]);
    let first_message = |row: &Value| {
        let room = row["room_id"].text();
        let events = user.get(&format!("/rooms/{room}/messages?dir=b&limit=50"));
        events.ok()["chunk"].find("type", "m.room.message")["content"]["body"].text()
    };
    rooms
        .as_array()
        .unwrap()
        .iter()
        .map(first_message)
        .collect()
}

#[test]
fn members_get_one_notice_of_a_block_and_one_of_a_deletion_only_on_request() {
    let sidecar = home().another("");
    let (user, admin) = (home().user().via(&sidecar), home().admin.via(&sidecar));
    let invitee = home().user().via(&sidecar);
    let request = json!({ "name": "Deals at evil.example", "room_alias_name": unique("deals"), "invite": [invitee.id] });
    let room = user.post("/createRoom", request).ok()["room_id"].text();

    let body = json!({ "blocked": true, "notify": "yes" });
    assert_eq!(admin.room_admin("PUT", &room, "/blocked", body).status, 400);
    assert!(!home().synapse.is_blocked(&room));
    block(&admin, &room, json!(REASON)).ok();
    assert!(notices_to(&sidecar, &user).is_empty());

    for _ in 0..2 {
        let body = json!({ "blocked": true, "notify": true });
        admin.room_admin("PUT", &room, "/blocked", body).ok();
    }
    let notices = notices_to(&sidecar, &user);
    assert_eq!(notices.len(), 1);
    let start = format!("The room \"Deals at evil example\" ({room}) has been blocked");
    assert!(
        notices[0].starts_with(&start) && notices[0].ends_with(REASON),
        "{notices:?}"
    );

    sidecar.run(&[
        "room", "delete", &room, "--yes", "--notify", "--reason", "Phishing",
    ]);
    let notices = notices_to(&sidecar, &user);
    let is_of_deletion = |text: &String| text.contains("deleted") && text.ends_with("Phishing");
    assert!(
        notices.len() == 2 && notices.iter().any(is_of_deletion),
        "{notices:?}"
    );
    assert!(notices_to(&sidecar, &invitee).is_empty());
}
