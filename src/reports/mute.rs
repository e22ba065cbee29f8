//! Keeps a reporter from speaking through their own member event, which no power level forbids.
//!
//! A request that would put text there is refused, or loses the text. Synapse itself copies a
//! user's profile into all their rooms, so the profile is also taken out of what clients are shown.

use std::{collections::HashSet, sync::Arc};

use ruma_common::RoomId;

use super::Reports;
use crate::{
    endpoint::{Action, Endpoint, own_membership},
    json::Json,
    matrix::{
        Error, Power, Result,
        names::{CREATE, MEMBER, MESSAGE, POWER_LEVELS},
    },
    pipeline::ClientRequest,
    rewrite::{Edits, Found},
};

/// Where a room's entry in either kind of sync has its events.
const EVENT_LISTS: [&[&str]; 6] = [
    &["timeline", "events"],
    &["state", "events"],
    &["state_after", "events"],
    &["org.matrix.msc4222.state_after", "events"],
    &["timeline"],
    &["required_state"],
];

/// The display name and avatar in a member event, and in the one that it replaces.
fn profile_in(event: Json<'_>) -> Vec<Json<'_>> {
    let contents = [
        event.get("content"),
        event.get("prev_content"),
        event.path(&["unsigned", "prev_content"]),
    ];
    let mut values = Vec::new();
    for content in contents.into_iter().flatten() {
        values.extend(
            content
                .pick(["displayname", "avatar_url"])
                .into_iter()
                .flatten(),
        );
    }
    values
}

impl Reports {
    /// Whether a request may change its caller's member event in a report room.
    pub(super) fn may_set_own_membership(&self, endpoint: &Endpoint) -> bool {
        let is_about_members = match &endpoint.action {
            Action::Join | Action::Leave | Action::Expel => true,
            Action::SetState { kind, .. } => kind == MEMBER,
            _ => false,
        };
        if !is_about_members || self.own_rooms.is_empty() {
            return false;
        }
        // An alias is resolved only later, and anyone can give a room one.
        let room = endpoint.room.as_ref();
        room.is_some_and(|room| !room.is_room_id() || self.own_rooms.contains(room.as_str()))
    }

    async fn reporter_in(&self, room: &RoomId) -> Result<Arc<str>> {
        let lookup = async {
            let entry = self.find(room.as_str()).await?;
            Ok(Arc::from(entry.report.reporter))
        };
        self.reporters.get_or(room.as_str(), lookup).await
    }

    /// Lets a mute reporter join and leave, with no words of their own.
    pub(super) async fn guard_member_event(&self, request: &mut ClientRequest<'_>) -> Result<()> {
        let ClientRequest {
            endpoint,
            call,
            room,
            ..
        } = request;
        let Some(room) = room.as_deref().filter(|room| self.is_own_room(room)) else {
            return Ok(());
        };
        if !self.may_set_own_membership(endpoint) {
            return Ok(());
        }
        let homeserver = &self.context.homeserver;
        let credentials = call.credentials().await?;
        let caller = homeserver.identify(&credentials).await?;
        if *self.reporter_in(room).await? != *caller.user() {
            return Ok(());
        }
        let state = homeserver.state_of(room, &[CREATE, POWER_LEVELS]).await?;
        if Power::of(&state).can_send(caller.user(), MESSAGE) {
            return Ok(());
        }

        let mut body = call.object().await?;
        let has_more = body.keys().any(|key| key != "membership");
        if matches!(endpoint.action, Action::SetState { .. }) && has_more {
            let membership = own_membership(&endpoint.action, caller.user(), call).await?;
            if membership.as_deref() == Some("join") {
                return Err(Error::forbidden(
                    "You can write in this report once a moderator allows it.",
                ));
            }
        }
        // Synapse copies much of these bodies into the member event.
        let needed = match endpoint.action {
            Action::Expel => Some("user_id"),
            Action::SetState { .. } => Some("membership"),
            _ => None,
        };
        body.retain(|key, _| Some(key.as_str()) == needed);
        call.set_body(serde_json::Value::from(body).to_string());
        Ok(())
    }

    /// Shows each reporter in their report's room by their user ID alone.
    pub(super) async fn remove_reporters_profiles(&self, found: &Found<'_>, edits: &mut Edits) {
        let mut events: Vec<(&RoomId, Json)> = Vec::new();
        for event in &found.events {
            if let Some(room) = event.room.as_deref().filter(|room| self.is_own_room(room)) {
                events.push((room, event.json));
            }
        }
        for room in &found.rooms {
            if self.is_own_room(&room.id) {
                for list in EVENT_LISTS.iter().filter_map(|path| room.json.path(path)) {
                    events.extend(list.items().map(|event| (&*room.id, event)));
                }
            }
        }
        let mut seen = HashSet::new();
        for (room, event) in events {
            let profile = profile_in(event);
            if profile.is_empty() || !seen.insert(event.span()) {
                continue;
            }
            // A store that is away must not fail a sync.
            let Ok(reporter) = self.reporter_in(room).await else {
                return;
            };
            if event
                .text("state_key")
                .is_some_and(|user| *user == *reporter)
            {
                for value in profile {
                    edits.remove(value);
                }
            }
        }
    }
}
