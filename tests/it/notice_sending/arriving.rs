//! A notice reaches its recipient, and looks official.

use std::sync::LazyLock;

use super::{joined, send};
use crate::{appeals::APPEALS, harness::*};

fn tags(user: &User, room: &str) -> Value {
    user.direct()
        .get(&format!("/user/{}/rooms/{room}/tags", user.id))
        .ok()["tags"]
        .take()
}

fn assert_unread_and_tagged(user: &User, room: &str) {
    let view = &user.sync()["rooms"]["join"][room];
    assert!(
        view["account_data"].has("m.server_notice") && view["timeline"].has("Hello"),
        "{view}"
    );
    // Synapse sometimes counts the invite as well.
    let unread = view["unread_notifications"]["notification_count"].as_u64();
    assert!(matches!(unread, Some(1 | 2)), "{view}");
}

#[test]
pub fn a_notice_opens_by_itself_tagged_unread_and_with_a_push() {
    let (server, user, gateway) = (
        home(),
        home().user(),
        Mock::answering(json!({ "rejected": [] })),
    );
    let data = json!({ "url": format!("{}/_matrix/push/v1/notify", gateway.url) });
    let pusher = json!({ "kind": "http", "app_id": "app", "app_display_name": "App", "device_display_name": "Phone", "lang": "en", "pushkey": user.id, "data": data });
    user.post("/pushers/set", pusher).ok();
    let result = send(&server.sidecar, &user, &[]);
    let room = &result["room_id"].text();
    assert_eq!(result["status"], "delivered");
    assert_unread_and_tagged(&user, room);
    let push = eventually("the push", || {
        gateway
            .seen("notify")
            .iter()
            .map(Message::json)
            .find(|push| push.has("Hello"))
    });
    assert_eq!(
        push["notification"]["sender_display_name"],
        format!("Server Safety ({})", server.synapse.name)
    );
}

#[test]
fn the_senders_look_and_the_joining_are_settings() {
    let sidecar = home().another(
        "[notices]\nauto_join = false\ndisplay_name = 'Support'\navatar_url = 'mxc://x/logo'",
    );
    let user = home().user().via(&sidecar);
    let result = send(&sidecar, &user, &[]);
    assert_eq!(result["status"], "invited");
    let invite =
        &user.sync()["rooms"]["invite"][result["room_id"].text()]["invite_state"]["events"];
    let sender = &invite.find("state_key", &sidecar.service.id)["content"];
    assert_eq!(
        [&sender["displayname"], &sender["avatar_url"]],
        ["Support", "mxc://x/logo"]
    );
    user.join(&result["room_id"].text()).ok();
    let results = sidecar.run(&["notice", "broadcasts", &result["broadcast"].text()]);
    assert_eq!(results[0]["status"], "delivered");
    sidecar.write_settings("[notices]\navatar_url = 'https://x/logo'");
    assert!(fail(&mut sidecar.command(&["check"])).contains("mxc://"));
}

#[test]
fn the_tag_follows_the_membership_however_it_came_about() {
    let (server, [first, by_state, by_admin]) = (home(), home().users());
    let room = &server.notice_to(&first);
    first.direct().join(room).ok();
    server.admin.invite(room, &by_state).ok();
    by_state
        .put(
            &format!("/rooms/{room}/state/m.room.member/{}", by_state.id),
            json!({ "membership": "join" }),
        )
        .ok();
    assert!(
        tags(&first, room).has("m.server_notice") && tags(&by_state, room).has("m.server_notice")
    );
    server
        .admin
        .post(
            &format!("/_synapse/admin/v1/join/{room}"),
            json!({ "user_id": by_admin.id }),
        )
        .ok();
    by_admin.sync();
    until("the tag", || tags(&by_admin, room).has("m.server_notice"));

    server.sidecar.run(&["notice", "release", room]);
    first.leave(room).ok();
    assert_eq!(
        [tags(&first, room), tags(&server.admin, room)],
        [json!({}), json!({})]
    );
}

