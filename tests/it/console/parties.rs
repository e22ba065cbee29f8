//! Nobody judges a report against themselves, and every report is listed for someone who may.

use super::{browser::Browser, scene::with_console};
use crate::{
    harness::*,
    reports::{change_store, moderated_by},
};

fn report_at(sidecar: &Sidecar, reporter: &User, path: &str, entity: &str) -> Value {
    reporter
        .via(sidecar)
        .post(path, json!({ "reason": "abuse" }))
        .ok();
    sidecar.wait_for_jobs();
    sidecar
        .run(&["report", "list"])
        .find("entity", entity)
        .clone()
}

fn can_read(browser: &Browser, report: &Value) -> bool {
    let id = report["id"].text();
    let status = browser.get(&format!("/report?id={id}")).status;
    for list in ["/", "/reports"] {
        assert_eq!(
            browser.get(list).says(200, "").html.contains(&id),
            status == 200,
            "{list}"
        );
    }
    status == 200
}

#[test]
fn a_report_about_a_moderators_direct_chat_or_room_is_kept_from_them() {
    let server = home();
    let [moderator, colleague, reporter, other] = server.users();
    let settings = format!(
        "{CONSOLE_ON}\n{}",
        moderated_by(&[&moderator, &colleague], "")
    );
    let sidecar = server.another(&settings);
    let [own, colleagues] = [&moderator, &colleague].map(|user| Browser::of(user, &sidecar));
    let left = reporter.room_with(&[&moderator]);
    moderator.leave(&left).ok();
    let rooms = [
        (moderator.room_with(&[&reporter]), true),
        (reporter.room_with(&[&moderator]), true),
        (left, true),
        (moderator.room_with(&[&reporter, &other]), true),
        (other.room_with(&[&reporter, &moderator]), false),
        (other.room_with(&[&reporter]), false),
    ];
    let mut reports = Vec::new();
    for (room, is_party) in &rooms {
        let report = report_at(&sidecar, &reporter, &format!("/rooms/{room}/report"), room);
        assert_eq!(
            [can_read(&own, &report), can_read(&colleagues, &report)],
            [!is_party, true]
        );
        let membership = |user| server.synapse.membership(&report["room_id"].text(), user);
        assert_eq!(
            [
                membership(&moderator).is_null(),
                membership(&colleague).is_null()
            ],
            [*is_party, false]
        );
        reports.push(report);
    }
    own.get("/").says(200, "2 subjects");
    let dismiss = [("id", &*reports[0]["id"].text()), ("decision", "dismissed")];
    own.post("/report/close", &dismiss)
        .says(404, "no such report");
    assert!(!sidecar.run(&["report", "list"]).has("dismissed"));

    // An earlier release stored no parties.
    change_store(
        &sidecar,
        "UPDATE records SET value = json_remove(value, '$.parties') WHERE kind = 'report'",
    );
    until("the parties to be found", || {
        own.get("/").html.contains("2 subjects")
    });
    assert!(!can_read(&own, &reports[0]) && can_read(&own, &reports[4]));
}

#[test]
fn a_report_about_or_by_the_only_moderator_is_listed_for_the_admins() {
    let server = home();
    let [moderator, user] = server.users();
    let sidecar = server.another(&with_console(&moderator, ""));
    let [own, admin] = [&moderator, &server.admin].map(|user| Browser::of(user, &sidecar));
    for (reporter, accused) in [(&user, &moderator), (&moderator, &user)] {
        let path = format!("/users/{}/report", encode(&accused.id));
        let report = report_at(&sidecar, reporter, &path, &accused.id);
        assert!(can_read(&admin, &report));
        admin
            .get(&format!("/report?id={}", report["id"].text()))
            .says(200, "No moderator");
        assert_eq!(can_read(&own, &report), accused.id != moderator.id);
        let room = report["room_id"].text();
        assert!(server.synapse.membership(&room, accused).is_null());

        let fields = [("id", &*report["id"].text()), ("decision", "resolved")];
        admin.post("/report/close", &fields).redirect();
        until("the reporter to be told", || {
            reporter.sync().has("resolved it")
        });
    }
}

#[test]
fn a_report_that_is_kept_from_a_moderator_hides_no_other_about_its_subject() {
    let server = home();
    let [moderator, reporter, accused] = server.users();
    let sidecar = server.another(&with_console(&moderator, ""));
    let path = format!("/users/{}/report", encode(&accused.id));
    let real = report_at(&sidecar, &reporter, &path, &accused.id);
    let chat = accused.room_with(&[&moderator]);
    let event = accused.say(&chat, "hello");
    let own = report_at(
        &sidecar,
        &accused,
        &format!("/rooms/{chat}/report/{event}"),
        &event,
    );
    let browser = Browser::of(&moderator, &sidecar);
    assert!(can_read(&browser, &real) && !can_read(&browser, &own));

    // The proposal's own call reaches the admins too, if it names no moderator.
    let mixin = json!({ "entity": moderator.id, "reason": "" });
    let request = json!({ "creation_content": { "type": REPORT_TYPE, "m.report.user": mixin } });
    let room = reporter.via(&sidecar).create_room(request);
    assert_eq!(
        sidecar.run(&["report", "show", &room])["moderators"],
        json!([])
    );
}
