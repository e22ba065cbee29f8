//! The life of a request: classify → guard or answer → forward → rewrite → record.

mod answer;
mod detach;
mod guard;
mod long_poll;
mod record;
mod rewrite;

use std::sync::Arc;

use http::Method;

use crate::{
    app::App,
    endpoint::{Action, Endpoint, classify},
    matrix::Result,
    wire::{Request, Response},
};
use answer::Next;
use long_poll::{Forwarded, LongPoll};

/// Takes a client's request through all the phases. The caller drops the body of a `HEAD`'s reply.
pub async fn handle(app: Arc<App>, mut request: Box<Request>) -> Response {
    if let Some(reply) = crate::homeserver::route_probe::answer(&request) {
        return reply;
    }
    let endpoint = classify(request.method(), request.uri().path());
    let record = record::Record::begin(&app, &endpoint, &request);
    if request.method() == Method::HEAD && is_served_as_get(&endpoint) {
        *request.method_mut() = Method::GET;
    }
    let is_gated = guard::is_gated(&app, &endpoint, &request);
    let outcome = if matches!(endpoint.action, Action::Other | Action::Personal) && !is_gated {
        app.context.homeserver.forward(request).await
    } else if is_gated || detach::has_consequences(&endpoint, &request) {
        let owned = app.clone();
        detach::finish_regardless(
            &app,
            Box::pin(async move { serve(&owned, &endpoint, request, is_gated).await }),
        )
        .await
    } else {
        serve(&app, &endpoint, request, false).await
    };
    record.end(&app, outcome)
}

/// Whether a `HEAD` becomes a `GET`, as it does inside Synapse, so that its status and headers are
/// those of the edited reply. Another server's signature covers the method, so that stays.
fn is_served_as_get(endpoint: &Endpoint) -> bool {
    use Action::*;

    !matches!(
        endpoint.action,
        Other
            | Personal
            | Federation
            | FederationInvite
            | FederationLeave
            | FederationEvent
            | FederationAlias
    )
}

/// The phases before and after `forward` are boxed, so that a waiting poll holds neither.
async fn serve(
    app: &Arc<App>,
    endpoint: &Endpoint,
    request: Box<Request>,
    is_gated: bool,
) -> Result<Response> {
    let guard_or_answer = async {
        let admitted = guard::guard(app, endpoint, request, is_gated).await?;
        answer::answer(app, endpoint, admitted).await
    };
    match Box::pin(guard_or_answer).await? {
        Next::Answered(response) => Ok(*response),
        Next::Forward(request, _pass, None) => app.context.homeserver.forward(request).await,
        Next::Forward(request, _pass, Some(inspection)) => {
            let long_poll = LongPoll::of(endpoint, &request);
            let response = match long_poll::forward(app, request, long_poll).await? {
                Forwarded::Replied(response) => response,
                Forwarded::Interrupted(long_poll) => return Ok(long_poll.empty_reply(&inspection.viewer)),
            };
            Box::pin(rewrite::rewrite(app, inspection, response)).await
        }
    }
}
