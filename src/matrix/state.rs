//! State events, and the power that they give.

use serde_json::Value;

use super::names::{CREATE, MEMBER, POWER_LEVELS};
use crate::json::Json;

/// The parts of a state event that the sidecar reads.
#[derive(Clone, Debug)]
pub struct StateEvent {
    pub kind: String,
    pub state_key: String,
    pub sender: String,
    pub content: Value,
    pub origin_server_ts: i64,
}

impl StateEvent {
    /// Never fails: users write the content, and must not be able to make their event vanish.
    pub fn of(event: Json) -> Self {
        let [kind, state_key, sender, content, time] =
            event.pick(["type", "state_key", "sender", "content", "origin_server_ts"]);
        let [kind, state_key, sender] = [kind, state_key, sender]
            .map(|text| text.and_then(Json::as_str).unwrap_or_default().into_owned());
        Self {
            kind,
            state_key,
            sender,
            content: content.map(Json::to_value).unwrap_or_default(),
            origin_server_ts: time.and_then(Json::decode).unwrap_or(0),
        }
    }

    /// The event of this type whose state key is empty.
    pub fn find<'a>(state: &'a [Self], kind: &str) -> Option<&'a Self> {
        state
            .iter()
            .find(|event| event.kind == kind && event.state_key.is_empty())
    }

    /// The member events with one of these memberships.
    pub fn members<'a>(
        state: &'a [Self],
        memberships: &'a [&str],
    ) -> impl Iterator<Item = &'a Self> {
        state.iter().filter(|event| {
            event
                .membership()
                .is_some_and(|it| memberships.contains(&it))
        })
    }

    /// The membership that a member event gives.
    pub fn membership(&self) -> Option<&str> {
        self.content["membership"]
            .as_str()
            .filter(|_| self.kind == MEMBER)
    }

    /// The version that a create event gives its room.
    pub fn room_version(&self) -> &str {
        self.content["room_version"].as_str().unwrap_or("1")
    }
}

/// Who may do what in a room.
#[derive(Clone, Debug, Default)]
pub struct Power {
    levels: Option<Value>,
    creators: Vec<String>,
    creators_unlimited: bool,
}

impl Power {
    /// Reads it from a room's create event and power levels.
    pub fn of(state: &[StateEvent]) -> Self {
        let levels = StateEvent::find(state, POWER_LEVELS).map(|event| event.content.clone());
        let Some(create) = StateEvent::find(state, CREATE) else {
            return Self {
                levels,
                ..Self::default()
            };
        };
        let creators_unlimited = Self::creators_are_unlimited_in(create.room_version());
        let others = create.content["additional_creators"]
            .as_array()
            .filter(|_| creators_unlimited);
        let others = others
            .into_iter()
            .flatten()
            .filter_map(Value::as_str)
            .map(str::to_owned);
        let creators = others.chain([create.sender.clone()]).collect();
        Self {
            levels,
            creators,
            creators_unlimited,
        }
    }

    /// Whether creators outrank every power level, as they do from version 12.
    pub fn creators_are_unlimited_in(room_version: &str) -> bool {
        room_version.parse::<u32>().map_or_else(
            |_| room_version.contains("hydra") || room_version.ends_with(".12"),
            |version| version >= 12,
        )
    }

    fn number(&self, path: &[&str]) -> Option<i64> {
        let value = path
            .iter()
            .try_fold(self.levels.as_ref()?, |value, key| value.get(key))?;
        // Rooms before version 10 may hold levels as strings.
        value
            .as_i64()
            .or_else(|| value.as_str()?.trim().parse().ok())
    }

    /// The user's power level.
    pub fn level(&self, user: &str) -> i64 {
        let is_creator = self.creators.iter().any(|creator| creator == user);
        match (is_creator, self.creators_unlimited, &self.levels) {
            (true, true, _) => i64::MAX,
            (true, false, None) => 100,
            _ => self
                .number(&["users", user])
                .or(self.number(&["users_default"]))
                .unwrap_or(0),
        }
    }

    /// Whether the user may ban.
    pub fn can_ban(&self, user: &str) -> bool {
        self.level(user) >= self.number(&["ban"]).unwrap_or(50)
    }

    /// Whether the user's `@room` notifies everyone.
    pub fn can_notify_room(&self, user: &str) -> bool {
        self.level(user) >= self.number(&["notifications", "room"]).unwrap_or(50)
    }

    /// The creators, and the users who have a level of their own.
    pub fn listed_users(&self) -> impl Iterator<Item = &str> {
        let listed = self
            .levels
            .iter()
            .filter_map(|levels| levels["users"].as_object())
            .flatten();
        self.creators
            .iter()
            .chain(listed.map(|(user, _)| user))
            .map(String::as_str)
    }

    /// Whether the user may send events of this type.
    pub fn can_send(&self, user: &str, kind: &str) -> bool {
        self.level(user)
            >= self
                .number(&["events", kind])
                .or(self.number(&["events_default"]))
                .unwrap_or(0)
    }

    /// Whether the user may set state of this type.
    pub fn can_set_state(&self, user: &str, kind: &str) -> bool {
        self.level(user)
            >= self
                .number(&["events", kind])
                .unwrap_or(self.state_default())
    }

    fn state_default(&self) -> i64 {
        self.number(&["state_default"])
            .unwrap_or(if self.levels.is_some() { 50 } else { 0 })
    }

    /// Whether there is any event, state or invite that the user may send.
    pub fn can_do_anything(&self, user: &str) -> bool {
        let listed = self
            .levels
            .iter()
            .filter_map(|levels| levels["events"].as_object())
            .flatten();
        let needed = listed
            .filter_map(|(kind, _)| self.number(&["events", kind]))
            .chain(["events_default", "invite"].map(|key| self.number(&[key]).unwrap_or(0)))
            .fold(self.state_default(), i64::min);
        self.level(user) >= needed
    }
}

#[cfg(test)]
impl StateEvent {
    /// An event for a test.
    pub fn example(kind: &str, state_key: &str, sender: &str, content: Value) -> Self {
        Self {
            kind: kind.into(),
            state_key: state_key.into(),
            sender: sender.into(),
            content,
            origin_server_ts: 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn levels_follow_the_room_version() {
        for (version, user, level) in [
            ("12", "@creator:a", i64::MAX),
            ("12", "@second:a", i64::MAX),
            ("11", "@creator:a", 7),
            ("11", "@second:a", 7),
            ("5", "@text:a", 60),
        ] {
            let create = json!({ "room_version": version, "additional_creators": ["@second:a"] });
            let levels = json!({ "users": { "@text:a": "60" }, "users_default": 7 });
            let state = [
                StateEvent::example(CREATE, "", "@creator:a", create),
                StateEvent::example(POWER_LEVELS, "", "@creator:a", levels),
            ];
            assert_eq!(
                Power::of(&state).level(user),
                level,
                "{user} in version {version}"
            );
        }
    }
}
