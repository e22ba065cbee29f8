//! A Synapse that is older than the oldest supported one, and lacks routes that features need.

use crate::{harness::*, setting_up::doctor::examine};

#[test]
fn on_1_128_a_deletion_is_refused_before_it_changes_anything() {
    let server = Server::before(Synapse::start_release("1.128.0"));
    let (sidecar, user) = (&server.sidecar, server.user());
    let room = user.room_with(&[]);

    let request = json!({ "block": true, "notify": true });
    let refusal = server.admin.room_admin("DELETE", &room, "", request);
    refusal.forbidden();
    assert!(refusal.json.has("needs Synapse 1.130"));
    let said = fail(&mut sidecar.command(&["room", "delete", &room, "--yes"]));
    assert!(said.contains("needs Synapse 1.130"), "{said}");
    assert!(!server.synapse.is_blocked(&room));
    assert_eq!(sidecar.run(&["audit"]), json!([]));
    let event = user.say(&room, "The room is still open.");

    let said = fail(&mut sidecar.command(&["suppression", "explain", &event]));
    assert!(said.contains("needs Synapse 1.140"), "{said}");
    let findings = examine(sidecar).1;
    assert!(findings.has("older than 1.136") && findings.has("Deleting a room needs"));
    assert!(!findings.has("Suspending"));

    // What has its routes still works.
    let path = format!("/_matrix/client/v1/admin/suspend/{}", server.user().id);
    server.admin.put(&path, json!({ "suspended": true })).ok();
    server.admin.block(&room, true);
    user.try_send(&room, text("blocked")).forbidden();
}

#[test]
fn a_missing_route_refuses_a_suspension_and_strands_no_deletion_that_has_begun() {
    let (server, tap) = (home(), Tap::before(&home().synapse));
    let sidecar = tap.sidecar(&server.synapse, "");
    let (admin, user) = (server.admin.via(&sidecar), server.user());

    tap.set(Trap::Unknown, &["/v1/suspend/"]);
    let path = format!("/_matrix/client/v1/admin/suspend/{}", user.id);
    let refusal = admin.put(&path, json!({ "suspended": true }));
    refusal.forbidden();
    assert!(refusal.json.has("needs Synapse 1.122"));
    assert_eq!(sidecar.run(&["audit"]), json!([]));

    // The test for the route has no query, so only the job meets this.
    tap.set(Trap::Unknown, &["/scheduled_tasks?"]);
    let room = user.room_with(&[]);
    admin.delete_room(&room, false);
    admin.wait_for_deletion(&room);
    assert!(tap.caught() > 0 && !server.synapse.knows(&room));
}
