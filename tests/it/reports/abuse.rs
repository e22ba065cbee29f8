//! Reports cannot be turned against people, or jammed.

use super::*;

/// The proposal's call, repeated while a slow machine is still making the room.
fn ask_for_room(reporter: &User, request: &Value) -> Answer {
    eventually("the room to be made", || {
        let answer = reporter.post("/createRoom", request.clone());
        (!answer.json.has("still being made")).then_some(answer)
    })
}

fn invitees_of(room: &str) -> Vec<String> {
    let state = home().synapse.state(room);
    let invites = state
        .list()
        .iter()
        .filter(|event| event["content"]["membership"] == "invite");
    invites.map(|event| event["state_key"].text()).collect()
}

#[test]
fn a_report_about_a_room_does_not_go_to_those_who_run_it() {
    let moderator = home().user();
    let sidecar = home().another(&moderated_by(&[&moderator], "room_moderators = true"));
    let Incident {
        owner,
        reporter,
        room,
        ..
    } = &Incident::on(home(), &sidecar);
    let report = new_room(&sidecar, || {
        reporter
            .post(
                &format!("/rooms/{room}/report"),
                json!({ "reason": "abuse" }),
            )
            .ok();
    });
    assert_eq!(invitees_of(&report), [&*moderator.id]);
    let content = json!({ "type": REPORT_TYPE, "m.report.room": { "entity": room, "reason": "" } });
    reporter
        .post(
            "/createRoom",
            json!({ "creation_content": content, "invite": [owner.id] }),
        )
        .forbidden();
}

#[test]
fn an_invitee_who_would_not_hear_from_the_reporter_is_left_out() {
    let [moderator, sender, other] = home().users();
    let sidecar = home().another(&moderated_by(&[&moderator], ""));
    let sender = sender.via(&sidecar);
    let set = |user: &User, kind: &str, content: Value| {
        user.put(&format!("/user/{}/account_data/{kind}", user.id), content)
            .ok();
    };
    let ignore = |user: &User, ignored: &User| {
        set(
            user,
            "m.ignored_user_list",
            json!({ "ignored_users": { &ignored.id: {} } }),
        )
    };
    let report_to = |peer: &User, accused: &User| {
        let incident = Incident::among(peer.clone(), sender.clone(), accused.clone());
        peer.set_level(&incident.room, &sender, 100);
        until("the level to arrive", || {
            home()
                .synapse
                .content(&incident.room, "m.room.power_levels")["users"][&sender.id]
                == 100
        });
        let room = ask_for_room(&sender, &incident.request(&[peer])).ok()["room_id"].text();
        sidecar.wait_for_jobs();
        invitees_of(&room)
    };
    ignore(&moderator, &sender);
    let [ignoring, blocking, willing] = home().users();
    ignore(&ignoring, &sender);
    set(
        &blocking,
        "m.invite_permission_config",
        json!({ "default_action": "block" }),
    );
    ignore(&willing, &other);
    for peer in [&ignoring, &blocking, &remote().user()] {
        assert_eq!(report_to(peer, &other), [&*moderator.id]);
    }
    assert_eq!(report_to(&willing, &other), [&*willing.id]);
    assert_eq!(report_to(&willing, &sender), [&*moderator.id]);

    // The sender has no power in this direct chat, and names someone else as the accused.
    let peer = remote().user();
    let chat = Incident::among(peer.clone(), sender.clone(), sender.clone()).room;
    let mixin = json!({ "entity": other.id, "reason": "insult", "room_id": chat });
    let content = json!({ "type": REPORT_TYPE, "m.report.user": mixin });
    let request = json!({ "creation_content": content, "invite": [peer.id] });
    let room = ask_for_room(&sender, &request).ok()["room_id"].text();
    sidecar.wait_for_jobs();
    assert_eq!(invitees_of(&room), [&*moderator.id]);
}

