//! What each role may do, on every route of the table.

use super::{
    browser::{Browser, console_devices},
    scene::{Route, Scene, report, routes, with_console},
};
use crate::{harness::*, reports::Incident};

/// The routes that need no admin. Any other in the table is tried as one that does.
const FOR_ANYONE: [&str; 9] = [
    "/console.css",
    "/console.js",
    "/icon.svg",
    "/sign-in",
    "/sign-in/sso",
    "/sign-in/return",
    "/sign-in/mas",
    "/sign-in/mas/return",
    "/sign-out",
];
const FOR_STAFF: [&str; 11] = [
    "/",
    "/reports",
    "/report",
    "/report/media",
    "/report/close",
    "/report/reopen",
    "/report/reply",
    "/report/redact",
    "/notice",
    "/notice/reply",
    "/notice/release",
];

fn is_for_staff(route: &Route) -> bool {
    FOR_STAFF.contains(&route.path.as_str())
}

fn guarded_routes() -> Vec<Route> {
    let mut routes = routes();
    routes.retain(|route| !FOR_ANYONE.contains(&route.path.as_str()));
    assert!(routes.len() > 25);
    routes
}

#[test]
fn the_table_gives_each_route_the_role_that_the_tests_expect() {
    for route in routes() {
        let expected = match () {
            () if FOR_ANYONE.contains(&route.path.as_str()) => "anyone",
            () if is_for_staff(&route) => "staff",
            () => "admin",
        };
        assert_eq!(route.role, expected, "{route:?}");
    }
}

#[test]
fn every_route_refuses_who_may_not_use_it_and_serves_who_may() {
    let scene = Scene::with_text("plain");
    let (synapse, sidecar) = (&home().synapse, &scene.sidecar);
    let Incident { accused, room, .. } = &scene.incident;
    let [admin, moderator, staff] =
        [&scene.admin, &scene.moderator, &scene.staff].map(|user| Browser::of(user, sidecar));
    let signed_out = Browser::of(&scene.admin, sidecar);
    let stale = signed_out.copy_at(&sidecar.console);
    signed_out.post("/sign-out", &[]).redirect();
    let before = scene.audit();

    for route in &guarded_routes() {
        let is_post = route.method == "POST";
        for (stranger, status) in [
            (Browser::at(&sidecar.console), 403),
            (stale.copy_at(&sidecar.console), 401),
        ] {
            let page = scene.visit(&stranger, route);
            if is_post {
                assert_eq!(page.status, status, "{route:?}");
            } else {
                assert!(page.redirect().starts_with("/sign-in"), "{route:?}");
            }
        }
        if !is_for_staff(route) {
            for browser in [&moderator, &staff] {
                scene.visit(browser, route).says(403, "Only a server admin");
            }
        }
        if is_post {
            assert_forgeries_are_refused(&scene, route, &admin, &moderator.csrf);
        }
    }
    assert_eq!(scene.audit(), before);
    assert!(!synapse.account_is(accused, "suspended") && !synapse.account_is(accused, "locked"));
    assert!(synapse.knows(room) && !synapse.is_blocked(room));

    for route in &guarded_routes() {
        let mut allowed = vec![if is_for_staff(route) {
            &moderator
        } else {
            &admin
        }];
        if is_for_staff(route) && route.method == "GET" {
            allowed.extend([&staff, &admin]);
        }
        for browser in allowed {
            let page = scene.visit(browser, route);
            match (route.method.as_str(), route.path.as_str()) {
                ("GET", _) => page.says(200, ""),
                (_, "/broadcast/cancel") => page.says(400, "finished"),
                (_, "/notices/new") => page.says(200, "Send to 1 person"),
                _ => page.says(303, ""),
            };
        }
        sidecar.wait_for_jobs();
    }
    assert!(synapse.account_is(accused, "locked") && !synapse.knows(room));
    let audit = scene.audit();
    for (action, user) in [
        ("report.redact", &scene.moderator),
        ("notice.release", &scene.moderator),
        ("account.suspend", &scene.admin),
        ("account.lock", &scene.admin),
        ("room.block", &scene.admin),
        ("suppression.undo", &scene.admin),
        ("suppression.trust", &scene.admin),
        ("policy.confirm", &scene.admin),
        ("audit.export", &scene.admin),
    ] {
        let is_entry = |entry: &Value| entry["action"] == action && entry["actor"] == user.id;
        assert!(audit.list().iter().any(is_entry), "{action}: {audit}");
    }
}

