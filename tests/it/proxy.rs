//! The proxy in front of a real Synapse: transports, compression and its own errors.

mod forward_proxy;
mod front_proxies;
mod isolation;

use std::io::{BufReader, Read, Write};

use crate::harness::*;

#[test]
fn clients_connect_by_http1_and_http2_with_and_without_tls() {
    let (server, user) = (home(), home().user());
    let tls = format!("https://{}", server.synapse.name);
    for (client, base, version) in [
        (http_builder().http1_only(), &server.sidecar.url, "HTTP/1.1"),
        (
            http_builder().http2_prior_knowledge(),
            &server.sidecar.url,
            "HTTP/2.0",
        ),
        (http_builder().http1_only(), &tls, "HTTP/1.1"),
        (http_builder(), &tls, "HTTP/2.0"),
    ] {
        let client = client.build().unwrap();
        let content = vec![b'x'; 300_000];
        let upload = client
            .post(format!("{base}/_matrix/media/v3/upload"))
            .bearer_auth(&user.token)
            .body(content.clone())
            .send()
            .unwrap();
        assert_eq!(format!("{:?}", upload.version()), version);
        let uri = Answer::of(upload).ok()["content_uri"].text();
        let download = client
            .get(format!(
                "{base}/_matrix/client/v1/media/download/{}",
                &uri[6..]
            ))
            .bearer_auth(&user.token)
            .send()
            .unwrap();
        assert!(Answer::of(download).body == content);
    }
}

#[test]
fn http2_gives_synapse_its_host_and_scheme() {
    let (mock, address) = (Mock::answering(json!({})), format!("127.0.0.1:{}", port()));
    let _sidecar = Sidecar::before(
        &mock,
        &format!("[[listen]]\naddress = '{address}'\n{}", tls_setting()),
    );
    Answer::of(
        http()
            .get(format!("https://{address}/a%2fb?c"))
            .header("cookie", "a=1")
            .header("cookie", "b=2")
            .send()
            .unwrap(),
    )
    .ok();
    let seen = &mock.seen("GET /a%2fb?c HTTP/1.1")[0];
    assert_eq!(
        ["host", "x-forwarded-proto", "cookie"].map(|name| seen.header(name).unwrap()),
        [&address, "https", "a=1; b=2"]
    );
}

#[test]
fn unix_sockets_work_on_both_sides_and_synapse_learns_the_client() {
    let (synapse, user) = (&home().synapse, home().user());
    let sidecar = Sidecar::start_through(
        &format!("unix:{}/socket", synapse.folder.display()),
        synapse,
        "[[listen]]\naddress = 'unix:socket'",
    );
    // The socket that the killed process leaves behind must not stop the next one.
    sidecar.restart();
    let mut stream =
        std::os::unix::net::UnixStream::connect(sidecar.folder.join("socket")).unwrap();
    let headers = format!(
        "host: h\r\nauthorization: Bearer {}\r\nx-forwarded-for: 192.0.2.1, 198.51.100.9",
        user.token
    );
    write!(
        stream,
        "GET /_matrix/client/v3/capabilities HTTP/1.1\r\n{headers}\r\n\r\n"
    )
    .unwrap();
    assert_eq!(
        Message::read(&mut BufReader::new(stream))
            .unwrap()
            .second_word(),
        "200"
    );
    let sessions = synapse.admin_get(&format!("v1/whois/{}", user.id)).ok();
    assert!(
        sessions.has("198.51.100.9")
            && !sessions.has("192.0.2.1")
            && !sessions["devices"].has("127.0.0.1"),
        "{sessions}"
    );
}

