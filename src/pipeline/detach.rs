//! Synapse finishes a write whether or not its client stays, so the sidecar must see it end too.
//! Otherwise hanging up would skip a verdict, a report room or the return of a suspension.

use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::oneshot;

use crate::{
    app::App,
    endpoint::{Action, Endpoint},
    matrix::{Error, Result},
    wire::{Request, Response},
};

/// How long a request goes on after its client has left.
const GRACE: Duration = Duration::from_secs(120);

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
                | RoomAdmin(_)
                | SynapseBlock
                | SynapseDelete
                | Transaction
        )
}

pub async fn finish_regardless(app: &App, work: BoxFuture<'static, Result<Response>>) -> Result<Response> {
    if app.tasks.len() > 2 * app.context.config().limits.connections {
        return Err(Error::Busy("Too many requests are under way. Try again."));
    }
    let (mut sender, receiver) = oneshot::channel();
    app.tasks.spawn(async move {
        let abandoned = async {
            sender.closed().await;
            tokio::time::sleep(GRACE).await;
        };
        tokio::select! {
            outcome = work => drop(sender.send(Box::new(outcome))),
            () = abandoned => {}
        }
    });
    *receiver.await.map_err(|_| Error::Busy("The server is shutting down."))?
}
