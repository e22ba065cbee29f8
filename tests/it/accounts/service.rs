//! The service account does not lapse, or there is a warning that it may.

use std::{
    fs,
    time::{SystemTime, UNIX_EPOCH},
};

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

/// An account as the first release's `init` left it.
fn bot_admin() -> User {
    let synapse = &home().synapse;
    let service = synapse.register(&unique("service"), true);
    synapse.admin_put(
        &format!("v2/users/{}", service.id),
        json!({ "user_type": "bot" }),
    );
    service
}

fn has_expired(user: &User) -> bool {
    user.get("/account/whoami").json["soft_logout"] == true
}

/// Gives `prepare` tokens of `service` that expire soon, each later than the last, until it is in time.
fn with_expiring_token<T>(service: &User, prepare: impl Fn(User) -> Option<T>) -> T {
    let mut lifetime_ms = 3000;
    eventually("a token to last long enough", || {
        lifetime_ms *= 2;
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap();
        let expiry = json!({ "valid_until_ms": now.as_millis() as u64 + lifetime_ms });
        let path = format!("/_synapse/admin/v1/users/{}/login", service.id);
        let login = home().synapse.root().post(&path, expiry).ok();
        prepare(service.with_token(&login["access_token"].text()))
    })
}

#[test]
fn a_token_that_is_logged_out_stops_the_sidecar_although_it_has_a_standby() {
    let synapse = &home().synapse;
    let sidecar = Sidecar::configure(&synapse.url, bot_admin(), "").booted();
    until("a standby", || sidecar.log().contains("made a standby"));
    assert_eq!(service_finding(&sidecar, "service account")["result"], "ok");

    sidecar.service.post("/logout", json!({})).ok();
    let user = home().user();
    let refusal = fail(&mut sidecar.command(&["notice", "send", "--to", &user.id, "-m", "Hello"]));
    assert!(refusal.contains("M_UNKNOWN_TOKEN"), "{refusal}");
    sidecar.reload("");
    until("the metric to fall", || {
        sidecar.metric("service_account_up") == 0.0
    });
    assert_eq!(service_finding(&sidecar, "token")["result"], "failed");
}

#[test]
fn init_gives_an_expiring_token_a_standby_that_outlasts_a_restore() {
    let (synapse, service) = (&home().synapse, bot_admin());
    let init = |service: &User| {
        let place = folder("init");
        fs::write(place.join("given"), &service.token).unwrap();
        let flags = [
            "init",
            "--url",
            &synapse.url,
            "--service-token-file",
            "given",
        ];
        let output = astrocyte(&place, &flags).output().unwrap();
        assert!(
            output.status.success() || has_expired(service),
            "{}",
            printed(&output)
        );
        output.status.success().then_some(place)
    };
    // This makes the issuer, which says nothing about the next token. Nor has its store that
    // token's standby.
    let earlier = init(&service).unwrap();
    let backup = earlier.join("backup.db");
    let backup = backup.to_str().unwrap();
    succeed(&mut astrocyte(&earlier, &["store", "backup", backup]));

    let (place, expiring) =
        with_expiring_token(&service, |service| Some((init(&service)?, service)));
    until("the token to expire", || has_expired(&expiring));
    succeed(&mut astrocyte(&place, &["report", "list"]));
    succeed(&mut astrocyte(&place, &["store", "restore", backup]));
    succeed(&mut astrocyte(&place, &["report", "list"]));
}

#[test]
fn a_token_that_expires_gets_a_standby_that_restarts_and_commands_share() {
    let (synapse, user) = (&home().synapse, home().user());
    let sidecar = with_expiring_token(&bot_admin(), |service| {
        let sidecar = Sidecar::configure(&synapse.url, service, "").booted();
        until("the token to expire", || has_expired(&sidecar.service));
        sidecar.log().contains("made a standby").then_some(sidecar)
    });
    assert_eq!(service_finding(&sidecar, "service account")["result"], "ok");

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

    // Synapse now forgets the expired token, as it does when it deletes a stale device.
    sidecar.service.post("/logout", json!({})).ok();
    sidecar.restart();
    until("the warning", || {
        sidecar.metric("service_account_may_lapse") == 1.0
    });
    let finding = service_finding(&sidecar, "service account");
    assert!(
        finding["result"] == "warning" && finding.has("logged out"),
        "{finding}"
    );
    admin.block(&room, false);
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
