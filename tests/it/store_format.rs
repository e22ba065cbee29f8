//! Stores that earlier releases wrote open whole.

mod files;
mod postgres_setups;

use crate::harness::*;

#[test]
fn a_store_of_format_1_opens_whole_on_both_databases_and_from_a_backup() {
    opens_whole(include_str!("../fixtures/format-1.sql"), |_, _| {});
}

#[test]
fn a_store_of_format_2_opens_whole_on_both_databases_and_from_a_backup() {
    opens_whole(include_str!("../fixtures/format-2.sql"), |sidecar, user| {
        let report = sidecar.run(&["report", "show", "!closed:x"]);
        assert_eq!(report["status"], "resolved");
        assert_eq!(report["evidence"]["content"]["body"], "offensive");
        let status = user.room_admin("GET", "!forced:x", "/status", Value::Null);
        assert_eq!(status.ok()["warning"], "Purged by force");
        let refusal = user.try_send("!local:nowhere_", text("hello"));
        assert!(refusal.json.has("Reason: Phishing"), "{}", refusal.json);
    });
}

#[test]
fn a_store_of_format_3_opens_whole_on_both_databases_and_from_a_backup() {
    opens_whole(include_str!("../fixtures/format-3.sql"), |sidecar, _| {
        let explained = sidecar.run(&["suppression", "explain", "$flood"]);
        assert!(
            explained.has("invite_flood") && explained.has("@flooder:y"),
            "{explained}"
        );
        let senders = sidecar.run(&["suppression", "senders"]);
        assert!(
            senders.has("@friend:y") && senders.has("*.bad.example"),
            "{senders}"
        );
        assert!(sidecar.run(&["report", "show", "!open:x"]).has("@troll:x"));
    });
}

/// Checks the records that every format's fixture has, and then has `check_more` look at the rest.
fn opens_whole(fixture: &str, check_more: impl Fn(&Sidecar, &User)) {
    let backend = Mock::start(|request, wire| {
        let spam = json!({ "event_id": "$spam", "sender": "@spammer:x", "content": {} });
        let create = json!({ "type": "m.room.create", "state_key": "", "sender": "@service:x", "content": { "type": NOTICE_TYPE } });
        let with = |event: &Value| json!({ "timeline": { "events": [event] } });
        let rooms = json!({ "!blocked:x": {}, "!chat:x": with(&spam), "!notice:x": with(&create), "!forged:x": with(&create) });
        let pusher =
            json!({ "data": { "url": include_str!("../fixtures/format-1-pusher.txt").trim() } });
        let reply = json!({ "next_batch": "2", "user_id": "@user:x", "device_id": "PHONE", "rooms": { "join": rooms }, "pushers": [pusher], "state": [], "notifications": [] });
        wire.reply_json(
            if request.line.contains("/block") && !request.line.contains("probe") {
                500
            } else {
                200
            },
            reply,
        );
    });
    let sqlite = |folder: &std::path::Path| format!("sqlite://{}/old.db", folder.display());
    let (plain, restored) = (sqlite(&folder("store")), sqlite(&folder("store")));
    for store in [plain, restored.clone(), Postgres::shared().database()] {
        let writable = if store.starts_with("sqlite") {
            format!("{store}?mode=rwc")
        } else {
            store.clone()
        };
        assert!(execute(&writable, fixture));
        let service = User::nobody(&backend.url).with_token("service");
        let sidecar =
            Sidecar::configure(&backend.url, service, &format!("[store]\nurl = '{store}'"));
        if store == restored {
            let backup = sidecar.folder.join("backup.db");
            sidecar.run(&["store", "backup", backup.to_str().unwrap()]);
            std::fs::remove_file(&store["sqlite://".len()..]).unwrap();
            sidecar.run(&["store", "restore", backup.to_str().unwrap()]);
        }
        sidecar.boot();
        let user = sidecar.nobody().with_token("t");

        let sync = user.get("/sync?since=1").ok();
        assert!(
            !sync.has("!blocked:x")
                && is_marked(timeline(&sync, "!chat:x"), "$spam")
                && sync["rooms"]["leave"].has("!deleted:x")
        );
        assert_eq!(
            ["!notice:x", "!forged:x"].map(|room| timeline(&sync, room).has(NOTICE_TYPE)),
            [true, false]
        );
        assert_eq!(
            user.get("/pushers").ok()["pushers"][0]["data"]["url"],
            "https://push.test/_matrix/push/v1/notify"
        );
        assert_eq!(
            user.room_admin("GET", "!deleted:x", "/status", Value::Null)
                .ok()["aliases"],
            json!(["#gone:x"])
        );
        assert_eq!(sidecar.run(&["report", "list"])[0]["entity"], "@spammer:x");
        assert_eq!(
            sidecar.run(&["audit", "room.block"])[0]["subject"],
            "!blocked:x"
        );
        check_more(&sidecar, &user);
        // Its jobs had done their work, and need only be seen to have.
        sidecar.wait_for_jobs();
        until("the lift to be ended", || {
            sidecar.log().contains("ended an appeal")
        });
        assert!(!sidecar.log().contains("damaged"), "{}", sidecar.log());

        sidecar.kill();
        assert!(execute(&writable, "INSERT INTO migrations VALUES (999)"));
        assert!(fail(&mut sidecar.command(&[])).contains("from a newer Astrocyte"));
    }
}