#[test]
fn a_mute_reporter_cannot_speak_through_their_member_event() {
    let moderator = home().user();
    let sidecar = home().another(&moderated_by(&[&moderator], ""));
    let (incident, moderator) = (Incident::on(home(), &sidecar), moderator.via(&sidecar));
    let reporter = &incident.reporter;
    let room = new_room(&sidecar, || incident.report("why"));
    moderator.join(&room).ok();
    let rename = |user: &User, name: &str| {
        let path = format!("/rooms/{room}/state/m.room.member/{}", user.id);
        user.put(&path, json!({ "membership": "join", "displayname": name }))
    };
    rename(&moderator, "On duty").ok();
    rename(reporter, "insult").forbidden();
    let alias = encode(&format!("#{}:{}", unique("report"), home().synapse.name));
    reporter
        .put(
            &format!("/directory/room/{alias}"),
            json!({ "room_id": room }),
        )
        .ok();
    for path in [format!("/rooms/{room}/join"), format!("/join/{alias}")] {
        reporter
            .post(
                &path,
                json!({ "displayname": "insult", "reason": "insult" }),
            )
            .ok();
    }
    assert!(!home().synapse.timeline(&room).has("insult"));

    for name in ["insult one", "insult two"] {
        reporter
            .put(
                &format!("/profile/{}/displayname", reporter.id),
                json!({ "displayname": name }),
            )
            .ok();
        until("Synapse to copy the profile", || {
            home().synapse.state(&room).has(name)
        });
    }
    let read = |path: &str| moderator.get(&format!("/rooms/{room}/{path}")).ok();
    for view in [
        moderator.sync(),
        moderator.sliding_sync(),
        read("messages?dir=b"),
        read("members"),
        read("state"),
    ] {
        assert!(view.has("On duty") && !view.has("insult"), "{view}");
    }
    until("the name to show in other rooms", || {
        incident.owner.sync().has("insult two")
    });

    moderator.set_level(&room, reporter, 0);
    rename(reporter, "Polite").ok();
    moderator.set_level(&room, reporter, -1);
    reporter
        .post(
            &format!("/rooms/{room}/leave"),
            json!({ "reason": "last word" }),
        )
        .ok();
    assert_eq!(home().synapse.membership(&room, reporter), "leave");
    assert!(!home().synapse.timeline(&room).has("last word"));
}

#[test]
fn a_shadow_banned_reporter_gets_a_room_to_which_nobody_is_invited() {
    let moderator = home().user();
    let sidecar = home().another(&moderated_by(&[&moderator], ""));
    let incident = Incident::on(home(), &sidecar);
    let path = format!(
        "/_synapse/admin/v1/users/{}/shadow_ban",
        incident.reporter.id
    );
    home().synapse.root().post(&path, json!({})).ok();
    incident.report("button");
    ask_for_room(&incident.reporter, &incident.request(&[&moderator])).ok();
    let rooms = rooms_of(&sidecar);
    assert_eq!(rooms.len(), 2);
    for room in &rooms {
        assert_eq!(home().synapse.membership(room, &incident.reporter), "join");
        assert_eq!(invitees_of(room), [""; 0]);
    }
    let honest = new_room(&sidecar, || {
        report_user(&incident.owner, &incident.accused, "")
    });
    assert!(home().synapse.timeline(&honest).has("No other report"));
}

#[test]
fn a_server_that_never_answers_holds_up_neither_a_local_moderator_nor_other_reports() {
    let silent = std::net::TcpListener::bind(("127.0.0.1", port())).unwrap();
    let (tap, near) = (Tap::before(&home().synapse), home().user());
    let away = near.logged_in(&json!({ "user_id": format!("@away:{}", silent.local_addr().unwrap()), "access_token": "" }));
    let sidecar = tap.sidecar(&home().synapse, &moderated_by(&[&away, &near], ""));
    let incident = Incident::on(home(), &sidecar);
    for index in 0..17 {
        incident.report(&format!("reason {index}"));
    }
    report_user(&incident.owner, &incident.accused, "another reporter");
    let rooms = near.invites(18);
    near.join(&rooms[0]).ok();
    until("the server to be set aside", || {
        sidecar.log().contains("is set aside")
    });
    // An invite would have locked its room.
    assert!(tap.mock.seen("away").is_empty());
    assert!(!tap.mock.seen("/directory/room/").is_empty());
    until("the rooms' jobs to end", || {
        sidecar.metric("astrocyte_jobs{kind=\"report_room\"") == 0.0
    });
    assert_eq!(
        sidecar.metric("astrocyte_jobs{kind=\"report_invite\""),
        18.0
    );
}

#[test]
fn a_spam_checkers_refusal_ends_no_report_and_a_purged_room_is_not_returned() {
    let (tap, moderator) = (Tap::before(&home().synapse), home().user());
    let sidecar = tap.sidecar(&home().synapse, &moderated_by(&[&moderator], ""));
    let incident = Incident::on(home(), &sidecar);
    tap.set(Trap::Refuse, &["PUT", "/send/", "casino"]);
    let without_summary = new_room(&sidecar, || incident.report("casino one"));
    tap.set(Trap::Refuse, &["createRoom", "casino"]);
    let without_reason = new_room(&sidecar, || incident.report("casino two"));
    for room in [&without_summary, &without_reason] {
        assert_eq!(invitees_of(room), [&*moderator.id]);
        assert!(home().synapse.timeline(room).has("Thank you"));
        assert!(sidecar.run(&["report", "show", room])["reason"].has("casino"));
    }
    tap.set(Trap::Refuse, &["/send/", "casino"]);
    let refusal = fail(&mut sidecar.command(&["report", "reply", &without_reason, "-m", "casino"]));
    assert!(
        refusal.contains("refused this text") && !refusal.contains("doctor"),
        "{refusal}"
    );
    let closed = sidecar.run(&["report", "resolve", &without_reason, "-m", "casino"]);
    assert_eq!(closed[0]["delivery"], "delivered_without_text");
    assert!(home().synapse.timeline(&without_reason).has("resolved it."));
    tap.set(Trap::Refuse, &["/send/"]);
    assert_eq!(
        sidecar.run(&["report", "dismiss", &without_summary])[0]["delivery"],
        "refused"
    );

    tap.set(Trap::Refuse, &["createRoom"]);
    let request = incident.request(&[]);
    let create = || ask_for_room(&incident.reporter, &request);
    create().forbidden();
    sidecar.wait_for_jobs();
    let failed = sidecar.run(&["report", "list"])[0].clone();
    assert!(failed["room_id"].is_null() && failed["failure"].has("403"));
    assert!(sidecar.run(&["report", "show", &failed["id"].text()])["evidence"].has("offensive"));

    tap.open();
    let purged = create().ok()["room_id"].text();
    sidecar.wait_for_jobs();
    home()
        .synapse
        .root()
        .call(
            "DELETE",
            &format!("/_synapse/admin/v1/rooms/{purged}"),
            json!({}),
        )
        .ok();
    let new = create().ok()["room_id"].text();
    assert!(new != purged && home().synapse.membership(&new, &incident.reporter) == "join");
    assert_eq!(create().ok()["room_id"], new);
}

