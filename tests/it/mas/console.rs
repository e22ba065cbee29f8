//! The console, with people who sign in through MAS.

use std::{thread::sleep, time::Duration};

use crate::{
    console::{
        browser::{Browser, Page},
        scene::{report, with_console},
    },
    harness::*,
    reports::Incident,
};

const AS_MODERATOR: &str = "/sign-in/mas";
const AS_ADMIN: &str = "/sign-in/mas?admin=1";

/// Follows a link of the sign-in page to MAS, logs in there, and returns MAS's answer.
fn visit_mas(browser: &Browser, link: &str, user: &User) -> Answer {
    let request = http().get(browser.get(link).redirect());
    let request = request.header("cookie", format!("mas_user={}", user.localpart()));
    Answer::of(request.send().unwrap())
}

/// The path and query to which MAS sends the browser back.
fn way_back(answer: &Answer) -> String {
    let url = url::Url::parse(answer.headers["location"].to_str().unwrap()).unwrap();
    url[url::Position::BeforePath..].to_owned()
}

/// The page on which a sign-in ends.
fn try_sign_in(browser: &Browser, link: &str, user: &User) -> Page {
    let back = way_back(&visit_mas(browser, link, user));
    browser.get(&browser.get(&back).redirect())
}

#[track_caller]
fn signed_in(sidecar: &Sidecar, link: &str, user: &User) -> Browser {
    let mut browser = Browser::at(&sidecar.console);
    browser.csrf = try_sign_in(&browser, link, user)
        .says(200, "Sign out")
        .field("csrf");
    browser
}

fn refreshes(mas: &Mas) -> usize {
    let calls = mas.mock.seen("/oauth2/token");
    let is_refresh = |call: &&Message| call.body.starts_with(b"grant_type=refresh_token");
    calls.iter().filter(is_refresh).count()
}

#[test]
fn a_whole_case_is_handled_by_a_moderator_and_an_admin() {
    let (server, moderator) = (under_mas(), under_mas().user());
    let (synapse, mas) = (&server.synapse, server.synapse.mas());
    let more = format!("[notices]\nappeals = true\n{}", mas.admin_settings());
    let sidecar = server.another(&with_console(&moderator, &more));
    let incident = Incident::on(server, &sidecar);
    let (accused, id) = (&incident.accused, report(&sidecar, &incident, "abuse"));
    let case = ("id", id.as_str());

    let page = Browser::at(&sidecar.console).get("/sign-in");
    page.says(200, "Sign in as a moderator")
        .says(200, "Sign in as a server admin");
    assert!(!page.html.contains("name=\"password\""));
    let staff = signed_in(&sidecar, AS_MODERATOR, &moderator);
    assert_eq!(mas.client_sessions(&moderator), [API_SCOPE]);
    staff
        .get(&format!("/report?id={id}&show=1"))
        .says(200, "offensive");
    let question = [case, ("message", "We are looking into it.")];
    staff
        .submit("/report/reply", &question)
        .says(200, "has been sent");
    staff.post("/report/redact", &[case]).says(403, "no power");
    staff
        .post("/report/suspend", &[case, ("on", "1")])
        .says(403, "Only a server admin");

    let person = synapse.register(&unique("admin"), true);
    let admin = signed_in(&sidecar, AS_ADMIN, &person);
    admin
        .submit("/report/redact", &[case])
        .says(200, &format!("in the name of {}", accused.id));
    assert!(!synapse.timeline(&incident.room).has("offensive"));
    let suspension = [
        case,
        ("on", "1"),
        ("message", "You are suspended."),
        ("once", "1"),
    ];
    admin
        .submit("/report/suspend", &suspension)
        .says(200, "is suspended");
    sidecar.wait_for_jobs();
    let notice = sidecar.run(&["notice", "list"])[0]["room_id"].text();
    accused.say(&notice, "It was a misunderstanding.");
    let room = ("room", notice.as_str());
    staff
        .get(&format!("/notice?room={}", encode(&notice)))
        .says(200, "misunderstanding");
    staff
        .submit("/notice/reply", &[room, ("message", "Agreed.")])
        .says(200, "has been sent");
    admin
        .submit("/notice/unsuspend", &[room])
        .says(200, "has ended");
    staff
        .submit("/notice/release", &[room])
        .says(200, "is released");
    accused.leave(&notice).ok();

    admin
        .submit("/report/lock", &[case, ("on", "1")])
        .says(200, "Unlock the account");
    assert!(mas.is_locked(accused));
    // The page goes by MAS, and not by Synapse's copy.
    synapse.admin_put(
        &format!("v2/users/{}", accused.id),
        json!({ "locked": false }),
    );
    admin
        .get(&format!("/report?id={id}"))
        .says(200, "Unlock the account");
    assert_eq!(accused.try_send(&incident.room, text("again")).status, 401);
    staff
        .submit("/report/close", &[case, ("decision", "resolved")])
        .says(200, "resolved");
    assert!(sidecar.run(&["audit", "--limit", "100"]).has(&person.id));

    staff.post("/sign-out", &[]).redirect();
    assert!(!staff.is_signed_in() && mas.client_sessions(&moderator).is_empty());
    assert!(!sidecar.log().contains("mat_") && !sidecar.log().contains("mar_"));
}

