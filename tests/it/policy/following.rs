//! Reading lists, hearing of their changes, and keeping the stored copy.

use super::*;

#[test]
fn every_spelling_of_a_rule_is_read_and_the_rest_is_counted() {
    let list = List::new();
    let hashed = |id: &str| json!({ "sha256": sha256(id).trim_end_matches('=') });
    for (event_type, content) in [
        ("m.policy.rule.user", ban("@plain:x.example")),
        ("m.room.rule.user", ban("@gl?b*:x.example")),
        (
            "org.matrix.mjolnir.rule.server",
            json!({ "entity": "Old.example", "recommendation": "org.matrix.mjolnir.ban" }),
        ),
        (
            "m.policy.rule.server",
            json!({ "entity": "*.spam.example", "recommendation": "m.takedown", "reason": "\u{1b}[2Jwiped" }),
        ),
        (
            "m.policy.rule.user",
            json!({ "entity": "", "hashes": hashed("@hashed:x.example"), "recommendation": "m.ban" }),
        ),
        (
            "m.policy.rule.user",
            json!({ "entity": "@allowed:x.example", "recommendation": "org.example.watch" }),
        ),
        (
            "m.policy.rule.user",
            json!({ "entity": 7, "recommendation": "m.ban" }),
        ),
        (
            "m.policy.rule.user",
            json!({ "entity": "@unsaid:x.example" }),
        ),
        ("m.policy.rule.user", json!({})),
    ] {
        list.put(event_type, &unique("key"), content);
    }
    list.take_down("server", "hidden.example");
    let sidecar = home().another(&list.table(""));
    wait_for_rules(&sidecar, 6);

    for sender in [
        "@plain:x.example",
        "@glob1:x.example",
        "@a:old.EXAMPLE:8448",
        "@a:b.spam.example",
        "@hashed:x.example",
        "@a:hidden.example",
    ] {
        assert!(refuses(&sidecar, sender), "{sender}");
    }
    for sender in [
        "@plainer:x.example",
        "@glb:x.example",
        "@a:notspam.example",
        "@allowed:x.example",
        "@unsaid:x.example",
    ] {
        assert!(!refuses(&sidecar, sender), "{sender}");
    }
    let status = list.status(&sidecar);
    let counts = [
        "user_rules",
        "server_rules",
        "malformed",
        "other_recommendations",
    ];
    assert_eq!(counts.map(|key| status[key].clone()), [3, 3, 2, 1]);
    assert_eq!(status["room_id"], list.room);
    wait_for_count(&sidecar, "policy_rules_malformed", 2);

    let found = sidecar.run(&["policy", "match", "@a:b.spam.example"]);
    assert_eq!(found["listed"], true);
    assert_eq!(found["rules"][0]["entity"], "*.spam.example");
    let shown = succeed(&mut sidecar.command(&["policy", "match", "b.spam.example"]));
    assert!(
        shown.contains("wiped") && !shown.contains('\u{1b}'),
        "{shown}"
    );
    let found = sidecar.run(&["policy", "match", "@plainer:x.example"]);
    assert_eq!(
        (&found["listed"], &found["rules"]),
        (&json!(false), &json!([]))
    );
    assert!(fail(&mut sidecar.command(&["policy", "match", "a b"])).contains("no user ID"));
}