#[test]
fn a_room_id_of_thousands_of_bytes_is_reported_and_hidden_on_postgresql() {
    let store = format!(
        "hide_suspicious = true\n[store]\nurl = '{}'",
        Postgres::shared().database()
    );
    let sidecar = home().another(&moderated_by(&[&home().user()], &store));
    let user = home().user().via(&sidecar);
    let random: String = std::iter::repeat_with(fastrand::alphanumeric)
        .take(3500)
        .collect();
    let room = format!("!{random}:{}", remote().synapse.name);
    let create = json!({ "type": "m.room.create", "state_key": "", "sender": remote().admin.id, "content": { "type": REPORT_TYPE } });
    remote()
        .synapse
        .invite_with_state(
            &sidecar.url,
            &home().synapse,
            &room,
            &remote().admin,
            &user,
            json!([create]),
        )
        .ok();
    assert!(user.direct().sync().has(&room) && !user.sync().has(&room));
    let is_stored = "SELECT 1 / COUNT(*) FROM records WHERE kind = 'hidden_report'";
    assert!(execute(store.split('\'').nth(1).unwrap(), is_stored));

    let content = json!({ "type": REPORT_TYPE, "m.report.room": { "entity": room, "reason": "" } });
    let report =
        ask_for_room(&user, &json!({ "creation_content": content })).ok()["room_id"].text();
    assert!(home().synapse.timeline(&report).has("Reported room"));
    assert_eq!(
        sidecar.run(&["report", "resolve", "--about", &room])[0]["delivery"],
        "delivered"
    );
}

#[test]
fn the_accused_does_not_learn_of_reports_by_reporting_themselves() {
    let sidecar = home().another(&moderated_by(&[&home().user()], ""));
    let incident = Incident::on(home(), &sidecar);
    let has_count = |room: &str| {
        let events = home().synapse.timeline(room);
        assert!(events.has("Reported by"));
        events.has("other report")
    };
    let report_room = |user: &User| {
        let path = format!("/rooms/{}/report", incident.room);
        new_room(&sidecar, || {
            user.post(&path, json!({ "reason": "" })).ok();
        })
    };
    let accused = &incident.accused;
    let own = new_room(&sidecar, || report_user(accused, accused, ""));
    assert!(!has_count(&own));
    assert!(has_count(&report_room(&incident.reporter)));
    assert!(!has_count(&report_room(&incident.owner)));
}

#[test]
fn a_reporter_counts_once_and_never_in_their_own_room() {
    let sidecar = home().another(&moderated_by(&[&home().user()], ""));
    let [eager, other, accused] = home().users().map(|user| user.via(&sidecar));
    for (reporter, reason, count) in [
        (&eager, "one", "No other report names"),
        (&eager, "two", "No other report names"),
        (&other, "three", "1 other report names"),
    ] {
        let room = new_room(&sidecar, || report_user(reporter, &accused, reason));
        assert!(home().synapse.timeline(&room).has(count), "{reason}");
    }
}

#[test]
fn an_invite_outlasts_a_suspension_of_the_service_account() {
    let (synapse, tap) = (&home().synapse, Tap::before(&home().synapse));
    let [moderator, reporter, accused] = home().users();
    let sidecar = tap.sidecar(synapse, &moderated_by(&[&moderator], ""));
    let invite = "/state/m%2Eroom%2Emember/";
    tap.set(Trap::Before, &["PUT", invite]);
    report_user(&reporter.via(&sidecar), &accused, "why");
    tap.wait_until_caught(1);
    synapse.suspend(&sidecar.service);
    tap.open();
    until("the invite to be tried again", || {
        tap.mock.seen(invite).len() > 1
    });
    let path = format!("/_synapse/admin/v1/suspend/{}", sidecar.service.id);
    synapse.root().put(&path, json!({ "suspend": false })).ok();
    assert_eq!(moderator.via(&sidecar).invites(1).len(), 1);
}
