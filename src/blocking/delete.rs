//! Deleting a room, as a durable job: record, block, note, purge, tell the removed, restore.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use ruma_common::{OwnedRoomId, RoomId};
use serde::{Deserialize, Serialize};

use super::Blocking;
use crate::{
    homeserver::{Actor, Purge, patiently},
    matrix::{
        DAY_MS, Error, Result, StateEvent,
        names::{MEMBER, POWER_LEVELS},
        now_ms, unique_id,
    },
    store::Job,
};

const KIND: &str = "delete_room";
const KEPT_MS: i64 = 30 * DAY_MS;

// Progress after each step. It doubles as the job's place, and never goes back.
const BLOCKED: u8 = 5;
const NOTED: u8 = 10;
const DEMOTED: u8 = 15;
const USERS_REMOVED: u8 = 70;
const PURGED: u8 = 90;
const TOLD: u8 = 95;

#[derive(Clone, Serialize, Deserialize)]
pub struct Deletion {
    job: String,
    /// Whether the room is to be blocked afterwards.
    keep_block: bool,
    users: BTreeSet<String>,
    aliases: BTreeSet<String>,
    progress: u8,
    /// Synapse's ID for its part of the work.
    task: Option<String>,
    started_at: i64,
    finished_at: Option<i64>,
}

#[derive(Serialize)]
pub struct Status {
    pub users: BTreeSet<String>,
    pub aliases: BTreeSet<String>,
    pub progress: u8,
    /// In seconds.
    pub eta: i64,
    pub done: bool,
}

impl Deletion {
    fn status(&self, now: i64) -> Status {
        let done = self.finished_at.is_some();
        let (elapsed, progress) = ((now - self.started_at).max(0), i64::from(self.progress.max(BLOCKED)));
        let eta = if done { 0 } else { 1 + elapsed * (100 - progress) / progress / 1000 };
        Status {
            users: self.users.clone(),
            aliases: self.aliases.clone(),
            progress: self.progress,
            eta,
            done,
        }
    }
}

impl Blocking {
    pub(super) fn is_being_deleted(&self, room: &str) -> bool {
        self.deletions.get(room).is_some_and(|deletion| deletion.finished_at.is_none())
    }

    pub async fn deletion_status(&self, room: &RoomId) -> Result<Status> {
        let deletion = self.deletions.refresh(room.as_str()).await?;
        deletion
            .map(|it| it.status(now_ms()))
            .ok_or_else(|| Error::not_found("No deletion of this room is on record."))
    }

    /// Changes a deletion that is under way, and returns whether there is one.
    async fn amend(&self, room: &RoomId, change: impl Fn(&mut Deletion)) -> Result<bool> {
        let mut is_running = false;
        let apply = |mut deletion: Option<Deletion>| {
            is_running =
                deletion.as_mut().filter(|deletion| deletion.finished_at.is_none()).map(&change).is_some();
            deletion
        };
        self.deletions.update(room.as_str(), apply).await?;
        Ok(is_running)
    }

    pub(super) async fn set_block_after_deletion(&self, room: &RoomId, block: bool) -> Result<bool> {
        self.amend(room, |deletion| deletion.keep_block = block).await
    }

    async fn advance(&self, room: &RoomId, progress: u8) -> Result<()> {
        self.amend(room, |deletion| deletion.progress = deletion.progress.max(progress)).await.map(drop)
    }

    /// The local users and aliases that the room has now.
    async fn occupants(&self, room: &RoomId) -> Result<(BTreeSet<String>, BTreeSet<String>)> {
        let homeserver = &self.context.homeserver;
        let (state, aliases, service) = tokio::try_join!(
            homeserver.state(room, Some(MEMBER)),
            homeserver.local_aliases(room),
            homeserver.service_account()
        )?;
        let members =
            StateEvent::members(&state, &["join", "invite", "knock"]).map(|member| member.state_key.clone());
        Ok((members.filter(|user| service.shares_server_with(user)).collect(), aliases.into_iter().collect()))
    }

    /// Records a deletion, which closes the room. One that is under way only takes on the block.
    pub async fn delete(&self, actor: &str, room: &RoomId, block: bool) -> Result<()> {
        let (homeserver, started_at) = (&self.context.homeserver, now_ms());
        if !self.amend(room, |deletion| deletion.keep_block |= block).await? {
            let (is_known, blocked_by) =
                tokio::try_join!(homeserver.knows_room(room), homeserver.blocked_by(room))?;
            if !is_known {
                return Err(Error::not_found("This server does not know the room."));
            }
            let (users, aliases) = self.occupants(room).await?;
            let (job, keep_block) = (format!("{KIND}-{}", unique_id()), block || blocked_by.is_some());
            let new = Deletion {
                job,
                keep_block,
                users,
                aliases,
                progress: 0,
                task: None,
                started_at,
                finished_at: None,
            };
            self.context.store.audit(actor, "room.delete", room.as_str()).await?;
            let begin = |old: Option<Deletion>| match old {
                // A parallel call came first. The block that was just seen may be its doing.
                Some(old) if old.finished_at.is_none_or(|finished| finished >= started_at) => {
                    Some(Deletion { keep_block: old.keep_block || block, ..old })
                }
                _ => Some(new.clone()),
            };
            self.deletions.update(room.as_str(), begin).await?;
        }
        match self.deletions.get(room.as_str()) {
            Some(deletion) => self.context.store.enqueue(KIND, &deletion.job, &room).await.map(drop),
            None => Ok(()),
        }
    }

