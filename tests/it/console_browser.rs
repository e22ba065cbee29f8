//! The console in a real Chromium, against real Synapse.

mod browser;
mod old_stores;
mod redaction;

use browser::Browser;

use crate::{
    harness::*,
    reports::{Incident, moderated_by},
};

/// A sidecar with a console and appeals, whose reports go to `moderator`.
fn sidecar_for(moderator: &User) -> Sidecar {
    let more = format!("[notices]\nappeals = true\n{CONSOLE_ON}");
    home().another(&moderated_by(&[moderator], &more))
}

/// The one notice to this user, once it has been delivered.
fn notice_to(sidecar: &Sidecar, user: &User) -> String {
    sidecar.wait_for_jobs();
    let notices = sidecar.run(&["notice", "list", "--user", &user.id]);
    assert_eq!(notices.list().len(), 1, "{notices}");
    notices[0]["room_id"].text()
}

fn is_audited(sidecar: &Sidecar, actor: &User, action: &str) -> bool {
    let entries = sidecar.run(&["audit", action]);
    !entries.find("actor", &actor.id).is_null()
}

fn is_redacted(incident: &Incident) -> bool {
    let events = home().synapse.timeline(&incident.room);
    events.find("event_id", &incident.event)["content"] == json!({})
}

#[test]
fn a_case_goes_from_the_report_through_an_appeal_to_the_release() {
    let (synapse, admin, moderator) = (&home().synapse, &home().admin, home().user());
    let sidecar = sidecar_for(&moderator);
    let incident = Incident::on(home(), &sidecar);
    let accused = &incident.accused;
    let mut browser = Browser::start(&sidecar);
    browser.open("/");
    browser.inspect();
    browser.sign_in(admin).lacks(&accused.id);
    browser.inspect();

    incident.report("It insults me");
    sidecar.wait_for_jobs();
    browser.open("/");
    browser.follow(&accused.id).lacks("offensive");
    let report = browser.address();
    browser
        .follow("Show the reported content")
        .says("offensive")
        .says("It insults me");
    browser.submit("Redact for good", json!({ "reason": "Abuse" }));
    assert!(is_redacted(&incident));
    browser.submit("Suspend", json!({ "message": "You are **suspended**." }));
    browser.inspect();
    let notice = notice_to(&sidecar, accused);
    assert!(synapse.account_is(accused, "suspended"));
    assert!(synapse.timeline(&notice).has("<strong>suspended</strong>"));
    accused.leave(&notice).refused(403, CANNOT_LEAVE);

    browser.open(&report);
    browser.submit("Resolve", json!({ "message": "The account is suspended." }));
    sidecar.wait_for_jobs();
    let report_room = sidecar.run(&["report", "list"])[0]["room_id"].text();
    assert!(
        synapse
            .timeline(&report_room)
            .has("The account is suspended.")
    );
    browser.open("/").lacks(&accused.id);

    accused.say(&notice, "I appeal. That was a quotation.");
    sidecar.wait_for_jobs();
    browser.submit("Sign out", json!({}));
    browser.sign_in(&moderator);
    browser.inspect();
    browser.follow(&accused.id).says("That was a quotation.");
    browser.submit(
        "Send the answer",
        json!({ "message": "Who wrote it first?" }),
    );
    assert!(synapse.timeline(&notice).has("Who wrote it first?"));
    browser.open("/").lacks(&accused.id);

    // Each new word of the recipient's waits again, and a reply from a client ends that too.
    accused.say(&notice, "A newspaper.");
    browser.open("/").says(&accused.id);
    moderator.via(&sidecar).say(&notice, "Which one?");
    browser.open("/").lacks(&accused.id);
    accused.say(&notice, "The local one.");

    browser.submit("Sign out", json!({}));
    browser.sign_in(admin);
    browser.follow(&accused.id).says("The local one.");
    browser.submit("End the suspension", json!({}));
    browser.submit("Release", json!({}));
    browser.inspect();
    assert!(!synapse.account_is(accused, "suspended"));
    assert_eq!(synapse.content(&notice, LEAVE_RULES)["leave_rule"], "allow");
    browser.open("/").lacks(&accused.id);
    accused.leave(&notice).ok();

    for action in [
        "report.redact",
        "account.suspend",
        "report.resolve",
        "notice.release",
    ] {
        assert!(is_audited(&sidecar, admin, action), "{action}");
    }
    assert!(is_audited(&sidecar, &moderator, "notice.reply"));
    browser.assert_faultless();
}

