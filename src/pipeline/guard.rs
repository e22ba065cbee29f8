//! The phases in which a request can be refused before any feature acts on it.

use ruma_common::{OwnedRoomId, RoomId};

use super::{Pipeline, feature::ClientRequest, features::Participants};
use crate::{
    endpoint::Action,
    homeserver::Homeserver,
    matrix::{Error, Result},
    rewrite::Shape,
};

/// Runs the participants' `admit`, finds the request's room, and runs their `guard`.
pub async fn admit_and_guard(
    pipeline: &Pipeline,
    participants: Participants,
    request: &mut ClientRequest<'_>,
) -> Result<()> {
    if request.endpoint.action == Action::UnusableRoom {
        return Err(Error::unusable_room());
    }
    for feature in pipeline.features.among(participants) {
        feature.admit(request).await?;
    }
    if request.endpoint.room.is_some() || request.endpoint.action == Action::CreateAlias {
        request.room = Box::pin(find_room(&pipeline.context.homeserver, request)).await?;
    }
    for feature in pipeline.features.among(participants) {
        feature.guard(request).await?;
    }
    Ok(())
}

/// The room that Synapse will take the request to be about.
async fn find_room(
    homeserver: &Homeserver,
    request: &mut ClientRequest<'_>,
) -> Result<Option<OwnedRoomId>> {
    let ClientRequest { endpoint, call, .. } = request;
    let named = match &endpoint.action {
        Action::CreateAlias => {
            return Ok(call
                .text("room_id")
                .await?
                .and_then(|room| RoomId::parse(room).ok()));
        }
        // Joins, knocks and summaries take aliases. Everywhere else Synapse wants an ID.
        Action::Join | Action::Write | Action::RemoveAlias => endpoint.room.clone(),
        Action::Read if endpoint.shape == Some(Shape::Summary) => endpoint.room.clone(),
        _ => endpoint.room.clone().filter(|room| room.is_room_id()),
    };
    let Some(named) = named else {
        return Ok(None);
    };
    // A summary needs no token, and so costs Synapse this lookup whoever asks.
    if named.is_room_alias_id() && !call.method().is_safe() {
        homeserver.require_ticket_or_token(call).await?;
    }
    homeserver.resolve(&named).await
}
