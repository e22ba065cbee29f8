//! A report's page shows what a client would, and says what a redaction would do.

use super::{
    browser::Browser,
    scene::{report, upload, with_console},
};
use crate::{harness::*, reports::Incident};

#[test]
fn nothing_that_a_client_would_display_hides_behind_a_harmless_body() {
    let server = home();
    let sidecar = server.another(&with_console(&server.user(), ""));
    let (mut incident, admin) = (
        Incident::on(server, &sidecar),
        Browser::of(&server.admin, &sidecar),
    );
    let [image, thumbnail] = ["full", "small"].map(|it| {
        upload(
            &incident.accused,
            "image/gif",
            format!("GIF89a{it}").as_bytes(),
        )
    });
    let content = json!({
        "a": vec![0; 11_000], "msgtype": "m.image", "body": "harmless",
        "format": "org.matrix.custom.html", "formatted_body": "<b>&#97;buse</b> <a href='https://evil.example'>here</a>",
        "filename": "insult.gif", "url": image, "info": { "thumbnail_url": thumbnail },
        "m.new_content": { "body": "edited abuse" }, "zzz": "the very end",
    });
    incident.event = incident.accused.send(&incident.room, content);
    let id = report(&sidecar, &incident, "look");

    let covered = admin.get(&format!("/report?id={id}"));
    assert!(
        !covered
            .says(200, "m.room.message")
            .says(200, "m.image")
            .html
            .contains("buse")
    );
    let page = admin.get(&format!("/report?id={id}&show=1"));
    let outside_json = page.html.split("<pre>").next().unwrap();
    for words in [
        "harmless",
        ">abuse",
        "https://evil.example",
        "insult.gif",
        "edited abuse",
        "Download the thumbnail",
    ] {
        assert!(outside_json.contains(words), "{words}");
    }
    assert!(!page.says(200, "the very end").html.contains("<b>"));
    for (version, file) in [("sent", "GIF89afull"), ("sent-1", "GIF89asmall")] {
        admin
            .get(&format!("/report/media?id={id}&version={version}"))
            .says(200, file);
    }

    incident.event = incident.accused.send(
        &incident.room,
        json!({ "msgtype": "m.text", "body": "same", "formatted_body": "<i>same</i>" }),
    );
    let page = admin.get(&format!(
        "/report?id={}&show=1",
        report(&sidecar, &incident, "look")
    ));
    assert!(!page.says(200, "same").html.contains("Formatted text"));

    let sent = sidecar.run(&[
        "notice",
        "send",
        "--to",
        &incident.accused.id,
        "--replyable",
        "-m",
        "Stop.",
    ]);
    let notice = sent[0]["room_id"].text();
    incident.accused.send(
        &notice,
        json!({ "msgtype": "m.text", "body": "sorry", "formatted_body": "a threat" }),
    );
    admin
        .get(&format!("/notice?room={}", encode(&notice)))
        .says(200, "sorry")
        .says(200, "a threat");
}

#[test]
fn a_reported_setting_of_a_room_is_never_redacted_and_its_topic_only_knowingly() {
    let server = home();
    for keep in ["", "keep_evidence_days = 0"] {
        let sidecar = server.another(&with_console(&server.user(), keep));
        let (mut incident, admin) = (
            Incident::on(server, &sidecar),
            Browser::of(&server.admin, &sidecar),
        );
        let room = incident.room.clone();
        let mut levels = server.synapse.content(&room, "m.room.power_levels");
        levels["body"] = "looks like a message".into();
        for (kind, content, is_allowed) in [
            (
                "m.room.server_acl",
                json!({ "allow": ["*"], "body": "abuse" }),
                false,
            ),
            ("m.room.power_levels", levels, false),
            ("m.room.topic", json!({ "topic": "abuse" }), true),
        ] {
            incident.event =
                incident.owner.set_state(&room, kind, content.clone()).ok()["event_id"].text();
            let id = report(&sidecar, &incident, "please remove this message");
            let page = admin.get(&format!("/report?id={id}"));
            if keep.is_empty() {
                page.says(200, "Room state reported").says(200, kind);
                assert_eq!(page.html.contains("/report/redact"), is_allowed);
            }
            let answer = admin.post("/report/redact", &[("id", &id)]);
            if is_allowed {
                page.says(200, "topic");
                answer.redirect();
                assert_eq!(server.synapse.content(&room, kind), json!({}));
            } else {
                answer.says(403, "could break the room");
                assert_eq!(server.synapse.content(&room, kind), content);
            }
        }
    }
}