#[test]
pub fn a_suspended_user_is_reached_or_the_command_says_why_not() {
    let sidecar = home().another("");
    let user = home().user().via(&sidecar);
    home().synapse.suspend(&user);
    let result = send(&sidecar, &user, &[]);
    assert!(
        result["status"] == "invited" && result["note"].has("suspended"),
        "{result}"
    );

    sidecar.reload(APPEALS);
    let result = send(&sidecar, &user, &["--again"]);
    assert!(
        result["status"] == "delivered" && result["note"].is_null(),
        "{result}"
    );
    assert_unread_and_tagged(&user, &result["room_id"].text());
    assert!(home().synapse.account_is(&user, "suspended"));
}

#[test]
pub fn the_service_account_cannot_be_ignored_and_others_can() {
    let (sidecar, user) = (&home().sidecar, home().user());
    let path = format!("/user/{}/account_data/m.ignored_user_list", user.id);
    let both = json!({ "ignored_users": { &sidecar.service.id: {}, "@pest:x": {} } });
    let pest = json!({ "ignored_users": { "@pest:x": {} } });
    for path in [
        path.clone(),
        format!("/_matrix/client/r0{}", path.replace("m.ign", "m%2Eign")),
    ] {
        user.put(&path, both.clone()).ok();
        assert_eq!(user.direct().get(&path).ok(), pest);
    }
    let other_data = path.replace("m.ignored", "org.example.ignored");
    user.put(&other_data, both.clone()).ok();
    assert_eq!(user.get(&other_data).ok(), both);

    user.direct().put(&path, both.clone()).ok();
    let room = send(sidecar, &user, &[])["room_id"].text();
    assert_unread_and_tagged(&user, &room);
    assert_eq!(user.get(&path).ok(), pest);
    user.direct().put(&path, both).ok();
    sidecar.run(&["notice", "reply", &room, "-m", "One more thing"]);
    assert!(timeline(&user.sync(), &room).has("One more thing"));
}

/// A Synapse that demands consent, encrypts every room, and has a user type of its own.
fn demanding() -> &'static (Synapse, Sidecar, User) {
    static SERVER: LazyLock<(Synapse, Sidecar, User)> = LazyLock::new(|| {
        let synapse = Synapse::start(json!({
            "user_consent": { "template_dir": folder("consent"), "version": "1", "block_events_error": "Agree first." },
            "form_secret": "form",
            "encryption_enabled_by_default_for_room_type": "all",
            "user_types": { "extra_user_types": ["student"] },
        }));
        let [service, staff] = [("service", true), ("staff", false)].map(|(name, admin)| {
            let user = synapse.register(name, admin);
            synapse.admin_put(
                &format!("v2/users/{}", user.id),
                json!({ "user_type": "support" }),
            );
            user
        });
        let settings = format!("{APPEALS}\nstaff = ['{0}']\nsenders = ['{0}']", staff.id);
        let sidecar = Sidecar::configure(&synapse.url, service, &settings).booted();
        let staff = staff.via(&sidecar);
        (synapse, sidecar, staff)
    });
    &SERVER
}

#[test]
fn a_user_who_has_not_agreed_to_the_terms_reads_and_answers_notices_and_nothing_else() {
    let (synapse, sidecar, staff) = demanding();
    let user = synapse.register(&unique("user"), false).via(sidecar);
    let room = &send(sidecar, &user, &["--replyable"])["room_id"].text();
    assert_unread_and_tagged(&user, room);
    let answer = user.say(room, "Which terms?");
    assert_eq!(
        synapse.timeline(room).find("event_id", &answer)["sender"],
        user.id
    );
    user.join(&staff.room_with(&[]))
        .refused(403, "M_CONSENT_NOT_GIVEN");

    let read_only = staff.create_room(json!({ "preset": READONLY, "invite": [user.id] }));
    synapse.suspend(&user);
    user.join(&read_only).ok();
    user.try_send(&read_only, text("no")).forbidden();
    assert_eq!(joined(&user).len(), 2);
}

