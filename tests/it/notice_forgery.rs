//! No reply shows the notice type for a room that is not a genuine notice.

use crate::harness::*;

/// The replies in which a member meets the room's type, each with its route.
fn views(user: &User, room: &str) -> Vec<(String, Value)> {
    let create = user
        .direct()
        .get(&format!("/rooms/{room}/state"))
        .ok()
        .find("type", "m.room.create")["event_id"]
        .text();
    let word = unique("word");
    let message = user.say(room, &word);
    let timeline_of = |more: Value| json!({ "room": { "timeline": more } });
    let mut federation_format = timeline_of(json!({ "limit": 50 }));
    federation_format["event_format"] = "federation".into();
    let mut no_types = timeline_of(json!({ "limit": 50 }));
    no_types["event_fields"] = json!(["content.type"]);
    let search = json!({ "search_categories": { "room_events": { "search_term": word, "include_state": true, "event_context": { "before_limit": 50 } } } });

    let mut views = vec![
        (
            "sync timeline".to_owned(),
            user.sync_with(timeline_of(json!({ "limit": 50 })), ""),
        ),
        (
            "sync state".into(),
            user.sync_with(timeline_of(json!({ "limit": 1 })), ""),
        ),
        (
            "sync state_after".into(),
            user.sync_with(
                timeline_of(json!({ "limit": 1 })),
                "org.matrix.msc4222.use_state_after=true",
            ),
        ),
        (
            "sync in federation format".into(),
            user.sync_with(federation_format, ""),
        ),
        ("sync without types".into(), user.sync_with(no_types, "")),
        ("sliding sync".into(), user.sliding_sync()),
        ("search".into(), user.post("/search", search).ok()),
    ];
    for path in [
        format!("/rooms/{room}/state"),
        format!("/_matrix/client/api/v1/rooms/{room}/state/m.room.create"),
        format!(
            "/_matrix/client/r0/rooms/{}/state/m%2Eroom.create/",
            encode(room)
        ),
        format!("/rooms/{room}/state/m.room.create/?format=event"),
        format!("/rooms/{room}/messages?dir=b&limit=50"),
        format!("/rooms/{room}/context/{message}"),
        format!("/_matrix/client/unstable/rooms/{room}/event/{create}"),
        format!("/events/{create}"),
        format!("/rooms/{room}/initialSync"),
        "/initialSync?limit=1".into(),
        format!("/_matrix/client/v1/rooms/{room}/hierarchy"),
        format!("/_matrix/client/unstable/im.nheko.summary/summary/{room}"),
        format!("/_matrix/client/unstable/im/nhekoXsummary/summary/{room}"),
        format!("/_matrix/client/unstable/im.nheko.summary/rooms/{room}/summary"),
    ] {
        views.push((path.clone(), user.get(&path).ok()));
    }
    views
}

#[track_caller]
fn assert_shown(views: Vec<(String, Value)>, expected: bool) {
    for (route, reply) in views {
        assert_eq!(reply.has(NOTICE_TYPE), expected, "{route}: {reply}");
    }
}

fn with_the_type() -> Value {
    json!({ "creation_content": { "type": NOTICE_TYPE } })
}

#[test]
pub fn a_genuine_notice_shows_its_type_on_every_route() {
    let user = home().user();
    let room = home().notice_to(&user);
    assert!(
        user.sync()["rooms"]["invite"][&room].has(NOTICE_TYPE)
            && user.sliding_sync()["rooms"][&room].has(NOTICE_TYPE)
    );
    user.join(&room).ok();
    assert_shown(views(&user, &room), true);
}

