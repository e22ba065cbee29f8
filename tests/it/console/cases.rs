//! A case in which something is unusual: an account, a second press, or a colleague who was quicker.

use super::{
    browser::Browser,
    scene::{report, with_console},
};
use crate::{harness::*, reports::Incident};

#[test]
fn a_redaction_is_never_left_to_a_shadow_banned_account() {
    let server = home();
    let (synapse, moderator) = (&server.synapse, server.user());
    let sidecar = server.another(&with_console(&moderator, ""));
    let incident = Incident::on(server, &sidecar);
    moderator.join(&incident.room).ok();
    incident.owner.set_level(&incident.room, &moderator, 50);
    let id = report(&sidecar, &incident, "spam");
    for user in [&incident.accused, &moderator] {
        let path = format!("/_synapse/admin/v1/users/{}/shadow_ban", user.id);
        synapse.root().post(&path, json!({})).ok();
    }

    let fields = [("id", id.as_str())];
    Browser::of(&moderator, &sidecar)
        .post("/report/redact", &fields)
        .says(403, "no power");
    Browser::of(&server.admin, &sidecar)
        .submit("/report/redact", &fields)
        .says(200, &format!("in the name of {}", incident.owner.id));
    let events = synapse.timeline(&incident.room);
    let redaction = events.find("type", "m.room.redaction");
    assert_eq!(redaction["sender"], incident.owner.id);
}