#[test]
fn changes_reach_both_replicas_and_go_on_when_either_is_killed() {
    let list = List::new();
    let settings = format!(
        "[store]\nurl = '{}'\n{}",
        Postgres::shared().database(),
        list.table("block_rooms = true")
    );
    let service = home().synapse.register(&unique("service"), true);
    let start = || Sidecar::configure(&home().synapse.url, service.clone(), &settings).booted();
    let first = start();
    until("the first read", || {
        list.status(&first)["read_at"].is_number()
    });
    let second = start();
    let both_have = |count| [&first, &second].map(|replica| wait_for_rules(replica, count));
    let spammer = "@spammer:x.example";
    assert!(!refuses(&first, spammer) && !refuses(&second, spammer));

    // Of two rules for one entity, the other holds when one ends.
    list.ban("user", spammer);
    let twin = list.put("m.room.rule.user", "", ban(spammer));
    list.end("user", spammer);
    let room = home().user().room_with(&[]);
    list.ban("room", &room);
    both_have(2);
    wait_for_count(&second, "blocks", 1);
    assert!(refuses(&first, spammer) && refuses(&second, spammer));

    list.redact(&twin);
    both_have(1);
    assert!(!refuses(&first, spammer) && !refuses(&second, spammer));

    first.kill();
    list.ban("user", spammer);
    list.end("room", &room);
    wait_for_count(&second, "blocks", 0);
    until("the new rule", || refuses(&second, spammer));
    let audit = second.run(&["audit", &room]);
    let actions = Vec::from_iter(audit.list().iter().map(|entry| entry["action"].text()));
    assert_eq!(actions, ["room.block", "room.unblock"]);
    first.boot();
    assert!(refuses(&first, spammer));
}

#[test]
fn the_stored_copy_holds_from_the_first_request_whatever_synapse_answers() {
    let list = List::new();
    list.ban("server", "spam.example");
    let sidecar = home().another(&list.table(""));
    wait_for_rules(&sidecar, 1);
    until("the read to end", || {
        list.status(&sidecar)["read_at"].is_number()
    });
    sidecar.kill();

    // It passes for Synapse until it is asked for the room's state.
    let canned = json!({ "next_batch": "s1", "user_id": sidecar.service.id, "state": [], "content": { "membership": "join" } });
    let nonsense = Mock::answering(canned);
    let config = sidecar.folder.join("astrocyte.toml");
    let text = std::fs::read_to_string(&config).unwrap();
    for upstream in [format!("http://127.0.0.1:{}", port()), nonsense.url.clone()] {
        std::fs::write(&config, text.replace(&home().synapse.url, &upstream)).unwrap();
        let started = std::time::Instant::now();
        sidecar.restart();
        assert!(refuses(&sidecar, "@a:spam.example"));
        until("a read to fail", || sidecar.metric("read_failed") > 0.0);
        assert!(refuses(&sidecar, "@a:spam.example"));
        assert_eq!(list.status(&sidecar)["server_rules"], 1);
        let syncs = nonsense.seen("/sync").len() as u64;
        assert!(syncs <= 2 * started.elapsed().as_secs() + 3, "{syncs}");
    }
    assert!(list.status(&sidecar)["problem"].has("state is not what Synapse sends"));

    list.ban("server", "later.example");
    std::fs::write(&config, text).unwrap();
    sidecar.restart();
    wait_for_rules(&sidecar, 2);
    until("the problem to end", || {
        sidecar.metric("policy_lists_failing") == 0.0
    });
}

#[test]
fn the_rules_hold_and_the_list_is_read_while_its_server_is_away() {
    let server = Server::start(json!({}));
    let list = List::on(&server, "public_chat");
    list.ban("server", "spam.example");
    let sidecar = home().another(&list.table(""));
    let read_at = eventually("the first read", || {
        list.status(&sidecar)["read_at"].as_i64()
    });
    server.synapse.kill();
    server.sidecar.kill();
    sidecar.restart();
    assert!(refuses(&sidecar, "@a:spam.example"));
    let restarted_at = list.status(&sidecar)["read_at"].as_i64().max(Some(read_at));
    sidecar.restart();
    until("another read", || {
        list.status(&sidecar)["read_at"].as_i64() > restarted_at
    });
    assert!(refuses(&sidecar, "@a:spam.example"));
}