#[test]
fn a_local_forgery_and_a_remote_notice_show_it_on_none_and_can_be_left() {
    // The remote admin's room is genuine on its own server.
    for (forger, version) in [(home().user(), "11"), (remote().admin.clone(), "12")] {
        let user = home().user();
        let mut request = with_the_type();
        (request["room_version"], request["invite"]) = (version.into(), json!([user.id]));
        let room = forger.direct().create_room(request);
        assert_eq!(user.invites(1), [&*room]);
        let invited = |user: &User| {
            vec![
                ("sync".into(), user.sync()),
                ("sliding".into(), user.sliding_sync()),
                ("list".into(), user.get("/notifications").ok()),
            ]
        };
        until("the invite to notify", || {
            user.direct().get("/notifications").ok().has(&room)
        });
        assert!(
            user.direct().sync().has(NOTICE_TYPE) && user.direct().sliding_sync().has(NOTICE_TYPE)
        );
        assert_shown(invited(&user), false);

        user.join(&room).ok();
        until("the room's statistics", || {
            user.direct()
                .get(&format!("/_matrix/client/v1/rooms/{room}/hierarchy"))
                .json
                .has(NOTICE_TYPE)
        });
        assert_shown(views(&user.direct(), &room), true);
        assert_shown(views(&user, &room), false);
        user.leave(&room).ok();
        let archive = json!({ "room": { "include_leave": true, "timeline": { "limit": 50 } } });
        assert!(
            user.direct()
                .sync_with(archive.clone(), "")
                .has(NOTICE_TYPE)
                && !user.sync_with(archive, "").has(NOTICE_TYPE)
        );
    }
}

#[test]
fn directories_spaces_and_knocks_do_not_show_a_forged_type() {
    let ([forger, user], name) = (home().users(), unique("listed"));
    let mut request = with_the_type();
    (request["visibility"], request["name"]) = ("public".into(), name.clone().into());
    request["initial_state"] =
        json!([{ "type": "m.room.join_rules", "content": { "join_rule": "knock" } }]);
    let room = forger.direct().create_room(request);
    let space = user.create_room(json!({ "creation_content": { "type": "m.space" } }));
    user.put(
        &format!("/rooms/{space}/state/m.space.child/{room}"),
        json!({ "via": [home().synapse.name] }),
    )
    .ok();
    user.post(&format!("/knock/{room}"), json!({})).ok();

    let views = |user: &User| {
        let directory = user
            .post(
                "/publicRooms",
                json!({ "filter": { "generic_search_term": name } }),
            )
            .ok();
        [
            directory,
            user.get(&format!("/_matrix/client/v1/rooms/{space}/hierarchy"))
                .ok(),
            user.sync()["rooms"]["knock"].take(),
        ]
    };
    until("Synapse to show the type", || {
        views(&user.direct())
            .iter()
            .all(|view| view.has(NOTICE_TYPE))
    });
    for view in views(&user) {
        assert!(view.has(&room) && !view.has(NOTICE_TYPE), "{view}");
    }
}

fn lying_state(room: &str) -> Value {
    let content = json!({ "type": NOTICE_TYPE, "m.federate": false, "room_version": "11" });
    json!([{ "type": "m.room.create", "state_key": "", "sender": home().admin.id, "room_id": room, "content": content }])
}

#[test]
fn a_signed_invite_whose_state_lies_is_shown_without_the_type() {
    let (server, attacker) = (home(), remote().user());
    let genuine = server
        .admin
        .create_room(json!({ "preset": NOTICE, "room_version": "11" }));
    let (through_sidecar, round_it) = (
        format!("https://{}", server.synapse.name),
        &server.synapse.url,
    );
    let invite = |base: &str, room: &str, user: &User| {
        remote().synapse.invite_with_state(
            base,
            &server.synapse,
            room,
            &attacker,
            user,
            lying_state(&genuine),
        )
    };

    let invented = format!("!{}:{}", unique("invented"), server.synapse.name);
    for (base, room) in [(&through_sidecar, &invented), (round_it, &genuine)] {
        let user = server.user();
        invite(base, room, &user).ok();
        assert_eq!(user.invites(1), [&**room]);
        assert!(user.direct().sync().has(NOTICE_TYPE));
        assert_shown(
            vec![
                ("sync".into(), user.sync()),
                ("sliding".into(), user.sliding_sync()),
                ("initial".into(), user.get("/initialSync").ok()),
            ],
            false,
        );
        user.leave(room).ok();
    }
    let user = server.user();
    invite(&through_sidecar, &genuine, &user).forbidden();
    assert!(user.direct().sync()["rooms"]["invite"].is_null());
}

