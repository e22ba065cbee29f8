//! Room rules, and the blocks that they make and end.

use super::*;

const BLOCKS: &str = "block_rooms = true";

#[test]
fn a_room_is_blocked_by_id_alias_glob_or_hash_and_never_deleted() {
    let (list, quiet, user) = (List::new(), List::new(), home().user());
    let names = [unique("named"), unique("globbed")];
    let [by_alias, by_glob] = names
        .each_ref()
        .map(|name| user.create_room(json!({ "room_alias_name": name })));
    let [by_id, by_hash, spared] = [(); 3].map(|()| user.room_with(&[]));
    let (far, alias) = (
        remote().user(),
        format!("#{}:{}", names[0], home().synapse.name),
    );
    let (unseen, glob) = (far.room_with(&[]), format!("#{}:*", names[1]));
    for entity in [&by_id, &alias, &glob] {
        list.ban("room", entity);
    }
    list.take_down("room", &by_hash);
    list.take_down("room", &unseen);
    quiet.ban("room", &spared);
    let sidecar = home().another(&(list.table(BLOCKS) + &quiet.table("")));
    wait_for_rules(&sidecar, 6);
    wait_for_count(&sidecar, "blocks", 4);

    let (user, rooms) = (user.via(&sidecar), [&by_id, &by_alias, &by_glob, &by_hash]);
    for room in rooms {
        user.try_send(room, text("hello")).forbidden();
        assert!(home().synapse.is_blocked(room));
    }
    user.say(&spared, "hello");
    assert_eq!(status_of(&sidecar, &spared), "blocks_off");
    for room in rooms {
        assert_eq!(status_of(&sidecar, room), "in_force", "{room}");
    }
    let join_unseen = || {
        user.post(
            &format!("/join/{unseen}?via={}", remote().synapse.name),
            json!({}),
        )
    };
    join_unseen().forbidden();
    assert!(!home().synapse.knows(&unseen));
    let shown = sidecar.run(&["room", "list-blocked"]);
    let shown = shown.find("room_id", &by_id);
    assert_eq!(
        (&shown["by"], &shown["lists"]),
        (&json!("policy"), &json!([list.alias]))
    );

    for entity in [&unseen, &by_id, &alias, &glob, &by_hash] {
        list.end("room", entity);
    }
    wait_for_count(&sidecar, "blocks", 0);
    for room in rooms {
        user.say(room, "still here");
    }
    join_unseen().ok();
}

#[test]
fn a_block_outlasts_its_rule_while_an_admin_or_another_list_wants_it() {
    let (list, other) = (List::new(), List::new());
    let sidecar = home().another(&(list.table(BLOCKS) + &other.table(BLOCKS)));
    let (admin, synapse) = (home().admin.via(&sidecar), &home().synapse);
    let rooms: [_; 8] = std::array::from_fn(|_| format!("!{}:x.example", unique("shared")));
    let [
        command_before,
        direct_before,
        endpoint_after,
        command_after,
        synapse_api_after,
        direct_anew,
        two_lists,
        only_one,
    ] = &rooms;
    let set_in_synapse = |admin: &User, room: &str, block: bool| {
        let path = format!("/_synapse/admin/v1/rooms/{room}/block");
        admin.put(&path, json!({ "block": block })).ok();
    };
    sidecar.run(&["room", "block", command_before]);
    set_in_synapse(&admin.direct(), direct_before, true);
    for room in &rooms {
        list.ban("room", room);
    }
    other.ban("room", two_lists);
    until("the blocks", || {
        list.status(&sidecar)["blocked_count"] == 8 && other.status(&sidecar)["blocked_count"] == 1
    });

    admin.block(endpoint_after, true);
    sidecar.run(&["room", "block", command_after]);
    set_in_synapse(&admin, synapse_api_after, true);
    set_in_synapse(&admin.direct(), direct_anew, false);
    set_in_synapse(&admin.direct(), direct_anew, true);
    for room in &rooms {
        list.end("room", room);
    }
    until("the rules to end", || {
        list.status(&sidecar)["blocked_count"] == 0 && !synapse.is_blocked(only_one)
    });
    for room in &rooms[..7] {
        assert!(synapse.is_blocked(room), "{room}");
    }
    other.end("room", two_lists);
    until("the last rule to end", || !synapse.is_blocked(two_lists));
}

#[test]
fn an_admins_unblock_stands_even_if_the_rule_is_written_anew() {
    let list = List::new();
    let [by_command, directly, marker] =
        [(); 3].map(|()| format!("!{}:x.example", unique("lifted")));
    let (sidecar, synapse) = (home().another(&list.table(BLOCKS)), &home().synapse);
    let lifted = [&by_command, &directly];
    for room in lifted {
        list.ban("room", room);
    }
    until("the blocks", || list.status(&sidecar)["blocked_count"] == 2);
    sidecar.run(&["room", "unblock", &by_command]);
    synapse.admin_put(
        &format!("v1/rooms/{directly}/block"),
        json!({ "block": false }),
    );

    for room in lifted {
        list.end("room", room);
    }
    until("the rules to end", || {
        let status = list.status(&sidecar);
        status["blocked_count"] == 0 && status["unblocked_count"] == 0
    });
    sidecar.restart();
    for room in [&by_command, &directly, &marker] {
        list.ban("room", room);
    }
    until("the new rules", || synapse.is_blocked(&marker));
    until("the exceptions to show", || {
        list.status(&sidecar)["unblocked"] == json!(lifted)
    });
    assert!(!synapse.is_blocked(&by_command) && !synapse.is_blocked(&directly));
    assert_eq!(status_of(&sidecar, &by_command), "unblocked");
}

#[test]
fn a_kill_while_a_block_is_made_or_ended_changes_nothing() {
    let (list, tap, name) = (List::new(), Tap::before(&home().synapse), unique("killed"));
    let (room, synapse) = (format!("!{name}:x.example"), &home().synapse);
    let sidecar = tap.sidecar(synapse, &list.table(BLOCKS));
    let kill_during = |change: &dyn Fn()| {
        tap.set(Trap::After, &["PUT", &name, "/block"]);
        change();
        tap.wait_until_caught(1);
        sidecar.kill();
        tap.open();
        sidecar.boot();
    };
    // The block must be known as the list's, and its end must not be taken for an admin's unblock.
    kill_during(&|| drop(list.ban("room", &room)));
    until("the block", || list.status(&sidecar)["blocked_count"] == 1);
    kill_during(&|| list.end("room", &room));
    wait_for_count(&sidecar, "blocks", 0);
    assert!(!synapse.is_blocked(&room));
    list.ban("room", &room);
    until("the second block", || synapse.is_blocked(&room));
    let audit = sidecar.run(&["audit", &room]);
    let actions = Vec::from_iter(audit.list().iter().map(|entry| entry["action"].text()));
    assert_eq!(actions, ["room.block", "room.unblock", "room.block"]);
}
