//! Deletions finish, whatever happens to either process.

use std::{fs, path::PathBuf};

use crate::{blocking::in_each_setting, harness::*};

/// A Synapse whose delete tasks fail or stall while a file of that name is in the folder.
fn faulty() -> (Synapse, PathBuf) {
    let faults = folder("faults");
    (
        Synapse::start(
            json!({ "modules": [{ "module": "purge_faults.PurgeFaults", "config": { "folder": faults } }] }),
        ),
        faults,
    )
}

fn status(admin: &User, room: &str) -> Value {
    admin.room_admin("GET", room, "/status", Value::Null).ok()
}

#[test]
pub fn a_deletion_removes_users_and_aliases_and_leaves_the_block_as_it_was() {
    in_each_setting(|server, request, _| {
        let ([owner, invited], far) = (server.users(), remote().user());
        for (was_blocked, block) in [(false, false), (false, true), (true, false)] {
            let (mut request, name) = (request.clone(), unique("doomed"));
            request["room_alias_name"] = name.clone().into();
            let (room, alias) = (
                owner.room_like(request, &[&far]),
                format!("#{name}:{}", server.synapse.name),
            );
            owner.invite(&room, &invited).ok();
            if was_blocked {
                server.admin.block(&room, true);
            }
            server.admin.delete_room(&room, block);
            let expected = json!({ "users": [owner.id, invited.id], "aliases": [alias], "progress": 100, "eta": 0, "done": true });
            assert_eq!(server.admin.wait_for_deletion(&room), expected);
            assert_eq!(
                (
                    server.synapse.knows(&room),
                    server.synapse.is_blocked(&room)
                ),
                (false, was_blocked || block)
            );
            owner
                .direct()
                .get(&format!("/directory/room/{}", encode(&alias)))
                .refused(404, "M_NOT_FOUND");
            if was_blocked {
                owner
                    .post(
                        &format!("/join/{room}?server_name={}", remote().synapse.name),
                        json!({}),
                    )
                    .forbidden();
            }
        }
    });
}

#[test]
fn each_device_that_was_offline_is_told_once_that_it_left() {
    in_each_setting(|server, request, _| {
        let [user, invited, bystander] = server.users();
        let (phone, room) = (user.new_device(), user.room_like(request, &[]));
        user.invite(&room, &invited).ok();
        let before = [&user, &phone, &invited, &bystander].map(|device| (device, device.sync()));
        server.admin.delete_room(&room, false);
        server.admin.wait_for_deletion(&room);

        for (device, before) in &before[..3] {
            assert!(!device.direct().sync_since(before).has(&room));
            // It comes at once, though the client would wait.
            let told = device.sync_with(
                json!({}),
                &format!("timeout=200000&since={}", before["next_batch"].text()),
            );
            let leave = &told["rooms"]["leave"][&room]["timeline"]["events"][0];
            assert_eq!(
                [
                    &leave["type"],
                    &leave["state_key"],
                    &leave["content"]["membership"]
                ],
                ["m.room.member", &device.id, "leave"]
            );
            assert!(!device.sync_since(&told).has(&room));
        }
        assert!(
            !bystander.sync_since(&before[3].1).has(&room) && !user.new_device().sync().has(&room)
        );
    });
}

#[test]
fn a_room_known_only_from_an_invite_is_deleted_and_its_invitee_told() {
    let user = home().user();
    let room = remote().user().create_room(json!({ "invite": [user.id] }));
    let before = user.sync();
    assert!(before["rooms"]["invite"].has(&room));
    home().admin.delete_room(&room, true);
    assert_eq!(
        home().admin.wait_for_deletion(&room)["users"],
        json!([user.id])
    );
    assert!(user.sync_since(&before)["rooms"]["leave"].has(&room));
}

#[test]
fn a_user_who_has_come_back_is_not_told_that_they_left() {
    let (user, far) = (home().user(), remote().user());
    let room = far.room_with(&[&user]);
    let before = user.sync();
    home().admin.delete_room(&room, false);
    home().admin.wait_for_deletion(&room);
    user.post(
        &format!("/join/{room}?server_name={}", remote().synapse.name),
        json!({}),
    )
    .ok();
    let after = user.sync_since(&before);
    assert!(
        !after["rooms"]["leave"].has(&room)
            && !user.sync_since(&after)["rooms"]["leave"].has(&room)
    );
    assert_eq!(
        user.direct().get("/joined_rooms").ok()["joined_rooms"],
        json!([room])
    );
}

