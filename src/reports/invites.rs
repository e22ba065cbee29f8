//! Invites a report's moderators.
//!
//! While Synapse waits for another server to take an invite, nobody can join that room or be invited
//! to it. So local moderators come first, each remote one has a job of their own, and a server must
//! answer a harmless question before it gets an invite.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use ruma_common::{OwnedRoomId, RoomId};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::time::{Instant, timeout};

use super::{Report, Reports, is_refusal_of_content};
use crate::{
    homeserver::Actor,
    matrix::{DAY_MS, Error, Result, StateEvent, digest, names::MEMBER, now_ms, server_of},
    store::Job,
};

/// The kind of the jobs that invite one remote moderator each.
pub const JOB_KIND: &str = "report_invite";
/// How long a moderator who cannot be invited is tried again.
const RETRY_INVITES_MS: i64 = 7 * DAY_MS;
const PROBE_TIMEOUT: Duration = Duration::from_secs(10);
const INVITE_TIMEOUT: Duration = Duration::from_secs(60);
/// A failure that takes longer than this is a timeout of Synapse's own.
const SLOW_FAILURE: Duration = Duration::from_secs(4);
const PAUSE_AFTER_PROBE: Duration = Duration::from_secs(30);
/// Longer, since each attempt locks a room.
const PAUSE_AFTER_INVITE: Duration = Duration::from_secs(15 * 60);

#[derive(Serialize, Deserialize)]
struct RemoteInvite {
    report: String,
    room: OwnedRoomId,
    moderator: String,
}

/// The servers that have left a request unanswered, each with the time of its next attempt.
pub struct SilentServers(moka::sync::Cache<String, Arc<Mutex<Instant>>>);

impl Default for SilentServers {
    fn default() -> Self {
        Self(moka::sync::Cache::new(10_000))
    }
}

impl SilentServers {
    /// Whether to try a server now. Once a silent one is due, this is true for one caller alone.
    fn take_turn(&self, server: &str) -> bool {
        let Some(entry) = self.0.get(server) else {
            return true;
        };
        let mut next_attempt = entry.lock();
        if Instant::now() < *next_attempt {
            return false;
        }
        *next_attempt = Instant::now() + PROBE_TIMEOUT + INVITE_TIMEOUT;
        true
    }

    fn set_aside(&self, server: &str, pause: Duration) -> Error {
        self.0.insert(
            server.to_owned(),
            Arc::new(Mutex::new(Instant::now() + pause)),
        );
        no_answer(server)
    }
}

fn no_answer(server: &str) -> Error {
    Error::Upstream(format!(
        "{server} does not answer, and is set aside for now"
    ))
}

/// The outcome of a call that involves another server, or `None` if that server kept it waiting.
async fn if_answered(
    limit: Duration,
    call: impl Future<Output = Result<()>>,
) -> Option<Result<()>> {
    let started = Instant::now();
    match timeout(limit, call).await.ok()? {
        Err(Error::Upstream(_)) if started.elapsed() > SLOW_FAILURE => None,
        outcome => Some(outcome),
    }
}

impl Reports {
    /// Invites the local moderators, and then enqueues a job for each remote one.
    pub(super) async fn invite_moderators(&self, id: &str, report: &Report) -> Result<()> {
        // Synapse drops a shadow-banned user's invites, and tells them nothing.
        if report.shadow_banned || report.closure.is_some() {
            return Ok(());
        }
        let Some(room) = report.room() else {
            return Ok(());
        };
        let own = self.server_moderators();
        let mut outcome = Ok(());
        let mut remote = Vec::new();
        for moderator in &report.moderators {
            if self.context.homeserver.is_local(moderator).await? {
                if own.contains(moderator) {
                    self.stop_being_ignored_by(moderator).await;
                }
                let invited = self.invite(room, moderator).await;
                outcome = outcome.and(self.give_up_if_hopeless(
                    invited,
                    room,
                    moderator,
                    report.created_at,
                ));
            } else {
                remote.push(moderator);
            }
        }
        for moderator in remote {
            let job_id = report.name_in_round(&format!("invite-{id}-{}", digest([moderator])));
            let job = RemoteInvite {
                report: id.to_owned(),
                room: room.to_owned(),
                moderator: moderator.clone(),
            };
            self.context.store.enqueue(JOB_KIND, &job_id, &job).await?;
        }
        outcome
    }

    /// Runs the remote invites for as long as the process lives.
    pub(super) fn start_invite_jobs(self: &Arc<Self>) {
        let reports = self.clone();
        self.context
            .store
            .work(JOB_KIND, 64, move |job: Job<RemoteInvite>| {
                let reports = reports.clone();
                async move {
                    let invite = &job.payload;
                    let invited = reports.invite_remote(invite).await;
                    reports.give_up_if_hopeless(
                        invited,
                        &invite.room,
                        &invite.moderator,
                        job.created_at,
                    )
                }
            });
    }

    async fn invite_remote(&self, invite: &RemoteInvite) -> Result<()> {
        if self.find(&invite.report).await?.report.closure.is_some() {
            return Ok(());
        }
        let server = server_of(&invite.moderator);
        if !self.silent_servers.take_turn(server) {
            return Err(no_answer(server));
        }
        // Any prompt answer will do, a refusal included.
        let probe = self.context.homeserver.probe_server(server);
        if if_answered(PROBE_TIMEOUT, probe).await.is_none() {
            return Err(self.silent_servers.set_aside(server, PAUSE_AFTER_PROBE));
        }
        let sending = self.invite(&invite.room, &invite.moderator);
        let Some(outcome) = if_answered(INVITE_TIMEOUT, sending).await else {
            return Err(self.silent_servers.set_aside(server, PAUSE_AFTER_INVITE));
        };
        self.silent_servers.0.invalidate(server);
        outcome
    }

    /// Invites a user who has never been in the room, or was removed when the report was closed. A
    /// rate limit is an error here, and not a wait.
    async fn invite(&self, room: &RoomId, user: &str) -> Result<()> {
        let homeserver = &self.context.homeserver;
        let members = homeserver.state(room, Some(MEMBER)).await?;
        let service = homeserver.service_account().await?;
        let was_removed = |member: &StateEvent| {
            member.content["membership"] == "leave" && member.sender == service.user()
        };
        if members
            .iter()
            .any(|member| member.state_key == user && !was_removed(member))
        {
            return Ok(());
        }
        let content = json!({ "membership": "invite" });
        homeserver
            .set_state(Actor::Service, room, MEMBER, user, &content)
            .await
    }

    fn give_up_if_hopeless(
        &self,
        invited: Result<()>,
        room: &RoomId,
        moderator: &str,
        since: i64,
    ) -> Result<()> {
        match invited {
            Err(error) if is_refusal_of_content(&error) || now_ms() - since > RETRY_INVITES_MS => {
                tracing::error!(room = room.as_str(), moderator, %error, "a moderator cannot be invited to a report");
                self.count_decision("invite_failed");
                Ok(())
            }
            outcome => outcome,
        }
    }
}
