//! What no feature concerns passes byte for byte, in both directions.

mod polls;

use std::{
    io::Write,
    sync::{Arc, Barrier, Mutex, mpsc},
};

use crate::harness::*;

fn echoing() -> (Mock, Sidecar) {
    let mock = Mock::start(|request, wire| wire.reply(200, "", &request.body));
    let sidecar = Sidecar::before(&mock, "");
    (mock, sidecar)
}

#[test]
fn odd_but_legal_requests_arrive_unchanged() {
    let (mock, sidecar) = echoing();
    let body = b"{ \"a\" : 1,\"a\":\"\\ud800\" } \xff\x00";
    for (method, target) in [
        (
            "GET",
            "/_matrix/client/v3/profile/%40a%2Fb%23c%25d%3ax?x=%2f&x=%2F+y&&z",
        ),
        (
            "PUT",
            "/_matrix/client/v3/user/%40a%3ax/rooms/%21r%3ax/tags/u.a%2fb/",
        ),
        (
            "PUT",
            "/_matrix/client/v3/rooms/%21r%3ax/send/m%2eroom.message/a%2Fb?ts=1",
        ),
        ("PUT", "/_matrix/client/r0/rooms/!r:x/state/custom/"),
        ("GET", "/_matrix/client/v3/sync?filter=%7b%7d&since=s1_2~3"),
        ("POST", "/_matrix/client/v3/keys/query/"),
        ("GET", "//_matrix/./client/../x%00y;a=b?"),
        ("DELETE", "/no/such/route/é"),
        ("PROPFIND", "/"),
        ("OPTIONS", "/_matrix/client/v3/rooms/!r:x/leave"),
    ] {
        let head = format!(
            "{method} {target} HTTP/1.1\r\nhost: example.org:8448\r\nx-odd: a,  b\r\nx-odd: c\r\ncontent-length: {}\r\n\r\n",
            body.len()
        );
        let reply = raw(sidecar.address(), [head.as_bytes(), body].concat());
        let seen = mock.seen("").pop().unwrap();
        assert_eq!(seen.line, format!("{method} {target} HTTP/1.1"));
        assert_eq!(
            (&*seen.body, &*reply.body),
            (&body[..], &body[..]),
            "{target}"
        );
        assert_eq!(seen.header("host"), Some("example.org:8448"));
        assert_eq!(
            seen.header("content-length"),
            Some(&*body.len().to_string())
        );
        assert_eq!(
            seen.headers
                .iter()
                .filter(|(name, _)| name == "x-odd")
                .map(|(_, value)| value)
                .collect::<Vec<_>>(),
            ["a,  b", "c"]
        );
    }
}

#[test]
fn a_reply_keeps_its_status_and_headers_and_loses_hop_by_hop_ones() {
    let headers = "location: /elsewhere\r\nset-cookie: a=1\r\nset-cookie: b=2\r\nconnection: x-hop\r\nx-hop: 1\r\nkeep-alive: timeout=5\r\n";
    let mock = Mock::start(move |_, wire| wire.reply(302, headers, "moved"));
    let sidecar = Sidecar::before(&mock, "");
    let hops = "connection: x-hop, host\r\nx-hop: 1\r\nkeep-alive: 1\r\nte: trailers\r\nupgrade: h2c\r\nproxy-authorization: x";
    let reply = raw(
        sidecar.address(),
        format!("GET /x HTTP/1.1\r\nhost: h\r\n{hops}\r\n\r\n"),
    );

    let names = |message: &Message| {
        message
            .headers
            .iter()
            .map(|(name, _)| name.clone())
            .collect::<std::collections::BTreeSet<_>>()
    };
    assert_eq!(
        Vec::from_iter(names(&mock.seen("/x")[0])),
        ["host", "x-forwarded-for", "x-forwarded-proto"]
    );
    assert_eq!(
        Vec::from_iter(names(&reply)),
        ["content-length", "date", "location", "set-cookie"]
    );
    assert_eq!(
        (reply.second_word(), &*reply.body, reply.headers.len()),
        ("302", &b"moved"[..], 5)
    );
}

