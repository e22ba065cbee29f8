//! A recording HTTP server that can misbehave, and a tap that holds a real Synapse's traffic.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use super::*;

/// A request's or a reply's head, and its body once that has been read.
#[derive(Clone, Debug, Default)]
pub struct Message {
    /// The first line.
    pub line: String,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Message {
    pub fn read_head(reader: &mut impl BufRead) -> Option<Self> {
        let mut lines = reader
            .lines()
            .map_while(Result::ok)
            .take_while(|line| !line.is_empty());
        let line = lines.next()?;
        let headers = lines.filter_map(|line| {
            line.split_once(':')
                .map(|(name, value)| (name.to_lowercase(), value.trim().to_owned()))
        });
        Some(Self {
            line,
            headers: headers.collect(),
            body: Vec::new(),
        })
    }

    pub fn copy_body(&self, reader: &mut impl BufRead, sink: &mut impl Write) -> Option<u64> {
        if self.header("transfer-encoding").is_none() {
            let length = self
                .header("content-length")
                .map_or(0, |length| length.parse().unwrap());
            return std::io::copy(&mut reader.take(length), sink)
                .ok()
                .filter(|copied| *copied == length);
        }
        let mut total = 0;
        loop {
            let length = u64::from_str_radix(&reader.lines().next()?.ok()?, 16).ok()?;
            total += std::io::copy(&mut reader.take(length), sink).ok()?;
            reader.lines().next()?.ok()?;
            if length == 0 {
                return Some(total);
            }
        }
    }

    /// `None` if the connection ends before the message does.
    pub fn read(reader: &mut impl BufRead) -> Option<Self> {
        let (head, mut body) = (Self::read_head(reader)?, Vec::new());
        head.copy_body(reader, &mut body)?;
        Some(Self { body, ..head })
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers
            .iter()
            .find(|(key, _)| key == name)
            .map(|(_, value)| value.as_str())
    }

    /// A request's target, or a reply's status.
    pub fn second_word(&self) -> &str {
        self.line.split(' ').nth(1).unwrap()
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }

    /// As it goes on the wire, with a length in place of any chunks.
    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let kept = self
            .headers
            .iter()
            .filter(|(name, _)| name != "transfer-encoding" && name != "content-length");
        let headers: String = kept
            .map(|(name, value)| format!("{name}: {value}\r\n"))
            .collect();
        [
            format!(
                "{}\r\n{headers}content-length: {}\r\n\r\n",
                self.line,
                self.body.len()
            )
            .as_bytes(),
            &self.body,
        ]
        .concat()
    }
}

/// One TCP connection, from either end.
pub struct Wire(pub BufReader<TcpStream>);

impl Wire {
    fn of(stream: TcpStream) -> Self {
        stream.set_nodelay(true).unwrap();
        stream
            .set_read_timeout(Some(Duration::from_secs(120)))
            .unwrap();
        Self(BufReader::new(stream))
    }

    pub fn to(address: &str) -> Self {
        Self::of(TcpStream::connect(address).unwrap())
    }

    pub fn write(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        let _ = self.0.get_mut().write_all(bytes.as_ref());
        self
    }

    pub fn read(&mut self) -> Option<Message> {
        Message::read(&mut self.0)
    }

    pub fn reply(&mut self, status: u16, headers: &str, body: impl AsRef<[u8]>) {
        let body = body.as_ref();
        self.write(
            [
                format!(
                    "HTTP/1.1 {status} X\r\n{headers}content-length: {}\r\n\r\n",
                    body.len()
                )
                .as_bytes(),
                body,
            ]
            .concat(),
        );
    }

    pub fn reply_json(&mut self, status: u16, body: Value) {
        self.reply(
            status,
            "content-type: application/json\r\naccess-control-allow-origin: *\r\n",
            body.to_string(),
        );
    }

    pub fn close(&mut self) {
        let _ = self.0.get_ref().shutdown(Shutdown::Both);
    }

    /// Waits for the other end to close, and says whether it did.
    pub fn is_closed_by_peer(&mut self) -> bool {
        std::io::copy(&mut self.0, &mut std::io::sink()).map_or_else(
            |error| error.kind() == std::io::ErrorKind::ConnectionReset,
            |_| true,
        )
    }
}

/// Sends bytes as they are, and reads one reply.
pub fn raw(address: &str, request: impl AsRef<[u8]>) -> Message {
    Wire::to(address).write(request).read().expect("a reply")
}

pub struct Mock {
    pub url: String,
    seen: Arc<Mutex<Vec<Message>>>,
    connections: Arc<AtomicUsize>,
    stopped: Arc<AtomicBool>,
}

impl Mock {
    pub fn start(handler: impl Fn(&Message, &mut Wire) + Send + Sync + 'static) -> Self {
        Self::start_on(port(), true, handler)
    }

