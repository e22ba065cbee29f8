//! The steps of a deletion, and what happens when one fails.

use std::{collections::BTreeSet, time::Duration};

use ruma_common::RoomId;

use super::{
    BLOCKED, Blocking, Deletion, LEAVES_RECORDED, LEVELS_DROPPED, PURGED, USERS_LISTED,
    USERS_REMOVED,
};
use crate::{
    blocking::{missed, optional},
    homeserver::{Actor, Purge, patiently},
    json::Json,
    matrix::{
        Error, Result, StateEvent,
        names::{MEMBER, POWER_LEVELS},
        now_ms,
    },
};

/// How often a step before the purge is tried, if Synapse is there and the step still fails.
const MAX_ATTEMPTS: u32 = 3;
/// The longest that one attempt at such a step takes.
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(120);
/// How far back a room that everyone has left is searched for its last local users.
const MAX_MEMBER_EVENTS: usize = 500;
/// The longest wait for a room's former members. Synapse does not list them while it is still
/// fetching the room's state after a join.
const FORMER_USERS_TIMEOUT: Duration = Duration::from_secs(8);
const MAX_ERROR_CHARACTERS: usize = 500;

/// An error as one short line. It can hold other servers' words.
fn summary(error: &Error) -> String {
    let text = error.to_string();
    text.chars()
        .take(MAX_ERROR_CHARACTERS)
        .map(|it| if it.is_control() { ' ' } else { it })
        .collect()
}

impl Blocking {
    /// Takes the next step, and records its error. An error that is returned makes the job pause.
    pub(super) async fn try_step(&self, room: &RoomId, deletion: &Deletion) -> Result<()> {
        // The purge can do without the steps before it.
        let after_skipping = [BLOCKED, USERS_LISTED, LEVELS_DROPPED]
            .into_iter()
            .find(|next| deletion.progress < *next);
        let step = self.step(room, deletion);
        let outcome = match after_skipping {
            Some(_) => tokio::time::timeout(ATTEMPT_TIMEOUT, step)
                .await
                .unwrap_or_else(|_| Err(Error::Upstream("Synapse did not answer in time".into()))),
            None => step.await,
        };
        let Err(error) = outcome else {
            return Ok(());
        };
        if let Some(next) = after_skipping
            && deletion.failures + 1 >= MAX_ATTEMPTS
            && self.context.homeserver.check_reachable().await.is_ok()
        {
            tracing::warn!(room = room.as_str(), %error, "a deletion goes on without one of its steps");
            let skip = |deletion: &mut Deletion| {
                deletion.finish_step(next);
                deletion.warning = Some(format!(
                    "A step before the purge was skipped: {}",
                    summary(&error)
                ));
            };
            return self.update_deletion(room, skip).await.map(drop);
        }
        let record = |deletion: &mut Deletion| {
            deletion.failures = deletion.failures.saturating_add(1);
            deletion.error = Some(summary(&error));
        };
        self.update_deletion(room, record).await?;
        Err(error)
    }

    /// Takes the next step. Each is safe to repeat, as happens after a failure or a restart.
    async fn step(&self, room: &RoomId, deletion: &Deletion) -> Result<()> {
        let homeserver = &self.context.homeserver;
        match deletion.progress {
            ..BLOCKED => {
                self.put_block(room, true).await?;
                self.finish_step(room, BLOCKED).await
            }
            BLOCKED..USERS_LISTED => {
                self.note_users_and_aliases(room).await?;
                self.finish_step(room, USERS_LISTED).await
            }
            USERS_LISTED..LEVELS_DROPPED => {
                if self.settings().drop_power_levels {
                    self.drop_power_levels(room, &deletion.users).await?;
                }
                self.finish_step(room, LEVELS_DROPPED).await
            }
            LEVELS_DROPPED..PURGED => match &deletion.task {
                Some(task) => self.follow_purge(room, task, deletion).await,
                // A task whose ID was lost to a kill may have finished since.
                None if !homeserver.knows_room(room).await? => self.finish_step(room, PURGED).await,
                None => {
                    let task = homeserver.start_purge(room, deletion.force).await?;
                    self.update_deletion(room, |deletion| deletion.task = Some(task.clone()))
                        .await
                        .map(drop)
                }
            },
            PURGED..LEAVES_RECORDED => {
                let reason = self.reason(room.as_str());
                for user in deletion.users.union(&deletion.former_users) {
                    // Whoever had left already was not removed for the reason.
                    let reason = reason.as_deref().filter(|_| deletion.users.contains(user));
                    self.missed.add_leave(user, room, reason).await?;
                }
                self.end_ranges().await;
                self.finish_step(room, LEAVES_RECORDED).await
            }
            LEAVES_RECORDED.. => {
                self.put_block(room, deletion.keep_block).await?;
                self.set_reason(room, deletion.reason.as_ref()).await?;
                // If an admin has changed their mind meanwhile, this step is taken again.
                let finish = |latest: &mut Deletion| {
                    if latest.keep_block == deletion.keep_block && latest.reason == deletion.reason
                    {
                        latest.finish_step(100);
                        latest.finished_at = Some(now_ms());
                    }
                };
                self.update_deletion(room, finish).await?;
                if !self.is_being_deleted(room.as_str()) {
                    self.context.metrics.decision("blocking", "deleted");
                }
                // The room may be open again, so clients can now be sent what was hidden from them.
                self.end_ranges().await;
                Ok(())
            }
        }
    }