#[test]
fn forwarding_headers_count_only_from_trusted_proxies() {
    let mock = Mock::answering(json!({}));
    let claims = "x-forwarded-for: 192.0.2.66, 198.51.100.7\r\nx-forwarded-for: 10.0.0.1\r\nx-forwarded-proto: https\r\n";
    for (settings, headers, expected) in [
        ("", "", ["127.0.0.1", "http"]),
        ("", claims, ["10.0.0.1", "https"]),
        (
            "",
            "x-forwarded-for: 192.0.2.66, unknown\r\n",
            ["127.0.0.1", "http"],
        ),
        (
            "trusted_proxies = ['127.0.0.1', '10.0.0.0/8']",
            claims,
            ["198.51.100.7", "https"],
        ),
        ("trusted_proxies = []", claims, ["127.0.0.1", "http"]),
    ] {
        raw(
            Sidecar::before(&mock, settings).address(),
            format!("GET /x HTTP/1.1\r\nhost: h\r\n{headers}\r\n"),
        );
        let mut seen = mock.seen("/x").pop().unwrap().headers;
        seen.sort();
        assert_eq!(
            seen[1..].iter().map(|(_, value)| value).collect::<Vec<_>>(),
            expected,
            "{settings} {headers}"
        );
    }
}

#[test]
fn two_hundred_megabytes_pass_each_way_in_constant_memory() {
    const BLOCKS: usize = 200;
    let block: Arc<Vec<u8>> = Arc::new((0..1_000_000).map(|index| (index % 251) as u8).collect());
    /// Checks that what it is given is that pattern.
    struct Checker(Arc<Vec<u8>>, usize);
    impl Write for Checker {
        fn write(&mut self, data: &[u8]) -> std::io::Result<usize> {
            let expected = &self.0[self.1 % self.0.len()..];
            let length = data.len().min(expected.len());
            assert!(data[..length] == expected[..length]);
            self.1 += length;
            Ok(length)
        }

        fn flush(&mut self) -> std::io::Result<()> {
            Ok(())
        }
    }
    let length = format!("content-length: {}\r\n\r\n", BLOCKS * block.len());
    let (pattern, framing) = (block.clone(), length.clone());
    let mock = Mock::start_on(port(), false, move |request, wire| {
        assert_eq!(
            request.copy_body(&mut wire.0, &mut Checker(pattern.clone(), 0)),
            Some(200_000_000)
        );
        wire.write(format!("HTTP/1.1 200 OK\r\n{framing}"));
        for _ in 0..BLOCKS {
            wire.write(&*pattern);
        }
    });
    let sidecar = Sidecar::before(&mock, "[notices]\nappeals = true");
    let before = sidecar.peak_memory_kib();

    let mut wire = Wire::to(sidecar.address());
    wire.write(format!("POST /_matrix/media/v3/upload HTTP/1.1\r\nhost: h\r\ncontent-type: application/x-www-form-urlencoded\r\n{length}"));
    for _ in 0..BLOCKS {
        wire.write(&*block);
    }
    let reply = Message::read_head(&mut wire.0).unwrap();
    assert_eq!(
        reply.copy_body(&mut wire.0, &mut Checker(block, 0)),
        Some(200_000_000)
    );
    assert_eq!(
        [
            mock.seen("upload")[0].header("content-length"),
            reply.header("content-length")
        ],
        [Some("200000000"); 2]
    );
    let growth = sidecar.peak_memory_kib() - before;
    assert!(growth < 20_000, "memory grew by {growth} KiB");
}

