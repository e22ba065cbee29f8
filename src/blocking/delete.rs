//! Deleting a room. A deletion is a stored record and a job, so it survives a restart.
//!
//! This file starts deletions and reports on them, and `steps` does the work.

mod steps;

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use ruma_common::{OwnedRoomId, RoomId};
use serde::{Deserialize, Serialize};

use super::{Blocking, Reason, key, long_id, optional};
use crate::{
    homeserver::NewerRoute,
    matrix::{
        DAY_MS, Error, Result, StateEvent, is_manageable_room_id, names::MEMBER, now_ms, unique_id,
    },
    store::Job,
};

/// The kind of its jobs in the store.
pub const KIND: &str = "delete_room";
const MAX_PARALLEL: usize = 16;
/// How long the status of a finished deletion is kept.
const KEPT_MS: i64 = 30 * DAY_MS;
/// The longest that a deletion waits for a room's members.
const MEMBERS_TIMEOUT: Duration = Duration::from_secs(2);

// The progress in percent after each step. It also says which step is next, and never goes back.
const BLOCKED: u8 = 5;
const USERS_LISTED: u8 = 10;
const LEVELS_DROPPED: u8 = 15;
const USERS_REMOVED: u8 = 70;
const PURGED: u8 = 90;
const LEAVES_RECORDED: u8 = 95;

/// What an admin can ask for with a deletion.
pub struct DeleteOptions {
    /// Whether the room is to be blocked afterwards, even if it was not before.
    pub block: bool,
    /// Without one, the reason of the room's block is used.
    pub reason: Option<Reason>,
}

/// The stored state of one room's deletion.
#[derive(Clone, Serialize, Deserialize)]
pub struct Deletion {
    job: String,
    /// Whether the room is to be blocked afterwards.
    keep_block: bool,
    users: BTreeSet<String>,
    aliases: BTreeSet<String>,
    progress: u8,
    /// The ID of Synapse's task that removes the users and purges the room.
    task: Option<String>,
    pub started_at: i64,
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
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<Reason>,
}

