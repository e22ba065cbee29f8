//! HTTP/1.1 on the wire, for requests to servers: heads, and where a reply's body ends. No I/O.

use std::{io, mem::MaybeUninit};

use bytes::{Buf, Bytes, BytesMut};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header, request::Parts};
use httparse::Status;

use super::headers::{list, remove_hop_by_hop};

const MAX_HEADERS: usize = 100;
const MAX_TRAILERS: u8 = 32;
/// A chunk's size with its extensions, or a trailer.
const MAX_LINE: usize = 16 * 1024;

fn invalid(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("the reply has {what}"))
}

/// The head of a request whose body has this length, or else is chunked. The framing is always
/// made here, so no header of the client's can disagree with what follows.
pub fn write_head(request: &Parts, target: &str, length: Option<u64>) -> Bytes {
    let mut head = Vec::with_capacity(target.len() + 64 * request.headers.len() + 64);
    for part in [request.method.as_str(), " ", target, " HTTP/1.1\r\n"] {
        head.extend_from_slice(part.as_bytes());
    }
    let mut had_length = false;
    for (name, value) in &request.headers {
        if name == header::CONTENT_LENGTH || name == header::TRANSFER_ENCODING {
            had_length = true;
        } else {
            for part in [name.as_ref(), &b": "[..], value.as_bytes(), b"\r\n"] {
                head.extend_from_slice(part);
            }
        }
    }
    match length {
        Some(0) if !had_length => {}
        Some(length) => head.extend_from_slice(format!("content-length: {length}\r\n").as_bytes()),
        None => head.extend_from_slice(b"transfer-encoding: chunked\r\n"),
    }
    head.extend_from_slice(b"\r\n");
    head.into()
}

/// What a reply's head says, apart from its headers.
pub struct Head {
    pub status: StatusCode,
    pub framing: Framing,
    /// Whether the connection can carry another request once this reply has ended.
    pub allows_reuse: bool,
}

/// The kind of request that a reply answers. The reply to a `HEAD` has no body, whatever it says.
#[derive(Clone, Copy, PartialEq)]
pub enum Answering {
    Head,
    Other,
}

/// Whether the server may close the connection, or write more, after a reply that looks complete.
/// The next request on that connection would fail, and it may be another user's.
fn may_end_untidily(status: StatusCode, answers: Answering, headers: &HeaderMap) -> bool {
    match status.as_u16() {
        // Twisted writes the end of a gzip stream even after a reply that can have no body.
        _ if answers == Answering::Head => true,
        204 | 304 => {
            headers.contains_key(header::CONTENT_ENCODING)
                || headers.contains_key(header::TRANSFER_ENCODING)
                || headers
                    .get(header::CONTENT_LENGTH)
                    .is_some_and(|length| length != "0")
        }
        // These can refuse the HTTP message itself. Synapse then closes without `Connection: close`.
        400 | 408 | 411 | 413..=415 | 417 | 431 | 501 | 505 => true,
        _ => false,
    }
}