#[test]
fn synapse_is_reached_over_https_only_with_a_trusted_certificate() {
    let synapse = &home().synapse;
    let other = folder("tls");
    make_certificate(&other, false);
    for (authority, status) in [(certificate(), 200), (&other, 502)] {
        let upstream = format!(
            "{}\nca_file = '{}/cert.pem'",
            synapse.tls_url,
            authority.display()
        );
        let sidecar = Sidecar::configure(&upstream, synapse.root().clone(), "");
        sidecar.boot_with(
            sidecar
                .command(&[])
                .env("SSL_CERT_FILE", other.join("cert.pem")),
        );
        assert_eq!(sidecar.nobody().get("/login").status, status);
    }
}

#[test]
fn the_admin_api_can_have_a_url_of_its_own() {
    let server = home();
    let (workers, main) = (Tap::before(&server.synapse), Tap::before(&server.synapse));
    let sidecar = Sidecar::start_through(
        &format!("{}\nadmin_url = '{}'", workers.mock.url, main.mock.url),
        &server.synapse,
        "",
    );
    let room = server.admin.create_room(json!({}));
    server.admin.via(&sidecar).block(&room, true);
    assert!(server.synapse.is_blocked(&room));
    assert!(
        workers.mock.seen("/_synapse/admin").is_empty() && main.mock.seen("/_matrix").is_empty()
    );
}

#[test]
fn an_edited_reply_is_compressed_whether_or_not_synapse_compresses() {
    for server in [home(), remote()] {
        // A room's creator may notify everyone, and so has no mention limit.
        let [owner, sender, reader] = server.users();
        let room = owner.room_with(&[&sender, &reader]);
        let spam = sender.send(&room, mention(&reader, 20));
        let fetch = |encoding: &str| {
            Answer::of(
                reader
                    .request("GET", "/sync")
                    .header("accept-encoding", encoding)
                    .send()
                    .unwrap(),
            )
        };

        let compressed = fetch("br, gzip");
        assert_eq!(compressed.headers["content-encoding"], "gzip");
        let mut text = String::new();
        flate2::read::GzDecoder::new(&*compressed.body)
            .read_to_string(&mut text)
            .unwrap();
        assert!(is_marked(timeline(&text.parse().unwrap(), &room), &spam));
        assert!(is_marked(timeline(&fetch("gzip;q=0").ok(), &room), &spam));
    }
}

#[test]
fn a_long_poll_outlasts_every_timeout_of_the_sidecar() {
    let sidecar = home().another("[limits]\nheader_seconds = 1\nbody_seconds = 1");
    let user = home().user().via(&sidecar);
    let since = user.sync()["next_batch"].text();
    assert!(user.get(&format!("/sync?since={since}&timeout=4000")).ok()["next_batch"].is_string());
}

#[test]
fn its_own_routes_answer_preflights_with_synapses_cors_headers() {
    let user = home().user();
    let synapses = user.direct().call("OPTIONS", "/sync", Value::Null);
    for path in [
        "/_matrix/client/v1/admin/rooms/!r:x/blocked",
        "/_matrix/client/unstable/uk.timedout.msc4323/admin/lock/@a:x",
        "/.well-known/matrix/support",
    ] {
        let (preflight, error) = (
            user.with_token("").call("OPTIONS", path, Value::Null),
            user.post("/_matrix/client/v1/admin/rooms/!r:x", json!({})),
        );
        assert_eq!(preflight.status, 204);
        error.refused(405, "M_UNRECOGNIZED");
        for (name, value) in synapses
            .headers
            .iter()
            .filter(|(name, _)| name.as_str().starts_with("access-control"))
        {
            assert_eq!(
                preflight
                    .headers
                    .get_all(name)
                    .iter()
                    .chain(error.headers.get_all(name))
                    .collect::<Vec<_>>(),
                [value; 2]
            );
        }
    }
}

#[test]
fn versions_has_the_flags_beside_synapses_own() {
    let path = "/_matrix/client/versions";
    let mut expected = home().admin.direct().with_token("").get(path).ok();
    for flag in [
        "org.matrix.msc4279",
        "uk.timedout.msc4390",
        "uk.timedout.msc4323",
        "uk.timedout.msc4323.stable",
    ] {
        expected["unstable_features"][flag] = true.into();
    }
    assert_eq!(home().sidecar.nobody().get(path).ok(), expected);
}

