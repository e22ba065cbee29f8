//! Moving the pushers of users whom Synapse keeps out.

use crate::{harness::*, push_relay::set_pusher, setting_up::strict::strict};

fn pusher_urls(synapse: &Synapse, user: &User) -> Vec<String> {
    let pushers = synapse
        .admin_get(&format!("v1/users/{}/pushers", user.id))
        .ok();
    pushers["pushers"]
        .list()
        .iter()
        .map(|pusher| pusher["data"]["url"].text())
        .collect()
}

fn lock(user: &User) {
    home()
        .synapse
        .admin_put(&format!("v2/users/{}", user.id), json!({ "locked": true }));
}

#[test]
fn a_locked_or_suspended_users_pushers_move_and_the_restriction_stays() {
    let (server, gateway) = (home(), Mock::answering(json!({})));
    let [locked, suspended, free] = &server.users();
    for user in [locked, suspended, free] {
        set_pusher(user, &gateway, "phone", None);
        set_pusher(user, &gateway, "tablet", None);
    }
    lock(locked);
    server.synapse.suspend(suspended);
    for user in [locked, suspended, free] {
        for (command, target) in [
            ("detach", &gateway.url),
            ("attach", &server.sidecar.internal),
        ] {
            assert_eq!(
                server
                    .sidecar
                    .run(&["pushers", command, "--user", &user.id])["moved"],
                2
            );
            assert!(
                pusher_urls(&server.synapse, user)
                    .iter()
                    .all(|url| url.starts_with(target))
            );
            assert_eq!(
                server.synapse.account_is(user, "locked"),
                user.id == locked.id
            );
            assert_eq!(
                server.synapse.account_is(user, "suspended"),
                user.id == suspended.id
            );
        }
    }
}

#[test]
fn an_expired_users_pusher_moves_and_the_account_stays_expired() {
    let (server, user) = (strict(), &strict().expired);
    for (command, is_relayed) in [("attach", true), ("detach", false)] {
        assert_eq!(
            server
                .sidecar
                .run(&["pushers", command, "--user", &user.id])["moved"],
            1
        );
        assert_eq!(
            pusher_urls(&server.synapse, user)[0].starts_with(&server.sidecar.internal),
            is_relayed
        );
        let login = server.synapse.root().post(
            &format!("/_synapse/admin/v1/users/{}/login", user.id),
            json!({}),
        );
        let as_user = user.with_token(&login.ok()["access_token"].text());
        assert_eq!(
            as_user.get("/account/whoami").json["errcode"],
            "ORG_MATRIX_EXPIRED_ACCOUNT"
        );
    }
}

#[test]
fn a_lock_comes_back_after_a_failure_an_interruption_or_a_kill() {
    let (synapse, gateway) = (&home().synapse, Mock::answering(json!({})));
    let tap = Tap::before(synapse);
    let sidecar = tap.sidecar(synapse, RELAY);
    for signal in [None, Some(Signal::INT), Some(Signal::KILL)] {
        let user = home().user().via(&sidecar);
        set_pusher(&user, &gateway, "phone", None);
        lock(&user);
        tap.set(Trap::After, &["\"locked\":false"]);
        let mut detach = sidecar.command(&["pushers", "detach", "--user", &user.id]);
        let log = folder("log").join("log");
        let process = Process::spawn(&mut detach, &log);
        tap.wait_until_caught(1);
        assert!(!synapse.account_is(&user, "locked"));
        if let Some(signal) = signal {
            process.signal(signal);
        }
        if signal == Some(Signal::INT) {
            until("the interruption", || {
                std::fs::read_to_string(&log).unwrap().contains("Finishing")
            });
        }
        tap.set(Trap::Fail, &["/pushers/set"]);
        assert!(!process.wait().success());
        tap.open();
        if signal == Some(Signal::KILL) {
            until("the server to lock the user", || {
                sidecar.reload(RELAY);
                synapse.account_is(&user, "locked")
            });
        }
        assert!(synapse.account_is(&user, "locked"));
        until("the suspension to end", || {
            !synapse.account_is(&user, "suspended")
        });
    }
}

#[test]
fn a_locked_user_cannot_send_while_their_pusher_moves_and_the_lift_is_audited() {
    let (synapse, gateway) = (&home().synapse, Mock::answering(json!({})));
    let tap = Tap::before(synapse);
    let sidecar = tap.sidecar(synapse, RELAY);
    let user = home().user().via(&sidecar);
    let room = user.room_with(&[]);
    set_pusher(&user, &gateway, "phone", None);
    lock(&user);
    tap.set(Trap::After, &["\"locked\":false"]);
    let mut detach = sidecar.command(&["pushers", "detach", "--user", &user.id]);
    let process = Process::spawn(&mut detach, &folder("log").join("log"));
    tap.wait_until_caught(1);
    let sent = user.at(&synapse.url).try_send(&room, text("Let me in"));
    assert_eq!(sent.json["errcode"], "M_USER_SUSPENDED");
    tap.open();
    assert!(process.wait().success());

    assert!(!synapse.timeline(&room).has("Let me in"));
    assert!(synapse.account_is(&user, "locked") && !synapse.account_is(&user, "suspended"));
    let audit = sidecar.run(&["audit", &user.id]);
    for action in [
        "account.suspend",
        "account.unlock",
        "account.lock",
        "account.unsuspend",
    ] {
        assert_eq!(audit.find("action", action)["actor"], sidecar.service.id);
    }
}

#[test]
fn a_pusher_that_cannot_move_does_not_hold_up_the_users_others() {
    let (user, gateway, other) = (
        home().user(),
        Mock::answering(json!({})),
        home().another(RELAY),
    );
    set_pusher(&user.via(&other), &gateway, "foreign", None);
    set_pusher(&user, &gateway, "own", None);
    assert!(
        fail(
            &mut home()
                .sidecar
                .command(&["pushers", "detach", "--user", &user.id])
        )
        .contains("another store")
    );
    assert!(
        pusher_urls(&home().synapse, &user)
            .iter()
            .any(|url| url.ends_with("key=own"))
    );
}

#[test]
fn the_server_leaves_a_lift_alone_while_its_command_is_at_work() {
    let (synapse, gateway) = (&home().synapse, Mock::answering(json!({})));
    let tap = Tap::before(synapse);
    let sidecar = tap.sidecar(synapse, RELAY);
    let user = home().user().via(&sidecar);
    set_pusher(&user, &gateway, "phone", None);
    lock(&user);
    tap.set(Trap::Before, &["\"locked\":false"]);
    let mut detach = sidecar.command(&["pushers", "detach", "--user", &user.id]);
    let process = Process::spawn(&mut detach, &folder("log").join("log"));
    tap.wait_until_caught(1);
    // Each reload starts the upkeep, which took a lift of this age for an abandoned one.
    for _ in 0..2 {
        std::thread::sleep(std::time::Duration::from_secs(6));
        sidecar.reload(RELAY);
    }
    std::thread::sleep(std::time::Duration::from_secs(2));
    assert!(synapse.account_is(&user, "suspended"));

    // Killed just after the unlock, it still has a record by which the lock comes back.
    tap.set(Trap::Before, &["/pushers/set"]);
    tap.wait_until_caught(1);
    process.signal(Signal::KILL);
    process.wait();
    tap.open();
    until("the server to lock the user", || {
        sidecar.reload(RELAY);
        synapse.account_is(&user, "locked") && !synapse.account_is(&user, "suspended")
    });
}
