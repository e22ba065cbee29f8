//! The several requests by which one user can be made to invite another.

use super::Action;
use crate::{json::Json, matrix::names::MEMBER};

/// A kind of request that can carry an invite.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum InviteRoute<'a> {
    /// `/rooms/{roomId}/invite`.
    Invite,
    /// A member event with this state key, sent now or as a delayed event.
    MemberEvent(&'a str),
    CreateRoom,
    /// Another server's `/invite`, in either version.
    Federation,
    /// Another server has an invite by e-mail address or phone number turned into a real one.
    ThirdPartyExchange,
    /// An identity server hands over the invites that were waiting for an address.
    ThirdPartyBind,
}

/// Whom a client's request invites.
#[derive(Debug, PartialEq, Eq)]
pub enum Invitees {
    Users(Vec<String>),
    /// Only Synapse will know, as when an identity server is asked about an e-mail address.
    Unknown,
}

impl<'a> InviteRoute<'a> {
    /// How the request could carry an invite, judged from its action and raw path.
    pub fn of(action: &'a Action, path: &str) -> Option<Self> {
        match action {
            Action::CreateRoom => Some(Self::CreateRoom),
            Action::FederationInvite => Some(Self::Federation),
            Action::SetState { kind, state_key } if kind == MEMBER => {
                Some(Self::MemberEvent(state_key))
            }
            Action::Write => {
                let mut from_rooms = path.split('/').skip_while(|segment| *segment != "rooms");
                (from_rooms.nth(2) == Some("invite")).then_some(Self::Invite)
            }
            // Synapse ignores the room in the path of an exchange, so it need not be one.
            Action::Federation | Action::Other => {
                let (_version, route) =
                    path.strip_prefix("/_matrix/federation/")?.split_once('/')?;
                if route.starts_with("exchange_third_party_invite/") {
                    return Some(Self::ThirdPartyExchange);
                }
                route
                    .starts_with("3pid/onbind")
                    .then_some(Self::ThirdPartyBind)
            }
            _ => None,
        }
    }

    /// Whether it is a route of the client API.
    pub fn is_of_client(self) -> bool {
        matches!(self, Self::Invite | Self::MemberEvent(_) | Self::CreateRoom)
    }

    /// Whom a client invites with this body. Other servers' requests give `Unknown`.
    pub fn invitees(self, body: &[u8]) -> Invitees {
        match Json::parse(body) {
            Ok(body) if self.is_of_client() && !self.names_addresses(body) => {
                Invitees::Users(self.named_users(body))
            }
            _ => Invitees::Unknown,
        }
    }

    /// Whether the body invites anyone by e-mail address or phone number.
    fn names_addresses(self, body: Json) -> bool {
        match self {
            Self::Invite => body.get("medium").is_some() && body.get("address").is_some(),
            Self::CreateRoom => items(body, "invite_3pid").next().is_some(),
            _ => false,
        }
    }

    /// The users whom the body invites by their ID, in the order in which Synapse invites them.
    pub fn named_users(self, body: Json) -> Vec<String> {
        let mut users = Vec::new();
        match self {
            // Given an address, Synapse ignores the user.
            Self::Invite if !self.names_addresses(body) => users.extend(body.text("user_id")),
            Self::MemberEvent(user) if is_invite(body) => users.push(user.into()),
            Self::CreateRoom => {
                for event in items(body, "initial_state") {
                    let is_member = event.text("type").is_some_and(|kind| kind == MEMBER);
                    if is_member && event.get("content").is_some_and(is_invite) {
                        users.extend(event.text("state_key"));
                    }
                }
                users.extend(items(body, "invite").filter_map(Json::as_str));
                // Python goes through the keys of an object as it does through a list.
                let members = body.get("invite").into_iter().flat_map(Json::members);
                users.extend(members.map(|(user, _)| user));
            }
            // In version 1 of the federation API the body is the event.
            Self::Federation => {
                let events = [Some(body), body.get("event")].into_iter().flatten();
                users.extend(events.filter_map(|event| event.text("state_key")));
            }
            _ => {}
        }
        users.into_iter().map(Into::into).collect()
    }
}

fn items<'a>(body: Json<'a>, key: &str) -> impl Iterator<Item = Json<'a>> + use<'a> {
    body.get(key).into_iter().flat_map(Json::items)
}

fn is_invite(content: Json) -> bool {
    content.text("membership").is_some_and(|it| it == "invite")
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn each_route_names_its_invitees_in_order() {
        let member = |membership| json!({ "type": MEMBER, "state_key": format!("@{membership}"), "content": { "membership": membership } });
        let create = json!({ "invite": ["@b", 1, "@a", "@b"], "initial_state": [member("invite"), member("ban")] });
        let put = InviteRoute::MemberEvent("@a");
        for (route, body, expected) in [
            (&InviteRoute::CreateRoom, create, "@invite @b @a @b"),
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
            let invitees = route.named_users(Json::parse(body.to_string().as_bytes()).unwrap());
            assert_eq!(invitees.join(" "), expected, "{body}");
        }
    }
}
