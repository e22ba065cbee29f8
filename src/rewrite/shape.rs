//! Where each kind of reply keeps its rooms and events.
//!
//! Only these positions count. Users control everything inside an event's content, so JSON there
//! that looks like a room or an event is never taken for one.

use Node::{Each, Event, Fields, InRoom, Rooms, Stripped, Summary, Values};

/// The kind of a reply, which says where its rooms and events are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Sync,
    SlidingSync,
    /// Lists of events under the usual keys: `/messages`, `/context`, `/relations` and the like.
    Events,
    /// The reply is one event.
    Event,
    /// The reply is an array of events.
    State,
    /// The reply is the content of a create event.
    CreateContent,
    InitialSync,
    Search,
    Notifications,
    /// The reply is one room's summary.
    Summary,
    /// Hierarchies and room directories.
    Summaries,
}

/// The part of a reply that a room's entry is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Section {
    Joined,
    Invited,
    Knocked,
    Left,
    Sliding,
    Notification,
    /// Receipts, typing, search state and the like.
    Other,
}

/// One place in a reply's structure.
pub(super) enum Node {
    Fields(&'static [(&'static str, Node)]),
    /// An array.
    Each(&'static Node),
    /// An object with any keys.
    Values(&'static Node),
    /// An object whose keys are room IDs.
    Rooms(Section, &'static Node),
    /// An object that names its room in `room_id`.
    InRoom(Section, &'static Node),
    Event,
    /// An invite's or a knock's state, to which Synapse appends the real membership event.
    Stripped,
    Summary,
    CreateContent,
    AccountData,
}

const NOTHING: Node = Fields(&[]);
const EVENTS: Node = Each(&Event);
const BATCH: Node = Fields(&[("events", EVENTS)]);

const SYNC_ROOM: Node = Fields(&[
    ("timeline", BATCH),
    ("state", BATCH),
    ("state_after", BATCH),
    ("org.matrix.msc4222.state_after", BATCH),
    ("msc4354_sticky", BATCH),
    ("invite_state", Fields(&[("events", Stripped)])),
    ("knock_state", Fields(&[("events", Stripped)])),
]);

const SYNC: Node = Fields(&[
    (
        "account_data",
        Fields(&[("events", Each(&Node::AccountData))]),
    ),
    (
        "rooms",
        Fields(&[
            ("join", Rooms(Section::Joined, &SYNC_ROOM)),
            ("invite", Rooms(Section::Invited, &SYNC_ROOM)),
            ("knock", Rooms(Section::Knocked, &SYNC_ROOM)),
            ("leave", Rooms(Section::Left, &SYNC_ROOM)),
        ]),
    ),
]);

const SLIDING_ROOM: Node = Fields(&[
    ("timeline", EVENTS),
    ("required_state", EVENTS),
    ("invite_state", Stripped),
    ("stripped_state", Stripped),
]);

const SLIDING_EXTENSION: Node = Fields(&[
    ("global", Each(&Node::AccountData)),
    ("rooms", Rooms(Section::Other, &BATCH)),
]);

const SLIDING_SYNC: Node = Fields(&[
    ("rooms", Rooms(Section::Sliding, &SLIDING_ROOM)),
    ("extensions", Values(&SLIDING_EXTENSION)),
]);

const EVENT_LISTS: Node = Fields(&[
    ("chunk", EVENTS),
    ("state", EVENTS),
    ("event", Event),
    ("original_event", Event),
    ("events_before", EVENTS),
    ("events_after", EVENTS),
    ("messages", Fields(&[("chunk", EVENTS)])),
    ("invite", Event),
]);

const INITIAL_SYNC: Node = Fields(&[
    ("rooms", Each(&InRoom(Section::Other, &EVENT_LISTS))),
    ("receipts", EVENTS),
]);

const SEARCH_RESULTS: Node = Fields(&[
    (
        "results",
        Each(&Node::InRoom(
            Section::Other,
            &Fields(&[("result", Event), ("context", EVENT_LISTS)]),
        )),
    ),
    ("state", Rooms(Section::Other, &EVENTS)),
    (
        "groups",
        Fields(&[("room_id", Rooms(Section::Other, &NOTHING))]),
    ),
]);

const SEARCH: Node = Fields(&[(
    "search_categories",
    Fields(&[("room_events", SEARCH_RESULTS)]),
)]);

const NOTIFICATIONS: Node = Fields(&[(
    "notifications",
    Each(&InRoom(Section::Notification, &Fields(&[("event", Event)]))),
)]);

const SUMMARIES: Node = Fields(&[
    ("rooms", Each(&Summary)),
    ("chunk", Each(&Summary)),
    ("children", Each(&Summary)),
]);

impl Shape {
    /// Whether it is the reply of either sync API.
    pub fn is_sync(self) -> bool {
        matches!(self, Self::Sync | Self::SlidingSync)
    }

    /// The structure of such a reply.
    pub(super) fn root(self) -> &'static Node {
        match self {
            Self::Sync => &SYNC,
            Self::SlidingSync => &SLIDING_SYNC,
            Self::Events => &EVENT_LISTS,
            Self::Event => &Event,
            Self::State => &EVENTS,
            Self::CreateContent => &Node::CreateContent,
            Self::InitialSync => &INITIAL_SYNC,
            Self::Search => &SEARCH,
            Self::Notifications => &NOTIFICATIONS,
            Self::Summary => &Summary,
            Self::Summaries => &SUMMARIES,
        }
    }
}
