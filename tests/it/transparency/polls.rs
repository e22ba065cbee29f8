//! A connection gives up its buffers while a poll waits on it, and no client can tell.

use std::{
    io::Read,
    sync::{Arc, Barrier},
    time::Duration,
};

use crate::harness::*;

const SYNC: &str = "/_matrix/client/v3/sync";
const SLIDING: &str = "/_matrix/client/unstable/org.matrix.simplified_msc3575/sync";

/// Answers with the request's query and body. A query with `held` waits for the test at the barrier
/// twice: once to show that it has arrived, and once to be let go.
fn holding() -> (Mock, Sidecar, Arc<Barrier>) {
    let barrier = Arc::new(Barrier::new(2));
    let gate = barrier.clone();
    let mock = Mock::start(move |request, wire| {
        let query = request.second_word().rsplit('?').next().unwrap();
        if query.contains("held") {
            // Long enough for the sidecar to take it for a waiting poll.
            std::thread::sleep(Duration::from_millis(200));
            gate.wait();
            gate.wait();
        }
        let padding = if query == "large" { 20_000_000 } else { 0 };
        let body = String::from_utf8_lossy(&request.body);
        wire.reply_json(
            200,
            json!({ "query": query, "body": body, "padding": " ".repeat(padding) }),
        );
    });
    let sidecar = Sidecar::before(&mock, "");
    (mock, sidecar, barrier)
}

fn get(query: &str) -> String {
    format!("GET {SYNC}?{query} HTTP/1.1\r\nhost: h\r\n\r\n")
}

fn next_query(wire: &mut Wire) -> Value {
    wire.read().unwrap().json()["query"].clone()
}

#[test]
fn requests_sent_behind_a_poll_are_answered_after_it_and_in_order() {
    let (mock, sidecar, barrier) = holding();
    let mut wire = Wire::to(sidecar.address());
    let (second, third) = (get("second"), get("third"));
    // Cut so that the second request is partly read with the poll, and partly while that waits.
    wire.write(format!("{}{}", get("held"), &second[..20]));
    barrier.wait();
    wire.write(format!("{}{third}", &second[20..]));
    barrier.wait();
    assert_eq!(
        [(); 3].map(|()| next_query(&mut wire)),
        ["held", "second", "third"]
    );

    wire.write(get("held-again"));
    barrier.wait();
    wire.write(get("last"));
    barrier.wait();
    assert_eq!(
        [(); 2].map(|()| next_query(&mut wire)),
        ["held-again", "last"]
    );
    assert!(mock.seen("GET / ").is_empty());
}

#[test]
fn a_reply_that_is_still_being_written_is_not_cut_by_the_next_poll() {
    let (_mock, sidecar, barrier) = holding();
    let mut wire = Wire::to(sidecar.address());
    wire.write(get("large") + &get("held"));
    assert_eq!(next_query(&mut wire), "large");
    barrier.wait();
    barrier.wait();
    assert_eq!(next_query(&mut wire), "held");
}

#[test]
fn a_polls_body_is_never_taken_for_a_request() {
    let (mock, sidecar, barrier) = holding();
    let body = json!({ "x": get("smuggled") }).to_string();
    let (first, rest) = body.split_at(6);
    let framings = [
        (
            format!("content-length: {}\r\n\r\n{first}", body.len()),
            rest.to_owned(),
        ),
        (
            format!("transfer-encoding: chunked\r\n\r\n6\r\n{first}\r\n"),
            format!("{:x}\r\n{rest}\r\n0\r\n\r\n", rest.len()),
        ),
    ];
    for path in [SLIDING, "/_unknown/sync"] {
        for (start, end) in &framings {
            let mut wire = Wire::to(sidecar.address());
            wire.write(format!("POST {path}?held HTTP/1.1\r\nhost: h\r\n{start}"));
            // The poll now waits, and its body has not been read to the end.
            std::thread::sleep(Duration::from_millis(200));
            wire.write(end);
            barrier.wait();
            barrier.wait();
            assert_eq!(wire.read().unwrap().json()["body"], body);
            assert_eq!(next_query(wire.write(get("next"))), "next");
        }
    }
    assert!(mock.seen("smuggled").is_empty());
}

