//! Appeals: joins and messages in a notice room by a user who is suspended.
//!
//! Synapse refuses both, so `lift` takes the suspension off for that one request, while `gate`
//! holds the user's other requests back. `forbidden` and `invites` close the gaps that Synapse's
//! workers and its automatic joins would leave.

mod forbidden;
mod gate;
mod invites;
mod lease;
mod lift;
mod record;

use http::header;

pub use forbidden::{REDACTION, SUSPENDED};
pub use gate::{Gate, WriteInFlight};

use super::Notices;
use crate::{
    homeserver::{Call, unless_service_is_refused},
    matrix::Result,
};
use gate::Affected;

/// The parameter that makes an event a delayed one.
pub const DELAY: &str = "org.matrix.msc4140.delay";
/// A body up to this size is read without asking Synapse who sent it.
const SMALL_BODY_BYTES: u64 = 64 << 10;

impl Notices {
    /// Whether requests must pass `wait_at_gate`. A lift can outlast the setting.
    pub fn is_gate_up(&self) -> bool {
        self.settings().appeals || self.gate.has_lifts()
    }

    /// Holds a request while an appeal is under way by its caller, or by `target` if it has one.
    pub async fn wait_at_gate(
        &self,
        call: &mut Call,
        target: Option<&str>,
    ) -> Result<WriteInFlight> {
        if self.context.store.has_replicas() && self.must_arrive_whole(call).await? {
            call.body().await?;
        }
        let affected = match target {
            Some(user) => Affected::Target(user.to_owned()),
            None => Affected::Caller(call.credentials().await?),
        };
        self.gate.admit(affected).await
    }

    /// Runs an action that reads or changes a user's suspension or lock, at a time when no appeal
    /// of theirs has it lifted.
    pub async fn outside_appeal<T>(
        &self,
        user: &str,
        action: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        if !self.is_gate_up() {
            return action.await;
        }
        let _write = self.gate.admit(Affected::Target(user.to_owned())).await?;
        action.await
    }

    /// A replica that freezes is not waited for, so a request that it had begun to forward could be
    /// completed during a lift. Only a large body from someone who cannot appeal is still streamed.
    async fn must_arrive_whole(&self, call: &mut Call) -> Result<bool> {
        let length = call.headers().get(header::CONTENT_LENGTH);
        let length = length.and_then(|length| length.to_str().ok()?.parse::<u64>().ok());
        if length.is_some_and(|length| length <= SMALL_BODY_BYTES) {
            return Ok(true);
        }
        let homeserver = &self.context.homeserver;
        if !homeserver.may_look_ahead(call).await {
            return Ok(true);
        }
        let Some(caller) = homeserver
            .identify_if_valid(&call.credentials().await?)
            .await?
        else {
            return Ok(false);
        };
        self.can_appeal(caller.user()).await
    }

    /// Whether the user is suspended, unless Synapse refuses the service account. No suspension can
    /// be lifted then, and Synapse enforces it alone.
    async fn can_appeal(&self, user: &str) -> Result<bool> {
        let is_suspended = self.context.homeserver.is_suspended(user).await;
        Ok(unless_service_is_refused(is_suspended)? == Some(true))
    }

    /// The caller, if appeals are on and they are suspended.
    pub async fn appellant(&self, call: &mut Call) -> Result<Option<String>> {
        if !self.settings().appeals {
            return Ok(None);
        }
        let homeserver = &self.context.homeserver;
        let caller = homeserver.authenticate(&call.credentials().await?).await?;
        let is_suspended = self.can_appeal(caller.user()).await?;
        Ok(is_suspended.then(|| caller.user().to_owned()))
    }

    /// Synapse lets a suspended user schedule events, and one could fire during a lift.
    pub async fn guard_delayed_event(&self, call: &mut Call) -> Result<()> {
        let appeals = self.settings().appeals;
        if appeals && call.has_argument(DELAY).await? && self.appellant(call).await?.is_some() {
            return Err(forbidden::suspended(
                "You cannot schedule events while suspended.",
            ));
        }
        Ok(())
    }
}
