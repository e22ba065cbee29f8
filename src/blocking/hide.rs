//! Takes closed rooms out of replies that span rooms. A user's own leave still gets through.

use serde_json::Value;

use super::Blocking;
use crate::{
    json::Json,
    matrix::{Result, names::MEMBER},
    pipeline::{Inspection, SearchedReply},
    rewrite::{Edits, Room, Section, Shape},
};

/// The membership that an event gives `user`, if it gives them one.
fn membership(event: Json, user: &str) -> Option<String> {
    let is_theirs = event.text("type")? == MEMBER && event.text("state_key")? == user;
    event
        .get("content")?
        .text("membership")
        .filter(|_| is_theirs)
        .map(Into::into)
}

fn is_out(membership: Option<String>) -> bool {
    matches!(membership.as_deref(), Some("leave" | "ban"))
}

/// The lists of events in a room's entry, in either sync API. Account data is the user's own.
fn event_lists(room: Json<'_>) -> impl Iterator<Item = Json<'_>> {
    let lists = room
        .members()
        .filter(|(key, _)| key != "account_data" && key != "heroes");
    lists.filter_map(|(_, value)| {
        if value.is_array() {
            Some(value)
        } else {
            value.get("events")
        }
    })
}

/// Whether a room's entry in a sync tells the user that they have left it or been banned.
fn shows_departure(room: &Room<Json>, user: &str) -> bool {
    let latest = |key| {
        room.json
            .get(key)?
            .items()
            .filter_map(|event| membership(event, user))
            .last()
    };
    room.section == Section::Left
        || room.section == Section::Sliding
            && is_out(latest("timeline").or_else(|| latest("required_state")))
}

impl Blocking {
    /// Takes the closed rooms out of a reply. The room that the request named stays, because the
    /// guard has already let the caller see it.
    pub(super) async fn hide_closed_rooms(
        &self,
        reply: &SearchedReply<'_>,
        edits: &mut Edits,
    ) -> Result<()> {
        let Inspection { shape, viewer, .. } = reply.inspection;
        let allowed = reply.inspection.room().map(|room| room.as_str());
        let is_hidden = |room: &str| Some(room) != allowed && self.is_closed(room);

        let mut withheld = Vec::new();
        for room in &reply.found.rooms {
            if !is_hidden(room.id.as_str()) {
                continue;
            }
            self.context.metrics.decision("blocking", "hidden");
            if !shape.is_sync() || room.section == Section::Other {
                edits.remove(room.json);
                continue;
            }
            let caller = self
                .context
                .homeserver
                .identify(&viewer.credentials)
                .await?;
            if shows_departure(room, caller.user()) {
                self.keep_only_departure(room, caller.user(), edits);
            } else {
                edits.remove(room.json);
                withheld.push(&*room.id);
            }
        }
        if shape.is_sync() {
            return self.note_withheld(viewer, reply.body, &withheld).await;
        }

        let is_for_user = reply.inspection.is_for_client && viewer.credentials.has_token();
        for item in reply.found.events.iter().chain(&reply.found.summaries) {
            let Some(room) = item.room.as_ref().filter(|room| is_hidden(room.as_str())) else {
                continue;
            };
            if item.listed {
                edits.remove(item.json);
            } else if matches!(shape, Shape::Event | Shape::Summary) {
                return Err(if is_for_user {
                    self.refusal_with_reason(room.as_str())
                } else {
                    self.refusal()
                });
            }
        }
        Ok(())
    }

    /// Empties a room's entry of all but the user's own leave or ban.
    fn keep_only_departure(&self, room: &Room<Json>, user: &str, edits: &mut Edits) {
        for event in event_lists(room.json).flat_map(Json::items) {
            if !is_out(membership(event, user)) {
                edits.remove(event);
            } else if let Some(reason) = self.reason_for_removal(room.id.as_str(), event) {
                let reason = Value::from(reason).to_string();
                edits.merge(event, &["content"], &[("reason", reason)]);
            }
        }
        for detail in room
            .json
            .pick(["name", "avatar", "heroes"])
            .into_iter()
            .flatten()
        {
            edits.remove(detail);
        }
    }

    /// The reason to add to a leave that Synapse has made for a running deletion. It gives none itself.
    fn reason_for_removal(&self, room: &str, leave: Json) -> Option<String> {
        let deletion = self.running_deletion(room)?;
        let sent_at = leave.get("origin_server_ts")?.to_value().as_i64()?;
        if sent_at < deletion.started_at || leave.path(&["content", "reason"]).is_some() {
            return None;
        }
        self.reason_for_users(room)
    }
}
