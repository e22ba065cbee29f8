//! What a request is, judged from its method and raw path alone.
//!
//! This folder says what a request means in Matrix, and not who cares about it.

mod admin_path;
mod invite;
mod membership;
mod route;
mod table;

use ruma_common::OwnedRoomOrAliasId;

pub use admin_path::may_reach_synapse_admin;
pub use invite::{InviteRoute, Invitees};
pub use membership::own_membership;
pub use route::Route;
pub use table::classify;

use crate::rewrite::Shape;

/// A classified request.
#[derive(Debug, PartialEq)]
pub struct Endpoint {
    pub action: Action,
    /// The room that the path names.
    pub room: Option<OwnedRoomOrAliasId>,
    /// The user that the path of an added route names.
    pub user: Option<String>,
    /// Where the reply keeps rooms and events, if it has any.
    pub shape: Option<Shape>,
}

impl Endpoint {
    /// Whether the request is for this added route.
    pub fn is(&self, route: &Route) -> bool {
        matches!(self.action, Action::Added(matched) if matched == route)
    }

    /// The user whose suspension or lock an admin is reading or changing.
    pub fn restricted_account(&self) -> Option<&str> {
        match &self.action {
            Action::SynapseSuspend(user) => Some(user),
            Action::Added(route) if route.restricts_account => self.user.as_deref(),
            _ => None,
        }
    }
}

/// What a `/report` path names, beside its room.
#[derive(Debug, PartialEq, Eq)]
pub enum Subject {
    Event(String),
    Room,
    User(String),
}

/// What a request asks for.
#[derive(Debug, PartialEq)]
pub enum Action {
    /// Anything that has nothing to do with rooms or events.
    Other,
    /// A user's own data about a room: tags, account data, keys, private receipts.
    Personal,
    /// A route that a feature has added.
    Added(&'static Route),
    /// `OPTIONS` on such a route.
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
    /// Anything under `/pushrules/`, with the rest of the path decoded.
    PushRules(String),
    Pushers,
    SetPusher,
    /// Sets or removes this user's display name.
    SetDisplayName(String),

    SynapseBlock,
    SynapseDelete,
    SynapseSuspend(String),
    /// An admin joins the user whom the body names to a room. The reply has the room's ID.
    SynapseJoin,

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

impl Action {
    /// Whether another server makes the request.
    pub fn is_federation(&self) -> bool {
        use Action::*;

        matches!(
            self,
            Transaction
                | Federation
                | FederationInvite
                | FederationJoin
                | FederationLeave
                | FederationEvent
                | FederationAlias
        )
    }

    /// The value of the `endpoint` label in metrics and logs.
    pub fn label(&self) -> &'static str {
        use Action::*;

        match self {
            Added(route) => route.label,
            Other | Preflight | WrongMethod | SetDisplayName(_) => "other",
            Personal => "personal",
            Versions | Capabilities | Support => "discovery",
            Sync => "sync",
            SlidingSync => "sliding_sync",
            Read => "read",
            Write | ReadMarkers | CreateAlias | RemoveAlias | Expel => "write",
            Unlisted | UnusableRoom => "unlisted",
            CreateRoom => "create_room",
            Join => "join",
            Leave => "leave",
            Send { .. } | SetState { .. } => "send",
            Report(_) => "report",
            PushRules(_) | Pushers | SetPusher => "push",
            SynapseBlock | SynapseDelete | SynapseSuspend(_) | SynapseJoin => "synapse_admin",
            Transaction => "transaction",
            Federation | FederationInvite | FederationJoin | FederationLeave | FederationEvent
            | FederationAlias => "federation",
        }
    }
}
