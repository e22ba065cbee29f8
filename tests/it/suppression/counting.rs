//! Unread counts are never too low, and cost Synapse few calls.

use super::{Chat, counts};
use crate::harness::*;

fn in_thread(root: &str, mut content: Value) -> Value {
    content["m.relates_to"] = json!({ "rel_type": "m.thread", "event_id": root });
    content
}

/// A device that keeps one filter, and follows its tokens.
struct Follower<'a> {
    user: &'a User,
    filter: String,
    since: String,
}

impl<'a> Follower<'a> {
    fn new(user: &'a User) -> Self {
        let filter = user
            .post(&format!("/user/{}/filter", user.id), json!({}))
            .ok()["filter_id"]
            .text();
        Self {
            user,
            filter,
            since: user.direct().sync()["next_batch"].text(),
        }
    }

    fn sync(&mut self) -> Value {
        let sync = self
            .user
            .get(&format!(
                "/sync?filter={}&since={}",
                self.filter, self.since
            ))
            .ok();
        self.since = sync["next_batch"].text();
        sync
    }
}

#[test]
fn a_receipt_for_a_thread_of_spam_leaves_the_real_mention_beside_it() {
    let Chat {
        owner,
        sender,
        reader,
        room,
    } = &Chat::on(&home().sidecar);
    let mut follower = Follower::new(reader);
    let real = owner.send(room, mention(reader, 0));
    let spam = sender.send(room, in_thread(&real, mention(reader, 20)));
    assert_eq!(counts(&follower.sync(), room), [1, 1]);
    reader
        .post(
            &format!("/rooms/{room}/receipt/m.read/{spam}"),
            json!({ "thread_id": real }),
        )
        .ok();
    assert_eq!(
        [counts(&follower.sync(), room), counts(&reader.sync(), room)],
        [[1, 1]; 2]
    );
}

#[test]
fn redacted_spam_cancels_no_real_message() {
    let chat = Chat::on(&home().sidecar);
    let Chat {
        owner,
        reader,
        room,
        ..
    } = &chat;
    let mut follower = Follower::new(reader);
    owner.say(room, "old and unread");
    let spam = [chat.spam(), chat.spam()];
    assert_eq!(counts(&follower.sync(), room), [1, 0]);
    owner
        .post(&format!("/rooms/{room}/redact/{}", spam[0]), json!({}))
        .ok();
    assert_eq!(counts(&follower.sync(), room), [1, 0]);
    owner
        .post(&format!("/rooms/{room}/redact/{}", spam[1]), json!({}))
        .ok();
    owner.say(room, "new");
    // Synapse goes on counting a redacted event that it had summed up before.
    let given = counts(&reader.direct().sync(), room);
    for shown in [counts(&follower.sync(), room), counts(&reader.sync(), room)] {
        assert!(
            (2..=given[0]).contains(&shown[0]) && shown[1] == 0,
            "{shown:?} of {given:?}"
        );
    }
}

#[test]
fn a_sliding_sync_brings_no_spam_back() {
    let sidecar = home().another("");
    let chat = Chat::on(&sidecar);
    let (mut follower, spam) = (Follower::new(&chat.reader), chat.spam());
    assert_eq!(counts(&follower.sync(), &chat.room), [0, 0]);
    // As it is two minutes later.
    sidecar.kill();
    let store = format!("sqlite:{}", sidecar.folder.join("astrocyte.db").display());
    let age = "UPDATE records SET value = json_set(value, '$.at', (value ->> 'at') - 120000) WHERE kind = 'verdict'";
    assert!(execute(&store, age));
    sidecar.boot();
    for real in 1..3 {
        assert!(is_marked(
            &chat.reader.sliding_sync()["rooms"][&chat.room]["timeline"],
            &spam
        ));
        chat.owner.say(&chat.room, &unique("real"));
        assert_eq!(
            [follower.sync(), chat.reader.sync()].map(|sync| counts(&sync, &chat.room)),
            [[real, 0]; 2]
        );
    }
}

#[test]
fn spam_that_never_notified_a_user_hides_nothing_of_theirs() {
    let Chat {
        owner,
        sender,
        reader,
        room,
    } = &Chat::on(&home().sidecar);
    reader
        .put(
            &format!("/pushrules/global/room/{room}"),
            json!({ "actions": [] }),
        )
        .ok();
    let mut follower = Follower::new(reader);
    for real in 1..4 {
        sender.send(room, mention(owner, 20));
        owner.send(room, mention(reader, 0));
        assert_eq!(counts(&follower.sync(), room), [real, real]);
    }
}

