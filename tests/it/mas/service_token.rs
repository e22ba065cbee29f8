//! A service token that has no device, and one that Synapse refuses.

use super::account_with_scopes;
use crate::{
    console::{browser::Browser, scene::with_console},
    harness::*,
    reports::{Incident, moderated_by},
    setting_up::doctor::examine,
};

#[test]
fn a_token_without_a_device_sends_notices_and_reports_and_each_message_once() {
    let (server, [user, moderator]) = (under_mas(), under_mas().users());
    let synapse = &server.synapse;
    let service = account_with_scopes(synapse, &[API_SCOPE, SYNAPSE_ADMIN_SCOPE]);
    let settings = with_console(&moderator, RELAY);
    let sidecar = Sidecar::configure(&synapse.url, service, &settings).booted();

    let to = &user.id;
    let sent = sidecar.run(&["notice", "send", "--to", to, "--replyable", "-m", "Stop."]);
    let notice = sent[0]["room_id"].text();
    assert!(timeline(&user.sync(), &notice).has("Stop."));
    let browser = Browser::at(&sidecar.console).signed_in(&[("token", &server.admin.token)]);
    for once in ["first", "first", "second"] {
        let fields = [("room", &*notice), ("message", "Hello"), ("once", once)];
        browser.post("/notice/reply", &fields).redirect();
    }
    let events = synapse.timeline(&notice);
    let is_reply = |event: &&Value| event["content"]["body"] == "Hello";
    assert_eq!(events.list().iter().filter(is_reply).count(), 2);

    Incident::on(server, &sidecar).report("spam");
    let room = &moderator.invites(1)[0];
    assert!(synapse.timeline(room).has("Reported by"));
    sidecar.run(&["report", "resolve", room, "-m", "Dealt with."]);
    until("the reporter to be told", || {
        synapse.timeline(room).has("Dealt with.")
    });
    assert_eq!(
        sidecar.run(&["doctor"]).find("result", "failed"),
        &Value::Null
    );
}

#[test]
fn after_a_move_to_mas_ordinary_rooms_work_and_notices_and_blocks_hold() {
    let mut synapse = Synapse::start(json!({}));
    let admin = synapse.register("admin", true);
    let mut moderator = synapse.register("moderator", false);
    let more = "room_moderators = true\n[notices]\nappeals = true\nleave_rules_everywhere = true";
    let sidecar = Sidecar::start(&synapse, &moderated_by(&[&moderator], more));
    let [mut owner, mut user] =
        ["owner", "user"].map(|name| synapse.register(name, false).via(&sidecar));
    let notice = || {
        let request = json!({ "preset": NOTICE, "invite": [user.id] });
        admin.via(&sidecar).create_room(request)
    };
    let [invited, joined, released] = [(); 3].map(|()| notice());
    user.join(&joined).ok();
    user.join(&released).ok();
    sidecar.run(&["notice", "release", &released]);
    let with_type = json!({ "creation_content": { "type": NOTICE_TYPE }, "invite": [user.id] });
    let unrecorded = admin.create_room(with_type);
    let blocked = owner.room_with(&[&user]);
    sidecar.run(&["room", "block", &blocked]);

    synapse.kill();
    synapse.hand_logins_to_mas();
    synapse.boot();
    for account in [&mut owner, &mut user, &mut moderator] {
        *account = synapse.register(account.localpart(), false).via(&sidecar);
    }

    let accused = synapse.register("accused", false);

    // First with what the sidecar remembers of the service account, and then without.
    for version in ["12", "11"] {
        let request = json!({ "room_version": version, "invite": [user.id] });
        let room = owner.create_room(request);
        user.leave(&room).ok();
        assert_eq!(synapse.membership(&room, &user), "leave");
        let own_member = format!("state/m.room.member/{}", user.id);
        for (actor, method, route, body, membership) in [
            (&user, "POST", "leave", json!({}), "leave"),
            (
                &user,
                "PUT",
                &own_member,
                json!({ "membership": "leave" }),
                "leave",
            ),
            (
                &owner,
                "POST",
                "kick",
                json!({ "user_id": user.id }),
                "leave",
            ),
            (&owner, "POST", "ban", json!({ "user_id": user.id }), "ban"),
        ] {
            let room = owner.room_like(json!({ "room_version": version }), &[&user]);
            actor
                .call(method, &format!("/rooms/{room}/{route}"), body)
                .ok();
            assert_eq!(synapse.membership(&room, &user), membership);
        }
        let room = owner.room_with(&[&user, &accused]);
        let delayed = format!("/rooms/{room}/send/m.room.message/1?org.matrix.msc4140.delay=9000");
        user.put(&delayed, text("later")).ok();
        let report = format!("/rooms/{room}/report/{}", accused.say(&room, "offensive"));
        user.post(&report, json!({ "reason": version })).ok();
        let forged = json!({ "creation_content": { "type": REPORT_TYPE }, "invite": [user.id] });
        owner.direct().create_room(forged);

        let shown = &user.sync()["rooms"];
        assert!(shown["invite"][&invited].has(NOTICE_TYPE) && !shown.has(&blocked));
        assert!(!shown["invite"][&unrecorded].has(NOTICE_TYPE) && !shown.has(REPORT_TYPE));
        user.leave(&joined).refused(403, CANNOT_LEAVE);
        for room in [&invited, &unrecorded] {
            user.leave(room).refused(502, "M_UNKNOWN");
            assert_eq!(synapse.membership(room, &user), "invite");
        }
        user.try_send(&blocked, text("still there?")).forbidden();
        sidecar.restart();
        let query = format!(
            "/_matrix/federation/v1/query/directory?room_alias=%23a:{}",
            synapse.name
        );
        sidecar.nobody().get(&query).refused(401, "M_UNAUTHORIZED");
    }
    user.leave(&released).ok();
    user.with_token("false")
        .leave(&blocked)
        .refused(401, "M_UNKNOWN_TOKEN");

    let (status, findings) = examine(&sidecar);
    let fix = findings.find("check", "token")["fix"].text();
    assert!(
        status == Some(1) && fix.contains("issue-compatibility-token"),
        "{fix}"
    );
    // The remedy, after which the reports that have waited get their rooms.
    let service = synapse.register(sidecar.service.localpart(), true);
    std::fs::write(sidecar.folder.join("token"), &service.token).unwrap();
    sidecar.restart();
    until("both reports", || {
        sidecar.run(&["report", "list"]).list().len() == 2
    });
    moderator.invites(2);
    owner.invites(2);
    user.leave(&unrecorded).refused(403, CANNOT_LEAVE);
}

#[test]
fn a_token_that_was_migrated_with_synapses_prefix_is_taken_for_one_of_mas() {
    let (synapse, tap) = (&under_mas().synapse, Tap::before(&under_mas().synapse));
    let service = synapse.register(&unique("service"), true);
    let service = service.with_token(&synapse.mas().as_migrated(&service.token));
    synapse.admin_put(
        &format!("v2/users/{}", service.id),
        json!({ "user_type": "support" }),
    );
    let sidecar = Sidecar::configure(&tap.mock.url, service, "").booted();

    let findings = examine(&sidecar).1;
    assert_eq!(findings.find("check", "service account")["result"], "ok");
    assert_eq!(sidecar.metric("service_account_may_lapse"), 0.0);
    assert!(
        !sidecar.log().contains("upkeep failed"),
        "{}",
        sidecar.log()
    );
    assert!(tap.mock.seen("PUT /_synapse/admin/v2/users").is_empty());
}