/// Takes a reply's head off `input` once it is whole, and puts its end-to-end headers in `headers`.
pub fn read_head(
    input: &mut BytesMut,
    answers: Answering,
    headers: &mut HeaderMap,
) -> io::Result<Option<Head>> {
    loop {
        if input.is_empty() {
            return Ok(None);
        }
        let (mut slots, mut reply) = (
            [const { MaybeUninit::uninit() }; MAX_HEADERS],
            httparse::Response::new(&mut []),
        );
        let parsed = httparse::ParserConfig::default()
            .parse_response_with_uninit_headers(&mut reply, input, &mut slots);
        let Status::Complete(length) = parsed.map_err(|_| invalid("no HTTP head"))? else {
            return Ok(None);
        };
        let status = reply
            .code
            .and_then(|code| StatusCode::from_u16(code).ok())
            .filter(|status| *status != StatusCode::SWITCHING_PROTOCOLS);
        let status = status.ok_or_else(|| invalid("a status that cannot be passed on"))?;
        if status.is_informational() {
            input.advance(length);
            continue;
        }

        // One copy, which all the values share. The input buffer then belongs to the body alone.
        let copy = Bytes::copy_from_slice(&input[..length]);
        let is_http_11 = reply.version == Some(1);
        let mut has_hop_by_hop = false;
        for field in reply.headers.iter() {
            let name = HeaderName::from_bytes(field.name.as_bytes())
                .map_err(|_| invalid("a bad header"))?;
            if name == header::CONNECTION && field.value.eq_ignore_ascii_case(b"keep-alive") {
                continue;
            }
            has_hop_by_hop |= super::headers::is_hop_by_hop(&name);
            let start = if field.value.is_empty() {
                0
            } else {
                field.value.as_ptr().addr() - input.as_ptr().addr()
            };
            headers.append(
                name,
                HeaderValue::from_maybe_shared(copy.slice(start..start + field.value.len()))
                    .map_err(|_| invalid("a bad header"))?,
            );
        }
        input.advance(length);

        let has_no_body = answers == Answering::Head
            || matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED);
        let framing = if has_no_body {
            Framing::Length(0)
        } else {
            Framing::of(headers)?
        };
        let mut allows_reuse = is_http_11 && !may_end_untidily(status, answers, headers);
        if has_hop_by_hop {
            if framing == Framing::ChunkSize && !is_http_11 {
                return Err(invalid("chunks, which HTTP/1.0 lacks"));
            }
            let has_two_framings =
                framing == Framing::ChunkSize && headers.contains_key(header::CONTENT_LENGTH);
            let closes = list(headers, &header::CONNECTION)
                .any(|option| option.eq_ignore_ascii_case("close"));
            allows_reuse &= !has_two_framings && !closes;
            remove_hop_by_hop(headers);
        }
        return Ok(Some(Head {
            status,
            framing,
            allows_reuse,
        }));
    }
}

/// Whether a line, with its end, is a well-formed header.
fn is_header(line: &[u8]) -> bool {
    line.ends_with(b"\r\n")
        && httparse::parse_headers(&[line, b"\r\n"].concat(), &mut [httparse::EMPTY_HEADER]).is_ok()
}

/// What is left of a reply's body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Length(u64),
    ChunkSize,
    /// So many bytes of a chunk, and then its line end.
    Chunk(u64),
    /// After the last chunk and so many trailers, which are dropped.
    Trailers(u8),
    UntilClose,
}

/// What `Framing::step` found at the start of the input.
pub enum Step {
    Data(Bytes),
    NeedsInput,
    End,
}

impl Framing {
    fn of(headers: &HeaderMap) -> io::Result<Self> {
        if headers.contains_key(header::TRANSFER_ENCODING) {
            let mut codings = list(headers, &header::TRANSFER_ENCODING);
            let is_chunked = codings
                .next()
                .is_some_and(|coding| coding.eq_ignore_ascii_case("chunked"))
                && codings.next().is_none();
            return is_chunked
                .then_some(Self::ChunkSize)
                .ok_or_else(|| invalid("an unknown transfer coding"));
        }
        let number = |value: &HeaderValue| {
            value
                .to_str()
                .ok()
                .filter(|text| !text.starts_with('+'))?
                .parse()
                .ok()
        };
        let mut lengths = headers
            .get_all(header::CONTENT_LENGTH)
            .into_iter()
            .map(number);
        match (lengths.next(), lengths.next()) {
            (None, _) => Ok(Self::UntilClose),
            (Some(Some(length)), None) => Ok(Self::Length(length)),
            _ => Err(invalid("an unclear length")),
        }
    }

