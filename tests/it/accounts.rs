//! The standard endpoints for suspending and locking accounts.

mod lockouts;
mod service;

use crate::harness::*;

const PREFIXES: [&str; 2] = [
    "/_matrix/client/v1/admin",
    "/_matrix/client/unstable/uk.timedout.msc4323/admin",
];
const KINDS: [(&str, &str); 2] = [("suspend", "suspended"), ("lock", "locked")];

#[test]
fn an_admin_suspends_and_locks_under_both_prefixes() {
    let (server, user) = (home(), home().user());
    for prefix in PREFIXES {
        for (kind, key) in KINDS {
            let path = format!("{prefix}/{kind}/{}", encode(&user.id));
            for state in [true, false] {
                assert_eq!(
                    server.admin.put(&path, json!({ key: state })).ok(),
                    json!({ key: state })
                );
                assert_eq!(server.admin.get(&path).ok(), json!({ key: state }));
                assert_eq!(server.synapse.account_is(&user, key), state);
            }
            server
                .admin
                .put(&path, json!({ key: "yes" }))
                .refused(400, "M_BAD_JSON");
        }
    }
    let actions: Vec<_> = server
        .sidecar
        .run(&["audit", &user.id])
        .list()
        .iter()
        .map(|entry| entry["action"].text())
        .collect();
    assert_eq!(
        actions,
        [
            "account.suspend",
            "account.unsuspend",
            "account.lock",
            "account.unlock"
        ]
        .repeat(2)
    );
}

#[test]
fn callers_are_authorised_before_targets_are_looked_at() {
    let (server, [user, gone]) = (home(), home().users());
    server
        .admin
        .post(
            &format!("/_synapse/admin/v1/deactivate/{}", gone.id),
            json!({}),
        )
        .ok();
    let unknown = format!("@nobody:{}", server.synapse.name);
    for (kind, key) in KINDS {
        for (method, body) in [("GET", Value::Null), ("PUT", json!({ key: true }))] {
            let call = |caller: &User, target: &str| {
                caller.call(
                    method,
                    &format!("{}/{kind}/{target}", PREFIXES[0]),
                    body.clone(),
                )
            };
            for (target, status, errcode) in [
                ("@someone:elsewhere.test", 400, "M_INVALID_PARAM"),
                ("nonsense", 400, "M_INVALID_PARAM"),
                (&server.synapse.root().id, 403, "M_FORBIDDEN"),
                (&unknown, 404, "M_NOT_FOUND"),
                (&gone.id, 404, "M_NOT_FOUND"),
            ] {
                call(&server.admin, target).refused(status, errcode);
                call(&user, target).forbidden();
                call(&user.with_token(""), target).refused(401, "M_MISSING_TOKEN");
            }
            assert_eq!(
                call(&server.admin, &server.admin.id).status,
                if method == "GET" { 200 } else { 403 }
            );
        }
        assert!(
            !server.synapse.account_is(&server.admin, key)
                && !server.synapse.account_is(server.synapse.root(), key)
        );
    }
    assert_eq!(
        server
            .synapse
            .admin_get(&format!("v2/users/{unknown}"))
            .status,
        404
    );
}

#[test]
fn the_capabilities_go_to_admins_only() {
    let (admin, user) = (&home().admin, home().user());
    assert_eq!(
        user.get("/capabilities").body,
        user.direct().get("/capabilities").body
    );
    let mut expected = admin.direct().get("/capabilities").ok();
    expected["capabilities"]["uk.timedout.msc4390"] = json!({ "enabled": true });
    for name in ["m.account_moderation", "uk.timedout.msc4323"] {
        expected["capabilities"][name] = json!({ "suspend": true, "lock": true });
    }
    assert_eq!(admin.get("/capabilities").ok(), expected);
    user.with_token("wrong")
        .get("/capabilities")
        .refused(401, "M_UNKNOWN_TOKEN");
}
