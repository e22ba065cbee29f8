//! Reports as rooms (MSC4226).
//!
//! A report arrives from a client's Report button (`intake`) or as the proposal's `createRoom` call
//! (`create_request`). Durable jobs then make its room (`room`) and invite its moderators
//! (`invites`). They find it (`inbox`), read it (`review`), may redact the event (`redact`) and
//! close it (`closing`), which can be undone (`reopening`). Later its room is cleared away
//! (`cleanup`). Report rooms that other servers have made are checked as they are shown to clients
//! (`incoming`).

mod audience;
mod checks;
mod cleanup;
mod closing;
mod create_request;
mod evidence;
mod feature;
mod hiding;
mod inbox;
mod incoming;
mod intake;
mod invite_rules;
mod invites;
mod mixin;
mod mute;
mod parties;
mod record;
mod redact;
mod reopening;
mod review;
mod room;
mod settings;
mod subjects;
mod summary;
mod support;

use std::{sync::Arc, time::Duration};

use ruma_common::RoomId;

pub use closing::Closing;
pub use inbox::{Filter, Group};
pub use mixin::Kind;
pub use record::{Closure, Decision, Delivery, Entry, Report};
pub use redact::{Redaction, Redactor};
pub use review::{Details, Query};
pub use settings::Settings;
pub use summary::link as matrix_link;

use crate::{
    context::Context,
    homeserver::Cache,
    matrix::{Error, Result},
    room_roles::KnowsRooms,
    store::{Mirror, Records},
};

/// The feature: its records and caches.
pub struct Reports {
    context: Arc<Context>,
    reports: Records<Report>,
    /// By report ID.
    evidence: Records<evidence::Evidence>,
    /// An index, whose keys hold a subject and a user who has reported it.
    by_subject: Records<bool>,
    /// By reporter: the time and ID of each report of the last hour.
    quotas: Records<Vec<(i64, String)>>,
    /// The rooms that the service account has made, each with its report's ID.
    own_rooms: Arc<Mirror<String>>,
    /// By room: the users from whom it is hidden as suspicious.
    hidden: Arc<Mirror<Vec<String>>>,
    /// What has been verified about reports that were made elsewhere.
    verified: Records<incoming::Verified>,
    /// By server: the report moderators that its support file names.
    published_moderators: Cache<String, Arc<[String]>>,
    /// By report room.
    reporters: Cache<String, Arc<str>>,
    silent_servers: invites::SilentServers,
}

/// Whether Synapse has refused what was sent, as a spam checker makes it do. A refusal of the
/// service account itself is not that: the operator can mend it, and the work then goes on.
fn is_refusal_of_content(error: &Error) -> bool {
    let about_the_account = [
        "M_USER_SUSPENDED",
        "M_USER_LOCKED",
        "M_CONSENT_NOT_GIVEN",
        "M_RESOURCE_LIMIT_EXCEEDED",
    ];
    error.is_final()
        && error
            .refusal()
            .is_some_and(|refusal| !about_the_account.contains(&refusal.errcode()))
}

impl Reports {
    fn with_empty_caches(context: &Arc<Context>) -> Self {
        let store = &context.store;
        Self {
            reports: store.records("report"),
            evidence: store.records("report_evidence"),
            by_subject: store.records("report_subject"),
            reporters: Cache::new(
                "reporters",
                100_000,
                Duration::from_secs(86_400),
                &context.metrics,
            ),
            silent_servers: invites::SilentServers::default(),
            quotas: store.records("report_quota"),
            own_rooms: store.mirror("report_room"),
            hidden: store.mirror("hidden_report"),
            verified: store.records("report_proof"),
            published_moderators: Cache::new(
                "support_files",
                1000,
                Duration::from_secs(300),
                &context.metrics,
            ),
            context: context.clone(),
        }
    }

    /// The settings in force.
    pub fn settings(&self) -> Arc<Settings> {
        self.context.settings()
    }

    /// Whether reports become rooms, which they do once the server has moderators.
    pub fn is_on(&self) -> bool {
        !self.settings().moderators.is_empty()
    }

    /// Whether the service account has made this room for a report.
    pub fn is_own_room(&self, room: &RoomId) -> bool {
        self.own_rooms.contains(room.as_str())
    }

    async fn all(&self) -> Result<Vec<Entry>> {
        let records = self.reports.list("").await?;
        Ok(records
            .into_iter()
            .map(|(id, report)| Entry { id, report })
            .collect())
    }

    /// The next reports after the ID `after` whose records hold none of these texts, and where to
    /// go on. It is `None` at the end. The texts only spare the reading of records that do not matter.
    async fn next_without(
        &self,
        texts: &[&str],
        after: &str,
    ) -> Result<Option<(Vec<Entry>, String)>> {
        let records = self.reports.next_without(texts, after).await?;
        let last = records.last().map(|(id, _)| id.clone());
        let entry = |(id, report): (String, Option<Report>)| {
            Some(Entry {
                id,
                report: report?,
            })
        };
        Ok(last.map(|last| (records.into_iter().filter_map(entry).collect(), last)))
    }

    /// Changes a stored report, whoever else is changing it, and returns what it now is.
    async fn change(&self, id: &str, change: impl Fn(&mut Report)) -> Result<Report> {
        let apply = |report: Option<Report>| {
            let mut report = report?;
            change(&mut report);
            Some(report)
        };
        let changed = self.reports.update(id, apply).await?;
        changed.ok_or_else(|| Error::Store("a report's record is missing".into()))
    }

    /// A report's room, unless it has been blocked or deleted, here or in Synapse directly.
    async fn usable_room<'a>(&self, report: &'a Report) -> Result<Option<&'a RoomId>> {
        let Some(room) = report.room() else {
            return Ok(None);
        };
        if self.context.room_roles.is_closed(room) {
            return Ok(None);
        }
        let service = self.context.homeserver.service_account().await?;
        let members = self.context.homeserver.known_members(room).await?;
        Ok(members
            .iter()
            .any(|member| member == service.user())
            .then_some(room))
    }

    /// Takes the service account off a local user's ignore list, where it would hide the report's
    /// room from them. The work goes on if that fails.
    async fn stop_being_ignored_by(&self, user: &str) {
        if let Err(error) = self.context.homeserver.stop_ignoring_service(user).await {
            tracing::warn!(user, %error, "a user may be ignoring the service account");
        }
    }

    async fn audit(&self, actor: &str, action: &str, entry: &Entry) -> Result<()> {
        let room = entry.report.creation.room();
        let subject = room.map_or(entry.id.as_str(), RoomId::as_str);
        self.context.store.audit(actor, action, subject).await
    }

    fn count_decision(&self, decision: &'static str) {
        self.context.metrics.decision("reports", decision);
    }
}

impl KnowsRooms for Reports {
    fn is_official(&self, room: &RoomId) -> bool {
        self.is_own_room(room)
    }
}