#[test]
fn a_setting_refuses_federated_notice_invites() {
    let (server, attacker, user) = (home(), remote().user(), home().user());
    let sidecar = server.another("[notices]\nrefuse_federated_invites = true");
    let invite = |room: &str, state| {
        remote().synapse.invite_with_state(
            &sidecar.url,
            &server.synapse,
            room,
            &attacker,
            &user,
            state,
        )
    };
    let [forged, ordinary] =
        ["forged", "ordinary"].map(|name| format!("!{}:{}", unique(name), remote().synapse.name));
    invite(&forged, lying_state(&forged)).forbidden();
    invite(
        &ordinary,
        json!([{ "type": "m.room.create", "state_key": "", "sender": attacker.id, "content": {} }]),
    )
    .ok();
    assert_eq!(user.direct().invites(1), [ordinary]);
}

#[test]
fn content_that_merely_names_the_type_is_untouched() {
    let user = home().user();
    let room = user.room_with(&[]);
    let content = json!({ "msgtype": "m.text", "body": NOTICE_TYPE, "type": NOTICE_TYPE, "room_type": NOTICE_TYPE, "events": lying_state(&room) });
    let event = user.send(&room, content.clone());
    assert_eq!(
        timeline(&user.sync(), &room).find("event_id", &event)["content"],
        content
    );
    assert_eq!(
        user.get(&format!("/rooms/{room}/event/{event}")).ok()["content"],
        content
    );
}

#[test]
fn the_judgement_outlasts_demotion_promotion_upgrade_and_restart() {
    let (server, sidecar) = (home(), home().another(""));
    let [sender, forger, user] = server.users().map(|user| user.via(&sidecar));
    let set_admin = |user: &User, admin: bool| {
        server.synapse.admin_put(
            &format!("v1/users/{}/admin", user.id),
            json!({ "admin": admin }),
        )
    };
    let shows_type = |user: &User, room: &str| {
        user.get(&format!("/rooms/{room}/state/m.room.create"))
            .ok()
            .has(NOTICE_TYPE)
    };
    set_admin(&sender, true);
    let genuine = sender.create_room(json!({ "preset": NOTICE, "invite": [user.id] }));
    let forged = forger.direct().create_room(with_the_type());
    assert!(!shows_type(&forger, &forged));

    set_admin(&sender, false);
    set_admin(&forger, true);
    sidecar.restart();
    let upgraded = forger
        .post(
            &format!("/rooms/{forged}/upgrade"),
            json!({ "new_version": "11" }),
        )
        .ok()["replacement_room"]
        .text();
    assert!(shows_type(&forger.direct(), &upgraded));
    assert_eq!(
        [
            shows_type(&sender, &genuine),
            shows_type(&forger, &forged),
            shows_type(&forger, &upgraded)
        ],
        [true, false, false]
    );
    user.leave(&genuine).refused(403, CANNOT_LEAVE);
    sender
        .post("/createRoom", json!({ "preset": NOTICE }))
        .forbidden();
}

#[test]
fn a_notice_is_genuine_before_its_creation_has_been_answered_and_after_a_kill() {
    let (server, tap) = (home(), Tap::before(&home().synapse));
    let [sender, user] = server.users();
    let sidecar = tap.sidecar(
        &server.synapse,
        &format!("[notices]\nsenders = ['{}']", sender.id),
    );
    tap.set(Trap::After, &["createRoom"]);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            sender.via(&sidecar).try_call(
                "POST",
                "/createRoom",
                json!({ "preset": NOTICE, "invite": [user.id] }),
            )
        });
        tap.wait_until_caught(1);
        sidecar.kill();
    });
    // The sender has lost the right meanwhile, so only the recorded intent speaks for the room.
    sidecar.write_settings("");
    sidecar.boot();
    tap.set(Trap::Fail, &["state?type="]);
    user.via(&sidecar).get("/sync").refused(502, "M_UNKNOWN");
    tap.open();
    assert!(user.via(&sidecar).sync()["rooms"]["invite"].has(NOTICE_TYPE));
}
