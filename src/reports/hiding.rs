//! Leaves suspicious report rooms out of their recipients' syncs, under `reports.hide_suspicious`.
//! Later syncs do not show the create event again, so the rooms are remembered.

use ruma_common::RoomId;

use super::Reports;
use crate::{
    homeserver::Viewer,
    matrix::Result,
    rewrite::{Edits, Found, Section},
};

impl Reports {
    /// Hides a room from the viewer from now on. Without the store, that holds for this process.
    pub(super) async fn hide(&self, room: &RoomId, viewer: &Viewer) -> Result<()> {
        let caller = self
            .context
            .homeserver
            .identify(&viewer.credentials)
            .await?;
        let key = room.as_str();
        let add_caller = |users: Option<Vec<String>>| {
            let mut users = users.unwrap_or_default();
            users.retain(|user| user != caller.user());
            users.push(caller.user().to_owned());
            Some(users)
        };
        if self.hidden.update(key, add_caller).await.is_err() {
            let known = self.hidden.get(key).map(|users| users.to_vec());
            self.hidden.assume(key, add_caller(known));
        }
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
                && let Some(users) = self.hidden.get(room.id.as_str())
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