#[test]
fn a_private_list_is_joined_when_invited_and_kept_after_a_kick() {
    let list = List::on(remote(), "private_chat");
    list.ban("server", "spam.example");
    let table = format!(
        "[[policy.lists]]\nroom = '{}'\nvia = ['{}']",
        list.room,
        remote().synapse.name
    );
    let sidecar = home().another(&table);
    let problem = || sidecar.run(&["policy", "list"])[0]["problem"].clone();
    until("the join to fail", || problem().is_string());
    let doctor = printed(&sidecar.command(&["doctor"]).output().unwrap());
    assert!(
        doctor.contains("must invite the service account"),
        "{doctor}"
    );

    list.keeper.invite(&list.room, &sidecar.service).ok();
    wait_for_rules(&sidecar, 1);
    until("the problem to end", || problem().is_null());
    let kick = format!("/rooms/{}/kick", list.room);
    list.keeper
        .post(&kick, json!({ "user_id": sidecar.service.id }))
        .ok();
    until("the kick to show", || problem().is_string());
    assert!(refuses(&sidecar, "@a:spam.example"));
}

#[test]
fn an_upgraded_list_keeps_its_rules_until_the_new_room_has_some() {
    let mut list = List::new();
    list.ban("server", "old.example");
    let sidecar = home().another(&list.table(""));
    wait_for_rules(&sidecar, 1);
    let upgrade = format!("/rooms/{}/upgrade", list.room);
    let reply = list.keeper.post(&upgrade, json!({ "new_version": "12" }));
    list.room = reply.ok()["replacement_room"].text();
    until("the new room to be read", || {
        list.status(&sidecar)["problem"].has("no rules yet")
    });
    assert!(refuses(&sidecar, "@a:old.example"));

    list.ban("server", "new.example");
    until("the old rule to end", || {
        !refuses(&sidecar, "@a:old.example")
    });
    until("the new rule", || refuses(&sidecar, "@a:new.example"));
    assert_eq!(list.status(&sidecar)["room_id"], list.room);
}

#[test]
fn a_tombstone_that_is_changed_or_taken_back_is_followed_no_more() {
    let (list, intruders, successor) = (List::new(), List::new(), List::new());
    let servers = ["first.example", "intruders.example", "successor.example"];
    list.ban("server", servers[0]);
    intruders.ban("server", servers[1]);
    successor.ban("server", servers[2]);
    let sidecar = home().another(&list.table(""));
    wait_for_rules(&sidecar, 1);
    let expect_only = |expected: &str| {
        until(&format!("only {expected} to be listed"), || {
            servers
                .iter()
                .all(|server| refuses(&sidecar, &format!("@a:{server}")) == (*server == expected))
        });
    };
    let move_to = |other: &List| {
        let content = json!({ "replacement_room": other.room });
        list.put("m.room.tombstone", "", content)
    };
    move_to(&intruders);
    expect_only(servers[1]);
    let tombstone = move_to(&successor);
    expect_only(servers[2]);
    list.redact(&tombstone);
    expect_only(servers[0]);
}

#[test]
fn changes_in_a_gap_of_the_sync_are_not_missed() {
    let (list, tap) = (
        List::on(home(), "public_chat"),
        Tap::before(&home().synapse),
    );
    let redacted = list.ban("server", "first.example");
    let sidecar = tap.sidecar(&home().synapse, &list.table(""));
    wait_for_rules(&sidecar, 1);
    tap.set(Trap::Before, &["/sync?"]);
    list.ban("server", "second.example");
    tap.wait_until_caught(1);
    list.redact(&redacted);
    for number in 0..102 {
        list.ban("server", &format!("s{number}.example"));
    }
    tap.open();
    until("the redaction to count", || {
        !refuses(&sidecar, "@a:first.example")
    });
    wait_for_rules(&sidecar, 103);

    // Without a gap, a change and a redaction are read by themselves.
    let whole_reads = || tap.mock.seen("/state HTTP").len();
    until("changes that need no whole read", || {
        let before = whole_reads();
        let rule = list.ban("server", "single.example");
        wait_for_rules(&sidecar, 104);
        list.redact(&rule);
        wait_for_rules(&sidecar, 103);
        assert!(!sidecar.log().contains("cannot watch"));
        whole_reads() == before
    });
}