    /// Takes the next piece of the body off `input`.
    pub fn step(&mut self, input: &mut BytesMut) -> io::Result<Step> {
        loop {
            match self {
                Self::Length(0) => return Ok(Step::End),
                _ if input.is_empty() => return Ok(Step::NeedsInput),
                Self::UntilClose => return Ok(Step::Data(input.split().freeze())),
                Self::Length(left) | Self::Chunk(left @ 1..) => {
                    let length = (*left).min(input.len() as u64);
                    *left -= length;
                    return Ok(Step::Data(input.split_to(length as usize).freeze()));
                }
                Self::ChunkSize | Self::Chunk(0) | Self::Trailers(_) => {}
            }
            let Some(end) = memchr::memchr(b'\n', input) else {
                return if input.len() > MAX_LINE {
                    Err(invalid("an endless chunk size"))
                } else {
                    Ok(Step::NeedsInput)
                };
            };
            *self = match (*self, &input[..=end]) {
                (Self::Chunk(_), b"\r\n") => Self::ChunkSize,
                (Self::Trailers(_), b"\r\n") => Self::Length(0),
                (Self::Trailers(count @ ..MAX_TRAILERS), line) if is_header(line) => {
                    Self::Trailers(count + 1)
                }
                (Self::ChunkSize, line) if line[0].is_ascii_hexdigit() => {
                    match httparse::parse_chunk_size(line) {
                        Ok(Status::Complete((_, 0))) => Self::Trailers(0),
                        Ok(Status::Complete((_, size))) => Self::Chunk(size),
                        _ => return Err(invalid("a bad chunk size")),
                    }
                }
                _ => return Err(invalid("a bad chunk")),
            };
            input.advance(end + 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Reads a reply that arrives `step` bytes at a time: its header names, its body, and what is left over.
    fn read(reply: &[u8], step: usize) -> io::Result<(Vec<String>, Vec<u8>, Vec<u8>)> {
        let (mut pieces, mut input, mut headers, mut body) = (
            reply.chunks(step),
            BytesMut::new(),
            HeaderMap::new(),
            Vec::new(),
        );
        let mut more = |input: &mut BytesMut| {
            pieces
                .next()
                .map(|piece| input.extend_from_slice(piece))
                .ok_or(io::ErrorKind::UnexpectedEof)
        };
        let mut framing = loop {
            match read_head(&mut input, Answering::Other, &mut headers)? {
                Some(head) => break head.framing,
                None => more(&mut input)?,
            }
        };
        loop {
            match framing.step(&mut input)? {
                Step::Data(data) => body.extend(data),
                Step::NeedsInput => more(&mut input)?,
                Step::End => break,
            }
        }
        while more(&mut input).is_ok() {}
        Ok((
            headers.keys().map(ToString::to_string).collect(),
            body,
            input.to_vec(),
        ))
    }

    proptest! {
        #![proptest_config(crate::json::testing::seeded(256))]

        #[test]
        fn a_chunked_body_is_read_whole_and_no_further(chunks in prop::collection::vec("[a0\r\n]{1,20}", 0..5), step in 1..60usize, extras: bool) {
            let (interim, extension, trailer) = if extras { ("HTTP/1.1 100 Continue\r\n\r\n", ";a=b", "x: y\r\n") } else { Default::default() };
            let body: String = chunks.iter().map(|chunk| format!("{:X}{extension}\r\n{chunk}\r\n", chunk.len())).collect();
            let reply = format!("{interim}HTTP/1.1 200 OK\r\nContent-Length: 1\r\nTransfer-Encoding: Chunked\r\nA:\r\n\r\n{body}0\r\n{trailer}\r\n");
            let expected = (vec!["a".to_owned()], chunks.concat().into_bytes(), b"next".to_vec());
            prop_assert_eq!(read(format!("{reply}next").as_bytes(), step).unwrap(), expected);
            prop_assert!(read(&reply.as_bytes()[..reply.len() - 1 - step % 20], step).is_err());
        }
    }

    #[test]
    fn unclear_framing_is_refused() {
        for rest in [
            "content-length: 1\r\ncontent-length: 2\r\n\r\nab",
            "content-length: +1\r\n\r\na",
            "transfer-encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
            "transfer-encoding: chunked\r\n\r\n\r\n\r\n",
            "transfer-encoding: chunked\r\n\r\n1\r\nab\r\n0\r\n\r\n",
            "transfer-encoding: chunked\r\n\r\nfffffffffffffffff\r\n",
        ] {
            assert_eq!(
                read(format!("HTTP/1.1 200 OK\r\n{rest}").as_bytes(), 7)
                    .unwrap_err()
                    .kind(),
                io::ErrorKind::InvalidData,
                "{rest:?}"
            );
        }
    }
}
