//! When a session holds, and when it ends.

use super::{
    browser::{Browser, console_devices},
    scene::with_console,
};
use crate::harness::*;

#[test]
fn a_lock_a_suspension_a_logout_or_a_reload_ends_a_session_at_once() {
    let server = home();
    let (synapse, moderator) = (&server.synapse, server.user());
    let sidecar = server.another(&with_console(&moderator, ""));
    let password = [("user", &*moderator.id), ("password", PASSWORD)];
    let assert_ended = |browser: &Browser, reason: &str| {
        let kept = browser.copy_at(&sidecar.console);
        browser.get(&browser.get("/").redirect()).says(200, reason);
        assert_eq!(console_devices(synapse, &moderator), 0);
        kept
    };

    for (path, key, reason) in [
        (format!("v2/users/{}", moderator.id), "locked", "is locked"),
        (
            format!("v1/suspend/{}", moderator.id),
            "suspend",
            "is suspended",
        ),
    ] {
        let browser = Browser::of(&moderator, &sidecar);
        synapse.admin_put(&path, json!({ key: true }));
        let kept = assert_ended(&browser, reason);
        browser.sign_in(&password).says(403, reason);
        synapse.admin_put(&path, json!({ key: false }));
        assert!(!kept.is_signed_in());
    }

    let browser = Browser::of(&moderator, &sidecar);
    moderator.post("/logout/all", json!({})).ok();
    assert_ended(&browser, "logged out");

    let browser = Browser::of(&moderator, &sidecar);
    sidecar.reload(CONSOLE_ON);
    assert_ended(&browser, "neither an admin");
}

#[test]
fn a_session_outlasts_a_failing_synapse_and_can_be_ended_meanwhile() {
    let server = home();
    let (synapse, moderator) = (&server.synapse, server.user());
    let tap = Tap::before(synapse);
    let sidecar = tap.sidecar(synapse, &with_console(&moderator, ""));
    let browser = Browser::of(&moderator, &sidecar);

    for failing in ["/whoami", "/block", "/v2/users/"] {
        tap.set(Trap::Fail, &[failing]);
        browser.get("/").says(502, "no usable answer");
        let page = browser.post(
            "/report/reply",
            &[("id", "x"), ("message", "a long letter")],
        );
        page.says(502, "a long letter")
            .says(502, "href=\"/report?id=x\"");
        tap.open();
        assert!(browser.is_signed_in());
    }

    let kept = browser.copy_at(&sidecar.console);
    tap.set(Trap::Fail, &["HTTP"]);
    browser
        .submit("/sign-out", &[])
        .says(200, "You are signed out.");
    tap.open();
    assert!(!kept.is_signed_in());
    sidecar.restart();
    until("the logout", || console_devices(synapse, &moderator) == 0);
}

#[test]
fn sessions_work_on_every_replica_and_are_bounded_in_number_and_time() {
    let server = home();
    let (synapse, moderator) = (&server.synapse, server.user());
    let store = Postgres::shared().database();
    let settings = with_console(&moderator, &format!("[store]\nurl = '{store}'"));
    let first = server.another(&settings);
    let second = Sidecar::configure(&synapse.url, first.service.clone(), &settings).booted();

    let browser = Browser::of(&moderator, &first);
    let elsewhere = browser.copy_at(&second.console);
    assert!(elsewhere.is_signed_in());
    elsewhere.post("/sign-out", &[]).redirect();
    assert!(!browser.is_signed_in());

    let browsers: Vec<_> = (0..11).map(|_| Browser::of(&moderator, &first)).collect();
    assert!(!browsers[0].is_signed_in() && browsers[1].is_signed_in());
    let with_token = Browser::at(&first.console).signed_in(&[("token", &moderator.token)]);

    let earlier = r#"UPDATE records SET value = replace(value, '"expires_at":', '"expires_at":-')
        WHERE kind = 'console_session'"#;
    assert!(execute(&store, earlier));
    assert!(!browsers[10].is_signed_in() && !with_token.is_signed_in());
    second.restart();
    until("the logouts", || console_devices(synapse, &moderator) == 0);
    moderator.get("/account/whoami").ok();
}
