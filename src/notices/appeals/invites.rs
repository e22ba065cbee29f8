//! Keeps invites apart from their invitee's lift.
//!
//! With `auto_accept_invites`, Synapse joins an invited user to the room unless they are suspended.
//! So an invite waits for the lift to end, and the next lift waits for the invite. One that gets in
//! all the same, as by going round the sidecar, is undone when the lift ends.

use std::time::Duration;

use ruma_common::RoomId;

use super::gate::{Affected, WriteInFlight};
use crate::{
    endpoint::{Action, InviteRoute},
    homeserver::{Call, Credentials},
    json::Json,
    matrix::{Error, Result},
    notices::Notices,
};

/// Synapse decides whether to accept an invite just after it has answered, maybe on a worker that
/// hears of changes late. This much time is kept between an invite and a lift.
const MARGIN: Duration = Duration::from_millis(750);

/// Keeps the invitees' lifts from starting, until a moment after it is dropped.
pub struct InviteInFlight(Option<WriteInFlight>);

impl Drop for InviteInFlight {
    fn drop(&mut self) {
        let write = self.0.take();
        tokio::spawn(async move {
            tokio::time::sleep(MARGIN).await;
            drop(write);
        });
    }
}

/// The users whom a request invites. A body that Synapse will refuse names nobody.
async fn invitees(action: &Action, call: &mut Call) -> Result<Vec<String>> {
    let route = InviteRoute::of(action, call.uri().path());
    let Some(route) = route.filter(|it| it.is_of_client() || *it == InviteRoute::Federation) else {
        return Ok(Vec::new());
    };
    let body = call.body().await?;
    let Ok(body) = Json::parse(&body) else {
        return Ok(Vec::new());
    };
    let mut users = route.named_users(body);
    users.retain(|user| user.starts_with('@'));
    Ok(users)
}

impl Notices {
    /// Holds a request while someone whom it invites has a lift. Other requests give `None`.
    pub(in crate::notices) async fn hold_invite(
        &self,
        action: &Action,
        call: &mut Call,
    ) -> Result<Option<InviteInFlight>> {
        let users = invitees(action, call).await?;
        if users.is_empty() {
            return Ok(None);
        }
        // A client without a valid token is refused at once, since a delay would tell of the suspension.
        if *action != Action::FederationInvite && self.gate.has_lifts() {
            let credentials = call.credentials().await?;
            self.context.homeserver.authenticate(&credentials).await?;
        }
        let write = self.gate.admit(Affected::Invitees(users.clone())).await?;
        let pause = users.iter().map(|user| self.margin_left(user)).max();
        if let Some(pause) = pause.filter(|pause| !pause.is_zero()) {
            tokio::time::sleep(pause).await;
        }
        Ok(Some(InviteInFlight(Some(write))))
    }

    /// How much of `MARGIN` has yet to go by since the user's last lift ended.
    fn margin_left(&self, user: &str) -> Duration {
        if !self.gate.recent_lifts.contains(user) {
            return Duration::ZERO;
        }
        // When another replica's lift ended is not known here.
        if self.context.store.has_replicas() {
            return MARGIN;
        }
        match self.gate.lift_ends.get(user) {
            Some(end) => MARGIN.saturating_sub(end.elapsed()),
            None => Duration::ZERO,
        }
    }

    /// Takes the user out of each room, other than a notice, that they were not in `before` a lift.
    pub(super) async fn undo_joins(
        &self,
        user: &str,
        credentials: &Credentials,
        before: &[String],
    ) -> Result<()> {
        let homeserver = &self.context.homeserver;
        let before: foldhash::HashSet<_> = before.iter().collect();
        for room in homeserver.rooms_joined_by(user).await? {
            if before.contains(&room) {
                continue;
            }
            let room = RoomId::parse(room).map_err(|_| Error::unusable_room())?;
            if !self.is_known_notice(&room) {
                self.count_decision("join_undone");
                homeserver.leave_room(credentials, &room).await?;
            }
        }
        Ok(())
    }
}
