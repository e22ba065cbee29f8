//! Finds out who is waiting for a reply that can hold spam, while Synapse works on it.
//!
//! What is silenced depends on who is asking. A client that refreshes its token sends one that the
//! sidecar has never seen. When the reply comes, it may have expired, or there may be no time to ask.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::Semaphore,
    time::{sleep, timeout},
};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::judge::LOOKUP_TIMEOUT;
use crate::{context::Context, homeserver::Credentials};

/// By then Synapse has refused a false token, which so costs it no second call.
const WAIT: Duration = Duration::from_millis(100);
/// Bounds what false tokens cost a Synapse that is slower than that. A caller who is passed over is
/// looked up at their reply.
const MAX_LOOKUPS: usize = 64;
/// A lookup that has failed counts against `MAX_LOOKUPS` for this much longer.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(10);

/// The lookups under way.
pub struct WaitingCallers {
    context: Arc<Context>,
    lookups: Arc<Semaphore>,
}

impl WaitingCallers {
    /// Starts with none.
    pub fn new(context: &Arc<Context>) -> Self {
        Self {
            context: context.clone(),
            lookups: Arc::new(Semaphore::new(MAX_LOOKUPS)),
        }
    }

    /// Looks up an unknown caller in a moment, unless the result is dropped first. It is to be
    /// dropped when their request ends.
    pub async fn identify_soon(&self, credentials: Credentials) -> Option<DropGuard> {
        let known = self
            .context
            .homeserver
            .identify_if_known(&credentials)
            .await;
        if known.is_some() || !credentials.has_token() {
            return None;
        }
        let (context, lookups) = (self.context.clone(), self.lookups.clone());
        let request_ended = CancellationToken::new();
        let guard = request_ended.clone().drop_guard();
        tokio::spawn(async move {
            let is_waiting = timeout(WAIT, request_ended.cancelled()).await.is_err();
            if is_waiting && let Ok(_permit) = lookups.try_acquire() {
                let lookup = timeout(LOOKUP_TIMEOUT, context.homeserver.identify(&credentials));
                if !matches!(lookup.await, Ok(Ok(_))) {
                    sleep(PAUSE_AFTER_FAILURE).await;
                }
            }
        });
        Some(guard)
    }
}
