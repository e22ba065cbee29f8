//! What users write stays text, on every page.

use super::{
    browser::{Browser, Page, form},
    scene::{Scene, report, routes, upload},
};
use crate::harness::*;

const HOSTILE: &str = "</textarea></title></bdi>\"'><script>x()</script><img src=x onerror=x()>\
    \u{202e}gnp.exe\u{2069} [a](javascript:x()) ![b](//127.0.0.1:1/b)";
/// How the direction mark in it is shown.
const MARK: &str = "<span class=\"mark\">U+202E</span>";
const ELEMENTS: &str = "!DOCTYPE html head meta title link script body header nav main section div \
    span p a img h1 h2 h3 ul ol li dl dt dd form input button label small textarea select option \
    fieldset legend details summary blockquote pre code strong bdi time progress table thead tbody \
    tr th td svg g rect line text figure figcaption caption";

/// Reads the page's tags. An escaped page has `<` and `>` nowhere else.
#[track_caller]
fn assert_inert(page: &Page) {
    let html = &page.html;
    let policy = page.header("content-security-policy");
    assert!(policy.starts_with("default-src 'none'") && !policy.contains("unsafe"));
    assert_eq!(page.header("x-content-type-options"), "nosniff");
    assert_eq!(page.header("cache-control"), "no-store");
    assert_eq!(html.matches("<script").count(), 1, "{html}");
    assert_eq!(
        html.matches("<bdi>").count(),
        html.matches("</bdi>").count()
    );
    let mut is_in_preview = false;
    for piece in html.split('<').skip(1) {
        let (tag, text) = piece.split_once('>').unwrap();
        let name = tag
            .trim_start_matches('/')
            .split([' ', '/'])
            .next()
            .unwrap();
        assert!(ELEMENTS.split_whitespace().any(|it| it == name), "{piece}");
        let parts: Vec<_> = tag.split('"').collect();
        assert!(parts.len() % 2 == 1, "{piece}");
        for pair in parts.chunks_exact(2) {
            let (attribute, value) = (pair[0].rsplit(' ').next().unwrap(), pair[1]);
            assert!(
                !attribute.starts_with("on") && attribute != "style=",
                "{piece}"
            );
            let is_local = value.starts_with(['/', '#']) && !value.starts_with("//");
            match attribute {
                "href=" => assert!(
                    is_local || value.starts_with("https://matrix.to/#/"),
                    "{piece}"
                ),
                "src=" => assert!(is_local && value.contains('?'), "{piece}"),
                "action=" => assert!(is_local, "{piece}"),
                _ => {}
            }
        }
        // What the person types themselves must come back, and be previewed, as it is.
        is_in_preview = tag == "div dir=\"auto\"" || is_in_preview && name != "div";
        let is_own = is_in_preview || name == "textarea";
        assert!(
            is_own || !text.contains(['\u{202e}', '\u{2069}']),
            "{piece}"
        );
    }
}

