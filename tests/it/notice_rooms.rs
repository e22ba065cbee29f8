//! Creating notice rooms, and what their recipients meet there.

use crate::harness::*;

#[test]
fn the_presets_give_the_proposals_room_in_each_version() {
    let server = home();
    for (version, preset, events_default) in [
        ("10", NOTICE, 0),
        ("10", "notice_readonly", 100),
        ("11", READONLY, 100),
        ("11", "notice", 0),
        ("12", NOTICE, 0),
        ("12", READONLY, 100),
    ] {
        let user = server.user();
        let room = server
            .admin
            .create_room(json!({ "preset": preset, "room_version": version, "invite": [user.id] }));
        let state = server.synapse.state(&room);
        let content = |kind| &state.find("type", kind)["content"];
        assert_eq!(
            (
                &content("m.room.create")["type"],
                &content("m.room.create")["m.federate"]
            ),
            (&json!(NOTICE_TYPE), &json!(false))
        );
        assert_eq!(
            content("m.room.history_visibility")["history_visibility"],
            "shared"
        );
        assert_eq!(content("m.room.join_rules")["join_rule"], "invite");
        assert_eq!(content("m.room.guest_access")["guest_access"], "can_join");
        assert_eq!(content("m.room.name")["name"], "Server Notice");
        assert_eq!(
            content("m.room.encryption")["algorithm"],
            "m.megolm.v1.aes-sha2"
        );
        assert_eq!(
            state.find("state_key", &user.id)["content"]["is_direct"],
            true
        );

        let mut levels = content("m.room.power_levels").clone();
        levels.as_object_mut().unwrap().remove("historical");
        let users = if version == "12" {
            json!({})
        } else {
            json!({ &server.admin.id: 100 })
        };
        let expected = json!({
            "events_default": events_default, "ban": 100, "kick": 100, "invite": 100, "notifications": { "room": 100 },
            "redact": 100, "state_default": 100, "users_default": 0, "users": users, "events": {},
        });
        assert_eq!(levels, expected, "{preset} in version {version}");
        user.join(&room).ok();
        assert_eq!(
            user.try_send(&room, text("reply")).status,
            if events_default == 0 { 200 } else { 403 }
        );
    }
}

#[test]
fn the_callers_own_choices_are_honoured() {
    let (server, user) = (home(), home().user());
    let room = server.admin.create_room(json!({
        "preset": READONLY, "name": "Your report", "topic": "An answer", "is_direct": false, "invite": [user.id],
        "creation_content": { "m.federate": true, "custom": 1 },
        "initial_state": [{ "type": "m.room.history_visibility", "content": { "history_visibility": "invited" } }],
        "power_level_content_override": { "events": { "m.reaction": 0 }, "kick": 75 },
    }));
    let content = |kind| server.synapse.content(&room, kind);
    assert_eq!(
        [
            &content("m.room.name")["name"],
            &content("m.room.topic")["topic"]
        ],
        ["Your report", "An answer"]
    );
    assert_eq!(
        content("m.room.history_visibility")["history_visibility"],
        "invited"
    );
    let create = content("m.room.create");
    assert_eq!(
        json!([create["m.federate"], create["custom"], create["type"]]),
        json!([true, 1, NOTICE_TYPE])
    );
    let levels = content("m.room.power_levels");
    assert_eq!(
        [
            &levels["events"]["m.reaction"],
            &levels["kick"],
            &levels["ban"],
            &levels["events_default"]
        ],
        [0, 75, 100, 100]
    );
    assert!(
        server.synapse.state(&room).find("state_key", &user.id)["content"]["is_direct"].is_null()
    );
}

#[test]
pub fn only_admins_and_listed_senders_create_notices_and_only_as_the_proposal_allows() {
    let [sender, user, other] = home().users();
    let sidecar = home().another(&format!("[notices]\nsenders = ['{}']", sender.id));
    let (sender, user) = (sender.via(&sidecar), user.via(&sidecar));

    for request in [
        json!({ "preset": NOTICE }),
        json!({ "preset": "notice_readonly" }),
        json!({ "creation_content": { "type": "m.server_notice" } }),
    ] {
        user.post("/createRoom", request.clone()).forbidden();
        user.put("/_matrix/client/api/v1/createRoom/1", request.clone())
            .forbidden();
        user.with_token("")
            .post("/createRoom", request)
            .refused(401, "M_MISSING_TOKEN");
    }
    // Synapse would take each of these for a room with the type.
    user.call_raw(
        "POST",
        "/createRoom",
        "application/json",
        r#"{"creation_content":{},"creation_c\u006fntent":{"type":"x","type":"m.server\u005fnotice"}}"#,
    )
    .forbidden();
    user.call_raw(
        "POST",
        "/createRoom",
        "application/json",
        r#"{"x":"\ud800","creation_content":{"type":"m.server_notice"}}"#,
    )
    .refused(400, "M_NOT_JSON");
    let invite_as_state = json!([{ "type": "m.room.member", "state_key": other.id, "content": { "membership": "invite" } }]);
    for request in [
        json!({ "creation_content": { "type": NOTICE_TYPE } }),
        json!({ "preset": NOTICE, "invite": [user.id, other.id] }),
        json!({ "preset": NOTICE, "invite": ["@someone:elsewhere.test"] }),
        json!({ "preset": NOTICE, "invite": [user.id], "initial_state": invite_as_state }),
        json!({ "preset": NOTICE, "invite_3pid": [{ "medium": "email" }] }),
        json!({ "preset": NOTICE, "creation_content": { "type": "m.space" } }),
    ] {
        sender
            .post("/createRoom", request)
            .refused(400, "M_INVALID_PARAM");
    }
    sender
        .post(
            "/createRoom",
            json!({ "preset": NOTICE, "creation_content": 1 }),
        )
        .refused(400, "M_BAD_JSON");
    for caller in [&user, &sender] {
        assert_eq!(
            caller.direct().get("/joined_rooms").ok(),
            json!({ "joined_rooms": [] })
        );
    }

    let room = sender.create_room(json!({ "preset": NOTICE, "invite": [user.id] }));
    sender.invite(&room, &other).ok();
    user.leave(&room).refused(403, CANNOT_LEAVE);
}