    /// Without `reads_bodies`, that is left to the handler.
    pub fn start_on(
        port: u16,
        reads_bodies: bool,
        handler: impl Fn(&Message, &mut Wire) + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
        let mock = Self {
            url: format!("http://127.0.0.1:{port}"),
            seen: Arc::default(),
            connections: Arc::default(),
            stopped: Arc::default(),
        };
        let (seen, connections, stopped, handler) = (
            mock.seen.clone(),
            mock.connections.clone(),
            mock.stopped.clone(),
            Arc::new(handler),
        );
        std::thread::spawn(move || {
            for stream in listener
                .incoming()
                .flatten()
                .take_while(|_| !stopped.load(SeqCst))
            {
                connections.fetch_add(1, SeqCst);
                let (seen, handler, mut wire) = (seen.clone(), handler.clone(), Wire::of(stream));
                std::thread::spawn(move || {
                    while let Some(request) = if reads_bodies {
                        wire.read()
                    } else {
                        Message::read_head(&mut wire.0)
                    } {
                        seen.lock().unwrap().push(request.clone());
                        handler(&request, &mut wire);
                    }
                });
            }
        });
        mock
    }

    /// Answers everything with 200 and this body.
    pub fn answering(body: Value) -> Self {
        Self::start(move |_, wire| wire.reply_json(200, body.clone()))
    }

    /// The requests whose first line contains `part`.
    pub fn seen(&self, part: &str) -> Vec<Message> {
        self.seen
            .lock()
            .unwrap()
            .iter()
            .filter(|request| request.line.contains(part))
            .cloned()
            .collect()
    }

    pub fn connections(&self) -> usize {
        self.connections.load(SeqCst)
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        self.stopped.store(true, SeqCst);
        let _ = TcpStream::connect(&self.url[7..]);
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Trap {
    /// Synapse does not get the request until the trap is opened.
    Before,
    /// Synapse has acted, and its reply is kept back.
    After,
    /// Answered with a 500, and never passed on.
    Fail,
    /// Answered with a 403, as by a module, and never passed on.
    Refuse,
    /// Answered as by a Synapse that lacks the route.
    Unknown,
}

struct Setting {
    trap: Trap,
    matches: Box<dyn Fn(&Message) -> bool + Send>,
    caught: usize,
}

/// Passes traffic to a real Synapse, and stops chosen requests at a chosen instant.
pub struct Tap {
    pub mock: Mock,
    setting: Arc<Mutex<Option<Arc<Mutex<Setting>>>>>,
}

impl Tap {
    pub fn before(synapse: &Synapse) -> Self {
        let setting = Arc::<Mutex<Option<Arc<Mutex<Setting>>>>>::default();
        let (current, address) = (setting.clone(), synapse.url[7..].to_owned());
        let mock = Mock::start(move |request, wire| {
            let sprung = current
                .lock()
                .unwrap()
                .clone()
                .filter(|setting| (setting.lock().unwrap().matches)(request));
            let stop_at = |trap| {
                let Some(setting) = sprung
                    .as_ref()
                    .filter(|setting| setting.lock().unwrap().trap == trap)
                else {
                    return false;
                };
                setting.lock().unwrap().caught += 1;
                until("a trap to open", || {
                    matches!(trap, Trap::Fail | Trap::Refuse | Trap::Unknown)
                        || current
                            .lock()
                            .unwrap()
                            .as_ref()
                            .is_none_or(|it| !Arc::ptr_eq(it, setting))
                });
                true
            };
            if stop_at(Trap::Fail) {
                return wire.reply_json(500, json!({ "errcode": "M_UNKNOWN" }));
            }
            if stop_at(Trap::Refuse) {
                return wire.reply_json(403, json!({ "errcode": "M_FORBIDDEN" }));
            }
            if stop_at(Trap::Unknown) {
                return wire.reply_json(404, json!({ "errcode": "M_UNRECOGNIZED" }));
            }
            stop_at(Trap::Before);
            let reply = TcpStream::connect(&address)
                .ok()
                .and_then(|stream| Wire::of(stream).write(request.to_bytes()).read());
            stop_at(Trap::After);
            match reply {
                Some(reply) => drop(wire.write(reply.to_bytes())),
                None => wire.close(),
            }
        });
        Self { mock, setting }
    }

    /// Catches each request whose first line and body hold all of `parts`. Opens any earlier trap.
    pub fn set(&self, trap: Trap, parts: &[&str]) {
        let parts: Vec<_> = parts.iter().map(ToString::to_string).collect();
        let matches = move |request: &Message| {
            let text = format!(
                "{} {}",
                request.line,
                String::from_utf8_lossy(&request.body)
            );
            parts.iter().all(|part| text.contains(part))
        };
        *self.setting.lock().unwrap() = Some(Arc::new(Mutex::new(Setting {
            trap,
            matches: Box::new(matches),
            caught: 0,
        })));
    }

    /// How many requests the present trap has caught.
    pub fn caught(&self) -> usize {
        self.setting
            .lock()
            .unwrap()
            .as_ref()
            .unwrap()
            .lock()
            .unwrap()
            .caught
    }

    #[track_caller]
    pub fn wait_until_caught(&self, count: usize) {
        until("a request to be caught", || self.caught() >= count);
    }

    pub fn open(&self) {
        self.setting.lock().unwrap().take();
    }

    pub fn sidecar(&self, synapse: &Synapse, settings: &str) -> Sidecar {
        Sidecar::start_through(&self.mock.url, synapse, settings)
    }
}