#[test]
fn a_broadcast_goes_once_to_an_uploaded_list_and_is_released() {
    let (synapse, [first, second, bystander]) = (&home().synapse, home().users());
    let sidecar = sidecar_for(&bystander);
    let mut browser = Browser::start(&sidecar);
    browser.sign_in(&home().admin);
    browser.open("/notices");
    browser.inspect();
    browser.follow("Write a notice");

    let message =
        "We move on **Friday**. ![map](https://example.org/map.png)\n\n|Day|\n|:-:|\n|Friday|";
    let wrong = json!({ "recipients": format!("{}\nnobody-here", first.id), "message": message });
    browser
        .submit("Preview", wrong)
        .says("Line 2")
        .says("nobody-here");
    browser.inspect();

    let file = folder("list").join("list.csv");
    let list = format!(
        "\u{feff}Name;User ID\r\nOne;{}\r\nTwo;{}\r\n",
        first.id,
        second.localpart()
    );
    std::fs::write(&file, list).unwrap();
    let right = json!({ "recipients": "", "file": file, "name": "Moving day" });
    browser
        .submit("Preview", right)
        .says("We move on Friday.")
        .says(&second.id);
    browser.inspect();
    assert_eq!(sidecar.run(&["notice", "broadcasts"]), json!([]));

    browser.submit("Send to 2 people", json!({}));
    browser.finish().says(&first.id).says(&second.id);
    let rooms = [&first, &second].map(|user| notice_to(&sidecar, user));
    for (room, user) in rooms.iter().zip([&first, &second]) {
        assert_eq!(synapse.membership(room, user), "join");
        assert_eq!(synapse.content(room, "m.room.name")["name"], "Moving day");
        assert!(synapse.timeline(room).has("<strong>Friday</strong>"));
    }
    assert_eq!(sidecar.run(&["notice", "list"]).list().len(), 2);

    browser.submit("Let all recipients leave", json!({}));
    sidecar.wait_for_jobs();
    for room in &rooms {
        assert_eq!(synapse.content(room, LEAVE_RULES)["leave_rule"], "allow");
    }
    browser.assert_faultless();
}

#[test]
fn a_room_is_blocked_unblocked_and_deleted() {
    let (synapse, [owner, moderator]) = (&home().synapse, home().users());
    let sidecar = sidecar_for(&moderator);
    let alias = unique("market");
    let room = owner.room_like(json!({ "name": "Market", "room_alias_name": alias }), &[]);
    let mut browser = Browser::start(&sidecar);
    browser.sign_in(&home().admin);
    browser.open("/rooms");
    let alias = format!("#{alias}:{}", synapse.name);
    browser
        .submit("Look up", json!({ "room": alias }))
        .says("Market");
    browser.inspect();
    let page = browser.address();

    browser.submit("Block the room", json!({ "reason": "Stolen goods" }));
    assert!(synapse.is_blocked(&room));
    owner
        .via(&sidecar)
        .try_send(&room, text("hello"))
        .forbidden();
    browser
        .open("/rooms")
        .says("Stolen goods")
        .says(&home().admin.id);
    browser.open(&page);
    browser.submit("Unblock the room", json!({}));
    assert!(!synapse.is_blocked(&room));

    browser.follow("Delete the room");
    browser.submit("Delete for good", json!({ "confirm": "keep" }));
    browser.inspect();
    assert!(synapse.knows(&room));
    browser.submit("Delete for good", json!({ "confirm": "delete" }));
    browser.finish().says("The room has been deleted");
    browser.inspect();
    assert!(!synapse.knows(&room));

    browser.open("/audit");
    browser
        .submit("Search", json!({ "q": "unblo" }))
        .says("room.unblock")
        .lacks("room.delete");
    let file = folder("export").join("audit.csv");
    browser.does(json!(["download", "Export as CSV", file]));
    assert!(std::fs::read_to_string(file).unwrap().contains(&room));
    browser.assert_faultless();
}

