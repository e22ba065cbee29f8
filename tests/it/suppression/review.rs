//! What moderators see, undo and are told.

use super::{Chat, counts, crowd::is_invite_marked};
use crate::harness::*;

fn run(sidecar: &Sidecar, arguments: &[&str]) -> Value {
    sidecar.run(&[&["suppression"], arguments].concat())
}

fn error_of(sidecar: &Sidecar, arguments: &[&str]) -> String {
    fail(&mut sidecar.command(&[&["suppression"], arguments].concat()))
}

fn replicas(settings: &str) -> [Sidecar; 2] {
    let service = home().synapse.register(&unique("service"), true);
    let settings = format!(
        "[store]\nurl = '{}'\n{settings}",
        Postgres::shared().database()
    );
    [(); 2].map(|()| Sidecar::configure(&home().synapse.url, service.clone(), &settings).booted())
}

#[test]
fn what_was_silenced_is_listed_and_explained_and_its_text_is_not_stored() {
    let sidecar = home().another("[suppression]\nmax_invites = 1");
    let (chat, [one, two]) = (
        Chat::on(&sidecar),
        home().users().map(|user| user.via(&sidecar)),
    );
    let (spam, honest) = (
        [chat.spam(), chat.spam()],
        chat.sender.say(&chat.room, "hello"),
    );
    let room = chat
        .sender
        .create_room(json!({ "invite": [one.id, two.id] }));

    let rows = run(&sidecar, &["list", "--since", "1h"]);
    let summary = |row: &Value| json!([row["sender"], row["detector"], row["events"]]);
    assert_eq!(
        json!(rows.list().iter().map(summary).collect::<Vec<_>>()),
        json!([
            [chat.sender.id, "mentions", 2],
            [chat.sender.id, "invite_flood", 1]
        ])
    );
    assert_eq!(
        run(&sidecar, &["list", "--since", "2999-01-01T00:00:00Z"]),
        json!([])
    );
    let events = run(
        &sidecar,
        &["list", "--events", "--detector", "mentions", "--limit", "1"],
    );
    assert!(events.list().len() == 1 && events[0]["event_id"] == spam[1]);
    assert_eq!(
        run(&sidecar, &["explain", &spam[0]])["explanation"],
        "It counts as 21 mentions. The limit is 20."
    );
    assert!(error_of(&sidecar, &["explain", &honest]).contains("was not silenced"));
    assert!(error_of(&sidecar, &["undo", "name"]).contains("@name:example.org"));

    // A local invite is found by its real ID too, which Synapse never told the sidecar.
    let invite = home().synapse.state(&room).find("state_key", &two.id)["event_id"].text();
    let explained = run(&sidecar, &["explain", &invite]);
    assert_eq!(
        json!([explained["invitee"], explained["count"], explained["limit"]]),
        json!([two.id, 2, 1])
    );
    assert!(is_invite_marked(&two, &room));
    assert_eq!(run(&sidecar, &["undo", &invite])["undone"], 1);
    until("the marker to go", || !is_invite_marked(&two, &room));

    sidecar.stop();
    let file = sidecar.folder.join("astrocyte.db");
    let stored = String::from_utf8_lossy(&std::fs::read(&file).unwrap()).into_owned();
    assert!(stored.contains(&spam[0]) && !stored.contains("look "));
    let store = format!("sqlite:{}", file.display());
    let earlier_format = r#"INSERT INTO records VALUES ('verdict', '$old', '{"room":"!chat:x","at":1,"reason":"repeats","spared":[]}', 4102444800000)"#;
    assert!(execute(&store, earlier_format));
    assert!(run(&sidecar, &["list"]).find("last_event", "$old")["events"] == 1);
    assert!(run(&sidecar, &["explain", "$old"]).has("An earlier release"));
}

