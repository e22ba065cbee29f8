//! An event on its way into Synapse, and how Synapse's answer shows that it was accepted.

use bytes::Bytes;
use ruma_common::OwnedRoomId;

use crate::{
    json::Json,
    matrix::{Pdu, server_of},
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
        })
    }

    /// The whole event, if it comes from another server.
    pub fn pdu_json(&self) -> Option<Json<'_>> {
        Json::parse(self.pdu.as_ref()?).ok()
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
