//! Blocking's own calls to Synapse hold up no client, and their failure loses nothing.

use super::tokens::{long_poll, room_with_gap, sync_until};
use crate::harness::*;

fn tapped() -> (Tap, Sidecar, User, User) {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(&home().synapse, "");
    let (user, admin) = (home().user().via(&sidecar), home().admin.via(&sidecar));
    (tap, sidecar, user, admin)
}

#[test]
fn a_slow_or_failing_whoami_holds_up_no_sync_and_loses_nothing() {
    let (tap, sidecar, user, admin) = tapped();
    let (bystander, deleted) = (home().user().via(&sidecar), user.room_with(&[]));
    let older = bystander.sync();
    let (room, during) = room_with_gap(&user, &admin);
    admin.delete_room(&deleted, false);
    admin.wait_for_deletion(&deleted);
    admin.block(&room, false);
    let newer = bystander.sync();

    for trap in [Trap::Before, Trap::Fail] {
        sidecar.restart();
        tap.set(trap, &["whoami"]);
        bystander.sync_since(&newer);
        bystander.sync_since(&older);
        let without = user.sync_since(&user.sync_since(&during));
        assert!(tap.caught() > 0 && !without.has("missed"));
        tap.open();
        let after = sync_until(&user, &without, |sync| sync.has("missed"));
        assert!(after["rooms"]["leave"].has(&deleted));
        let next = user.sync_since(&after);
        assert!(!next.has("missed") && !next["rooms"]["leave"].has(&deleted));
    }
}

#[test]
fn a_token_that_ends_during_a_sync_does_not_delay_the_catch_up_of_the_next() {
    let (tap, _sidecar, user, admin) = tapped();
    let device = user.direct().get("/account/whoami").ok()["device_id"].text();
    let (room, during) = room_with_gap(&user, &admin);
    admin.block(&room, false);
    tap.set(Trap::Before, &["set_presence=offline", "timeline"]);
    let mut latest = std::thread::scope(|scope| {
        let sync = scope.spawn(|| user.sync_since(&during));
        tap.wait_until_caught(1);
        user.direct().post("/logout", json!({})).ok();
        tap.open();
        sync.join().unwrap()
    });
    assert!(!latest.has("missed"));

    let login = json!({ "type": "m.login.password", "user": user.id, "password": PASSWORD, "device_id": device });
    let session = user.direct().with_token("").post("/login", login).ok();
    let renewed = user.with_token(&session["access_token"].text());
    // The count is bounded, since after a minute the catch-up would come in any case.
    let has_caught_up = (0..20).any(|_| {
        latest = renewed.sync_since(&latest);
        latest.has("missed")
    });
    assert!(has_caught_up);
}

#[test]
fn the_deletion_and_the_unblock_move_the_tokens_on_so_that_no_sync_has_to() {
    let (tap, _sidecar, user, admin) = tapped();
    let deleted = user.room_with(&[]);
    let (room, during) = room_with_gap(&user, &admin);
    admin.delete_room(&deleted, false);
    admin.wait_for_deletion(&deleted);
    admin.block(&room, false);
    tap.set(Trap::Before, &["astrocyte.sync_position"]);
    let after = long_poll(&user, &during);
    assert!(after.has("missed") && after["rooms"]["leave"].has(&deleted));
    assert!(!user.sync_since(&after).has(&room) && tap.caught() == 0);
}

#[test]
fn a_sync_does_not_wait_for_tokens_that_the_unblock_could_not_move_on() {
    let (tap, _sidecar, user, admin) = tapped();
    let (room, during) = room_with_gap(&user, &admin);
    tap.set(Trap::Fail, &["astrocyte.sync_position"]);
    admin.block(&room, false);
    tap.set(Trap::Before, &["astrocyte.sync_position"]);
    let after = long_poll(&user, &during);
    assert!(after.has("missed"));
    tap.wait_until_caught(1);
    tap.open();
    sync_until(&user, &after, |sync| !sync.has("missed"));
}

#[test]
fn a_slow_comparison_goes_on_without_the_request_and_then_takes_effect() {
    let (tap, _sidecar, user, _) = tapped();
    let room = user.room_with(&[]);
    let path = format!("v1/rooms/{room}/block");
    home().synapse.admin_put(&path, json!({ "block": true }));
    tap.set(Trap::Before, &["GET", "/block"]);
    user.say(&room, "while Synapse has not said");
    user.say(&room, "and again");
    tap.open();
    let state = format!("/rooms/{room}/state");
    until("the block to be found", || user.get(&state).status == 403);
    user.try_send(&room, text("no")).forbidden();
}