#[test]
fn every_page_is_accessible_and_fits_a_phone_even_with_long_words() {
    let (admin, moderator) = (&home().admin, home().user());
    let long = "w".repeat(120);
    let curator = home().user();
    let alias = unique("bans");
    let list = curator.room_like(json!({ "room_alias_name": alias }), &[]);
    let too_broad = json!({ "entity": "@*:*", "recommendation": "m.ban", "reason": long });
    curator
        .set_state(&list, "m.policy.rule.user", too_broad)
        .ok();
    let alias = format!("#{alias}:{}", home().synapse.name);
    let more = format!("[[policy.lists]]\nroom = '{alias}'\n{CONSOLE_ON}");
    let sidecar = home().another(&moderated_by(&[&moderator], &more));
    let [owner, reporter] = home().users().map(|user| user.via(&sidecar));
    let accused = home().synapse.register(&unique(&long), false).via(&sidecar);
    let incident = Incident::among(owner, reporter, accused);
    let (accused, room) = (&incident.accused, &incident.room);
    incident.report(&long);
    accused.send(room, mention(&incident.reporter, 25));
    let send = [
        "notice",
        "send",
        "--replyable",
        "--to",
        &accused.id,
        "--name",
        &long,
        "-m",
        &long,
    ];
    let notice = sidecar.run(&send)[0]["room_id"].text();
    accused.say(&notice, &long);
    let blocked = accused.room_like(json!({ "name": long }), &[]);
    sidecar.run(&["room", "block", &blocked, "--reason", &long]);
    sidecar.wait_for_jobs();

    until("the list to be read", || {
        sidecar.run(&["policy", "list"]).has("@*:*")
    });

    let mut browser = Browser::start(&sidecar);
    browser.sign_in(admin);
    let pages = browser.does(json!(["crawl"]));
    for path in [
        "/report?",
        "/notice?",
        "/notices/new",
        "/broadcast?",
        "/room/delete?",
        "/spam/lists",
        "/audit",
    ] {
        assert!(pages.has(path), "{path} is not in {pages}");
    }
    for page in pages.list() {
        browser.open(&page.text());
        browser.inspect();
    }
    browser.open("/spam");
    browser.submit("Undo", json!({}));
    browser.inspect();
    assert!(is_audited(&sidecar, admin, "suppression.undo"));
    browser.open("/no-such-page");
    browser.inspect();
    browser.assert_faultless();
}

#[test]
fn the_forms_work_without_javascript() {
    let (synapse, moderator) = (&home().synapse, home().user());
    let sidecar = sidecar_for(&moderator);
    let incident = Incident::on(home(), &sidecar);
    let (accused, reporter) = (&incident.accused, &incident.reporter);
    incident.report("Spam");
    sidecar.wait_for_jobs();

    let mut browser = Browser::without_javascript(&sidecar);
    browser.sign_in(&home().admin);
    browser.follow(&accused.id);
    let report = browser.address();
    browser
        .follow("Show the reported content")
        .says("offensive");
    browser.submit("Send the warning", json!({ "message": "Please stop." }));
    assert!(
        synapse
            .timeline(&notice_to(&sidecar, accused))
            .has("Please stop.")
    );
    browser.open(&report);
    browser.submit("Lock", json!({}));
    assert!(synapse.account_is(accused, "locked"));
    browser.submit("Unlock", json!({}));
    assert!(!synapse.account_is(accused, "locked"));
    browser.submit("Dismiss", json!({}));
    assert_eq!(sidecar.run(&["report", "list"])[0]["status"], "dismissed");

    browser.open("/notices/new");
    browser.submit(
        "Preview",
        json!({ "recipients": reporter.id, "message": "Thank you." }),
    );
    browser.submit("Send to 1 person", json!({}));
    assert!(
        synapse
            .timeline(&notice_to(&sidecar, reporter))
            .has("Thank you.")
    );
    let progress = browser.address();
    browser.open(&progress).says("sent to 1 of 1");
    browser.assert_faultless();
}
