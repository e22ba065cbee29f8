//! Forms that must be sent once, confirmed, or given back whole.

use super::{
    browser::{Browser, Page},
    scene::Scene,
};
use crate::harness::*;

pub fn upload_list(browser: &Browser, file: &[u8]) -> Page {
    let mut body = Vec::new();
    for (name, value) in [("csrf", browser.csrf.as_str()), ("message", "Hello")] {
        let head = format!("--b\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n");
        body.extend(format!("{head}{value}\r\n").bytes());
    }
    body.extend(
        b"--b\r\nContent-Disposition: form-data; name=\"file\"; filename=\"a.csv\"\r\n\r\n",
    );
    body.extend([file, b"\r\n--b--\r\n"].concat());
    let request = http().post(format!("{}/notices/new", browser.base));
    let request = request.header("content-type", "multipart/form-data; boundary=b");
    browser.send(request.body(body))
}

#[test]
fn a_notice_is_sent_once_and_only_as_it_was_previewed() {
    let server = home();
    let sidecar = server.another(CONSOLE_ON);
    let browser = Browser::of(&server.admin, &sidecar);
    let [ann, ben] = server.users();

    let list = format!("\u{feff}user_id\r\n{}\r\n{}\r\n", ann.id, ben.id);
    let utf16: Vec<u8> = list.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let preview = upload_list(&browser, &utf16);
    let list = format!("user_id\n{}\n{}\n", ann.id, ben.id);
    preview
        .says(200, "Send to 2 people")
        .says(200, &format!("{list}</textarea>"));
    upload_list(&browser, b"nobody-here\n")
        .says(400, "Line 1")
        .says(400, ">Hello</textarea>");

    let (once, previewed) = (preview.field("once"), preview.field("previewed"));
    let typed = list.replace('\n', "\r\n");
    let send = |change: &[(&str, &str)]| {
        let fields = [
            ("recipients", typed.as_str()),
            ("message", "Hello"),
            ("step", "send"),
            ("once", &once),
            ("previewed", &previewed),
        ];
        browser.post("/notices/new", &[change, &fields].concat())
    };
    for change in [
        ("message", "Goodbye"),
        ("recipients", &ann.id),
        ("previewed", ""),
    ] {
        send(&[change]).says(200, "has changed since the last preview");
    }
    assert_eq!(sidecar.run(&["notice", "broadcasts"]), json!([]));

    let pages = in_parallel(0..3, |_| send(&[]).redirect());
    sidecar.wait_for_jobs();
    assert_eq!(pages, vec![send(&[]).redirect(); 3]);
    let page = browser.get(&pages[0]);
    assert!(
        !page
            .says(200, "Finished: sent to 2 of 2.")
            .html
            .contains("data-live")
    );
    for user in [ann, ben] {
        let rooms = user.get("/joined_rooms").ok();
        assert_eq!(rooms["joined_rooms"].list().len(), 1);
    }

    let mut wire = Wire::to(&sidecar.console[7..]);
    wire.write("POST /sign-in HTTP/1.1\r\nhost: x\r\ncontent-length: 300000\r\n\r\n");
    assert_eq!(wire.read().unwrap().second_word(), "413");
}

#[test]
fn a_room_is_found_by_alias_and_deleted_only_with_the_typed_word() {
    let server = home();
    let sidecar = server.another(CONSOLE_ON);
    let browser = Browser::of(&server.admin, &sidecar);
    let name = unique("alias");
    let room = server
        .user()
        .room_like(json!({ "room_alias_name": name }), &[]);
    let alias = format!("#{name}:{}", server.synapse.name);

    let look_up = |text: &str| browser.get(&format!("/room?room={}", encode(text)));
    look_up(&format!(" {alias} ")).says(200, &room);
    look_up("cats")
        .says(400, "neither a room ID")
        .says(400, "value=\"cats\"");
    look_up(&alias.replace('#', "#no")).says(404, "No room has that alias");

    let long = "x".repeat(501);
    let page = browser.post("/room/block", &[("room", &room), ("reason", &long)]);
    page.says(400, "at most 500").says(400, &long);
    assert!(!server.synapse.is_blocked(&room));
    let page = browser.submit("/room/block", &[("room", &room), ("reason", "Fraud")]);
    page.says(200, "The room is blocked.");
    assert!(server.synapse.is_blocked(&room));
    let list = browser.get("/rooms");
    list.says(200, "Fraud")
        .says(200, &format!("Blocked by <bdi>{}", server.admin.id));
    assert!(!list.html.contains("The room is blocked."));
    browser.post("/room/unblock", &[("room", &room)]).redirect();
    assert!(!server.synapse.is_blocked(&room));

    let delete = |word| {
        let fields = [
            ("room", &*room),
            ("reason", "Fraud"),
            ("block", "1"),
            ("confirm", word),
        ];
        browser.post("/room/delete", &fields)
    };
    delete("yes")
        .says(400, "Nothing was deleted")
        .says(400, ">Fraud</textarea>");
    assert!(server.synapse.knows(&room));
    let progress = delete("Delete ").redirect();
    until("the deletion", || {
        browser.get(&progress).html.contains("has been deleted")
    });
    assert!(!server.synapse.knows(&room) && server.synapse.is_blocked(&room));
}

#[test]
fn spam_is_explained_and_undone_and_a_lists_block_is_confirmed_and_named() {
    let scene = Scene::with_text("plain");
    let browser = Browser::of(&scene.admin, &scene.sidecar);
    let (accused, reporter, room) = (
        &scene.incident.accused,
        &scene.incident.reporter,
        &scene.incident.room,
    );
    let is_silenced = |event: &str| is_marked(timeline(&reporter.sync(), room), event);

    assert!(is_silenced(&scene.spam));
    let page = browser.get("/spam");
    page.says(200, "1 event silenced")
        .says(200, "<rect")
        .says(200, &accused.id);
    page.says(200, "31 mentions. The limit is 20.");
    let page = browser.submit("/spam/undo", &[("event", &page.field("event"))]);
    page.says(200, "1 verdict is undone.")
        .says(200, "Undone by");
    assert!(!is_silenced(&scene.spam));

    let sender = [("sender", accused.id.as_str())];
    browser.submit("/spam/trust", &sender).says(200, "Trusted");
    assert!(!is_silenced(&accused.send(room, mention(reporter, 30))));
    browser
        .submit("/spam/forget", &sender)
        .says(200, "No sender is trusted");
    let later = accused.send(room, mention(reporter, 30));
    assert!(is_silenced(&later));
    browser.post("/spam/undo", &sender).redirect();
    assert!(!is_silenced(&later));

    let page = browser.get("/spam/lists");
    page.says(200, "1 rule is set aside")
        .says(200, "1 block waits");
    let confirm =
        |seen: &str| browser.post("/spam/confirm", &[("list", &scene.list), ("seen", seen)]);
    confirm("other rooms").says(409, "have changed");
    assert!(!home().synapse.is_blocked(&scene.listed_room));
    let seen = page.field("seen");
    confirm(&seen).redirect();
    let named = format!("Blocked by the list <bdi>{}", scene.list);
    until("the list's block", || {
        browser.get("/rooms").html.contains(&named)
    });
    assert!(home().synapse.is_blocked(&scene.listed_room));
}
