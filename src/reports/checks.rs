//! The proposal's three consistency checks, as a pure function of what is known about a room.
//! `incoming` gathers the facts, and shows the finding to the client.

use serde_json::{Value, json};

use super::mixin::Mixin;
use crate::matrix::{
    Power, StateEvent,
    names::{CREATE, POWER_LEVELS},
    server_of,
};

/// The result of the checks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finding {
    Passed,
    /// Nothing is wrong, and the reported event's sender could not be compared.
    Unverified,
    Suspicious(&'static str),
}

impl Finding {
    /// What a client is shown. A report that has passed shows nothing.
    pub fn to_json(self) -> Option<Value> {
        match self {
            Self::Passed => None,
            Self::Unverified => Some(
                json!({ "status": "unverified", "reason": "The reported event's sender could not be verified." }),
            ),
            Self::Suspicious(reason) => Some(json!({ "status": "suspicious", "reason": reason })),
        }
    }
}

/// What is known about a report room, as one user sees it.
pub struct Facts<'a> {
    /// The report room's create event and, if known, its power levels.
    pub state: &'a [StateEvent],
    pub viewer: &'a str,
    /// Whether the viewer is a report moderator of this server, or of the reported room.
    pub viewer_is_moderator: bool,
    /// The reported event's sender, if the viewer can see the event.
    pub real_sender: Option<&'a str>,
}

/// The room's creator, unless that names a user of its own server for whom it acts.
fn reporter<'a>(create: &'a StateEvent, mixin: &Mixin) -> &'a str {
    let named = create.content[mixin.kind.key()]["reporter"].as_str();
    named
        .filter(|user| server_of(user) == server_of(&create.sender))
        .unwrap_or(&create.sender)
}

/// Runs the checks, and gives the first that fails.
pub fn check(facts: &Facts) -> Finding {
    let Some(create) = StateEvent::find(facts.state, CREATE) else {
        return Finding::Suspicious("The room's create event cannot be read.");
    };
    let mixin = match Mixin::of(&create.content) {
        Ok(mixin) => mixin,
        Err(reason) => return Finding::Suspicious(reason),
    };
    let reporter = reporter(create, &mixin);
    let power = Power::of(facts.state);
    // Levels that a moderator has set may give the reporter a voice: that is how they are answered.
    let levels = StateEvent::find(facts.state, POWER_LEVELS);
    let are_original =
        levels.is_some_and(|levels| levels.sender == create.sender || levels.sender == reporter);
    if power.level(reporter) == i64::MAX || are_original && power.can_do_anything(reporter) {
        return Finding::Suspicious("The reporter has the power to send events.");
    }
    if let (Some(claimed), Some(real)) = (&mixin.sender, facts.real_sender)
        && claimed != real
    {
        return Finding::Suspicious("The reported event has another sender than the report says.");
    }
    if !facts.viewer_is_moderator && facts.viewer != reporter {
        return Finding::Suspicious("You are not a report moderator for this subject.");
    }
    if mixin.sender.is_some() && facts.real_sender.is_none() {
        Finding::Unverified
    } else {
        Finding::Passed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn room(version: &str, named: Option<&str>, levels: Option<(&str, i64)>) -> Vec<StateEvent> {
        let mixin = json!({ "entity": "$e", "reason": "", "room_id": "!r:b", "sender": "@accused:b", "reporter": named });
        let create = StateEvent::example(
            CREATE,
            "",
            "@creator:b",
            json!({ "room_version": version, "m.report.event": mixin }),
        );
        let levels = levels.map(|(sender, level)| {
            StateEvent::example(
                POWER_LEVELS,
                "",
                sender,
                json!({ "users": { named.unwrap_or("@creator:b"): level } }),
            )
        });
        [create].into_iter().chain(levels).collect()
    }

    #[test]
    fn each_check_fails_alone() {
        let (named, accused) = (Some("@reporter:b"), Some("@accused:b"));
        for (case, state, viewer_is_moderator, real_sender, expected) in [
            (
                "consistent",
                room("12", named, Some(("@creator:b", -1))),
                true,
                accused,
                "Passed",
            ),
            ("an invite", room("11", None, None), true, accused, "Passed"),
            (
                "answered",
                room("12", named, Some(("@mod:a", 0))),
                true,
                accused,
                "Passed",
            ),
            (
                "event unseen",
                room("12", named, None),
                true,
                None,
                "Unverified",
            ),
            (
                "reporter speaks",
                room("11", None, Some(("@creator:b", 0))),
                true,
                accused,
                "power",
            ),
            (
                "reporter is creator",
                room("12", None, None),
                true,
                accused,
                "power",
            ),
            (
                "reporter of another server",
                room("12", Some("@x:c"), None),
                true,
                accused,
                "power",
            ),
            (
                "wrong sender",
                room("12", named, None),
                true,
                Some("@other:b"),
                "another sender",
            ),
            (
                "not a moderator",
                room("12", named, None),
                false,
                accused,
                "not a report moderator",
            ),
        ] {
            let finding = check(&Facts {
                state: &state,
                viewer: "@mod:a",
                viewer_is_moderator,
                real_sender,
            });
            assert!(
                format!("{finding:?}").contains(expected),
                "{case}: {finding:?}"
            );
        }
    }
}
