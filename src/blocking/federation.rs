//! Other servers' traffic about closed rooms. Their requests are signed whole, so each is either
//! passed or refused, never edited.

use std::{borrow::Cow, collections::BTreeMap, sync::Arc, time::Duration};

use futures_util::{StreamExt, future::join_all, stream::FuturesUnordered};
use ruma_common::{OwnedRoomId, RoomId};
use serde_json::{Map, json};

use super::{Blocking, compare::Comparison, key, optional};
use crate::{
    homeserver::Call,
    json::Json,
    matrix::{Result, Transaction},
    wire::{self, Response, query},
};

/// The longest wait for a room's version. It is short because the sending server's next transaction
/// waits for this one, and the version serves only to compute the refused events' IDs.
const ROOM_VERSION_TIMEOUT: Duration = Duration::from_millis(250);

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
    pub async fn answer_transaction(
        &self,
        transaction: &Transaction<'_>,
        call: &mut Call,
    ) -> Option<Response> {
        let mut rooms: Vec<&OwnedRoomId> = transaction
            .pdus
            .iter()
            .filter_map(|pdu| pdu.room.as_ref())
            .collect();
        rooms.sort_unstable();
        rooms.dedup();
        let edus: Option<Vec<_>> = transaction
            .edus
            .into_iter()
            .flat_map(Json::items)
            .map(rooms_of_edu)
            .collect();
        let mut passes = edus.as_ref().is_none_or(|edus| {
            let has_open_edu = edus.iter().flatten().any(|room| !self.is_closed(room));
            has_open_edu || edus.is_empty() && rooms.is_empty()
        });
        let (mut of_closed_rooms, mut uncompared) = (Vec::new(), Vec::new());
        for room in &rooms {
            if self.is_closed(room.as_str()) {
                of_closed_rooms.extend(self.comparison_for(room, call).await);
            } else if self.comparisons.is_current(room).await {
                passes = true;
            } else {
                uncompared.push((*room).clone());
            }
        }

        let mut running = FuturesUnordered::new();
        for (place, room) in uncompared.into_iter().enumerate() {
            let comparison = match place {
                0 => self.comparison_for(&room, call).await,
                _ => self.spare_comparison_of(&room).await,
            };
            passes |= comparison.is_none();
            running.extend(comparison.map(|it| async move {
                it.wait().await;
                room
            }));
        }
        // One open room settles that the transaction passes, so it waits for no other comparison.
        while !passes && let Some(room) = running.next().await {
            passes = !self.is_closed(room.as_str());
        }
        if passes {
            return None;
        }
        join_all(of_closed_rooms.iter().map(Comparison::wait)).await;
        if rooms.iter().any(|room| !self.is_closed(room.as_str())) {
            return None;
        }
        Some(self.refuse_events(transaction, rooms).await)
    }

    /// The reply to a transaction that has an error for each of its events.
    async fn refuse_events(
        &self,
        transaction: &Transaction<'_>,
        rooms: Vec<&OwnedRoomId>,
    ) -> Response {
        let versions = join_all(rooms.iter().map(|room| self.version_of_closed_room(room))).await;
        let versions: BTreeMap<_, _> = rooms.into_iter().zip(versions).collect();
        let mut errors = Map::new();
        let message = self.refusal().into_public().body["error"].take();
        for pdu in &transaction.pdus {
            let Some(version) = pdu.room.as_ref().and_then(|room| versions.get(room)) else {
                continue;
            };
            let id = pdu.event_id(version.as_deref().unwrap_or(pdu.guess_room_version()));
            errors.extend(id.map(|id| (id, json!({ "error": message }))));
        }
        // Any other status would make the sender back off, for every room.
        wire::ok(&json!({ "pdus": errors }))
    }

    async fn version_of_closed_room(&self, room: &RoomId) -> Option<Arc<str>> {
        let block = self.blocks.get(&key(room.as_str()));
        if let Some(version) = block.and_then(|block| block.room_version.clone()) {
            return Some(version.into());
        }
        let ticket = self.version_lookups.take()?;
        let lookup = self.context.homeserver.room_version(room);
        let version = optional(ROOM_VERSION_TIMEOUT, lookup).await??;
        ticket.give_back();
        Some(version)
    }

    /// Forwards another server's query for an alias, and refuses it afterwards if the room is closed.
    pub async fn forward_alias_query(&self, call: Call) -> Result<Response> {
        let reply = self.context.homeserver.exchange(call).await?;
        if reply.status().is_success()
            && !reply.body().is_empty()
            && let Some(Ok(room)) = reply.json()?.text("room_id").map(RoomId::parse)
            && self.is_closed_now(&room).await
        {
            return Err(self.refusal());
        }
        Ok(reply.unedited())
    }

    /// Forwards `GET /_matrix/federation/v1/event/{eventId}`, and refuses it afterwards if the room is
    /// closed. Only the reply shows which room that is.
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
        let room_of_create_event = id.replacen('$', "!", 1);
        let reply = self.context.homeserver.exchange(call).await?;
        if reply.status().is_success() && !reply.body().is_empty() {
            let pdus = reply.json()?.get("pdus").into_iter().flat_map(Json::items);
            let rooms: Vec<_> = pdus
                .filter_map(|pdu| {
                    RoomId::parse(
                        pdu.text("room_id")
                            .as_deref()
                            .unwrap_or(&room_of_create_event),
                    )
                    .ok()
                })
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
