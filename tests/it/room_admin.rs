//! The four endpoints of MSC4390, and `astrocyte room`.

use crate::harness::*;

const PREFIXES: [&str; 2] = [
    "/_matrix/client/v1/admin/rooms",
    "/_matrix/client/unstable/uk.timedout.msc4390/admin/rooms",
];

fn alias() -> (String, String) {
    let name = unique("alias");
    (format!("#{name}:{}", home().synapse.name), name)
}

#[test]
fn room_information_has_every_field() {
    let (server, [owner, invited], [far, far_invited]) = (home(), home().users(), remote().users());
    let ((canonical, name), (published, _), (unpublished, _)) = (alias(), alias(), alias());
    let room = owner.room_like(
        json!({ "name": "Name", "topic": "Topic", "room_alias_name": name }),
        &[&far],
    );
    for alias in [&published, &unpublished] {
        owner
            .put(
                &format!("/directory/room/{}", encode(alias)),
                json!({ "room_id": room }),
            )
            .ok();
    }
    owner
        .set_state(
            &room,
            "m.room.canonical_alias",
            json!({ "alias": canonical, "alt_aliases": [published] }),
        )
        .ok();
    owner
        .set_state(&room, "m.room.avatar", json!({ "url": "mxc://x/y" }))
        .ok();
    owner
        .set_state(&room, "m.room.server_acl", json!({ "allow": ["*"] }))
        .ok();
    owner.invite(&room, &invited).ok();
    owner.invite(&room, &far_invited).ok();

    for prefix in PREFIXES {
        let mut info = server
            .admin
            .get(&format!("{prefix}/{}", encode(&room)))
            .ok();
        let create = info["create_event"].take();
        assert_eq!(
            [&create["type"], &create["sender"], &create["room_id"]],
            ["m.room.create", &owner.id, &room]
        );
        assert_eq!(
            create["content"],
            server.synapse.content(&room, "m.room.create")
        );
        let expected = json!({
            "room_id": room, "blocked": false, "name": "Name", "topic": server.synapse.content(&room, "m.room.topic"),
            "avatar": "mxc://x/y", "canonical_alias": canonical, "alt_aliases": [published, unpublished],
            "joined_members": 2, "invited_members": 2, "local_members": 1, "invited_local_members": 1, "create_event": null,
            "join_rules": { "join_rule": "public" }, "history_visibility": "shared",
            "power_levels": server.synapse.content(&room, "m.room.power_levels"), "acl": { "allow": ["*"] },
        });
        assert_eq!(info, expected);
    }
}

#[test]
fn a_room_that_everyone_has_left_is_still_described() {
    let user = home().user();
    let room = user.room_with(&[]);
    user.leave(&room).ok();
    let info = home().admin.room_admin("GET", &room, "", Value::Null).ok();
    assert_eq!(
        json!([info["create_event"]["sender"], info["joined_members"]]),
        json!([user.id, 0])
    );
}

#[test]
fn blocks_and_deletes_reach_synapse_under_both_prefixes() {
    let (server, user) = (home(), home().user());
    for (prefix, status) in PREFIXES.into_iter().zip(["status", "delete/status"]) {
        let room = user.room_with(&[]);
        let path = format!("{prefix}/{room}");
        for blocked in [true, false] {
            assert_eq!(
                server
                    .admin
                    .put(&format!("{path}/blocked"), json!({ "blocked": blocked }))
                    .ok(),
                json!({ "blocked": blocked })
            );
            assert_eq!(
                [
                    server.synapse.is_blocked(&room),
                    server.admin.get(&path).ok()["blocked"] == true
                ],
                [blocked; 2]
            );
        }
        server
            .admin
            .put(&format!("{path}/blocked"), json!({}))
            .refused(400, "M_BAD_JSON");
        server
            .admin
            .call("DELETE", &path, json!({ "block": 1 }))
            .refused(400, "M_BAD_JSON");
        server
            .admin
            .call_raw("DELETE", &path, "application/json", "{")
            .refused(400, "M_NOT_JSON");
        server
            .admin
            .get(&format!("{path}/{status}"))
            .refused(404, "M_NOT_FOUND");

        assert_eq!(
            server.admin.call("DELETE", &path, Value::Null).ok(),
            json!({ "room_id": room })
        );
        let done = eventually("the deletion", || {
            Some(server.admin.get(&format!("{path}/{status}")).ok())
                .filter(|status| status["done"] == true)
        });
        assert_eq!(
            done,
            json!({ "users": [user.id], "aliases": [], "progress": 100, "eta": 0, "done": true })
        );
        assert!(!server.synapse.knows(&room) && !server.synapse.is_blocked(&room));
    }
}

