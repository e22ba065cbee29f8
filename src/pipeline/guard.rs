//! The phases in which a request can be refused before any feature acts on it.

use ruma_common::{OwnedRoomId, RoomId, RoomOrAliasId};

use super::{Pipeline, feature::ClientRequest, features::Participants};
use crate::{
    endpoint::Action,
    homeserver::Homeserver,
    matrix::{Error, Result},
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
    let names_room_outside_path = matches!(
        request.endpoint.action,
        Action::CreateAlias | Action::FederationAlias
    );
    if request.endpoint.room.is_some() || names_room_outside_path {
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
        // Synapse answers this query only for its own aliases. Resolving any other would let an
        // unauthenticated caller make this server contact another.
        Action::FederationAlias => {
            match call
                .parameter("room_alias")
                .and_then(|alias| RoomOrAliasId::parse(alias).ok())
            {
                Some(alias) if homeserver.is_local(alias.as_str()).await? => Some(alias),
                _ => None,
            }
        }
        // Joins, knocks and summaries take aliases. Everywhere else Synapse wants an ID.
        Action::Join | Action::Write | Action::Read | Action::RemoveAlias => endpoint.room.clone(),
        _ => endpoint.room.clone().filter(|room| room.is_room_id()),
    };
    match named {
        Some(room) => homeserver.resolve(&room).await,
        None => Ok(None),
    }
}
