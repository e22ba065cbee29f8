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

#[test]
fn a_second_press_sends_nothing_more_and_loses_no_words() {
    let server = home();
    let (synapse, moderator) = (&server.synapse, server.user());
    let sidecar = server.another(&with_console(&moderator, ""));
    let incident = Incident::on(server, &sidecar);
    let id = report(&sidecar, &incident, "spam");
    let report_room = sidecar.run(&["report", "list"])[0]["room_id"].text();
    let to = &incident.accused.id;
    let sent = sidecar.run(&["notice", "send", "--to", to, "--replyable", "-m", "Stop."]);
    let notice = sent[0]["room_id"].text();
    let browser = Browser::of(&server.admin, &sidecar);

    for (path, room) in [("/report/reply", &report_room), ("/notice/reply", &notice)] {
        for once in ["first", "first", "second"] {
            let fields = [
                ("id", id.as_str()),
                ("room", notice.as_str()),
                ("message", "Hello"),
                ("once", once),
            ];
            browser.post(path, &fields).redirect();
        }
        let events = synapse.timeline(room);
        let events = events.list().iter();
        let replies = events.filter(|event| event["content"]["body"] == "Hello");
        assert_eq!(replies.count(), 2, "{path}");
    }

    let closing = [
        ("id", id.as_str()),
        ("decision", "resolved"),
        ("all", "1"),
        ("message", "my words"),
    ];
    browser.post("/report/close", &closing).redirect();
    browser
        .post("/report/close", &closing)
        .says(400, "already closed")
        .says(400, "my words");
}

#[test]
fn a_moderator_can_open_an_appeal_that_did_not_pass_the_sidecar() {
    let server = home();
    let [moderator, user] = server.users();
    let sidecar = server.another(&with_console(&moderator, ""));
    let to = &user.id;
    let sent = sidecar.run(&["notice", "send", "--to", to, "--replyable", "-m", "Stop."]);
    let notice = sent[0]["room_id"].text();
    user.direct().say(&notice, "Not me");

    let page = format!("/notice?room={}", encode(&notice));
    Browser::of(&server.admin, &sidecar)
        .get(&page)
        .says(200, "Not me");
    let browser = Browser::of(&moderator, &sidecar);
    browser.get("/").says(200, "Replied");
    browser.get(&page).says(200, "Not me");
}
