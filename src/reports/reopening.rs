//! Opens a closed report again. The caller decides who may.

use super::{Entry, Report, Reports, closing::message_to, record::RoomState};
use crate::matrix::{Error, Result};

const MESSAGE: &str = "The moderators have opened your report again.";

impl Reports {
    /// Puts a closed report back among the open ones. It returns the report, and whether its
    /// reporter has been told.
    pub async fn reopen(&self, entry: &Entry, actor: &str) -> Result<(Entry, bool)> {
        if entry.report.closure.is_none() {
            return Err(Error::invalid("This report is already open."));
        }
        self.audit(actor, "report.reopen", entry).await?;
        let reopen = |report: &mut Report| {
            if report.reopened == entry.report.reopened {
                report.reopened += 1;
                report.closure = None;
                if report.room_state == RoomState::Emptied {
                    report.room_state = RoomState::InUse;
                }
            }
        };
        let report = self.change(&entry.id, reopen).await?;
        let was_emptied = entry.report.room_state == RoomState::Emptied;
        let telling = self.tell_of_reopening(&report, was_emptied).await;
        let is_told = telling.unwrap_or_else(|error| {
            tracing::warn!(%error, "a reporter is not told that their report is open again");
            false
        });
        if let Err(error) = self.invite_moderators(&entry.id, &report).await {
            tracing::warn!(%error, "not every moderator is invited to a report that is open again");
        }
        let id = entry.id.clone();
        Ok((Entry { id, report }, is_told))
    }

    async fn tell_of_reopening(&self, report: &Report, was_emptied: bool) -> Result<bool> {
        let Some(room) = self.usable_room(report).await? else {
            return Ok(false);
        };
        let homeserver = &self.context.homeserver;
        if was_emptied {
            homeserver.bring_in(room, &report.reporter).await?;
        }
        let transaction = report.name_in_round("reopened");
        let content = message_to(&report.reporter, MESSAGE);
        let is_sent = self
            .send_unless_refused(room, &transaction, &content)
            .await?;
        Ok(is_sent
            && homeserver
                .known_members(room)
                .await?
                .contains(&report.reporter))
    }
}
