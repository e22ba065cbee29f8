//! Deleting a room, as a durable job: record, block, note, purge, tell the removed, restore.

mod steps;

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use ruma_common::{OwnedRoomId, RoomId};
use serde::{Deserialize, Serialize};

use super::{Blocking, key, long_id, optional};
use crate::{
    matrix::{
        DAY_MS, Error, Result, StateEvent, is_manageable_room_id, names::MEMBER, now_ms, unique_id,
    },
    store::Job,
};

/// The kind of its jobs in the store.
pub const KIND: &str = "delete_room";
const KEPT_MS: i64 = 30 * DAY_MS;
/// The longest that a deletion waits for a room's members.
const PATIENCE: Duration = Duration::from_secs(2);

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
    #[serde(default, skip_serializing_if = "Option::is_none")]
    long_id: Option<String>,
    /// Local users who had left before. A device of theirs may not have heard of that yet.
    #[serde(default)]
    former_users: BTreeSet<String>,
    /// How often the present step has failed.
    #[serde(default)]
    failures: u32,
    /// Whether an ordinary purge has failed, so that the next is forced.
    #[serde(default)]
    force: bool,
    #[serde(default)]
    error: Option<String>,
    #[serde(default)]
    warning: Option<String>,
}

#[derive(Serialize)]
pub struct Status {
    pub users: BTreeSet<String>,
    pub aliases: BTreeSet<String>,
    pub progress: u8,
    /// In seconds.
    pub eta: i64,
    pub done: bool,
    /// Why the present step last failed. It is tried again.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// The last error that the deletion went on in spite of.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
    /// How often the present step has failed.
    #[serde(skip)]
    pub failures: u32,
}

impl Deletion {
    fn status(&self, now: i64) -> Status {
        let done = self.finished_at.is_some();
        let (elapsed, progress) = (
            (now - self.started_at).max(0),
            i64::from(self.progress.max(BLOCKED)),
        );
        let eta = if done {
            0
        } else {
            1 + elapsed * (100 - progress) / progress / 1000
        };
        Status {
            users: self.users.clone(),
            aliases: self.aliases.clone(),
            progress: self.progress,
            eta,
            done,
            error: self.error.clone(),
            warning: self.warning.clone(),
            failures: self.failures,
        }
    }

    /// Ends the present step.
    fn finish_step(&mut self, progress: u8) {
        self.progress = self.progress.max(progress);
        self.failures = 0;
        self.error = None;
    }
}

impl Blocking {
    pub(super) fn is_being_deleted(&self, room: &str) -> bool {
        self.deletions
            .get(&key(room))
            .is_some_and(|deletion| deletion.finished_at.is_none())
    }

    pub async fn deletion_status(&self, room: &RoomId) -> Result<Status> {
        let deletion = self.deletions.refresh(&key(room.as_str())).await?;
        deletion
            .map(|it| it.status(now_ms()))
            .ok_or_else(|| Error::not_found("No deletion of this room is on record."))
    }

    /// Changes a deletion that is under way, and returns whether there is one.
    async fn amend(&self, room: &RoomId, change: impl Fn(&mut Deletion)) -> Result<bool> {
        let mut is_running = false;
        let apply = |mut deletion: Option<Deletion>| {
            is_running = deletion
                .as_mut()
                .filter(|deletion| deletion.finished_at.is_none())
                .map(&change)
                .is_some();
            deletion
        };
        self.deletions.update(&key(room.as_str()), apply).await?;
        Ok(is_running)
    }

    pub(super) async fn set_block_after_deletion(
        &self,
        room: &RoomId,
        block: bool,
    ) -> Result<bool> {
        self.amend(room, |deletion| deletion.keep_block = block)
            .await
    }

    async fn advance(&self, room: &RoomId, progress: u8) -> Result<()> {
        self.amend(room, |deletion| deletion.finish_step(progress))
            .await
            .map(drop)
    }