#[test]
fn a_moderator_redacts_with_their_own_power_and_a_lock_is_refused_without_the_admin_api() {
    let (server, moderator) = (under_mas(), under_mas().user());
    let sidecar = server.another(&with_console(&moderator, ""));
    let incident = Incident::on(server, &sidecar);
    moderator.join(&incident.room).ok();
    incident.owner.set_level(&incident.room, &moderator, 50);
    let id = report(&sidecar, &incident, "abuse");
    let case = ("id", id.as_str());

    let redacted = signed_in(&sidecar, AS_MODERATOR, &moderator).submit("/report/redact", &[case]);
    redacted.says(200, &format!("in the name of {}", moderator.id));
    let admin = signed_in(&sidecar, AS_ADMIN, &server.admin);
    let page = admin.get(&format!("/report?id={id}"));
    assert!(
        !page
            .says(200, "mas.admin_url")
            .html
            .contains("/report/lock")
    );
    admin
        .post("/report/lock", &[case, ("on", "1")])
        .says(403, "mas-cli manage lock-user");
    assert!(!server.synapse.account_is(&incident.accused, "locked"));
}

#[test]
fn only_staff_get_in_and_only_in_the_browser_that_began() {
    let (server, [moderator, user]) = (under_mas(), under_mas().users());
    let mas = server.synapse.mas();
    let sidecar = server.another(&with_console(&moderator, ""));
    let browser = || Browser::at(&sidecar.console);

    try_sign_in(&browser(), AS_MODERATOR, &user).says(200, "not a moderator");
    assert!(mas.client_sessions(&user).is_empty());
    assert_eq!(visit_mas(&browser(), AS_ADMIN, &moderator).status, 403);

    let (own, other) = (browser(), browser());
    let link = format!("{AS_MODERATOR}?next={}", encode("/reports?status=all"));
    let back = way_back(&visit_mas(&own, &link, &moderator));
    let others = way_back(&visit_mas(&other, AS_MODERATOR, &user));
    let (code, state) = (
        back.split_once("&state").unwrap().0,
        others.split_once("&state").unwrap().1,
    );
    let unused = way_back(&visit_mas(&own, AS_MODERATOR, &moderator));
    let stolen = format!("{}&state{state}", unused.split_once("&state").unwrap().0);
    for (path, words) in [
        (back.as_str(), "not begun in this browser"),
        (code, "not begun in this browser"),
        // A code that has been seen is worth nothing without its own browser's verifier.
        (&stolen, "has expired"),
        (
            &format!("/sign-in/mas/return?error=access_denied&state{state}"),
            "cancelled",
        ),
    ] {
        other.get(&other.get(path).redirect()).says(200, words);
        assert!(!other.is_signed_in());
    }
    assert_eq!(own.get(&back).redirect(), "/reports?status=all");
    assert!(own.is_signed_in());

    let elsewhere = browser();
    let link = format!("{AS_MODERATOR}?next={}", encode("//evil.example"));
    let back = way_back(&visit_mas(&elsewhere, &link, &moderator));
    assert_eq!(elsewhere.get(&back).redirect(), "/");
}

