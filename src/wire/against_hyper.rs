//! Checks the HTTP/1.1 client against hyper's, on the same bytes. The property tests and the
//! `framing` fuzz target share this check.
//!
//! This client may refuse a malformed reply that hyper takes, and may close a connection that hyper
//! would keep. In all else the two must agree, however the bytes are cut into reads.

use std::{
    io,
    pin::pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    task::{Context, Poll, Waker},
};

use bytes::Bytes;
use futures_util::FutureExt;
use http::{HeaderMap, Method, StatusCode};
use http_body_util::BodyExt;
use hyper_util::rt::TokioIo;

use super::{
    body::{Body, Request},
    headers::remove_hop_by_hop,
    idle::IdleConnections,
    scripted::{Afterwards, ScriptedServer},
    stream::Stream,
    upstream::{self, Outgoing},
};

/// The two clients bound longer lines differently.
pub const MAX_INPUT: usize = 8000;

/// A reply that was read to its end.
#[derive(Debug, PartialEq)]
pub struct WholeReply {
    status: StatusCode,
    headers: HeaderMap,
    body: Bytes,
}

struct Outcome {
    reply: io::Result<WholeReply>,
    /// If the connection was kept for another request, how many bytes had been read from it.
    kept_after: Option<usize>,
}

fn request(method: &Method) -> Request {
    let mut request = Request::default();
    *request.method_mut() = method.clone();
    request
}

/// Polls a future, and runs `between` after each poll. One that is not done by then waits for good.
fn drive<T>(
    polls: usize,
    future: impl Future<Output = io::Result<T>>,
    mut between: impl FnMut(&mut Context),
) -> io::Result<T> {
    let mut future = pin!(future);
    let mut context = Context::from_waker(Waker::noop());
    for _ in 0..polls {
        if let Poll::Ready(outcome) = future.as_mut().poll(&mut context) {
            return outcome;
        }
        between(&mut context);
    }
    Err(io::ErrorKind::WouldBlock.into())
}

fn read_with_ours(method: &Method, pieces: &[&[u8]]) -> Outcome {
    let server = ScriptedServer::new(pieces.iter().copied(), Afterwards::Close);
    let delivered = server.delivered.clone();
    let idle = IdleConnections::new(1);
    let exchange = async {
        let stream = Stream::Scripted(Box::new(server));
        let response =
            upstream::send(stream, Outgoing::new(request(method)), Some(idle.clone())).await?;
        let (head, body) = response.into_parts();
        let body = body.collect().await?.to_bytes();
        Ok(WholeReply {
            status: head.status,
            headers: head.headers,
            body,
        })
    };
    let reply = drive(2 * MAX_INPUT + 10, exchange, |_| {});
    let is_open = Arc::strong_count(&delivered) > 1;
    Outcome {
        reply,
        kept_after: is_open.then(|| delivered.load(Relaxed)),
    }
}

fn read_with_hyper(method: &Method, bytes: &[u8], afterwards: Afterwards) -> Outcome {
    let server = TokioIo::new(ScriptedServer::new([bytes], afterwards));
    let handshake = hyper::client::conn::http1::handshake::<_, Body>(server).now_or_never();
    let (mut sender, connection) = handshake
        .expect("a handshake needs no I/O")
        .expect("a handshake cannot fail");
    let mut connection = connection.fuse();
    let exchange = async {
        let response = sender
            .send_request(request(method))
            .await
            .map_err(io::Error::other)?;
        let (mut head, body) = response.into_parts();
        let body = body.collect().await.map_err(io::Error::other)?.to_bytes();
        remove_hop_by_hop(&mut head.headers);
        Ok(WholeReply {
            status: head.status,
            headers: head.headers,
            body,
        })
    };
    let mut run_connection = |context: &mut Context| drop(connection.poll_unpin(context));
    let reply = drive(bytes.len() + 10, exchange, &mut run_connection);
    let ready = drive(
        10,
        async { sender.ready().await.map_err(io::Error::other) },
        run_connection,
    );
    Outcome {
        reply,
        kept_after: ready.is_ok().then_some(bytes.len()),
    }
}

/// Has both clients read the reply that these pieces make up, and returns what this one made of it.
///
/// # Panics
///
/// Where they disagree.
pub fn compare(method: &Method, pieces: &[&[u8]]) -> io::Result<WholeReply> {
    let bytes = pieces.concat();
    let ours = read_with_ours(method, pieces);
    let uncut = read_with_ours(method, &[&bytes]);
    assert_eq!(
        ours.reply.as_ref().ok(),
        uncut.reply.as_ref().ok(),
        "the cuts changed the reply"
    );

    let hypers = read_with_hyper(method, &bytes, Afterwards::Close);
    match (&ours.reply, &hypers.reply) {
        (Ok(ours), Ok(hypers)) => assert_eq!(ours, hypers),
        (Ok(ours), Err(error)) => panic!("hyper refuses {ours:?}: {error:?}"),
        (Err(error), Ok(hypers)) => {
            assert_eq!(
                error.kind(),
                io::ErrorKind::InvalidData,
                "hyper reads {hypers:?}"
            )
        }
        (Err(error), Err(_)) => {
            assert_ne!(
                error.kind(),
                io::ErrorKind::WouldBlock,
                "it waits after the close"
            )
        }
    }

    // A kept connection must have carried exactly one reply, and not a byte more or less.
    for length in [ours.kept_after, uncut.kept_after].into_iter().flatten() {
        let exact = read_with_hyper(method, &bytes[..length], Afterwards::StayOpen);
        assert!(
            exact.reply.is_ok() && exact.kept_after.is_some(),
            "hyper would not keep the connection"
        );
        assert_eq!(exact.reply.ok().as_ref(), ours.reply.as_ref().ok());
        let shorter = read_with_hyper(method, &bytes[..length - 1], Afterwards::StayOpen);
        assert!(
            shorter.reply.is_err(),
            "the connection was kept after stray bytes"
        );
    }
    ours.reply
}