/// A deletion's progress, as the endpoint and the command show it.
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

    /// Takes on what a repeated request asks for. That never takes a block away.
    fn add_options(&mut self, options: &DeleteOptions) {
        self.keep_block |= options.block;
        if options.reason.is_some() {
            self.reason.clone_from(&options.reason);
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
    /// The room's deletion, if one is under way.
    pub(super) fn running_deletion(&self, room: &str) -> Option<Arc<Deletion>> {
        let deletion = self.deletions.get(&key(room))?;
        deletion.finished_at.is_none().then_some(deletion)
    }

    /// Whether a deletion of the room is under way.
    pub(super) fn is_being_deleted(&self, room: &str) -> bool {
        self.running_deletion(room).is_some()
    }

    /// How far the room's latest deletion has come. It is a 404 if none is on record.
    pub async fn deletion_status(&self, room: &RoomId) -> Result<Status> {
        let deletion = self.deletions.refresh(&key(room.as_str())).await?;
        deletion
            .map(|it| it.status(now_ms()))
            .ok_or_else(|| Error::not_found("No deletion of this room is on record."))
    }

    /// Changes a deletion that is under way, and returns whether there is one.
    async fn update_deletion(&self, room: &RoomId, change: impl Fn(&mut Deletion)) -> Result<bool> {
        let mut is_running = false;
        let apply = |mut stored: Option<Deletion>| {
            is_running = false;
            if let Some(deletion) = &mut stored
                && deletion.finished_at.is_none()
            {
                change(deletion);
                is_running = true;
            }
            stored
        };
        self.deletions.update(&key(room.as_str()), apply).await?;
        Ok(is_running)
    }

    /// Sets whether a running deletion is to leave the room blocked. Returns whether one is
    /// running.
    pub(super) async fn set_block_after_deletion(
        &self,
        room: &RoomId,
        block: bool,
        reason: Option<&Reason>,
    ) -> Result<bool> {
        let set = |deletion: &mut Deletion| {
            deletion.keep_block = block;
            if reason.is_some() {
                deletion.reason = reason.cloned();
            }
        };
        self.update_deletion(room, set).await
    }

    async fn finish_step(&self, room: &RoomId, progress: u8) -> Result<()> {
        self.update_deletion(room, |deletion| deletion.finish_step(progress))
            .await
            .map(drop)
    }

    /// The users of this server who are joined to the room. It works for a partly joined room too.
    pub(super) async fn local_joined_members(&self, room: &RoomId) -> Result<BTreeSet<String>> {
        let homeserver = &self.context.homeserver;
        let service = homeserver.service_account().await?;
        let mut members = homeserver.known_members(room).await?;
        members.retain(|user| service.shares_server_with(user));
        Ok(members.into_iter().collect())
    }

    /// The local users who are joined, invited or knocking. The last two show only in the room's
    /// state, which Synapse does not give while it is still fetching it after a join. In that case
    /// Synapse's purge task names them later.
    async fn local_users(&self, room: &RoomId) -> Result<BTreeSet<String>> {
        let homeserver = &self.context.homeserver;
        let service = homeserver.service_account().await?;
        let Some(state) = optional(MEMBERS_TIMEOUT, homeserver.state(room, Some(MEMBER))).await
        else {
            return self.local_joined_members(room).await;
        };
        let members = StateEvent::members(&state, &["join", "invite", "knock"]);
        let users = members.map(|member| member.state_key.clone());
        Ok(users
            .filter(|user| service.shares_server_with(user))
            .collect())
    }

    /// Records a deletion, which closes the room. One that is under way only takes on the options.
    pub async fn delete(&self, actor: &str, room: &RoomId, options: &DeleteOptions) -> Result<()> {
        let (store, key) = (&self.context.store, key(room.as_str()));
        let requested_at = now_ms();
        let is_running = self
            .update_deletion(room, |deletion| deletion.add_options(options))
            .await?;
        if !is_running {
            let new = self.plan_deletion(room, requested_at).await?;
            store.audit(actor, "room.delete", room.as_str()).await?;
            // A parallel call may have started a deletion first. Its record must be kept, because
            // `new` may have mistaken that deletion's temporary block for one that is to stay.
            let is_parallel = |old: &Deletion| old.finished_at.is_none_or(|at| at >= requested_at);
            let begin = |old: Option<Deletion>| {
                let mut deletion = old.filter(is_parallel).unwrap_or_else(|| new.clone());
                deletion.add_options(options);
                Some(deletion)
            };
            self.deletions.update(&key, begin).await?;
        }
        if options.block {
            self.note_admin_decision(room, true).await?;
        }
        if let Some(deletion) = self.deletions.get(&key) {
            store.enqueue(KIND, &deletion.job, &room).await?;
        }
        Ok(())
    }

    /// Checks that the room can be deleted, and makes the record with which that starts.
    async fn plan_deletion(&self, room: &RoomId, started_at: i64) -> Result<Deletion> {
        let homeserver = &self.context.homeserver;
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
        homeserver
            .require_route(&NewerRoute::SCHEDULED_TASKS)
            .await?;
        if self.settings().drop_power_levels {
            let explain = |error| match error {
                Error::Refused(refusal) => Error::forbidden(format!(
                    "`blocking.drop_power_levels` is on. {}",
                    refusal.message()
                )),
                error => error,
            };
            homeserver.check_can_act_as_users().await.map_err(explain)?;
        }
        // These are for the first status. The job looks again.
        let (users, aliases) = tokio::join!(self.local_users(room), homeserver.local_aliases(room));
        Ok(Deletion {
            job: format!("{KIND}-{}", unique_id()),
            keep_block: blocked_by.is_some(),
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
            reason: None,
        })
    }

    /// Forgets old deletions, and gives a job to any that a kill left without one.
    pub(super) async fn tidy_deletions(&self) -> Result<()> {
        for (key, deletion) in self.deletions.entries() {
            let room = deletion.long_id.as_ref().unwrap_or(&key);
            match deletion.finished_at {
                None => {
                    self.context
                        .store
                        .enqueue(KIND, &deletion.job, room)
                        .await?;
                }
                Some(time) if time < now_ms() - KEPT_MS => {
                    let keep_if_newer = |stored: Option<Deletion>| {
                        stored.filter(|stored| stored.job != deletion.job)
                    };
                    self.deletions.update(&key, keep_if_newer).await?;
                }
                Some(_) => {}
            }
        }
        Ok(())
    }

    /// Makes this process work on deletions in the background, from now on.
    pub fn run_deletions(self: &Arc<Self>) {
        let blocking = self.clone();
        let run = move |job: Job<OwnedRoomId>| {
            let blocking = blocking.clone();
            async move { blocking.run_deletion(&job.payload, &job.id).await }
        };
        self.context.store.work(KIND, MAX_PARALLEL, run);
    }

    /// Takes steps until the deletion has finished, or a later one of the room has replaced it.
    async fn run_deletion(&self, room: &RoomId, job: &str) -> Result<()> {
        while let Some(deletion) = self.deletions.refresh(&key(room.as_str())).await?
            && deletion.job == job
            && deletion.finished_at.is_none()
        {
            self.try_step(room, &deletion).await?;
        }
        Ok(())
    }
}
