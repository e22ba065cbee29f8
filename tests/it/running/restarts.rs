//! A restart ends waiting polls at once, and loses nothing.

use std::{
    collections::BTreeSet,
    net::TcpListener,
    os::fd::OwnedFd,
    process::Command,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    thread::scope,
    time::Duration,
};

use reqwest::blocking::Client;

use crate::harness::*;

/// Longer than any test waits, so a stop that waits for a poll fails the test.
const PATIENT: &str = "[limits]\nshutdown_seconds = 3600";
const SLIDING_SYNC: &str = "/_matrix/client/unstable/org.matrix.simplified_msc3575/sync";

fn call(client: &Client, user: &User, path: &str, body: Option<&Value>) -> Answer {
    let url = format!("{}{path}", user.base);
    let request = match body {
        Some(body) => client.post(url).json(body),
        None => client.get(url),
    };
    Answer::of(request.bearer_auth(&user.token).send().unwrap())
}

#[test]
fn every_kind_of_poll_ends_at_a_stop_and_goes_on_from_its_token() {
    let tap = Tap::before(&home().synapse);
    let lists = json!({ "lists": { "all": { "ranges": [[0, 5]], "timeline_limit": 5, "required_state": [] } } });
    // With the short idle time, the polls' connections are closing already when the stop comes.
    for (builder, header_seconds) in [
        (http_builder().http1_only(), 75),
        (http_builder().http2_prior_knowledge(), 75),
        (http_builder().http1_only().pool_max_idle_per_host(0), 1),
    ] {
        let sidecar = tap.sidecar(
            &home().synapse,
            &format!("{PATIENT}\nheader_seconds = {header_seconds}"),
        );
        let [sender, reader] = home().users();
        let room = sender.room_with(&[&reader]);
        let (client, reader) = (builder.build().unwrap(), reader.via(&sidecar));
        let polls = [
            ("/_matrix/client/v3/sync", "since", "next_batch", None),
            ("/_matrix/client/v3/events", "from", "end", None),
            (SLIDING_SYNC, "pos", "pos", Some(&lists)),
        ];
        let polls = polls.map(|(path, parameter, key, body)| {
            let token = call(&client, &reader, &format!("{path}?timeout=0"), body).ok()[key].text();
            (
                format!("{path}?timeout=200000&{parameter}={}", encode(&token)),
                key,
                token,
                body,
            )
        });

        // Synapse answers each poll with the message, and the stop comes before those answers do.
        let message = sender.say(&room, "during the restart");
        tap.set(Trap::After, &["timeout=200000"]);
        scope(|scope| {
            for (path, key, token, body) in &polls {
                let (client, reader, message) = (&client, &reader, &message);
                scope.spawn(move || {
                    let reply = call(client, reader, path, *body).ok();
                    assert!(reply[key] == *token && !reply.has(message), "{reply}");
                });
            }
            tap.wait_until_caught(polls.len());
            if header_seconds == 1 {
                std::thread::sleep(Duration::from_millis(2500));
            }
            sidecar.signal(Signal::TERM);
        });
        assert!(sidecar.wait().success());

        tap.open();
        sidecar.boot();
        for (path, _, _, body) in &polls {
            until("the message", || {
                call(http(), &reader, path, *body).ok().has(&message)
            });
        }
    }
}

#[test]
fn a_sync_that_is_not_waiting_gets_its_real_reply_at_a_stop() {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(&home().synapse, PATIENT);
    let user = home().user().via(&sidecar);
    let since = user.sync()["next_batch"].text();
    let room = user.room_with(&[]);
    let queries = [
        "timeout=9000".to_owned(),
        format!("since={since}"),
        format!("since={since}&timeout=9000&full_state=true"),
    ];
    tap.set(Trap::After, &["/sync?held"]);
    scope(|scope| {
        for query in &queries {
            let (user, room) = (&user, &room);
            scope.spawn(move || assert!(user.get(&format!("/sync?held&{query}")).ok().has(room)));
        }
        tap.wait_until_caught(queries.len());
        sidecar.signal(Signal::TERM);
        until("the listener to close", || {
            std::net::TcpStream::connect(sidecar.address()).is_err()
        });
        tap.open();
    });
    assert!(sidecar.wait().success());
}

