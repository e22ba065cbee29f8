//! Ends waiting polls when the server stops, so that they do not hold up a restart.
//!
//! The client is told that nothing has happened, and gets back the token that it sent. Its next
//! poll starts from the same place, so nothing is lost. Asking Synapse for that answer instead
//! would send it one request for each connected client, all at once.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use serde_json::json;

use super::Pipeline;
use crate::{
    endpoint::{Action, Endpoint},
    homeserver::Viewer,
    matrix::Result,
    rewrite::Shape,
    wire::{self, Request, Response, query},
};

/// A missing count of one-time keys means zero, at which a client would upload a new set. Clients
/// leave this many alone, and the next reply has the real count.
const ENOUGH_ONE_TIME_KEYS: u32 = 50;

/// A request that Synapse holds until something happens.
#[derive(Clone, Copy)]
pub enum LongPoll {
    Sync,
    SlidingSync,
    Events,
}

/// How the wait for Synapse's reply ended.
pub enum Forwarded {
    Replied(Response),
    /// The server is stopping.
    Interrupted(LongPoll),
}

impl LongPoll {
    /// Gives `None` for a request that could not wait, such as an initial sync. Such a request has
    /// no empty reply, and is finished like any other.
    pub fn of(endpoint: &Endpoint, request: &Request) -> Option<Self> {
        let (kind, token_name) = match (&endpoint.action, endpoint.shape) {
            (Action::Sync, _) => (Self::Sync, "since"),
            (Action::SlidingSync, _) => (Self::SlidingSync, "pos"),
            (Action::Read, Some(Shape::Events))
                if endpoint.room.is_none() && request.uri().path().ends_with("/events") =>
            {
                (Self::Events, "from")
            }
            _ => return None,
        };
        let parameters = request.uri().query().unwrap_or_default().as_bytes();
        let [token, timeout, full_state] =
            query::first_of(parameters, [token_name, "timeout", "full_state"]);
        let may_wait = match (kind, timeout) {
            (_, Some(timeout)) if timeout == "0" => false,
            // Only `/events` waits when it is given no timeout or no token.
            (Self::Events, _) => true,
            (_, timeout) => {
                timeout.is_some()
                    && token.is_some()
                    && full_state.is_none_or(|value| value != "true")
            }
        };
        may_wait.then_some(kind)
    }

    /// The reply that says that nothing has happened since the client's token.
    pub fn empty_reply(self, viewer: &Viewer) -> Response {
        wire::ok(&match self {
            Self::Sync => json!({
                "next_batch": viewer.parameter("since"),
                "device_one_time_keys_count": { "signed_curve25519": ENOUGH_ONE_TIME_KEYS },
            }),
            Self::SlidingSync => {
                json!({ "pos": viewer.parameter("pos"), "lists": {}, "rooms": {}, "extensions": {} })
            }
            Self::Events => match viewer.parameter("from") {
                Some(from) => json!({ "chunk": [], "start": from, "end": from }),
                None => json!({ "chunk": [] }),
            },
        })
    }
}

/// Passes a request on, and waits for the reply's head or, if it is a long poll, for a stop.
pub fn forward(
    pipeline: &Pipeline,
    request: Box<Request>,
    long_poll: Option<LongPoll>,
) -> impl Future<Output = Result<Forwarded>> {
    Forwarding {
        reply: pipeline.context.homeserver.forward(request),
        pipeline,
        long_poll,
    }
}

pin_project_lite::pin_project! {
    /// Waits for Synapse's reply or for a shutdown. It is written by hand because an `async` block
    /// would use more memory for each waiting poll.
    struct Forwarding<'a, F> {
        #[pin]
        reply: F,
        pipeline: &'a Pipeline,
        long_poll: Option<LongPoll>,
    }
}

impl<F: Future<Output = Result<Response>>> Future for Forwarding<'_, F> {
    type Output = Result<Forwarded>;

    fn poll(self: Pin<&mut Self>, context: &mut Context) -> Poll<Self::Output> {
        let this = self.project();
        match (this.reply.poll(context), *this.long_poll) {
            // At a stop the server wakes every request, so none has to register for that here.
            (Poll::Pending, Some(long_poll)) if this.pipeline.tasks.is_closed() => {
                Poll::Ready(Ok(Forwarded::Interrupted(long_poll)))
            }
            (outcome, _) => outcome.map_ok(Forwarded::Replied),
        }
    }
}
