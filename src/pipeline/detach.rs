//! Runs a write in a task of its own, so that it goes on after its client has disconnected.
//!
//! Synapse finishes a write whether or not its client stays, so the sidecar must see it end too.
//! Otherwise disconnecting would skip what a feature does after the write.

use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::oneshot;

use super::Pipeline;
use crate::{
    endpoint::{Action, Endpoint},
    matrix::{Error, Result},
    wire::{Request, Response},
};

/// How long a request goes on after its client has left.
const TIMEOUT_AFTER_DISCONNECT: Duration = Duration::from_secs(120);

/// Whether the request is a write after which the sidecar may have something to do.
pub fn has_consequences(endpoint: &Endpoint, request: &Request) -> bool {
    use Action::*;

    !request.method().is_safe()
        && matches!(
            endpoint.action,
            CreateRoom
                | Join
                | Send { .. }
                | SetState { .. }
                | Report(_)
                | Added(_)
                | SynapseBlock
                | SynapseDelete
                | Transaction
        )
}

/// Runs `work` in a task of its own, which goes on for a while if the client hangs up.
pub async fn finish_regardless(
    pipeline: &Pipeline,
    work: BoxFuture<'static, Result<Response>>,
) -> Result<Response> {
    if pipeline.tasks.len() > 2 * pipeline.context.config().limits.connections {
        return Err(Error::Busy("Too many requests are under way. Try again."));
    }
    let (mut sender, receiver) = oneshot::channel();
    pipeline.tasks.spawn(async move {
        let abandoned = async {
            sender.closed().await;
            tokio::time::sleep(TIMEOUT_AFTER_DISCONNECT).await;
        };
        tokio::select! {
            outcome = work => drop(sender.send(Box::new(outcome))),
            () = abandoned => {}
        }
    });
    *receiver
        .await
        .map_err(|_| Error::Busy("The server is shutting down."))?
}
