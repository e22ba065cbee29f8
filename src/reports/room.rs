//! Makes a report's room, as a durable job.

use std::{sync::Arc, time::Duration};

use ruma_common::{OwnedRoomId, RoomId};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{
    Report, Reports, is_refusal_of_content,
    mixin::{Kind, Mixin},
    record::RoomState,
    summary::{Summary, message_without_details, one_line},
};
use crate::{
    homeserver::{Actor, Creation},
    matrix::{
        Power, Result,
        names::{CREATE, POWER_LEVELS, REPORT_TYPE},
        now_ms, server_of,
    },
    store::Job,
};

/// The kind of its jobs in the store.
pub const JOB_KIND: &str = "report_room";
/// Synapse keeps back the state of a room that it has only partly joined.
const MAX_WAIT_FOR_STATE: Duration = Duration::from_secs(10);
const MAX_LABEL_BYTES: usize = 255;

/// The job's payload: a report that is to get a room.
#[derive(Serialize, Deserialize)]
pub struct AcceptedReport {
    pub reporter: String,
    pub mixin: Mixin,
    pub moderators: Vec<String>,
}

/// The body of the `createRoom` call, without the name and the create event's content.
fn creation_request(report: &Report, service: &str, room_version: &str) -> Value {
    let mut users = json!({});
    for moderator in &report.moderators {
        users[moderator] = json!(100);
    }
    users[&report.reporter] = json!(-1);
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
        let mut report = match self.reports.get(&job.id).await? {
            Some(report) => report,
            None => self.store_new_report(job).await?,
        };
        if !report.is_ready {
            report = self.make_room(&job.id, &job.payload.mixin, report).await?;
        }
        self.invite_moderators(&job.id, &report).await
    }

    /// Decides who is invited. That is done here so that no reply to the reporter can depend on it.
    async fn store_new_report(&self, job: &Job<AcceptedReport>) -> Result<Report> {
        let AcceptedReport {
            reporter,
            mixin,
            moderators,
        } = &job.payload;
        let account = self
            .context
            .homeserver
            .account(Actor::Service, reporter)
            .await?;
        let mut report = Report {
            reporter: reporter.clone(),
            kind: mixin.kind,
            entity: mixin.entity.clone(),
            moderators: Vec::new(),
            created_at: job.created_at,
            creation: Creation::NotTried,
            is_ready: false,
            sender: mixin.sender.clone(),
            seen_in: mixin.room_id.clone(),
            is_indexed: true,
            room_label: None,
            parties: None,
            shadow_banned: account.is_some_and(|account| account.shadow_banned),
            failure: None,
            joined: false,
            answered: false,
            redacted_at: None,
            closure: None,
            reopened: 0,
            room_state: RoomState::InUse,
        };
        report.parties = Some(self.parties_to(&report).await?);
        report.moderators = self.willing_moderators(moderators, &report).await?;
        if report.moderators.is_empty() {
            tracing::warn!(
                report = job.id,
                "every moderator is a party to a report, so it waits for an admin"
            );
            self.count_decision("no_moderator");
        }
        self.add_to_index(&report).await?;
        self.reports.put(&job.id, &report).await?;
        Ok(report)
    }

    /// Makes the room, with its summary and its reporter, and returns the report as it then is.
    async fn make_room(&self, id: &str, mixin: &Mixin, report: Report) -> Result<Report> {
        let homeserver = &self.context.homeserver;
        let reporter = report.reporter.as_str();
        let room_label = self.room_label_for(mixin, reporter).await?;
        let other_reports = if self.may_be_about_reporter(mixin, reporter).await {
            None
        } else {
            Some(self.count_others(reporter, mixin.subject()).await?)
        };
        let summary = Summary {
            mixin,
            reporter,
            room_label: room_label.as_deref(),
            other_reports,
            server: server_of(reporter),
        };
        let room = match self.create_room(id, &report, &summary).await {
            Err(error) if is_refusal_of_content(&error) => {
                tracing::error!(report = id, %error, "a report gets no room, and is in `astrocyte report list` alone");
                self.count_decision("room_refused");
                let give_up = |report: &mut Report| {
                    report.failure = Some(error.to_string());
                    report.is_ready = true;
                };
                return self.change(id, give_up).await;
            }
            outcome => outcome?,
        };
        let note_room = |report: &mut Report| {
            report.creation = Creation::Made(room.clone());
            if report.closure.is_none() {
                let label = room_label.as_deref();
                report.room_label = label.map(|label| one_line(label, MAX_LABEL_BYTES));
            }
        };
        self.change(id, note_room).await?;
        self.own_rooms.settle(room.as_str(), id.to_owned()).await?;

        let may_exist = report.creation.room().is_some();
        for content in [summary.message(), message_without_details()] {
            match homeserver
                .send_opening_message(&room, &content, may_exist)
                .await
            {
                Ok(()) => break,
                Err(error) if is_refusal_of_content(&error) => {
                    tracing::warn!(room = room.as_str(), %error, "a report's summary was refused");
                }
                Err(error) => return Err(error),
            }
        }
        self.stop_being_ignored_by(reporter).await;
        match homeserver.bring_in(&room, reporter).await {
            // A suspended reporter cannot be joined, and keeps the invite.
            Err(error) if error.is_final() => {
                tracing::info!(reporter, %error, "a reporter has not joined their report")
            }
            outcome => outcome?,
        }
        self.context
            .store
            .audit(reporter, "report.create", room.as_str())
            .await?;
        self.change(id, |report| report.is_ready = true).await
    }

    /// Whether the reporter is the accused, or can ban in the room that they report. They must not
    /// learn of other reports. Where Synapse does not say who can ban, the answer is yes.
    async fn may_be_about_reporter(&self, mixin: &Mixin, reporter: &str) -> bool {
        let (Kind::Room, Some(room)) = (mixin.kind, mixin.room()) else {
            return mixin.accused() == Some(reporter);
        };
        let kinds = [CREATE, POWER_LEVELS];
        let lookup = self.context.homeserver.state_of(&room, &kinds);
        match tokio::time::timeout(MAX_WAIT_FOR_STATE, lookup).await {
            Ok(Ok(state)) => Power::of(&state).can_ban(reporter),
            _ => true,
        }
    }

    /// The reported room's alias or name, if the reporter is in it. An outsider learns neither.
    async fn room_label_for(&self, mixin: &Mixin, reporter: &str) -> Result<Option<String>> {
        let homeserver = &self.context.homeserver;
        let Some(room) = mixin.room() else {
            return Ok(None);
        };
        let members = match homeserver.known_members(&room).await {
            Err(error) if error.is_final() => return Ok(None),
            outcome => outcome?,
        };
        if !members.iter().any(|member| member == reporter) {
            return Ok(None);
        }
        let names = homeserver.room_names(&room).await?;
        Ok(names.alias.or(names.name))
    }

    /// Creates the room, or finds the one that an earlier attempt created.
    async fn create_room(
        &self,
        id: &str,
        report: &Report,
        summary: &Summary<'_>,
    ) -> Result<OwnedRoomId> {
        if let Some(room) = report.creation.room() {
            return Ok(room.to_owned());
        }
        let homeserver = &self.context.homeserver;
        let service = homeserver.service_account().await?;
        let version = homeserver.default_room_version().await?;
        let room_type = REPORT_TYPE.written(self.settings().naming);
        let mixin = summary.mixin;
        let mut request = creation_request(report, service.user(), &version);
        request["name"] = summary.room_name().into();
        request["creation_content"] =
            json!({ "type": room_type, mixin.kind.key(): mixin.to_json(&report.reporter) });

        self.change(id, |report| report.creation = Creation::TriedAt(now_ms()))
            .await?;
        // After a broadcast the service account is in a room for each user.
        let is_known = |room: &RoomId| self.context.room_roles.is_official(room);
        match homeserver
            .create_room_once(id, request.clone(), &report.creation, is_known)
            .await
        {
            Err(error) if is_refusal_of_content(&error) => {}
            outcome => return outcome,
        }
        // A report often quotes the very words that a spam checker looks for.
        request["name"] = format!("Report: {}", mixin.kind.name()).into();
        request["creation_content"][mixin.kind.key()]["reason"] = "".into();
        homeserver
            .create_room_once(id, request, &Creation::NotTried, is_known)
            .await
    }
}