#[test]
fn successive_syncs_need_no_lookup_and_a_restart_needs_one() {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(&home().synapse, "");
    let chat = Chat::on(&sidecar);
    let Chat {
        owner,
        reader,
        room,
        ..
    } = &chat;
    let mut real = 30;
    for number in 0..real {
        owner.say(room, &format!("unread {number}"));
    }
    let mut follower = Follower::new(reader);
    for _ in 0..4 {
        chat.spam();
        assert_eq!(counts(&follower.sync(), room), [real, 0]);
    }
    let mut talk = |lookups| {
        for _ in 0..3 {
            owner.say(room, &unique("real"));
            real += 1;
            assert_eq!(counts(&follower.sync(), room), [real, 0]);
            // A sync that shows another room, or nothing, keeps the thread of tokens.
            reader
                .put(
                    &format!("/user/{}/account_data/other", reader.id),
                    json!({ "n": real }),
                )
                .ok();
            assert!(!follower.sync().has(room));
        }
        assert_eq!(tap.mock.seen("/notifications").len(), lookups);
    };
    talk(1);
    sidecar.restart();
    talk(2);
}

#[test]
fn a_burst_that_overflows_the_timeline_is_counted_exactly() {
    let chat = Chat::on(&home().sidecar);
    let mut follower = Follower::new(&chat.reader);
    for real in 1..3 {
        chat.owner.send(&chat.room, mention(&chat.reader, 0));
        for _ in 0..11 {
            chat.spam();
        }
        let sync = follower.sync();
        assert_eq!(
            sync["rooms"]["join"][&chat.room]["timeline"]["limited"],
            true
        );
        assert_eq!(counts(&sync, &chat.room), [real, real]);
    }
}

#[test]
fn an_ignored_users_redaction_cancels_no_real_mention_and_reactions_cost_no_lookups() {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(&home().synapse, "");
    let chat = Chat::on(&sidecar);
    let Chat {
        owner,
        sender,
        reader,
        room,
    } = &chat;
    let mut follower = Follower::new(reader);
    let spam = chat.spam();
    assert_eq!(counts(&follower.sync(), room), [0, 0]);
    let react = || {
        let relation = json!({ "rel_type": "m.annotation", "event_id": spam, "key": unique("k") });
        let path = format!("/rooms/{room}/send/m.reaction");
        owner.post(&path, json!({ "m.relates_to": relation })).ok();
    };
    let lookups = [(); 4].map(|()| {
        react();
        assert_eq!(counts(&follower.sync(), room), [0, 0]);
        tap.mock.seen("/notifications").len()
    });
    assert_eq!(lookups[0], lookups[3]);

    let ignored = json!({ "ignored_users": { &sender.id: {} } });
    let path = format!("/user/{}/account_data/m.ignored_user_list", reader.id);
    reader.put(&path, ignored).ok();
    follower.sync();
    sender
        .post(&format!("/rooms/{room}/redact/{spam}"), json!({}))
        .ok();
    react();
    owner.send(room, mention(reader, 0));
    let shown = counts(&follower.sync(), room);
    // Synapse goes on counting the redacted event if it has summed the room up meanwhile.
    let given = counts(&reader.direct().sync(), room);
    assert!(
        (1..=given[0]).contains(&shown[0]) && shown[1] == 1,
        "{shown:?} of {given:?}"
    );
}

#[test]
fn the_manuals_example_gives_the_output_that_it_shows() {
    let chat = Chat::on(&home().sidecar);
    let mut follower = Follower::new(&chat.reader);
    chat.spam();
    chat.owner.say(&chat.room, "Lunch?");
    let sync = follower.sync();
    let room = &sync["rooms"]["join"][&chat.room];
    let events = room["timeline"]["events"].list().iter();
    let markers: Vec<_> = events.map(|event| &event["unsigned"][MARKER]).collect();
    let output = json!({ "counts": room["unread_notifications"], "markers": markers });
    let manual = std::fs::read_to_string(format!("{ROOT}/docs/suppression.md")).unwrap();
    assert!(manual.contains(&output.to_string()), "{output}");
    assert_eq!(counts(&chat.reader.direct().sync(), &chat.room), [2, 1]);
}