#[test]
fn silent_connections_do_not_hold_up_a_stop() {
    let (mock, secure) = (Mock::answering(json!({})), format!("127.0.0.1:{}", port()));
    let settings = format!(
        "[[listen]]\naddress = '{secure}'\n{}\n{PATIENT}\nheader_seconds = 3600\nbody_seconds = 3600",
        tls_setting()
    );
    let sidecar = Sidecar::before(&mock, &settings);
    let _before_handshake = Wire::to(&secure);
    let mut http2 = Wire::to(sidecar.address());
    // The preface, empty settings, and a `GET /`. This client never answers the `GOAWAY`.
    http2
        .write(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0\0\0\x03\x01\x05\0\0\0\x01\x82\x86\x84");
    until("the request", || !mock.seen("GET / ").is_empty());
    sidecar.signal(Signal::TERM);
    assert!(sidecar.wait().success());
}

/// Starts the sidecar as systemd does with the socket unit: the listener is descriptor 3.
fn boot_on(sidecar: &Sidecar, listener: &TcpListener) {
    let mut command = Command::new("sh");
    command.args([
        "-c",
        r#"LISTEN_FDS=1 LISTEN_PID=$$ exec "$0" --config "$1" 3<&0 </dev/null"#,
        BINARY,
    ]);
    command.arg(sidecar.folder.join("astrocyte.toml"));
    sidecar.boot_with(command.stdin(OwnedFd::from(listener.try_clone().unwrap())));
}

/// Stops the other threads even if the test fails.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn twenty_restarts_under_load_lose_nothing_and_give_no_error() {
    let synapse = &home().synapse;
    let sidecar = Sidecar::configure(
        &synapse.url,
        synapse.register(&unique("service"), true),
        PATIENT,
    );
    let listener = TcpListener::bind(sidecar.address()).unwrap();
    boot_on(&sidecar, &listener);
    let [sender, reader, quiet] = home().users().map(|user| user.via(&sidecar));
    let room = sender.room_with(&[&reader]);
    let (done, accepted) = (AtomicBool::new(false), AtomicUsize::new(0));

    // No client here tries again, so a refused or cut connection fails the test too.
    let send_until_done = |client: &Client| {
        let mut events = Vec::new();
        while !done.load(SeqCst) {
            let path = format!("/_matrix/client/v3/rooms/{room}/send/custom");
            events.push(call(client, &sender, &path, Some(&json!({}))).ok()["event_id"].text());
            accepted.fetch_add(1, SeqCst);
        }
        events
    };
    let filter = encode(r#"{"room":{"timeline":{"limit":1000}}}"#);
    let poll = |user: &User, earlier: &Value| {
        let since = earlier["next_batch"].text();
        user.get(&format!(
            "/sync?timeout=200000&filter={filter}&since={since}"
        ))
        .ok()
    };
    let (first_sync, mut quiet_sync) = (reader.sync(), quiet.sync());
    let (mut sent, mut received) = (Vec::new(), Vec::new());
    let mut read_on = |sync: &mut Value| {
        *sync = poll(&reader, sync);
        received.extend(
            timeline(sync, &room)
                .list()
                .iter()
                .map(|event| event["event_id"].text()),
        );
        sync.has("the end")
    };
    let kept_alive = http_builder().build().unwrap();
    scope(|scope| {
        let senders =
            [http(), &kept_alive].map(|client| scope.spawn(move || send_until_done(client)));
        scope.spawn(|| {
            let mut sync = first_sync.clone();
            while !read_on(&mut sync) {}
        });
        scope.spawn(|| {
            while !quiet_sync.has(&room) {
                quiet_sync = poll(&quiet, &quiet_sync);
            }
        });
        let stop_sending = SetOnDrop(&done);
        for _ in 0..20 {
            let before = accepted.load(SeqCst);
            until("load", || accepted.load(SeqCst) >= before + 3);
            sidecar.signal(Signal::TERM);
            assert!(sidecar.wait().success());
            boot_on(&sidecar, &listener);
        }
        drop(stop_sending);
        let outcomes = senders.map(|sender| sender.join());
        sent.push(sender.say(&room, "the end"));
        sender.invite(&room, &quiet).ok();
        sent.extend(outcomes.into_iter().flat_map(Result::unwrap));
    });

    let distinct: BTreeSet<_> = received.iter().collect();
    assert_eq!(distinct.len(), received.len(), "an event came twice");
    assert!(sent.len() > 60 && sent.iter().all(|event| distinct.contains(event)));
}
