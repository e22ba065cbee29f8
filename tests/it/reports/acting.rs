//! Moderators can read a report, answer it and close it.

use super::*;

#[test]
fn a_room_says_who_and_where_with_links_and_a_count() {
    let sidecar = home().another(&moderated_by(&[&home().user()], ""));
    let incident = Incident::on(home(), &sidecar);
    let Incident {
        owner,
        accused,
        room,
        event,
        ..
    } = &incident;
    owner
        .set_state(
            room,
            "m.room.name",
            json!({ "name": "Cats\n\u{202e}\"x\"" }),
        )
        .ok();
    until("Synapse to list the name", || {
        home().synapse.admin_get(&format!("v1/rooms/{room}")).ok()["name"].has("Cats")
    });
    let name = |room: &str| home().synapse.content(room, "m.room.name")["name"].text();
    let summary = |room: &str| {
        home().synapse.timeline(room).find("type", "m.room.message")["content"].clone()
    };

    let first = new_room(&sidecar, || incident.report("why"));
    assert_eq!(
        name(&first),
        format!(
            "Report: message from {} in “Cats\u{fffd}\u{fffd}'x'”",
            accused.id
        )
    );
    let html = summary(&first)["formatted_body"].text();
    let html = percent_encoding::percent_decode_str(&html)
        .decode_utf8()
        .unwrap();
    for target in [
        format!("{room}/{event}?via="),
        format!("{room}?via="),
        format!("{}\"", accused.id),
    ] {
        assert!(
            html.contains(&format!("<a href=\"https://matrix.to/#/{target}")),
            "{html}"
        );
    }
    assert!(html.contains("Thank you") && html.contains("No other report names this user."));

    let second = new_room(&sidecar, || report_user(owner, accused, "too"));
    assert_eq!(name(&second), format!("Report: {}", accused.id));
    assert!(summary(&second).has("1 other report names this user."));

    // An outsider does not learn a room's name by reporting it.
    let outsider = home().user().via(&sidecar);
    let third = new_room(&sidecar, || {
        outsider
            .post(&format!("/rooms/{room}/report"), json!({ "reason": "" }))
            .ok();
    });
    assert_eq!(name(&third), format!("Report: room {room}"));
}

#[test]
fn evidence_outlasts_a_redaction_and_a_purge_until_its_time_is_up() {
    let sidecar = home().another(&moderated_by(&[&home().user()], ""));
    let incident = Incident::on(home(), &sidecar);
    let Incident {
        reporter,
        accused,
        room,
        event,
        ..
    } = &incident;
    let mut edit = text("* worse");
    edit["m.new_content"] = text("worse\u{1b}[2J");
    edit["m.relates_to"] = json!({ "rel_type": "m.replace", "event_id": event });
    accused.send(room, edit);
    let report = new_room(&sidecar, || incident.report("why"));
    let ciphertext = json!({ "algorithm": "m.megolm.v1.aes-sha2", "ciphertext": "AAAA" });
    let secret = accused
        .put(
            &format!("/rooms/{room}/send/m.room.encrypted/1"),
            ciphertext,
        )
        .ok();
    let encrypted = new_room(&sidecar, || {
        reporter
            .post(
                &format!("/rooms/{room}/report/{}", secret["event_id"].text()),
                json!({}),
            )
            .ok();
    });
    accused
        .put(&format!("/rooms/{room}/redact/{event}/1"), json!({}))
        .ok();
    sidecar.run(&["room", "delete", room, "--yes"]);

    let shown = sidecar.run(&["report", "show", &report]);
    assert_eq!(shown["evidence"]["content"]["body"], "offensive");
    assert!(shown["evidence"]["latest_edit"].has("worse") && shown["reason"] == "why");
    assert_eq!(shown["encrypted"], false);
    let algorithm = json!({ "algorithm": "m.megolm.v1.aes-sha2" });
    let service = sidecar.service.direct();
    service
        .set_state(&report, "m.room.encryption", algorithm)
        .ok();
    let printed = succeed(&mut sidecar.command(&["report", "show", &report]));
    assert!(
        printed.contains("offensive")
            && printed.contains("room is encrypted")
            && !printed.contains('\u{1b}'),
        "{printed}"
    );
    assert!(
        succeed(&mut sidecar.command(&["report", "show", &encrypted])).contains("is encrypted")
    );
    assert!(!home().synapse.timeline(&report).has("offensive"));
    assert!(
        !sidecar.run(&["report", "list"]).has("offensive") && !sidecar.log().contains("offensive")
    );
    assert_eq!(sidecar.run(&["audit", "report.show"]).list().len(), 3);

    change_store(
        &sidecar,
        "UPDATE records SET updated_at = 1 WHERE kind = 'report_evidence'",
    );
    let shown = eventually("the evidence to go", || {
        Some(sidecar.run(&["report", "show", &report])).filter(|shown| shown["evidence"].is_null())
    });
    assert_eq!(shown["reason"], "why");
}

