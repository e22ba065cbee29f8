//! Every way out of a room that Synapse has is closed in a notice, and open elsewhere.

use crate::harness::*;

const JSON: &str = "application/json";
const FORM: &str = "application/x-www-form-urlencoded";

/// A method, a path, a content type and a body. `TOKEN` in either replaces the header.
type Way = (&'static str, String, &'static str, String);

fn ways_out() -> Vec<Way> {
    let member = "rooms/ROOM/state/m.room.member/USER";
    let mut ways = Vec::new();
    for prefix in ["api/v1", "r0", "v3", "unstable"] {
        for (method, path, body) in [
            ("POST", "rooms/ROOM/leave", ""),
            ("PUT", "rooms/ROOM/leave/TXN", "{}"),
            ("POST", "rooms/ROOM/kick", r#"{"user_id":"USER"}"#),
            ("PUT", "rooms/ROOM/kick/TXN", r#"{"user_id":"USER"}"#),
            ("PUT", member, r#"{"membership":"leave"}"#),
        ] {
            ways.push((method, format!("{prefix}/{path}"), JSON, body.into()));
        }
    }
    let deep = format!(
        r#"{{"x":{}{},"user_id":"USER"}}"#,
        "[".repeat(200),
        "]".repeat(200)
    );
    let odd: [(_, &str, _, &str); 14] = [
        (
            "PUT",
            "rooms/ROOM/leave/",
            JSON,
            r#"{"reason":"an empty transaction ID"}"#,
        ),
        ("POST", "rooms/ENCODED_ROOM/leave", JSON, "{}"),
        (
            "PUT",
            "rooms/ENCODED_ROOM/state/m%2Eroom%2emember/ENCODED_USER",
            JSON,
            r#"{"membership":"leave"}"#,
        ),
        ("PUT", member, JSON, r#"{"membership":"kick"}"#),
        (
            "PUT",
            member,
            JSON,
            r#"{"membership":"join","m\u0065mbership":"le\u0061ve"}"#,
        ),
        (
            "POST",
            "rooms/ROOM/kick",
            JSON,
            r#"{"user_id":"@other:x","user_id":"USER"}"#,
        ),
        (
            "POST",
            "rooms/ROOM/kick",
            JSON,
            r#"{"x":"\ud800","y":1e999,"user_id":"USER"}"#,
        ),
        ("POST", "rooms/ROOM/kick", JSON, &deep),
        ("POST", "rooms/ROOM/leave?access_token=TOKEN", JSON, "{}"),
        (
            "POST",
            "rooms/ROOM/leave?a=b;%61ccess_token=TOKEN&access_token=other",
            JSON,
            "{}",
        ),
        (
            "POST",
            "rooms/ROOM/leave",
            FORM,
            r#"{"x":"&access_token=TOKEN&"}"#,
        ),
        (
            "POST",
            "rooms/ROOM/leave?access_token=ADMIN",
            FORM,
            r#"{"x":"&access_token=TOKEN&"}"#,
        ),
        (
            "POST",
            "rooms/ROOM/kick?access_token=ADMIN",
            "Application/X-WWW-Form-URLencoded; a=b",
            r#"{"user_id":"USER","x":";access_token=TOKEN;"}"#,
        ),
        (
            "PUT",
            "rooms/ROOM/state/m.room.member/USER?org.matrix.msc4140.delay=1",
            JSON,
            r#"{"membership":"leave"}"#,
        ),
    ];
    ways.extend(odd.map(|(method, path, content_type, body)| {
        (method, format!("v3/{path}"), content_type, body.into())
    }));
    ways
}

fn attempt((method, path, content_type, body): &Way, user: &User, room: &str) -> Answer {
    let every_byte = |text: &str| {
        text.bytes()
            .map(|byte| format!("%{byte:02x}"))
            .collect::<String>()
    };
    let values = [
        ("ENCODED_ROOM", every_byte(room)),
        ("ENCODED_USER", every_byte(&user.id)),
        ("USER", user.id.clone()),
        ("TXN", unique("txn")),
        ("ADMIN", home().admin.token.clone()),
        ("TOKEN", user.token.clone()),
        ("ROOM", room.into()),
    ];
    let fill = |text: &str| {
        values.iter().fold(text.to_owned(), |text, (name, value)| {
            text.replace(name, value)
        })
    };
    let caller = if path.contains("TOKEN") || body.contains("TOKEN") {
        user.with_token("")
    } else {
        user.clone()
    };
    caller.call_raw(
        method,
        &format!("/_matrix/client/{}", fill(path)),
        content_type,
        &fill(body),
    )
}

#[test]
fn no_way_out_works_in_a_notice() {
    let (server, user) = (home(), home().user());
    let room = server.notice_to(&user);
    for membership in ["invite", "join"] {
        for way in ways_out() {
            attempt(&way, &user, &room).refused(403, CANNOT_LEAVE);
        }
        user.post(&format!("/rooms/{room}/forget"), json!({}))
            .refused(403, CANNOT_LEAVE);
        for other in ["ban", "unban", "knock"] {
            user.put(
                &format!("/rooms/{room}/state/m.room.member/{}", user.id),
                json!({ "membership": other }),
            )
            .refused(403, CANNOT_LEAVE);
        }
        // Whether Synapse reads a body of this type as a form cannot be told, so no guess is made.
        let body = format!(r#"{{"x":"&access_token={}&"}}"#, user.token);
        let path = format!("/rooms/{room}/leave?access_token={}", server.admin.token);
        user.with_token("")
            .call_raw("POST", &path, &format!("(a){FORM}"), &body)
            .refused(401, "M_MISSING_TOKEN");
        assert_eq!(server.synapse.membership(&room, &user), membership);
        user.join(&room).ok();
    }
    assert!(
        user.get("/_matrix/client/unstable/org.matrix.msc4140/delayed_events")
            .ok()["delayed_events"]
            .list()
            .is_empty()
    );
    let own_event = format!("/rooms/{room}/state/m.room.member/{}", user.id);
    user.put(
        &own_event,
        json!({ "membership": "join", "displayname": "New" }),
    )
    .ok();
    // Some versions of Synapse store this key. serde_json refuses it, which must not hide the member.
    user.put(
        &own_event,
        json!({ "membership": "join", "$serde_json::private::RawValue": 1 }),
    );
    user.leave(&room).refused(403, CANNOT_LEAVE);
}

#[test]
fn every_way_out_works_in_an_ordinary_room() {
    let (server, user) = (home(), home().user());
    let room = server.admin.room_with(&[]);
    for way in ways_out() {
        user.join(&room).ok();
        attempt(&way, &user, &room).ok();
        until(&format!("{way:?}"), || {
            server.synapse.membership(&room, &user) == "leave"
        });
    }
}

#[test]
fn an_appservice_cannot_leave_for_its_user() {
    let server = home();
    let bridge = server.admin.with_token("bridge");
    let id = bridge.post("/register", json!({ "type": "m.login.application_service", "username": unique("bridged"), "inhibit_login": true })).ok()["user_id"].text();
    let user = bridge.logged_in(&json!({ "user_id": id, "access_token": "bridge" }));
    let (notice, ordinary) = (
        server.notice_to(&user),
        server.admin.create_room(json!({ "invite": [id] })),
    );
    bridge
        .post(&format!("/rooms/{notice}/leave?user_id={id}"), json!({}))
        .refused(403, CANNOT_LEAVE);
    bridge
        .call_raw(
            "POST",
            &format!("/rooms/{notice}/leave"),
            FORM,
            &format!(r#"{{"x":"&user_id={id}&"}}"#),
        )
        .refused(403, CANNOT_LEAVE);
    bridge
        .post(&format!("/rooms/{ordinary}/leave?user_id={id}"), json!({}))
        .ok();
    assert_eq!(
        [
            server.synapse.membership(&notice, &user),
            server.synapse.membership(&ordinary, &user)
        ],
        ["invite", "leave"]
    );
}

#[test]
pub fn the_rule_holds_from_the_instant_that_it_changes() {
    let server = home();
    for kind in [LEAVE_RULES, "m.room.leave_rules"] {
        let user = server.user();
        let room = server.notice_to(&user);
        let set = |rule: &str| {
            server
                .admin
                .direct()
                .set_state(&room, kind, json!({ "leave_rule": rule }))
                .ok()
        };
        set("allow");
        set("deny");
        user.leave(&room).refused(403, CANNOT_LEAVE);
        set("allow");
        user.leave(&room).ok();
        user.post(&format!("/rooms/{room}/forget"), json!({})).ok();
        assert_eq!(server.synapse.membership(&room, &user), "leave");
    }
}

#[test]
fn those_who_can_change_the_rule_may_leave_and_then_everyone_may() {
    let (server, [user, colleague, kicked]) = (home(), home().users());
    let room = server.notice_to(&user);
    for other in [&colleague, &kicked] {
        server.admin.invite(&room, other).ok();
        other.join(&room).ok();
    }
    server
        .admin
        .post(
            &format!("/rooms/{room}/kick"),
            json!({ "user_id": kicked.id }),
        )
        .ok();
    kicked
        .post(&format!("/rooms/{room}/forget"), json!({}))
        .ok();
    server.admin.set_level(&room, &colleague, 100);
    user.join(&room).ok();

    server.admin.leave(&room).ok();
    user.leave(&room).refused(403, CANNOT_LEAVE);
    colleague.leave(&room).ok();
    user.leave(&room).ok();
}

#[test]
fn a_rule_in_an_ordinary_room_counts_only_where_a_setting_says_so() {
    let [owner, user] = home().users();
    let room = owner.room_with(&[&user]);
    owner
        .set_state(&room, LEAVE_RULES, json!({ "leave_rule": "deny" }))
        .ok();
    let strict = home().another("[notices]\nleave_rules_everywhere = true");
    user.via(&strict).leave(&room).refused(403, CANNOT_LEAVE);
    user.via(&strict).leave(&owner.room_with(&[&user])).ok();
    user.leave(&room).ok();
}

#[test]
fn a_leave_is_not_forwarded_when_a_lookup_behind_the_guard_fails() {
    let (server, user, tap) = (home(), home().user(), Tap::before(&home().synapse));
    let (sidecar, room) = (tap.sidecar(&server.synapse, ""), server.notice_to(&user));
    for lookup in ["whoami", "state?type=", "/v2/users/", "/state HTTP"] {
        tap.set(Trap::Fail, &[lookup]);
        user.via(&sidecar).leave(&room).refused(502, "M_UNKNOWN");
    }
    tap.open();
    // A header that the client names as hop-by-hop is gone before the guard looks.
    let request = user.via(&sidecar).with_token(&server.admin.token).request(
        "POST",
        &format!("/rooms/{room}/leave?access_token={}", user.token),
    );
    Answer::of(
        request
            .header("connection", "authorization")
            .send()
            .unwrap(),
    )
    .refused(403, CANNOT_LEAVE);
    assert!(tap.mock.seen("/leave").is_empty());
    assert_eq!(server.synapse.membership(&room, &user), "invite");
}
