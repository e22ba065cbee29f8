//! What a request is, judged from its method and raw path alone.

mod admin_path;
mod table;

use ruma_common::OwnedRoomOrAliasId;

pub use admin_path::may_reach_synapse_admin;
pub use table::classify;

use crate::{
    accounts::Restriction, blocking::AdminCall, reports::Subject, rewrite::Shape, suppression::RuleRoute,
};

#[derive(Debug, PartialEq)]
pub struct Endpoint {
    pub action: Action,
    /// The room that the path names.
    pub room: Option<OwnedRoomOrAliasId>,
    /// Where the reply keeps rooms and events, if it has any.
    pub shape: Option<Shape>,
}

#[derive(Debug, PartialEq)]
pub enum Action {
    /// No feature has a rule for it.
    Other,
    /// A user's own data about a room: tags, account data, keys, private receipts.
    Personal,
    /// `OPTIONS` on a route of the sidecar's own.
    Preflight,
    /// Any other method that such a route does not take.
    WrongMethod,

    Versions,
    Capabilities,
    Support,
    Sync,
    SlidingSync,
    /// Shows rooms or events.
    Read,
    /// Changes a room in a way that no variant below covers.
    Write,
    /// Moves the read marker, and can send a public receipt with it.
    ReadMarkers,
    /// Names a room or an alias that Synapse may accept and that no guard could follow.
    UnusableRoom,
    /// A route under a room that this table does not know. It is guarded as a read or a write.
    Unlisted,
    CreateRoom,
    CreateAlias,
    /// Synapse also takes the alias out of the room's state.
    RemoveAlias,
    Join,
    /// Leaving, declining an invite and forgetting.
    Leave,
    /// A kick, ban or unban, which can name the caller.
    Expel,
    Send {
        kind: String,
    },
    SetState {
        kind: String,
        state_key: String,
    },
    Report(Subject),
    PushRules(RuleRoute),
    Pushers,
    SetPusher,
    /// Sets or removes this user's display name.
    SetDisplayName(String),

    RoomAdmin(AdminCall),
    Account(Restriction, String),
    SynapseBlock,
    SynapseDelete,
    SynapseSuspend(String),

    Transaction,
    /// Another server asks about a room, or asks into it.
    Federation,
    FederationInvite,
    /// `send_join`, whose body is the join event.
    FederationJoin,
    FederationLeave,
    FederationEvent,
    FederationAlias,
}

/// The values of the `endpoint` label in metrics and logs.
const LABELS: [&str; 19] = [
    "other",
    "personal",
    "discovery",
    "sync",
    "sliding_sync",
    "read",
    "write",
    "unlisted",
    "create_room",
    "join",
    "leave",
    "send",
    "report",
    "push",
    "room_admin",
    "account_admin",
    "synapse_admin",
    "transaction",
    "federation",
];

impl Action {
    /// A label, and its place among all labels.
    pub fn label(&self) -> (usize, &'static str) {
        let index = match self {
            Self::Other | Self::Preflight | Self::WrongMethod | Self::SetDisplayName(_) => 0,
            Self::Personal => 1,
            Self::Versions | Self::Capabilities | Self::Support => 2,
            Self::Sync => 3,
            Self::SlidingSync => 4,
            Self::Read => 5,
            Self::Write | Self::ReadMarkers | Self::CreateAlias | Self::RemoveAlias | Self::Expel => 6,
            Self::Unlisted | Self::UnusableRoom => 7,
            Self::CreateRoom => 8,
            Self::Join => 9,
            Self::Leave => 10,
            Self::Send { .. } | Self::SetState { .. } => 11,
            Self::Report(_) => 12,
            Self::PushRules(_) | Self::Pushers | Self::SetPusher => 13,
            Self::RoomAdmin(_) => 14,
            Self::Account(..) => 15,
            Self::SynapseBlock | Self::SynapseDelete | Self::SynapseSuspend(_) => 16,
            Self::Transaction => 17,
            Self::Federation
            | Self::FederationInvite
            | Self::FederationJoin
            | Self::FederationLeave
            | Self::FederationEvent
            | Self::FederationAlias => 18,
        };
        (index, LABELS[index])
    }
}
