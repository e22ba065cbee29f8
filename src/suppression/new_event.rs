//! An event on its way into Synapse, and how Synapse's answer shows that it was accepted.

use bytes::Bytes;
use ruma_common::OwnedRoomId;

use super::invites::{Invite, NewInvites};
use crate::{
    homeserver::Identity,
    json::Json,
    matrix::{Pdu, names::MEMBER, server_of},
};

/// One room version for each way of naming an event by its hash.
const HASHING_VERSIONS: [&str; 3] = ["11", "10", "3"];

/// An event that Synapse has yet to accept.
pub struct NewEvent {
    pub room: OwnedRoomId,
    pub sender: String,
    pub event_type: String,
    pub is_state: bool,
    pub content: Bytes,
    /// The whole event, if it comes from another server.
    pub pdu: Option<Bytes>,
    /// Whether its sender joins the room earlier in the same transaction.
    pub follows_join: bool,
}

impl NewEvent {
    /// Reads an event from another server. `body` is the transaction that the PDU stands in.
    pub fn of_pdu(pdu: &Pdu, body: &Bytes) -> Option<Self> {
        let [event_type, sender, content, state_key] =
            pdu.json.pick(["type", "sender", "content", "state_key"]);
        Some(Self {
            room: pdu.room.clone()?,
            sender: sender?.as_str()?.into(),
            event_type: event_type?.as_str()?.into(),
            is_state: state_key.is_some(),
            content: body.slice(content?.span()),
            pdu: Some(body.slice(pdu.json.span())),
            follows_join: false,
        })
    }

    /// The whole event, if it comes from another server.
    pub fn pdu_json(&self) -> Option<Json<'_>> {
        Json::parse(self.pdu.as_ref()?).ok()
    }

    /// Whether it is another server's member event, by which its sender joins or changes their name.
    pub fn is_join(&self) -> bool {
        let is_own_join = |pdu: Json| {
            Some(
                pdu.text("state_key")? == self.sender
                    && pdu.get("content")?.text("membership")? == "join",
            )
        };
        self.event_type == MEMBER && self.pdu_json().and_then(is_own_join) == Some(true)
    }

    /// The invite that it is, if another server invites a user of the service account's server.
    pub fn invite_to(&self, service: &Identity) -> Option<NewInvites> {
        if self.event_type != MEMBER || service.shares_server_with(&self.sender) {
            return None;
        }
        let invite = Invite::of_event(self.room.clone(), self.pdu_json()?)?;
        service
            .shares_server_with(&invite.invitee)
            .then(|| NewInvites {
                sender: invite.sender,
                room: Some(invite.room),
                invitees: vec![invite.invitee],
            })
    }

    /// The IDs that a federated event has in the various room versions. Synapse's answer shows which
    /// is the real one, so the room's version need not be asked for.
    pub fn possible_ids(&self) -> impl Iterator<Item = String> {
        let pdu = self.pdu_json().map(|json| Pdu { json, room: None });
        // In the oldest versions an event names itself, and must not take another server's ID.
        let own_id = pdu.as_ref().and_then(|pdu| pdu.event_id("1"));
        let own_id =
            own_id.filter(|id| id.starts_with('$') && server_of(id) == server_of(&self.sender));
        let hashes = HASHING_VERSIONS
            .into_iter()
            .filter_map(move |version| pdu.as_ref()?.event_id(version));
        own_id.into_iter().chain(hashes)
    }

    /// The event's ID, if Synapse's answer to its request says that it was accepted.
    pub fn accepted_id(&self, answer: Json) -> Option<String> {
        if self.pdu.is_none() {
            return answer.text("event_id").map(Into::into);
        }
        let results = answer.get("pdus")?;
        let (id, result) = self
            .possible_ids()
            .find_map(|id| results.get(&id).map(|result| (id, result)))?;
        result.members().next().is_none().then_some(id)
    }
}
