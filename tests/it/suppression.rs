//! Verdicts, markers, counts and the push rule.

mod counting;
pub mod crowd;
mod honest_messages;
mod invites;
mod listing_changes;
mod many_senders;
mod model;
mod ordinary_day;
mod push_rule;
mod review;
mod slow_synapse;
mod with_workers;

use crate::{blocking_federation::next_pdu, harness::*};

const RULE: &str = ".org.matrix.msc4184.rule.suppressed";

/// A room whose `reader` is an ordinary member.
pub struct Chat {
    pub owner: User,
    pub sender: User,
    pub reader: User,
    pub room: String,
}

impl Chat {
    pub fn on(sidecar: &Sidecar) -> Self {
        let [owner, sender, reader] = home().users().map(|user| user.via(sidecar));
        Self {
            room: owner.room_with(&[&sender, &reader]),
            owner,
            sender,
            reader,
        }
    }

    pub fn spam(&self) -> String {
        self.sender.send(&self.room, mention(&self.reader, 20))
    }

    /// For each event, whether the user gets it with the marker.
    #[track_caller]
    pub fn marks(&self, user: &User, events: &[String]) -> Vec<bool> {
        let sync = user.sync();
        events
            .iter()
            .map(|event| is_marked(timeline(&sync, &self.room), event))
            .collect()
    }
}

/// The room's notification and highlight counts.
pub fn counts(sync: &Value, room: &str) -> [u64; 2] {
    ["notification_count", "highlight_count"].map(|key| {
        sync["rooms"]["join"][room]["unread_notifications"][key]
            .as_u64()
            .unwrap()
    })
}

/// Equal sends in one millisecond can become one event, so each copy differs beside its text.
fn copy_of(body: &str) -> Value {
    let mut content = text(body);
    content["copy"] = unique("").into();
    content
}

fn without_mentions(body: &str) -> Value {
    json!({ "msgtype": "m.text", "body": body })
}

#[test]
pub fn the_marker_is_on_every_route_and_only_past_the_limit() {
    let chat = Chat::on(&home().sidecar);
    let Chat {
        sender,
        reader,
        room,
        ..
    } = &chat;
    let mut repeated = mention(reader, 19);
    let users = [repeated["m.mentions"]["user_ids"].list(); 2]
        .concat()
        .into();
    repeated["m.mentions"]["user_ids"] = users;
    let (at_limit, spam) = (sender.send(room, repeated), chat.spam());
    // It is also found in an event that never crossed the proxy.
    let unseen = sender.direct().send(room, mention(reader, 20));

    let get = |rest: String| reader.get(&format!("/rooms/{room}/{rest}")).ok();
    let context = get(format!("context/{spam}"));
    for events in [
        timeline(&reader.sync(), room).clone(),
        reader.sliding_sync()["rooms"][room]["timeline"].take(),
        get("messages?dir=b".into())["chunk"].take(),
        json!([
            context["events_before"][0],
            context["event"],
            context["events_after"][0]
        ]),
        [&at_limit, &spam, &unseen]
            .into_iter()
            .map(|event| get(format!("event/{event}")))
            .collect(),
    ] {
        assert_eq!(
            [&at_limit, &spam, &unseen].map(|event| is_marked(&events, event)),
            [false, true, true]
        );
    }
    assert!(!reader.direct().sync().has(MARKER));
    let trimmed = reader.sync_with(json!({ "event_fields": ["content"] }), "");
    assert_eq!(
        timeline(&trimmed, room)
            .list()
            .iter()
            .filter(|event| event["unsigned"][MARKER] == false)
            .count(),
        2
    );
}

