//! A service token that has no device, and one that Synapse refuses.

use super::account_with_scopes;
use crate::{
    console::{browser::Browser, scene::with_console},
    harness::*,
    reports::Incident,
};

#[test]
fn a_token_without_a_device_sends_notices_and_reports_and_each_message_once() {
    let (server, [user, moderator]) = (under_mas(), under_mas().users());
    let synapse = &server.synapse;
    let service = account_with_scopes(synapse, &[API_SCOPE, SYNAPSE_ADMIN_SCOPE]);
    let settings = with_console(&moderator, RELAY);
    let sidecar = Sidecar::configure(&synapse.url, service, &settings).booted();

    let to = &user.id;
    let sent = sidecar.run(&["notice", "send", "--to", to, "--replyable", "-m", "Stop."]);
    let notice = sent[0]["room_id"].text();
    assert!(timeline(&user.sync(), &notice).has("Stop."));
    let browser = Browser::at(&sidecar.console).signed_in(&[("token", &server.admin.token)]);
    for once in ["first", "first", "second"] {
        let fields = [("room", &*notice), ("message", "Hello"), ("once", once)];
        browser.post("/notice/reply", &fields).redirect();
    }
    let events = synapse.timeline(&notice);
    let is_reply = |event: &&Value| event["content"]["body"] == "Hello";
    assert_eq!(events.list().iter().filter(is_reply).count(), 2);

    Incident::on(server, &sidecar).report("spam");
    let room = &moderator.invites(1)[0];
    assert!(synapse.timeline(room).has("offensive"));
    sidecar.run(&["report", "resolve", room, "-m", "Dealt with."]);
    until("the reporter to be told", || {
        synapse.timeline(room).has("Dealt with.")
    });
    assert_eq!(
        sidecar.run(&["doctor"]).find("result", "failed"),
        &Value::Null
    );
}
