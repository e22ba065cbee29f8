//! The one table of routes.
//!
//! Synapse matches the raw path and then decodes each captured part once, and so does this. The
//! table is looser than Synapse about prefixes and methods: taking a request that Synapse will
//! refuse for a guarded one is harmless, and the reverse is a hole.

use std::borrow::Cow;

use http::Method;
use ruma_common::RoomOrAliasId;

use super::{Action, Endpoint, Route, Subject};
use crate::{matrix::names::CREATE, rewrite::Shape, wire::query::segment};

/// More than any route has. The last takes the rest of a longer path.
const MAX_SEGMENTS: usize = 16;

#[derive(Clone, Copy, PartialEq)]
enum Verb {
    Get,
    /// Most routes that take a `POST` also take a `PUT` with a transaction ID.
    Post,
    Put,
    Delete,
    Options,
    Other,
}

use Verb::{Delete, Get, Options, Post, Put};

impl Action {
    fn alone(self) -> Endpoint {
        Endpoint {
            action: self,
            room: None,
            user: None,
            shape: None,
        }
    }

    fn in_room(self, raw: &str) -> Endpoint {
        let name = segment(raw);
        let room = RoomOrAliasId::parse(&name).ok();
        let may_be_accepted = name.starts_with(['!', '#']) && name.contains(':');
        // Whoever is in such a room can still get out, and Synapse's admin endpoints answer for themselves.
        let needs_no_guard = matches!(
            self,
            Self::Leave
                | Self::FederationLeave
                | Self::Personal
                | Self::SynapseBlock
                | Self::SynapseDelete
        );
        if room.is_none() && may_be_accepted && !needs_no_guard {
            return Self::UnusableRoom.alone();
        }
        Endpoint {
            action: self,
            room,
            user: None,
            shape: None,
        }
    }
}

impl Endpoint {
    fn showing(self, shape: Shape) -> Self {
        Self {
            shape: Some(shape),
            ..self
        }
    }
}

/// Synapse's patterns for these leave their dots unescaped, so each dot matches any character, even `/`.
const LOOSE_PREFIXES: [&str; 3] = [
    "/_matrix/client/unstable/org.matrix.simplified_msc3575/",
    "/_matrix/client/unstable/im.nheko.summary/",
    "/_matrix/federation/unstable/org.matrix.msc4370/",
];

fn with_usual_prefix(path: &str) -> Cow<'_, str> {
    let usual = |prefix: &&str| {
        let (start, rest) = path.split_at_checked(prefix.len())?;
        let fits = prefix
            .bytes()
            .rev()
            .zip(start.bytes().rev())
            .all(|(wanted, given)| wanted == given || wanted == b'.');
        (fits && start != *prefix).then(|| format!("{prefix}{rest}"))
    };
    LOOSE_PREFIXES
        .iter()
        .find_map(usual)
        .map_or(path.into(), Cow::Owned)
}