#[test]
fn settings_switch_to_the_stable_names_and_rooms_made_under_either_keep_working() {
    let (sidecar, user) = (home().another(""), home().user());
    let (admin, user) = (home().admin.via(&sidecar), user.via(&sidecar));
    let old = admin.create_room(json!({ "preset": NOTICE, "invite": [user.id] }));
    sidecar
        .reload("[notices]\nstable_names = true\nencrypt = false\n[blocking]\nstable_names = true");
    let new = admin.create_room(json!({ "preset": NOTICE, "invite": [user.id] }));

    let sync = user.sync();
    for (room, room_type) in [(&old, NOTICE_TYPE), (&new, "m.server_notice")] {
        assert_eq!(
            sync["rooms"]["invite"][room]["invite_state"]["events"].find("type", "m.room.create")["content"]
                ["type"],
            room_type
        );
        user.leave(room).refused(403, CANNOT_LEAVE);
    }
    assert!(home().synapse.content(&new, "m.room.encryption").is_null());
    assert_eq!(
        user.get("/_matrix/client/versions").ok()["unstable_features"]["org.matrix.msc4279.stable"],
        true
    );
    assert_eq!(
        admin.get("/capabilities").ok()["capabilities"]["m.room_moderation"]["enabled"],
        true
    );
}

#[test]
fn a_recipient_who_joins_gets_the_room_tagged() {
    let user = home().user();
    let (notice, ordinary) = (home().notice_to(&user), home().admin.room_with(&[&user]));
    user.post(&format!("/join/{notice}"), json!({})).ok();
    let tags = |room: &str| {
        user.direct()
            .get(&format!("/user/{}/rooms/{room}/tags", user.id))
            .ok()["tags"]
            .take()
    };
    assert_eq!(
        (tags(&notice), tags(&ordinary)),
        (json!({ "m.server_notice": {} }), json!({}))
    );
}

#[test]
fn synapses_own_server_notices_keep_working() {
    let user = home().user();
    let content = json!({ "msgtype": "m.server_notice", "body": "Built in", "server_notice_type": "m.server_notice.usage_limit_reached" });
    home()
        .admin
        .post(
            "/_synapse/admin/v1/send_server_notice",
            json!({ "user_id": user.id, "content": content }),
        )
        .ok();
    let room = &user.invites(1)[0];
    user.join(room).ok();
    let sync = user.sync();
    assert_eq!(
        timeline(&sync, room).find("type", "m.room.message")["content"],
        content
    );
    assert!(sync["rooms"]["join"][room]["account_data"].has("m.server_notice"));
    user.leave(room).ok();
}

#[test]
fn recipients_are_rate_limited_and_can_be_refused_media() {
    let sidecar = home().another("[notices]\nmessages_per_minute = 3\nrefuse_media = true");
    let (admin, user) = (home().admin.via(&sidecar), home().user().via(&sidecar));
    let (room, ordinary) = (
        admin.create_room(json!({ "preset": NOTICE, "invite": [user.id] })),
        admin.room_with(&[&user]),
    );
    user.join(&room).ok();

    let image = json!({ "msgtype": "m.image", "body": "refused", "url": "mxc://x/y" });
    let inline = json!({ "msgtype": "m.text", "body": "refused", "formatted_body": "<IMG src='&#109;xc://x/y'>" });
    for content in [
        &image,
        &inline,
        &json!({ "body": "refused", "m.new_content": image }),
    ] {
        user.try_send(&room, content.clone()).forbidden();
    }
    for index in 0..3 {
        user.say(&room, &format!("reply {index}"));
    }
    let limited = user.try_send(&room, text("refused"));
    limited.refused(429, "M_LIMIT_EXCEEDED");
    user.post(&format!("/join/{room}"), json!({ "reason": "refused" }))
        .refused(429, "M_LIMIT_EXCEEDED");
    user.post(
        &format!("/join/{room}"),
        json!({ "reason": "refused", "avatar_url": "mxc://x/y" }),
    )
    .forbidden();
    user.post(
        &format!("/rooms/{room}/redact/$any"),
        json!({ "reason": "refused" }),
    )
    .refused(429, "M_LIMIT_EXCEEDED");
    assert!(limited.json["retry_after_ms"].as_u64().unwrap() <= 60_000);
    assert!(!home().synapse.timeline(&room).has("refused"));
    for _ in 0..4 {
        admin.send(&room, image.clone());
        user.send(&ordinary, image.clone());
    }
}

#[test]
fn matrix_nio_receives_a_notice_and_is_refused_the_leave() {
    let (server, user) = (home(), home().user());
    server.sidecar.run(&[
        "notice",
        "send",
        "--to",
        &user.id,
        "--message",
        "Please read this.",
    ]);
    let seen = succeed(
        python()
            .arg(format!("{ROOT}/tests/support/nio_client.py"))
            .args([&server.sidecar.url, &user.id, PASSWORD]),
    );
    let expected = json!({ "login": "LoginResponse", "tags": ["m.server_notice"], "unread": true, "messages": ["Please read this."], "room_type": NOTICE_TYPE, "leave": CANNOT_LEAVE });
    assert_eq!(seen.parse::<Value>().unwrap(), expected);
}
