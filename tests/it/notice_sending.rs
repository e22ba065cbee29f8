//! `astrocyte notice`

pub mod answering;
pub mod arriving;
mod broadcasts;

use std::collections::BTreeMap;

use crate::harness::*;

/// Sends the user a notice that says "Hello", and returns their row of the results.
#[track_caller]
pub fn send(sidecar: &Sidecar, user: &User, more: &[&str]) -> Value {
    let command = [&["notice", "send", "--to", &user.id, "-m", "Hello"], more].concat();
    sidecar.run(&command)[0].take()
}

/// The rooms that Synapse has the user as joined to.
fn joined(user: &User) -> Vec<String> {
    let reply = user.direct().get("/joined_rooms").ok();
    reply["joined_rooms"]
        .list()
        .iter()
        .map(Value::text)
        .collect()
}

fn file_with(bytes: impl AsRef<[u8]>) -> String {
    let file = folder("list").join("list.csv");
    std::fs::write(&file, bytes).unwrap();
    file.to_str().unwrap().to_owned()
}

#[test]
pub fn a_notice_is_sent_answered_listed_shown_and_released() {
    let (server, user) = (home(), home().user());
    let mut send = server.sidecar.command(&[
        "notice",
        "send",
        "--to",
        user.localpart(),
        "--replyable",
        "--name",
        "Your report",
        "-m",
        "**Thanks** <b>&",
    ]);
    assert!(printed(&send.output().unwrap()).contains("not encrypted"));
    let room = &joined(&user)[0];
    let message = timeline(&user.sync(), room).find("type", "m.room.message")["content"].clone();
    assert_eq!(
        [
            &message["msgtype"],
            &message["body"],
            &message["formatted_body"]
        ],
        [
            "m.text",
            "**Thanks** <b>&",
            "<p><strong>Thanks</strong> &lt;b&gt;&amp;</p>"
        ]
    );
    let reply = "I appeal\n\u{1b}[2J\u{9b}\u{202e}";
    user.say(room, reply);

    let listed = &server.sidecar.run(&["notice", "list", "--user", &user.id])[0];
    let by_localpart = server
        .sidecar
        .run(&["notice", "list", "--user", user.localpart()]);
    assert_eq!(by_localpart[0]["room_id"], listed["room_id"]);
    assert_eq!(
        json!([
            listed["room_id"],
            listed["name"],
            listed["membership"],
            listed["released"]
        ]),
        json!([room, "Your report", "join", false])
    );
    assert_eq!(
        server.sidecar.run(&["notice", "show", room])["messages"].find("sender", &user.id)["body"],
        reply
    );
    for format in [
        &["notice", "show", room][..],
        &["notice", "show", room, "--json"],
    ] {
        let shown = succeed(&mut server.sidecar.command(format));
        assert!(
            shown.contains("I appeal") && !shown.contains(['\u{1b}', '\u{9b}', '\u{202e}']),
            "{shown}"
        );
    }

    user.leave(room).refused(403, CANNOT_LEAVE);
    assert_eq!(
        server.sidecar.run(&["notice", "release", room])["released"],
        true
    );
    user.leave(room).ok();
    assert_eq!(
        server
            .sidecar
            .run(&["audit", room])
            .find("action", "notice.release")["actor"],
        "cli:operator"
    );
    assert!(
        fail(
            &mut server
                .sidecar
                .command(&["notice", "release", &user.room_with(&[])])
        )
        .contains("not a server notice")
    );
}

#[test]
fn a_notice_is_read_only_by_default_and_can_be_leavable_at_once() {
    let (server, user) = (home(), home().user());
    let room = server.sidecar.run(&[
        "notice",
        "send",
        "--to",
        &user.id,
        "--leavable",
        "--message-file",
        &file_with("\u{feff}One\r\nTwo\r\n"),
    ])[0]["room_id"]
        .text();
    user.join(&room).ok();
    assert_eq!(
        timeline(&user.sync(), &room).find("type", "m.room.message")["content"]["body"],
        "One\nTwo"
    );
    user.try_send(&room, text("reply")).forbidden();
    user.leave(&room).ok();
}

