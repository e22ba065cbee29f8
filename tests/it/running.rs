//! Reloads, shutdown, systemd, the internal listener and logs.

mod package;
mod restarts;

use std::{
    os::unix::net::UnixDatagram,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread::scope,
};

use crate::{
    harness::*,
    push_relay::{pushed, set_pusher},
    suppression::Chat,
};

#[test]
fn a_reload_takes_new_policy_and_certificates_and_drops_no_request() {
    let (files, address, done) = (
        folder("tls"),
        format!("127.0.0.1:{}", port()),
        AtomicBool::new(false),
    );
    make_certificate(&files, false);
    let listener = format!(
        "[[listen]]\naddress = '{address}'\ntls = {{ cert_file = '{0}/cert.pem', key_file = '{0}/key.pem' }}\n",
        files.display()
    );
    let sidecar = home().another(&listener);
    let (chat, secure) = (
        Chat::on(&sidecar),
        format!("https://{address}/_matrix/client/versions"),
    );
    let served_certificate = || {
        let reply = http_builder()
            .tls_info(true)
            .build()
            .unwrap()
            .get(&secure)
            .send()
            .unwrap();
        reply
            .extensions()
            .get::<reqwest::tls::TlsInfo>()
            .unwrap()
            .peer_certificate()
            .unwrap()
            .to_vec()
    };
    let three_mentions_are_marked = || {
        chat.marks(
            &chat.reader,
            &[chat.sender.send(&chat.room, mention(&chat.reader, 2))],
        )[0]
    };
    let first = served_certificate();
    assert!(!three_mentions_are_marked());

    scope(|scope| {
        scope.spawn(|| {
            let kept_alive = http_builder().build().unwrap();
            for _ in (0..2000).take_while(|_| !done.load(Relaxed)) {
                Answer::of(kept_alive.get(&secure).send().unwrap()).ok();
            }
        });
        make_certificate(&files, false);
        sidecar.reload(&format!("{listener}[suppression]\nmax_mentions = 2"));
        let second = served_certificate();
        sidecar.reload(&format!("{listener}[suppression]\nmax_mentions = 'many'"));
        done.store(true, Relaxed);
        assert!(second != first && served_certificate() == second);
    });
    assert!(three_mentions_are_marked());
    assert!(
        sidecar
            .log()
            .contains("`suppression.max_mentions`: must be a whole number")
            && sidecar.metric("config_ok") == 0.0
    );
}

#[test]
fn a_reload_that_needs_a_restart_is_refused_whole() {
    let mock = Mock::answering(json!({}));
    let sidecar = Sidecar::before(&mock, "");
    let file = sidecar.folder.join("astrocyte.toml");
    let original = std::fs::read_to_string(&file).unwrap();
    let internal = format!("[internal]\naddress = '{}'", &sidecar.internal[7..]);
    let reload_with = |text: String| {
        let before = sidecar.log().matches("reloaded").count();
        std::fs::write(
            &file,
            text + "\n[reports]\nsupport_page = 'https://example.org/help'",
        )
        .unwrap();
        sidecar.signal(Signal::HUP);
        until("the reload", || {
            sidecar.log().matches("reloaded").count() > before
        });
        sidecar
            .nobody()
            .get("/.well-known/matrix/support")
            .ok()
            .has("example.org/help")
    };
    for (named, text) in [
        ("[internal]", original.replace(&internal, "")),
        (
            "[internal]",
            original.replace(&sidecar.internal[7..], &format!("127.0.0.1:{}", port())),
        ),
        (
            "`listen.address`",
            format!("{original}[[listen]]\naddress = 'unix:socket'"),
        ),
        (
            "`listen.socket_mode`",
            original.replace("[[listen]]", "[[listen]]\nsocket_mode = '600'"),
        ),
        (
            "`homeserver.url`",
            original.replace(&mock.url, "unix:other"),
        ),
        (
            "[store]",
            format!("{original}[store]\nurl = 'sqlite:other.db'"),
        ),
        ("[limits]", format!("{original}[limits]\nconnections = 50")),
        ("`log.level`", format!("{original}[log]\nlevel = 'debug'")),
    ] {
        assert!(!reload_with(text), "{named}");
        assert!(
            sidecar.log().contains(&format!("a change to {named}"))
                && sidecar.metric("config_ok") == 0.0
        );
    }
    assert!(reload_with(original) && sidecar.metric("config_ok") == 1.0);
}

