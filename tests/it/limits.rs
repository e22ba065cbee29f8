//! Each limit lets real use through, and refuses clearly past it.

mod capacity;
mod shares;
mod stalled_readers;

use std::io::Write;

use crate::harness::*;

const TRANSACTION: &str = "/_matrix/federation/v1/send/1";

fn padded(bytes: usize) -> String {
    format!(r#"{{"pdus":[],"edus":[],"pad":"{}"}}"#, "x".repeat(bytes))
}

#[test]
fn the_largest_transaction_passes_and_a_larger_body_is_refused_unread() {
    let mock = Mock::answering(json!({}));
    let sidecar = Sidecar::before(&mock, "");
    let largest = padded(200 * 65_536);
    sidecar
        .nobody()
        .call_raw("PUT", TRANSACTION, "application/json", &largest)
        .ok();
    assert!(mock.seen("PUT")[0].body == largest.as_bytes());

    let reply = raw(
        sidecar.address(),
        format!("PUT {TRANSACTION} HTTP/1.1\r\nhost: h\r\ncontent-length: 17000000\r\n\r\n"),
    );
    assert_eq!(
        (reply.second_word(), &reply.json()["errcode"]),
        ("413", &json!("M_TOO_LARGE"))
    );
    let chunk = format!("{:x}\r\n{}", (16 << 20) + 1, "x".repeat((16 << 20) + 1));
    assert_eq!(
        raw(
            sidecar.address(),
            format!(
                "PUT {TRANSACTION} HTTP/1.1\r\nhost: h\r\ntransfer-encoding: chunked\r\n\r\n{chunk}"
            )
        )
        .second_word(),
        "413"
    );
    assert_eq!(mock.seen("PUT").len(), 1);
}

#[test]
fn deep_nesting_costs_no_stack_and_hides_nothing() {
    let deep = format!("{}{}", "[".repeat(200_000), "]".repeat(200_000));
    let forged = r#"{"type":"m.room.create","content":{"type":"m.server_notice"}}"#;
    let embedded = format!(
        "{}{forged}{}",
        r#"{"unsigned":{"redacted_because":"#.repeat(50),
        "}}".repeat(50)
    );
    let sync = |event: &str| {
        format!(
            r#"{{"presence":{deep},"rooms":{{"join":{{"!r:other":{{"state":{{"events":[{event}]}}}}}}}}}}"#
        )
    };
    let (shallow, embedded) = (sync(forged), sync(&embedded));
    let mock =
        Mock::start(
            move |request, wire| match request.second_word().rsplit('/').next().unwrap() {
                "sync" => wire.reply(200, "", &shallow),
                "sync?embedded" => wire.reply(200, "", &embedded),
                _ => wire.reply_json(200, json!({ "user_id": "@service:x" })),
            },
        );
    let sidecar = Sidecar::before(&mock, "");
    for path in ["/sync", "/sync?embedded"] {
        let reply = sidecar.nobody().get(path);
        assert!(
            reply.status == 200
                && !String::from_utf8(reply.body)
                    .unwrap()
                    .contains("server_notice"),
            "{path}"
        );
    }
    sidecar
        .nobody()
        .call_raw(
            "PUT",
            TRANSACTION,
            "application/json",
            &format!(r#"{{"pdus":[{deep}]}}"#),
        )
        .ok();
    sidecar
        .nobody()
        .call_raw(
            "POST",
            "/createRoom",
            "application/json",
            &format!(r#"{{"x":{deep}}}"#),
        )
        .refused(400, "M_NOT_JSON");
}

#[test]
fn a_reply_too_large_to_inspect_is_refused_also_when_compressed() {
    let mock = Mock::start(|request, wire| {
        let body = padded(if request.line.contains("large") {
            2 << 20
        } else {
            900_000
        });
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        match request.header("accept-encoding") {
            None => wire.reply(200, "", body),
            Some(_) => wire.reply(
                200,
                "content-encoding: gzip\r\n",
                encoder
                    .write_all(body.as_bytes())
                    .and_then(|()| encoder.finish())
                    .unwrap(),
            ),
        }
    });
    let sidecar = Sidecar::before(&mock, "[limits]\nreply_mib = 1");
    for encoding in ["identity", "gzip"] {
        let fetch = |path| {
            Answer::of(
                sidecar
                    .nobody()
                    .request("GET", path)
                    .header("accept-encoding", encoding)
                    .send()
                    .unwrap(),
            )
        };
        fetch("/sync?large").refused(502, "M_UNKNOWN");
        assert_eq!(
            [fetch("/sync").status, fetch("/_streamed?large").status],
            [200, 200]
        );
    }
    assert!(sidecar.log().contains("larger than 1048576 bytes"));
}

#[test]
fn full_buffers_refuse_large_bodies_and_still_serve_small_ones() {
    let mock =
        Mock::start(
            |request, wire| match request.second_word().rsplit('?').next().unwrap() {
                "unfinished" => drop(
                    wire.write(format!(
                        "HTTP/1.1 200 OK\r\ncontent-length: 1000000\r\n\r\n{}",
                        " ".repeat(900_000)
                    ))
                    .is_closed_by_peer(),
                ),
                "large" => wire.reply(200, "", padded(500_000)),
                _ => wire.reply_json(200, json!({})),
            },
        );
    let sidecar = Sidecar::before(
        &mock,
        "[limits]\nbuffered_requests_mib = 1\nbuffered_replies_mib = 1",
    );
    let (client, [mut sender, mut reader]) = (
        sidecar.nobody(),
        [(); 2].map(|()| Wire::to(sidecar.address())),
    );
    sender.write(format!(
        "PUT {TRANSACTION} HTTP/1.1\r\nhost: h\r\ncontent-length: 1000000\r\n\r\n{}",
        " ".repeat(900_000)
    ));
    reader.write("GET /_matrix/client/v3/sync?unfinished HTTP/1.1\r\nhost: h\r\n\r\n");
    until("the buffers to fill", || {
        sidecar.metric("buffered_bytes") == 1_800_000.0
    });

    let send = |bytes| {
        raw(
            sidecar.address(),
            format!(
                "PUT {TRANSACTION} HTTP/1.1\r\nhost: h\r\ncontent-length: {}\r\n\r\n{}",
                padded(bytes).len(),
                padded(bytes)
            ),
        )
        .second_word()
        .to_owned()
    };
    client.get("/sync?large").refused(503, "M_UNKNOWN");
    assert_eq!(
        [
            send(150_000),
            send(1000),
            client.get("/sync").status.to_string()
        ],
        ["503", "200", "200"]
    );
    drop((sender, reader));
    until("the buffers to empty", || {
        sidecar.metric("buffered_bytes") == 0.0
    });
    assert_eq!(
        [send(150_000), client.get("/sync?large").status.to_string()],
        ["200", "200"]
    );
}

#[test]
fn large_headers_and_slow_senders_are_cut_off() {
    let (mock, secure) = (Mock::answering(json!({})), format!("127.0.0.1:{}", port()));
    let sidecar = Sidecar::before(
        &mock,
        &format!(
            "[[listen]]\naddress = '{secure}'\n{}\n[limits]\nheader_seconds = 1\nbody_seconds = 1",
            tls_setting()
        ),
    );
    let with_header = |bytes| {
        raw(
            sidecar.address(),
            format!(
                "GET /x HTTP/1.1\r\nhost: h\r\nx: {}\r\n\r\n",
                "x".repeat(bytes)
            ),
        )
        .second_word()
        .to_owned()
    };
    assert_eq!([with_header(60_000), with_header(140_000)], ["200", "431"]);

    let second_request = "GET /x HTTP/1.1\r\nhost: h\r\n\r\nGET /slow HTTP/1.1\r\nho";
    let http2 = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";
    let slow = [
        (sidecar.address(), ""),
        (sidecar.address(), "GET /slow HTTP/1.1\r\nho"),
        (sidecar.address(), second_request),
        (sidecar.address(), http2),
        (&secure, ""),
    ];
    assert_eq!(
        in_parallel(slow, |(address, start)| Wire::to(address)
            .write(start)
            .is_closed_by_peer()),
        [true; 5]
    );
    assert_eq!(
        raw(
            sidecar.address(),
            format!("PUT {TRANSACTION} HTTP/1.1\r\nhost: h\r\ncontent-length: 10\r\n\r\n{{")
        )
        .second_word(),
        "408"
    );
    assert!(mock.seen("slow").is_empty() && mock.seen("PUT").is_empty());
}

#[test]
fn connections_past_the_limit_are_refused_and_health_checks_still_answer() {
    let mock = Mock::answering(json!({}));
    let sidecar = Sidecar::before(&mock, "[limits]\nconnections = 3");
    let request = "GET /x HTTP/1.1\r\nhost: h\r\n\r\n";
    let served = || {
        Some(Wire::to(sidecar.address())).and_then(|mut wire| {
            (wire.write(request).read()?.second_word() == "200").then_some(wire)
        })
    };
    let mut held: Vec<_> = (0..3).map(|_| eventually("a place", served)).collect();
    sidecar.nobody().get("/_x").refused(503, "M_UNKNOWN");
    assert!(
        sidecar.metric("connections_refused") >= 1.0 && held[0].write(request).read().is_some()
    );
    held.pop();
    eventually("a place", served);
}

#[test]
fn quotes_in_a_query_must_be_escaped() {
    let user = home().user();
    let status = |filter: &str| {
        let head = format!("host: h\r\nauthorization: Bearer {}", user.token);
        let request =
            format!("GET /_matrix/client/v3/sync?filter={filter} HTTP/1.1\r\n{head}\r\n\r\n");
        raw(home().sidecar.address(), request)
            .second_word()
            .to_owned()
    };
    assert_eq!(
        [
            status("{%22event_fields%22:[]}"),
            status(r#"{"event_fields":[]}"#)
        ],
        ["200", "400"]
    );
}

#[test]
fn a_request_on_which_synapse_hangs_up_is_the_callers_fault() {
    let sidecar = home().another("");
    let status = |line: &str, padding: usize| {
        let request = format!(
            "{line} HTTP/1.1\r\nhost: h\r\nx: {}\r\n\r\n",
            "x".repeat(padding)
        );
        raw(sidecar.address(), request).second_word().to_owned()
    };
    let versions = "GET /_matrix/client/versions";
    assert_eq!(status(versions, 15_000), "200");
    assert_eq!(status("OPTIONS *", 0), "400");
    for refused in [
        status(versions, 17_000),
        status(&format!("{versions}?{}", "x".repeat(17_000)), 0),
    ] {
        assert!(["400", "431"].contains(&&*refused), "{refused}");
    }
    assert_eq!(sidecar.metric(r#"fault="upstream""#), 0.0);
}
