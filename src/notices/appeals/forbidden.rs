//! Enforces a suspension in the sidecar, for a user who has had a lift lately.
//!
//! Each worker of Synapse's caches whether a user is suspended, and on a busy server hears late that
//! the suspension is back. Nothing tells when it has heard. So for some minutes after a lift the
//! sidecar itself refuses what a suspension forbids, and leaves all else to Synapse.

use http::{Method, StatusCode};
use ruma_common::RoomId;

use crate::{
    endpoint::Action,
    homeserver::Call,
    json::Json,
    matrix::{Error, Result, names::MEMBER},
    notices::{Notices, paths::client_route},
    wire::query::segment,
};

/// The error code with which Synapse refuses a suspended user.
pub const SUSPENDED: &str = "M_USER_SUSPENDED";
/// The type of the event that removes another's content.
pub const REDACTION: &str = "m.room.redaction";

/// What Synapse does with a request from a suspended user.
#[derive(Debug, PartialEq)]
enum Rule {
    Allowed,
    Forbidden,
    /// A member event is allowed if it takes someone out of the room.
    OnlyLeaving,
    /// A redaction is allowed if the event is the user's own.
    OnlyOwnEvent,
}

fn rule(action: &Action, method: &Method, path: &str) -> Rule {
    if method.is_safe() {
        return Rule::Allowed;
    }
    match (action, &client_route(path)[..]) {
        (Action::Send { kind }, _) if kind == REDACTION => Rule::OnlyOwnEvent,
        (Action::SetState { kind, .. }, _) if kind == MEMBER => Rule::OnlyLeaving,
        (Action::Send { .. } | Action::SetState { .. }, _)
        | (Action::CreateRoom | Action::Join, _)
        | (_, ["rooms", _, "invite" | "upgrade" | "ban", ..])
        | (_, ["knock" | "profile", ..]) => Rule::Forbidden,
        _ => Rule::Allowed,
    }
}

/// The refusal of a suspended user's request.
pub fn suspended(message: &str) -> Error {
    Error::refused(StatusCode::FORBIDDEN, SUSPENDED, message)
}

impl Notices {
    /// Refuses what a suspension forbids, if the caller has had a lift lately and is still suspended.
    pub(in crate::notices) async fn enforce_suspension(
        &self,
        action: &Action,
        room: Option<&RoomId>,
        call: &mut Call,
    ) -> Result<()> {
        if self.gate.recent_lifts.is_empty() {
            return Ok(());
        }
        let rule = rule(action, call.method(), call.uri().path());
        if rule == Rule::Allowed {
            return Ok(());
        }
        let homeserver = &self.context.homeserver;
        let credentials = call.credentials().await?;
        let caller = homeserver.identify(&credentials).await?;
        let user = caller.user();
        if !self.gate.recent_lifts.contains(user) || !homeserver.is_suspended(user).await? {
            return Ok(());
        }
        let is_allowed = match (rule, room) {
            (Rule::OnlyLeaving, _) => {
                let membership = call.text("membership").await?;
                matches!(membership.as_deref(), Some("leave" | "kick" | "unban"))
            }
            (Rule::OnlyOwnEvent, Some(room)) => self.redacts_own_event(user, room, call).await?,
            _ => false,
        };
        if is_allowed {
            return Ok(());
        }
        // A token that has been revoked since it was first seen gets Synapse's 401.
        homeserver.authenticate(&credentials).await?;
        self.count_decision("suspension_enforced");
        Err(suspended(
            "You cannot do this while your account is suspended.",
        ))
    }

    async fn redacts_own_event(&self, user: &str, room: &RoomId, call: &mut Call) -> Result<bool> {
        let path = call.uri().path().to_owned();
        let target = match client_route(&path)[..] {
            ["rooms", _, "redact", event, ..] => segment(event).into_owned(),
            _ => call.text("redacts").await?.unwrap_or_default(),
        };
        if target.is_empty() {
            return Ok(false);
        }
        let reply = match self.context.homeserver.any_event(room, &target).await {
            Err(error) if error.has_status(&[400, 403, 404]) => return Ok(false),
            reply => reply?,
        };
        let sender = Json::parse(&reply)?.path(&["event", "sender"]);
        Ok(sender.and_then(Json::as_str).is_some_and(|it| it == user))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::endpoint::classify;

    #[test]
    fn only_what_synapse_forbids_is_forbidden() {
        for (request, expected) in [
            ("PUT v3/rooms/!r:x/send/m.room.message/1", Rule::Forbidden),
            ("PUT r0/rooms/!r:x/state/m.room.name", Rule::Forbidden),
            ("POST api/v1/rooms/!r:x/invite", Rule::Forbidden),
            ("PUT unstable/rooms/!r:x/ban/1", Rule::Forbidden),
            ("POST v3/rooms/!r:x/upgrade", Rule::Forbidden),
            ("POST v3/knock/!r:x", Rule::Forbidden),
            ("POST v3/join/%23a:x", Rule::Forbidden),
            ("PUT v3/createRoom/1", Rule::Forbidden),
            ("PUT v3/profile/@u:x/avatar_url", Rule::Forbidden),
            (
                "DELETE unstable/uk.tcpip.msc4133/profile/@u:x/a",
                Rule::Forbidden,
            ),
            ("PUT v3/rooms/!r:x/redact/$e/1", Rule::OnlyOwnEvent),
            (
                "PUT v3/rooms/!r:x/send/m%2Eroom.redaction/1",
                Rule::OnlyOwnEvent,
            ),
            (
                "PUT v3/rooms/!r:x/state/m.room.member/@u:x",
                Rule::OnlyLeaving,
            ),
            ("GET v3/profile/@u:x", Rule::Allowed),
            ("POST v3/rooms/!r:x/leave", Rule::Allowed),
            ("POST v3/rooms/!r:x/receipt/m.read/$e", Rule::Allowed),
            ("PUT v3/sendToDevice/profile/1", Rule::Allowed),
            ("POST v3/keys/upload", Rule::Allowed),
        ] {
            let (method, path) = request.split_once(' ').unwrap();
            let (method, path) = (method.parse().unwrap(), format!("/_matrix/client/{path}"));
            let action = classify(&method, &path, &[]).action;
            assert_eq!(rule(&action, &method, &path), expected, "{request}");
        }
    }
}
