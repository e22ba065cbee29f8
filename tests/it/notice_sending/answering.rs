//! An answer reaches a person, gets a reply, and the notice can be released.

use super::send;
use crate::{appeals::APPEALS, harness::*};

fn row(sidecar: &Sidecar, room: &str) -> Value {
    sidecar
        .run(&["notice", "list"])
        .find("room_id", room)
        .clone()
}

fn is_waiting(sidecar: &Sidecar, room: &str) -> bool {
    sidecar.run(&["notice", "list", "--waiting"]).has(room)
}

#[test]
pub fn an_appeal_brings_in_the_moderators_who_reply_and_release() {
    let [user, staff] = home().users();
    let sidecar = home().another(&format!(
        "{APPEALS}\n[reports]\nmoderators = ['{}', '@nobody:{}']",
        staff.id,
        home().synapse.name
    ));
    let (synapse, user, staff) = (&home().synapse, user.via(&sidecar), staff.via(&sidecar));
    synapse.suspend(&user);
    let room = &send(&sidecar, &user, &["--replyable"])["room_id"].text();
    let notice = synapse.timeline(room).find("type", "m.room.message")["event_id"].text();
    user.post(
        &format!("/rooms/{room}/receipt/m.read.private/{notice}"),
        json!({}),
    )
    .ok();
    assert_eq!(row(&sidecar, room)["status"], "delivered");
    user.post(&format!("/rooms/{room}/receipt/m.read/{notice}"), json!({}))
        .ok();
    assert_eq!(row(&sidecar, room)["status"], "read");
    assert!(synapse.membership(room, &staff).is_null() && !is_waiting(&sidecar, room));

    user.say(room, "!release");
    sidecar.wait_for_jobs();
    user.leave(room).refused(403, CANNOT_LEAVE);
    let view = &staff.sync()["rooms"]["join"][room];
    assert_eq!(view["unread_notifications"]["highlight_count"], 1, "{view}");
    assert!(!synapse.state(room).has("@nobody:") && is_waiting(&sidecar, room));
    assert_eq!(row(&sidecar, room)["recipient"], user.id);
    assert_eq!(
        send(&sidecar, &user, &["--replyable"])["status"],
        "answered"
    );

    staff.say(room, "We will look again.");
    assert!(!is_waiting(&sidecar, room));
    user.say(room, "And?");
    assert!(is_waiting(&sidecar, room));
    sidecar.run(&["notice", "reply", room, "-m", "It **stands**."]);
    assert!(timeline(&user.sync(), room).has("<strong>stands") && !is_waiting(&sidecar, room));
    staff.say(room, "!release");
    user.leave(room).ok();
    let said = fail(&mut sidecar.command(&["notice", "reply", room, "-m", "Too late"]));
    assert!(
        said.contains("has left") && !synapse.timeline(room).has("Too late"),
        "{said}"
    );
}

#[test]
fn a_suspended_sender_cannot_write_and_the_appeal_is_still_heard() {
    let [sender, user, staff] = home().users();
    let sidecar = home().another(&format!(
        "{APPEALS}\nsenders = ['{}']\nstaff = ['{}']",
        sender.id, staff.id
    ));
    let [sender, user, staff] = [sender, user, staff].map(|it| it.via(&sidecar));
    let synapse = &home().synapse;
    let room =
        &sender.create_room(json!({ "preset": NOTICE, "invite": [user.id], "room_version": "10" }));
    synapse.suspend(&sender);
    synapse.suspend(&user);
    user.join(room).ok();
    let appeal = user.say(room, "I appeal");
    sidecar.wait_for_jobs();
    staff.say(room, "Heard");
    synapse.suspend(&staff);
    for member in [&sender, &staff] {
        member
            .try_send(room, text("slipped"))
            .refused(403, "M_USER_SUSPENDED");
        member
            .post(&format!("/rooms/{room}/redact/{appeal}"), json!({}))
            .refused(403, "M_USER_SUSPENDED");
    }
    let events = synapse.timeline(room);
    assert!(
        events.has("I appeal")
            && !events.has("slipped")
            && synapse.account_is(&sender, "suspended")
    );
}

#[test]
fn a_notice_is_released_whatever_has_become_of_its_sender() {
    let server = home();
    for (path, change) in [
        ("v1/suspend", "suspend"),
        ("v2/users", "locked"),
        ("v2/users", "deactivated"),
    ] {
        let (sender, user) = (
            server.synapse.register(&unique("admin"), true),
            server.user(),
        );
        let room = &sender
            .via(&server.sidecar)
            .create_room(json!({ "preset": NOTICE, "invite": [user.id] }));
        user.join(room).ok();
        user.leave(room).refused(403, CANNOT_LEAVE);
        server
            .synapse
            .admin_put(&format!("{path}/{}", sender.id), json!({ change: true }));
        server.sidecar.run(&["notice", "release", room]);
        assert_eq!(
            server.sidecar.run(&["notice", "show", room])["released"],
            true,
            "{change}"
        );
        until("the release to hold", || user.leave(room).status == 200);
    }
}

