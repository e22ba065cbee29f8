//! Other servers' traffic about closed rooms. Their requests are signed whole, so each is either
//! passed or refused, never edited.

use std::borrow::Cow;

use ruma_common::{OwnedRoomId, RoomId};
use serde_json::{Map, json};

use super::Blocking;
use crate::{
    homeserver::Call,
    json::Json,
    matrix::{Result, Transaction},
    wire::{self, Response, query},
};

/// As many rooms as a transaction within the specification can have events for.
const MAX_COMPARISONS: usize = 50;

/// The rooms that an EDU is about. `None` for one that is about something else.
fn rooms_of_edu(edu: Json<'_>) -> Option<Vec<Cow<'_, str>>> {
    let content = edu.get("content")?;
    match &*edu.text("edu_type")? {
        "m.typing" => Some(vec![content.text("room_id")?]),
        "m.receipt" => Some(content.members().map(|(room, _)| room).collect()),
        _ => None,
    }
}

impl Blocking {
    /// Answers a transaction that holds nothing but closed rooms' traffic. Anything else must
    /// reach Synapse, or other rooms and to-device messages would be lost with it.
    pub async fn answer_transaction(&self, transaction: &Transaction<'_>) -> Result<Option<Response>> {
        let mut rooms: Vec<&OwnedRoomId> =
            transaction.pdus.iter().filter_map(|pdu| pdu.room.as_ref()).collect();
        rooms.sort_unstable();
        rooms.dedup();
        let comparisons: Vec<_> =
            rooms.iter().take(MAX_COMPARISONS).map(|room| self.compare_if_due(room)).collect();
        futures_util::future::join_all(comparisons).await;

        let is_dispensable =
            |edu| rooms_of_edu(edu).is_some_and(|rooms| rooms.iter().all(|room| self.is_closed(room)));
        let edus = || transaction.edus.into_iter().flat_map(Json::items);
        let is_empty = rooms.is_empty() && edus().next().is_none();
        if is_empty || !rooms.iter().all(|room| self.is_closed(room.as_str())) || !edus().all(is_dispensable)
        {
            return Ok(None);
        }

        let mut errors = Map::new();
        let message = self.refusal().into_public().body["error"].take();
        for (pdu, room) in transaction.pdus.iter().filter_map(|pdu| Some((pdu, pdu.room.as_ref()?))) {
            let version = match self.blocks.get(room.as_str()).and_then(|block| block.room_version.clone()) {
                Some(version) => Some(version.into()),
                None => self.context.homeserver.room_version(room).await.ok().flatten(),
            };
            let id = pdu.event_id(version.as_deref().unwrap_or(pdu.guess_room_version()));
            errors.extend(id.map(|id| (id, json!({ "error": message }))));
        }
        // Any other status would make the sender back off, for every room.
        Ok(Some(wire::ok(&json!({ "pdus": errors }))))
    }

    /// `GET /_matrix/federation/v1/event/{eventId}` shows its room only in the reply.
    pub async fn forward_event_request(&self, call: Call) -> Result<Response> {
        let id = call
            .uri()
            .path()
            .trim_end_matches('/')
            .rsplit('/')
            .next()
            .map(query::segment)
            .unwrap_or_default();
        // From version 12 a create event names no room: the room is named after it.
        let namesake = id.replacen('$', "!", 1);
        let reply = self.context.homeserver.exchange(call).await?;
        if reply.status().is_success() && !reply.body().is_empty() {
            let pdus = reply.json()?.get("pdus").into_iter().flat_map(Json::items);
            let rooms: Vec<_> = pdus
                .filter_map(|pdu| RoomId::parse(pdu.text("room_id").as_deref().unwrap_or(&namesake)).ok())
                .collect();
            for room in rooms {
                if self.is_closed_now(&room).await {
                    return Err(self.refusal());
                }
            }
        }
        Ok(reply.unedited())
    }
}