#[test]
fn forced_encryption_is_reported_and_the_staff_are_in_from_the_start() {
    let (synapse, sidecar, staff) = demanding();
    let user = synapse.register(&unique("user"), false).via(sidecar);
    let said = printed(
        &sidecar
            .command(&[
                "notice",
                "send",
                "--to",
                &user.id,
                "--replyable",
                "-m",
                "Hi",
            ])
            .output()
            .unwrap(),
    );
    assert!(said.contains("Synapse has turned encryption on"), "{said}");
    let room = &joined(&user)[0];
    assert_eq!(synapse.membership(room, staff), "join");

    let sealed =
        json!({ "algorithm": "m.megolm.v1.aes-sha2", "ciphertext": "x", "session_id": "s" });
    user.put(&format!("/rooms/{room}/send/m.room.encrypted/1"), sealed)
        .ok();
    assert!(succeed(&mut sidecar.command(&["notice", "show", room])).contains("| (encrypted"));
    assert_eq!(
        sidecar
            .run(&["notice", "list", "--waiting"])
            .find("room_id", room)["encrypted"],
        true
    );
    for (sidecar, expected) in [(sidecar, "warning"), (&home().another(""), "ok")] {
        let output = sidecar.command(&["doctor", "--json"]).output().unwrap();
        let findings: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!(
            findings.find("check", "notice rooms")["result"],
            expected,
            "{findings}"
        );
    }
}

#[test]
fn everyone_includes_a_custom_user_type_and_no_bot() {
    let (synapse, sidecar, _) = demanding();
    let [student, bot] = ["student", "bot"].map(|kind| {
        let user = synapse.register(&unique(kind), false);
        synapse.admin_put(
            &format!("v2/users/{}", user.id),
            json!({ "user_type": kind }),
        );
        user
    });
    let everyone = sidecar.run(&["notice", "send", "--all", "--dry-run", "-m", "Hello"]);
    assert!(everyone.has(&student.id) && !everyone.has(&bot.id));
}

#[test]
fn a_user_who_seemed_not_to_be_suspended_is_reached() {
    let (synapse, user) = (&home().synapse, home().user());
    let tap = Tap::before(synapse);
    let sidecar = tap.sidecar(synapse, APPEALS);
    tap.set(Trap::Before, &["createRoom"]);
    let result = std::thread::scope(|scope| {
        let sending = scope.spawn(|| send(&sidecar, &user, &[]));
        tap.wait_until_caught(1);
        synapse.suspend(&user);
        tap.open();
        sending.join().unwrap()
    });
    assert_eq!(result["status"], "delivered", "{result}");
    until("the suspension to be back", || {
        synapse.account_is(&user, "suspended")
    });
}

#[test]
fn a_revoked_borrowed_token_does_not_log_the_user_out() {
    let (synapse, ..) = demanding();
    let service = synapse.register(&unique("service"), true);
    synapse.admin_put(
        &format!("v2/users/{}", service.id),
        json!({ "user_type": "support" }),
    );
    let tap = Tap::before(synapse);
    let sidecar = Sidecar::configure(&tap.mock.url, service, "").booted();
    let user = synapse.register(&unique("user"), false).via(&sidecar);
    let room = &send(&sidecar, &user, &["--replyable"])["room_id"].text();
    user.say(room, "First");

    let repeated = tap.mock.seen("/send/m.room.message").pop().unwrap();
    let borrowed = repeated
        .header("authorization")
        .unwrap()
        .trim_start_matches("Bearer ");
    assert_ne!(borrowed, user.token);
    user.direct()
        .with_token(borrowed)
        .post("/logout", json!({}))
        .ok();
    user.say(room, "Second");
    assert!(synapse.timeline(room).has("Second"));
}

#[test]
fn an_encrypted_notice_that_no_staff_could_join_has_a_note() {
    let (synapse, ..) = demanding();
    let service = synapse.register(&unique("service"), true);
    synapse.admin_put(
        &format!("v2/users/{}", service.id),
        json!({ "user_type": "support" }),
    );
    let settings = format!("[notices]\nstaff = ['@nobody:{}']", synapse.name);
    let sidecar = Sidecar::configure(&synapse.url, service, &settings).booted();
    let user = synapse.register(&unique("user"), false);
    let result = send(&sidecar, &user, &["--replyable"]);
    assert!(result["note"].has("none of the staff"), "{result}");
}

#[test]
fn only_the_operator_is_told_of_a_shadow_ban() {
    let (server, user) = (home(), home().user());
    let path = format!("/_synapse/admin/v1/users/{}/shadow_ban", user.id);
    server.synapse.root().post(&path, json!({})).ok();
    let result = send(&server.sidecar, &user, &["--replyable"]);
    assert!(result["note"].has("shadow-banned"), "{result}");
    assert!(
        !server
            .synapse
            .timeline(&result["room_id"].text())
            .has("shadow-banned")
    );
}