#[test]
fn the_same_notice_goes_out_anew_only_with_again_or_after_a_week() {
    let (tap, user) = (Tap::before(&home().synapse), home().user());
    let sidecar = tap.sidecar(&home().synapse, "");
    let once = ["notice", "send", "--to", &user.id, "-m", "Back at ten."];
    let again = [&once[..], &["--again"]].concat();
    let send = |command: &[&str]| sidecar.run(command)[0]["room_id"].text();
    let first = send(&once);
    assert_eq!(send(&once), first);

    // With the server down, nobody finishes a run that is killed.
    sidecar.kill();
    tap.set(Trap::After, &["/send/"]);
    let killed = Process::spawn(
        &mut sidecar.command(&again),
        &sidecar.folder.join("send.log"),
    );
    tap.wait_until_caught(1);
    drop(killed);
    tap.open();
    let second = send(&again);
    assert_eq!(send(&once), second);
    assert_eq!(joined(&user).len(), 2);

    let store = format!("sqlite://{}/astrocyte.db", sidecar.folder.display());
    // Jobs are forgotten after a week, and their deliveries later.
    assert!(execute(&store, "DELETE FROM jobs"));
    assert!(![first, second].contains(&send(&once)));
    assert_eq!(joined(&user).len(), 3);
}

#[test]
fn release_works_on_a_notice_that_another_sender_made() {
    let user = home().user();
    let room = home().notice_to(&user);
    home().sidecar.run(&["notice", "release", &room]);
    user.leave(&room).ok();
}

#[test]
fn a_list_is_read_as_people_save_it_and_a_bad_line_stops_everything() {
    let (sidecar, [ann, bo]) = (&home().sidecar, home().users());
    let list = format!(
        "\u{feff}Matrix ID\r\n\r\n{}\r\n {} \r\n{}\r\n",
        ann.id,
        bo.localpart().to_uppercase(),
        ann.localpart()
    );
    let utf16: Vec<_> = list.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [list.as_bytes(), &utf16] {
        assert_eq!(
            sidecar.run(&[
                "notice",
                "send",
                "--to-file",
                &file_with(bytes),
                "-m",
                "Hello",
                "--dry-run"
            ])["recipients"],
            json!([ann.id, bo.id])
        );
    }
    let bad = file_with(format!(
        "{}\n\n@someone:elsewhere.test\nnobody-here\n",
        ann.id
    ));
    let problems =
        fail(&mut sidecar.command(&["notice", "send", "--to-file", &bad, "-m", "Hello"]));
    assert!(
        problems.contains("list.csv:3: \"@someone:elsewhere.test\" is not on")
            && problems.contains("list.csv:4: \"nobody-here\" has no active account"),
        "{problems}"
    );
    assert!(joined(&ann).is_empty() && ann.direct().sync()["rooms"]["invite"].is_null());
}

#[test]
fn a_table_gives_the_users_that_it_names_or_asks_for_the_column() {
    let (sidecar, [alice, bob, bob2, moderator]) = (&home().sidecar, home().users());
    let ([a, b, b2], m) = ([&alice, &bob, &bob2].map(User::localpart), &moderator.id);
    let send = |list: &str, more: &[&str]| {
        let mut command =
            sidecar.command(&["notice", "send", "-m", "Hello", "--dry-run", "--json"]);
        command.args(["--to-file", &file_with(list)]).args(more);
        command
    };
    let recipients = |list: &str, more: &[&str]| {
        serde_json::from_str::<Value>(&succeed(&mut send(list, more))).unwrap()["recipients"]
            .clone()
    };
    for (list, meant) in [
        (format!("user_id,reported_by\n{a},{m}\n"), &alice),
        (format!("Name,Login\n{},{b2}\n", b.to_uppercase()), &bob2),
        (
            format!("room,user_id\n#general:example.org,{}\n", alice.id),
            &alice,
        ),
    ] {
        assert_eq!(recipients(&list, &[]), json!([meant.id]), "{list}");
    }
    let roles = format!("{a},user\n{b},{}\n", moderator.localpart());
    let refusal = fail(&mut send(&roles, &[]));
    assert!(
        refusal.contains("list.csv:1:") && refusal.contains("--column"),
        "{refusal}"
    );
    assert_eq!(
        recipients(&roles, &["--column", "1"]),
        json!([alice.id, bob.id])
    );
    assert_eq!(
        recipients(&format!("user_id,Told\n{a},{m}\n"), &["--column", "told"]),
        json!([m])
    );
    assert!(fail(&mut send(&roles, &["--column", "login"])).contains("no column has the heading"));
}

