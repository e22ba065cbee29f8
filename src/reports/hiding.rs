//! Leaves suspicious report rooms out of their recipients' syncs, under `reports.hide_suspicious`.
//! Later syncs do not show the create event again, so the rooms are remembered.

use std::borrow::Cow;

use ruma_common::RoomId;

use super::Reports;
use crate::{
    homeserver::Viewer,
    matrix::{Result, digest},
    rewrite::{Edits, Found, Section},
};

/// PostgreSQL cannot index much longer keys, and another server's room ID can have any length.
const MAX_KEY_BYTES: usize = 1000;

/// The key of a room's record: its ID, or a digest of one that is too long.
fn key_of(room: &str) -> Cow<'_, str> {
    if room.len() <= MAX_KEY_BYTES {
        room.into()
    } else {
        digest([room]).into()
    }
}

impl Reports {
    /// Whether any user has this room hidden.
    pub(super) fn is_hidden_from_anyone(&self, room: &str) -> bool {
        !self.hidden.is_empty() && self.hidden.contains(&key_of(room))
    }

    /// Hides a room from the viewer from now on. Without the store, that holds for this process.
    pub(super) async fn hide(&self, room: &RoomId, viewer: &Viewer) -> Result<()> {
        let caller = self
            .context
            .homeserver
            .identify(&viewer.credentials)
            .await?;
        let key = &*key_of(room.as_str());
        let add_caller = move |users: Option<Vec<String>>| {
            let mut users = users.unwrap_or_default();
            users.retain(|user| user != caller.user());
            users.push(caller.user().to_owned());
            Some(users)
        };
        self.hidden.update_or_assume(key, add_caller).await;
        Ok(())
    }

    /// Removes the rooms that are hidden from the viewer. Their leaving is still shown.
    pub(super) async fn remove_hidden_rooms(
        &self,
        found: &Found<'_>,
        viewer: &Viewer,
        edits: &mut Edits,
    ) -> Result<()> {
        for room in &found.rooms {
            if room.section != Section::Left
                && let Some(users) = self.hidden.get(&key_of(room.id.as_str()))
            {
                let caller = self
                    .context
                    .homeserver
                    .identify(&viewer.credentials)
                    .await?;
                if users.iter().any(|user| user == caller.user()) {
                    edits.remove(room.json);
                }
            }
        }
        Ok(())
    }
}
