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

    /// Whom a client invites with this body. Other servers' requests give `Unknown`.
    pub fn invitees(self, body: &[u8]) -> Invitees {
        let Ok(body) = Json::parse(body) else {
            return Invitees::Unknown;
        };
        let is_invite = |content: Json| content.text("membership").is_some_and(|it| it == "invite");
        let mut users = Vec::new();
        match self {
            Self::Invite if body.get("medium").is_none() || body.get("address").is_none() => {
                users.extend(body.text("user_id").map(String::from));
            }
            Self::MemberEvent(user) if is_invite(body) => users.push(user.to_owned()),
            Self::MemberEvent(_) => {}
            Self::CreateRoom => {
                let items = |key: &str| body.get(key).into_iter().flat_map(Json::items);
                if items("invite_3pid").next().is_some() {
                    return Invitees::Unknown;
                }
                users.extend(items("invite").filter_map(Json::as_str).map(String::from));
                // Python goes through the keys of an object as it does through a list.
                let members = body.get("invite").into_iter().flat_map(Json::members);
                users.extend(members.map(|(user, _)| user.into_owned()));
                for event in items("initial_state") {
                    if event.get("content").is_some_and(is_invite) {
                        users.extend(event.text("state_key").map(String::from));
                    }
                }
            }
            _ => return Invitees::Unknown,
        }
        Invitees::Users(users)
    }
}