    /// Forgets old deletions, and gives a job to any that a kill left without one.
    pub(super) async fn tidy_deletions(&self) -> Result<()> {
        for (room, deletion) in self.deletions.entries() {
            match deletion.finished_at {
                None => drop(self.context.store.enqueue(KIND, &deletion.job, &room).await?),
                Some(time) if time < now_ms() - KEPT_MS => {
                    drop(self.deletions.update(&room, |it| it.filter(|it| it.job != deletion.job)).await?)
                }
                Some(_) => {}
            }
        }
        Ok(())
    }

    pub fn run_deletions(self: &Arc<Self>) {
        let blocking = self.clone();
        self.context.store.work(KIND, 16, move |job: Job<OwnedRoomId>| {
            let blocking = blocking.clone();
            async move {
                let is_this_job =
                    |deletion: &Arc<Deletion>| deletion.job == job.id && deletion.finished_at.is_none();
                while let Some(deletion) =
                    blocking.deletions.refresh(job.payload.as_str()).await?.filter(is_this_job)
                {
                    blocking.step(&job.payload, &deletion).await?;
                }
                Ok(())
            }
        });
    }

    /// Takes the next step. Each can be taken twice.
    async fn step(&self, room: &RoomId, deletion: &Deletion) -> Result<()> {
        let homeserver = &self.context.homeserver;
        match deletion.progress {
            ..BLOCKED => {
                self.put_block(room, true).await?;
                self.advance(room, BLOCKED).await
            }
            BLOCKED..NOTED => {
                let (users, aliases) = self.occupants(room).await?;
                let note = |deletion: &mut Deletion| {
                    deletion.users.extend(users.clone());
                    deletion.aliases.extend(aliases.clone());
                    deletion.progress = NOTED;
                };
                self.amend(room, note).await.map(drop)
            }
            NOTED..DEMOTED => {
                if self.context.config().blocking.drop_power_levels {
                    self.drop_power_levels(room, &deletion.users).await?;
                }
                self.advance(room, DEMOTED).await
            }
            DEMOTED..PURGED => match &deletion.task {
                Some(task) => self.follow_purge(room, task, deletion).await,
                // A task whose ID was lost to a kill may have finished since.
                None if !homeserver.knows_room(room).await? => self.advance(room, PURGED).await,
                None => {
                    let task = homeserver.start_purge(room).await?;
                    self.amend(room, |deletion| deletion.task = Some(task.clone())).await.map(drop)
                }
            },
            PURGED..TOLD => {
                for user in &deletion.users {
                    self.owe_leave(user, room).await?;
                }
                self.advance(room, TOLD).await
            }
            TOLD.. => {
                self.put_block(room, deletion.keep_block).await?;
                // If an admin has changed their mind meanwhile, this step is taken again.
                let finish = |latest: &mut Deletion| {
                    if latest.keep_block == deletion.keep_block {
                        (latest.progress, latest.finished_at) = (100, Some(now_ms()));
                    }
                };
                self.amend(room, finish).await?;
                self.context.metrics.decision("blocking", "deleted");
                Ok(())
            }
        }
    }

    async fn put_block(&self, room: &RoomId, blocked: bool) -> Result<()> {
        // Writing a block again would replace the name of the admin who made it.
        if self.reconcile(room).await? != blocked {
            self.context.homeserver.set_blocked(Actor::Service, room, blocked).await?;
            self.reconcile(room).await?;
        }
        Ok(())
    }

    async fn follow_purge(&self, room: &RoomId, task: &str, deletion: &Deletion) -> Result<()> {
        let homeserver = &self.context.homeserver;
        let (state, removed) = homeserver.purge_status(task).await?;
        // A room that Synapse knows only from invites has no state, so its users show only here.
        self.amend(room, |deletion| deletion.users.extend(removed.clone())).await?;
        match state {
            Purge::Running => {
                let share = removed.len().min(deletion.users.len()) * usize::from(USERS_REMOVED - DEMOTED)
                    / deletion.users.len().max(1);
                self.advance(room, DEMOTED + share as u8).await?;
                let elapsed = (now_ms() - deletion.started_at).clamp(2000, 50_000);
                tokio::time::sleep(Duration::from_millis(elapsed as u64 / 10)).await;
                Ok(())
            }
            Purge::Complete if !homeserver.knows_room(room).await? => self.advance(room, PURGED).await,
            Purge::Complete | Purge::Failed => {
                self.amend(room, |deletion| deletion.task = None).await?;
                self.context.metrics.decision("blocking", "purge_failed");
                Err(Error::Upstream(format!(
                    "Synapse's task {task} did not purge {room}, which stays blocked; its log says why"
                )))
            }
        }
    }

    /// Each local user who can takes their own entry out of the power levels.
    async fn drop_power_levels(&self, room: &RoomId, users: &BTreeSet<String>) -> Result<()> {
        let homeserver = &self.context.homeserver;
        let state = homeserver.state(room, Some(POWER_LEVELS)).await?;
        let Some(mut levels) = StateEvent::find(&state, POWER_LEVELS).map(|event| event.content.clone())
        else {
            return Ok(());
        };
        for user in users {
            let mut lowered = levels.clone();
            if lowered["users"].as_object_mut().and_then(|listed| listed.remove(user)).is_none() {
                continue;
            }
            let attempt = async {
                let credentials = homeserver.act_as(user).await?;
                patiently(|| {
                    homeserver.set_state(Actor::Caller(&credentials), room, POWER_LEVELS, "", &lowered)
                })
                .await
            };
            match attempt.await {
                Ok(()) => levels = lowered,
                // The step is optional, so a user who cannot must not hold up the deletion.
                Err(error) if homeserver.check_reachable().await.is_ok() => {
                    tracing::info!(user, room = room.as_str(), %error, "a power level stays")
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}