#[test]
fn power_levels_are_dropped_first_only_where_a_setting_says_so() {
    for (server, drops) in [(home(), false), (home(), true), (with_module(), true)] {
        let ([owner, helper], far) = (server.users(), remote().user());
        let levels = json!({ "users": { &owner.id: 100, &helper.id: 100, &far.id: 50 } });
        let room = owner.room_like(
            json!({ "room_version": "11", "power_level_content_override": levels }),
            &[&helper, &far],
        );
        // Synapse's purge can overtake its own sending, so it is held until the other server has heard.
        let tap = Tap::before(&server.synapse);
        let sidecar = tap.sidecar(
            &server.synapse,
            &format!("[blocking]\ndrop_power_levels = {drops}"),
        );
        tap.set(Trap::Before, &["DELETE /_synapse"]);
        server.admin.via(&sidecar).delete_room(&room, false);
        tap.wait_until_caught(1);
        let expected = if drops {
            json!({ &far.id: 50 })
        } else {
            levels["users"].clone()
        };
        assert_eq!(
            server.synapse.content(&room, "m.room.power_levels")["users"],
            expected
        );
        until("the other server to hear", || {
            remote().synapse.content(&room, "m.room.power_levels")["users"] == expected
        });
        tap.open();
        server.admin.via(&sidecar).wait_for_deletion(&room);
    }
}

#[test]
fn a_stalled_or_failed_purge_keeps_the_room_closed_and_is_never_reported_as_done() {
    let (synapse, faults) = faulty();
    let tap = Tap::before(&synapse);
    let sidecar = tap.sidecar(&synapse, "");
    let (admin, user) = (
        synapse.root().via(&sidecar),
        synapse.register("user", false).via(&sidecar),
    );
    // Synapse runs five tasks at once, so the last two wait in its queue.
    let rooms = [(); 7].map(|()| user.room_with(&[]));
    for fault in ["stall", "fail"] {
        fs::write(faults.join(fault), "").unwrap();
    }
    for room in &rooms {
        in_parallel(0..3, |_| admin.delete_room(room, false));
        let status = status(&admin, room);
        assert!(
            status["users"] == json!([user.id])
                && status["done"] == false
                && status["eta"].as_u64() > Some(0),
            "{status}"
        );
        user.try_send(room, text("no")).forbidden();
    }
    until("every task to be handed over", || {
        tap.mock.seen("DELETE /_synapse").len() >= 7
    });
    // An unblock waits for the end, and a later request for a block is kept.
    assert_eq!(
        admin
            .room_admin("PUT", &rooms[0], "/blocked", json!({ "blocked": false }))
            .ok()["blocked"],
        true
    );
    admin.delete_room(&rooms[1], true);
    assert_eq!(tap.mock.seen("DELETE /_synapse").len(), 7);

    fs::remove_file(faults.join("stall")).unwrap();
    until("the failures to be retried", || {
        sidecar.metric("purge_failed") >= 14.0
    });
    assert!(sidecar.log().contains("did not purge"));
    for room in &rooms {
        assert!(
            synapse.knows(room)
                && synapse.is_blocked(room)
                && status(&admin, room)["done"] == false
        );
    }
    fs::remove_file(faults.join("fail")).unwrap();
    for room in &rooms {
        admin.wait_for_deletion(room);
        assert_eq!(
            (synapse.knows(room), synapse.is_blocked(room)),
            (false, *room == rooms[1])
        );
    }
}

