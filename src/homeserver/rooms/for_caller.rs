//! A room's state for a client's request. The admin API gives it as a rule. While Synapse refuses the
//! service account, it is read with the caller's own token, so that ordinary rooms go on working.

use http::Method;
use ruma_common::RoomId;
use serde_json::json;

use super::client_room;
use crate::{
    homeserver::{
        Actor, Credentials, Homeserver,
        api::{unless, unless_service_is_refused},
    },
    json::Json,
    matrix::{
        Error, Result, StateEvent,
        names::{CREATE, MEMBER},
        unique_id,
    },
    wire::query::escape,
};

impl Homeserver {
    /// The room's events of these types whose state key is empty. The actor's token shows nothing of
    /// a room that they have no part in, and an invite shows only a few types.
    pub async fn state_for(
        &self,
        actor: Actor<'_>,
        room: &RoomId,
        kinds: &[&str],
    ) -> Result<Vec<StateEvent>> {
        let as_service = self.state_of(room, kinds).await;
        let Actor::Caller(caller) = actor else {
            return as_service;
        };
        if let Some(state) = unless_service_is_refused(as_service)? {
            return Ok(state);
        }
        let mut state = Vec::new();
        if !caller.has_token() {
            return Ok(state);
        }
        for kind in kinds {
            let path = format!("{}/state/{}/?format=event", client_room(room), escape(kind));
            match self.request_bytes(actor, Method::GET, &path, None).await {
                Ok(event) => state.push(StateEvent::of(Json::parse(&event)?)),
                Err(error) if error.has_status(&[400, 404]) => {}
                Err(error) if error.has_status(&[403]) => {
                    return self.state_in_invite(caller, room).await;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(state)
    }

    /// The room's whole state. It is `None` where only the caller's token works, and they are not in
    /// the room.
    pub async fn whole_state_for(
        &self,
        caller: &Credentials,
        room: &RoomId,
    ) -> Result<Option<Vec<StateEvent>>> {
        if let Some(state) = unless_service_is_refused(self.state(room, None).await)? {
            return Ok(Some(state));
        }
        let path = format!("{}/state", client_room(room));
        let reply = self.request_bytes(Actor::Caller(caller), Method::GET, &path, None);
        let Some(reply) = unless(&[403], reply.await)? else {
            return Ok(None);
        };
        let events = Json::parse(&reply)?.items();
        Ok(Some(events.map(StateEvent::of).collect()))
    }

    /// What the caller's invite shows of the room, if a local user sent it. Another server's invite
    /// brings state of its own making.
    async fn state_in_invite(
        &self,
        caller: &Credentials,
        room: &RoomId,
    ) -> Result<Vec<StateEvent>> {
        // Synapse would repeat its reply to a filter that it has seen.
        let nothing = json!({ "not_types": ["*", unique_id()] });
        let filter =
            json!({ "room": { "rooms": [room] }, "presence": nothing, "account_data": nothing });
        let parameters = [("filter", filter.to_string())];
        let reply = self.sync_now(caller, &parameters).await?;
        let path = ["rooms", "invite", room.as_str(), "invite_state", "events"];
        let events = Json::parse(&reply)?.path(&path).into_iter();
        let state: Vec<_> = events.flat_map(Json::items).map(StateEvent::of).collect();

        // Synapse puts the invite itself last.
        let invitee = self.identify(caller).await?;
        let invite = state.last().filter(|event| event.kind == MEMBER);
        if !invite.is_some_and(|invite| invitee.shares_server_with(&invite.sender)) {
            return Ok(Vec::new());
        }
        if StateEvent::find(&state, CREATE).is_none() {
            return Err(Error::Upstream(
                "an invite does not show its room's type".into(),
            ));
        }
        Ok(state)
    }
}
