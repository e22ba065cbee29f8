//! Two replicas on one PostgreSQL act as one.

use std::thread::scope;

use crate::{
    appeals::{APPEALS, Case},
    harness::*,
    push_relay::{pushed, set_pusher},
    reports::{Incident, moderated_by, rooms_of},
    suppression::{Chat, counts},
};

fn on(store: &str, settings: &str) -> String {
    format!("[store]\nurl = '{store}'\n{settings}")
}

/// They start at once, so they also race to set up the database.
fn replicas(upstreams: [&str; 2], store: &str, settings: &str) -> [Sidecar; 2] {
    let service = home().synapse.register(&unique("service"), true);
    let started = in_parallel(upstreams, |upstream| {
        Sidecar::configure(upstream, service.clone(), &on(store, settings)).booted()
    });
    started.try_into().ok().unwrap()
}

fn pair(settings: &str) -> [Sidecar; 2] {
    replicas(
        [&home().synapse.url; 2],
        &Postgres::shared().database(),
        settings,
    )
}

/// The first goes through the tap.
fn tapped_pair(settings: &str) -> (Tap, [Sidecar; 2]) {
    let tap = Tap::before(&home().synapse);
    let pair = replicas(
        [&tap.mock.url, &home().synapse.url],
        &Postgres::shared().database(),
        settings,
    );
    (tap, pair)
}