/// Deletes ten rooms at once, and kills a process each time that they have reached the next step.
/// `kill` calls its last argument while the process is dead.
fn ten_deletions_survive(kill: impl Fn(&Synapse, &Sidecar, &dyn Fn())) {
    let (synapse, faults) = faulty();
    let tap = Tap::before(&synapse);
    let sidecar = tap.sidecar(&synapse, "[blocking]\ndrop_power_levels = true");
    let (admin, user) = (
        synapse.root().via(&sidecar),
        synapse.register("user", false).via(&sidecar),
    );
    let create = |index: usize| {
        user.room_like(
            json!({ "room_version": (["11", "12"][index % 2]), "room_alias_name": format!("room{index}") }),
            &[],
        )
    };
    let (rooms, before): (Vec<_>, _) = ((0..10).map(create).collect(), user.sync());
    fs::write(faults.join("stall"), "").unwrap();

    // Each step, with the number of deletions that stop at it. Only version 11 has a level to drop.
    let steps: [(Trap, &[&str], usize); 6] = [
        (Trap::After, &["PUT", r#""block":true"#], 10),
        (Trap::Before, &["/aliases"], 10),
        (Trap::After, &["PUT", "power_levels"], 5),
        (Trap::After, &["DELETE /_synapse"], 5),
        (Trap::Before, &["/delete_status/"], 10),
        (Trap::After, &["PUT", r#""block":false"#], 5),
    ];
    tap.set(steps[0].0, steps[0].1);
    in_parallel(rooms.iter().enumerate(), |(index, room)| {
        admin.delete_room(room, index < 5)
    });
    let mut progress = vec![0; 10];
    for (index, (.., count)) in steps.into_iter().enumerate() {
        tap.wait_until_caught(count);
        kill(&synapse, &sidecar, &|| {
            steps
                .get(index + 1)
                .map_or_else(|| tap.open(), |(trap, request, _)| tap.set(*trap, request))
        });
        for (room, progress) in rooms.iter().zip(&mut progress) {
            let now = status(&admin, room)["progress"].as_u64().unwrap();
            assert!(now >= std::mem::replace(progress, now));
            user.get(&format!("/rooms/{room}/state")).forbidden();
        }
        if index == 4 {
            // Synapse takes up its old tasks only once a minute, or when it is given a new one.
            fs::remove_file(faults.join("stall")).unwrap();
            synapse
                .root()
                .call("DELETE", "/_synapse/admin/v2/rooms/!nudge:x", json!({}))
                .ok();
        }
    }

    for (index, room) in rooms.iter().enumerate() {
        let status = admin.wait_for_deletion(room);
        assert_eq!(
            json!([status["users"], status["aliases"]]),
            json!([[user.id], [format!("#room{index}:{}", synapse.name)]])
        );
        assert_eq!(
            (synapse.knows(room), synapse.is_blocked(room)),
            (false, index < 5)
        );
        // A young Synapse fails to purge until its background updates have finished, and a task
        // that has failed is rightly followed by another.
        let tasks = synapse
            .admin_get(&format!("v2/rooms/{room}/delete_status"))
            .ok();
        let tasks = tasks["results"].list();
        let unfailed = tasks.iter().filter(|task| task["status"] != "failed");
        assert_eq!(unfailed.count(), 1, "{tasks:?}");
    }
    assert_eq!(
        user.sync_since(&before)["rooms"]["leave"]
            .as_object()
            .unwrap()
            .len(),
        10
    );
}

#[test]
fn ten_parallel_deletions_survive_a_kill_of_the_sidecar_at_each_step() {
    ten_deletions_survive(|_, sidecar, while_dead| {
        sidecar.kill();
        while_dead();
        sidecar.boot();
    });
}

#[test]
fn ten_parallel_deletions_survive_a_kill_of_synapse_at_each_step() {
    ten_deletions_survive(|synapse, _, while_dead| {
        synapse.kill();
        while_dead();
        synapse.boot();
    });
}

#[test]
fn a_member_who_cannot_be_removed_is_purged_by_force_and_a_lasting_error_is_shown() {
    let (synapse, faults) = faulty();
    let sidecar = Sidecar::start(&synapse, "");
    let (admin, user) = (
        synapse.root().via(&sidecar),
        synapse.register("user", false).via(&sidecar),
    );
    let ([forced, failing], before) = ([(); 2].map(|()| user.room_with(&[])), user.sync());

    fs::write(faults.join("stuck"), "").unwrap();
    let done = sidecar.run(&["room", "delete", &forced, "--yes"]);
    assert!(
        done["done"] == true && done["error"].is_null() && done["warning"].has(&user.id),
        "{done}"
    );
    assert!(!synapse.knows(&forced) && user.sync_since(&before)["rooms"]["leave"].has(&forced));
    assert!(!user.sync().has(&forced));

    fs::write(faults.join("fail"), "").unwrap();
    let message = fail(&mut sidecar.command(&["room", "delete", &failing, "--yes"]));
    assert!(
        message.contains("keeps failing") && message.contains("forbidden"),
        "{message}"
    );
    assert!(status(&admin, &failing)["error"].has("Shutdown of this room is forbidden"));
    fs::remove_file(faults.join("fail")).unwrap();
    assert!(admin.wait_for_deletion(&failing)["error"].is_null() && !synapse.knows(&failing));
}

#[test]
fn a_step_before_the_purge_that_keeps_failing_is_skipped_and_a_later_one_is_shown() {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(&home().synapse, "");
    let (admin, user) = (home().admin.via(&sidecar), home().user());
    let [skipping, waiting] = [(); 2].map(|()| user.room_with(&[]));

    tap.set(Trap::Refuse, &["/aliases"]);
    admin.delete_room(&skipping, false);
    let done = admin.wait_for_deletion(&skipping);
    assert!(
        done["warning"].has("403") && done["users"] == json!([user.id]),
        "{done}"
    );
    assert!(!home().synapse.knows(&skipping));

    tap.set(Trap::Refuse, &["PUT", r#""block":false"#]);
    admin.delete_room(&waiting, false);
    until("the error to be shown", || {
        status(&admin, &waiting)["error"].has("403")
    });
    tap.open();
    assert!(
        admin.wait_for_deletion(&waiting)["error"].is_null()
            && !home().synapse.is_blocked(&waiting)
    );
}