#[test]
fn it_registers_for_https_and_for_loopback_and_can_be_given_a_client() {
    let (server, moderator) = (under_mas(), under_mas().user());
    let sidecar = server.another(&with_console(&moderator, ""));
    let at = |scheme: &str, host: &str| {
        let mut browser = Browser::at(&sidecar.console);
        browser.headers = vec![
            ("host", host.to_owned()),
            ("x-forwarded-for", "192.0.2.1".to_owned()),
            ("x-forwarded-proto", scheme.to_owned()),
        ];
        browser
    };
    for (scheme, host) in [("https", "console.example.org"), ("http", "localhost:9999")] {
        try_sign_in(&at(scheme, host), AS_MODERATOR, &moderator).says(200, "Sign out");
    }
    let registrations = || {
        let all = server.synapse.mas().mock.seen("/oauth2/registration");
        all.iter()
            .filter(|it| it.json().has("console.example.org"))
            .count()
    };
    at("https", "console.example.org")
        .get(AS_MODERATOR)
        .redirect();
    assert_eq!(registrations(), 1);

    let plain = at("http", "console.internal");
    plain
        .get(&plain.get(AS_MODERATOR).redirect())
        .says(200, "mas.console_client_id");
    // Made-up hosts cost MAS ten calls a minute, and keep nobody out.
    for number in 0..50 {
        at("https", &format!("made-up{number}.example.org"))
            .get(AS_MODERATOR)
            .redirect();
    }
    let all = server.synapse.mas().mock.seen("/oauth2/registration");
    assert!(all.iter().filter(|it| it.json().has("made-up")).count() <= 20);
    let known = at("https", "console.example.org");
    try_sign_in(&known, AS_MODERATOR, &moderator).says(200, "Sign out");

    let listed = format!("[mas]\nconsole_client_id = '{LISTED_CLIENT}'");
    sidecar.reload(&with_console(&moderator, &listed));
    try_sign_in(&plain, AS_MODERATOR, &moderator).says(200, "Sign out");
}

#[test]
fn a_session_outlasts_its_tokens_on_every_replica_until_mas_ends_it() {
    let synapse = Synapse::start_under_mas(json!({}));
    let (mas, moderator) = (synapse.mas(), synapse.register("moderator", false));
    let store = format!("[store]\nurl = '{}'", Postgres::shared().database());
    let settings = with_console(&moderator, &store);
    let replicas = [(); 2].map(|()| Sidecar::start(&synapse, &settings));
    let browser = signed_in(&replicas[0], AS_MODERATOR, &moderator);
    let outlast_the_token = || sleep(TOKEN_LIFETIME + Duration::from_millis(200));

    outlast_the_token();
    let before = refreshes(mas);
    in_parallel(0..8, |number| {
        let tab = browser.copy_at(&replicas[number % 2].console);
        assert!(tab.is_signed_in());
    });
    assert_eq!(refreshes(mas), before + 1);

    // An outage of MAS's ends no session.
    mas.set_down(true);
    outlast_the_token();
    browser.get("/").says(503, "Matrix Authentication Service");
    mas.set_down(false);
    replicas[0].restart();
    assert!(browser.is_signed_in());

    mas.end_client_sessions(&moderator);
    until("the session to end", || !browser.is_signed_in());
}

#[test]
fn a_bridges_own_message_is_redacted_by_the_rooms_moderator() {
    let (server, [moderator, owner]) = (under_mas(), under_mas().users());
    let sidecar = server.another(&with_console(&moderator, ""));
    let mut bridge = sidecar.nobody().with_token("bridge");
    bridge.id = format!("@bridge:{}", server.synapse.name);
    let incident = Incident::among(owner, server.user().via(&sidecar), bridge);
    let id = report(&sidecar, &incident, "abuse");
    let redacted =
        signed_in(&sidecar, AS_ADMIN, &server.admin).submit("/report/redact", &[("id", &id)]);
    redacted.says(200, &format!("in the name of {}", incident.owner.id));
}
