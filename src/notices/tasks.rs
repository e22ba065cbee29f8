//! Durable jobs that only a server runs. Most may need a suspension lifted, and only a server can
//! hold a user's other requests back.

use std::{sync::Arc, time::Duration};

use ruma_common::{OwnedRoomId, RoomId};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use super::Notices;
use crate::{
    matrix::{Error, Result, digest, now_ms, unique_id},
    store::Job,
};

/// The kind of these jobs in the store.
pub const KIND: &str = "notice_task";
const TASKS_AT_ONCE: usize = 4;
/// How long `run_in_server` waits. No server may be running.
const PATIENCE: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(100);

/// One such job.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case", tag = "task")]
pub enum Task {
    /// Accepts a notice's invite for a recipient who is suspended.
    Accept { room: OwnedRoomId, user: String },
    /// Brings the staff into a notice that has been answered.
    CallStaff { room: OwnedRoomId },
    /// Brings the service account into a notice whose sender is suspended.
    AddService { room: OwnedRoomId },
    /// Releases every notice of a broadcast.
    ReleaseBroadcast { id: String, actor: String },
    /// Finds out which of an earlier release's notices wait for a reply.
    CheckWaits,
}

impl Notices {
    /// Stores a task, and returns its job's ID. The staff are called to a room anew only after a
    /// call has failed.
    pub(super) async fn enqueue_task(&self, task: &Task) -> Result<String> {
        let id = match task {
            Task::CallStaff { room } => {
                let record = self.rooms.get(room.as_str());
                let failed = record.and_then(|it| it.failed_staff_calls).unwrap_or(0);
                format!("notice-staff-{}-{failed}", digest([room.as_str()]))
            }
            Task::Accept { .. } | Task::AddService { .. } => format!("notice-join-{}", unique_id()),
            Task::ReleaseBroadcast { .. } => format!("notice-release-{}", unique_id()),
            Task::CheckWaits => format!("notice-waits-{}", digest(self.unchecked_notices())),
        };
        self.context.store.enqueue(KIND, &id, task).await?;
        Ok(id)
    }

    /// Stores a task, and waits a while for a server to finish it.
    pub(super) async fn run_in_server(&self, task: &Task) -> Result<()> {
        let id = self.enqueue_task(task).await?;
        let deadline = Instant::now() + PATIENCE;
        while Instant::now() < deadline {
            sleep(POLL).await;
            let job = self.context.store.job::<Task>(&id).await?;
            if job.is_none_or(|(_, is_finished)| is_finished) {
                break;
            }
        }
        Ok(())
    }

    /// Runs the stored tasks for as long as the process lives.
    pub(super) fn run_tasks(self: &Arc<Self>) {
        let notices = self.clone();
        let run = move |job: Job<Task>| {
            let notices = notices.clone();
            async move {
                match notices.run_task(&job.payload).await {
                    Err(error) if is_lasting(&error) => {
                        tracing::warn!(job = job.id, %error, "gave up on a notice's task");
                        Ok(())
                    }
                    outcome => outcome,
                }
            }
        };
        self.context.store.work(KIND, TASKS_AT_ONCE, run);
    }

    async fn run_task(&self, task: &Task) -> Result<()> {
        match task {
            Task::Accept { room, user } => self.accept_for_suspended(room, user).await,
            Task::CallStaff { room } => self.run_staff_call(room).await,
            Task::AddService { room } => self.add_service_despite_suspension(room).await,
            Task::ReleaseBroadcast { id, actor } => self.release_each(id, actor).await,
            Task::CheckWaits => self.check_waits().await,
        }
    }

    async fn release_each(&self, broadcast: &str, actor: &str) -> Result<()> {
        for room in self.begin_releasing_broadcast(broadcast, actor).await? {
            match self.release(&room, actor).await {
                Err(error) if is_lasting(&error) => {
                    tracing::warn!(%room, %error, "cannot release one notice of a broadcast");
                }
                outcome => drop(outcome?),
            }
        }
        Ok(())
    }

    /// Calls the staff and stores whether any came. If none did, the next answer calls them again.
    async fn run_staff_call(&self, room: &RoomId) -> Result<()> {
        let call = async {
            if self.needs_service_for_staff(room).await? {
                self.add_service_despite_suspension(room).await?;
            }
            self.call_staff(room).await
        };
        let has_come = match call.await {
            Ok(has_come) => has_come,
            Err(error) if is_lasting(&error) => {
                tracing::warn!(%room, %error, "cannot call the staff to a notice");
                false
            }
            Err(error) => return Err(error),
        };
        self.change_record(room, |record| {
            if has_come {
                record.staff_called_at.get_or_insert_with(now_ms);
            } else {
                let failed = record.failed_staff_calls.unwrap_or(0);
                record.failed_staff_calls = Some(failed.saturating_add(1));
            }
        })
        .await
    }

    async fn accept_for_suspended(&self, room: &RoomId, user: &str) -> Result<()> {
        if self.membership(room, user).await?.as_deref() != Some("invite") {
            return Ok(());
        }
        let homeserver = &self.context.homeserver;
        self.despite_suspension(user, || homeserver.bring_in(room, user))
            .await?;
        self.note_join(room).await;
        Ok(())
    }

    async fn add_service_despite_suspension(&self, room: &RoomId) -> Result<()> {
        let Some(record) = self.rooms.get(room.as_str()) else {
            return Ok(());
        };
        self.despite_suspension(&record.sender, || self.add_service(room))
            .await
    }

    /// Runs an action of the service account's that Synapse refuses while `user` is suspended.
    async fn despite_suspension<F: Future<Output = Result<()>>>(
        &self,
        user: &str,
        action: impl Fn() -> F,
    ) -> Result<()> {
        // During another lift the user seems not to be suspended, so only `while_lifted` can tell.
        if self.settings().appeals
            && let Ok(credentials) = self.credentials_of(user).await
        {
            let outcome = self.while_lifted(user, &credentials, action).await;
            if outcome
                .as_ref()
                .is_err_and(|error| error.has_status(&[401]))
            {
                self.borrowed_tokens.invalidate(&user.to_owned()).await;
                return Err(Error::Busy("A borrowed token has been revoked."));
            }
            return outcome;
        }
        action().await
    }
}

/// Whether waiting would not help. `Refused` is about the user, such as one who is locked.
fn is_lasting(error: &Error) -> bool {
    error.is_final() || matches!(error, Error::Refused(_)) && error.retry_after().is_none()
}
