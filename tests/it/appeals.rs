//! A suspended user can answer a notice, and can do nothing else meanwhile.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread::scope,
};

use crate::harness::*;

pub const APPEALS: &str = "[notices]\nappeals = true";
const SUSPENDED: &str = "M_USER_SUSPENDED";

/// A suspended user, with a notice to answer and an ordinary room to stay silent in.
pub struct Case {
    pub user: User,
    pub notice: String,
    pub ordinary: String,
}

impl Case {
    pub fn on(sidecar: &Sidecar) -> Self {
        let (admin, user) = (home().admin.via(sidecar), home().user().via(sidecar));
        let (notice, ordinary) = (
            admin.create_room(json!({ "preset": NOTICE, "invite": [user.id] })),
            admin.room_with(&[&user]),
        );
        home().synapse.suspend(&user);
        Self {
            user,
            notice,
            ordinary,
        }
    }

    pub fn is_suspended(&self) -> bool {
        home().synapse.account_is(&self.user, "suspended")
    }

    #[track_caller]
    pub fn assert_nothing_slipped(&self) {
        assert!(self.is_suspended());
        assert!(!home().synapse.timeline(&self.ordinary).has("slipped"));
    }
}

#[test]
fn a_suspended_user_joins_writes_and_leaves_when_allowed() {
    let (server, sidecar) = (home(), home().another(""));
    let Case {
        user,
        notice,
        ordinary,
    } = &Case::on(&sidecar);
    user.join(notice).refused(403, SUSPENDED);

    sidecar.reload(APPEALS);
    let alias = encode(&format!("#{}:{}", unique("notice"), server.synapse.name));
    server
        .admin
        .put(
            &format!("/directory/room/{alias}"),
            json!({ "room_id": notice }),
        )
        .ok();
    user.post(&format!("/join/{alias}"), json!({}))
        .refused(403, SUSPENDED);
    user.join(notice).ok();
    let appeal = user.say(notice, "I appeal");
    assert_eq!(
        server.synapse.timeline(notice).find("event_id", &appeal)["sender"],
        user.id
    );
    user.try_send(ordinary, text("no")).refused(403, SUSPENDED);
    user.put(
        &format!("/rooms/{notice}/state/m.room.member/{}", user.id),
        json!({ "membership": "join", "displayname": "x" }),
    )
    .refused(403, SUSPENDED);
    user.leave(notice).refused(403, CANNOT_LEAVE);

    let read_only = server
        .admin
        .via(&sidecar)
        .create_room(json!({ "preset": READONLY, "invite": [user.id] }));
    user.join(&read_only).ok();
    user.try_send(&read_only, text("no")).forbidden();
    let forged = server
        .user()
        .direct()
        .create_room(json!({ "creation_content": { "type": NOTICE_TYPE }, "invite": [user.id] }));
    user.sync();
    user.join(&forged).refused(403, SUSPENDED);

    sidecar.run(&["notice", "release", notice]);
    user.leave(notice).ok();
    assert!(server.synapse.account_is(user, "suspended"));
}

#[test]
fn parallel_requests_from_any_device_get_nothing_through() {
    let sidecar = home().another(APPEALS);
    let case = Case::on(&sidecar);
    let (user, ordinary, done) = (&case.user, &case.ordinary, AtomicBool::new(false));
    let phone = user.new_device();
    let form = format!(
        r#"{{"body":"slipped","msgtype":"m.text","x":"&access_token={}&"}}"#,
        phone.token
    );
    let attempts: [&(dyn Fn() -> Answer + Sync); 4] = [
        &|| user.try_send(ordinary, text("slipped")),
        &|| {
            phone.put(
                &format!("/profile/{}/displayname", user.id),
                json!({ "displayname": "slipped" }),
            )
        },
        &|| phone.post("/createRoom", json!({})),
        &|| {
            phone.with_token("").call_raw(
                "POST",
                &format!("/rooms/{ordinary}/send/m.room.message"),
                "application/x-www-form-urlencoded",
                &form,
            )
        },
    ];
    scope(|scope| {
        for attempt in attempts {
            scope.spawn(|| {
                (0..500)
                    .take_while(|_| !done.load(Relaxed))
                    .for_each(|_| attempt().refused(403, SUSPENDED))
            });
        }
        let joined = user.join(&case.notice);
        let answers = in_parallel(0..6, |index| {
            [user, &phone][index % 2].try_send(&case.notice, text(&format!("appeal {index}")))
        });
        done.store(true, Relaxed);
        answers
            .into_iter()
            .chain([joined])
            .for_each(|answer| drop(answer.ok()));
    });
    case.assert_nothing_slipped();
}