#[test]
fn a_poll_keeps_its_version_and_closes_only_if_it_asked_to() {
    let (_mock, sidecar, barrier) = holding();
    for (version, connection, closes) in [
        ("1.1", "", false),
        ("1.1", "connection: Keep-Alive\r\n", false),
        ("1.1", "connection: close\r\n", true),
        ("1.1", "connection: te, close\r\n", true),
        ("1.0", "", true),
        ("1.0", "connection: keep-alive\r\n", false),
    ] {
        let mut wire = Wire::to(sidecar.address());
        wire.write(format!(
            "GET {SYNC}?held HTTP/{version}\r\nhost: h\r\n{connection}\r\n"
        ));
        barrier.wait();
        barrier.wait();
        assert_eq!(wire.read().unwrap().line, format!("HTTP/{version} 200 OK"));
        if closes {
            assert_eq!(wire.0.read(&mut [0]).unwrap(), 0, "{version} {connection}");
        } else {
            assert_eq!(next_query(wire.write(get("next"))), "next");
        }
    }
}

#[test]
fn a_client_that_hangs_up_frees_its_slot_whatever_it_has_sent_behind_its_poll() {
    let mock = Mock::start(|request, wire| {
        if request.line.contains("waits") {
            // Returns when the sidecar has given the request up.
            wire.read();
        } else {
            wire.reply_json(200, json!({}));
        }
    });
    let sidecar = Sidecar::before(&mock, "[limits]\nconnections = 16");
    let poll = |start: &str, headers: &str| format!("{start}\r\nhost: h\r\n{headers}\r\n");
    let plain = get("waits");
    let cases = [
        (plain.clone(), "\r\n".to_owned()),
        (plain.clone() + "\r\n", String::new()),
        (plain.clone(), get("next")),
        (plain.clone() + &get("next"), "x".repeat(300_000)),
        (
            poll(&format!("HEAD {SYNC}?waits HTTP/1.1"), ""),
            "\r\n".into(),
        ),
        (
            poll(
                &format!("GET {SYNC}?waits HTTP/1.1"),
                "connection: te, x\r\n",
            ) + "\r\n",
            String::new(),
        ),
        (
            poll(
                &format!("GET {SYNC}?waits HTTP/1.0"),
                "connection: keep-alive\r\n",
            ) + "G",
            String::new(),
        ),
        (
            poll(
                &format!("POST {SLIDING}?waits HTTP/1.1"),
                "content-length: 2\r\n",
            ) + "{}\r\n",
            String::new(),
        ),
    ];
    for (number, (first, later)) in cases.iter().enumerate() {
        let mut wires = [(); 8].map(|()| Wire::to(sidecar.address()));
        for wire in &mut wires {
            wire.write(first);
        }
        until("the polls to arrive", || {
            mock.seen("waits").len() == 8 * (number + 1)
        });
        let while_waiting = sidecar.open_files();
        for mut wire in wires {
            wire.write(later);
        }
        until(
            &format!("case {number} to close both sides of each poll"),
            || sidecar.open_files() <= while_waiting - 16,
        );
    }
    assert_eq!(raw(sidecar.address(), get("last")).second_word(), "200");
}

#[test]
fn a_head_poll_has_no_body_and_too_much_behind_a_poll_closes_the_connection_after_its_reply() {
    let (mock, sidecar, barrier) = holding();
    let mut wire = Wire::to(sidecar.address());
    wire.write(get("held").replacen("GET", "HEAD", 1) + &get("next"));
    barrier.wait();
    barrier.wait();
    assert_eq!(
        Message::read_head(&mut wire.0).unwrap().second_word(),
        "200"
    );
    assert_eq!(next_query(&mut wire), "next");

    wire.write(get("held"));
    barrier.wait();
    // More than the kernel holds, so the sidecar has read some of it when this returns.
    wire.write(get("dropped").repeat(400_000));
    std::thread::sleep(Duration::from_millis(500));
    barrier.wait();
    let reply = wire.read().unwrap();
    assert_eq!(
        (reply.second_word(), reply.header("connection")),
        ("200", Some("close"))
    );
    assert!(wire.read().is_none() && mock.seen("dropped").is_empty());
}
