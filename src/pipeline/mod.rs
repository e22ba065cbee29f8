//! The life of a request: classify → admit → guard → answer or prepare → forward → rewrite →
//! record.
//!
//! `server` passes each request to `Pipeline::handle`, which runs those phases. This folder names
//! no feature. It calls each through the trait in `feature`, and `example` is a small one to copy.
//!
//! - `features` holds the list of features, and works out which take part in a request.
//! - `guard`, `answer`, `rewrite` and `record` run the phases.
//! - `detach` lets a write finish after its client has disconnected.
//! - `long_poll` answers waiting syncs when the server stops.

mod answer;
mod detach;
#[cfg(test)]
mod example;
mod feature;
mod features;
mod guard;
mod long_poll;
mod record;
mod rewrite;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use http::Method;
use tokio_util::task::TaskTracker;

pub use feature::{ClientRequest, Concern, Feature, Inspection, Outcome, Search, SearchedReply};
pub use features::{Features, Registration};

use crate::{
    context::Context,
    endpoint::{Action, Endpoint, classify},
    homeserver::route_probe,
    matrix::Result,
    wire::{Request, Response},
};
use answer::Next;
use feature::Attachments;
use features::Participants;
use long_poll::{Forwarded, LongPoll};

/// A poll that is answered sooner is not taken to have outlasted its token. While Synapse's workers
/// disagree about a token, its client would otherwise get empty replies in a tight loop.
const SHORT_POLL: Duration = Duration::from_millis(100);

/// All that is needed to serve a request.
pub struct Pipeline {
    pub context: Arc<Context>,
    pub features: Features,
    /// The tasks of open connections, and of requests that go on after their client has
    /// disconnected. A shutdown waits for these.
    pub tasks: TaskTracker,
}

impl Pipeline {
    /// Makes the features, and starts none of their work.
    pub fn new(context: Arc<Context>, registrations: &[Registration]) -> Arc<Self> {
        let features = Features::new(registrations, &context);
        Arc::new(Self {
            context,
            features,
            tasks: TaskTracker::new(),
        })
    }

    /// Takes a request through all the phases. The caller drops the body of a `HEAD`'s reply.
    pub async fn handle(self: Arc<Self>, mut request: Box<Request>) -> Response {
        if let Some(reply) = route_probe::answer(&request) {
            return reply;
        }
        let endpoint = classify(
            request.method(),
            request.uri().path(),
            &self.features.routes,
        );
        let record = record::Record::begin(&self.context, &endpoint, &request);
        if request.method() == Method::HEAD && is_served_as_get(&endpoint.action) {
            *request.method_mut() = Method::GET;
        }
        let participants = self.features.participants(&endpoint, &request);

        let is_ordinary = matches!(endpoint.action, Action::Other | Action::Personal);
        let outcome = if is_ordinary && participants.is_empty() {
            self.context.homeserver.forward(request).await
        } else if participants.must_see_end || detach::has_consequences(&endpoint, &request) {
            let pipeline = self.clone();
            let work =
                Box::pin(async move { pipeline.serve(&endpoint, participants, request).await });
            detach::finish_regardless(&self, work).await
        } else {
            self.serve(&endpoint, participants, request).await
        };
        record.end(&self.context, outcome)
    }

    /// Runs the phases from `admit` to `rewrite`. Those before and after `forward` are boxed, so
    /// that the future of a waiting long poll does not reserve memory for their state.
    async fn serve(
        self: &Arc<Self>,
        endpoint: &Endpoint,
        participants: Participants,
        request: Box<Request>,
    ) -> Result<Response> {
        let mut attachments = Attachments::default();
        let guard_and_answer = async {
            let call = self.context.homeserver.call(request);
            let mut request = ClientRequest {
                endpoint,
                call,
                room: None,
                attachments: &mut attachments,
            };
            guard::admit_and_guard(self, participants, &mut request).await?;
            answer::answer_or_prepare(self, participants, request).await
        };
        match Box::pin(guard_and_answer).await? {
            Next::Answered(response) => Ok(*response),
            Next::Forward(request) => self.context.homeserver.forward(request).await,
            Next::ForwardAndInspect(request, mut inspection) => {
                let (long_poll, started) = (LongPoll::of(endpoint, &request), Instant::now());
                let response = match long_poll::forward(self, request, long_poll).await? {
                    Forwarded::Replied(response) => response,
                    Forwarded::Interrupted(long_poll) => {
                        return Ok(long_poll.empty_reply(&inspection.viewer));
                    }
                };
                let has_waited = response.status().is_success() && started.elapsed() > SHORT_POLL;
                let long_poll = long_poll.filter(|_| has_waited);
                if long_poll.is_some() {
                    inspection.viewer.credentials.note_poll_answered();
                }
                let outcome = Box::pin(rewrite::rewrite(self, &inspection, response)).await;
                match long_poll {
                    // The reply could not be edited in full. The client asks again, with a new token.
                    Some(long_poll) if inspection.viewer.credentials.has_ended() => {
                        Ok(long_poll.empty_reply(&inspection.viewer))
                    }
                    _ => outcome,
                }
            }
        }
    }
}

/// Whether a `HEAD` becomes a `GET`, as it does inside Synapse, so that its status and headers are
/// those of the edited reply. Another server's signature covers the method, so that stays.
fn is_served_as_get(action: &Action) -> bool {
    !matches!(action, Action::Other | Action::Personal) && !action.is_federation()
}