/// Says what a request is. `added` are the routes that the sidecar has beside Synapse's.
pub fn classify(method: &Method, path: &str, added: &[&'static Route]) -> Endpoint {
    synapse_route(method, path)
        .or_else(|| added_route(method, path, added))
        .unwrap_or(Action::Other.alone())
}

fn added_route(method: &Method, path: &str, routes: &[&'static Route]) -> Option<Endpoint> {
    let mut is_known_path = false;
    for route in routes {
        let Some(captures) = route.capture(path) else {
            continue;
        };
        if route.takes(method) {
            let room = captures
                .room
                .and_then(|room| RoomOrAliasId::parse(room).ok());
            return Some(Endpoint {
                action: Action::Added(route),
                room,
                user: captures.user,
                shape: None,
            });
        }
        is_known_path = true;
    }
    let action = if method == Method::OPTIONS {
        Action::Preflight
    } else {
        Action::WrongMethod
    };
    is_known_path.then(|| action.alone())
}

fn synapse_route(method: &Method, path: &str) -> Option<Endpoint> {
    let path = with_usual_prefix(path);
    let verb = match *method {
        // Synapse runs the `GET` handler for `HEAD`.
        Method::GET | Method::HEAD => Get,
        Method::POST => Post,
        Method::PUT => Put,
        Method::DELETE => Delete,
        Method::OPTIONS => Options,
        _ => Verb::Other,
    };
    let mut segments = [""; MAX_SEGMENTS];
    let count = segments
        .iter_mut()
        .zip(path.splitn(MAX_SEGMENTS, '/'))
        .map(|(slot, segment)| *slot = segment)
        .count();
    match (verb, &segments[..count]) {
        (Get | Options, ["", ".well-known", "matrix", "support"]) => Some(Action::Support.alone()),
        // Synapse answers every preflight alike, without running a handler.
        (Options, _) => None,
        (Get, ["", "_matrix", "client", "versions"]) => Some(Action::Versions.alone()),
        (_, ["", "_matrix", "client", "api", "v1", rest @ ..]) => client(verb, rest),
        (_, ["", "_matrix", "client", "unstable", prefix, rest @ ..]) if prefix.contains('.') => {
            unstable(verb, prefix, rest)
        }
        (_, ["", "_matrix", "client", _, rest @ ..]) => client(verb, rest),
        (_, ["", "_matrix", "federation", "unstable", prefix, rest @ ..])
            if prefix.contains('.') =>
        {
            federation(verb, rest)
        }
        (_, ["", "_matrix", "federation", _, rest @ ..]) => federation(verb, rest),
        (_, ["", "_synapse", "admin", _, rest @ ..]) => synapse_admin(verb, rest),
        _ => None,
    }
}

fn text(raw: &str) -> String {
    segment(raw).into_owned()
}

fn client(verb: Verb, path: &[&str]) -> Option<Endpoint> {
    Some(match (verb, path) {
        (Get, ["sync"]) => Action::Sync.alone().showing(Shape::Sync),
        (Post, ["sync"]) => Action::SlidingSync.alone().showing(Shape::SlidingSync),
        (_, ["rooms", room, rest @ ..]) => in_room(verb, room, rest),
        (Post | Put, ["join", room, ..]) => Action::Join.in_room(room),
        (Post | Put, ["knock", room, ..]) => Action::Write.in_room(room),
        (Post | Put, ["createRoom", ..]) => Action::CreateRoom.alone(),
        (Get, ["capabilities"]) => Action::Capabilities.alone(),
        (Get, ["events"]) => Action::Read.alone().showing(Shape::Events),
        (Get, ["events", _]) => Action::Read.alone().showing(Shape::Event),
        (Get, ["initialSync"]) => Action::Read.alone().showing(Shape::InitialSync),
        (Get, ["notifications"]) => Action::Read.alone().showing(Shape::Notifications),
        (Post, ["search"]) => Action::Read.alone().showing(Shape::Search),
        (Get | Post, ["publicRooms"]) => Action::Read.alone().showing(Shape::Summaries),
        (Get, ["room_summary" | "summary", room]) => {
            Action::Read.in_room(room).showing(Shape::Summary)
        }
        (Put, ["directory", "room", _]) => Action::CreateAlias.alone(),
        (Delete, ["directory", "room", alias]) => Action::RemoveAlias.in_room(alias),
        (Get, ["directory", "list", .., room]) => Action::Read.in_room(room),
        (Put | Delete, ["directory", "list", .., room]) => Action::Write.in_room(room),
        (Post, ["users", user, "report"]) => Action::Report(Subject::User(text(user))).alone(),
        (_, ["pushrules", rest @ ..]) => Action::PushRules(text(&rest.join("/"))).alone(),
        (Put | Delete, ["profile", user, "displayname"]) => {
            Action::SetDisplayName(text(user)).alone()
        }
        (Get, ["pushers"]) => Action::Pushers.alone(),
        (Post, ["pushers", "set"]) => Action::SetPusher.alone(),
        (_, ["user", _, "rooms", ..] | ["room_keys", ..]) => Action::Personal.alone(),
        _ => return None,
    })
}

/// `/unstable/{prefix}/…` mostly mirrors the stable routes.
fn unstable(verb: Verb, prefix: &str, path: &[&str]) -> Option<Endpoint> {
    match path {
        ["sync"] if !prefix.ends_with("msc3575") && !prefix.ends_with("msc4186") => None,
        _ => client(verb, path),
    }
}

fn in_room(verb: Verb, room: &str, path: &[&str]) -> Endpoint {
    let read = |shape| Action::Read.in_room(room).showing(shape);
    let action = match (verb, path) {
        (
            Get,
            ["messages" | "members" | "initialSync" | "threads"] | ["context" | "relations", ..],
        ) => {
            return read(Shape::Events);
        }
        (Get, ["event", _]) => return read(Shape::Event),
        (Get, ["state"]) => return read(Shape::State),
        (Get, ["state", kind, ..]) if segment(kind) == CREATE => return read(Shape::CreateContent),
        (Get, ["hierarchy"]) => return read(Shape::Summaries),
        (Get, ["summary"]) => return read(Shape::Summary),
        (
            Get,
            ["state", _, ..] | ["joined_members" | "aliases" | "timestamp_to_event" | "is_joined"],
        ) => Action::Read,

        (Post | Put, ["send", kind, ..]) => Action::Send { kind: text(kind) },
        (Post | Put, ["redact", ..]) => Action::Send {
            kind: "m.room.redaction".into(),
        },
        (Put, ["state", kind]) => Action::SetState {
            kind: text(kind),
            state_key: String::new(),
        },
        (Put, ["state", kind, key]) => Action::SetState {
            kind: text(kind),
            state_key: text(key),
        },
        (Post | Put, ["join", ..]) => Action::Join,
        (Post | Put, ["leave" | "forget", ..]) => Action::Leave,
        (Post | Put, ["kick" | "ban" | "unban", ..]) => Action::Expel,
        (Post, ["report"]) => Action::Report(Subject::Room),
        (Post, ["report", event]) => Action::Report(Subject::Event(text(event))),
        (Post, ["receipt", kind, _])
            if matches!(&*segment(kind), "m.read.private" | "m.fully_read") =>
        {
            Action::Personal
        }
        (Post, ["read_markers"]) => Action::ReadMarkers,
        (
            Post | Put,
            [
                "invite" | "typing" | "receipt" | "read_markers" | "upgrade",
                ..,
            ],
        ) => Action::Write,
        (_, ["thread", _, "subscription"]) => Action::Personal,

        (Get, _) => return Action::Unlisted.in_room(room).showing(Shape::Events),
        _ => Action::Unlisted,
    };
    action.in_room(room)
}

fn synapse_admin(verb: Verb, path: &[&str]) -> Option<Endpoint> {
    match (verb, path) {
        (Put, ["rooms", room, "block"]) => Some(Action::SynapseBlock.in_room(room)),
        (Delete, ["rooms", room]) => Some(Action::SynapseDelete.in_room(room)),
        (Post, ["join", _]) => Some(Action::SynapseJoin.alone()),
        (Put, ["suspend", user]) => Some(Action::SynapseSuspend(text(user)).alone()),
        _ => None,
    }
}

fn federation(verb: Verb, path: &[&str]) -> Option<Endpoint> {
    Some(match (verb, path) {
        (Put, ["send", ..]) => Action::Transaction.alone(),
        (Get, ["event", _, ..]) => Action::FederationEvent.alone(),
        (Get, ["query", kind]) if segment(kind) == "directory" => Action::FederationAlias.alone(),
        (_, ["invite", room, ..]) => Action::FederationInvite.in_room(room),
        (Put, ["send_join", room, ..]) => Action::FederationJoin.in_room(room),
        (_, ["make_leave" | "send_leave", room, ..]) => Action::FederationLeave.in_room(room),
        (_, ["publicRooms"]) => Action::Federation.alone().showing(Shape::Summaries),
        (_, ["hierarchy", room]) => Action::Federation.in_room(room).showing(Shape::Summaries),
        // Every other route about a room has its ID second, and so will those still to come.
        (_, [_, room, ..]) if segment(room).starts_with('!') => Action::Federation.in_room(room),
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn fixed_parts_match_raw_and_captured_parts_are_decoded_once() {
        let member = |state_key: &str| Action::SetState {
            kind: "m.room.member".into(),
            state_key: state_key.into(),
        };
        for (request, action) in [
            (
                "POST /_matrix/client/api/v1/rooms/!r:x/leave",
                Action::Leave,
            ),
            (
                "PUT /_matrix/client/unstable/rooms/%21r%3ax/leave/",
                Action::Leave,
            ),
            (
                "POST /_matrix/client/v3/rooms/!r:x/%6ceave",
                Action::Unlisted,
            ),
            (
                "PUT /_matrix/client/r0/rooms/!r:x/state/m%2Eroom.member/%40u%3Ax",
                member("@u:x"),
            ),
            (
                "PUT /_matrix/client/r0/rooms/!r:x/state/m.room.member/%2540u",
                member("%40u"),
            ),
            (
                "HEAD /_matrix/client/v3/rooms/!r:x/joined_members",
                Action::Read,
            ),
            (
                "GET /_matrix/federation/v1/state_ids/%21r:x/",
                Action::Federation,
            ),
        ] {
            let (method, path) = request.split_once(' ').unwrap();
            assert_eq!(
                classify(&method.parse().unwrap(), path, &[]),
                action.in_room("!r:x"),
                "{request}"
            );
        }
    }

    proptest! {
        #![proptest_config(crate::json::testing::seeded(256))]

        #[test]
        fn no_encoding_hides_a_room(room in "![a-zA-Z/%é. ]{1,12}(:x)?", style: u64) {
            let mut random = fastrand::Rng::with_seed(style);
            let encode = |byte: u8| match random.u8(..3) {
                0 if byte.is_ascii_alphabetic() => char::from(byte).to_string(),
                1 => format!("%{byte:02x}"),
                _ => format!("%{byte:02X}"),
            };
            let path = format!("/_matrix/client/v3/rooms/{}/leave", room.bytes().map(encode).collect::<String>());
            prop_assert_eq!(classify(&Method::POST, &path, &[]).room.map(String::from), Some(room));
        }
    }
}