#[test]
fn edits_and_names_in_the_text_count_and_code_addresses_and_reply_chains_do_not() {
    let sidecar = home().another("[suppression]\nmax_mentions = 3");
    let (chat, members) = (Chat::on(&sidecar), home().users::<4>());
    let names = ["Ada Lovelace", "Grace", "Émile", "Tim B."];
    for (member, name) in members.iter().zip(names) {
        member.via(&sidecar).join(&chat.room).ok();
        member
            .via(&sidecar)
            .put(
                &format!("/rooms/{}/state/m.room.member/{}", chat.room, member.id),
                json!({ "membership": "join", "displayname": name }),
            )
            .ok();
    }
    let each = |line: &dyn Fn(&User) -> String| members.iter().map(line).collect::<String>();
    let original = chat.sender.say(&chat.room, "harmless");
    let pills = json!({ "msgtype": "m.text", "body": "hi", "formatted_body": each(&|user| format!("<a href=\"https://matrix.to/#/{}\">x</a>", user.id)) });
    let edit = json!({ "msgtype": "m.text", "body": "*", "m.mentions": {}, "m.new_content": mention(&chat.reader, 3), "m.relates_to": { "rel_type": "m.replace", "event_id": original } });
    for (content, expected) in [
        (
            without_mentions(&format!("{} cheap pills", names.join(", ").to_uppercase())),
            true,
        ),
        (
            without_mentions(&each(&|user| format!("{} ", user.id))),
            true,
        ),
        (pills, true),
        (edit, true),
        (without_mentions(&names[..3].join(", ")), false),
        (text(&names.join(", ")), false),
        (
            without_mentions(&format!(
                "```\n{}```",
                each(&|user| format!("let {} = lookup(table, key);\n", user.localpart()))
            )),
            false,
        ),
        (
            without_mentions(&each(&|user| format!("{}@example.org, ", user.localpart()))),
            false,
        ),
        (
            without_mentions(&format!(
                "{}\nagreed",
                each(&|user| format!("> <{}> ok\n", user.id))
            )),
            false,
        ),
    ] {
        let event = chat.sender.send(&chat.room, content.clone());
        assert_eq!(chat.marks(&chat.reader, &[event]), [expected], "{content}");
    }
}

#[test]
fn spread_mentions_and_repeats_count_for_each_sender() {
    let chat = Chat::on(&home().sidecar);
    let mut spread: Vec<_> = [19, 19, 19, 1, 1, 1]
        .map(|others| chat.sender.send(&chat.room, mention(&chat.reader, others)))
        .into();
    spread.push(chat.sender.say(&chat.room, "mentions nobody"));
    // 20, 39, 58, 59, 60 and 61 distinct users.
    assert_eq!(
        chat.marks(&chat.reader, &spread),
        [false, false, false, false, false, true, false]
    );

    let repeats: Vec<_> = (0..7)
        .map(|_| chat.sender.say(&chat.room, "+1"))
        .chain([chat.owner.say(&chat.room, "+1")])
        .collect();
    assert_eq!(
        chat.marks(&chat.reader, &repeats),
        [false, false, false, false, false, true, true, false]
    );
}

#[test]
fn a_parallel_burst_is_counted_exactly() {
    let chat = Chat::on(&home().sidecar);
    let events = in_parallel(0..16, |_| {
        chat.sender.send(&chat.room, copy_of("all at once"))
    });
    assert_eq!(
        chat.marks(&chat.reader, &events)
            .into_iter()
            .filter(|marked| !marked)
            .count(),
        5
    );
}

#[test]
fn a_copy_that_overtakes_five_slow_ones_is_still_the_sixth() {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(&home().synapse, "");
    let chat = Chat::on(&sidecar);
    let send = |name: &str| {
        let path = format!("/rooms/{}/send/m.room.message/{}", chat.room, unique(name));
        chat.sender.put(&path, copy_of("all at once")).ok()["event_id"].text()
    };
    tap.set(Trap::Before, &["/m.room.message/slow"]);
    let events: Vec<_> = std::thread::scope(|scope| {
        let mut sends: Vec<_> = (0..5).map(|_| scope.spawn(|| send("slow"))).collect();
        tap.wait_until_caught(5);
        sends.push(scope.spawn(|| send("fast")));
        until("the sixth to be stored", || {
            home().synapse.timeline(&chat.room).has("all at once")
        });
        std::thread::sleep(std::time::Duration::from_millis(2500));
        tap.open();
        sends.into_iter().map(|send| send.join().unwrap()).collect()
    });
    assert_eq!(
        chat.marks(&chat.reader, &events),
        [false, false, false, false, false, true]
    );
}

