//! The `answer` and `prepare` phases, for a request that has passed the guards. This file also adds
//! the features' flags to `/versions`, and their capabilities to `/capabilities`.

use std::time::{Duration, Instant};

use http::{Method, StatusCode};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use super::{
    Pipeline,
    feature::{ClientRequest, Inspection, Outcome},
    features::Participants,
};
use crate::{
    endpoint::Action,
    homeserver::{Actor, Call, Viewer},
    matrix::{Error, Result},
    rewrite::{Edits, Reply, Shape},
    wire::{self, Request, Response, gzip},
};

const ADMIN_LOOKUP_TIMEOUT: Duration = Duration::from_millis(200);

/// What happens to a request next.
pub enum Next {
    Answered(Box<Response>),
    Forward(Box<Request>),
    ForwardAndInspect(Box<Request>, Box<Inspection>),
}

/// Runs `prepare` for a request whose reply is inspected, and `answer` for any other.
pub async fn answer_or_prepare(
    pipeline: &Pipeline,
    participants: Participants,
    request: ClientRequest<'_>,
) -> Result<Next> {
    match request.endpoint.shape {
        Some(shape) if request.call.method() != Method::HEAD => {
            prepare(pipeline, participants, request, shape).await
        }
        _ => Box::pin(answer(pipeline, participants, request)).await,
    }
}

async fn prepare(
    pipeline: &Pipeline,
    participants: Participants,
    request: ClientRequest<'_>,
    shape: Shape,
) -> Result<Next> {
    let ClientRequest {
        endpoint,
        mut call,
        room,
        ..
    } = request;
    let mut viewer = Viewer::of(&mut call).await?;
    if shape == Shape::SlidingSync {
        viewer.connection = Some(Box::pin(call.text("conn_id")).await?.unwrap_or_default());
    }
    let is_whole_event = shape == Shape::CreateContent
        && call
            .parameter("format")
            .is_some_and(|format| format == "event");
    let inspection = Box::new(Inspection {
        shape: if is_whole_event { Shape::Event } else { shape },
        room,
        viewer,
        is_for_client: !endpoint.action.is_federation(),
    });
    for feature in pipeline.features.among(participants) {
        feature.prepare(&inspection, &mut call).await?;
    }
    Ok(Next::ForwardAndInspect(call.for_inspection(), inspection))
}

async fn answer(
    pipeline: &Pipeline,
    participants: Participants,
    mut request: ClientRequest<'_>,
) -> Result<Next> {
    for feature in pipeline.features.among(participants) {
        match feature.clone().answer(request).await? {
            Outcome::Answered(response) => return Ok(Next::Answered(Box::new(response))),
            Outcome::Continue(unanswered) => request = unanswered,
        }
    }
    let response = match request.endpoint.action {
        Action::Preflight => wire::preflight(),
        Action::WrongMethod => return Err(Error::unrecognized(StatusCode::METHOD_NOT_ALLOWED)),
        Action::Versions => versions(pipeline, request.call).await?,
        Action::Capabilities => capabilities(pipeline, request.call).await?,
        _ => return Ok(Next::Forward(request.call.into_request())),
    };
    Ok(Next::Answered(Box::new(response)))
}

async fn versions(pipeline: &Pipeline, call: Call) -> Result<Response> {
    let homeserver = &pipeline.context.homeserver;
    let compress = gzip::is_accepted(call.headers());
    let reply = homeserver.exchange(call).await?;
    let flags = pipeline.features.iter().flat_map(|feature| feature.flags());
    let members: Vec<_> = flags.map(|flag| (flag, "true")).collect();
    let edits = with_members(&reply, "unstable_features", &members);
    reply.edited(edits, compress).await
}

async fn capabilities(pipeline: &Pipeline, mut call: Call) -> Result<Response> {
    let homeserver = &pipeline.context.homeserver;
    let compress = gzip::is_accepted(call.headers());
    let (context, credentials) = (pipeline.context.clone(), call.credentials().await?);
    let look_up = || {
        AbortOnDropHandle::new(tokio::spawn(async move {
            let caller = Actor::Caller(&credentials);
            credentials.has_token() && context.homeserver.is_admin(caller).await.unwrap_or(false)
        }))
    };
    let ahead = homeserver.may_look_ahead(&mut call).await;
    let ahead = ahead.then(look_up.clone());
    let started = Instant::now();
    let reply = homeserver.exchange(call).await?;
    // Every client needs this reply, so a lookup that fails, or is much slower than the reply itself,
    // only leaves the admins' part out.
    let longest_wait = ADMIN_LOOKUP_TIMEOUT.max(started.elapsed());
    let mut members = Vec::new();
    if reply.status().is_success()
        && let Ok(Ok(true)) = timeout(longest_wait, ahead.unwrap_or_else(look_up)).await
    {
        members.extend(
            pipeline
                .features
                .iter()
                .flat_map(|feature| feature.admin_capabilities()),
        );
    }
    let edits = with_members(&reply, "capabilities", &members);
    reply.edited(edits, compress).await
}

/// The edits that add members to the object under `key` in a successful reply.
fn with_members(reply: &Reply, key: &str, members: &[(&str, &str)]) -> Edits {
    let mut edits = Edits::default();
    if reply.status().is_success()
        && let Ok(json) = reply.json()
        && json.is_object()
    {
        edits.merge(json, &[key], members);
    }
    edits
}
