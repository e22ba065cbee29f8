//! Other servers and a blocked room.

use crate::{blocking::in_each_setting, harness::*};

/// A message by `sender`, as their own server would send it next.
pub fn next_pdu(origin: &Synapse, room: &str, sender: &User, content: Value) -> (String, Value) {
    let state = origin.state(room);
    let is_v12 = !room.contains(':');
    let create = Some(state.find("type", "m.room.create")).filter(|_| !is_v12);
    let auth: Vec<_> = create
        .into_iter()
        .chain([
            state.find("type", "m.room.power_levels"),
            state.find("state_key", &sender.id),
        ])
        .map(|event| &event["event_id"])
        .collect();
    let latest = &origin
        .admin_get(&format!("v1/rooms/{room}/messages?dir=b&limit=1"))
        .ok()["chunk"][0]["event_id"];
    origin.pdu(json!({ "type": "m.room.message", "room_id": room, "sender": sender.id, "content": content, "auth_events": auth, "prev_events": [latest] }))
}

#[test]
fn requests_about_the_room_are_refused_except_those_for_leaving() {
    in_each_setting(|server, mut request, _| {
        let (owner, [far, newcomer, invited], name) =
            (server.user(), remote().users(), unique("far"));
        request["room_alias_name"] = name.clone().into();
        let room = owner.room_like(request, &[&far]);
        owner.invite(&room, &invited).ok();
        let (event, create) = (
            encode(&owner.say(&room, "before")),
            server.synapse.state(&room).find("type", "m.room.create")["event_id"].text(),
        );
        let (id, user) = (encode(&room), encode(&newcomer.id));
        let reads = [
            format!("/v1/event/{event}"),
            format!("/v1/event/{}/", encode(&create)),
            format!("/v1/state/{id}?event_id={event}"),
            format!("/v1/state_ids/{id}/?event_id={event}"),
            format!("/v1/backfill/{id}?v={event}&limit=5"),
            format!("/v1/event_auth/{id}/{event}"),
            format!("/v1/hierarchy/{id}"),
            format!("/v1/timestamp_to_event/{id}?ts=1&dir=f"),
            format!("/v1/make_join/{id}/{user}?ver=11&ver=12"),
            format!(
                "/v1/query/directory?room_alias={}",
                encode(&format!("#{name}:{}", server.synapse.name))
            ),
        ];
        let ask = |method, path: &str, body| {
            remote()
                .synapse
                .federate(&server.synapse, method, path, body)
        };
        for path in &reads {
            ask("GET", path, Value::Null).ok();
        }

        server.admin.block(&room, true);
        for path in reads
            .iter()
            .chain([&format!("/v1/make_knock/{id}/{user}?ver=11")])
        {
            ask("GET", path, Value::Null).forbidden();
        }
        ask(
            "POST",
            &format!("/v1/get_missing_events/{id}"),
            json!({ "earliest_events": [], "latest_events": [] }),
        )
        .forbidden();
        for route in [
            "v1/send_join",
            "v2/send_join",
            "v1/send_knock",
            "v1/invite",
            "v2/invite",
        ] {
            ask("PUT", &format!("/{route}/{id}/{event}"), json!({})).forbidden();
        }
        assert_ne!(far.invite(&room, &server.user()).status, 200);

        let template = ask(
            "GET",
            &format!("/v1/make_leave/{id}/{}", encode(&invited.id)),
            Value::Null,
        )
        .ok()["event"]
            .take();
        let fields = [
            "type",
            "room_id",
            "sender",
            "state_key",
            "content",
            "auth_events",
            "prev_events",
            "depth",
        ];
        let (leave_id, leave) = remote().synapse.pdu(
            fields
                .into_iter()
                .map(|key| (key, template[key].clone()))
                .collect(),
        );
        ask(
            "PUT",
            &format!("/v2/send_leave/{id}/{}", encode(&leave_id)),
            leave,
        )
        .ok();
        assert_eq!(server.synapse.membership(&room, &invited), "leave");
    });
}

#[test]
fn a_server_that_is_not_in_the_room_cannot_join_it() {
    in_each_setting(|server, request, _| {
        let (room, far) = (server.user().room_like(request, &[]), remote().user());
        let join = || {
            far.post(
                &format!("/join/{room}?server_name={}", server.synapse.name),
                json!({}),
            )
        };
        server.admin.block(&room, true);
        assert_eq!(
            (join().status, server.synapse.membership(&room, &far)),
            (403, Value::Null)
        );
        server.admin.block(&room, false);
        join().ok();
    });
}