#[test]
fn lists_and_high_traffic_work_in_encrypted_rooms() {
    let sidecar = home().another("");
    let chat = Chat::on(&sidecar);
    let encrypted = |user: &User| {
        user.put(
            &format!("/rooms/{}/send/m.room.encrypted/{}", chat.room, unique("t")),
            json!({ "ciphertext": "x" }),
        )
        .ok()["event_id"]
            .text()
    };
    let far = remote().user();
    far.post(
        &format!("/join/{}?server_name={}", chat.room, home().synapse.name),
        json!({}),
    )
    .ok();

    sidecar.reload("[suppression]\nmax_room_events_per_minute = 2");
    assert_eq!(
        chat.marks(
            &chat.reader,
            &[&chat.owner, &chat.sender, &chat.owner].map(encrypted)
        ),
        [false, false, true]
    );
    let port = remote().synapse.name.rsplit(':').next().unwrap();
    sidecar.reload(&format!(
        "[suppression]\nlisted_senders = ['@{}:*']\nlisted_servers = ['127.*:{port}']",
        chat.sender.localpart()
    ));
    let events = [&chat.owner, &chat.sender, &far].map(encrypted);
    home().synapse.wait_for(&chat.room, &events[2]);
    assert_eq!(chat.marks(&chat.reader, &events), [false, true, true]);
}

#[test]
fn exemptions_are_fixed_with_the_verdict_which_outlasts_a_restart() {
    let sidecar = home().another("");
    let (chat, [listed, trusted]) = (
        Chat::on(&sidecar),
        home().users().map(|user| user.via(&sidecar)),
    );
    sidecar.reload(&format!(
        "[suppression]\nnever_suppress_for = ['{}']\ntrusted_senders = ['{}']\nmax_repeats_per_minute = 1",
        listed.id, trusted.id
    ));
    for user in [&listed, &trusted] {
        user.join(&chat.room).ok();
    }
    let events = [
        chat.spam(),
        trusted.send(&chat.room, mention(&chat.reader, 30)),
        chat.sender.say(&chat.room, "twice"),
        chat.sender.say(&chat.room, "twice"),
    ];
    let check = || {
        assert_eq!(
            chat.marks(&chat.reader.new_device(), &events),
            [true, false, false, true]
        );
        assert_eq!(
            [
                chat.marks(&chat.owner, &events),
                chat.marks(&listed, &events)
            ],
            [[false; 4]; 2]
        );
    };
    check();
    chat.owner.set_level(&chat.room, &chat.reader, 50);
    sidecar.restart();
    check();
    assert_eq!(chat.marks(&chat.reader, &[chat.spam()]), [false]);
    sidecar.reload("[suppression]\nspare_moderators = false");
    assert_eq!(chat.marks(&chat.owner, &[chat.spam()]), [true]);
}

#[test]
fn nothing_is_suppressed_in_genuine_notice_and_report_rooms() {
    let (server, [user, forger, guest]) = (home(), home().users());
    let notice = server.notice_to(&user);
    let forged = forger.direct().create_room(
        json!({ "creation_content": { "type": NOTICE_TYPE }, "invite": [user.id, guest.id] }),
    );
    server.admin.invite(&notice, &guest).ok();
    let report = user.create_room(json!({ "creation_content": { "type": REPORT_TYPE, "m.report.user": { "entity": forger.id, "reason": "" } } }));
    until("the moderator's invite", || {
        server.moderator.join(&report).status == 200
    });
    server.moderator.invite(&report, &guest).ok();
    for (room, expected) in [(&notice, false), (&report, false), (&forged, true)] {
        for member in [&user, &guest] {
            member.join(room).ok();
        }
        let event = guest.send(room, mention(&user, 20));
        assert_eq!(is_marked(timeline(&user.sync(), room), &event), expected);
    }
}

