//! What clients can and cannot do in a blocked room.

mod odd_rooms;
mod reasons;
mod slow_store;
mod slow_synapse;
mod tokens;

use crate::harness::*;

/// Runs a test in room versions 11 and 12, with and without the Synapse module.
pub fn in_each_setting(test: impl Fn(&'static Server, Value, bool)) {
    for (server, has_module) in [(home(), false), (with_module(), true)] {
        for version in ["11", "12"] {
            test(server, json!({ "room_version": version }), has_module);
        }
    }
}

#[test]
pub fn everything_that_creates_or_shows_is_refused_until_the_unblock() {
    in_each_setting(|server, mut request, _| {
        let ([member, outsider], name) = (server.users(), unique("blocked"));
        request["room_alias_name"] = name.clone().into();
        let room = member.room_like(request, &[]);
        let (event, alias) = (
            member.say(&room, "before"),
            encode(&format!("#{name}:{}", server.synapse.name)),
        );
        let within = |rest: &str| format!("/rooms/{room}/{rest}");
        let writes = [
            (
                &member,
                "PUT",
                within("send/m.room.message/1"),
                text("during"),
            ),
            (
                &member,
                "POST",
                format!("/_matrix/client/api/v1/rooms/{}/send/custom", encode(&room)),
                json!({}),
            ),
            (
                &member,
                "PUT",
                within("send/custom/2?org.matrix.msc4140.delay=600000"),
                json!({}),
            ),
            (
                &member,
                "PUT",
                within("state/m.room.topic"),
                json!({ "topic": "during" }),
            ),
            (
                &member,
                "PUT",
                within(&format!("state/m.room.member/{}", member.id)),
                json!({ "membership": "join", "displayname": "during" }),
            ),
            (
                &member,
                "PUT",
                within(&format!("typing/{}", member.id)),
                json!({ "typing": true }),
            ),
            (
                &member,
                "POST",
                within(&format!("receipt/m.read/{event}")),
                json!({}),
            ),
            (
                &member,
                "POST",
                within("read_markers"),
                json!({ "m.fully_read": event, "m.read": event }),
            ),
            (
                &member,
                "PUT",
                within(&format!("redact/{event}/3")),
                json!({}),
            ),
            (
                &member,
                "POST",
                within("invite"),
                json!({ "user_id": outsider.id }),
            ),
            (&outsider, "POST", within("join"), json!({})),
            (&outsider, "POST", format!("/join/{alias}"), json!({})),
            (
                &member,
                "POST",
                within("kick"),
                json!({ "user_id": outsider.id }),
            ),
            (
                &member,
                "PUT",
                format!("/directory/room/%23x{}", &alias[3..]),
                json!({ "room_id": room }),
            ),
            (
                &member,
                "PUT",
                format!("/directory/list/room/{room}"),
                json!({ "visibility": "public" }),
            ),
            (
                &member,
                "POST",
                within("upgrade"),
                json!({ "new_version": "11" }),
            ),
        ];
        let mut reads: Vec<_> = [
            "messages?dir=b",
            "state",
            "state/m.room.create",
            "members",
            "joined_members",
            "initialSync",
            "aliases",
        ]
        .map(within)
        .into();
        reads.extend([
            within(&format!("event/{event}")),
            within(&format!("context/{event}")),
            format!("/events/{event}"),
        ]);
        reads.extend(
            [
                "hierarchy",
                "threads",
                &format!("relations/{event}"),
                "timestamp_to_event?ts=1&dir=f",
            ]
            .map(|rest| format!("/_matrix/client/v1{}", within(rest))),
        );
        reads.push(format!(
            "/_matrix/client/unstable/im.nheko.summary/summary/{alias}"
        ));

        server.admin.join(&room).ok();
        server.admin.block(&room, true);
        let before = server.synapse.timeline(&room).list().len();
        for (user, method, path, body) in &writes {
            user.call(method, path, body.clone()).forbidden();
        }
        for target in [&room, &alias] {
            outsider
                .post(&format!("/knock/{target}"), json!({}))
                .forbidden();
        }
        for path in &reads {
            member.get(path).forbidden();
        }
        assert_eq!(member.call("HEAD", &reads[0], Value::Null).status, 403);
        member
            .call("DELETE", &format!("/directory/room/{alias}"), Value::Null)
            .forbidden();
        member
            .with_token("")
            .try_send(&room, text("during"))
            .refused(401, "M_MISSING_TOKEN");
        assert!(server.admin.get(&reads[0]).ok().has("before"));
        server.admin.try_send(&room, text("during")).forbidden();
        assert_eq!(server.synapse.timeline(&room).list().len(), before);

        server.admin.block(&room, false);
        for path in &reads {
            member.get(path).ok();
        }
        for (user, method, path, body) in writes {
            user.call(method, &path, body).ok();
        }
    });
}

#[test]
pub fn no_new_event_reaches_a_client_and_the_gap_is_filled_afterwards() {
    in_each_setting(|server, request, has_module| {
        let ([user, other], far) = (server.users(), remote().user());
        let (room, open) = (
            other.room_like(request, &[&user, &far]),
            other.room_with(&[&user]),
        );
        let (before, position) = (user.sync(), user.sliding_sync()["pos"].text());
        let stream = user.get("/events?timeout=0").ok()["end"].text();
        server.admin.block(&room, true);

        let hidden = far.send(
            &room,
            json!({ "msgtype": "m.text", "body": "hidden needle", "m.mentions": { "user_ids": [user.id] } }),
        );
        if !has_module {
            // This one goes round the sidecar, so Synapse holds it.
            other.direct().say(&room, "hidden needle");
            other
                .direct()
                .set_state(&room, "m.room.topic", json!({ "topic": "hidden topic" }))
                .ok();
            other
                .direct()
                .put(
                    &format!("/rooms/{room}/typing/{}", other.id),
                    json!({ "typing": true }),
                )
                .ok();
        }
        other.say(&open, "visible needle");
        let (during, sliding) = (
            user.sync_since(&before),
            user.try_sliding_sync(&format!("pos={}", encode(&position)))
                .ok(),
        );
        let search = user.post("/search", json!({ "search_categories": { "room_events": { "search_term": "needle", "include_state": true } } })).ok();
        let others = [
            "/initialSync".to_owned(),
            "/notifications".into(),
            format!("/events?timeout=0&from={stream}"),
        ]
        .map(|path| user.get(&path).ok());
        for reply in [&during, &user.sync(), &sliding["rooms"], &search]
            .into_iter()
            .chain(&others)
        {
            assert!(
                reply.has("visible needle") && !reply.has("hidden") && !reply.has(&room),
                "{reply}"
            );
        }
        assert!(!sliding["extensions"].has(&room));

        let later = user.sync_since(&during);
        server.admin.block(&room, false);
        let resumed = far.say(&room, "resumed");
        server.synapse.wait_for(&room, &resumed);
        let after = user.sync_since(&later);
        assert!(timeline(&after, &room).has(&resumed));
        assert!(
            user.get(&format!("/rooms/{room}/messages?dir=b"))
                .ok()
                .has(&hidden)
        );
        if !has_module {
            assert!(
                timeline(&after, &room).has("hidden topic")
                    && timeline(&after, &room).has(&other.id)
            );
            // A reply that was lost is made up again, and one that arrived is not.
            assert!(
                user.sync_since(&later).has("hidden topic")
                    && !user.sync_since(&after).has("hidden topic")
            );
            user.try_sliding_sync(&format!("pos={}", encode(&sliding["pos"].text())))
                .refused(400, "M_UNKNOWN_POS");
            let fresh = user.sliding_sync();
            user.try_sliding_sync(&format!("pos={}", encode(&sliding["pos"].text())))
                .refused(400, "M_UNKNOWN_POS");
            assert!(fresh["rooms"][&room].has("hidden topic"));
            user.try_sliding_sync(&format!("pos={}", encode(&fresh["pos"].text())))
                .ok();
        }
    });
}

#[test]
fn a_client_that_logged_in_during_the_block_gets_the_whole_room_afterwards() {
    let [owner, user, invited] = home().users();
    let room = owner.room_like(json!({ "name": "Whole" }), &[&user]);
    owner.invite(&room, &invited).ok();
    home().admin.block(&room, true);
    let first = [&user, &invited].map(User::sync);
    assert!(!first[0].has(&room) && !first[1].has(&room));
    home().admin.block(&room, false);
    assert!(user.sync_since(&first[0])["rooms"]["join"][&room].has("m.room.create"));
    assert!(invited.sync_since(&first[1])["rooms"]["invite"][&room].has("Whole"));
}

#[test]
fn a_catch_up_that_fails_is_kept_and_fails_no_sync() {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(&home().synapse, "");
    let (admin, user) = (home().admin.via(&sidecar), home().user().via(&sidecar));
    let room = user.room_with(&[]);
    admin.block(&room, true);
    let during = user.sync();
    admin.block(&room, false);
    tap.set(Trap::Fail, &["set_presence=offline", "timeline"]);
    let without = user.sync_since(&during);
    assert!(!without.has(&room));
    tap.open();
    sidecar.restart();
    tokens::sync_until(&user, &without, |sync| sync.has(&room));
}

#[test]
fn leaving_declining_and_forgetting_work_and_are_delivered() {
    in_each_setting(|server, request, has_module| {
        let ([owner, member, invited, third], far) = (server.users(), remote().user());
        let room = owner.room_like(request, &[&member, &third, &far]);
        owner.invite(&room, &invited).ok();
        let (before, position) = (
            [&member, &invited].map(User::sync),
            member.sliding_sync()["pos"].text(),
        );
        server.admin.block(&room, true);
        if !has_module {
            owner.direct().say(&room, "hidden");
        }
        for (user, before) in [&member, &invited].into_iter().zip(before) {
            user.leave(&room).ok();
            let after = user.sync_since(&before);
            assert_eq!(
                after["rooms"]["leave"][&room]["timeline"]["events"].find("state_key", &user.id)["content"]
                    ["membership"],
                "leave"
            );
            assert!(!after.has("hidden"));
        }
        let sliding = member
            .try_sliding_sync(&format!("pos={}", encode(&position)))
            .ok();
        assert!(
            sliding["rooms"][&room]["timeline"].has("leave") && !sliding.has("hidden"),
            "{sliding}"
        );
        member
            .post(&format!("/rooms/{room}/forget"), json!({}))
            .ok();
        third
            .put(
                &format!("/rooms/{room}/state/m.room.member/{}", third.id),
                json!({ "membership": "leave" }),
            )
            .ok();
        until("the other server to hear of it", || {
            remote().synapse.membership(&room, &third) == "leave"
        });
    });
}

#[test]
fn a_blocked_room_is_gone_from_directories_and_spaces() {
    let (user, name) = (home().user(), unique("listed"));
    let room = user.room_like(json!({ "name": name, "visibility": "public" }), &[]);
    let space = user.create_room(json!({ "creation_content": { "type": "m.space" } }));
    user.put(
        &format!("/rooms/{space}/state/m.space.child/{room}"),
        json!({ "via": [home().synapse.name] }),
    )
    .ok();
    let views = || {
        let filter = json!({ "filter": { "generic_search_term": name } });
        let federated =
            remote()
                .synapse
                .federate(&home().synapse, "POST", "/v1/publicRooms", filter.clone());
        [
            user.post("/publicRooms", filter),
            federated,
            user.get(&format!("/_matrix/client/v1/rooms/{space}/hierarchy")),
        ]
        .map(|answer| answer.ok().has(&name))
    };
    until("the room to be listed", || views() == [true; 3]);
    home().admin.block(&room, true);
    assert_eq!(views(), [false; 3]);
}

#[test]
fn a_setting_answers_not_found() {
    let sidecar = home().another("[blocking]\nanswer_not_found = true");
    let user = home().user().via(&sidecar);
    let room = user.room_with(&[]);
    home().admin.via(&sidecar).block(&room, true);
    user.try_send(&room, text("no")).refused(404, "M_NOT_FOUND");
    user.get(&format!("/rooms/{room}/state"))
        .refused(404, "M_NOT_FOUND");
}

#[test]
fn synapses_own_admin_api_takes_effect_at_once_through_the_sidecar() {
    in_each_setting(|server, request, _| {
        let user = server.user();
        let room = user.room_like(request.clone(), &[]);
        let path = format!("/_synapse/admin/v1/rooms/{}/block", encode(&room));
        user.put(&path, json!({ "block": true })).forbidden();
        user.say(&room, "still open");
        assert_eq!(
            server.admin.put(&path, json!({ "block": true })).ok(),
            json!({ "block": true })
        );
        assert!(
            user.try_send(&room, text("no"))
                .json
                .has("blocked on this server")
                && !user.sync().has(&room)
        );
        server.admin.put(&path, json!({ "block": false })).ok();
        user.say(&room, "open again");
        assert_eq!(
            server
                .sidecar
                .run(&["audit", &room])
                .find("action", "room.block")["actor"],
            server.admin.id
        );

        for version in ["v1", "v2"] {
            let room = user.room_like(request.clone(), &[]);
            user.say(&room, "in use");
            server
                .admin
                .call(
                    "DELETE",
                    &format!("/_synapse/admin/{version}/rooms/{room}"),
                    // A young Synapse fails to purge until its background updates have finished.
                    json!({ "block": true, "purge": false }),
                )
                .ok();
            assert!(
                user.get(&format!("/rooms/{room}/state"))
                    .json
                    .has("blocked on this server")
            );
        }
    });
}

#[test]
fn a_change_behind_its_back_is_found_at_a_rooms_next_use_and_blocks_outlast_a_kill() {
    let (server, tap) = (home(), Tap::before(&home().synapse));
    let sidecar = tap.sidecar(&server.synapse, "");
    let (user, admin) = (server.user().via(&sidecar), server.admin.via(&sidecar));
    let [in_use, unused, unblocked] =
        ["11", "12", "12"].map(|version| user.room_like(json!({ "room_version": version }), &[]));
    user.say(&in_use, "in use");
    admin.block(&unblocked, true);
    user.try_send(&unblocked, text("no")).forbidden();
    for (room, block) in [(&in_use, true), (&unused, true), (&unblocked, false)] {
        server
            .synapse
            .admin_put(&format!("v1/rooms/{room}/block"), json!({ "block": block }));
    }
    user.try_send(&unused, text("no")).forbidden();
    // The promise is 30 seconds.
    std::thread::sleep(std::time::Duration::from_secs(21));
    // On a busy machine the first use can stop waiting before Synapse has answered.
    user.get(&format!("/rooms/{in_use}/state"));
    until("that use to find the block", || !user.sync().has(&in_use));
    user.try_send(&in_use, text("no")).forbidden();
    user.say(&unblocked, "open again");

    tap.set(Trap::Fail, &["/_synapse/admin"]);
    sidecar.restart();
    let lookups =
        || [&in_use, &unblocked].map(|room| tap.mock.seen(&format!("{}/block", &room[1..])).len());
    let (before, sync) = (lookups(), user.sync());
    assert!(sync.has(&unblocked) && !sync.has(&in_use));
    assert!(before[1] > 0 && lookups() == before);
    user.try_send(&in_use, text("no")).forbidden();
    user.say(&unblocked, "a failed lookup refuses nothing here");
}
