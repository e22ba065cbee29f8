//! Every reason for which a request is refused before any feature acts on it.

use ruma_common::{OwnedRoomId, RoomId, RoomOrAliasId};

use crate::{
    app::App,
    endpoint::{Action, Endpoint},
    homeserver::Call,
    json::Json,
    matrix::{Error, Result, is_manageable_room_id, names::MEMBER},
    notices::Pass,
    wire::Request,
};

pub struct Admitted {
    pub call: Call,
    /// The room that the request is about, with any alias resolved.
    pub room: Option<OwnedRoomId>,
    pub pass: Option<Pass>,
}

/// Whether the request could do, during an appeal, what a suspension forbids.
pub fn is_gated(app: &App, endpoint: &Endpoint, request: &Request) -> bool {
    let could_matter = match endpoint.action {
        Action::Account(..) | Action::SynapseSuspend(_) => true,
        Action::SlidingSync | Action::Read => false,
        _ => !request.method().is_safe() && request.uri().path().starts_with("/_matrix/client/"),
    };
    could_matter && app.notices.is_gate_up()
}

pub async fn guard(
    app: &App,
    endpoint: &Endpoint,
    request: Box<Request>,
    is_gated: bool,
) -> Result<Admitted> {
    let (mut call, action) = (app.context.homeserver.call(request), &endpoint.action);
    if *action == Action::UnusableRoom {
        return Err(unusable_room());
    }
    let pass = if is_gated { Some(Box::pin(gate(app, action, &mut call)).await?) } else { None };
    if endpoint.room.is_none()
        && !matches!(action, Action::CreateAlias | Action::FederationAlias | Action::FederationInvite)
    {
        return Ok(Admitted { call, room: None, pass });
    }
    let room = Box::pin(guard_room(app, endpoint, &mut call)).await?;
    Ok(Admitted { call, room, pass })
}

async fn gate(app: &App, action: &Action, call: &mut Call) -> Result<Pass> {
    let (Action::Account(_, user) | Action::SynapseSuspend(user)) = action else {
        return app.notices.admit(call, None).await;
    };
    // Checked first, or anyone could hold up another user's appeal with a slow request.
    app.context.homeserver.require_admin(&call.credentials().await?).await?;
    app.notices.admit(call, Some(user)).await
}

async fn guard_room(app: &App, endpoint: &Endpoint, call: &mut Call) -> Result<Option<OwnedRoomId>> {
    let action = &endpoint.action;
    if *action == Action::FederationInvite {
        guard_invited_room_id(call).await?;
        app.notices.guard_federated_invite(call).await?;
    }
    let Some(room) = room_of(app, endpoint, call).await? else {
        return Ok(None);
    };
    guard_block(app, action, &room, call).await?;

    let may_depart = matches!(action, Action::Leave | Action::Expel)
        || matches!(action, Action::SetState { kind, .. } if kind == MEMBER);
    if may_depart && app.notices.guards_leaving(&room).await? {
        let caller = app.context.homeserver.authenticate(&call.credentials().await?).await?;
        if own_membership(action, caller.user(), call).await?.is_some_and(|membership| membership != "join") {
            app.notices.guard_leave(&room, caller.user()).await?;
            return Ok(Some(room));
        }
    }
    // The body of a join becomes an event's content, also for one who has joined already.
    if *action == Action::Join && app.notices.is_known_notice(&room) && !call.object().await?.is_empty() {
        app.notices.guard_send(&room, MEMBER, call).await?;
    }
    if let Action::Send { kind } | Action::SetState { kind, .. } = action {
        app.notices.guard_delayed_event(call).await?;
        if app.notices.is_known_notice(&room) {
            app.notices.guard_send(&room, kind, call).await?;
        }
    }
    Ok(Some(room))
}

fn unusable_room() -> Error {
    Error::invalid("This server cannot use that room ID or alias.")
}

/// Synapse would store an invite to a room that its own admin API can neither block nor delete.
async fn guard_invited_room_id(call: &mut Call) -> Result<()> {
    let body = call.body().await?;
    let body = Json::parse(&body).map_err(|_| Error::not_json())?;
    // The first version of the endpoint takes the bare event.
    for event in [Some(body), body.get("event")].into_iter().flatten() {
        if event.text("room_id").is_some_and(|id| !is_manageable_room_id(&id)) {
            return Err(unusable_room());
        }
    }
    Ok(())
}

async fn room_of(app: &App, endpoint: &Endpoint, call: &mut Call) -> Result<Option<OwnedRoomId>> {
    let homeserver = &app.context.homeserver;
    let named = match &endpoint.action {
        Action::CreateAlias => {
            return Ok(call.text("room_id").await?.and_then(|room| RoomId::parse(room).ok()));
        }
        // Synapse answers only for its own aliases, so no other server is asked on a stranger's word.
        Action::FederationAlias => {
            match call.parameter("room_alias").and_then(|alias| RoomOrAliasId::parse(alias).ok()) {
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

async fn guard_block(app: &App, action: &Action, room: &RoomId, call: &mut Call) -> Result<()> {
    use Action::*;

    let is_exempt = matches!(
        action,
        Leave | FederationLeave | Personal | Report(_) | RoomAdmin(_) | SynapseBlock | SynapseDelete
    );
    if is_exempt || !app.blocking.is_closed_now(room).await {
        return Ok(());
    }
    if matches!(action, Federation | FederationInvite | FederationJoin | FederationAlias) {
        return Err(app.blocking.refusal());
    }
    if *action == ReadMarkers && is_private_marker(call).await {
        return Ok(());
    }
    let credentials = call.credentials().await?;
    if matches!(action, Expel | SetState { .. }) {
        let caller = app.context.homeserver.identify(&credentials).await?;
        if own_membership(action, caller.user(), call)
            .await
            .is_ok_and(|membership| matches!(membership.as_deref(), Some("leave" | "kick")))
        {
            return Ok(());
        }
    }
    app.blocking.guard_closed_room(&credentials, call.method().is_safe() || *action == RemoveAlias).await
}

/// Whether a request to `/read_markers` is known to hold no public receipt.
async fn is_private_marker(call: &mut Call) -> bool {
    let Ok(body) = call.body().await else {
        return false;
    };
    Json::parse(&body).is_ok_and(|body| body.get("m.read").is_none_or(|event| event.bytes() == b"null"))
}

/// The membership that a request would give its own caller, if it sets that.
///
/// Synapse takes a state event's `membership` as the name of an action, so `kick` and `unban` can
/// lead out as `leave` does. A delayed event is the same request with a parameter.
async fn own_membership(action: &Action, caller: &str, call: &mut Call) -> Result<Option<String>> {
    Ok(match action {
        Action::Leave => Some("leave".into()),
        Action::Expel => {
            call.text("user_id").await?.filter(|target| target == caller).map(|_| "leave".into())
        }
        Action::SetState { kind, state_key } if kind == MEMBER && state_key == caller => {
            Some(call.text("membership").await?.unwrap_or_default())
        }
        _ => None,
    })
}
