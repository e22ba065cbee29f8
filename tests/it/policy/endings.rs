//! The ways in which a rule ends, and an upgrade by which it does not.

use super::{List, ban, refuses, status_of, wait_for_count, wait_for_rules};
use crate::harness::*;

const UPGRADE_TYPE: &str = "org.matrix.msc4321.policy_room_upgrade_type";

fn now_ms() -> i64 {
    std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64
}

fn ban_with(entity: &str, key: &str, value: Value) -> Value {
    let mut content = ban(entity);
    content[key] = value;
    content
}

#[track_caller]
fn wait_for_only(sidecar: &Sidecar, all: &[&str], listed: &[&str]) {
    until(&format!("only {listed:?} to be listed"), || {
        all.iter()
            .all(|it| refuses(sidecar, &format!("@a:{it}.example")) == listed.contains(it))
    });
}

#[test]
fn a_rule_holds_until_its_expiry_and_its_block_ends_with_it() {
    let (list, room) = (List::new(), home().user().room_with(&[]));
    let (past, future) = (now_ms() - 60_000, now_ms() + 3_600_000);
    let cases = [
        ("expiry", json!(past), false),
        ("support.feline.policy.expiry.rev.2", json!(past), false),
        ("support.feline.policy.expiry", json!(past / 1000), false),
        ("expiry", json!(future), true),
        ("support.feline.policy.expiry", json!(future / 1000), true),
        ("expiry", json!(0), true),
        ("expiry", json!("soon"), true),
    ];
    for (number, (key, value, _)) in cases.iter().enumerate() {
        let server = format!("s{number}.example");
        list.put_rule("server", &server, ban_with(&server, key, value.clone()));
    }
    let sidecar = home().another(&list.table("block_rooms = true"));
    wait_for_rules(&sidecar, 4);
    for (number, case) in cases.iter().enumerate() {
        assert_eq!(
            refuses(&sidecar, &format!("@a:s{number}.example")),
            case.2,
            "{case:?}"
        );
    }

    assert_eq!(
        sidecar.run(&["policy", "match", "s3.example"])["rules"][0]["expires_at"],
        future
    );

    list.ban("room", &room);
    list.ban("server", "brief.example");
    until("the block", || home().synapse.is_blocked(&room));
    let soon = json!(now_ms() + 5000);
    for (kind, entity) in [("room", &*room), ("server", "brief.example")] {
        list.put_rule(kind, entity, ban_with(entity, "expiry", soon.clone()));
    }
    until("the block to end", || !home().synapse.is_blocked(&room));
    wait_for_count(&sidecar, "policy_rules", 4);
    assert!(!refuses(&sidecar, "@a:brief.example"));
}

#[test]
fn an_event_of_a_newer_type_ends_the_rule_with_its_state_key_and_no_other() {
    let list = List::new();
    let [stable, old, oldest] = [
        "m.policy.rule.server",
        "m.room.rule.server",
        "org.matrix.mjolnir.rule.server",
    ];
    let all = ["emptied", "replaced", "successor", "kept", "stable"];
    for (event_type, key) in [
        (oldest, "emptied"),
        (old, "replaced"),
        (old, "kept"),
        (stable, "stable"),
    ] {
        list.put(event_type, key, ban(&format!("{key}.example")));
    }
    let sidecar = home().another(&list.table(""));
    wait_for_only(&sidecar, &all, &["emptied", "replaced", "kept", "stable"]);

    list.put(old, "stable", json!({}));
    list.put("m.policy.rule.user", "kept", json!({}));
    list.put(stable, "emptied", json!({}));
    list.put(stable, "replaced", ban("successor.example"));
    wait_for_only(&sidecar, &all, &["successor", "kept", "stable"]);
    sidecar.stop();
    let fresh = home().another(&list.table(""));
    wait_for_rules(&fresh, 3);
    wait_for_only(&fresh, &all, &["successor", "kept", "stable"]);
}

#[test]
fn both_rooms_of_a_transition_are_read_until_it_becomes_a_move() {
    let (old, all) = (List::new(), ["first", "second", "late", "new"]);
    old.ban("server", "first.example");
    old.ban("server", "second.example");
    let sidecar = home().another(&old.table(""));
    wait_for_rules(&sidecar, 2);
    // Synapse's upgrade moves the alias, and writes a tombstone without the mark.
    let upgrade = old.keeper.post(
        &format!("/rooms/{}/upgrade", old.room),
        json!({ "new_version": "12" }),
    );
    let new = List {
        keeper: old.keeper.clone(),
        room: upgrade.ok()["replacement_room"].text(),
        alias: old.alias.clone(),
    };
    let mark = |kind: &str| {
        old.put(
            "m.room.tombstone",
            "",
            json!({ "replacement_room": new.room, UPGRADE_TYPE: kind }),
        )
    };
    mark("transition");
    // The same state key in the new room ends nothing in the old.
    new.end("server", "first.example");
    new.ban("server", "new.example");
    wait_for_only(&sidecar, &all, &["first", "second", "new"]);
    until("no problem", || new.status(&sidecar)["problem"].is_null());

    sidecar.restart();
    assert_eq!(new.status(&sidecar)["also_read"], json!([old.room]));
    assert_eq!(status_of(&sidecar, "first.example"), "in_force");
    old.end("server", "second.example");
    old.ban("server", "late.example");
    wait_for_only(&sidecar, &all, &["first", "late", "new"]);
    mark("move");
    wait_for_only(&sidecar, &all, &["new"]);
    mark("transition");
    wait_for_only(&sidecar, &all, &["first", "late", "new"]);
}

#[test]
fn a_glob_for_most_of_an_ending_is_set_aside_whatever_lengths_it_asks_for() {
    let list = List::new();
    for (kind, glob) in [
        ("user", "@?????*:*.com*"),
        ("server", "??????.org*"),
        ("server", "*.tokyo.jp"),
        ("server", "spam??.org*"),
    ] {
        list.ban(kind, glob);
    }
    let sidecar = home().another(&list.table(""));
    wait_for_count(&sidecar, "policy_rules_set_aside", 3);
    wait_for_rules(&sidecar, 1);
    let senders = [
        "@someone:example.com",
        "@a:matrix.org",
        "@a:shop.tokyo.jp",
        "@a:spam42.org",
    ];
    assert_eq!(
        senders.map(|it| refuses(&sidecar, it)),
        [false, false, false, true]
    );
}