#[test]
fn a_reply_is_streamed_before_it_is_complete() {
    let barrier = Arc::new(Barrier::new(2));
    let first_part_arrived = barrier.clone();
    let mock = Mock::start(move |_, wire| {
        wire.write("HTTP/1.1 200 OK\r\ncontent-length: 6\r\n\r\nabc");
        first_part_arrived.wait();
        wire.write("def");
    });
    let sidecar = Sidecar::before(&mock, "");
    let mut wire = Wire::to(sidecar.address());
    Message::read_head(
        &mut wire
            .write("GET /_matrix/client/v1/media/download/x/y HTTP/1.1\r\nhost: h\r\n\r\n")
            .0,
    )
    .unwrap();
    let mut part = [0; 3];
    for expected in [b"abc", b"def"] {
        std::io::Read::read_exact(&mut wire.0, &mut part).unwrap();
        assert_eq!(&part, expected);
        if expected == b"abc" {
            barrier.wait();
        }
    }
}

#[test]
fn connections_to_synapse_are_kept_and_reused() {
    let (mock, sidecar) = echoing();
    let mut wire = Wire::to(sidecar.address());
    for path in ["/x", "/_matrix/client/v3/sync"].repeat(10) {
        wire.write(format!(
            "GET {path} HTTP/1.1\r\nhost: h\r\ntransfer-encoding: chunked\r\n\r\n0\r\n\r\n"
        ))
        .read()
        .unwrap();
        let reply = wire.write("POST /y HTTP/1.1\r\nhost: h\r\ntransfer-encoding: chunked\r\n\r\n2\r\nab\r\n1\r\nc\r\n0\r\n\r\n").read().unwrap();
        assert_eq!(reply.body, b"abc");
    }
    assert!(
        mock.connections() <= 2,
        "{} connections",
        mock.connections()
    );
}

#[test]
fn a_client_that_goes_away_frees_its_upstream_connection() {
    let (sender, closed) = mpsc::channel();
    let sender = Mutex::new(sender);
    let mock = Mock::start(move |_, wire| {
        let was_closed = wire.is_closed_by_peer();
        sender.lock().unwrap().send(was_closed).unwrap();
    });
    let sidecar = Sidecar::before(&mock, "");
    let sliding = "POST /_matrix/client/unstable/org.matrix.simplified_msc3575/sync HTTP/1.1\r\nhost: h\r\ncontent-length: 2\r\n\r\n{}";
    for (count, request) in (1..).zip([
        "GET /_matrix/client/v3/sync?timeout=30000 HTTP/1.1\r\nhost: h\r\n\r\n",
        sliding,
    ]) {
        let mut wire = Wire::to(sidecar.address());
        wire.write(request);
        until("the poll to arrive", || mock.seen("sync").len() == count);
        drop(wire);
        assert!(closed.recv().unwrap());
    }
}

#[test]
fn an_edited_reply_differs_only_in_the_edit() {
    let users: Vec<_> = (0..21).map(|index| format!("@u{index}:x")).collect();
    let sync = move |marker: &str| {
        let event = format!(
            r#"{{"z":1.50, "event_id":"$e","sender":"@s:x","unsigned":{{ "age":1{marker}}},"content":{{"b":"\u00e9\/","m.mentions":{}}}}}"#,
            json!({ "user_ids": users })
        );
        format!(
            r#"{{ "next_batch":"n", "rooms":{{"join":{{"!r:x":{{"timeline":{{"events":[ {event} ]}}}}}}}},"big":123456789012345678901234567890}}"#
        )
    };
    let original = sync("");
    let mock = Mock::start(move |request, wire| match request.line.contains("/sync") {
        true => wire.reply(200, "", &original),
        false => wire.reply_json(200, json!({ "user_id": "@me:x", "state": [] })),
    });
    let sidecar = Sidecar::before(&mock, "");
    let reply = sidecar.nobody().with_token("t").get("/sync");
    assert_eq!(
        String::from_utf8(reply.body).unwrap(),
        sync(&format!(r#","{MARKER}":false"#))
    );
}
