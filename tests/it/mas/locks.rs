//! Locks, which MAS keeps.

use crate::{
    console::{browser::Browser, scene::with_console},
    harness::*,
};

fn set_locked(admin: &User, user: &User, locked: bool) -> Answer {
    let path = format!("/_matrix/client/v1/admin/lock/{}", user.id);
    admin.put(&path, json!({ "locked": locked }))
}

fn can_lock(admin: &User) -> Value {
    admin.get("/capabilities").ok()["capabilities"]["m.account_moderation"]["lock"].take()
}

#[test]
fn a_lock_goes_to_mas_and_holds_at_once() {
    let (server, mas) = (under_mas(), under_mas().synapse.mas());
    let tap = Tap::before(&server.synapse);
    let [user, other] = server.users();
    let sidecar = tap.sidecar(&server.synapse, &with_console(&user, &mas.admin_settings()));
    let [admin, user, other] = [&server.admin, &user, &other].map(|user| user.via(&sidecar));
    // Synapse keeps what MAS has said of this token for two minutes.
    let user = user.with_token(&user.token);
    let room = other.room_with(&[&user]);
    let browser = Browser::at(&sidecar.console).signed_in(&[("token", &user.token)]);
    let state = || admin.get(&format!("/_matrix/client/v1/admin/lock/{}", user.id));

    set_locked(&other, &user, true).forbidden();
    assert_eq!(set_locked(&admin, &user, true).ok()["locked"], true);
    assert!(mas.is_locked(&user) && server.synapse.account_is(&user, "locked"));
    assert_eq!([state().ok()["locked"].take(), can_lock(&admin)], [true; 2]);
    sidecar.restart();
    let in_body = format!(r#"{{"body":"&access_token={}&"}}"#, user.token);
    let send = format!("/rooms/{room}/send/m.room.message");
    let form = "application/x-www-form-urlencoded";
    for answer in [
        user.try_send(&room, text("locked")),
        user.get("/sync"),
        user.get(&format!("/_synapse/admin/v1/whois/{}", user.id)),
        sidecar
            .nobody()
            .call_raw("POST", "/_matrix/media/v3/upload", form, &in_body),
        user.call_raw("POST", "/_matrix/media/v3/upload", "text/plain", "locked"),
        sidecar.nobody().call_raw("POST", &send, form, &in_body),
    ] {
        answer.refused(401, "M_USER_LOCKED");
    }
    assert!(!server.synapse.timeline(&room).has("locked"));
    assert!(!browser.is_signed_in());
    other.say(&room, "Everyone else goes on.");
    let large = "x".repeat(17 << 20);
    other
        .call_raw("POST", "/_matrix/media/v3/upload", form, &large)
        .ok();
    // A token that has expired costs one call, and keeps nobody from finding where to refresh it.
    let stranger = user.with_token("expired");
    stranger
        .get("/_matrix/client/unstable/org.matrix.msc2965/auth_metadata")
        .ok();
    stranger
        .try_send(&room, text("hello"))
        .refused(401, "M_UNKNOWN_TOKEN");
    let mut calls = tap.mock.seen("");
    calls.retain(|call| call.header("authorization") == Some("Bearer expired"));
    assert_eq!(calls.len(), 2);

    set_locked(&admin, &user, false).ok();
    assert!(!mas.is_locked(&user));
    assert_eq!(state().ok()["locked"], false);
    user.say(&room, "back");
}

#[test]
fn a_lock_that_would_not_hold_is_refused_and_changes_nothing() {
    let (server, mas) = (under_mas(), under_mas().synapse.mas());
    let user = server.user();
    let refusal = set_locked(&server.admin, &user, true);
    refusal.forbidden();
    assert!(refusal.json.has("mas-cli manage lock-user"));
    assert_eq!(can_lock(&server.admin), false);
    assert_eq!(server.sidecar.run(&["audit", &user.id]), json!([]));

    let no_admin_api = Mock::start(|_, wire| wire.reply(404, "", "Not found"));
    let good = mas.admin_settings();
    for settings in [
        good.replace("secret-of", "wrong-secret-of"),
        good.replace(&mas.mock.url, &no_admin_api.url),
        good.replace(&mas.mock.url, &format!("http://127.0.0.1:{}", port())),
    ] {
        let sidecar = server.another(&settings);
        set_locked(&server.admin.via(&sidecar), &user, true).refused(503, "M_UNKNOWN");
        assert!(!sidecar.log().contains("secret-of"));
    }
    assert!(!mas.is_locked(&user) && !server.synapse.account_is(&user, "locked"));

    // MAS does not know a bridge's users.
    let sidecar = server.another(&good);
    let bridge = sidecar.nobody().with_token("bridge");
    let request = json!({ "type": "m.login.application_service", "username": unique("bridged"), "inhibit_login": true });
    let mut bridged = bridge.clone();
    bridged.id = bridge.post("/register", request).ok()["user_id"].text();
    set_locked(&server.admin.via(&sidecar), &bridged, true).forbidden();
}
