//! Hands a request to the feature that answers it, or that has to watch it pass.

use http::{Method, StatusCode};

use super::{guard::Admitted, rewrite::Inspection};
use crate::{
    accounts,
    app::App,
    endpoint::{Action, Endpoint},
    homeserver::{Actor, Call, Viewer},
    matrix::{
        Error, Result, Transaction,
        names::{MEMBER, POWER_LEVELS},
    },
    notices::{Pass, is_notice_request},
    reports::is_report_request,
    rewrite::{Edits, Shape},
    suppression::{Change, Sending},
    wire::{self, Request, Response, gzip},
};

pub enum Next {
    Answered(Box<Response>),
    /// The pass is held until Synapse has replied.
    Forward(Box<Request>, Option<Pass>, Option<Box<Inspection>>),
}

pub async fn answer(app: &App, endpoint: &Endpoint, admitted: Admitted) -> Result<Next> {
    let Some(shape) = endpoint.shape.filter(|_| admitted.call.method() != Method::HEAD) else {
        return Box::pin(by_feature(app, endpoint, admitted)).await;
    };
    let Admitted { mut call, room, pass } = admitted;
    let mut viewer = Viewer::of(&mut call).await?;
    if shape == Shape::SlidingSync {
        viewer.connection = Some(Box::pin(call.text("conn_id")).await?.unwrap_or_default());
    }
    if matches!(shape, Shape::Sync | Shape::SlidingSync) && app.blocking.has_missed_updates() {
        Box::pin(app.blocking.prepare_sync(&viewer, &mut call)).await?;
    }
    let as_event =
        shape == Shape::CreateContent && call.parameter("format").is_some_and(|format| format == "event");
    let inspection = Inspection {
        shape: if as_event { Shape::Event } else { shape },
        room,
        viewer,
        for_client: endpoint.action != Action::Federation,
    };
    Ok(Next::Forward(call.for_inspection(), pass, Some(Box::new(inspection))))
}

async fn by_feature(app: &App, endpoint: &Endpoint, Admitted { call, room, pass }: Admitted) -> Result<Next> {
    let room = room.as_deref();
    let is_notice = room.is_some_and(|room| app.notices.is_known_notice(room));
    let response = match (&endpoint.action, room) {
        (Action::Preflight, _) => wire::preflight(),
        (Action::WrongMethod, _) => return Err(Error::unrecognized(StatusCode::METHOD_NOT_ALLOWED)),
        (Action::Versions, _) => versions(app, call).await?,
        (Action::Capabilities, _) => capabilities(app, call).await?,
        (Action::Support, _) => app.reports.support(call).await?,
        (Action::CreateRoom, _) => create_room(app, call).await?,
        (Action::Join, Some(room)) if is_notice => {
            let is_by_id = endpoint.room.as_ref().is_some_and(|named| named.is_room_id());
            app.notices.join(room, is_by_id, call, pass).await?
        }
        (Action::Send { .. }, Some(_)) if is_notice => app.notices.send(call, pass).await?,
        (Action::Send { kind }, Some(room)) => {
            app.suppression.send(Sending { room, event_type: kind, is_state: false }, call).await?
        }
        (Action::SetState { kind, .. }, Some(room)) if kind != MEMBER && kind != POWER_LEVELS => {
            app.suppression.send(Sending { room, event_type: kind, is_state: true }, call).await?
        }
        (action, _) if let Some(change) = room_change(action, room) => {
            app.suppression.forward_change(change, call).await?
        }
        (Action::Report(subject), _) => app.reports.report(subject, room, call).await?,
        (Action::PushRules(route), _) => app.suppression.push_rules(route, call).await?,
        (Action::Pushers, _) => app.suppression.list_pushers(call).await?,
        (Action::SetPusher, _) => app.suppression.set_pusher(call).await?,
        (Action::RoomAdmin(wanted), _) => app.blocking.answer(*wanted, room, call).await?,
        (Action::Account(restriction, user), _) => {
            accounts::answer(&app.context, *restriction, user, call).await?
        }
        (Action::SynapseBlock, Some(room)) => app.blocking.watch_admin_call(room, false, call).await?,
        (Action::SynapseDelete, Some(room)) => app.blocking.watch_admin_call(room, true, call).await?,
        (Action::Transaction, _) => transaction(app, call).await?,
        (Action::FederationEvent, _) => app.blocking.forward_event_request(call).await?,
        _ => return Ok(Next::Forward(call.into_request(), pass, None)),
    };
    Ok(Next::Answered(Box::new(response)))
}

/// The change to members or power levels that a request asks for.
fn room_change(action: &Action, room: Option<&ruma_common::RoomId>) -> Option<Change> {
    let room = || room.map(ToOwned::to_owned);
    Some(match action {
        Action::Join => Change::Join(room()?),
        Action::Leave => Change::Leave(room()?),
        Action::Expel => Change::Expel(room()?),
        Action::SetState { kind, state_key } if kind == MEMBER => {
            Change::SetMember(room()?, state_key.clone())
        }
        Action::SetState { .. } => Change::SetPowerLevels(room()?),
        Action::FederationJoin | Action::FederationLeave => Change::FederatedMember(room()?),
        Action::SetDisplayName(user) => Change::SetDisplayName(user.clone()),
        _ => return None,
    })
}

async fn create_room(app: &App, mut call: Call) -> Result<Response> {
    let request = call.object().await?;
    if is_notice_request(&request) {
        app.notices.create(call, request).await
    } else if app.reports.is_on() && is_report_request(&request) {
        app.reports.create(call, request).await
    } else {
        app.context.homeserver.forward(call.into_request()).await
    }
}

async fn transaction(app: &App, mut call: Call) -> Result<Response> {
    let body = call.body().await?;
    let transaction = Transaction::parse(&body)?;
    match app.blocking.answer_transaction(&transaction).await? {
        Some(response) => Ok(response),
        None => app.suppression.transaction(&transaction, call).await,
    }
}

/// Forwards a request, and adds members to the object under `key` in its reply.
async fn with_members(app: &App, call: Call, key: &str, members: &[(&str, &str)]) -> Result<Response> {
    let (homeserver, compress) = (&app.context.homeserver, gzip::is_accepted(call.headers()));
    let (reply, mut edits) = (homeserver.exchange(call).await?, Edits::default());
    if let Some(json) = reply.json().ok().filter(|json| json.is_object() && reply.status().is_success()) {
        edits.merge(json, &[key], members);
    }
    reply.edited(edits, compress, &homeserver.replies).await
}

async fn versions(app: &App, call: Call) -> Result<Response> {
    let flags = [app.notices.flags(), app.blocking.flags(), accounts::FLAGS.into()].concat();
    with_members(
        app,
        call,
        "unstable_features",
        &flags.into_iter().map(|flag| (flag, "true")).collect::<Vec<_>>(),
    )
    .await
}

async fn capabilities(app: &App, mut call: Call) -> Result<Response> {
    let credentials = call.credentials().await?;
    // Every client needs this reply, so a failed lookup only leaves the admins' part out.
    let is_admin = credentials.has_token()
        && app.context.homeserver.is_admin(Actor::Caller(&credentials)).await.unwrap_or(false);
    let for_admins =
        accounts::CAPABILITIES.into_iter().chain([app.blocking.capability()]).filter(|_| is_admin);
    with_members(app, call, "capabilities", &for_admins.collect::<Vec<_>>()).await
}