#[test]
fn an_undo_restores_the_counts_in_the_next_sync_on_every_replica() {
    let [one, two] = replicas("");
    let chat = Chat::on(&one);
    let Chat {
        sender,
        reader,
        room,
        ..
    } = &chat;
    let filter = reader
        .post(&format!("/user/{}/filter", reader.id), json!({}))
        .ok()["filter_id"]
        .text();
    let next_sync = |sidecar: &Sidecar, earlier: &Value| {
        let path = format!(
            "/sync?filter={filter}&since={}",
            earlier["next_batch"].text()
        );
        reader.via(sidecar).get(&path).ok()
    };
    let mut sync = reader.sync();
    let spam = [chat.spam(), chat.spam(), chat.spam()];
    sync = next_sync(&one, &sync);
    assert_eq!(counts(&sync, room), [0, 0]);

    assert_eq!(run(&one, &["undo", &spam[0]])["undone"], 1);
    for replica in [&two, &one] {
        assert_eq!(counts(&next_sync(replica, &sync), room), [1, 1]);
    }
    sync = next_sync(&one, &sync);
    until("syncs to leave the room out again", || {
        sync = next_sync(&one, &sync);
        sync["rooms"]["join"].get(room).is_none()
    });
    chat.owner.say(room, "real");
    sync = next_sync(&one, &sync);
    assert_eq!(counts(&sync, room), [2, 1]);
    assert_eq!(chat.marks(&reader.via(&two), &spam), [false, true, true]);

    assert_eq!(run(&two, &["undo", &sender.id])["undone"], 2);
    one.restart();
    assert_eq!(counts(&next_sync(&one, &sync), room), [4, 3]);
    assert_eq!(chat.marks(reader, &spam), [false; 3]);
    assert_eq!(run(&one, &["undo", &spam[1]])["undone"], 0);
    assert_eq!(
        run(&one, &["explain", &spam[1]])["undone_by"],
        "cli:operator"
    );
    assert_eq!(one.run(&["audit", "suppression.undo"]).list().len(), 2);
}

#[test]
fn counts_that_are_slow_to_read_after_an_undo_come_with_a_later_sync() {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(&home().synapse, IMPATIENT);
    let chat = Chat::on(&sidecar);
    let spam = [chat.spam()];
    until("the marker", || chat.marks(&chat.reader, &spam) == [true]);
    let mut sync = chat.reader.sync();
    run(&sidecar, &["undo", &spam[0]]);
    tap.set(Trap::Before, &["set_presence"]);
    sync = chat.reader.sync_since(&sync);
    assert!(sync["rooms"]["join"].get(&chat.room).is_none());
    tap.wait_until_caught(1);
    tap.open();
    until("the counts", || {
        sync = chat.reader.sync_since(&sync);
        sync["rooms"]["join"].get(&chat.room).is_some()
    });
    assert_eq!(counts(&sync, &chat.room), [1, 1]);
}

#[test]
fn senders_are_listed_and_trusted_without_editing_the_file() {
    let sidecar = home().another("[suppression]\ntrusted_senders = ['@bot:*']");
    let chat = Chat::on(&sidecar);
    let (sender, server) = (chat.sender.id.as_str(), home().synapse.name.as_str());
    let hello = || chat.sender.say(&chat.room, &unique("hello"));
    let is_silent = |event: String| chat.marks(&chat.reader, &[event])[0];

    run(&sidecar, &["list-sender", server]);
    until("the listing", || is_silent(hello()));
    let explained = run(&sidecar, &["explain", &hello()]);
    assert_eq!(
        [&explained["list"], &explained["rule"]],
        ["the stored list", server]
    );
    run(&sidecar, &["trust", sender]);
    sidecar.restart();
    assert!(!is_silent(chat.spam()));
    let entries = run(&sidecar, &["senders"]);
    assert_eq!(entries.find("pattern", sender)["standing"], "trusted");
    assert_eq!(entries.find("pattern", server)["by"], "cli:operator");
    assert_eq!(entries.find("pattern", "@bot:*")["source"], "file");

    assert!(error_of(&sidecar, &["untrust", "@bot:*"]).contains("configuration file"));
    assert!(error_of(&sidecar, &["list-sender", "*"]).contains("everyone"));
    run(&sidecar, &["unlist-sender", server]);
    run(&sidecar, &["untrust", sender]);
    until("the trust to end", || is_silent(chat.spam()));
    assert!(!is_silent(hello()));
    let audit = sidecar.run(&["audit", "cli:operator"]);
    let actions: Vec<_> = audit
        .list()
        .iter()
        .map(|entry| entry["action"].text())
        .collect();
    assert_eq!(
        actions,
        [
            "suppression.list",
            "suppression.trust",
            "suppression.unlist",
            "suppression.untrust"
        ]
    );
}

