//! What the sidecar does as a user, with an application service and without one.

use super::without_appservice;
use crate::{
    harness::*,
    push_relay::{pushed, set_pusher, url_in_synapse},
};

const WHAT_TO_SET_UP: &str = "`astrocyte init --appservice`";

fn user_with_pusher(synapse: &Synapse, gateway: &Mock) -> User {
    let user = synapse.register(&unique("user"), false);
    set_pusher(&user, gateway, "key", None);
    user
}

#[test]
fn pushers_move_onto_the_relay_and_back() {
    let (server, gateway) = (under_mas(), Mock::answering(json!({ "rejected": [] })));
    let user = user_with_pusher(&server.synapse, &gateway);
    let original = user.get("/pushers").ok();
    let sender = server.user();
    let room = server.user().room_with(&[&sender, &user]);

    let moved = server
        .sidecar
        .run(&["pushers", "attach", "--user", &user.id]);
    assert_eq!(moved["moved"], 1);
    assert!(url_in_synapse(&user).starts_with(&server.sidecar.internal));
    sender.send(&room, mention(&user, 20));
    let ordinary = sender.say(&room, "ordinary");
    assert_eq!(pushed(&gateway, "key", &ordinary).len(), 1);

    server
        .sidecar
        .run(&["pushers", "detach", "--user", &user.id]);
    assert_eq!(user.get("/pushers").ok(), original);
}

#[test]
fn a_token_that_is_not_the_appservices_moves_no_pusher() {
    let (synapse, gateway) = (&under_mas().synapse, Mock::answering(json!({})));
    let (user, other) = (user_with_pusher(synapse, &gateway), under_mas().user());
    // Synapse takes the last two, but one is a user's and the other is for a bridge's users.
    for token in ["unknown", &other.token, "bridge"] {
        let upstream = format!("{}\nappservice_token = '{token}'", synapse.url);
        let service = synapse.register(&unique("service"), true);
        let sidecar = Sidecar::configure(&upstream, service, RELAY).booted();
        let said = fail(&mut sidecar.command(&["pushers", "attach", "--user", &user.id]));
        assert!(said.contains("`app_service_config_files`"), "{said}");
    }
    assert!(url_in_synapse(&user).starts_with(&gateway.url));
    assert_eq!(other.get("/pushers").ok()["pushers"], json!([]));
}

#[test]
fn another_senders_notice_is_tagged_at_the_invite_and_released_in_its_state() {
    let (server, user) = (under_mas(), under_mas().user());
    let room = server.notice_to(&user);
    let tags = user.get(&format!("/user/{}/rooms/{room}/tags", user.id));
    assert!(tags.ok().has("m.server_notice"));

    server.sidecar.run(&["notice", "release", &room]);
    let rule = server.synapse.content(&room, LEAVE_RULES);
    assert_eq!(rule["leave_rule"], "allow");
    user.leave(&room).ok();
}

#[test]
fn power_levels_are_dropped_and_one_that_stays_is_named() {
    let (server, [owner, helper, suspended]) = (under_mas(), under_mas().users());
    let levels = json!({ "users": { &owner.id: 100, &helper.id: 100, &suspended.id: 100 } });
    let request = json!({ "room_version": "11", "power_level_content_override": levels });
    let room = owner.room_like(request, &[&helper, &suspended]);
    server.synapse.suspend(&suspended);
    let tap = Tap::before(&server.synapse);
    let sidecar = tap.sidecar(&server.synapse, "[blocking]\ndrop_power_levels = true");
    let admin = server.admin.via(&sidecar);

    tap.set(Trap::Before, &["DELETE /_synapse"]);
    admin.delete_room(&room, false);
    tap.wait_until_caught(1);
    let left = server.synapse.content(&room, "m.room.power_levels");
    assert_eq!(left["users"], json!({ &suspended.id: 100 }));
    tap.open();
    assert!(admin.wait_for_deletion(&room)["warning"].has(&suspended.id));
}

#[test]
fn without_an_appservice_each_feature_says_what_to_set_up() {
    let (server, gateway) = (under_mas(), Mock::answering(json!({})));
    let synapse = &server.synapse;
    let settings =
        format!("{RELAY}\n[blocking]\ndrop_power_levels = true\n[notices]\nappeals = true");
    let sidecar = without_appservice(&settings);
    let admin = server.admin.via(&sidecar);
    let says_it = |said: &str| assert!(said.contains(WHAT_TO_SET_UP), "{said}");

    let user = user_with_pusher(synapse, &gateway).via(&sidecar);
    let attach = ["pushers", "attach", "--user", &user.id];
    says_it(&fail(&mut sidecar.command(&attach)));
    says_it(&fail(sidecar.command(&attach).arg("--dry-run")));
    assert!(url_in_synapse(&user).starts_with(&gateway.url));

    let room = user.room_with(&[]);
    let refusal = admin.room_admin("DELETE", &room, "", json!({}));
    refusal.forbidden();
    says_it(&refusal.json["error"].text());
    user.say(&room, "The room is still open.");

    // The release holds, since the sidecar keeps it. Only the room's state lacks it.
    let notice = admin.create_room(json!({ "preset": NOTICE, "invite": [user.id] }));
    let released = sidecar.command(&["notice", "release", &notice]).output();
    says_it(&printed(&released.unwrap()));
    user.leave(&notice).ok();

    let path = format!("/user/{}/account_data/m.ignored_user_list", user.id);
    let ignored = json!({ "ignored_users": { &sidecar.service.id: {} } });
    user.direct().put(&path, ignored).ok();
    says_it(&fail(
        &mut sidecar.command(&["notice", "send", "--to", &user.id, "-m", "Hello"]),
    ));

    let suspended = server.user();
    synapse.suspend(&suspended);
    let sent = sidecar.run(&["notice", "send", "--to", &suspended.id, "-m", "Hello"]);
    says_it(&sent[0]["note"].text());
    let room = sent[0]["room_id"].text();
    assert_eq!(synapse.membership(&room, &suspended), "invite");
}

#[test]
fn without_mas_the_appservice_comes_first_and_needs_no_lock_lifted() {
    let synapse = Synapse::configure(json!({}));
    synapse.add_appservice_for_all_users();
    synapse.boot();
    let (tap, gateway) = (Tap::before(&synapse), Mock::answering(json!({})));
    let user = user_with_pusher(&synapse, &gateway);
    synapse.admin_put(&format!("v2/users/{}", user.id), json!({ "locked": true }));
    let logins = || tap.mock.seen("/login ").len();
    let attach = |upstream: &str| {
        let service = synapse.register(&unique("service"), true);
        let sidecar = Sidecar::configure(upstream, service, RELAY).booted();
        assert_eq!(sidecar.run(&["pushers", "attach"])["moved"], 1);
        assert_eq!(sidecar.run(&["pushers", "detach"])["moved"], 1);
        sidecar.run(&["audit"]).has("account.unlock")
    };

    assert!(!attach(&with_appservice(&tap.mock.url)));
    assert_eq!(logins(), 0);
    // Until Synapse has been restarted with the registration, the admin login serves.
    assert!(attach(&format!(
        "{}\nappservice_token = 'new'",
        tap.mock.url
    )));
    assert_eq!(logins(), 2);
    assert!(synapse.account_is(&user, "locked"));
}