#[test]
fn a_transaction_of_blocked_events_is_answered_and_a_mixed_one_passes() {
    in_each_setting(|server, request, has_module| {
        let (user, far, origin) = (server.user(), remote().user(), &remote().synapse);
        let [blocked, open] = [(); 2].map(|()| user.room_like(request.clone(), &[&far]));
        let before = user.sync();
        server.admin.block(&blocked, true);
        let holds = |id: &str| server.synapse.timeline(&blocked).has(id);

        let [(first, one), (second, two)] =
            ["hidden 1", "hidden 2"].map(|body| next_pdu(origin, &blocked, &far, text(body)));
        let typing = json!({ "edu_type": "m.typing", "content": { "room_id": blocked, "user_id": far.id, "typing": true } });
        let error = json!({ "error": "This room is blocked on this server." });
        assert_eq!(
            origin
                .transaction(&server.synapse, &[one, two], &[typing])
                .ok(),
            json!({ "pdus": { &first: error, &second: error } })
        );

        let ((third, three), (visible, other)) = (
            next_pdu(origin, &blocked, &far, text("hidden 3")),
            next_pdu(origin, &open, &far, text("visible")),
        );
        assert_eq!(
            origin
                .transaction(&server.synapse, &[three, other], &[])
                .ok()["pdus"][&visible],
            json!({})
        );
        let messages = json!({ &user.id: { "*": { "body": "to a device" } } });
        let to_device = json!({ "edu_type": "m.direct_to_device", "content": { "sender": far.id, "type": "custom", "message_id": unique("m"), "messages": messages } });
        origin
            .transaction(
                &server.synapse,
                &[next_pdu(origin, &blocked, &far, text("hidden 4")).1],
                &[to_device],
            )
            .ok();

        // The other server's own sender goes on too, with no back-off.
        far.say(&blocked, "hidden 5");
        server
            .synapse
            .wait_for(&open, &far.say(&open, "still federating"));
        remote()
            .synapse
            .wait_for(&open, &user.say(&open, "both ways"));
        until("the mixed transaction to be stored", || {
            has_module || holds(&third)
        });
        assert!(!holds(&first) && !holds(&second));
        assert_eq!(server.synapse.timeline(&blocked).has("hidden"), !has_module);
        let after = user.sync_since(&before);
        assert!(
            after.has(&visible) && after.has("to a device") && !after.has("hidden"),
            "{after}"
        );
    });
}

#[test]
fn only_the_module_stops_local_events_that_never_cross_the_proxy() {
    in_each_setting(|server, request, has_module| {
        let (user, delayed) = (
            server.user(),
            "/_matrix/client/unstable/org.matrix.msc4140/delayed_events",
        );
        let bridge = user.with_token("bridge").direct();
        let room = user.room_like(request, &[&bridge]);
        let delay = user
            .put(
                &format!("/rooms/{room}/send/m.room.message/1?org.matrix.msc4140.delay=600000"),
                text("delayed"),
            )
            .ok()["delay_id"]
            .text();
        server.admin.block(&room, true);
        assert_eq!(
            bridge.try_send(&room, text("bridged")).status,
            if has_module { 403 } else { 200 }
        );
        user.post(&format!("{delayed}/{delay}"), json!({ "action": "send" }));
        let timeline = server.synapse.timeline(&room);
        assert_eq!(
            [timeline.has("\"delayed\""), timeline.has("\"bridged\"")],
            [!has_module; 2]
        );
        server.admin.block(&room, false);
        bridge.say(&room, "resumed");
    });
}

#[test]
fn a_transaction_with_an_open_room_waits_for_no_other_rooms_comparison() {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(&home().synapse, "");
    let (user, far, origin) = (home().user(), remote().user(), &remote().synapse);
    let [slow, open] = [(); 2].map(|()| user.room_with(&[&far]));
    let [(_, first), (wanted, second)] =
        [&slow, &open].map(|room| next_pdu(origin, room, &far, text("hello")));
    // Letters and digits are the same in a path.
    let name = slow
        .split(|it: char| !it.is_ascii_alphanumeric())
        .max_by_key(|part| part.len())
        .unwrap();
    tap.set(Trap::Before, &[name, "/block "]);
    let body = json!({ "origin": origin.name, "origin_server_ts": 1, "pdus": [first, second] });
    let path = format!("/v1/send/{}", unique("mixed"));
    std::thread::scope(|scope| {
        let sending = scope.spawn(|| {
            origin.federate_at(
                &sidecar.url,
                &origin.name,
                &home().synapse,
                "PUT",
                &path,
                body,
            )
        });
        until("the transaction to be passed on", || {
            !tap.mock.seen("/send/").is_empty()
        });
        // The slow room's comparison has been started, and has not been given up yet.
        assert!(
            !sidecar
                .log()
                .lines()
                .any(|line| line.contains("too slow") && line.contains(name))
        );
        tap.wait_until_caught(1);
        tap.open();
        assert_eq!(sending.join().unwrap().ok()["pdus"][&wanted], json!({}));
    });
}
