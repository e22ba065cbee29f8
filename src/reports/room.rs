//! Makes a report's room, as a durable job.

use std::sync::Arc;

use ruma_common::RoomId;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Report, Reports, mixin::Mixin, summary::summary};
use crate::{
    homeserver::Creation,
    matrix::{DAY_MS, Power, Result, names::REPORT_TYPE, now_ms},
    store::Job,
};

/// The kind of its jobs in the store.
pub const JOB_KIND: &str = "report_room";
/// How long a moderator who cannot be invited is tried again.
const RETRY_INVITES_MS: i64 = 7 * DAY_MS;

/// The job's payload: a report that is to get a room.
#[derive(Serialize, Deserialize)]
pub struct AcceptedReport {
    pub reporter: String,
    pub mixin: Mixin,
    pub moderators: Vec<String>,
}

fn creation_request(
    accepted: &AcceptedReport,
    service: &str,
    room_version: &str,
    room_type: &str,
) -> Value {
    let mut users: Value = accepted
        .moderators
        .iter()
        .map(|moderator| (moderator.clone(), json!(100)))
        .collect();
    users[&accepted.reporter] = json!(-1);
    if !Power::creators_are_unlimited_in(room_version) {
        users[service] = json!(100);
    }
    // At 0 the reporter can answer, and so can a moderator who is invited later. All else takes 50.
    let levels = json!({
        "users": users, "users_default": 0, "events": {}, "events_default": 0,
        "state_default": 50, "invite": 50, "kick": 50, "ban": 50, "redact": 50,
    });
    json!({
        "preset": "private_chat",
        "room_version": room_version,
        "name": format!("Report: {}", accepted.mixin.kind.name()),
        "creation_content": { "type": room_type, accepted.mixin.kind.key(): accepted.mixin.to_json(&accepted.reporter) },
        "power_level_content_override": levels,
        "initial_state": [{ "type": "m.room.guest_access", "state_key": "", "content": { "guest_access": "forbidden" } }],
    })
}

impl Reports {
    /// Stores the job, unless it exists.
    pub(super) async fn enqueue_room(&self, id: &str, accepted: &AcceptedReport) -> Result<()> {
        if self.context.store.enqueue(JOB_KIND, id, accepted).await? {
            self.count_decision("accepted");
        }
        Ok(())
    }

    /// Runs these jobs for as long as the process lives.
    pub fn start_room_jobs(self: &Arc<Self>) {
        let reports = self.clone();
        self.context
            .store
            .work(JOB_KIND, 16, move |job: Job<AcceptedReport>| {
                let reports = reports.clone();
                async move { reports.make_room_and_invite(&job).await }
            });
    }

    async fn make_room_and_invite(&self, job: &Job<AcceptedReport>) -> Result<()> {
        let AcceptedReport {
            reporter,
            mixin,
            moderators,
        } = &job.payload;
        let mut report = self.reports.get(&job.id).await?.unwrap_or_else(|| Report {
            reporter: reporter.clone(),
            kind: mixin.kind,
            entity: mixin.entity.clone(),
            moderators: moderators.clone(),
            created_at: job.created_at,
            creation: Creation::NotTried,
            is_ready: false,
        });
        if !report.is_ready {
            self.make_room(job, &mut report).await?;
        }
        let Some(room) = report.creation.room() else {
            return Ok(());
        };
        // Side by side, so that a server which does not answer holds up nobody else's invite.
        let invites: Vec<_> = moderators
            .iter()
            .map(|moderator| self.invite(room, moderator, job.created_at))
            .collect();
        futures_util::future::join_all(invites)
            .await
            .into_iter()
            .collect()
    }

    async fn make_room(&self, job: &Job<AcceptedReport>, report: &mut Report) -> Result<()> {
        let (homeserver, accepted) = (&self.context.homeserver, &job.payload);
        let (service, version) = tokio::try_join!(
            homeserver.service_account(),
            homeserver.default_room_version()
        )?;
        let room_type = REPORT_TYPE.written(self.settings().stable_names);
        let request = creation_request(accepted, service.user(), &version, room_type);

        let earlier = report.creation.clone();
        if earlier.room().is_none() {
            report.creation = Creation::TriedAt(now_ms());
            self.reports.put(&job.id, report).await?;
        }
        // After a broadcast the service account is in a room for each user.
        let is_known = |room: &RoomId| self.context.room_roles.is_official(room);
        let room = homeserver
            .create_room_once(&job.id, request, &earlier, is_known)
            .await?;
        report.creation = Creation::Made(room.clone());
        self.reports.put(&job.id, report).await?;
        self.own_rooms.settle(room.as_str(), job.id.clone()).await?;

        homeserver
            .send_opening_message(
                &room,
                &summary(&accepted.mixin, &accepted.reporter),
                earlier.room().is_some(),
            )
            .await?;
        match homeserver.bring_in(&room, &accepted.reporter).await {
            // A suspended reporter cannot be joined, and keeps the invite.
            Err(error) if error.is_final() => {
                tracing::info!(reporter = accepted.reporter, %error, "a reporter has not joined their report")
            }
            outcome => outcome?,
        }
        self.context
            .store
            .audit(&accepted.reporter, "report.create", room.as_str())
            .await?;
        report.is_ready = true;
        self.reports.put(&job.id, report).await
    }

    async fn invite(&self, room: &RoomId, moderator: &str, accepted_at: i64) -> Result<()> {
        match self
            .context
            .homeserver
            .invite_once(room, moderator, false)
            .await
        {
            Err(error) if error.is_final() || now_ms() - accepted_at > RETRY_INVITES_MS => {
                tracing::error!(room = room.as_str(), moderator, %error, "a moderator cannot be invited to a report");
                self.count_decision("invite_failed");
                Ok(())
            }
            outcome => outcome,
        }
    }
}