    /// The local users that the room has now. Invited ones show only in the state, which a partly
    /// joined room does not give. Synapse's task names them later.
    async fn local_users(&self, room: &RoomId) -> Result<BTreeSet<String>> {
        let homeserver = &self.context.homeserver;
        let service = homeserver.service_account().await?;
        let users = match optional(PATIENCE, homeserver.state(room, Some(MEMBER))).await {
            Some(state) => {
                let members = StateEvent::members(&state, &["join", "invite", "knock"]);
                members.map(|member| member.state_key.clone()).collect()
            }
            None => homeserver.known_members(room).await?,
        };
        Ok(users
            .into_iter()
            .filter(|user| service.shares_server_with(user))
            .collect())
    }

    /// Records a deletion, which closes the room. One that is under way only takes on the block.
    pub async fn delete(&self, actor: &str, room: &RoomId, block: bool) -> Result<()> {
        let (homeserver, started_at) = (&self.context.homeserver, now_ms());
        if !self
            .amend(room, |deletion| deletion.keep_block |= block)
            .await?
        {
            let (is_known, blocked_by) =
                tokio::try_join!(homeserver.knows_room(room), homeserver.blocked_by(room))?;
            if !is_known {
                return Err(Error::not_found("This server does not know the room."));
            }
            if !is_manageable_room_id(room.as_str()) && !homeserver.accepts_room_id(room).await? {
                return Err(Error::invalid(
                    "Synapse cannot delete a room with this ID. Block it instead.",
                ));
            }
            // These are for the first status. The job looks again.
            let (users, aliases) =
                tokio::join!(self.local_users(room), homeserver.local_aliases(room));
            let (job, keep_block) = (
                format!("{KIND}-{}", unique_id()),
                block || blocked_by.is_some(),
            );
            let new = Deletion {
                job,
                keep_block,
                users: users.unwrap_or_default(),
                aliases: aliases.unwrap_or_default().into_iter().collect(),
                progress: 0,
                task: None,
                started_at,
                finished_at: None,
                long_id: long_id(room),
                former_users: BTreeSet::new(),
                failures: 0,
                force: false,
                error: None,
                warning: None,
            };
            self.context
                .store
                .audit(actor, "room.delete", room.as_str())
                .await?;
            let begin = |old: Option<Deletion>| match old {
                // A parallel call came first. The block that was just seen may be its doing.
                Some(old)
                    if old
                        .finished_at
                        .is_none_or(|finished| finished >= started_at) =>
                {
                    Some(Deletion {
                        keep_block: old.keep_block || block,
                        ..old
                    })
                }
                _ => Some(new.clone()),
            };
            self.deletions.update(&key(room.as_str()), begin).await?;
        }
        match self.deletions.get(&key(room.as_str())) {
            Some(deletion) => self
                .context
                .store
                .enqueue(KIND, &deletion.job, &room)
                .await
                .map(drop),
            None => Ok(()),
        }
    }

    /// Forgets old deletions, and gives a job to any that a kill left without one.
    pub(super) async fn tidy_deletions(&self) -> Result<()> {
        for (key, deletion) in self.deletions.entries() {
            let room = deletion.long_id.as_ref().unwrap_or(&key);
            match deletion.finished_at {
                None => drop(
                    self.context
                        .store
                        .enqueue(KIND, &deletion.job, room)
                        .await?,
                ),
                Some(time) if time < now_ms() - KEPT_MS => drop(
                    self.deletions
                        .update(&key, |it| it.filter(|it| it.job != deletion.job))
                        .await?,
                ),
                Some(_) => {}
            }
        }
        Ok(())
    }

    pub fn run_deletions(self: &Arc<Self>) {
        let blocking = self.clone();
        self.context
            .store
            .work(KIND, 16, move |job: Job<OwnedRoomId>| {
                let blocking = blocking.clone();
                async move {
                    let is_this_job = |deletion: &Arc<Deletion>| {
                        deletion.job == job.id && deletion.finished_at.is_none()
                    };
                    while let Some(deletion) = blocking
                        .deletions
                        .refresh(&key(job.payload.as_str()))
                        .await?
                        .filter(is_this_job)
                    {
                        blocking.try_step(&job.payload, &deletion).await?;
                    }
                    Ok(())
                }
            });
    }
}