#[test]
fn a_request_that_began_earlier_ends_before_the_lift_even_if_its_client_has_left() {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(&home().synapse, APPEALS);
    let case = Case::on(&sidecar);
    let body = r#"{"displayname":"slipped"}"#;
    let head = format!(
        "PUT /_matrix/client/v3/profile/{}/displayname HTTP/1.1\r\nhost: h\r\nauthorization: Bearer {}",
        case.user.id, case.user.token
    );
    tap.set(Trap::Before, &["slipped"]);
    let mut early = Wire::to(sidecar.address());
    early.write(format!(
        "{head}\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    ));
    tap.wait_until_caught(1);
    drop(early);

    case.user.join(&case.notice).refused(503, "M_UNKNOWN");
    assert!(tap.mock.seen("/suspend/").is_empty());
    tap.open();
    case.user.join(&case.notice).ok();
    case.assert_nothing_slipped();
}

#[test]
fn a_delayed_event_cannot_be_timed_to_fire_during_a_lift() {
    let sidecar = home().another(APPEALS);
    let case = Case::on(&sidecar);
    let schedule = |user: &User| {
        user.put(
            &format!(
                "/rooms/{}/send/m.room.message/{}?org.matrix.msc4140.delay=600000",
                case.ordinary,
                unique("t")
            ),
            text("slipped"),
        )
    };
    schedule(&case.user).refused(403, SUSPENDED);
    schedule(&home().admin.via(&sidecar)).ok();
    schedule(&case.user.direct()).ok();
    case.user.join(&case.notice).ok();
    assert_eq!(
        case.user
            .get("/_matrix/client/unstable/org.matrix.msc4140/delayed_events")
            .ok()["delayed_events"],
        json!([])
    );
}

#[test]
fn a_kill_in_the_middle_lets_nothing_through_and_the_suspension_returns() {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(&home().synapse, APPEALS);
    for (trap, instant) in [(Trap::After, r#""suspend":false"#), (Trap::After, "/join ")] {
        sidecar.reload(APPEALS);
        let case = Case::on(&sidecar);
        tap.set(trap, &[instant]);
        scope(|scope| {
            scope.spawn(|| {
                case.user
                    .try_call("POST", &format!("/rooms/{}/join", case.notice), json!({}))
            });
            tap.wait_until_caught(1);
            sidecar.kill();
        });
        tap.open();
        assert!(!case.is_suspended());
        // Turning the feature off must not strand the lift.
        sidecar.write_settings("");
        sidecar.boot();
        case.user
            .try_send(&case.ordinary, text("slipped"))
            .refused(403, SUSPENDED);
        case.assert_nothing_slipped();
    }
}

#[test]
fn the_user_is_held_while_synapse_will_not_take_the_suspension_back() {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(&home().synapse, APPEALS);
    let (case, bystander) = (Case::on(&sidecar), home().admin.via(&sidecar));
    tap.set(Trap::Fail, &[r#""suspend":true"#]);
    case.user.join(&case.notice).ok();
    scope(|scope| {
        let held = scope.spawn(|| case.user.try_send(&case.ordinary, text("slipped")));
        bystander.say(&case.ordinary, "others go on");
        assert!(!case.is_suspended() && !held.is_finished());
        tap.open();
        held.join().unwrap().refused(403, SUSPENDED);
    });
    case.assert_nothing_slipped();
}

#[test]
fn an_admins_change_during_an_appeal_wins() {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(&home().synapse, APPEALS);
    let admin = home().admin.via(&sidecar);
    for (path, body) in [
        ("/_synapse/admin/v1/suspend", json!({ "suspend": false })),
        (
            "/_matrix/client/v1/admin/suspend",
            json!({ "suspended": false }),
        ),
    ] {
        let case = Case::on(&sidecar);
        tap.set(Trap::Before, &["/join "]);
        scope(|scope| {
            scope.spawn(|| case.user.join(&case.notice).ok());
            tap.wait_until_caught(1);
            let probes = tap.mock.seen("probe").len();
            scope.spawn(|| admin.put(&format!("{path}/{}", case.user.id), body).ok());
            until("the admin's request to arrive", || {
                tap.mock.seen("probe").len() > probes
            });
            home().admin.get("/account/whoami").ok();
            tap.open();
        });
        assert!(!case.is_suspended());
    }
}

#[test]
fn after_a_lift_the_sidecar_refuses_what_a_suspension_forbids_and_no_more() {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(&home().synapse, APPEALS);
    let case = Case::on(&sidecar);
    let (user, room) = (&case.user, &case.ordinary);
    let admins = home().admin.say(room, "not theirs");
    user.join(&case.notice).ok();
    let own = user.say(&case.notice, "I appeal");

    tap.set(Trap::Fail, &["slipped"]);
    let slipped = || json!({ "reason": "slipped", "displayname": "slipped", "membership": "join" });
    for (method, path) in [
        ("PUT", format!("/rooms/{room}/send/m.room.message/1")),
        (
            "PUT",
            format!("/rooms/{room}/state/m.room.member/{}", user.id),
        ),
        ("PUT", format!("/rooms/{room}/redact/{admins}/1")),
        ("PUT", format!("/profile/{}/displayname", user.id)),
        ("POST", format!("/join/{room}")),
        ("POST", "/createRoom".into()),
    ] {
        user.call(method, &path, slipped()).refused(403, SUSPENDED);
    }
    assert_eq!(tap.caught(), 0);
    user.put(&format!("/rooms/{}/redact/{own}/2", case.notice), json!({}))
        .ok();
    user.post(&format!("/rooms/{room}/receipt/m.read/{admins}"), json!({}))
        .ok();
    user.leave(room).ok();

    home().synapse.admin_put(
        &format!("v1/suspend/{}", user.id),
        json!({ "suspend": false }),
    );
    user.join(room).ok();
}

#[test]
fn an_invite_waits_for_the_lift_and_a_join_that_got_in_is_undone() {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(&home().synapse, APPEALS);
    let (case, friend, other) = (
        Case::on(&sidecar),
        home().user().via(&sidecar),
        home().user(),
    );
    let (chat, open) = (friend.create_room(json!({})), friend.room_with(&[]));
    tap.set(Trap::Before, &["/join "]);
    scope(|scope| {
        scope.spawn(|| case.user.join(&case.notice).ok());
        tap.wait_until_caught(1);
        scope.spawn(|| friend.invite(&chat, &case.user).ok());
        friend.invite(&chat, &other).ok();
        // As Synapse does when it accepts an invite that went round the sidecar.
        case.user.direct().join(&open).ok();
        assert!(home().synapse.membership(&chat, &case.user).is_null());
        tap.open();
    });
    let memberships =
        [&chat, &open, &case.ordinary].map(|room| home().synapse.membership(room, &case.user));
    assert_eq!(memberships, ["invite", "leave", "join"]);
}

#[test]
fn joins_cause_few_lifts_and_none_after_leaving() {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(
        &home().synapse,
        &format!("{APPEALS}\nmessages_per_minute = 2"),
    );
    let case = Case::on(&sidecar);
    let (user, notice) = (&case.user, &case.notice);
    user.join(notice).ok();
    user.join(notice).ok();
    let changes = tap.mock.seen("/suspend/").len();
    user.join(notice).refused(429, "M_LIMIT_EXCEEDED");

    sidecar.run(&["notice", "release", notice]);
    user.leave(notice).ok();
    user.join(notice).refused(403, SUSPENDED);
    assert_eq!(tap.mock.seen("/suspend/").len(), changes);
    assert!(case.is_suspended());
}

#[test]
fn an_invite_without_a_valid_token_does_not_wait_for_the_lift() {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(&home().synapse, APPEALS);
    let case = Case::on(&sidecar);
    tap.set(Trap::Before, &["/join "]);
    scope(|scope| {
        scope.spawn(|| case.user.join(&case.notice).ok());
        tap.wait_until_caught(1);
        let statuses = [sidecar.nobody(), case.user.with_token("wrong")]
            .map(|stranger| stranger.invite(&case.ordinary, &case.user).status);
        tap.open();
        assert_eq!(statuses, [401, 401]);
    });
}
