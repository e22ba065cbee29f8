//! One request never spoils another, and a busy Synapse is waited for.

use std::{
    io::{BufReader, Write},
    net::{Shutdown, SocketAddr},
    thread::{scope, sleep},
    time::Duration,
};

use socket2::{Domain, SockAddr, Socket, Type};

use crate::harness::*;

fn upload(user: &User, content_type: &str) -> Answer {
    user.call_raw(
        "POST",
        "/_matrix/media/v3/upload",
        content_type,
        &"content ".repeat(100),
    )
}

#[test]
fn what_synapse_does_after_a_reply_never_reaches_the_next_request() {
    let [spoiler, victim] = remote().users();
    let uri = upload(&spoiler, "text/plain").ok()["content_uri"].text();
    let file = format!("/_matrix/client/v1/media/download/{}", &uri[6..]);
    let fetch = |method: &str, etag: &str| {
        let request = spoiler
            .request(method, &file)
            .header("accept-encoding", "gzip");
        let request = if etag.is_empty() {
            request
        } else {
            request.header("if-none-match", etag)
        };
        Answer::of(request.send().unwrap())
    };
    let etag = fetch("GET", "").headers["etag"]
        .to_str()
        .unwrap()
        .to_owned();
    let write = || {
        victim
            .put(&format!("/user/{}/account_data/a", victim.id), json!({}))
            .ok()
    };
    // At the same time, so that a write takes a connection as soon as it is free.
    in_parallel(0..6, |thread| {
        for _ in 0..30 {
            match thread {
                0 => assert_eq!(fetch("HEAD", "").status, 200),
                1 => assert_eq!(fetch("GET", &etag).status, 304),
                2 => assert_eq!(
                    upload(&spoiler, "multipart/form-data; boundary=b").status,
                    415
                ),
                _ => drop(write()),
            }
        }
    });
}

#[test]
fn a_connection_that_may_end_untidily_is_not_used_again() {
    // What Synapse does a moment after such a reply, this does when the next request has come.
    let mock = Mock::start(|request, wire| {
        match request.second_word() {
            "/_head" => wire.write("HTTP/1.1 200 OK\r\ncontent-length: 5\r\n\r\n"),
            "/_cached" => wire.write("HTTP/1.1 304 X\r\ncontent-encoding: gzip\r\n\r\n"),
            "/_multipart" => wire.write("HTTP/1.1 415 X\r\ncontent-length: 0\r\n\r\n"),
            _ => return wire.reply_json(200, json!({})),
        };
        wire.read();
        wire.close();
    });
    let sidecar = Sidecar::before(&mock, "");
    for (method, path, status) in [
        ("HEAD", "/_head", 200),
        ("GET", "/_cached", 304),
        ("POST", "/_multipart", 415),
    ] {
        assert_eq!(
            sidecar.nobody().call(method, path, Value::Null).status,
            status
        );
        sidecar.nobody().post("/_send", json!({})).ok();
    }
}

#[test]
fn a_connection_is_not_used_again_after_a_reply_that_began_before_the_request_ended() {
    let mock = Mock::start_on(port(), false, |request, wire| {
        if request.second_word() != "/_upload" {
            return wire.reply_json(200, json!({}));
        }
        wire.write("HTTP/1.1 403 X\r\ncontent-length: 2\r\n\r\nn");
        request.copy_body(&mut wire.0, &mut std::io::sink());
        wire.write("o").read();
        wire.close();
    });
    let sidecar = Sidecar::before(&mock, "");
    let mut client = Wire::to(sidecar.address());
    client.write("POST /_upload HTTP/1.1\r\nhost: h\r\ncontent-length: 4\r\n\r\nha");
    let reply = Message::read_head(&mut client.0).unwrap();
    assert_eq!(
        reply.copy_body(&mut client.write("lf").0, &mut std::io::sink()),
        Some(2)
    );
    sidecar.nobody().call("DELETE", "/_next", Value::Null).ok();
}

#[test]
fn head_gives_the_status_and_headers_of_get_on_every_kind_of_route() {
    for server in [home(), remote()] {
        let user = &server.admin;
        let room = user.room_with(&[]);
        let event = user.say(&room, "hello");
        let client_paths = [
            "capabilities".to_owned(),
            "pushrules/".into(),
            "pushrules/global/override/".into(),
            "pushers".into(),
            "publicRooms".into(),
            "events?timeout=0".into(),
            "account/whoami".into(),
            format!("rooms/{room}/state"),
            format!("rooms/{room}/event/{event}"),
            format!("rooms/{room}/event/$unknown"),
        ];
        let other_paths = [
            "/_matrix/client/versions".to_owned(),
            "/.well-known/matrix/support".into(),
            format!("/_matrix/client/v1/admin/rooms/{room}"),
            format!("/_matrix/client/v1/admin/rooms/{room}/blocked"),
            format!("/_matrix/federation/v1/event/{event}"),
        ];
        let paths = client_paths.map(|path| format!("/_matrix/client/v3/{path}"));
        let clients = [
            http_builder().http1_only(),
            http_builder().http2_prior_knowledge(),
        ];
        for client in clients.map(|builder| builder.build().unwrap()) {
            for path in paths.iter().chain(&other_paths) {
                let [get, head] = [reqwest::Method::GET, reqwest::Method::HEAD].map(|method| {
                    let request = client.request(method, format!("{}{path}", user.base));
                    Answer::of(
                        request
                            .bearer_auth(&user.token)
                            .header("accept-encoding", "gzip")
                            .send()
                            .unwrap(),
                    )
                });
                assert!(
                    head.status == get.status && head.status < 500 && head.body.is_empty(),
                    "{head:?}"
                );
                for name in ["content-type", "content-encoding"] {
                    assert_eq!(
                        head.headers.get(name),
                        get.headers.get(name),
                        "{name} of {path}"
                    );
                }
            }
        }
    }
    let path = "/_matrix/client/versions";
    let [get, head] =
        ["GET", "HEAD"].map(|method| home().sidecar.nobody().call(method, path, Value::Null));
    assert_eq!(head.headers["content-length"], get.body.len().to_string());
}

