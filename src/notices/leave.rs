//! Who may leave a room that has a leave rule.

use http::StatusCode;
use ruma_common::RoomId;

use super::Notices;
use crate::{
    homeserver::{Actor, Credentials},
    matrix::{Error, Power, Result, StateEvent, names::LEAVE_RULES, now_ms},
};

/// The event types of the leave rule.
pub(super) const RULE_TYPES: [&str; 2] = [LEAVE_RULES.stable, LEAVE_RULES.unstable];

/// The event that holds the leave rule. Of the two names, the later event wins.
pub(super) fn rule_event(state: &[StateEvent]) -> Option<&StateEvent> {
    let events = RULE_TYPES
        .into_iter()
        .filter_map(|kind| StateEvent::find(state, kind));
    events.max_by_key(|event| event.origin_server_ts)
}

/// `Some(true)` for `allow` and `Some(false)` for `deny`.
pub fn leave_rule(state: &[StateEvent]) -> Option<bool> {
    match rule_event(state)?.content["leave_rule"].as_str()? {
        "allow" => Some(true),
        "deny" => Some(false),
        _ => None,
    }
}

/// Whether the user has the power to set the leave rule.
pub(super) fn can_change_rule(power: &Power, user: &str) -> bool {
    RULE_TYPES
        .iter()
        .any(|kind| power.can_set_state(user, kind))
}

/// The joined members who could let others go.
pub(super) fn members_who_can_release(state: &[StateEvent]) -> Vec<&str> {
    let power = Power::of(state);
    let joined = StateEvent::members(state, &["join"]).map(|member| member.state_key.as_str());
    joined
        .filter(|user| can_change_rule(&power, user))
        .collect()
}

fn may_leave(state: &[StateEvent], user: &str, is_notice: bool) -> bool {
    // One who is out already can only be forgetting the room.
    let is_inside =
        StateEvent::members(state, &["join", "invite"]).any(|member| member.state_key == user);
    leave_rule(state).unwrap_or(!is_notice)
        || !is_inside
        || can_change_rule(&Power::of(state), user)
        || members_who_can_release(state).is_empty()
}

impl Notices {
    /// Whether `guards_leaving` would say no without asking Synapse.
    pub(super) fn is_known_to_be_free_to_leave(&self, room: &RoomId) -> bool {
        self.ordinary.contains_key(room) && !self.settings().leave_rules_everywhere
    }

    /// Whether leaving this room needs a look at its rule.
    pub async fn guards_leaving(&self, room: &RoomId, caller: &Credentials) -> Result<bool> {
        let (homeserver, caller) = (&self.context.homeserver, Actor::Caller(caller));
        if self.is_genuine(room, caller).await? {
            return Ok(true);
        }
        let everywhere = self.settings().leave_rules_everywhere;
        Ok(everywhere
            && leave_rule(&homeserver.state_for(caller, room, &RULE_TYPES).await?) == Some(false))
    }

    /// When the room was released, if it is now. A release can stand in the room's state or in the
    /// store, and a later rule in the state replaces one in the store.
    pub(super) fn released_since(&self, room: &RoomId, state: &[StateEvent]) -> Option<i64> {
        let rule_set_at = rule_event(state).map(|event| event.origin_server_ts);
        if leave_rule(state) == Some(true) {
            return rule_set_at;
        }
        let released_at = self.rooms.get(room.as_str())?.released_at?;
        let is_in_force = released_at <= now_ms() && rule_set_at.is_none_or(|at| at < released_at);
        is_in_force.then_some(released_at)
    }

    /// The state is read afresh each time, so a change of the rule holds from that instant.
    pub async fn guard_leave(&self, room: &RoomId, user: &str, caller: &Credentials) -> Result<()> {
        let state = self
            .context
            .homeserver
            .whole_state_for(caller, room)
            .await?;
        let release = self.released_since(room, state.as_deref().unwrap_or_default());
        if release.is_some() {
            return Ok(());
        }
        let Some(state) = state else {
            let cause =
                "Synapse refuses the service account, and an invitee cannot read the leave rule";
            return Err(Error::Upstream(cause.into()));
        };
        let is_notice = self.is_genuine(room, Actor::Caller(caller)).await?;
        if may_leave(&state, user, is_notice) {
            return Ok(());
        }
        self.count_decision("leave_refused");
        let message = "You cannot leave this room until its sender allows it.";
        Err(Error::refused(
            StatusCode::FORBIDDEN,
            "M_CANNOT_LEAVE_SERVER_NOTICE_ROOM",
            message,
        ))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::matrix::names::{CREATE, MEMBER, POWER_LEVELS};

    fn room(rules: &[(&str, &str)], sender: &str, recipient: &str) -> Vec<StateEvent> {
        let event = |kind, key, content| StateEvent::example(kind, key, "@sender:a", content);
        let mut state = vec![
            event(CREATE, "", json!({ "room_version": "12" })),
            event(POWER_LEVELS, "", json!({ "state_default": 100 })),
            event(MEMBER, "@sender:a", json!({ "membership": sender })),
            event(MEMBER, "@user:a", json!({ "membership": recipient })),
        ];
        for (time, (kind, rule)) in (1..).zip(rules) {
            state.push(StateEvent {
                origin_server_ts: time,
                ..event(kind, "", json!({ "leave_rule": rule }))
            });
        }
        state
    }

    #[test]
    fn who_may_leave() {
        let [stable, unstable] = RULE_TYPES;
        for (case, state, user, is_notice, expected) in [
            ("no rule", room(&[], "join", "join"), "@user:a", true, false),
            (
                "invited",
                room(&[], "join", "invite"),
                "@user:a",
                true,
                false,
            ),
            (
                "allowed",
                room(&[(stable, "allow")], "join", "join"),
                "@user:a",
                true,
                true,
            ),
            (
                "unknown rule",
                room(&[(stable, "maybe")], "join", "join"),
                "@user:a",
                true,
                false,
            ),
            (
                "denied later",
                room(&[(unstable, "allow"), (stable, "deny")], "join", "join"),
                "@user:a",
                true,
                false,
            ),
            (
                "allowed later",
                room(&[(unstable, "deny"), (stable, "allow")], "join", "join"),
                "@user:a",
                true,
                true,
            ),
            (
                "the sender",
                room(&[], "join", "join"),
                "@sender:a",
                true,
                true,
            ),
            (
                "no releaser left",
                room(&[], "leave", "join"),
                "@user:a",
                true,
                true,
            ),
            ("kicked", room(&[], "join", "leave"), "@user:a", true, true),
            (
                "ordinary",
                room(&[], "join", "join"),
                "@user:a",
                false,
                true,
            ),
            (
                "ordinary, denied",
                room(&[(stable, "deny")], "join", "join"),
                "@user:a",
                false,
                false,
            ),
        ] {
            assert_eq!(may_leave(&state, user, is_notice), expected, "{case}");
        }
    }
}
