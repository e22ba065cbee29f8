//! Suppression's edits to a reply: the marker, the counts, the notification list and the push rule.

use super::Suppression;
use crate::{
    homeserver::Viewer,
    matrix::names::MARKER,
    rewrite::{Edits, Found, Section},
};

impl Suppression {
    /// Never fails: where a lookup does, the notification goes through.
    pub async fn edit(&self, found: &Found<'_>, viewer: &Viewer, edits: &mut Edits) {
        for event in found
            .account_data
            .iter()
            .filter(|event| event.text("type").is_some_and(|kind| kind == "m.push_rules"))
        {
            if let Some(overrides) = event.path(&["content", "global", "override"]) {
                self.insert_rule(overrides, edits);
            }
        }

        let mut judged = Vec::new();
        // Stripped state is another server's word, and notifies nobody.
        for event in found.events.iter().filter(|event| event.brought_by.is_none()) {
            if let Some(room) = &event.room {
                judged.extend(self.verdict_on(room, event.json).await.map(|verdict| (event, verdict)));
            }
        }
        let counted: Vec<_> = found
            .rooms
            .iter()
            .filter(|room| {
                matches!(room.section, Section::Joined | Section::Sliding)
                    && self.concerns_room(room.id.as_str())
            })
            .collect();
        if judged.is_empty() && counted.is_empty() {
            return;
        }
        let Ok(caller) = self.context.homeserver.identify(&viewer.credentials).await else {
            return;
        };

        judged.retain(|(_, verdict)| verdict.silences(caller.user()));
        let marker = MARKER.written(self.context.config().suppression.stable_names);
        for (event, _) in &judged {
            edits.merge(event.json, &["unsigned"], &[(marker, "false")]);
            self.decided("marked");
        }
        let marked: foldhash::HashSet<_> = judged.iter().map(|(event, _)| event.json.place().start).collect();
        for entry in found.rooms.iter().filter(|room| room.section == Section::Notification) {
            if entry.json.get("event").is_some_and(|event| marked.contains(&event.place().start)) {
                edits.remove(entry.json);
            }
        }
        let with_marks: foldhash::HashSet<_> =
            judged.iter().filter_map(|(event, _)| event.room.as_deref()).collect();
        if let Err(error) = self.correct_counts(&counted, &with_marks, &caller, viewer, edits).await {
            tracing::warn!(%error, "unread counts are left as Synapse gave them");
            self.decided("lookup_failed");
        }
    }
}
