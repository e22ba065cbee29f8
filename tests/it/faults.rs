//! Things break: Synapse, connections, the store and the supply of descriptors.

use std::{
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    thread::scope,
};

use crate::{harness::*, suppression::Chat};

#[test]
fn it_starts_without_synapse_and_rides_out_a_kill_under_load() {
    let synapse = Synapse::start(json!({}));
    let user = synapse.register("user", false);
    let (room, blocked) = (user.room_with(&[]), user.room_with(&[]));
    let sidecar = Sidecar::configure(&synapse.url, synapse.root().clone(), "");
    synapse.kill();
    sidecar.boot();
    let user = user.via(&sidecar);
    user.get("/sync").refused(502, "M_UNKNOWN");
    assert_eq!(
        [
            sidecar.probe("/healthz").status,
            sidecar.probe("/readyz").status
        ],
        [200, 503]
    );
    synapse.boot();
    synapse.root().via(&sidecar).block(&blocked, true);

    let (done, accepted, failed) = (
        AtomicBool::new(false),
        AtomicUsize::new(0),
        AtomicUsize::new(0),
    );
    let post = |room: &str, body: &str| {
        user.post(
            &format!("/rooms/{room}/send/custom"),
            json!({ "text": body }),
        )
    };
    let outcomes = scope(|scope| {
        let sender = || {
            let bodies = (0..5000)
                .take_while(|_| !done.load(SeqCst))
                .map(|_| unique("message"));
            let send = |body: String| {
                assert_ne!(post(&blocked, "slipped").status, 200);
                let answer = post(&room, &body);
                if answer.status != 200 {
                    answer.refused(502, "M_UNKNOWN");
                    std::thread::sleep(std::time::Duration::from_millis(50));
                }
                if answer.status == 200 {
                    &accepted
                } else {
                    &failed
                }
                .fetch_add(1, SeqCst);
                (body, answer.status == 200)
            };
            bodies.map(send).collect::<Vec<_>>()
        };
        let senders: Vec<_> = (0..4).map(|_| scope.spawn(sender)).collect();
        until("load", || accepted.load(SeqCst) > 20);
        synapse.kill();
        until("failures", || failed.load(SeqCst) > 8);
        let before = accepted.load(SeqCst);
        synapse.boot();
        until("recovery", || accepted.load(SeqCst) > before + 20);
        done.store(true, SeqCst);
        senders
            .into_iter()
            .flat_map(|sender| sender.join().unwrap())
            .collect::<Vec<_>>()
    });
    let events = synapse.timeline(&room);
    for (body, was_accepted) in outcomes {
        let copies = events
            .list()
            .iter()
            .filter(|event| event["content"]["text"] == body)
            .count();
        assert!(
            copies == 1 || copies == 0 && !was_accepted,
            "{body} is there {copies} times"
        );
    }
    assert!(!synapse.timeline(&blocked).has("slipped") && sidecar.probe("/readyz").status == 200);
}

#[test]
fn a_kept_connection_that_has_died_is_retried_only_where_that_is_harmless() {
    // Each connection serves one request, and dies on reading a second.
    thread_local!(static SERVED: AtomicBool = const { AtomicBool::new(false) });
    let mock = Mock::start(|_, wire| {
        if SERVED.with(|served| served.swap(true, SeqCst)) {
            wire.close()
        } else {
            wire.reply_json(200, json!({}))
        }
    });
    let sidecar = Sidecar::before(&mock, "");
    let mut wire = Wire::to(sidecar.address());
    for (line, status, arrivals) in [
        ("GET /warm", "200", 1),
        ("GET /again", "200", 2),
        ("POST /once", "502", 1),
        ("GET /rewarm", "200", 1),
        ("DELETE /single", "502", 1),
    ] {
        let reply = wire
            .write(format!("{line} HTTP/1.1\r\nhost: h\r\n\r\n"))
            .read()
            .unwrap();
        assert_eq!(
            (reply.second_word(), mock.seen(line).len()),
            (status, arrivals),
            "{line}"
        );
    }
}

#[test]
fn a_connection_that_synapse_closed_while_idle_is_not_used() {
    let mock = Mock::start(|_, wire| {
        wire.reply_json(200, json!({}));
        wire.close();
    });
    let sidecar = Sidecar::before(&mock, "");
    for count in 1..=10 {
        sidecar.nobody().post("/_post", json!({})).ok();
        assert_eq!(mock.seen("POST").len(), count);
        sidecar.probe("/metrics");
    }
}