#[test]
fn ordinary_syncs_and_sends_cost_synapse_next_to_nothing() {
    let sidecar = home().another("");
    let [sender, reader] = home().users().map(|user| user.via(&sidecar));
    let room = sender.room_with(&[&reader]);
    sender.say(&room, "warm");
    let (started, before) = (
        std::time::Instant::now(),
        sidecar.metric("synapse_calls_total"),
    );
    let mut sync = reader.sync();
    for index in 0..10 {
        sender.say(&room, &format!("message {index}"));
        sync = reader.sync_since(&sync);
    }
    // The room's block is compared with Synapse's every 20 seconds of use.
    assert!(
        sidecar.metric("synapse_calls_total") - before
            <= (started.elapsed().as_secs_f64() / 20.0).ceil()
    );
    let before = sidecar.metric("synapse_calls_total");
    reader.sync();
    reader.sliding_sync();
    assert_eq!(sidecar.metric("synapse_calls_total"), before);
}

#[test]
fn every_route_of_synapse_that_has_a_room_or_events_is_classified() {
    /// Routes that name no room and return no event, by how they begin after the version.
    const HARMLESS: &str = "3pid/onbind account add_threepid admin/whois appservice auth config create dehydrated_device delayed_events \
        delete_devices devices directory/room download joined_rooms keys login logout media mutual_rooms openid password_policy \
        presence preview_url profile pushers/remove pushrules query refresh register registration rtc sendToDevice server thirdparty \
        thread_subscriptions thumbnail tokenrefresh upload user/claim user/devices user/keys user/mutual_rooms user/x/account_data \
        user/x/filter user/x/openid user_directory version voip";
    let config = Synapse::configure(json!({})).folder.join("homeserver.yaml");
    let routes = succeed(
        python()
            .arg(format!("{ROOT}/tests/support/list_routes.py"))
            .arg(config),
    );
    let patterns = routes
        .lines()
        .filter(|route| route.contains(" /_matrix/"))
        .collect::<Vec<_>>()
        .join("\n");
    let classify = |any: &str| {
        printed(&feed(
            std::process::Command::new(BINARY).arg("classify"),
            &patterns.replace('~', any),
        ))
    };
    let (usual, classes) = (patterns.replace('~', "."), classify("."));
    let routes: Vec<_> = usual.lines().collect();
    assert!(
        routes.len() > 400 && routes.len() == classes.lines().count(),
        "{classes}"
    );
    for any in ["X", "/"] {
        for ((route, class), odd) in routes
            .iter()
            .zip(classes.lines())
            .zip(classify(any).lines())
        {
            assert!(
                class == odd || class.starts_with("other") || class.starts_with("personal"),
                "{route} with {any} for its dots"
            );
        }
    }

    let is_classified = |route: &str, class: &str| {
        let rest = route
            .replace("/api/v1/", "/v1/")
            .splitn(5, '/')
            .nth(4)
            .unwrap_or_default()
            .to_owned();
        let rest = rest
            .split_once('/')
            .filter(|(prefix, _)| prefix.contains('.'))
            .map_or(&*rest, |(_, rest)| rest);
        match class.split(' ').collect::<Vec<_>>()[..] {
            ["unlisted", ..] => false,
            ["personal", ..] => true,
            [_, room, _] if route.contains("!room:x") => room == "!room:x",
            ["other", ..] => HARMLESS
                .split_whitespace()
                .any(|harmless| rest.starts_with(harmless)),
            _ => true,
        }
    };
    let missing: Vec<_> = routes
        .iter()
        .zip(classes.lines())
        .filter(|(route, class)| !is_classified(route, class))
        .collect();
    assert!(
        missing.is_empty(),
        "classify these in src/endpoint/table.rs: {missing:#?}"
    );
}
