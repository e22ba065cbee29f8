//! Who in a notice room is a recipient. Only recipients may appeal, and only their rooms are tagged.
//!
//! The user for whom a notice was made is its recipient. So is anyone who was invited later and
//! given no power. The sender and the staff are not.

use std::sync::Arc;

use ruma_common::RoomId;

use super::{Notices, leave::can_change_rule};
use crate::matrix::{
    Power, Result, StateEvent,
    names::{CREATE, MEMBER, POWER_LEVELS},
};

/// Whether the user has no more power than a member whom the power levels do not name.
pub(super) fn is_plain_member(power: &Power, user: &str) -> bool {
    power.level(user) <= power.level("") && !can_change_rule(power, user)
}

impl Notices {
    /// The power levels of a notice room, which can be some seconds old.
    pub(super) async fn cached_power(&self, room: &RoomId) -> Result<Arc<Power>> {
        let homeserver = &self.context.homeserver;
        let lookup = async {
            let state = homeserver.state_of(room, &[CREATE, POWER_LEVELS]).await?;
            Ok(Arc::new(Power::of(&state)))
        };
        self.powers.get_or(room, lookup).await
    }

    /// The user's membership of the room now, if they have ever had one.
    pub(super) async fn membership(&self, room: &RoomId, user: &str) -> Result<Option<String>> {
        let members = self.context.homeserver.state(room, Some(MEMBER)).await?;
        let member = members.iter().find(|member| member.state_key == user);
        Ok(member.and_then(StateEvent::membership).map(str::to_owned))
    }

    /// Whether this known notice has had recipients, and none is in it or invited any more.
    pub async fn have_recipients_left(&self, room: &RoomId) -> Result<bool> {
        let record = self.record(room.as_str()).unwrap_or_default();
        let homeserver = &self.context.homeserver;
        let state = homeserver
            .state_of(room, &[CREATE, POWER_LEVELS, MEMBER])
            .await?;
        let power = Power::of(&state);
        let is_recipient = |member: &StateEvent| {
            let user = member.state_key.as_str();
            let is_named = record.recipient.as_deref() == Some(user);
            user != record.sender && (is_named || is_plain_member(&power, user))
        };
        let is_any_inside = StateEvent::members(&state, &["join", "invite"]).any(is_recipient);
        let has_any_left = StateEvent::members(&state, &["leave", "ban"]).any(is_recipient);
        Ok(has_any_left && !is_any_inside)
    }

    /// Whether the user is a recipient of this known notice.
    pub async fn is_recipient(&self, room: &RoomId, user: &str) -> Result<bool> {
        let Some(record) = self.rooms.get(room.as_str()) else {
            return Ok(false);
        };
        if record.sender == user {
            return Ok(false);
        }
        if record.recipient.as_deref() == Some(user) {
            return Ok(true);
        }
        if !is_plain_member(&*self.cached_power(room).await?, user) {
            return Ok(false);
        }
        let homeserver = &self.context.homeserver;
        let state = homeserver
            .state_of(room, &[CREATE, POWER_LEVELS, MEMBER])
            .await?;
        let mut members = StateEvent::members(&state, &["join", "invite"]);
        let is_member = members.any(|member| member.state_key == user);
        Ok(is_member && is_plain_member(&Power::of(&state), user))
    }
}