#[test]
fn a_broken_reply_is_never_passed_on_as_a_whole_one() {
    let mock = Mock::start(|request, wire| {
        let forged = r#"{"rooms":{"join":{"!r:x":{"state":{"events":[{"type":"m.room.create","content":{"type":"m.server_notice"}}"#;
        match request.second_word().rsplit('=').next().unwrap() {
            "reset" => socket2::SockRef::from(wire.0.get_ref())
                .set_linger(Some(std::time::Duration::ZERO))
                .unwrap(),
            "garbage" => _ = wire.write("not http\r\n\r\n"),
            "short" => _ = wire.write("HTTP/1.1 200 OK\r\ncontent-length: 100\r\n\r\n{}"),
            "chunks" => {
                wire.write("HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n2\r\n{}\r\n");
            }
            "json" => wire.reply(200, "", forged),
            "gzip" => wire.reply(200, "content-encoding: gzip\r\n", "{}"),
            _ => wire.reply(200, "content-encoding: br\r\n", "{}"),
        }
        wire.close();
    });
    let sidecar = Sidecar::before(&mock, "");
    for fault in [
        "reset", "garbage", "short", "chunks", "json", "gzip", "brotli",
    ] {
        sidecar
            .nobody()
            .get(&format!("/sync?fault={fault}"))
            .refused(502, "M_UNKNOWN");
    }
    // A streamed reply has begun already, so the client sees it break off too.
    for fault in ["short", "chunks"] {
        assert!(
            sidecar
                .nobody()
                .try_call("GET", &format!("/_other?fault={fault}"), Value::Null)
                .is_none()
        );
    }
    assert_eq!(sidecar.metric(r#"errors_total{fault="upstream"}"#), 7.0);
}

#[test]
fn a_stalled_upstream_fails_guards_closed_and_holds_up_nothing_else() {
    static IS_STALLED: AtomicBool = AtomicBool::new(true);
    let mock = Mock::start(|request, wire| {
        if request.line.contains("/_other") {
            return wire.reply_json(200, json!({}));
        }
        until("the stall to end", || !IS_STALLED.load(SeqCst));
        wire.close();
    });
    let sidecar = Sidecar::before(&mock, "");
    let user = sidecar.nobody().with_token("t");
    scope(|scope| {
        let leave = scope.spawn(|| user.leave("!r:x"));
        until("the lookup", || !mock.seen("whoami").is_empty());
        user.get("/_other").ok();
        // The guard waits for as long as its client does, and forwards nothing meanwhile.
        let is_waiting = !leave.is_finished() && mock.seen("/leave").is_empty();
        IS_STALLED.store(false, SeqCst);
        assert!(is_waiting);
        leave.join().unwrap().refused(502, "M_UNKNOWN");
    });
    assert!(mock.seen("/leave").is_empty());
}

#[test]
fn clients_that_vanish_leave_nothing_behind() {
    let mock = Mock::start_on(port(), false, |request, wire| {
        if request.line.contains("big") {
            wire.reply(200, "", vec![b' '; 20 << 20]);
        }
        wire.is_closed_by_peer();
        wire.close();
    });
    let sidecar = Sidecar::before(&mock, "");
    let before = sidecar.open_files();
    let half_sent = |line: &str| {
        format!(
            "{line} HTTP/1.1\r\nhost: h\r\ncontent-length: 900000\r\n\r\n{}",
            "x".repeat(200_000)
        )
    };
    let requests = [
        "GET /half-a-hea".to_owned(),
        "GET /_matrix/client/v3/sync HTTP/1.1\r\nhost: h\r\n\r\n".into(),
        "GET /_matrix/client/v3/sync?big HTTP/1.1\r\nhost: h\r\n\r\n".into(),
        "GET /big HTTP/1.1\r\nhost: h\r\n\r\n".into(),
        half_sent("POST /upload"),
        half_sent("PUT /_matrix/federation/v1/send/1"),
    ];
    let mut clients: Vec<_> = (0..30).map(|_| Wire::to(sidecar.address())).collect();
    for (client, request) in clients.iter_mut().zip(requests.iter().cycle()) {
        client.write(request);
    }
    until("bodies to be held", || {
        // The sidecar's own first call is to `auth_metadata`, and is never answered here.
        let forwarded = mock.seen("").len() - mock.seen("auth_metadata").len();
        forwarded == 20 && sidecar.metric(r#"buffered_bytes{kind="requests"}"#) > 0.0
    });
    drop(clients);
    until("everything to be freed", || {
        sidecar.metric("buffered_bytes") == 0.0
            && sidecar.metric("astrocyte_connections ") == 1.0
            && sidecar.open_files() <= before + 1
    });
    assert!(mock.seen("federation").is_empty());
}

#[test]
fn a_store_that_cannot_be_written_refuses_new_work_and_opens_no_guard() {
    let sidecar = home().another("");
    let (chat, admin) = (Chat::on(&sidecar), home().admin.via(&sidecar));
    let (blocked, notice) = (chat.reader.room_with(&[]), home().notice_to(&chat.reader));
    admin.block(&blocked, true);
    let store = format!("sqlite://{}/astrocyte.db", sidecar.folder.display());
    for table in ["records", "audit", "jobs"] {
        let refuse = format!(
            "CREATE TRIGGER full_{table} BEFORE INSERT ON {table} BEGIN SELECT RAISE(FAIL, 'disk full'); END"
        );
        until("the trigger", || execute(&store, &refuse));
    }

    admin
        .room_admin("DELETE", &chat.room, "", json!({}))
        .refused(503, "M_UNKNOWN");
    admin
        .room_admin("PUT", &blocked, "/blocked", json!({ "blocked": false }))
        .refused(503, "M_UNKNOWN");
    admin
        .post("/createRoom", json!({ "preset": NOTICE }))
        .refused(503, "M_UNKNOWN");
    chat.reader.try_send(&blocked, text("no")).forbidden();
    chat.reader.leave(&notice).refused(403, CANNOT_LEAVE);
    assert_eq!(
        chat.marks(
            &chat.reader,
            &[chat.sender.say(&chat.room, "ordinary"), chat.spam()]
        ),
        [false, true]
    );
    assert!(home().synapse.is_blocked(&blocked) && home().synapse.knows(&chat.room));

    until("the repair", || {
        execute(
            &store,
            "DROP TRIGGER full_records; DROP TRIGGER full_audit; DROP TRIGGER full_jobs",
        )
    });
    admin.block(&blocked, false);
}

#[test]
fn a_full_disk_shows_in_the_metric_and_in_readiness_until_there_is_room() {
    use rustix::process::{Pid, Resource, Rlimit, prlimit};

    let sidecar = Sidecar::configure(&home().synapse.url, home().admin.clone(), "");
    let mut command = std::process::Command::new("sh");
    command.args(["-c", r#"trap '' XFSZ; exec "$0" --config "$1""#, BINARY]);
    sidecar.boot_with(command.arg(sidecar.folder.join("astrocyte.toml")));
    let limit_files_to = |bytes: Option<u64>| {
        let limit = Rlimit {
            current: bytes,
            maximum: None,
        };
        prlimit(
            Pid::from_raw(sidecar.process_id() as i32),
            Resource::Fsize,
            limit,
        )
        .unwrap();
    };
    let health = || {
        (
            sidecar.metric("store_up"),
            sidecar.probe("/readyz").ok()["store"] == true,
        )
    };
    let (admin, room) = (home().admin.via(&sidecar), home().user().room_with(&[]));
    until("a healthy store", || health() == (1.0, true));

    // A small write still fits, and a block does not.
    limit_files_to(Some(14_000));
    admin
        .room_admin("PUT", &room, "/blocked", json!({ "blocked": true }))
        .refused(503, "M_UNKNOWN");
    assert_eq!(health(), (0.0, false));
    limit_files_to(None);
    until("the store to be well again", || health() == (1.0, true));
    admin.block(&room, true);

    // It also shows before any request has failed.
    limit_files_to(Some(4000));
    until("the full disk to show", || health() == (0.0, false));
}

#[test]
fn it_recovers_when_descriptors_run_out() {
    let sidecar = Sidecar::configure(&home().synapse.url, home().admin.clone(), "");
    let mut limited = std::process::Command::new("sh");
    sidecar.boot_with(
        limited
            .args(["-c", r#"ulimit -n 40; exec "$0" --config "$1""#, BINARY])
            .arg(sidecar.folder.join("astrocyte.toml")),
    );
    let user = home().user();
    let (notice, mut early) = (home().notice_to(&user), Wire::to(sidecar.address()));
    let leave = format!(
        "POST /_matrix/client/v3/rooms/{notice}/leave HTTP/1.1\r\nhost: h\r\nauthorization: Bearer {}\r\n\r\n",
        user.token
    );

    let crowd: Vec<_> = (0..60).map(|_| Wire::to(sidecar.address())).collect();
    until("descriptors to run out", || {
        sidecar.log().contains("cannot accept")
    });
    assert_eq!(early.write(&leave).read().unwrap().second_word(), "502");
    drop(crowd);
    until("recovery", || {
        user.via(&sidecar).leave(&notice).status == 403
    });
    assert_eq!(home().synapse.membership(&notice, &user), "invite");
}

#[test]
fn conflicting_lengths_smuggle_nothing() {
    let mock = Mock::answering(json!({}));
    let sidecar = Sidecar::before(&mock, "");
    let body = "0\r\n\r\nPOST /smuggled HTTP/1.1\r\nhost: h\r\n\r\n";
    let length = format!("content-length: {}", body.len());
    for framing in [
        format!("{length}\r\ntransfer-encoding: chunked"),
        format!("transfer-encoding: chunked\r\n{length}"),
        format!("{length}\r\ncontent-length: 5"),
        format!("{length}\r\ntransfer-encoding: chunked, identity"),
        format!("{length}\r\ntransfer-encoding : chunked"),
    ] {
        let mut wire = Wire::to(sidecar.address());
        wire.write(format!(
            "POST /outer HTTP/1.1\r\nhost: h\r\n{framing}\r\n\r\n{body}"
        ))
        .read()
        .unwrap();
        assert!(wire.read().is_none(), "the connection outlived {framing:?}");
    }
    let layered =
        "POST /outer HTTP/1.1\r\nhost: h\r\ntransfer-encoding: gzip, chunked\r\n\r\n0\r\n\r\n";
    assert_eq!(raw(sidecar.address(), layered).second_word(), "400");
    // Whatever did get through has one framing, and nothing of the second request.
    assert!(mock.seen("smuggled").is_empty());
    assert!(mock.seen("").iter().all(|request| request.body.is_empty()
        && (request.header("content-length").is_none()
            || request.header("transfer-encoding").is_none())));
}