#[test]
fn hostile_text_is_inert_on_every_page() {
    let scene = Scene::with_text(HOSTILE);
    let browser = Browser::of(&scene.admin, &scene.sidecar);
    // A room's ID is its server's choice. It reaches the lists of blocks and of audit entries.
    let odd_room = "!<script>\u{202e}\"'=:x";
    let page = browser.submit("/room/block", &[("room", odd_room), ("reason", HOSTILE)]);
    assert_inert(page.says(200, MARK));

    let mut with_mark = Vec::new();
    for route in routes().iter().filter(|route| route.method == "GET") {
        let page = scene.visit(&browser, route);
        if page.header("content-type").starts_with("text/html") {
            assert_inert(page.says(200, ""));
            with_mark.extend(page.html.contains(MARK).then(|| route.path.clone()));
        }
        let names = [
            "id", "room", "about", "to", "q", "next", "sender", "event", "state",
        ];
        for names in [&names[..], &["after", "skip", "before"]] {
            let query = form(&Vec::from_iter(names.iter().map(|name| (*name, HOSTILE))));
            let page = browser.get(&format!("{}?{query}", route.path));
            if page.header("content-type").starts_with("text/html") {
                assert!(page.status < 500, "{route:?}: {}", page.html);
                assert_inert(&page);
            }
        }
    }
    for path in [
        "/report",
        "/notice",
        "/broadcast",
        "/broadcasts",
        "/rooms",
        "/room",
        "/spam/lists",
        "/audit",
    ] {
        assert!(
            with_mark.iter().any(|it| it == path),
            "{path} lacks the text"
        );
    }

    // Forms that fail, and so show again what was typed.
    let too_long = HOSTILE.repeat(700);
    let mut forms = routes();
    forms.retain(|route| route.method == "POST" && route.role != "anyone");
    for route in &forms {
        let mut fields = vec![
            ("confirm", HOSTILE),
            ("recipients", HOSTILE),
            ("column", HOSTILE),
        ];
        fields.extend([("message", too_long.as_str()), ("reason", &too_long)]);
        let ids = ["id", "room", "event", "sender"].map(|name| (name, HOSTILE));
        for fields in [
            [&fields[..], &scene.fields(route)].concat(),
            [&fields[..], &ids].concat(),
        ] {
            let mut page = browser.post(&route.path, &fields);
            if page.status == 303 {
                page = browser.get(&page.redirect());
            }
            assert!(page.status < 500, "{route:?}: {}", page.html);
            assert_inert(&page);
        }
    }
    let draft = [
        ("recipients", &*scene.staff.id),
        ("name", HOSTILE),
        ("message", HOSTILE),
    ];
    assert_inert(
        browser
            .post("/notices/new", &draft)
            .says(200, "Send to 1 person"),
    );
    let bad_list = [("recipients", HOSTILE), ("message", "Hello")];
    assert_inert(browser.post("/notices/new", &bad_list).says(400, "Line 1"));
    assert_inert(
        browser
            .sign_in(&[("user", HOSTILE), ("password", "x")])
            .says(403, "wrong"),
    );

    let csv = browser.get("/audit.csv");
    let rows: Vec<_> = csv::Reader::from_reader(csv.html.as_bytes())
        .into_records()
        .collect();
    assert_eq!(rows.len(), scene.audit().list().len());
    for cell in rows.iter().flat_map(|row| row.as_ref().unwrap()) {
        assert!(!cell.starts_with(['=', '+', '-', '@']) && !cell.contains('\u{202e}'));
    }
    csv.says(200, &format!("\"'{}\",\"room.block\"", scene.admin.id));
}

#[test]
fn reported_text_and_media_come_only_when_asked_for_and_only_images_are_shown() {
    let Scene {
        sidecar,
        moderator,
        mut incident,
        ..
    } = Scene::with_text("plain");
    let browser = Browser::of(&moderator, &sidecar);
    let svg = b"<svg xmlns='http://www.w3.org/2000/svg'><script>x()</script></svg>";
    for (claimed, file, served) in [
        ("text/html", &b"\x89PNG\r\n\x1a\n"[..], "image/png"),
        ("image/png", svg, "application/octet-stream"),
        ("image/svg+xml", svg, "application/octet-stream"),
        (
            "image/png",
            &vec![0; (20 << 20) + 1],
            "text/html; charset=utf-8",
        ),
    ] {
        let url = upload(&incident.accused, claimed, file);
        let content = json!({ "msgtype": "m.image", "body": "upsetting words", "url": url });
        incident.event = incident.accused.send(&incident.room, content);
        let id = encode(&report(&sidecar, &incident, "look"));

        let covered = browser.get(&format!("/report?id={id}"));
        covered.says(200, "Show the reported content");
        assert!(!covered.html.contains("upsetting words") && !covered.html.contains("/media"));
        let text = browser.get(&format!("/report?id={id}&show=1"));
        assert!(
            !text
                .says(200, "upsetting words")
                .html
                .contains("src=\"/report/media")
        );
        let whole = browser.get(&format!("/report?id={id}&show=1&media=1"));
        whole.says(200, "src=\"/report/media");

        let download = browser.get(&format!("/report/media?id={id}"));
        assert_eq!(download.header("content-type"), served);
        if served.starts_with("text/html") {
            download.says(403, "larger than 20 MiB");
            continue;
        }
        assert!(
            download
                .header("content-security-policy")
                .starts_with("sandbox;")
        );
        let is_saved = download
            .header("content-disposition")
            .starts_with("attachment");
        assert_eq!(is_saved, served != "image/png");
    }
}