/// An admin's browser is made to send the form, by a page that is not the console's.
fn assert_forgeries_are_refused(scene: &Scene, route: &Route, admin: &Browser, other_token: &str) {
    let with_token = |token| {
        let fields = [scene.fields(route), vec![("csrf", token)]].concat();
        admin.form(&route.path, &fields)
    };
    for request in [
        with_token(""),
        with_token(other_token),
        with_token(&admin.csrf).header("origin", "http://127.0.0.1:1"),
        with_token(&admin.csrf).header("origin", "null"),
        with_token(&admin.csrf).header("sec-fetch-site", "same-site"),
        with_token(&admin.csrf).header("sec-fetch-site", "cross-site"),
    ] {
        admin.send(request).says(403, "nothing was done");
    }
    if route.path != "/notices/new" && route.path != "/room/delete" {
        let as_link = format!("{}?csrf={}", route.path, admin.csrf);
        admin.get(&as_link).says(404, "no such page");
    }
}

#[test]
fn a_demoted_admin_is_refused_on_every_route_at_once() {
    let server = home();
    let sidecar = server.another(CONSOLE_ON);
    let admin = server.synapse.register(&unique("admin"), true);
    let set_admin = |is_admin: bool| {
        let path = format!("v1/users/{}/admin", admin.id);
        server
            .synapse
            .admin_put(&path, json!({ "admin": is_admin }));
    };
    for route in guarded_routes() {
        set_admin(true);
        let browser = Browser::of(&admin, &sidecar);
        set_admin(false);
        if route.method == "POST" {
            let page = browser.post(&route.path, &[("message", "my words")]);
            page.says(401, "neither an admin").says(401, "my words");
        } else {
            let location = browser.get(&route.path).redirect();
            browser.get(&location).says(200, "neither an admin");
        }
    }
    assert_eq!(console_devices(&server.synapse, &admin), 0);
}

#[test]
fn a_moderator_gets_neither_their_own_case_nor_more_power_than_they_have() {
    let server = home();
    let [moderator, owner, reporter, other] = server.users();
    let sidecar = server.another(&with_console(&moderator, ""));
    // The report needs a moderator who is not its subject.
    let both = crate::reports::moderated_by(&[&moderator, &other], "");
    sidecar.reload(&format!("{CONSOLE_ON}\n{both}"));
    let accused = moderator.via(&sidecar);
    let incident = Incident::among(owner.via(&sidecar), reporter.via(&sidecar), accused);
    let id = report(&sidecar, &incident, "rude");
    let (browser, colleague) = (
        Browser::of(&moderator, &sidecar),
        Browser::of(&other, &sidecar),
    );

    for list in [
        "/",
        "/reports",
        &format!("/reports?about={}", encode(&moderator.id)),
    ] {
        assert!(!browser.get(list).says(200, "").html.contains(&reporter.id));
        colleague.get(list).says(200, &reporter.id);
    }
    let fields = [
        ("id", &*id),
        ("decision", "dismissed"),
        ("all", "1"),
        ("message", "x"),
    ];
    for route in routes() {
        let page = match route.method.as_str() {
            _ if route.role != "staff" || route.path.split('/').nth(1) != Some("report") => {
                continue;
            }
            "GET" => browser.get(&format!("{}?id={}", route.path, encode(&id))),
            _ => browser.post(&route.path, &fields),
        };
        assert!(!page.says(404, "no such report").html.contains(&reporter.id));
    }
    assert_eq!(sidecar.run(&["report", "list"])[0]["status"], "open");

    // The colleague is not in the room, and the service account does not redact for them.
    assert_eq!(colleague.post("/report/redact", &fields).status, 403);
    assert!(server.synapse.timeline(&incident.room).has("offensive"));

    let sent = sidecar.run(&[
        "notice",
        "send",
        "--to",
        &moderator.id,
        "--replyable",
        "-m",
        "Stop.",
    ]);
    let notice = sent[0]["room_id"].text();
    let page = format!("/notice?room={}", encode(&notice));
    colleague.get(&page).says(403, "has not been answered");
    incident.accused.say(&notice, "Why?");
    until("the appeal", || colleague.get("/").html.contains("Replied"));
    colleague.get(&page).says(200, "Why?");
    assert!(!browser.get("/").html.contains("Replied"));
    browser.get(&page).says(403, "addressed to you");
    for action in ["/notice/reply", "/notice/release"] {
        let fields = [("room", &*notice), ("message", "Forgiven.")];
        browser.post(action, &fields).says(403, "addressed to you");
    }
    incident.accused.leave(&notice).refused(403, CANNOT_LEAVE);
}