#[test]
fn only_a_present_admin_may_call() {
    let (server, [user, former]) = (home(), home().users());
    let guest = user.logged_in(
        &user
            .with_token("")
            .post("/register?kind=guest", json!({}))
            .ok(),
    );
    let room = user.room_with(&[]);
    for admin in [true, false] {
        server.synapse.admin_put(
            &format!("v1/users/{}/admin", former.id),
            json!({ "admin": admin }),
        );
        assert_eq!(
            former.room_admin("GET", &room, "", Value::Null).status,
            if admin { 200 } else { 403 }
        );
    }
    for prefix in PREFIXES {
        for (method, rest) in [
            ("GET", ""),
            ("PUT", "/blocked"),
            ("DELETE", ""),
            ("GET", "/status"),
            ("GET", "/delete/status"),
        ] {
            for room in [&room, "!unknown:x"] {
                let call = |caller: &User| {
                    caller.call(
                        method,
                        &format!("{prefix}/{room}{rest}"),
                        if method == "GET" {
                            Value::Null
                        } else {
                            json!({ "blocked": true })
                        },
                    )
                };
                call(&user.with_token("")).refused(401, "M_MISSING_TOKEN");
                call(&user.with_token("wrong")).refused(401, "M_UNKNOWN_TOKEN");
                call(&user).forbidden();
                call(&guest).forbidden();
            }
        }
    }
    assert!(server.synapse.knows(&room) && !server.synapse.is_blocked(&room));
}

#[test]
fn an_unknown_room_can_be_blocked_and_nothing_else() {
    let (server, user) = (home(), home().user());
    let room = remote().user().room_with(&[]);
    server.admin.block(&room, true);
    user.post(
        &format!("/join/{room}?server_name={}", remote().synapse.name),
        json!({}),
    )
    .forbidden();
    for (method, rest) in [("GET", ""), ("DELETE", ""), ("GET", "/status")] {
        server
            .admin
            .room_admin(method, &room, rest, Value::Null)
            .refused(404, "M_NOT_FOUND");
    }
    server
        .admin
        .room_admin("GET", "nonsense", "", Value::Null)
        .refused(400, "M_INVALID_PARAM");
}

#[test]
fn a_service_token_that_synapse_refuses_never_looks_like_the_callers_fault() {
    let sidecar = home().another("");
    sidecar.service.post("/logout", json!({})).ok();
    let room = home().admin.room_with(&[]);
    home()
        .admin
        .via(&sidecar)
        .room_admin("GET", &room, "", Value::Null)
        .refused(502, "M_UNKNOWN");
    home()
        .admin
        .via(&sidecar)
        .say(&room, "ordinary traffic goes on");
}

#[test]
fn the_command_line_inspects_blocks_lists_and_deletes_by_alias() {
    let (server, sidecar, (alias, name)) = (home(), home().another(""), alias());
    let user = server.user().via(&sidecar);
    let room = user.create_room(json!({ "room_alias_name": name, "name": "Bad\u{1b}[2J" }));
    assert_eq!(sidecar.run(&["room", "info", &alias])["room_id"], room);
    assert!(!succeed(&mut sidecar.command(&["room", "info", &room])).contains('\u{1b}'));
    user.say(&room, "before");

    assert_eq!(
        sidecar.run(&["room", "block", &alias]),
        json!({ "room_id": room, "blocked": true })
    );
    user.try_send(&room, text("during")).forbidden();
    assert_eq!(
        sidecar
            .run(&["room", "list-blocked"])
            .find("room_id", &room)["by"],
        sidecar.service.id
    );
    sidecar.run(&["room", "unblock", &room]);
    user.say(&room, "after");
    assert_eq!(sidecar.run(&["room", "list-blocked"]), json!([]));

    for answer in ["", "n\n"] {
        let output = feed(&mut sidecar.command(&["room", "delete", &alias]), answer);
        assert!(
            output.status.code() == Some(1)
                && server.synapse.knows(&room)
                && !printed(&output).contains('\u{1b}')
        );
    }
    // The command does the work itself when no server runs.
    sidecar.kill();
    let output = feed(
        &mut sidecar.command(&["room", "delete", &alias, "--block", "--json"]),
        "y\n",
    );
    let status: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(
        status,
        json!({ "users": [user.id], "aliases": [alias], "progress": 100, "eta": 0, "done": true })
    );
    assert!(!server.synapse.knows(&room) && server.synapse.is_blocked(&room));
    assert!(
        fail(&mut sidecar.command(&["room", "info", &alias])).contains("no room has the alias")
    );

    let audit = sidecar.run(&["audit", &room]);
    let changes: Vec<_> = audit
        .list()
        .iter()
        .map(|entry| entry["action"].text())
        .filter(|action| action != "room.info")
        .collect();
    assert_eq!(changes, ["room.block", "room.unblock", "room.delete"]);
    assert!(
        audit[0]["actor"] == "cli:operator" && audit[0]["at"].as_u64().unwrap() > 1_700_000_000_000
    );
}

#[test]
fn a_scan_finds_blocks_that_the_sidecar_has_never_met() {
    let server = with_module();
    let (sidecar, room) = (server.another(""), server.user().direct().room_with(&[]));
    server
        .synapse
        .admin_put(&format!("v1/rooms/{room}/block"), json!({ "block": true }));
    assert!(!sidecar.run(&["room", "list-blocked"]).has(&room));
    assert!(sidecar.run(&["room", "list-blocked", "--scan"]).has(&room));
}