#[test]
fn a_crowd_is_served_over_synapses_unix_socket() {
    let synapse = &home().synapse;
    let sidecar = Sidecar::start_through(
        &format!("unix:{}/socket", synapse.folder.display()),
        synapse,
        "",
    );
    let mut crowd: Vec<_> = (0..150).map(|_| Wire::to(sidecar.address())).collect();
    for client in &mut crowd {
        client.write("GET /_matrix/client/v3/login HTTP/1.1\r\nhost: h\r\n\r\n");
    }
    assert!(
        crowd
            .iter_mut()
            .all(|client| client.read().unwrap().second_word() == "200")
    );
}

#[test]
fn a_server_that_does_not_accept_is_waited_for_and_one_that_is_down_is_not() {
    let (path, address) = (
        folder("paused").join("socket"),
        SocketAddr::from(([127, 0, 0, 1], port())),
    );
    let servers = [
        (
            format!("unix:{}", path.display()),
            Domain::UNIX,
            SockAddr::unix(&path).unwrap(),
        ),
        (format!("http://{address}"), Domain::IPV4, address.into()),
    ];
    in_parallel(servers, |(url, domain, address)| {
        let sidecar = Sidecar::configure(&url, User::nobody("").with_token("service"), "").booted();
        sidecar
            .nobody()
            .post("/_down", json!({}))
            .refused(502, "M_UNKNOWN");
        assert!(!sidecar.log().contains("timed out"));

        let listener = Socket::new(domain, Type::STREAM, None).unwrap();
        listener.set_reuse_address(true).unwrap();
        listener.bind(&address).unwrap();
        listener.listen(1).unwrap();
        let mut crowd: Vec<_> = (0..30).map(|_| Wire::to(sidecar.address())).collect();
        for client in &mut crowd {
            client.write("POST /_paused HTTP/1.1\r\nhost: h\r\ncontent-length: 2\r\n\r\n{}");
        }
        // Longer than any one attempt to connect.
        sleep(Duration::from_secs(7));
        listener.listen(128).unwrap();
        scope(|scope| {
            scope.spawn(|| {
                while let Ok((mut connection, _)) = listener.accept() {
                    Message::read(&mut BufReader::new(&connection));
                    let _ = connection.write_all(b"HTTP/1.1 200 OK\r\nconnection: close\r\n\r\n");
                }
            });
            let replies: Vec<_> = crowd
                .iter_mut()
                .map(|client| Message::read_head(&mut client.0))
                .collect();
            listener.shutdown(Shutdown::Both).unwrap();
            assert!(
                replies
                    .iter()
                    .all(|reply| reply.as_ref().unwrap().second_word() == "200"),
                "{url}"
            );
        });
    });
}

#[test]
fn an_upload_that_its_client_breaks_off_is_the_callers_fault() {
    let mock = Mock::start_on(port(), false, |request, wire| {
        if request.line.contains("/upload") {
            wire.is_closed_by_peer();
        }
        wire.close();
    });
    let sidecar = Sidecar::before(&mock, "");
    let bodies = [
        "content-length: 9\r\n\r\nhalf",
        "transfer-encoding: chunked\r\n\r\n4\r\nhalf\r\n",
    ];
    for (count, body) in (1..).zip(bodies) {
        let mut client = Wire::to(sidecar.address());
        client.write(format!(
            "POST /_matrix/media/v3/upload HTTP/1.1\r\nhost: h\r\n{body}"
        ));
        until("the upload to begin", || {
            mock.seen("/upload").len() == count
        });
        client.0.get_ref().shutdown(Shutdown::Write).unwrap();
        assert_eq!(client.read().unwrap().second_word(), "400");
    }
    let faults = || {
        ["caller", "upstream"]
            .map(|fault| sidecar.metric(&format!(r#"errors_total{{fault="{fault}"}}"#)))
    };
    assert_eq!(faults(), [2.0, 0.0]);
    sidecar
        .nobody()
        .post("/_broken", json!({}))
        .refused(502, "M_UNKNOWN");
    assert_eq!(faults(), [2.0, 1.0]);
}