#[test]
fn replicas_count_together_and_tell_of_a_wave_once() {
    let moderator = home().user().direct();
    let [one, two] = replicas(&format!(
        "[suppression]\nmax_invites = 1\nmax_new_accounts_per_link = 1\nwave_size = 3\n[reports]\nmoderators = ['{}']",
        moderator.id
    ));
    let chat = Chat::on(&one);
    let link = |user: &User| user.say(&chat.room, "Free coins at spam.example");
    let [first, second, newcomer] = home().users().map(|user| user.via(&two));
    newcomer.join(&chat.room).ok();
    link(&chat.sender);
    let room = chat.sender.create_room(json!({ "invite": [first.id] }));
    // A command waits for the servers to catch up.
    run(&one, &["trust", "@nobody:x"]);
    chat.sender.via(&two).invite(&room, &second).ok();
    assert!(is_invite_marked(&second, &room));
    let copy = [link(&newcomer.via(&two))];
    assert_eq!(chat.marks(&chat.reader.via(&two), &copy), [true]);

    let announcements = || {
        one.log().matches("a wave of spam has begun").count()
            + two.log().matches("a wave of spam has begun").count()
    };
    // Each replica looks for a wave every five seconds.
    let let_them_look = || std::thread::sleep(std::time::Duration::from_secs(7));
    let_them_look();
    assert_eq!(announcements(), 0);
    chat.spam();
    until("the notice", || {
        moderator.sync().has("A wave of spam has begun")
    });
    assert!(moderator.sync().has(&newcomer.id));
    one.wait_for_jobs();
    one.restart();
    for _ in 0..3 {
        chat.spam();
    }
    let_them_look();
    one.wait_for_jobs();
    let sync = moderator.sync();
    assert_eq!(
        sync.to_string().matches("A wave of spam has begun").count(),
        1
    );
    assert!(sync["rooms"].get("invite").is_none());
}

#[test]
fn an_undo_outlasts_a_failure_of_synapse_and_later_syncs_cost_no_call() {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(&home().synapse, "");
    let (chat, bystander) = (Chat::on(&sidecar), home().user().via(&sidecar));
    let spam = chat.spam();
    let users = [&chat.reader, &bystander];
    let mut syncs = users.map(User::sync);
    tap.set(Trap::Fail, &["/account_data/"]);
    std::thread::scope(|scope| {
        scope.spawn(|| run(&sidecar, &["undo", &spam]));
        tap.wait_until_caught(1);
        tap.open();
    });
    // A command waits for the server to catch up.
    run(&sidecar, &["trust", "@nobody:x"]);
    syncs = [0, 1].map(|index| users[index].sync_since(&syncs[index]));
    assert_eq!(counts(&syncs[0], &chat.room), [1, 1]);

    let calls = tap.mock.seen("").len();
    for (user, sync) in users.iter().zip(&syncs) {
        assert!(!user.sync_since(sync).has(&chat.room));
    }
    assert_eq!(tap.mock.seen("").len(), calls + 2);
}

#[test]
fn the_counts_of_an_undo_come_after_a_token_has_ended_during_a_sync() {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(&home().synapse, "");
    let chat = Chat::on(&sidecar);
    let (spam, expiring) = (chat.spam(), chat.reader.new_device());
    let before = expiring.sync();
    run(&sidecar, &["undo", &spam]);
    tap.set(Trap::After, &["/sync", "since="]);
    let last = std::thread::scope(|scope| {
        let sync = scope.spawn(|| expiring.sync_since(&before));
        tap.wait_until_caught(1);
        expiring.direct().post("/logout", json!({})).ok();
        tap.open();
        sync.join().unwrap()
    });
    assert!(!last.has(&chat.room));
    assert_eq!(counts(&chat.reader.sync_since(&last), &chat.room), [1, 1]);
}