#[test]
fn a_block_on_one_holds_on_the_other_also_after_a_lost_connection() {
    let store = Postgres::shared().database();
    let [one, two] = replicas([&home().synapse.url; 2], &store, "");
    let user = home().user().via(&two);
    let [room, missed] = [(); 2].map(|()| user.room_with(&[]));
    // A sync never asks Synapse about blocks, so it shows what the replica has been told.
    for blocked in [true, false] {
        home().admin.via(&one).block(&room, blocked);
        until("the other replica to know", || {
            two.metric(r#"records{kind="blocks"}"#) == f64::from(blocked)
        });
        assert_eq!(user.sync().has(&room), !blocked);
    }

    two.signal(Signal::STOP);
    assert!(execute(
        &store,
        "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = current_database() AND application_name LIKE 'astrocyte replica%'"
    ));
    until("the block to be taken", || {
        home()
            .admin
            .via(&one)
            .room_admin("PUT", &missed, "/blocked", json!({ "blocked": true }))
            .status
            == 200
    });
    two.signal(Signal::CONT);
    until("the store to be read again", || {
        two.log().contains("the store is back")
    });
    assert!(!user.sync().has(&missed));
}

#[test]
fn verdicts_agree_wherever_an_event_enters_and_is_delivered() {
    let ([one, two], gateway) = (pair(RELAY), Mock::answering(json!({ "rejected": [] })));
    let chat = Chat::on(&one);
    set_pusher(
        &chat.reader.via(&two),
        &gateway,
        "key",
        Some("event_id_only"),
    );
    let (mut sync, mut events) = (chat.reader.sync(), Vec::new());
    for index in 0..10 {
        // The poll waits on one replica while the event enters by the other.
        let [entry, exit] = if index % 2 == 0 {
            [&one, &two]
        } else {
            [&two, &one]
        };
        let since = format!("timeout=30000&since={}", sync["next_batch"].text());
        let event = scope(|scope| {
            let poll = scope.spawn(|| chat.reader.via(exit).sync_with(json!({}), &since));
            let event = chat.sender.via(entry).say(&chat.room, "again");
            sync = poll.join().unwrap();
            event
        });
        assert_eq!(
            is_marked(timeline(&sync, &chat.room), &event),
            index >= 5,
            "event {index}"
        );
        events.push(event);
    }
    let last = chat.owner.say(&chat.room, "last");
    assert_eq!(pushed(&gateway, "key", &last).len(), 6);
    one.kill();
    assert_eq!(
        chat.marks(&chat.reader.via(&two), &events),
        [[false; 5], [true; 5]].concat()
    );
    assert_eq!(counts(&chat.reader.via(&two).sync(), &chat.room), [6, 0]);
}

#[test]
fn each_job_runs_once() {
    let pair = pair(&moderated_by(&[&home().user()], ""));
    let incident = Incident::on(home(), &pair[0]);
    in_parallel(0..12, |index| {
        incident
            .reporter
            .via(&pair[index % 2])
            .post(
                &incident.path(),
                json!({ "reason": format!("reason {}", index / 2) }),
            )
            .ok()
    });
    assert_eq!(rooms_of(&pair[1]).len(), 6);
    in_parallel(&pair, |replica| {
        home().admin.via(replica).delete_room(&incident.room, false)
    });
    home().admin.via(&pair[1]).wait_for_deletion(&incident.room);
    assert_eq!(
        home()
            .synapse
            .admin_get(&format!("v2/rooms/{}/delete_status", incident.room))
            .ok()["results"]
            .list()
            .len(),
        1
    );
}

#[test]
fn jobs_pass_to_the_other_replica_when_their_owner_dies() {
    let moderator = home().user();
    let (tap, [one, two]) = tapped_pair(&moderated_by(&[&moderator], ""));
    let incident = Incident::on(home(), &one);
    two.kill();
    tap.set(Trap::After, &["createRoom", "m.report."]);
    incident.report("why");
    tap.wait_until_caught(1);
    tap.set(Trap::After, &["DELETE /_synapse"]);
    home().admin.via(&one).delete_room(&incident.room, true);
    tap.wait_until_caught(1);
    two.boot();
    one.kill();
    home().admin.via(&two).wait_for_deletion(&incident.room);
    assert_eq!(rooms_of(&two), moderator.invites(1));
    assert!(!home().synapse.knows(&incident.room) && home().synapse.is_blocked(&incident.room));
}

#[test]
fn an_appeal_on_one_holds_the_user_on_the_other_even_if_the_first_dies() {
    let (tap, [one, two]) = tapped_pair(APPEALS);
    let case = Case::on(&one);
    let (elsewhere, join) = (case.user.via(&two), format!("/rooms/{}/join", case.notice));
    tap.set(Trap::After, &["/join "]);
    scope(|scope| {
        scope.spawn(|| case.user.try_call("POST", &join, json!({})));
        tap.wait_until_caught(1);
        let held = scope.spawn(|| elsewhere.try_send(&case.ordinary, text("slipped")));
        home().admin.via(&two).say(&case.ordinary, "others go on");
        assert!(!case.is_suspended() && !held.is_finished());
        one.kill();
        held.join().unwrap().refused(403, "M_USER_SUSPENDED");
    });
    case.assert_nothing_slipped();

    // A write that is under way on one replica keeps the other from lifting.
    // The sidecar would itself refuse the write of a user who has just had a lift.
    one.boot();
    let case = Case::on(&one);
    let elsewhere = case.user.via(&two);
    tap.set(Trap::Before, &["slipped"]);
    scope(|scope| {
        scope.spawn(|| {
            case.user
                .try_send(&case.ordinary, text("slipped"))
                .refused(403, "M_USER_SUSPENDED")
        });
        tap.wait_until_caught(1);
        elsewhere.join(&case.notice).refused(503, "M_UNKNOWN");
        tap.open();
    });
    elsewhere.join(&case.notice).ok();
    elsewhere.say(&case.notice, "appeal");
    case.assert_nothing_slipped();
}

#[test]
fn a_frozen_replica_is_dropped_and_lets_nothing_through_when_it_wakes() {
    let (tap, [one, two]) = tapped_pair(APPEALS);
    let case = Case::on(&one);
    let body = text("slipped").to_string();
    let head = format!(
        "PUT /_matrix/client/v3/rooms/{}/send/m.room.message/1 HTTP/1.1\r\nhost: h\r\nauthorization: Bearer {}\r\ncontent-length: {}\r\n\r\n",
        case.ordinary,
        case.user.token,
        body.len()
    );
    let [mut waiting, mut begun, mut chunked] = [(); 3].map(|()| Wire::to(two.address()));
    let in_chunks = head.replace(
        &format!("content-length: {}", body.len()),
        "transfer-encoding: chunked",
    );
    chunked.write(format!(
        "{}{:x}\r\n{body}\r\n",
        in_chunks.replace("message/1", "message/3"),
        body.len()
    ));
    begun.write(format!(
        "{}{}",
        head.replace("message/1", "message/2"),
        &body[..1]
    ));
    home()
        .admin
        .via(&two)
        .say(&case.ordinary, "by now those writes are under way");
    two.signal(Signal::STOP);
    until("an appeal to be taken", || {
        case.user.join(&case.notice).status == 200
    });
    assert!(one.log().contains("dropped a replica"));

    // It wakes in the middle of a lift that it never heard of, with one write in its socket and
    // two others half sent.
    tap.set(Trap::Before, &["my appeal"]);
    scope(|scope| {
        scope.spawn(|| case.user.say(&case.notice, "my appeal"));
        tap.wait_until_caught(1);
        waiting.write(format!("{head}{body}"));
        begun.write(&body[1..]);
        chunked.write("0\r\n\r\n");
        two.signal(Signal::CONT);
        home().admin.via(&two).say(&case.ordinary, "others go on");
        assert!(!case.is_suspended());
        tap.open();
    });
    for mut wire in [waiting, begun, chunked] {
        assert_eq!(wire.read().unwrap().second_word(), "403");
    }
    case.assert_nothing_slipped();
    case.user
        .via(&two)
        .say(&case.notice, "it serves appeals again");

    // A large body from someone who is not suspended goes through.
    let other = home().user().via(&two);
    other
        .put(
            &format!("/user/{}/account_data/large", other.id),
            json!({ "text": "x".repeat(100_000) }),
        )
        .ok();
}

#[test]
fn a_replica_that_froze_during_an_appeal_does_not_undo_an_admins_later_change() {
    let (tap, [one, two]) = tapped_pair(APPEALS);
    let case = Case::on(&one);
    tap.set(Trap::Before, &["/join "]);
    scope(|scope| {
        scope.spawn(|| case.user.join(&case.notice));
        tap.wait_until_caught(1);
        one.signal(Signal::STOP);
        until("the other to end the lift", || {
            two.log().contains("ended an appeal")
        });
        assert!(case.is_suspended());
        let path = format!("/_matrix/client/v1/admin/suspend/{}", case.user.id);
        home()
            .admin
            .via(&two)
            .put(&path, json!({ "suspended": false }))
            .ok();
        one.signal(Signal::CONT);
        tap.open();
    });
    assert!(!case.is_suspended());
}

#[test]
fn a_read_only_database_counts_as_down() {
    let store = Postgres::shared().database();
    let sidecar = home().another(&on(&store, ""));
    until("a healthy store", || sidecar.metric("store_up") == 1.0);
    let name = store.rsplit('/').next().unwrap();
    assert!(execute(
        &store,
        &format!("ALTER DATABASE {name} SET default_transaction_read_only = on")
    ));
    let others =
        "FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()";
    assert!(execute(
        &store,
        &format!("SELECT pg_terminate_backend(pid) {others}")
    ));
    until("the store to be read again", || {
        sidecar.log().contains("the store is back")
    });
    until("the failure to show", || {
        sidecar.probe("/readyz").ok()["store"] == false
    });
    assert_eq!(sidecar.metric("store_up"), 0.0);
}

#[test]
fn while_the_database_is_away_traffic_flows_blocks_hold_and_privileged_work_waits() {
    let postgres = Postgres::start();
    let [one, two] = replicas([&home().synapse.url; 2], &postgres.database(), APPEALS);
    let (chat, case, admin) = (Chat::on(&two), Case::on(&two), home().admin.via(&two));
    let blocked = chat.owner.room_with(&[&chat.reader]);
    home().admin.via(&one).block(&blocked, true);
    until("the other replica to know", || {
        two.metric(r#"records{kind="blocks"}"#) == 1.0
    });

    postgres.stop();
    until("the replica to notice", || {
        two.probe("/readyz").ok()["store"] == false
    });
    let events = [chat.sender.say(&chat.room, "ordinary"), chat.spam()];
    assert_eq!(chat.marks(&chat.reader, &events), [false, true]);
    chat.reader.try_send(&blocked, text("no")).forbidden();
    assert!(!chat.reader.sync().has(&blocked));
    case.user.leave(&case.notice).refused(403, CANNOT_LEAVE);
    for answer in [
        admin.room_admin("PUT", &chat.room, "/blocked", json!({ "blocked": true })),
        admin.room_admin("DELETE", &chat.room, "", json!({})),
        admin.post("/createRoom", json!({ "preset": NOTICE })),
        admin.put(
            &format!("/_matrix/client/v1/admin/lock/{}", chat.reader.id),
            json!({ "locked": true }),
        ),
        case.user.join(&case.notice),
    ] {
        answer.refused(503, "M_UNKNOWN");
    }
    assert!(!home().synapse.is_blocked(&chat.room) && case.is_suspended());

    postgres.boot();
    until("the store to be back", || {
        two.log().contains("the store is back")
    });
    admin.block(&chat.room, true);
    until("the first replica to know", || {
        one.metric(r#"records{kind="blocks"}"#) == 2.0
    });
}

#[test]
fn a_sqlite_store_moves_into_postgresql_whole() {
    let (tap, store, gateway) = (
        Tap::before(&home().synapse),
        Postgres::shared().database(),
        Mock::answering(json!({})),
    );
    let settings = format!("[suppression]\nmax_repeats_per_minute = 1\n{RELAY}");
    let sidecar = tap.sidecar(&home().synapse, &settings);
    let (chat, admin) = (Chat::on(&sidecar), home().admin.via(&sidecar));
    let events = [(); 2].map(|()| chat.sender.say(&chat.room, "twice"));
    let [blocked, doomed] = [(); 2].map(|()| chat.reader.room_with(&[]));
    set_pusher(&chat.owner, &gateway, "key", None);
    admin.block(&blocked, true);
    tap.set(Trap::Fail, &["DELETE /_synapse"]);
    admin.delete_room(&doomed, false);
    sidecar.kill();
    tap.open();

    assert!(
        sidecar.run(&["store", "migrate", "--to", &store])["rows"]
            .as_u64()
            .unwrap()
            >= 7
    );
    assert!(
        fail(&mut sidecar.command(&["store", "migrate", "--to", &store]))
            .contains("already in use")
    );
    std::fs::remove_file(sidecar.folder.join("astrocyte.db")).unwrap();
    sidecar.write_settings(&on(&store, &settings));
    sidecar.boot();
    assert_eq!(chat.marks(&chat.reader, &events), [false, true]);
    assert!(!chat.reader.sync().has(&blocked) && chat.owner.get("/pushers").ok().has(&gateway.url));
    admin.wait_for_deletion(&doomed);
    assert_eq!(sidecar.run(&["audit", &blocked])[0]["action"], "room.block");
}
