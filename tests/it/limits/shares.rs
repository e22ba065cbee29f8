//! One client cannot take the memory that the others' requests and replies need.

use std::io::Write;
use std::{io::BufReader, os::unix::net::UnixStream};

use crate::harness::*;

/// Each body is 2 MiB less a little, so that a token's share is 2 of them and an address's 4.
const SETTINGS: &str = "[[listen]]\naddress = 'unix:socket'\n[limits]\nbuffered_replies_mib = 32\nbuffered_requests_mib = 32";
const BODY: usize = (2 << 20) - 1000;

fn spaces(length: usize) -> String {
    format!("{{{}}}", " ".repeat(length - 2))
}

fn large_replies() -> (Mock, Sidecar) {
    let mock = Mock::start(|request, wire| {
        let length = request.second_word().rsplit('?').next().unwrap();
        wire.reply(200, "", spaces(length.parse().unwrap_or(2)));
    });
    let sidecar = Sidecar::before(&mock, SETTINGS);
    (mock, sidecar)
}

/// Starts a sync and reads only its status. A Unix socket takes little of a reply that is not read.
fn start_sync(sidecar: &Sidecar, address: u8, token: &str, length: usize) -> (u16, UnixStream) {
    let mut stream = UnixStream::connect(sidecar.folder.join("socket")).unwrap();
    let client = format!("x-forwarded-for: 192.0.2.{address}\r\nauthorization: Bearer {token}");
    let head =
        format!("GET /_matrix/client/v3/sync?{length} HTTP/1.1\r\nhost: h\r\n{client}\r\n\r\n");
    stream.write_all(head.as_bytes()).unwrap();
    let reply = Message::read_head(&mut BufReader::new(&stream)).unwrap();
    (reply.second_word().parse().unwrap(), stream)
}

#[test]
fn slow_readers_are_held_to_their_share_and_others_are_served() {
    let (_mock, sidecar) = large_replies();
    let mut unread = Vec::new();
    let mut status = |address, token: &str, length| {
        let (status, stream) = start_sync(&sidecar, address, token, length);
        unread.push(stream);
        status
    };
    assert_eq!(
        [1, 2, 3].map(|address| status(address, "one", BODY)),
        [200, 200, 503]
    );
    assert_eq!(
        ["a", "b", "c", "d", "e"].map(|token| status(9, token, BODY)),
        [200, 200, 200, 200, 503]
    );
    // A small sync of the same clients is served, and so is another's that is larger than any share.
    assert_eq!([status(1, "one", 1000), status(9, "e", 1000)], [200, 200]);
    assert_eq!(status(20, "other", 5 * BODY), 200);

    drop(unread);
    until("the replies to be freed", || {
        sidecar.metric("buffered_bytes") == 0.0
    });
    assert_eq!(start_sync(&sidecar, 1, "one", BODY).0, 200);
}

#[test]
fn a_large_sync_is_served_while_the_same_client_has_a_small_reply_unread() {
    let (_mock, sidecar) = large_replies();
    let (status, _unread) = start_sync(&sidecar, 1, "one", BODY / 2);
    assert_eq!(status, 200);
    assert_eq!(start_sync(&sidecar, 1, "one", 5 * BODY).0, 200);
}

#[test]
fn slow_senders_are_held_to_their_share_and_others_are_served() {
    let (_mock, sidecar) = large_replies();
    let request = |address: u8| {
        let head =
            format!("host: h\r\nx-forwarded-for: 192.0.2.{address}\r\ncontent-length: {BODY}");
        format!(
            "PUT /_matrix/federation/v1/send/1 HTTP/1.1\r\n{head}\r\n\r\n{}",
            spaces(BODY)
        )
    };
    let unfinished = [(); 4].map(|()| {
        let mut wire = Wire::to(sidecar.address());
        wire.write(request(1).strip_suffix('}').unwrap());
        wire
    });
    until("the buffers to fill", || {
        sidecar.metric("buffered_bytes") == (4 * (BODY - 1)) as f64
    });
    let same_address = raw(sidecar.address(), request(1));
    assert!(same_address.second_word() == "503" && same_address.json()["error"].has("this client"));
    assert_eq!(raw(sidecar.address(), request(2)).second_word(), "200");
    drop(unfinished);
}