#[test]
fn a_reload_turns_the_relay_on_only_where_its_listener_runs() {
    let (gateway, user) = (Mock::answering(json!({ "rejected": [] })), home().user());
    let is_relayed = |sidecar: &Sidecar| {
        set_pusher(&user.via(sidecar), &gateway, "key", None);
        user.direct().get("/pushers").ok().has(&sidecar.internal)
    };

    let sidecar = Sidecar::configure(&home().synapse.url, home().admin.clone(), "");
    let file = sidecar.folder.join("astrocyte.toml");
    let internal = format!("[internal]\naddress = '{}'", &sidecar.internal[7..]);
    std::fs::write(
        &file,
        std::fs::read_to_string(&file)
            .unwrap()
            .replace(&internal, ""),
    )
    .unwrap();
    let without_internal = Process::spawn(&mut sidecar.command(&[]), &sidecar.folder.join("log"));
    until("the sidecar to start", || {
        sidecar
            .nobody()
            .try_call("GET", "/login", Value::Null)
            .is_some()
    });
    sidecar.write_settings(RELAY);
    without_internal.signal(Signal::HUP);
    until("the refusal", || {
        sidecar
            .log()
            .contains("a change to [internal] needs a restart")
    });
    assert!(!is_relayed(&sidecar));
    drop(without_internal);

    sidecar.write_settings("");
    sidecar.boot();
    sidecar.reload(RELAY);
    assert!(is_relayed(&sidecar));
    let sender = home().user();
    pushed(
        &gateway,
        "key",
        &sender.say(&sender.room_with(&[&user]), "ring"),
    );
    sidecar.reload("");
    assert!(!is_relayed(&sidecar));
}

#[test]
fn a_shutdown_finishes_what_is_under_way_and_cuts_off_the_rest_at_its_bound() {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(&home().synapse, "[limits]\nshutdown_seconds = 8");
    let origin = &remote().synapse;
    let (mut idle, mut endless) = (Wire::to(sidecar.address()), Wire::to(sidecar.address()));
    endless.write(
        "POST /_matrix/media/v3/upload HTTP/1.1\r\nhost: h\r\ncontent-length: 9\r\n\r\nhalf",
    );
    idle.write("GET /_matrix/client/versions HTTP/1.1\r\nhost: h\r\n\r\n")
        .read()
        .unwrap();
    let send = |id: &str| {
        origin.federate_at(
            &sidecar.url,
            &origin.name,
            &home().synapse,
            "PUT",
            &format!("/v1/send/{}", unique(id)),
            json!({ "origin": origin.name, "origin_server_ts": 1, "pdus": [] }),
        )
    };
    send("warm").ok();
    tap.set(Trap::After, &["/v1/send/"]);
    scope(|scope| {
        let transaction = scope.spawn(|| send("held"));
        tap.wait_until_caught(1);
        sidecar.signal(Signal::TERM);
        assert!(idle.is_closed_by_peer());
        until("the listener to close", || {
            std::net::TcpStream::connect(sidecar.address()).is_err()
        });
        tap.open();
        transaction.join().unwrap().ok();
        assert!(sidecar.wait().success() && endless.read().is_none());
    });
}

#[test]
fn systemd_hands_over_sockets_and_hears_of_readiness() {
    // Binds the socket as descriptor 3, as systemd would, and then becomes the sidecar.
    const ACTIVATE: &str = "import os, socket, sys
listener = socket.create_server(('127.0.0.1', int(sys.argv[1])))
os.dup2(listener.fileno(), 3)
os.set_inheritable(3, True)
os.execve(sys.argv[2], sys.argv[2:], {**os.environ, 'LISTEN_FDS': '1', 'LISTEN_PID': str(os.getpid())})";
    let sidecar = Sidecar::configure(&home().synapse.url, home().admin.clone(), "");
    let (config, notify) = (
        sidecar.folder.join("astrocyte.toml"),
        sidecar.folder.join("notify"),
    );
    let systemd = UnixDatagram::bind(&notify).unwrap();
    systemd
        .set_read_timeout(Some(std::time::Duration::from_secs(60)))
        .unwrap();
    let port = sidecar.address().rsplit(':').next().unwrap();
    sidecar.boot_with(
        python()
            .args(["-c", ACTIVATE, port, BINARY, "--config"])
            .arg(config)
            .env("NOTIFY_SOCKET", notify),
    );
    let heard = || {
        let mut message = [0; 100];
        let length = systemd.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..length])
            .trim()
            .to_owned()
    };
    assert_eq!(heard(), "READY=1");
    assert!(
        sidecar
            .nobody()
            .get("/_matrix/client/versions")
            .ok()
            .has("msc4279")
    );
    sidecar.signal(Signal::TERM);
    assert_eq!(heard(), "STOPPING=1");
}

