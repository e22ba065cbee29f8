//! The service account does not lapse, or there is a warning that it may.

use std::fs;

use crate::{
    harness::*,
    setting_up::{astrocyte, doctor::examine, strict::strict},
};

fn service_finding(sidecar: &Sidecar, check: &str) -> Value {
    examine(sidecar).1.find("check", check).clone()
}

#[test]
fn what_init_sets_up_outlasts_every_lifetime_and_limit() {
    let server = strict();
    for _ in 0..3 {
        server.sidecar.run(&[
            "notice",
            "send",
            "--to",
            &server.expired.id,
            "-m",
            &unique("Hello "),
        ]);
    }
    let notices = server.sidecar.run(&["notice", "list"]);
    assert_eq!(notices.list().len(), 3);
    let room = notices[0]["room_id"].text();
    assert!(server.synapse.timeline(&room).has("Hello "));
    assert!(!server.synapse.membership(&room, &server.expired).is_null());
    server
        .synapse
        .root()
        .via(&server.sidecar)
        .block(&room, true);
    assert!(server.synapse.is_blocked(&room));
    assert_eq!(server.sidecar.metric("service_account_up"), 1.0);
    assert_eq!(server.sidecar.metric("service_account_may_lapse"), 0.0);
}

#[test]
fn it_outlasts_the_admin_who_ran_init_and_has_no_device_to_go_stale() {
    let (synapse, place, name) = (&home().synapse, folder("init"), unique("safety"));
    let admin = synapse.register(&unique("admin"), true);
    fs::write(place.join("admin"), &admin.token).unwrap();
    succeed(&mut astrocyte(
        &place,
        &[
            "init",
            "--url",
            &synapse.url,
            "--admin-token-file",
            "admin",
            "--service-user",
            &name,
        ],
    ));
    admin.post("/logout/all", json!({})).ok();
    synapse.admin_put(
        &format!("v2/users/{}", admin.id),
        json!({ "deactivated": true }),
    );
    succeed(&mut astrocyte(
        &place,
        &["notice", "send", "--to", &home().user().id, "-m", "Hello"],
    ));
    assert_eq!(
        synapse
            .admin_get(&format!("v2/users/@{name}:{}/devices", synapse.name))
            .ok()["total"],
        0
    );
}

#[test]
fn a_token_from_a_login_gets_a_standby_that_restarts_and_commands_share() {
    // As the first release's `init` left it.
    let (synapse, user) = (&home().synapse, home().user());
    let service = synapse.register(&unique("service"), true);
    synapse.admin_put(
        &format!("v2/users/{}", service.id),
        json!({ "user_type": "bot" }),
    );
    let sidecar = Sidecar::configure(&synapse.url, service, "").booted();
    until("a standby", || sidecar.log().contains("made a standby"));
    assert_eq!(service_finding(&sidecar, "service account")["result"], "ok");

    sidecar.service.post("/logout/all", json!({})).ok();
    let (admin, room) = (home().admin.via(&sidecar), user.room_with(&[]));
    admin.room_admin("GET", &room, "", Value::Null).ok();
    sidecar.restart();
    admin.block(&room, true);
    sidecar.run(&["notice", "send", "--to", &user.id, "-m", "Hello"]);
    let notice = sidecar.run(&["notice", "list"])[0]["room_id"].text();
    assert_eq!(
        synapse.timeline(&notice).find("type", "m.room.message")["sender"],
        sidecar.service.id
    );
    sidecar.run(&["notice", "release", &notice]);
    assert_eq!(synapse.content(&notice, LEAVE_RULES)["leave_rule"], "allow");

    assert_eq!(
        fs::read_to_string(sidecar.folder.join("token"))
            .unwrap()
            .trim(),
        sidecar.service.token
    );
    assert_eq!(sidecar.log().matches("made a standby").count(), 1);
    for file in ["log", "astrocyte.db", "astrocyte.db-wal"] {
        let bytes = fs::read(sidecar.folder.join(file)).unwrap_or_default();
        assert!(!String::from_utf8_lossy(&bytes).contains("syt_"), "{file}");
    }
}

#[test]
fn a_persons_token_gets_no_standby_and_a_warning() {
    let (synapse, sidecar) = (&home().synapse, home().another(""));
    until("the warning", || {
        sidecar.metric("service_account_may_lapse") == 1.0
    });
    assert_eq!(
        service_finding(&sidecar, "service account")["result"],
        "warning"
    );
    let issuer = format!(
        "v2/users/@{}-issuer:{}",
        sidecar.service.localpart(),
        synapse.name
    );
    assert_eq!(synapse.admin_get(&issuer).status, 404);

    // The fix that the warning names.
    synapse.admin_put(
        &format!("v2/users/{}", sidecar.service.id),
        json!({ "user_type": "support" }),
    );
    sidecar.reload("");
    until("the warning to end", || {
        sidecar.metric("service_account_may_lapse") == 0.0
    });
    assert_eq!(synapse.admin_get(&issuer).ok()["admin"], false);
}

#[test]
fn an_admins_restriction_of_the_service_account_stands_and_is_reported() {
    let (synapse, sidecar) = (&home().synapse, home().another(""));
    let id = &sidecar.service.id;
    for (path, key, check, word) in [
        (format!("v2/users/{id}"), "locked", "token", "unlock"),
        (
            format!("v1/suspend/{id}"),
            "suspend",
            "service account",
            "suspended",
        ),
    ] {
        synapse.admin_put(&path, json!({ key: true }));
        sidecar.reload("");
        until("the metric to fall", || {
            sidecar.metric("service_account_up") == 0.0
        });
        let finding = service_finding(&sidecar, check);
        assert!(
            finding["result"] == "failed" && finding.has(word),
            "{finding}"
        );
        synapse.admin_put(&path, json!({ key: false }));
        sidecar.reload("");
        until("the metric to rise", || {
            sidecar.metric("service_account_up") == 1.0
        });
    }
}