#[test]
fn reports_are_closed_singly_or_by_subject_and_their_rooms_are_cleared_away() {
    let moderator = home().user();
    let sidecar = home().another(&moderated_by(&[&moderator], ""));
    let incident = Incident::on(home(), &sidecar);
    let Incident {
        owner,
        reporter,
        accused,
        ..
    } = &incident;
    let first = new_room(&sidecar, || incident.report("why"));
    let unrelated = new_room(&sidecar, || report_user(reporter, owner, "rude"));
    let second = new_room(&sidecar, || report_user(owner, accused, "too"));
    let listed = || -> Vec<String> {
        let rows = sidecar.run(&["report", "list"]);
        rows.list()
            .iter()
            .map(|row| row["room_id"].text())
            .collect()
    };
    assert_eq!(listed(), [&*second, &first, &unrelated]);

    assert!(
        fail(&mut sidecar.command(&["report", "resolve", &incident.room]))
            .contains("is not a report")
    );
    assert!(
        fail(&mut sidecar.command(&["report", "resolve", &first, "-m", " "]))
            .contains("must have some text")
    );
    let closed = sidecar.run(&["report", "resolve", "--about", &accused.id, "-m", "Banned."]);
    assert_eq!(closed.list().len(), 2);
    assert!(
        closed
            .list()
            .iter()
            .all(|row| row["status"] == "resolved" && row["delivery"] == "delivered")
    );
    assert!(timeline(&reporter.sync(), &first).has("resolved it.\\n\\nBanned."));
    assert!(timeline(&owner.sync(), &second).has("Banned."));
    assert_eq!(listed(), [&*unrelated, &second, &first]);
    assert!(fail(&mut sidecar.command(&["report", "dismiss", &first])).contains("already closed"));

    // A command needs no running server.
    sidecar.stop();
    sidecar.run(&["report", "dismiss", &unrelated]);
    sidecar.boot();
    assert!(timeline(&reporter.sync(), &unrelated).has("dismissed it."));
    let again = new_room(&sidecar, || incident.report("why"));

    let closed_days_ago = |room: &str, days: u64| {
        format!(
            "UPDATE records SET value = json_set(value, '$.closure.at', json_extract(value, '$.closure.at') - {}) \
             WHERE kind = 'report' AND json_extract(value, '$.creation.made') = '{room}';",
            days * 86_400_000
        )
    };
    change_store(
        &sidecar,
        &[(&first, 38), (&second, 31), (&unrelated, 29)]
            .map(|(room, days)| closed_days_ago(room, days))
            .concat(),
    );
    let synapse = &home().synapse;
    until("the rooms to be cleared away", || {
        !synapse.knows(&first) && synapse.membership(&second, owner) == "leave"
    });
    sidecar.wait_for_jobs();
    assert_eq!(synapse.membership(&second, &moderator), "leave");
    assert_eq!(
        [&unrelated, &again].map(|room| synapse.membership(room, reporter)),
        ["join"; 2]
    );
    assert_eq!(
        sidecar
            .run(&["report", "list", "--about", &accused.id])
            .list()
            .len(),
        3
    );
}

