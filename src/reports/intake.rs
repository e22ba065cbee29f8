//! Reports from the existing `/report` endpoints, and the limits that all reports share.

use std::time::Duration;

use ruma_common::RoomId;

use super::{
    Reports,
    audience::{MAX_MODERATORS, room_moderators},
    mixin::{Kind, Mixin, shorten},
    room::AcceptedReport,
};
use crate::{
    endpoint::Subject,
    homeserver::{Call, Credentials},
    json::Json,
    matrix::{Error, HOUR_MS, Result, digest, now_ms},
    wire::Response,
};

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
        if reply.status().is_success()
            && let Some(mixin) = self.mixin_for(subject, room, reason, &credentials).await?
        {
            let mut moderators = self.server_moderators();
            let include_rooms = self.settings().room_moderators;
            if include_rooms {
                moderators.extend(room_moderators(
                    &self.state_for(&mixin, reporter.user()).await?,
                ));
            }
            match self.accept(reporter.user(), mixin, moderators).await {
                Err(Error::Refused(refusal)) => {
                    tracing::warn!(reporter = reporter.user(), %refusal, "a report stays with Synapse alone")
                }
                outcome => drop(outcome?),
            }
        }
        Ok(reply.unedited())
    }

    /// `None` where there is nothing that this reporter may have a room made for.
    async fn mixin_for(
        &self,
        subject: &Subject,
        room: Option<&RoomId>,
        reason: String,
        reporter: &Credentials,
    ) -> Result<Option<Mixin>> {
        let plain = |kind: Kind, entity: &str| {
            kind.accepts(entity).then(|| Mixin {
                kind,
                entity: entity.into(),
                reason,
                room_id: None,
                sender: None,
            })
        };
        Ok(match (subject, room) {
            (Subject::User(user), _) => plain(Kind::User, user),
            (Subject::Room, Some(room)) => plain(Kind::Room, room.as_str()),
            (Subject::Event(event), Some(room)) => {
                let sender = self.sender_of(reporter, room, event).await?;
                plain(Kind::Event, event)
                    .filter(|_| sender.is_some())
                    .map(|mixin| Mixin {
                        room_id: Some(room.to_owned()),
                        sender,
                        ..mixin
                    })
            }
            (_, None) => None,
        })
    }

    /// The sender of an event that the caller can see. Synapse's 200 does not show that they can.
    pub(super) async fn sender_of(
        &self,
        caller: &Credentials,
        room: &RoomId,
        event: &str,
    ) -> Result<Option<String>> {
        let event = self
            .context
            .homeserver
            .visible_event(caller, room, event)
            .await?;
        Ok(event.and_then(|event| Json::parse(&event).ok()?.text("sender").map(Into::into)))
    }

    /// Enqueues the job that makes a room, unless this report has one, and returns the report's ID.
    pub(super) async fn accept(
        &self,
        reporter: &str,
        mixin: Mixin,
        mut moderators: Vec<String>,
    ) -> Result<String> {
        let service = self.context.homeserver.service_account().await?;
        let mut seen =
            std::collections::HashSet::from([reporter, service.user()].map(str::to_owned));
        moderators.retain(|user| mixin.accused() != Some(user) && seen.insert(user.clone()));
        moderators.truncate(MAX_MODERATORS);
        if moderators.is_empty() {
            self.count_decision("no_moderator");
            return Err(Error::forbidden(
                "No moderator is left to receive this report.",
            ));
        }
        moderators.sort();

        // A new reason or a new audience makes a new report.
        let parts = [reporter, mixin.kind.name(), &mixin.entity, &mixin.reason]
            .into_iter()
            .chain(moderators.iter().map(String::as_str));
        let id = format!("report-{}", digest(parts));
        if self.reports.get(&id).await?.is_some() {
            self.count_decision("repeated");
            return Ok(id);
        }
        self.count_against_limit(reporter, &id).await?;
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
