//! Which rooms are genuine notices: those that an authorised local sender created.
//!
//! The evidence is the create event that Synapse itself holds. The first judgement is recorded and
//! stands, so that neither a later demotion nor a later promotion changes it.

use ruma_common::RoomId;

use super::{NoticeRoom, Notices};
use crate::{
    homeserver::Actor,
    matrix::{
        MINUTE_MS, Result, StateEvent,
        names::{CREATE, NOTICE_TYPE},
        server_of,
    },
};

/// How far apart the start of an authorised `createRoom` and its create event can be.
const CREATION_WINDOW_MS: u64 = 5 * MINUTE_MS as u64;

impl Notices {
    /// Whether the room is a genuine notice. Synapse is asked about a room that is not on record,
    /// with the actor's token if it refuses the service account's.
    pub async fn is_genuine(&self, room: &RoomId, actor: Actor<'_>) -> Result<bool> {
        if let Some(record) = self.rooms.get(room.as_str()) {
            return Ok(record.genuine);
        }
        if self.ordinary.contains_key(room) {
            return Ok(false);
        }
        let homeserver = &self.context.homeserver;
        let own_server = homeserver.server_name(actor).await?;
        if room.server_name().is_some_and(|it| it != own_server) {
            return Ok(false);
        }
        let state = homeserver.state_for(actor, room, &[CREATE]).await?;
        // No state is no verdict: the room may be in the making.
        let Some(create) = StateEvent::find(&state, CREATE) else {
            return Ok(false);
        };
        if server_of(&create.sender) != own_server
            || !create.content["type"]
                .as_str()
                .is_some_and(|name| NOTICE_TYPE.is(name))
        {
            self.ordinary.insert(room.to_owned(), ());
            return Ok(false);
        }
        let genuine = self.was_authorised(create).await?;
        let record = NoticeRoom {
            genuine,
            sender: create.sender.clone(),
            recipient: None,
            created_at: create.origin_server_ts,
            ..NoticeRoom::default()
        };
        match self.rooms.settle(room.as_str(), record).await {
            Ok(standing) => Ok(standing.genuine),
            // It is judged again, and recorded, once the store is back.
            Err(_) => Ok(genuine),
        }
    }

    async fn was_authorised(&self, create: &StateEvent) -> Result<bool> {
        // An upgrade copies the type, so an admin who upgrades a forged room must not launder it.
        if let Some(predecessor) = create.content["predecessor"]["room_id"].as_str()
            && !self
                .rooms
                .get(predecessor)
                .is_some_and(|record| record.genuine)
        {
            return Ok(false);
        }
        let is_listed = self
            .settings()
            .senders
            .iter()
            .any(|sender| sender.as_str() == create.sender);
        if is_listed {
            return Ok(true);
        }
        let is_admin = self.is_service_or_admin(&create.sender).await;
        if matches!(is_admin, Ok(true)) {
            return Ok(true);
        }
        let pending = self
            .pending_creations
            .list(&format!("{} ", create.sender))
            .await?;
        let is_near = |began: i64| began.abs_diff(create.origin_server_ts) < CREATION_WINDOW_MS;
        if pending.iter().any(|(_, began)| is_near(*began)) {
            return Ok(true);
        }
        is_admin
    }

    async fn is_service_or_admin(&self, user: &str) -> Result<bool> {
        let homeserver = &self.context.homeserver;
        if homeserver.service_account().await?.user() == user {
            return Ok(true);
        }
        let account = homeserver.account_with_mas(Actor::Service, user).await?;
        Ok(account.is_some_and(|account| account.admin))
    }
}