#[test]
fn reports_of_the_first_release_are_listed_answered_and_resolved() {
    let synapse = &home().synapse;
    let service = synapse.register(&unique("service"), true);
    let sidecar = Sidecar::configure(
        &synapse.url,
        service.clone(),
        &moderated_by(&[&home().user()], ""),
    );
    let [owner, reporter, accused] = home().users().map(|user| user.direct());
    let incident = Incident::among(owner, reporter.clone(), accused.clone());
    let room = service.create_room(json!({
        "name": "Report: event",
        "creation_content": { "type": REPORT_TYPE, "m.report.event": incident.mixin() },
        "power_level_content_override": { "users": { &reporter.id: -1 } },
        "invite": [reporter.id],
    }));
    reporter.join(&room).ok();
    let record = json!({
        "reporter": reporter.id, "kind": "event", "entity": incident.event, "moderators": [],
        "created_at": 2, "creation": { "made": room }, "is_open": true,
    });
    let sql = format!(
        "{} DELETE FROM records WHERE kind NOT LIKE 'report%'; DELETE FROM jobs WHERE kind != 'report_room';
         INSERT INTO records VALUES ('report', 'report-2', '{record}', 2), ('report_room', '{room}', '\"report-2\"', 2);",
        include_str!("../../fixtures/format-1.sql")
    );
    assert!(execute(&store_of(&sidecar), &sql));
    let about = sidecar.run(&["report", "list", "--about", &accused.id]);
    assert_eq!(about[0]["room_id"], room);
    // A server finds the sender too, without being asked.
    let undo =
        format!("UPDATE records SET value = '{record}' WHERE kind = 'report' AND key = 'report-2'");
    assert!(execute(&store_of(&sidecar), &undo));
    sidecar.boot();

    until("the sender to be read from the room", || {
        sidecar.run(&["report", "list"])[0]["subject"] == accused.id
    });
    let shown = sidecar.run(&["report", "show", &room]);
    assert!(shown["status"] == "open" && shown["reason"] == "why" && shown["evidence"].is_null());
    sidecar.run(&["report", "reply", &room, "-m", "We are looking."]);
    assert_eq!(sidecar.run(&["report", "list"])[0]["answered"], true);
    assert_eq!(
        sidecar.run(&["report", "resolve", &room, "-m", "Done."])[0]["delivery"],
        "delivered"
    );
    let sync = reporter.sync();
    assert!(timeline(&sync, &room).has("We are looking.") && timeline(&sync, &room).has("Done."));
    // The fixture's room is one that this Synapse does not have.
    assert_eq!(
        sidecar.run(&["report", "resolve", "!report:x"])[0]["delivery"],
        "no_room"
    );
}

#[test]
fn a_hundred_thousand_reports_are_listed_with_few_calls_to_synapse() {
    let backend = Mock::answering(json!({ "user_id": "@service:x", "chunk": [] }));
    let sidecar = Sidecar::before(&backend, "");
    sidecar.stop();
    let sql = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 100000)
        INSERT INTO records SELECT 'report', 'report-' || i, json_object('reporter', '@user:x', 'kind', 'user',
        'entity', '@spammer' || (i % 1000) || ':x', 'moderators', json_array(), 'created_at', i,
        'creation', json_object('made', '!' || i || ':x'), 'is_open', json('true')), i FROM n";
    assert!(execute(&store_of(&sidecar), sql));
    let before = backend.seen("").len();
    let rows = sidecar.run(&["report", "list", "--limit", "1000", "--offset", "100"]);
    assert_eq!(rows.list().len(), 1000);
    assert!(
        rows.list()[..100]
            .iter()
            .all(|row| row["subject"] == "@spammer999:x")
    );
    assert!(backend.seen("").len() - before <= 101);
}

#[test]
fn a_moderator_and_a_reporter_who_ignore_the_service_account_still_see_the_report() {
    let [moderator, reporter, accused] = home().users();
    let sidecar = home().another(&moderated_by(&[&moderator], ""));
    let ignore_service = |user: &User| {
        let path = format!("/user/{}/account_data/m.ignored_user_list", user.id);
        let list = json!({ "ignored_users": { &sidecar.service.id: {} } });
        user.direct().put(&path, list).ok();
    };
    ignore_service(&moderator);
    ignore_service(&reporter);
    let reporter = reporter.via(&sidecar);
    let reads = |room: &str, words: &str| {
        let path = format!("/rooms/{room}/messages?dir=b");
        reporter.get(&path).ok().has(words)
    };
    let room = new_room(&sidecar, || report_user(&reporter, &accused, "why"));
    assert_eq!(moderator.via(&sidecar).invites(1), [&*room]);
    assert!(reads(&room, "Thank you"));
    ignore_service(&reporter);
    sidecar.run(&["report", "resolve", &room]);
    assert!(reads(&room, "resolved it."));
}

#[test]
fn a_reporter_who_has_left_is_said_to_be_absent_and_can_report_again() {
    let sidecar = home().another(&moderated_by(&[&home().user()], ""));
    let [reporter, accused] = home().users().map(|user| user.via(&sidecar));
    let report = || report_user(&reporter, &accused, "why");
    let first = new_room(&sidecar, report);
    let reply = || sidecar.run(&["report", "reply", &first, "-m", "Hello"]);
    assert_eq!(reply()["delivery"], "delivered");
    reporter.leave(&first).ok();
    assert_eq!(reply()["delivery"], "reporter_absent");
    let second = new_room(&sidecar, report);
    assert_eq!(home().synapse.membership(&second, &reporter), "join");
    report();
    assert_eq!(rooms_of(&sidecar).len(), 2);
}