#[test]
fn one_a_minute_can_be_let_through_and_observing_changes_nothing() {
    let sidecar = home().another("[suppression]\nmode = 'observe'");
    let chat = Chat::on(&sidecar);
    let observed = chat.spam();
    let sync = chat.reader.sync();
    assert!(!sync.has("msc4184") && counts(&sync, &chat.room) == [1, 1]);
    assert!(
        sidecar
            .log()
            .lines()
            .any(|line| line.contains("would suppress") && line.contains(&observed))
            && !sidecar.log().contains("look ")
    );
    assert_eq!(sidecar.metric("decision=\"mentions\""), 1.0);

    sidecar.reload("[suppression]\nallow_one_per_minute = true");
    let chat = Chat::on(&sidecar);
    let events = [chat.spam(), chat.spam(), chat.spam()];
    sidecar.restart();
    assert_eq!(chat.marks(&chat.reader, &events), [false, true, true]);
    sidecar.reload("[suppression]\nstable_names = true");
    assert_eq!(
        timeline(&chat.reader.sync(), &chat.room).find("event_id", &events[1])["unsigned"]["m.push_rules_executed"],
        false
    );
}

#[test]
fn traffic_that_synapse_refuses_counts_against_nobody() {
    let (chat, victim, synapse) = (Chat::on(&home().sidecar), remote().user(), &home().synapse);
    let (room, attacker) = (&chat.room, &with_module().synapse);
    victim
        .post(
            &format!("/join/{room}?server_name={}", synapse.name),
            json!({}),
        )
        .ok();
    let pdus: Vec<_> = (0..6)
        .map(|_| next_pdu(&remote().synapse, room, &victim, text("hello")).1)
        .collect();
    let body = json!({ "origin": remote().synapse.name, "origin_server_ts": 1, "pdus": pdus });
    let url = format!("https://{}", synapse.name);

    // Unsigned, signed with the wrong key, and replayed by a server that signs properly as itself.
    assert_eq!(
        User::nobody(&url)
            .put("/_matrix/federation/v1/send/1", body.clone())
            .status,
        401
    );
    assert_eq!(
        attacker
            .federate_at(
                &url,
                &remote().synapse.name,
                synapse,
                "PUT",
                "/v1/send/2",
                body
            )
            .status,
        401
    );
    attacker.transaction(synapse, &pdus, &[]).ok();
    let elsewhere = chat.owner.create_room(json!({}));
    for _ in 0..6 {
        chat.sender.try_send(&elsewhere, text("hello")).forbidden();
    }
    // A retry of one send is one event.
    let retried: Vec<_> = (0..6)
        .map(|_| {
            chat.sender
                .put(
                    &format!("/rooms/{room}/send/m.room.message/same"),
                    text("hello"),
                )
                .ok()["event_id"]
                .text()
        })
        .collect();

    let events = [
        victim.say(room, "hello"),
        chat.sender.say(room, "hello"),
        retried[5].clone(),
    ];
    synapse.wait_for(room, &events[0]);
    assert_eq!(chat.marks(&chat.reader, &events), [false; 3]);
}

