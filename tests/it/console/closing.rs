//! Closing several reports at once, and opening one again.

use super::{browser::Browser, scene::with_console};
use crate::{harness::*, reports::change_store};

/// Long enough for a room to be emptied, and not to be purged.
pub const CLOSED_LONG_AGO: &str = "UPDATE records SET value = json_set(value, '$.closure.at', json_extract(value, '$.closure.at') - 31 * 86400000) \
    WHERE kind = 'report' AND json_extract(value, '$.closure') IS NOT NULL";

fn report_user(sidecar: &Sidecar, reporter: &User, accused: &User) -> Value {
    let path = format!("/users/{}/report", encode(&accused.id));
    reporter
        .via(sidecar)
        .post(&path, json!({ "reason": "spam" }))
        .ok();
    sidecar.wait_for_jobs();
    listed(sidecar, reporter)
}

fn listed(sidecar: &Sidecar, reporter: &User) -> Value {
    sidecar
        .run(&["report", "list"])
        .find("reporter", &reporter.id)
        .clone()
}

#[test]
fn closing_the_others_leaves_a_report_open_that_came_after_the_page() {
    let [moderator, accused, first, second, third, late] = home().users();
    let sidecar = home().another(&with_console(&moderator, ""));
    let ids =
        [&first, &second, &third].map(|user| report_user(&sidecar, user, &accused)["id"].text());
    let unrelated = report_user(&sidecar, &accused, &late)["id"].text();
    let browser = Browser::of(&moderator, &sidecar);
    let page = browser.get(&format!("/report?id={}", ids[0]));
    page.says(200, "Also close the 2 other open reports");
    report_user(&sidecar, &late, &accused);

    let seen = format!("{} {unrelated} report-missing", page.field("seen"));
    let fields = [
        ("id", &*ids[0]),
        ("decision", "dismissed"),
        ("all", "1"),
        ("seen", &seen),
    ];
    browser
        .submit("/report/close", &fields)
        .says(200, "3 reports are dismissed");
    let statuses = [&first, &second, &third, &late, &accused]
        .map(|user| listed(&sidecar, user)["status"].text());
    assert_eq!(
        statuses,
        ["dismissed", "dismissed", "dismissed", "open", "open"]
    );
}

#[test]
fn a_report_can_be_opened_again_and_its_reporter_hears_each_decision() {
    let (synapse, [moderator, accused, reporter]) = (&home().synapse, home().users());
    let sidecar = home().another(&with_console(&moderator, ""));
    let report = report_user(&sidecar, &reporter, &accused);
    let (id, room) = (report["id"].text(), report["room_id"].text());
    let browser = Browser::of(&moderator, &sidecar);
    browser
        .post("/report/reopen", &[("id", &id)])
        .says(400, "already open");

    sidecar.run(&["report", "dismiss", &id]);
    let page = browser.submit("/report/reopen", &[("id", &id)]);
    page.says(200, "open again, and the reporter has been told");
    browser.get("/").says(200, &id);

    // Closed a second and a third time, its room is emptied each time.
    for decision in ["dismiss", "resolve"] {
        assert_eq!(
            sidecar.run(&["report", decision, &id])[0]["delivery"],
            "delivered"
        );
        change_store(&sidecar, CLOSED_LONG_AGO);
        until("the room to be emptied", || {
            synapse.membership(&room, &reporter) == "leave"
        });
        sidecar.wait_for_jobs();
        assert_eq!(sidecar.run(&["report", "reopen", &id])[0]["status"], "open");
        assert_eq!(synapse.membership(&room, &reporter), "join");
        assert_eq!(synapse.membership(&room, &moderator), "invite");
    }
    let timeline = synapse.timeline(&room).to_string();
    let counts = ["dismissed it", "resolved it", "opened your report again"]
        .map(|it| timeline.matches(it).count());
    assert_eq!(counts, [2, 1, 3]);
    assert!(sidecar.run(&["audit", &room]).has("report.reopen"));
}