#[test]
fn logs_and_metrics_show_what_happened_and_no_token_or_text() {
    let sidecar = home().another("[log]\nformat = 'json'\nlevel = 'debug'\naccess = true");
    let chat = Chat::on(&sidecar);
    let mut spam = mention(&chat.reader, 20);
    spam["body"] = "private words".into();
    chat.sender.send(&chat.room, spam);
    chat.reader
        .with_token("")
        .get(&format!("/sync?access_token={}", chat.reader.token))
        .ok();
    home()
        .admin
        .via(&sidecar)
        .get("/_synapse/admin/v1/registration_tokens/private-token");
    let series = || String::from_utf8(sidecar.probe("/metrics").body).unwrap();
    let before = series().lines().count();
    for index in 0..20 {
        sidecar.nobody().get(&format!("/_{index}/%0a{index}"));
    }
    assert_eq!(series().lines().count(), before);

    for (part, expected) in [
        (
            r#"astrocyte_requests_total{endpoint="send",status="2xx"}"#,
            1.0,
        ),
        (
            r#"astrocyte_requests_total{endpoint="other",status="4xx"}"#,
            21.0,
        ),
        (
            r#"astrocyte_request_duration_seconds_count{endpoint="sync"}"#,
            1.0,
        ),
        (
            r#"astrocyte_decisions_total{feature="suppression",decision="mentions"}"#,
            1.0,
        ),
        (r#"astrocyte_records{kind="verdicts"}"#, 1.0),
        (
            r#"astrocyte_cache_lookups_total{cache="identities",result="miss"}"#,
            3.0,
        ),
        ("astrocyte_store_up", 1.0),
    ] {
        assert_eq!(sidecar.metric(part), expected, "{part}");
    }
    let lines: Value = sidecar
        .log()
        .lines()
        .map(|line| line.parse::<Value>().unwrap())
        .collect();
    let access = lines.find("endpoint", "send");
    assert_eq!(
        json!([
            access["method"],
            access["room"],
            access["status"],
            access["client"]
        ]),
        json!(["PUT", chat.room, 200, "127.0.0.1"])
    );
    for secret in [
        &chat.reader.token,
        &chat.sender.token,
        &sidecar.service.token,
        "private",
    ] {
        assert!(!sidecar.log().contains(secret) && !series().contains(secret));
    }
    assert_eq!(
        [
            sidecar.probe("/healthz").status,
            sidecar.probe("/readyz").status,
            sidecar.probe("/_matrix/client/versions").status
        ],
        [200, 200, 404]
    );
}

#[test]
fn a_listener_can_close_synapses_admin_api_in_every_spelling() {
    let (tap, open) = (
        Tap::before(&home().synapse),
        format!("127.0.0.1:{}", port()),
    );
    let sidecar = tap.sidecar(
        &home().synapse,
        &format!("synapse_admin = false\n[[listen]]\naddress = '{open}'"),
    );
    let status = |address: &str, target: &str| {
        raw(
            address,
            format!("GET {target}/v1/server_version HTTP/1.1\r\nhost: h\r\n\r\n"),
        )
        .second_word()
        .to_owned()
    };
    for spelling in [
        "/_synapse/admin",
        "//_synapse//admin",
        "/%5fsynapse/%61dmin",
        "/_synapse%2Fadmin",
        "/%255fsynapse/admin",
        "/_SYNAPSE/Admin",
        "/_synapse/./admin",
        "/_matrix/../_synapse/admin",
        "/_synapse/client/%2e%2e/admin",
        "http://other.test/_synapse/admin",
    ] {
        assert_eq!(status(sidecar.address(), spelling), "403", "{spelling}");
    }
    assert!(tap.mock.seen("server_version").is_empty());
    assert_eq!(
        [
            status(&open, "/_synapse/admin"),
            status(sidecar.address(), "/_synapse/client")
        ],
        ["200", "404"]
    );
    let admin = home().admin.via(&sidecar);
    admin.block(&admin.create_room(json!({})), true);
    admin
        .get(&format!(
            "/_matrix/client/v1/admin/suspend/{}",
            home().user().id
        ))
        .ok();
}

#[test]
fn a_taken_address_is_named() {
    let sidecar = home().another("");
    assert!(fail(&mut sidecar.command(&[])).contains(&format!(
        "cannot listen on {}; change `address` in",
        sidecar.address()
    )));
}
