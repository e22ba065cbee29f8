//! Takes closed rooms out of replies that span rooms. A user's own leave still gets through.

use super::Blocking;
use crate::{
    homeserver::Viewer,
    json::Json,
    matrix::{Result, names::MEMBER},
    rewrite::{Edits, Found, Room, Section, Shape},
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
    /// For a reply to a request that named a room, the guard has spoken: `allowed` is that room.
    pub async fn edit(
        &self,
        found: &Found<'_>,
        reply: &[u8],
        shape: Shape,
        allowed: Option<&str>,
        viewer: &Viewer,
        edits: &mut Edits,
    ) -> Result<()> {
        let is_hidden = |room: &str| Some(room) != allowed && self.is_closed(room);
        let is_sync = matches!(shape, Shape::Sync | Shape::SlidingSync);

        let mut withheld = Vec::new();
        for room in found
            .rooms
            .iter()
            .filter(|room| is_hidden(room.id.as_str()))
        {
            self.context.metrics.decision("blocking", "hidden");
            if !is_sync || room.section == Section::Other {
                edits.remove(room.json);
                continue;
            }
            let caller = self
                .context
                .homeserver
                .identify(&viewer.credentials)
                .await?;
            if shows_departure(room, caller.user()) {
                let others = event_lists(room.json)
                    .flat_map(Json::items)
                    .filter(|event| !is_out(membership(*event, caller.user())));
                others
                    .chain(
                        room.json
                            .pick(["name", "avatar", "heroes"])
                            .into_iter()
                            .flatten(),
                    )
                    .for_each(|it| edits.remove(it));
            } else {
                edits.remove(room.json);
                withheld.push(&*room.id);
            }
        }
        if is_sync {
            return self.note_withheld(viewer, reply, &withheld).await;
        }

        for item in found.events.iter().chain(&found.summaries).filter(|item| {
            item.room
                .as_ref()
                .is_some_and(|room| is_hidden(room.as_str()))
        }) {
            if item.listed {
                edits.remove(item.json);
            } else if matches!(shape, Shape::Event | Shape::Summary) {
                return Err(self.refusal());
            }
        }
        Ok(())
    }
}
