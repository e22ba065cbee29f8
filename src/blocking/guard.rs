//! Refuses the requests that name a closed room, except those by which a user gets out of it.

use ruma_common::RoomId;

use super::Blocking;
use crate::{
    endpoint::{Action, own_membership},
    homeserver::{Actor, Call},
    json::Json,
    matrix::{Error, Result, is_manageable_room_id},
};

/// Refuses an invite to a room that Synapse's admin API could neither block nor delete. Synapse
/// itself would store it.
pub async fn guard_invited_room_id(call: &mut Call) -> Result<()> {
    let body = call.body().await?;
    let body = Json::parse(&body).map_err(|_| Error::not_json())?;
    // The first version of the endpoint takes the bare event.
    for event in [Some(body), body.get("event")].into_iter().flatten() {
        if event
            .text("room_id")
            .is_some_and(|id| !is_manageable_room_id(&id))
        {
            return Err(Error::unusable_room());
        }
    }
    Ok(())
}

/// Whether a request to `/read_markers` is known to hold no public receipt.
async fn is_private_marker(call: &mut Call) -> bool {
    let Ok(body) = call.body().await else {
        return false;
    };
    Json::parse(&body).is_ok_and(|body| {
        body.get("m.read")
            .is_none_or(|event| event.bytes() == b"null")
    })
}

impl Blocking {
    /// Refuses the exchange of a third-party invite into a closed room. Synapse takes the room from
    /// the body, whatever the path says.
    pub(super) async fn guard_exchanged_invite(&self, call: &mut Call) -> Result<()> {
        let room = call.text("room_id").await?.map(RoomId::parse);
        match room {
            Some(Ok(room)) if self.is_closed_for(&room, call).await => Err(self.refusal()),
            _ => Ok(()),
        }
    }

    /// Refuses a request about `room` if that is closed, and the request is not one that may pass.
    pub(super) async fn guard_room(
        &self,
        action: &Action,
        room: &RoomId,
        call: &mut Call,
    ) -> Result<()> {
        use Action::*;

        let is_exempt = matches!(
            action,
            Leave
                | FederationLeave
                | Personal
                | Report(_)
                | Added(_)
                | SynapseBlock
                | SynapseDelete
        );
        if is_exempt || !self.is_closed_for(room, call).await {
            return Ok(());
        }
        if action.is_federation() {
            return Err(self.refusal());
        }
        if *action == ReadMarkers && is_private_marker(call).await {
            return Ok(());
        }
        let (homeserver, credentials) = (&self.context.homeserver, call.credentials().await?);
        let is_allowed_for_admins = call.method().is_safe() || *action == RemoveAlias;
        // Some reads need no token, and such a caller is refused like any other.
        if is_allowed_for_admins && !credentials.has_token() {
            return Err(self.refusal());
        }
        let caller = homeserver.identify(&credentials).await?;
        if matches!(action, Expel | SetState { .. }) {
            let membership = own_membership(action, caller.user(), call)
                .await
                .unwrap_or_default();
            if matches!(membership.as_deref(), Some("leave" | "kick")) {
                return Ok(());
            }
        }
        if is_allowed_for_admins && homeserver.is_admin(Actor::Caller(&credentials)).await? {
            return Ok(());
        }
        Err(self.refusal_with_reason(room.as_str()))
    }
}
