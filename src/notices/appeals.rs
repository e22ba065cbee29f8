//! Joins and messages in a notice room, which a suspended user may make as an appeal.

use http::{StatusCode, header};
use ruma_common::RoomId;

use super::{Notices, gate::Pass};
use crate::{
    homeserver::{Actor, Call},
    matrix::{Error, Result},
    wire::Response,
};

const DELAY: &str = "org.matrix.msc4140.delay";
/// A body up to this size is read without asking Synapse who sent it.
const SMALL_BODY_BYTES: u64 = 64 << 10;

impl Notices {
    /// Whether requests must pass `wait_at_gate`. A lift can outlast the setting.
    pub fn is_gate_up(&self) -> bool {
        self.settings().appeals || self.gate.has_lifts()
    }

    /// Holds a request while an appeal is under way by its caller, or by `target` if it has one.
    pub async fn wait_at_gate(&self, call: &mut Call, target: Option<&str>) -> Result<Pass> {
        if self.context.store.has_replicas() && self.must_arrive_whole(call).await? {
            call.body().await?;
        }
        self.gate.admit(call, target).await
    }

    /// A replica that freezes is not waited for, so a request that it had begun to forward could be
    /// completed during a lift. Only a large body from someone who cannot appeal is still streamed.
    async fn must_arrive_whole(&self, call: &mut Call) -> Result<bool> {
        let length = call
            .headers()
            .get(header::CONTENT_LENGTH)
            .and_then(|length| length.to_str().ok());
        if length
            .and_then(|length| length.parse::<u64>().ok())
            .is_some_and(|length| length <= SMALL_BODY_BYTES)
        {
            return Ok(true);
        }
        let homeserver = &self.context.homeserver;
        let Some(caller) = homeserver
            .identify_if_valid(&call.credentials().await?)
            .await?
        else {
            return Ok(false);
        };
        Ok(homeserver
            .account(Actor::Service, caller.user())
            .await?
            .is_some_and(|account| account.suspended))
    }

    /// The caller, if appeals are on and they are suspended.
    async fn appellant(&self, call: &mut Call) -> Result<Option<String>> {
        if !self.settings().appeals {
            return Ok(None);
        }
        let homeserver = &self.context.homeserver;
        let caller = homeserver.authenticate(&call.credentials().await?).await?;
        let account = homeserver.account(Actor::Service, caller.user()).await?;
        Ok(account
            .filter(|account| account.suspended)
            .map(|account| account.name))
    }

    /// Synapse lets a suspended user schedule events, and one could fire during a lift.
    pub async fn guard_delayed_event(&self, call: &mut Call) -> Result<()> {
        let appeals = self.settings().appeals;
        if appeals && call.has_argument(DELAY).await? && self.appellant(call).await?.is_some() {
            return Err(Error::refused(
                StatusCode::FORBIDDEN,
                "M_USER_SUSPENDED",
                "You cannot schedule events while suspended.",
            ));
        }
        Ok(())
    }

    /// Forwards a message to a known notice room.
    pub async fn send(&self, mut call: Call, pass: Option<Pass>) -> Result<Response> {
        let Some(user) = self.appellant(&mut call).await? else {
            return self.context.homeserver.forward(call.into_request()).await;
        };
        // Read first, so that a slow client cannot stretch the lift.
        call.body().await?;
        drop(pass);
        self.decided("appeal");
        self.gate.forward_lifted(&user, call).await
    }

    /// Forwards a join to a known notice room. A client that gets an error joins again.
    pub async fn join(
        &self,
        room: &RoomId,
        is_by_id: bool,
        mut call: Call,
        pass: Option<Pass>,
    ) -> Result<Response> {
        let credentials = call.credentials().await?;
        // Synapse resolves an alias again, and its server may then name any other room.
        let response = if is_by_id {
            self.send(call, pass).await?
        } else {
            self.context.homeserver.forward(call.into_request()).await?
        };
        if response.status().is_success() {
            self.tag(room, &credentials).await?;
        }
        Ok(response)
    }
}
