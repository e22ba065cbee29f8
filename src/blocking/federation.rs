//! Other servers' traffic about closed rooms. Their requests are signed whole, so each is either
//! passed or refused, never edited.

use std::{borrow::Cow, collections::BTreeMap, sync::Arc, time::Duration};

use futures_util::{StreamExt, future::join_all, stream::FuturesUnordered};
use ruma_common::{OwnedRoomId, RoomId};
use serde_json::{Map, json};
use tokio::task::JoinHandle;

use super::{Blocking, key, optional};
use crate::{
    homeserver::Call,
    json::Json,
    matrix::{Result, Transaction},
    wire::{self, Response, query},
};

/// As many rooms as a transaction within the specification can have events for.
const MAX_COMPARISONS: usize = 50;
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
        self: &Arc<Self>,
        transaction: &Transaction<'_>,
    ) -> Result<Option<Response>> {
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
        let mut uncompared = Vec::new();
        for room in &rooms {
            if !self.comparisons.is_current(room).await {
                uncompared.push(*room);
            }
        }
        uncompared.truncate(MAX_COMPARISONS);
        let mut comparisons: FuturesUnordered<_> = uncompared
            .iter()
            .map(|room| self.spawn_comparison(room))
            .collect();
        let Some(edus) = edus.filter(|edus| !edus.is_empty() || !rooms.is_empty()) else {
            return Ok(None);
        };

        // One open room settles that the transaction passes, so it waits for no other comparison.
        loop {
            let is_being_compared =
                |room: &str| uncompared.iter().any(|other| other.as_str() == room);
            let is_known_open = |room: &str| !is_being_compared(room) && !self.is_closed(room);
            let has_open_pdu = rooms.iter().any(|room| is_known_open(room.as_str()));
            let has_open_edu = edus.iter().flatten().any(|room| is_known_open(room));
            if has_open_pdu || has_open_edu {
                return Ok(None);
            }
            if uncompared.is_empty() {
                break;
            }
            match comparisons.next().await {
                Some(Ok(compared)) => uncompared.retain(|room| **room != compared),
                _ => uncompared.clear(),
            }
        }

        Ok(Some(self.refuse_events(transaction, rooms).await))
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

    /// Compares a room's block with Synapse, whether or not the caller waits for that.
    fn spawn_comparison(self: &Arc<Self>, room: &RoomId) -> JoinHandle<OwnedRoomId> {
        let (blocking, room) = (self.clone(), room.to_owned());
        tokio::spawn(async move {
            blocking.compare_if_due(&room).await;
            room
        })
    }

    async fn version_of_closed_room(&self, room: &RoomId) -> Option<Arc<str>> {
        match self
            .blocks
            .get(&key(room.as_str()))
            .and_then(|block| block.room_version.clone())
        {
            Some(version) => Some(version.into()),
            None => {
                optional(
                    ROOM_VERSION_TIMEOUT,
                    self.context.homeserver.room_version(room),
                )
                .await?
            }
        }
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