#[test]
fn the_list_names_the_first_recipient_whoever_has_come_or_changed_since() {
    let (server, [user, later]) = (home(), home().users());
    for request in [
        json!({ "preset": NOTICE, "invite": [user.id] }),
        json!({ "preset": NOTICE }),
    ] {
        let room = &server.admin.create_room(request);
        for invitee in [&user, &later] {
            server.admin.invite(room, invitee).ok();
        }
        user.join(room).ok();
        assert_eq!(
            server.sidecar.run(&["notice", "show", room])["recipient"],
            user.id
        );
    }
}

#[test]
fn a_notice_that_the_first_release_stored_is_listed_answered_and_released() {
    let [user, staff] = home().users();
    let sidecar = home().another(&format!("[notices]\nstaff = ['{}']", staff.id));
    let (user, service) = (user.via(&sidecar), &sidecar.service);
    sidecar.stop();
    let [own, admins] = [service, &home().admin].map(|sender| {
        let levels = json!({ "events": {}, "state_default": 100, "invite": 100 });
        sender.direct().create_room(json!({ "creation_content": { "type": NOTICE_TYPE }, "power_level_content_override": levels, "invite": [user.id] }))
    });
    let store = format!("sqlite://{}/old.db?mode=rwc", sidecar.folder.display());
    let schema = include_str!("../../fixtures/format-1.sql")
        .split("-- The times")
        .next()
        .unwrap();
    assert!(execute(&store, schema));
    let record = |sender: &User| json!({ "genuine": true, "sender": sender.id, "recipient": user.id, "created_at": 1 });
    let delivery =
        json!({ "creation": { "made": own }, "outcome": { "result": "sent", "room_id": own } });
    for (kind, key, value) in [
        ("notice_room", &own, record(service)),
        ("notice_room", &admins, record(&home().admin)),
        (
            "notice_delivery",
            &format!("broadcast-old-0 1 {}", user.id),
            delivery,
        ),
    ] {
        assert!(execute(
            &store,
            &format!("INSERT INTO records VALUES ('{kind}', '{key}', '{value}', 4102444800000)")
        ));
    }
    sidecar.write_settings(&format!(
        "[store]\nurl = 'sqlite:old.db'\n[notices]\nstaff = ['{}']",
        staff.id
    ));
    sidecar.boot();

    for room in [&own, &admins] {
        assert_eq!(row(&sidecar, room)["status"], "invited");
        user.join(room).ok();
        user.direct().say(room, "Written before the upgrade");
        assert!(is_waiting(&sidecar, room));
        sidecar.run(&["notice", "reply", room, "-m", "Sorry for the wait"]);
        user.say(room, "Thanks");
        sidecar.wait_for_jobs();
        assert_eq!(home().synapse.membership(room, &staff), "join");
        user.leave(room).refused(403, CANNOT_LEAVE);
    }
    sidecar.run(&["notice", "release", "--broadcast", "broadcast-old-0"]);
    sidecar.run(&["notice", "release", &admins]);
    for room in [&own, &admins] {
        user.leave(room).ok();
    }
}

#[test]
fn a_later_answer_calls_the_staff_again_if_none_came() {
    let (synapse, [user, staff]) = (&home().synapse, home().users());
    let sidecar = home().another(&format!("[notices]\nstaff = ['{}']", staff.id));
    let user = user.via(&sidecar);
    let room = &send(&sidecar, &user, &["--replyable"])["room_id"].text();
    synapse.suspend(&staff);
    user.say(room, "Anyone?");
    sidecar.wait_for_jobs();
    assert!(synapse.membership(room, &staff).is_null());

    synapse.admin_put(
        &format!("v1/suspend/{}", staff.id),
        json!({ "suspend": false }),
    );
    user.say(room, "Anyone now?");
    until("the staff to come", || {
        synapse.membership(room, &staff) == "join"
    });
}

#[test]
fn an_answer_waits_until_its_own_room_is_released() {
    let (sidecar, user) = (&home().sidecar, home().user());
    let result = send(sidecar, &user, &["--replyable"]);
    let room = &result["room_id"].text();
    user.say(room, "I appeal");
    sidecar.run(&[
        "notice",
        "release",
        "--broadcast",
        &result["broadcast"].text(),
    ]);
    let shown = sidecar.run(&["notice", "show", room]);
    assert!(
        shown["released"] == true && shown["waiting"] == true,
        "{shown}"
    );
    sidecar.run(&["notice", "release", room]);
    assert_eq!(sidecar.run(&["notice", "show", room])["waiting"], false);
}

#[test]
fn a_reaction_releases_an_encrypted_notice_only_if_it_is_the_staffs() {
    let (server, user) = (home(), home().user());
    let room = &server.notice_to(&user);
    user.join(room).ok();
    let event = server.admin.say(room, "Hello");
    let react = |member: &User, key: &str| {
        let relation = json!({ "rel_type": "m.annotation", "event_id": event, "key": key });
        let path = format!("/rooms/{room}/send/m.reaction/{}", unique("txn"));
        member.put(&path, json!({ "m.relates_to": relation })).ok();
    };
    react(&user, "🔓");
    react(&server.admin, "🔒");
    user.leave(room).refused(403, CANNOT_LEAVE);
    react(&server.admin, "🔓\u{fe0f}");
    user.leave(room).ok();
}
