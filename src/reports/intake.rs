//! Reports from the existing `/report` endpoints, and the limits that all reports share.

use std::time::Duration;

use ruma_common::RoomId;

use super::{
    Report, Reports,
    audience::{MAX_MODERATORS, room_moderators_for},
    evidence::SeenEvent,
    mixin::{Kind, Mixin, shorten},
    room::AcceptedReport,
};
use crate::{
    endpoint::Subject,
    homeserver::{Call, Credentials, unless_service_is_refused},
    matrix::{Error, HOUR_MS, Result, StateEvent, digest, names::MEMBER, now_ms},
    wire::Response,
};

/// `None` where there is nothing that this reporter may have a room made for.
fn mixin_for(
    subject: &Subject,
    room: Option<&RoomId>,
    event: Option<&SeenEvent>,
    reason: String,
) -> Option<Mixin> {
    let (kind, entity) = match subject {
        Subject::User(user) => (Kind::User, user.as_str()),
        Subject::Room => (Kind::Room, room?.as_str()),
        Subject::Event(event) => (Kind::Event, event.as_str()),
    };
    let mut mixin = Mixin {
        kind,
        entity: entity.to_owned(),
        reason,
        room_id: None,
        sender: None,
    };
    if kind == Kind::Event {
        mixin.room_id = Some(room?.to_owned());
        mixin.sender = Some(event?.sender.clone());
    }
    kind.accepts(entity).then_some(mixin)
}

impl Reports {
    /// Forwards a report and, if Synapse takes it, has its room made. The client learns nothing of
    /// that second part.
    pub async fn report(
        &self,
        subject: &Subject,
        room: Option<&RoomId>,
        mut call: Call,
    ) -> Result<Response> {
        let homeserver = &self.context.homeserver;
        self.context.store.check_reachable()?;
        let credentials = call.credentials().await?;
        let reporter = homeserver.identify(&credentials).await?;
        let reason = shorten(&call.text("reason").await?.unwrap_or_default());
        let reply = homeserver.exchange(call).await?;
        if !reply.status().is_success() {
            return Ok(reply.unedited());
        }
        let event = match (subject, room) {
            (Subject::Event(event), Some(room)) => {
                self.event_seen_by(&credentials, room, event).await?
            }
            _ => None,
        };
        let Some(mixin) = mixin_for(subject, room, event.as_ref(), reason) else {
            return Ok(reply.unedited());
        };
        let mut moderators = self.server_moderators();
        if self.settings().room_moderators {
            let state = self
                .reported_state(&mixin, reporter.user(), &credentials)
                .await?;
            moderators.extend(room_moderators_for(&mixin, &state));
            moderators = self.without_chosen_peers(moderators, reporter.user(), &mixin, &state);
        }
        match self.accept(reporter.user(), mixin, event, moderators).await {
            Err(Error::Refused(refusal)) => {
                tracing::warn!(reporter = reporter.user(), %refusal, "a report stays with Synapse alone")
            }
            outcome => drop(outcome?),
        }
        Ok(reply.unedited())
    }

    /// An event, if the caller can see it. Synapse's 200 to a report does not show that they can.
    pub(super) async fn event_seen_by(
        &self,
        caller: &Credentials,
        room: &RoomId,
        event: &str,
    ) -> Result<Option<SeenEvent>> {
        let reply = self
            .context
            .homeserver
            .visible_event(caller, room, event)
            .await?;
        Ok(reply.and_then(|reply| SeenEvent::parse(&reply)))
    }

    /// Enqueues the job that makes a room, unless this report has one, and returns the report's ID.
    pub(super) async fn accept(
        &self,
        reporter: &str,
        mixin: Mixin,
        event: Option<SeenEvent>,
        mut moderators: Vec<String>,
    ) -> Result<String> {
        let service = unless_service_is_refused(self.context.homeserver.service_account().await)?;
        let mut seen = std::collections::HashSet::from([reporter.to_owned()]);
        seen.extend(service.map(|service| service.user().to_owned()));
        moderators.retain(|user| mixin.accused() != Some(user) && seen.insert(user.clone()));
        moderators.truncate(MAX_MODERATORS);
        moderators.sort();

        // A new reason or a new audience makes a new report.
        let parts = [reporter, mixin.kind.name(), &mixin.entity, &mixin.reason]
            .into_iter()
            .chain(moderators.iter().map(String::as_str));
        let first_id = format!("report-{}", digest(parts));
        // So does a repeat of one that is closed, or whose room is gone or has been left.
        let mut id = first_id.clone();
        let mut number = 1;
        while let Some(earlier) = self.reports.get(&id).await? {
            let is_in_hand = earlier.closure.is_none()
                && (!earlier.is_ready
                    || unless_service_is_refused(self.can_reporter_enter(&earlier).await)?
                        != Some(false));
            if is_in_hand {
                self.count_decision("repeated");
                return Ok(id);
            }
            number += 1;
            id = format!("{first_id}-{number}");
        }
        self.count_against_limit(reporter, &id).await?;
        self.save_evidence(&id, &mixin.reason, event).await?;
        self.enqueue_room(
            &id,
            &AcceptedReport {
                reporter: reporter.to_owned(),
                mixin,
                moderators,
            },
        )
        .await?;
        Ok(id)
    }

    /// Whether the report still has its room, and the reporter is joined or invited there.
    async fn can_reporter_enter(&self, report: &Report) -> Result<bool> {
        let Some(room) = self.usable_room(report).await? else {
            return Ok(false);
        };
        let state = self.context.homeserver.state(room, Some(MEMBER)).await?;
        let mut members = StateEvent::members(&state, &["join", "invite"]);
        Ok(members.any(|member| member.state_key == report.reporter))
    }

    /// Counts a report towards its reporter's hourly limit, once, or refuses it.
    async fn count_against_limit(&self, reporter: &str, id: &str) -> Result<()> {
        let limit = self.settings().rooms_per_hour;
        let now = now_ms();
        let is_counted = |recent: &[(i64, String)]| recent.iter().any(|(_, other)| other == id);
        let add_if_allowed = |recent: Option<Vec<(i64, String)>>| {
            let mut recent = recent.unwrap_or_default();
            recent.retain(|(time, _)| now - time < HOUR_MS);
            if recent.len() < limit && !is_counted(&recent) {
                recent.push((now, id.to_owned()));
            }
            Some(recent)
        };
        let recent = self.quotas.update(reporter, add_if_allowed).await?;
        let recent = recent.unwrap_or_default();
        if is_counted(&recent) {
            return Ok(());
        }
        self.count_decision("over_limit");
        let wait = recent
            .first()
            .map_or(0, |(oldest, _)| oldest + HOUR_MS - now);
        Err(Error::rate_limited(
            "You have sent too many reports in the last hour.",
            Duration::from_millis(wait.unsigned_abs()),
        ))
    }
}