    /// Records what the purge will remove. Each part is stored at once, in case the next fails.
    async fn note_users_and_aliases(&self, room: &RoomId) -> Result<()> {
        let users = self.local_users(room).await?;
        self.update_deletion(room, |deletion| deletion.users.extend(users.clone()))
            .await?;

        let former = optional(FORMER_USERS_TIMEOUT, self.former_users(room)).await;
        let former = former.unwrap_or_default();
        self.update_deletion(room, |deletion| {
            deletion.former_users.extend(former.clone())
        })
        .await?;

        let aliases = self.context.homeserver.local_aliases(room).await?;
        self.update_deletion(room, |deletion| deletion.aliases.extend(aliases.clone()))
            .await?;
        Ok(())
    }

    /// The local users who have left so lately that a client may still hold a token from before.
    async fn former_users(&self, room: &RoomId) -> Result<BTreeSet<String>> {
        let homeserver = &self.context.homeserver;
        let service = homeserver.service_account().await?;
        let mut members = homeserver.state(room, Some(MEMBER)).await?;
        // Synapse drops the current state when its last user leaves, and keeps the events.
        if members.is_empty() {
            for event in homeserver
                .latest_events(room, &[MEMBER], MAX_MEMBER_EVENTS)
                .await?
            {
                members.push(StateEvent::of(Json::parse(event.to_string().as_bytes())?));
            }
        }
        let earliest = now_ms() - missed::KEPT_MS;
        Ok(StateEvent::members(&members, &["leave", "ban"])
            .filter(|member| {
                member.origin_server_ts > earliest && service.shares_server_with(&member.state_key)
            })
            .map(|member| member.state_key.clone())
            .collect())
    }

    async fn put_block(&self, room: &RoomId, blocked: bool) -> Result<()> {
        // Writing a block again would replace the name of the admin who made it.
        if self.reconcile(room).await? != blocked {
            self.context
                .homeserver
                .set_blocked(Actor::Service, room, blocked)
                .await?;
            self.reconcile(room).await?;
        }
        Ok(())
    }

    /// Looks once at Synapse's task, and records its progress, its end or its failure.
    async fn follow_purge(&self, room: &RoomId, task: &str, deletion: &Deletion) -> Result<()> {
        let homeserver = &self.context.homeserver;
        let status = homeserver.purge_status(task).await?;
        // Users who are only invited may show nowhere else.
        let users = || status.removed.iter().chain(&status.stuck).cloned();
        self.update_deletion(room, |deletion| deletion.users.extend(users()))
            .await?;
        match status.state {
            Purge::Running => {
                let share = status.removed.len().min(deletion.users.len())
                    * usize::from(USERS_REMOVED - LEVELS_DROPPED)
                    / deletion.users.len().max(1);
                let progress = LEVELS_DROPPED + share as u8;
                self.update_deletion(room, |deletion| {
                    deletion.progress = deletion.progress.max(progress)
                })
                .await?;
                let elapsed = (now_ms() - deletion.started_at).clamp(2000, 50_000);
                tokio::time::sleep(Duration::from_millis(elapsed as u64 / 10)).await;
                Ok(())
            }
            Purge::Complete if !homeserver.knows_room(room).await? => {
                let finish = |deletion: &mut Deletion| {
                    if let Some(error) = deletion.error.as_ref().filter(|_| deletion.force) {
                        deletion.warning = Some(format!(
                            "The room was purged by force after this error: {error}"
                        ));
                    }
                    deletion.finish_step(PURGED);
                };
                self.update_deletion(room, finish).await.map(drop)
            }
            Purge::Complete | Purge::Failed => {
                let reason = homeserver.purge_error(room, task).await;
                let mut message = format!(
                    "Synapse's task {task} did not purge the room: {}",
                    reason.as_deref().unwrap_or("its log says why")
                );
                if !status.stuck.is_empty() {
                    message += &format!("; it could not remove {}", status.stuck.join(", "));
                }
                let force_next = |deletion: &mut Deletion| {
                    deletion.task = None;
                    deletion.force = true;
                };
                self.update_deletion(room, force_next).await?;
                self.context.metrics.decision("blocking", "purge_failed");
                Err(Error::Upstream(message))
            }
        }
    }

    /// Each local user who can takes their own entry out of the power levels.
    async fn drop_power_levels(&self, room: &RoomId, users: &BTreeSet<String>) -> Result<()> {
        let homeserver = &self.context.homeserver;
        let state = homeserver.state(room, Some(POWER_LEVELS)).await?;
        let Some(mut levels) =
            StateEvent::find(&state, POWER_LEVELS).map(|event| event.content.clone())
        else {
            return Ok(());
        };
        for user in users {
            let mut lowered = levels.clone();
            if lowered["users"]
                .as_object_mut()
                .and_then(|listed| listed.remove(user))
                .is_none()
            {
                continue;
            }
            let attempt = async {
                let credentials = homeserver.act_as(user).await?;
                patiently(|| {
                    homeserver.set_state(
                        Actor::Caller(&credentials),
                        room,
                        POWER_LEVELS,
                        "",
                        &lowered,
                    )
                })
                .await
            };
            match attempt.await {
                Ok(()) => levels = lowered,
                // The step is optional, so a user who cannot must not hold up the deletion.
                Err(error) if homeserver.check_reachable().await.is_ok() => {
                    let warning = format!("The power level of {user} stays: {}", summary(&error));
                    self.update_deletion(room, |deletion| deletion.warning = Some(warning.clone()))
                        .await?;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}
