//! Finds the invites in a request: a client's `/invite`, member event or `createRoom`, or another
//! server's event.

use foldhash::HashSet;
use ruma_common::OwnedRoomId;
use serde::{Deserialize, Serialize};

use crate::{
    endpoint::{Action, Endpoint},
    json::Json,
    matrix::names::MEMBER,
};

/// The most invites of one request that are judged.
const MAX_INVITEES: usize = 1000;
/// Synapse makes no account with a longer ID.
const MAX_USER_ID: usize = 255;

/// The invites that one request asks for.
#[derive(Clone, Serialize, Deserialize)]
pub struct NewInvites {
    pub sender: String,
    /// It is `None` for a room that the request creates.
    pub room: Option<OwnedRoomId>,
    /// Distinct users, in the order in which Synapse invites them.
    pub invitees: Vec<String>,
}

/// A route by which a client can invite.
#[derive(Clone, PartialEq)]
pub enum InviteRoute {
    Invite,
    /// A `PUT` of this user's member event.
    MemberEvent(String),
    CreateRoom,
}

fn is_invite(content: Json) -> bool {
    content.text("membership").is_some_and(|it| it == "invite")
}

impl InviteRoute {
    /// The route of a client's request, if it is one of these.
    pub fn of(endpoint: &Endpoint, path: &str) -> Option<Self> {
        match &endpoint.action {
            Action::CreateRoom => Some(Self::CreateRoom),
            Action::SetState { kind, state_key } if kind == MEMBER => {
                Some(Self::MemberEvent(state_key.clone()))
            }
            Action::Write => {
                let (_, from_room) = path.split_once("/rooms/")?;
                (from_room.split('/').nth(1) == Some("invite")).then_some(Self::Invite)
            }
            _ => None,
        }
    }

    /// The users whom a request with this body invites.
    pub fn invitees(&self, body: Json) -> Vec<String> {
        let mut named = Vec::new();
        match self {
            // With these two, Synapse invites an e-mail address and ignores the user.
            Self::Invite if body.get("medium").is_some() && body.get("address").is_some() => {}
            Self::Invite => named.extend(body.text("user_id")),
            Self::MemberEvent(user) if is_invite(body) => named.push(user.into()),
            Self::MemberEvent(_) => {}
            Self::CreateRoom => {
                let items = |key| body.get(key).into_iter().flat_map(Json::items);
                for event in items("initial_state") {
                    let is_member = event.text("type").is_some_and(|kind| kind == MEMBER);
                    if is_member && event.get("content").is_some_and(is_invite) {
                        named.extend(event.text("state_key"));
                    }
                }
                named.extend(items("invite").filter_map(Json::as_str));
                // Python goes through the keys of an object as it does through a list.
                let members = body.get("invite").into_iter().flat_map(Json::members);
                named.extend(members.map(|(user, _)| user));
            }
        }
        let mut seen = HashSet::default();
        named.retain(|user| user.len() <= MAX_USER_ID && seen.insert(user.clone()));
        named
            .into_iter()
            .take(MAX_INVITEES)
            .map(Into::into)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn each_route_names_its_invitees_once_and_in_order() {
        let member = |membership| json!({ "type": MEMBER, "state_key": format!("@{membership}"), "content": { "membership": membership } });
        let create = json!({ "invite": ["@b", 1, "@a", "@b"], "initial_state": [member("invite"), member("ban")] });
        let put = InviteRoute::MemberEvent("@a".into());
        for (route, body, expected) in [
            (&InviteRoute::CreateRoom, create, "@invite @b @a"),
            (&InviteRoute::CreateRoom, json!({ "invite": "@a" }), ""),
            (
                &InviteRoute::CreateRoom,
                json!({ "invite": { "@a": 1 } }),
                "@a",
            ),
            (
                &InviteRoute::Invite,
                json!({ "user_id": "@a", "medium": "email" }),
                "@a",
            ),
            (
                &InviteRoute::Invite,
                json!({ "user_id": "@a", "medium": "email", "address": "a@b" }),
                "",
            ),
            (&put, json!({ "membership": "invite" }), "@a"),
            (&put, json!({ "membership": "join" }), ""),
        ] {
            let invitees = route.invitees(Json::parse(body.to_string().as_bytes()).unwrap());
            assert_eq!(invitees.join(" "), expected, "{body}");
        }
    }
}