#[test]
fn a_broadcast_waits_out_synapses_rate_limits() {
    let server = rate_limited();
    let (tap, users) = (Tap::before(&server.synapse), server.users::<2>());
    let sidecar = tap.sidecar(&server.synapse, "");
    let list = file_with(
        users
            .iter()
            .map(|user| format!("{}\n", user.id))
            .collect::<String>(),
    );
    let room = sidecar.service.room_with(&[]);
    until("the service account's allowance to be used up", || {
        sidecar.service.try_send(&room, text("filler")).status == 429
    });
    let results = sidecar.run(&["notice", "send", "--to-file", &list, "-m", "Hello"]);
    // Each recipient takes six writes.
    assert!(
        tap.mock.seen("PUT ").len() + tap.mock.seen("POST ").len() > 12,
        "nothing had to be repeated"
    );
    for user in &users {
        assert_eq!(
            joined(user),
            [results.find("user_id", &user.id)["room_id"].text()]
        );
    }
}

#[test]
fn a_recipient_whom_synapse_refuses_is_reported_and_holds_up_nobody() {
    let (server, user) = (home(), home().user());
    let tap = Tap::before(&server.synapse);
    let sidecar = tap.sidecar(&server.synapse, "");
    let other = server.user();
    tap.set(Trap::Refuse, &["m%2Eroom%2Emember", other.localpart()]);
    let output = sidecar
        .command(&[
            "notice", "send", "--to", &other.id, "--to", &user.id, "-m", "Hello", "--json",
        ])
        .output()
        .unwrap();
    let results: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(
        [
            &results.find("user_id", &other.id)["result"],
            &results.find("user_id", &user.id)["result"]
        ],
        ["failed", "sent"]
    );
    assert_eq!(output.status.code(), Some(1));
}

#[test]
fn a_broadcast_to_300_users_killed_twice_gives_each_exactly_one_notice() {
    let synapse = Synapse::start(json!({}));
    let users: Vec<_> = (0..300)
        .map(|index| synapse.register(&format!("user{index:03}"), false))
        .collect();
    let gone = synapse.register("gone", false);
    User::nobody(&synapse.url)
        .post("/register?kind=guest", json!({}))
        .ok();
    let bridged = json!({ "type": "m.login.application_service", "username": "bridged", "inhibit_login": true });
    gone.with_token("bridge").post("/register", bridged).ok();
    let tap = Tap::before(&synapse);
    let sidecar = Sidecar::configure(&tap.mock.url, synapse.root().clone(), "");
    synapse
        .root()
        .post(
            &format!("/_synapse/admin/v1/deactivate/{}", gone.id),
            json!({}),
        )
        .ok();
    let arguments = ["notice", "send", "--all", "-m", "Maintenance tonight"];

    // The server makes the store.
    sidecar.boot();
    sidecar.stop();

    // First the command dies, just as Synapse has made rooms that it never hears of.
    let command = Process::spawn(
        &mut sidecar.command(&arguments),
        &sidecar.folder.join("command"),
    );
    until("some notices", || {
        tap.mock.seen("m%2Eroom%2Emember/").len() >= 20
    });
    tap.set(Trap::After, &["createRoom"]);
    tap.wait_until_caught(4);
    drop(command);
    // Then the server, which has taken over, dies just as Synapse has sent invites.
    tap.set(Trap::After, &["PUT", "m%2Eroom%2Emember/%40user05"]);
    sidecar.boot();
    tap.wait_until_caught(4);
    sidecar.kill();
    tap.open();

    let results = sidecar.run(&arguments);
    let rooms: BTreeMap<_, _> = results
        .list()
        .iter()
        .map(|result| (result["user_id"].text(), result["room_id"].text()))
        .collect();
    assert!(rooms.keys().eq(users.iter().map(|user| &user.id)));
    // Running it once more sends nothing.
    assert_eq!(sidecar.run(&arguments), results);
    assert_eq!(
        synapse.admin_get("v1/rooms?limit=1").ok()["total_rooms"],
        300
    );
    for user in &users {
        let events = synapse.timeline(&rooms[&user.id]);
        let count = |key: &str, value: &str| {
            events
                .list()
                .iter()
                .filter(|event| event[key] == value)
                .count()
        };
        assert_eq!(
            [
                count("type", "m.room.message"),
                count("state_key", &user.id)
            ],
            // The invite and the join.
            [1, 2],
            "{}",
            user.id
        );
    }
}