#[test]
fn the_first_delivery_waits_for_the_verdict_even_if_the_sender_has_hung_up() {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(&home().synapse, "[suppression]\nmax_repeats_per_minute = 1");
    let chat = Chat::on(&sidecar);
    chat.sender.say(&chat.room, "again");
    let (before, body) = (chat.reader.sync(), text("again").to_string());
    tap.set(Trap::After, &["/send/"]);
    let mut wire = Wire::to(sidecar.address());
    let head = format!(
        "POST /_matrix/client/v3/rooms/{}/send/m.room.message HTTP/1.1\r\nhost: h\r\nauthorization: Bearer {}",
        chat.room, chat.sender.token
    );
    wire.write(format!(
        "{head}\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    ));
    tap.wait_until_caught(1);
    drop(wire);
    let after = std::thread::scope(|scope| {
        let (syncs, waiting) = (
            tap.mock.seen("/sync").len(),
            scope.spawn(|| chat.reader.sync_since(&before)),
        );
        until("the sync to reach Synapse", || {
            tap.mock.seen("/sync").len() > syncs
        });
        chat.reader.direct().sync();
        tap.open();
        waiting.join().unwrap()
    });
    assert_eq!(timeline(&after, &chat.room)[0]["unsigned"][MARKER], false);
}

#[test]
fn a_failed_lookup_lets_the_notification_through_for_good() {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(&home().synapse, "");
    let chat = Chat::on(&sidecar);
    tap.set(Trap::Fail, &["/_synapse/admin", "/state"]);
    let passed = chat.spam();
    tap.open();
    let suppressed = chat.spam();
    tap.set(Trap::Fail, &["/notifications"]);
    assert_eq!(counts(&chat.reader.sync(), &chat.room), [2, 2]);
    assert_eq!(
        chat.marks(&chat.reader, &[passed, suppressed]),
        [false, true]
    );
}

#[test]
pub fn counts_leave_suppressed_events_out_for_each_thread_and_reach_zero() {
    let chat = Chat::on(&home().sidecar);
    let Chat {
        owner,
        sender,
        reader,
        room,
    } = &chat;
    let root = owner.say(room, "root");
    let in_thread = |mut content: Value| {
        content["m.relates_to"] = json!({ "rel_type": "m.thread", "event_id": root });
        content
    };
    let early_spam = chat.spam();
    let ordinary = owner.send(room, mention(reader, 0));
    let last_spam = chat.spam();
    owner.send(room, in_thread(text("in the thread")));
    let thread_spam = sender.send(room, in_thread(mention(reader, 20)));

    let look = || {
        // The timeline is too short to show the spam, as after a time offline.
        let sync = reader.sync_with(json!({ "room": { "timeline": { "limit": 1, "types": ["m.room.create"], "unread_thread_notifications": true } } }), "");
        let thread = &sync["rooms"]["join"][room]["unread_thread_notifications"][&root];
        (
            counts(&sync, room),
            ["notification_count", "highlight_count"].map(|key| thread[key].as_u64().unwrap_or(0)),
        )
    };
    let read = |event: &str, thread: &str| {
        reader
            .post(
                &format!("/rooms/{room}/receipt/m.read/{event}"),
                json!({ "thread_id": thread }),
            )
            .ok()
    };
    // Synapse can count too much after a partial read until it next sums the room up. It caches
    // that count until the room's next event, so one is sent that notifies nobody.
    let wait_for_synapse = |expected: [u64; 2]| {
        until("Synapse's own count to fall", || {
            let has_fallen = counts(&reader.direct().sync(), room) == expected;
            if !has_fallen {
                let path = format!("/rooms/{room}/send/org.example.quiet");
                owner.direct().post(&path, json!({})).ok();
            }
            has_fallen
        });
    };
    assert_eq!(
        (
            counts(&reader.direct().sync(), room),
            counts(&reader.sync(), room)
        ),
        ([6, 4], [3, 1])
    );
    assert_eq!(look(), ([2, 1], [1, 0]));
    let listed = reader.get("/notifications").ok();
    assert!(
        listed["notifications"].list().len() == 3
            && !listed.has(&early_spam)
            && listed.has(&ordinary)
    );

    read(&early_spam, "main");
    wait_for_synapse([4, 3]);
    assert_eq!(look(), ([1, 1], [1, 0]));
    read(&ordinary, "main");
    assert_eq!(look(), ([0, 0], [1, 0]));
    let redaction = owner
        .post(&format!("/rooms/{room}/redact/{last_spam}"), json!({}))
        .ok();
    // If Synapse has summed the room up by now, it goes on counting the redacted event without
    // listing it. Only a receipt clears that.
    let (main, thread) = look();
    assert!(
        [[0, 0], [1, 0]].contains(&main) && thread == [1, 0],
        "{main:?} {thread:?}"
    );
    read(&redaction["event_id"].text(), "main");
    wait_for_synapse([2, 1]);
    assert_eq!(look(), ([0, 0], [1, 0]));
    read(&thread_spam, &root);
    assert_eq!(look(), ([0, 0], [0, 0]));
    owner.say(room, "new");
    assert_eq!(look(), ([1, 0], [0, 0]));
}

#[test]
fn the_rule_follows_the_master_rule_wherever_rules_are_read() {
    let user = home().user();
    let condition = json!({ "kind": "event_property_is", "key": r"unsigned.org\.matrix\.msc4184\.push_rules_executed", "value": false });
    let rule = json!({ "rule_id": RULE, "default": true, "enabled": true, "conditions": [condition], "actions": [] });
    let mut expected = user.direct().get("/pushrules/global/override/").ok();
    expected.as_array_mut().unwrap().insert(1, rule.clone());
    assert_eq!(expected[0]["rule_id"], ".m.rule.master");
    let in_account_data = |events: &Value| {
        events.find("type", "m.push_rules")["content"]["global"]["override"].clone()
    };
    for overrides in [
        user.get("/pushrules/").ok()["global"]["override"].take(),
        user.get("/_matrix/client/r0/pushrules/global/").ok()["override"].take(),
        user.get("/pushrules/global/override/").ok(),
        in_account_data(&user.sync()["account_data"]["events"]),
        in_account_data(&user.sliding_sync()["extensions"]["account_data"]["global"]),
    ] {
        assert_eq!(overrides, expected);
    }

    let path = format!("/pushrules/global/override/{RULE}");
    assert_eq!(user.get(&path).ok(), rule);
    for (attribute, same, other, errcode) in [
        ("enabled", json!(true), json!("maybe"), "M_BAD_JSON"),
        ("actions", json!([]), json!(["notify"]), "M_INVALID_PARAM"),
    ] {
        let path = format!("{path}/{attribute}");
        assert_eq!(user.get(&path).ok(), json!({ attribute: same }));
        user.put(&path, json!({ attribute: same })).ok();
        user.put(&path, json!({ attribute: other }))
            .refused(400, errcode);
    }
    user.call("DELETE", &path, Value::Null)
        .refused(400, "M_INVALID_PARAM");
    user.with_token("")
        .get(&path)
        .refused(401, "M_MISSING_TOKEN");
    user.put(
        "/pushrules/global/override/own",
        json!({ "actions": [], "conditions": [] }),
    )
    .ok();
    assert_eq!(user.get("/pushrules/global/override/").ok()[1], rule);
}

#[test]
fn matrix_js_sdk_stays_silent_on_a_marked_event_and_rings_for_an_ordinary_one() {
    let (chat, installed) = (Chat::on(&home().sidecar), install("node", "node", ""));
    for (body, others) in [("ordinary", 0), ("spam", 20)] {
        let mut content = mention(&chat.reader, others);
        content["body"] = body.into();
        chat.sender.send(&chat.room, content);
    }
    for (reader, rings_for_spam) in [
        (chat.reader.clone(), false),
        (chat.reader.new_device().direct(), true),
    ] {
        let mut node = std::process::Command::new(installed.join("node"));
        node.arg(format!("{ROOT}/tests/support/js_client.mjs"))
            .arg(&installed)
            .args([&reader.base, &reader.id, &reader.token, &chat.room]);
        assert_eq!(
            succeed(&mut node).parse::<Value>().unwrap(),
            json!({ "ordinary": true, "spam": rings_for_spam })
        );
    }
}
