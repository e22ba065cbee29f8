//! A Synapse with every setting that ends tokens or holds accounts back, and a sidecar that `init` set up.

use std::{fs, sync::LazyLock};

use super::astrocyte;
use crate::harness::*;

pub struct Strict {
    pub synapse: Synapse,
    pub sidecar: Sidecar,
    /// A user with a pusher, whose own token and account have expired.
    pub expired: User,
}

/// A token for `user` that does not expire.
fn lasting(admin: &User, user: &User) -> User {
    user.with_token(
        &admin
            .post(
                &format!("/_synapse/admin/v1/users/{}/login", user.id),
                json!({}),
            )
            .ok()["access_token"]
            .text(),
    )
}

fn create(admin: &User, name: &str, account: Value) -> User {
    let mut user = admin.clone();
    user.id = format!("@{name}:{}", admin.id.split_once(':').unwrap().1);
    assert_eq!(
        admin
            .put(&format!("/_synapse/admin/v2/users/{}", user.id), account)
            .status,
        201
    );
    lasting(admin, &user)
}

fn set_expiry(admin: &User, user: &User, at: i64) {
    admin
        .post(
            "/_synapse/admin/v1/account_validity/validity",
            json!({ "user_id": user.id, "expiration_ts": at }),
        )
        .ok();
}

/// It also ignores `X-Forwarded-For`, and may not push to loopback.
pub fn strict() -> &'static Strict {
    static STRICT: LazyLock<Strict> = LazyLock::new(|| {
        let synapse = Synapse::start(json!({
            "session_lifetime": "10s",
            "nonrefreshable_access_token_lifetime": "10s",
            "refreshable_access_token_lifetime": "10s",
            "account_validity": { "enabled": true, "period": "10s" },
            "user_consent": { "template_dir": folder("consent"), "version": "1", "block_events_error": "Agree first." },
            "form_secret": "form",
            "limit_usage_by_mau": true,
            "max_mau_value": 1,
            "password_config": { "enabled": false },
            "allow_guest_access": false,
            "rc_login": null,
            "rc_message": { "per_second": 0.001, "burst_count": 1 },
            "rc_room_creation": { "per_second": 0.001, "burst_count": 1 },
            "x_forwarded": false,
            "ip_range_blacklist": null,
        }));
        let expired = synapse.register("expired", false);
        let first = synapse.register("first", true);
        // The limit on users does not apply to a support account.
        let root = create(
            &first,
            "root",
            json!({ "admin": true, "user_type": "support" }),
        );
        set_expiry(&first, &root, 1 << 45);
        synapse.set_root(root);
        let root = synapse.root();
        set_expiry(root, &expired, 1 << 45);
        let data = json!({ "url": "http://127.0.0.1:1/_matrix/push/v1/notify" });
        let pusher = json!({ "kind": "http", "app_id": "app", "app_display_name": "App", "device_display_name": "Phone", "lang": "en", "pushkey": "key", "data": data });
        lasting(root, &expired).post("/pushers/set", pusher).ok();
        // `first` is the one active user that Synapse allows.
        let late = create(root, "late", json!({ "admin": true }));
        let login = late.post(
            &format!("/_synapse/admin/v1/users/{}/login", expired.id),
            json!({}),
        );
        assert_eq!(login.json["errcode"], "M_RESOURCE_LIMIT_EXCEEDED");

        let place = folder("init");
        fs::write(place.join("admin"), &root.token).unwrap();
        succeed(&mut astrocyte(
            &place,
            &["init", "--url", &synapse.url, "--admin-token-file", "admin"],
        ));
        let token = fs::read_to_string(place.join("token")).unwrap();
        let mut service = root.with_token(token.trim());
        service.id = format!("@astrocyte:{}", synapse.name);
        // This account is younger than the service account.
        let younger = create(root, "younger", json!({}));
        let sidecar = Sidecar::configure(&synapse.url, service, RELAY).booted();
        set_expiry(root, &expired, 1);
        until("accounts to expire", || {
            younger.get("/account/whoami").json["errcode"] == "ORG_MATRIX_EXPIRED_ACCOUNT"
        });
        assert_eq!(first.get("/account/whoami").json["soft_logout"], true);
        Strict {
            synapse,
            sidecar,
            expired,
        }
    });
    &STRICT
}
