//! Clears away the rooms of closed reports, as durable jobs. The members are removed first, and the
//! room is purged a week later: after a purge, a client that was offline would never hear that it
//! had left, and would keep a dead room.

use std::{sync::Arc, time::Duration};

use ruma_common::RoomId;
use serde::{Deserialize, Serialize};

use super::{Delivery, Entry, Report, Reports, record::RoomState};
use crate::{
    homeserver::Purge,
    matrix::{DAY_MS, Error, Result, StateEvent, names::MEMBER, now_ms},
    store::Job,
};

/// The kind of its jobs in the store.
pub const JOB_KIND: &str = "report_cleanup";
const PURGE_DELAY_MS: i64 = 7 * DAY_MS;
const POLL: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
struct Cleanup {
    report: String,
    goal: RoomState,
}

/// The state that a report's room should have reached by `now`.
fn due_state(report: &Report, keep_ms: i64, now: i64) -> RoomState {
    match &report.closure {
        Some(closure) if closure.delivery == Delivery::Pending => RoomState::InUse,
        Some(closure) if now - closure.at >= keep_ms + PURGE_DELAY_MS => RoomState::Purged,
        Some(closure) if now - closure.at >= keep_ms => RoomState::Emptied,
        _ => RoomState::InUse,
    }
}

impl Reports {
    /// Enqueues a job for each report whose time has come.
    pub(super) async fn enqueue_cleanups(&self) -> Result<()> {
        let open_or_purged = [r#""closure":null"#, r#""room_state":"purged""#];
        let mut after = String::new();
        while let Some((entries, last)) = self.next_without(&open_or_purged, &after).await? {
            self.enqueue_due(&entries).await?;
            after = last;
        }
        Ok(())
    }

    async fn enqueue_due(&self, entries: &[Entry]) -> Result<()> {
        let keep_ms = self.settings().keep_closed_days as i64 * DAY_MS;
        for Entry { id, report } in entries {
            let goal = due_state(report, keep_ms, now_ms());
            if report.room().is_some() && report.room_state < goal {
                let step = if goal == RoomState::Purged {
                    "purge"
                } else {
                    "empty"
                };
                let job = Cleanup {
                    report: id.clone(),
                    goal,
                };
                self.context
                    .store
                    .enqueue(
                        JOB_KIND,
                        &report.name_in_round(&format!("{step}-{id}")),
                        &job,
                    )
                    .await?;
            }
        }
        Ok(())
    }

    /// Runs these jobs for as long as the process lives. Synapse runs five purges at once, and one
    /// at a time leaves the rest to admins' deletions.
    pub(super) fn start_cleanup_jobs(self: &Arc<Self>) {
        let reports = self.clone();
        self.context
            .store
            .work(JOB_KIND, 1, move |job: Job<Cleanup>| {
                let reports = reports.clone();
                async move { reports.clean_up(&job.payload).await }
            });
    }

    async fn clean_up(&self, job: &Cleanup) -> Result<()> {
        let entry = self.find(&job.report).await?;
        let keep_ms = self.settings().keep_closed_days as i64 * DAY_MS;
        // It may have been opened again since the job was stored.
        let is_due =
            entry.report.reopened == 0 || due_state(&entry.report, keep_ms, now_ms()) >= job.goal;
        let Some(room) = entry.report.room().filter(|_| is_due) else {
            return Ok(());
        };
        self.remove_members(room).await?;
        if job.goal == RoomState::Purged {
            let service = self.context.homeserver.service_account().await?;
            self.audit(service.user(), "report.purge", &entry).await?;
            self.purge(room).await?;
            self.own_rooms.update(room.as_str(), |_| None).await?;
        }
        let advance = |report: &mut Report| report.room_state = report.room_state.max(job.goal);
        self.change(&job.report, advance).await.map(drop)
    }

    async fn remove_members(&self, room: &RoomId) -> Result<()> {
        let homeserver = &self.context.homeserver;
        let service = homeserver.service_account().await?;
        let state = homeserver.state(room, Some(MEMBER)).await?;
        let members: Vec<_> = StateEvent::members(&state, &["join", "invite"]).collect();
        for member in members {
            if member.state_key == service.user() {
                continue;
            }
            match homeserver
                .kick_from_report_room(room, &member.state_key, "This report is closed.")
                .await
            {
                // Before room version 12, moderators are the service account's equals.
                Err(error) if error.is_final() => {}
                outcome => outcome?,
            }
        }
        Ok(())
    }

    async fn purge(&self, room: &RoomId) -> Result<()> {
        let homeserver = &self.context.homeserver;
        if !homeserver.knows_room(room).await? {
            return Ok(());
        }
        let task = homeserver.start_purge(room, true).await?;
        loop {
            let state = homeserver.purge_status(&task).await?.state;
            match state {
                Purge::Running => tokio::time::sleep(POLL).await,
                Purge::Complete => return Ok(()),
                Purge::Failed => {
                    return Err(Error::Upstream(
                        "Synapse could not purge a report room".into(),
                    ));
                }
            }
        }
    }
}