#[cfg(test)]
mod tests {
    use proptest::{
        prelude::*,
        sample::{Index, select},
    };

    use super::*;

    /// Headers that frame a body, and that body on the wire.
    fn framed_body() -> impl Strategy<Value = String> {
        let chunks = prop::collection::vec("[a0\r\n]{1,20}", 0..4);
        let extras = (
            select(vec!["", ";a=b", " "]),
            select(vec!["", "x: y\r\n", "x:\r\ny: z\r\n"]),
        );
        (chunks, extras, 0..4).prop_map(|(chunks, (extension, trailers), framing)| {
            let plain = chunks.concat();
            let chunked: String = chunks
                .iter()
                .map(|chunk| format!("{:X}{extension}\r\n{chunk}\r\n", chunk.len()))
                .collect();
            match framing {
                0 => format!("Content-Length: {}\r\n\r\n{plain}", plain.len()),
                1 => format!("Transfer-Encoding: chunked\r\n\r\n{chunked}0\r\n{trailers}\r\n"),
                2 => format!(
                    "content-length: 1\r\ntransfer-encoding: Chunked\r\n\r\n{chunked}0\r\n\r\n"
                ),
                _ => format!("\r\n{plain}"),
            }
        })
    }

    fn valid_reply() -> impl Strategy<Value = Vec<u8>> {
        let interim = select(vec![
            "",
            "",
            "HTTP/1.1 100 Continue\r\n\r\n",
            "HTTP/1.1 103 Hints\r\na: b\r\n\r\n",
        ]);
        let status = select(vec![200, 200, 200, 204, 304, 404, 415, 502]);
        let header = select(vec![
            "",
            "a: 1\r\nA:\r\n",
            "Connection: close\r\n",
            "connection: keep-alive\r\n",
            "connection: a\r\na: 1\r\n",
        ]);
        (interim, status, header, framed_body()).prop_map(|(interim, status, header, body)| {
            format!("{interim}HTTP/1.1 {status} X\r\n{header}{body}").into_bytes()
        })
    }

    fn method() -> impl Strategy<Value = Method> {
        select(vec![Method::GET, Method::GET, Method::POST, Method::HEAD])
    }

    proptest! {
        #![proptest_config(crate::json::testing::seeded(32))]

        #[test]
        fn a_valid_reply_is_read_as_hyper_reads_it_wherever_it_is_cut(method in method(), reply in valid_reply()) {
            for cut in 0..=reply.len() {
                let (start, rest) = reply.split_at(cut);
                prop_assert!(compare(&method, &[start, rest]).is_ok());
                // Here the server closes at the cut. Whether that fails is for hyper to say.
                let _ = compare(&method, &[start]);
            }
            prop_assert!(compare(&method, &[&reply, b"HTTP/1.1 200 OK\r\n\r\n"]).is_ok());
        }
    }

    proptest! {
        #![proptest_config(crate::json::testing::seeded(3000))]

        #[test]
        fn a_damaged_reply_is_read_as_hyper_reads_it_or_refused(
            method in method(),
            mut reply in valid_reply(),
            damage in prop::collection::vec((any::<Index>(), 0..3usize, "[\r\n\t\0 :;,+01afé]{0,2}"), 1..3),
            size in 1..40usize,
        ) {
            for (index, removed, inserted) in damage {
                let start = index.index(reply.len());
                reply.splice(start..(start + removed).min(reply.len()), inserted.bytes());
            }
            let _ = compare(&method, &reply.chunks(size).collect::<Vec<_>>());
        }
    }

    #[test]
    fn a_connection_is_kept_only_after_a_reply_that_surely_ends_tidily() {
        for (method, reply, is_kept) in [
            (Method::GET, "200 OK\r\ncontent-length: 1\r\n\r\na", true),
            (
                Method::GET,
                "404 X\r\ntransfer-encoding: chunked\r\n\r\n0\r\n\r\n",
                true,
            ),
            (Method::OPTIONS, "204 X\r\ncontent-length: 0\r\n\r\n", true),
            (Method::GET, "304 X\r\n\r\n", true),
            (
                Method::GET,
                "304 X\r\ncontent-encoding: gzip\r\n\r\n",
                false,
            ),
            (Method::GET, "204 X\r\ncontent-length: 2\r\n\r\n", false),
            (Method::HEAD, "200 OK\r\ncontent-length: 1\r\n\r\n", false),
            (Method::POST, "415 X\r\ncontent-length: 0\r\n\r\n", false),
            (Method::POST, "413 X\r\ncontent-length: 0\r\n\r\n", false),
            (Method::GET, "200 OK\r\ncontent-length: 1\r\n\r\nab", false),
            (
                Method::GET,
                "200 OK\r\ncontent-length: 5\r\ntransfer-encoding: chunked\r\n\r\n0\r\n\r\n",
                false,
            ),
        ] {
            let outcome = read_with_ours(&method, &[format!("HTTP/1.1 {reply}").as_bytes()]);
            assert!(outcome.reply.is_ok(), "{reply:?}");
            assert_eq!(outcome.kept_after.is_some(), is_kept, "{method} {reply:?}");
        }
    }
}
