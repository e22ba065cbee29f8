//! `POST /createRoom` as the proposal has clients make it. Synapse cannot run that call, so it is
//! checked here and becomes an ordinary report. Nothing else in it reaches the room.

use std::time::Duration;

use ruma_common::UserId;
use serde_json::{Map, Value, json};

use super::{
    Reports,
    audience::{MAX_MODERATORS, room_moderators_for},
    mixin::Mixin,
};
use crate::{
    homeserver::{Actor, Call},
    matrix::{
        Error, Result,
        names::{POWER_LEVELS, is_report_type},
    },
    wire::{self, Response},
};

/// How long the client waits for its room. The same call again picks the wait up.
const MAX_WAIT: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(100);

/// Whether the body of a `createRoom` call asks for a report room.
pub fn is_report_request(request: &Map<String, Value>) -> bool {
    request
        .get("creation_content")
        .and_then(|content| content["type"].as_str())
        .is_some_and(is_report_type)
}

/// The invitees, once the request has been found to ask for no more than a report room has.
fn invitees(request: &Value, reporter: &str) -> Result<Vec<String>, &'static str> {
    let list = |key| match &request[key] {
        Value::Null => Ok(&[][..]),
        value => value
            .as_array()
            .map(Vec::as_slice)
            .ok_or("`invite`, `invite_3pid` and `initial_state` must be lists."),
    };
    let users = list("invite")?.iter().map(|user| {
        user.as_str()
            .filter(|user| UserId::parse(user).is_ok())
            .map(str::to_owned)
    });
    let users: Vec<_> = users
        .collect::<Option<_>>()
        .ok_or("`invite` must list user IDs.")?;
    if users.len() > MAX_MODERATORS || !list("invite_3pid")?.is_empty() {
        return Err("A report can invite up to 50 moderators, by user ID.");
    }
    let state = list("initial_state")?;
    let is_public = request["visibility"] == "public"
        || request["preset"] == "public_chat"
        || !request["room_alias_name"].is_null();
    if is_public
        || state.iter().any(|event| event["type"] != POWER_LEVELS)
        || !request["creation_content"]["additional_creators"].is_null()
    {
        return Err("A report room is private, and takes no state but its power levels.");
    }
    let in_state = state.iter().map(|event| &event["content"]);
    for levels in in_state.chain(request.get("power_level_content_override")) {
        if !are_levels_as_proposed(levels, reporter, &users) {
            return Err(
                "The power levels must list the reporter at -1, each invited moderator at 100, and nobody else.",
            );
        }
    }
    Ok(users)
}

fn are_levels_as_proposed(levels: &Value, reporter: &str, invitees: &[String]) -> bool {
    let mut expected = json!({});
    for invitee in invitees {
        expected[invitee] = json!(100);
    }
    expected[reporter] = json!(-1);
    levels["users"] == expected
}

impl Reports {
    /// Serves a request for which `is_report_request` holds.
    pub async fn create(&self, mut call: Call, request: Map<String, Value>) -> Result<Response> {
        let homeserver = &self.context.homeserver;
        let credentials = call.credentials().await?;
        let reporter = homeserver.authenticate(&credentials).await?;
        // The service account does for nobody what Synapse would refuse them. A shadow-banned user
        // gets a room like anyone else, and nobody is invited to it.
        let account = homeserver.account(Actor::Service, reporter.user()).await?;
        if reporter.is_guest || account.is_some_and(|account| account.suspended) {
            return Err(Error::forbidden("This account cannot create rooms."));
        }
        let request = Value::from(request);
        let mixin = Mixin::of(&request["creation_content"]).map_err(Error::invalid)?;
        let moderators = invitees(&request, reporter.user()).map_err(Error::invalid)?;
        let mut event = None;
        if let (Some(claimed), Some(room)) = (&mixin.sender, &mixin.room_id) {
            let Some(seen) = self
                .event_seen_by(&credentials, room, &mixin.entity)
                .await?
            else {
                return Err(Error::not_found(
                    "The event does not exist, or you cannot see it.",
                ));
            };
            if seen.sender != *claimed {
                return Err(Error::invalid("The report's sender is not the event's."));
            }
            event = Some(seen);
        }

        let state = self
            .reported_state(&mixin, reporter.user(), &credentials)
            .await?;
        let known = [
            self.server_moderators(),
            room_moderators_for(&mixin, &state),
        ]
        .concat();
        for user in moderators.iter().filter(|user| !known.contains(user)) {
            if !self.moderates_for_subject(user, &mixin, &state).await? {
                self.count_decision("invitee_refused");
                return Err(Error::forbidden(format!(
                    "{user} is not a report moderator for this subject."
                )));
            }
        }
        if matches!(&moderators[..], [only] if mixin.accused() == Some(only)) {
            return Err(Error::forbidden(
                "The accused cannot be invited. Invite nobody, and the report goes to this server's staff.",
            ));
        }
        let mut moderators = self.without_chosen_peers(moderators, reporter.user(), &mixin, &state);
        if moderators.is_empty() {
            moderators = self.server_moderators();
        }

        let id = self
            .accept(reporter.user(), mixin, event, moderators)
            .await?;
        let deadline = tokio::time::Instant::now() + MAX_WAIT;
        while tokio::time::Instant::now() < deadline {
            if let Some(report) = self
                .reports
                .get(&id)
                .await?
                .filter(|report| report.is_ready)
            {
                let Some(room) = report.room() else {
                    return Err(Error::forbidden(
                        "The server has refused to make a room for this report.",
                    ));
                };
                return Ok(wire::ok(&json!({ "room_id": room })));
            }
            tokio::time::sleep(POLL).await;
        }
        Err(Error::rate_limited(
            "The report is accepted, and its room is still being made.",
            Duration::from_secs(5),
        ))
    }
}
