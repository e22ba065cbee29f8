//! A client that stops reading is let go, and one that reads slowly is not.

use std::{
    io::{BufReader, Read, Write},
    os::unix::net::UnixStream,
    thread::sleep,
    time::Duration,
};

use crate::harness::*;

/// A reader may stall for twice this.
const SETTINGS: &str = "[[listen]]\naddress = 'unix:socket'\n[limits]\nbody_seconds = 2";
/// A slow reader pauses so often, and so long each time, that it outlasts that bound.
const PAUSES: usize = 12;
const PAUSE: Duration = Duration::from_millis(500);

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RESET: u8 = 3;
const SETTINGS_FRAME: u8 = 4;
const WINDOW_UPDATE: u8 = 8;
const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;

/// Answers `…?N` with N bytes of JSON, and `/late` only after the bound.
fn sized_replies() -> (Mock, Sidecar) {
    let mock = Mock::start(|request, wire| {
        if request.line.contains("/late") {
            sleep(PAUSE * PAUSES as u32);
        }
        let length: usize = request
            .second_word()
            .rsplit('?')
            .next()
            .unwrap()
            .parse()
            .unwrap_or(2);
        wire.reply(200, "", format!("{{{}}}", " ".repeat(length - 2)));
    });
    let sidecar = Sidecar::before(&mock, SETTINGS);
    (mock, sidecar)
}

/// An HTTP/2 client that gives a stream room only when told to.
struct Http2(Wire);

impl Http2 {
    fn to(sidecar: &Sidecar) -> Self {
        let mut client = Self(Wire::to(sidecar.address()));
        client.0.write("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");
        client.send(SETTINGS_FRAME, 0, 0, &[]);
        client.send(WINDOW_UPDATE, 0, 0, &(1u32 << 30).to_be_bytes());
        client
    }

    fn send(&mut self, kind: u8, flags: u8, stream: u8, payload: &[u8]) {
        self.0.write(
            [
                &[0, 0, payload.len() as u8, kind, flags, 0, 0, 0, stream],
                payload,
            ]
            .concat(),
        );
    }

    fn get(&mut self, stream: u8, path: &str) {
        let headers = [&[0x82, 0x86, 0x04, path.len() as u8], path.as_bytes()].concat();
        self.send(HEADERS, END_STREAM | END_HEADERS, stream, &headers);
    }

    /// Reads until this stream ends, and gives its body's length, or `None` if it is reset.
    fn outcome(&mut self, stream: u8) -> Option<usize> {
        let mut total = 0;
        loop {
            let mut head = [0; 9];
            self.0.0.read_exact(&mut head).unwrap();
            let length = u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize;
            self.0.0.read_exact(&mut vec![0; length]).unwrap();
            match (head[3], head[4]) {
                _ if head[8] != stream => {}
                (RESET, _) => return None,
                (DATA, END_STREAM) => return Some(total + length),
                (DATA, _) => total += length,
                _ => {}
            }
        }
    }
}

#[test]
fn a_stalled_http2_stream_is_reset_and_its_connection_goes_on() {
    let (_mock, sidecar) = sized_replies();
    // The second is just larger than the room that a stream starts with.
    let paths = [
        "/_matrix/client/v3/sync?3000000",
        "/_matrix/client/v3/sync?65600",
        "/_streamed?3000000",
    ];
    let clients = in_parallel(paths, |path| {
        let mut client = Http2::to(&sidecar);
        client.get(1, path);
        assert_eq!(client.outcome(1), None, "{path}");
        client.get(3, "/_next?10");
        assert_eq!(client.outcome(3), Some(10));
        client
    });
    until("the replies to be freed", || {
        sidecar.metric("buffered_bytes") == 0.0
    });
    drop(clients);
}

#[test]
fn a_slow_reader_and_a_slow_reply_on_http2_are_not_cut_off() {
    let (_mock, sidecar) = sized_replies();
    let (mut slow, mut waiting) = (Http2::to(&sidecar), Http2::to(&sidecar));
    waiting.get(1, "/late?10");
    slow.get(1, &format!("/_matrix/client/v3/sync?{}", PAUSES * 200_000));
    std::thread::scope(|scope| {
        let mut updates = Http2(Wire(BufReader::new(
            slow.0.0.get_ref().try_clone().unwrap(),
        )));
        scope.spawn(move || {
            for _ in 0..PAUSES {
                sleep(PAUSE);
                updates.send(WINDOW_UPDATE, 0, 1, &200_000u32.to_be_bytes());
            }
        });
        assert_eq!(
            [slow.outcome(1), waiting.outcome(1)],
            [Some(PAUSES * 200_000), Some(10)]
        );
    });
}

#[test]
fn on_a_unix_socket_a_stalled_reader_is_cut_off_and_a_slow_one_is_not() {
    const STEP: usize = 400_000;
    let (_mock, sidecar) = sized_replies();
    let [mut stalled, mut slow] = [(); 2].map(|()| {
        let mut stream = UnixStream::connect(sidecar.folder.join("socket")).unwrap();
        write!(
            stream,
            "GET /_matrix/client/v3/sync?{} HTTP/1.1\r\nhost: h\r\n\r\n",
            PAUSES * STEP
        )
        .unwrap();
        let mut reader = BufReader::new(stream);
        assert_eq!(
            Message::read_head(&mut reader).unwrap().second_word(),
            "200"
        );
        reader
    });
    for _ in 0..PAUSES {
        sleep(PAUSE);
        slow.read_exact(&mut vec![0; STEP]).unwrap();
    }
    until("the replies to be freed", || {
        sidecar.metric("buffered_bytes") == 0.0
    });
    assert!(stalled.read_to_end(&mut Vec::new()).unwrap() < PAUSES * STEP);
}
