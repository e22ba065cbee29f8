//! Rooms with unusual IDs, and rooms that are only partly joined.

use crate::harness::*;

fn invite(base: &str, room: &str, user: &User) -> Answer {
    remote().synapse.invite_with_state(
        base,
        &home().synapse,
        room,
        &remote().admin,
        user,
        json!([]),
    )
}

fn is_invited(sync: &Value, room: &str) -> bool {
    sync["rooms"]["invite"].get(room).is_some()
}

#[test]
fn a_room_with_any_id_is_blocked_listed_and_deleted() {
    let sidecar = home().another(&format!(
        "[store]\nurl = '{}'",
        Postgres::shared().database()
    ));
    let (admin, user) = (home().admin.via(&sidecar), home().user().via(&sidecar));
    let random: String = std::iter::repeat_with(fastrand::alphanumeric)
        .take(3500)
        .collect();
    for name in [
        "a".repeat(256),
        "部屋😀".repeat(70),
        "a/b?c#%41 \"\\\u{1b}[2J".into(),
        random,
    ] {
        let room = format!("!{name}:{}", remote().synapse.name);
        let path = encode(&room);
        invite(&sidecar.url, &room, &user).ok();
        assert!(is_invited(&user.sync(), &room));

        admin.block(&path, true);
        let during = user.sync();
        assert!(home().synapse.is_blocked(&path) && !is_invited(&during, &room));
        user.get(&format!("/rooms/{path}/state")).forbidden();
        assert!(
            !sidecar
                .run(&["room", "list-blocked"])
                .find("room_id", &room)
                .is_null()
        );
        assert!(!succeed(&mut sidecar.command(&["room", "list-blocked"])).contains('\u{1b}'));
        admin.block(&path, false);
        let after = user.sync_since(&during);
        assert!(is_invited(&after, &room));

        let output = feed(&mut sidecar.command(&["room", "delete", &room]), "y\n");
        assert!(
            output.status.success() && !printed(&output).contains('\u{1b}'),
            "{}",
            printed(&output)
        );
        assert!(
            !home().synapse.knows(&path)
                && user.sync_since(&after)["rooms"]["leave"]
                    .get(&room)
                    .is_some()
        );
    }
}

#[test]
fn an_id_that_could_not_be_deleted_does_not_get_in() {
    let (server, user) = (home(), home().user());
    for room in [
        "!nul\0:x",
        "!a:under_score",
        "!a:部屋",
        "!short",
        "no-sigil:x",
    ] {
        invite(&server.sidecar.url, room, &user).refused(400, "M_INVALID_PARAM");
    }
    assert!(user.direct().sync()["rooms"]["invite"].is_null());
    for target in ["!nul\0:x", "#nul\0:x"] {
        user.post(&format!("/join/{}", encode(target)), json!({}))
            .refused(400, "M_INVALID_PARAM");
    }
}

#[test]
fn a_room_whose_id_synapses_admin_api_refuses_is_blocked_by_the_sidecar_alone() {
    let sidecar = home().another("");
    let (admin, user) = (home().admin.via(&sidecar), home().user().via(&sidecar));
    let room = format!("!{}:under_score", unique("early"));
    invite(&home().synapse.url, &room, &user).ok();
    admin
        .room_admin("DELETE", &room, "", json!({}))
        .refused(400, "M_INVALID_PARAM");
    admin.block(&room, true);
    sidecar.restart();
    user.join(&room).forbidden();
    assert!(!is_invited(&user.sync(), &room));
    admin.block(&room, false);
    assert!(is_invited(&user.sync(), &room));
    assert_eq!(
        admin
            .room_admin(
                "PUT",
                "!unknown:under_score",
                "/blocked",
                json!({ "blocked": true })
            )
            .status,
        400
    );
}

#[test]
fn a_partly_joined_room_is_described_blocked_and_deleted() {
    let far = Synapse::start(json!({}));
    let tap = Tap::before(&far);
    let _listener = tap.sidecar(
        &far,
        &format!("[[listen]]\naddress = '{}'\n{}", far.name, tls_setting()),
    );
    tap.set(Trap::Before, &["/federation/v1/state"]);
    let (server, user) = (home(), home().user());
    let before = user.sync();
    let room = far
        .register("owner", false)
        .room_like(json!({ "name": "Partial" }), &[&user]);
    tap.wait_until_caught(1);

    let info = server.admin.room_admin("GET", &room, "", Value::Null).ok();
    assert_eq!(
        json!([info["name"], info["local_members"], info["invited_members"]]),
        json!(["Partial", 1, null])
    );
    server.admin.block(&room, true);
    server.admin.delete_room(&room, false);
    assert_eq!(
        server.admin.wait_for_deletion(&room)["users"],
        json!([user.id])
    );
    assert!(!server.synapse.knows(&room) && user.sync_since(&before)["rooms"]["leave"].has(&room));
    tap.open();
}

#[test]
fn a_third_party_invite_into_a_blocked_room_is_refused_whatever_room_its_path_names() {
    let (synapse, user) = (&home().synapse, home().user());
    let tap = Tap::before(synapse);
    let sidecar = tap.sidecar(synapse, "");
    let [blocked, open] = [(); 2].map(|()| user.room_with(&[]));
    home().admin.via(&sidecar).block(&blocked, true);
    let exchange = |in_path: &str, room: &str| {
        let path = format!("/_matrix/federation/v1/exchange_third_party_invite/{in_path}");
        let event = json!({ "type": "m.room.member", "room_id": room, "sender": user.id });
        sidecar.nobody().put(&path, event)
    };
    for in_path in [&*encode(&open), "anything"] {
        exchange(in_path, &blocked).forbidden();
    }
    assert!(tap.mock.seen("exchange").is_empty());
    // It is not signed, which Synapse finds out for itself.
    assert_eq!(exchange("anything", &open).status, 401);
}
