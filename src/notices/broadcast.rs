//! Notices from the service account to one user or many, as a durable job that can be cancelled
//! and released as a whole. `delivery` has the steps for each recipient.

use std::{collections::BTreeSet, sync::Arc};

use async_trait::async_trait;
use futures_util::{StreamExt, TryStreamExt, stream};
use ruma_common::{OwnedRoomId, RoomId};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Notices, Outcome, Preset, Progress, Stage, tasks::Task};
use crate::{
    homeserver::Identity,
    matrix::{DAY_MS, Error, Result, digest},
    notifier::{Announcement, SendsNotices},
    store::Job,
};

/// The kind of its jobs in the store.
pub const KIND: &str = "broadcast";
const BROADCASTS_AT_ONCE: usize = 2;
const RECIPIENTS_AT_ONCE: usize = 4;
/// An announcement's text is cut here, so that it fits into an event however it is escaped.
const MAX_ANNOUNCEMENT_CHARS: usize = 8000;

/// What is to be sent, and to whom.
#[derive(Serialize, Deserialize)]
pub struct Broadcast {
    /// The name of each room.
    pub name: Option<String>,
    /// The content of the message.
    pub content: Value,
    pub preset: Preset,
    /// Whether recipients may leave at once.
    pub leavable: bool,
    /// How long after its delivery each notice releases itself.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub release_after_ms: Option<i64>,
    pub recipients: Vec<String>,
}

impl Broadcast {
    fn announcing(announcement: &Announcement, service: &Identity) -> Self {
        let Announcement {
            recipients,
            title,
            text,
            ..
        } = announcement;
        let mut recipients = BTreeSet::from_iter(recipients.iter().cloned());
        recipients.retain(|user| service.shares_server_with(user) && user != service.user());
        let body: String = text.chars().take(MAX_ANNOUNCEMENT_CHARS).collect();
        Self {
            name: Some(title[..title.floor_char_boundary(255)].to_owned()),
            content: json!({ "msgtype": "m.text", "body": body, "m.mentions": {} }),
            preset: Preset::ReadOnly,
            leavable: true,
            release_after_ms: None,
            recipients: Vec::from_iter(recipients),
        }
    }
}

/// What an operator has decided about a broadcast since it began.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct BroadcastState {
    /// No further recipient gets it.
    pub cancelled: bool,
    /// Who released it. Notices that are delivered later are released too.
    pub released_by: Option<String>,
}

/// What the keys of a job's records start with. They outlast the job, whose ID can then be used again.
pub(super) fn key_prefix(id: &str, created_at: i64) -> String {
    format!("{id} {created_at} ")
}

impl Notices {
    /// Stores a broadcast, unless one with this ID is on record. `actor` is for the audit log.
    pub async fn enqueue_broadcast(
        &self,
        id: &str,
        broadcast: &Broadcast,
        actor: &str,
    ) -> Result<()> {
        let store = &self.context.store;
        store.audit(actor, "notice.broadcast", id).await?;
        store.enqueue(KIND, id, broadcast).await?;
        Ok(())
    }

    /// Whether the broadcast has been cancelled or released.
    async fn broadcast_state(&self, job: &Job<Broadcast>) -> Result<BroadcastState> {
        let key = key_prefix(&job.id, job.created_at);
        Ok(self.broadcast_states.get(&key).await?.unwrap_or_default())
    }

    async fn change_broadcast_state(
        &self,
        progress: &Progress,
        change: impl Fn(&mut BroadcastState),
    ) -> Result<()> {
        let apply = |stored: Option<BroadcastState>| {
            let mut state = stored.unwrap_or_default();
            change(&mut state);
            Some(state)
        };
        let key = key_prefix(&progress.id, progress.created_at);
        self.broadcast_states.update(&key, apply).await?;
        Ok(())
    }

    /// Stops a broadcast. The few notices whose rooms are being made are still delivered.
    pub async fn cancel_broadcast(&self, id: &str, actor: &str) -> Result<()> {
        let progress = self.progress(id).await?;
        if progress.stage == Stage::Finished {
            return Err(Error::invalid(
                "This broadcast has finished. Release it to let its recipients leave.",
            ));
        }
        self.context.store.audit(actor, "notice.cancel", id).await?;
        self.change_broadcast_state(&progress, |state| state.cancelled = true)
            .await
    }

    /// Has a server release every notice of a broadcast, including those that it has yet to deliver.
    pub async fn release_broadcast(&self, id: &str, actor: &str) -> Result<()> {
        let progress = self.progress(id).await?;
        self.context
            .store
            .audit(actor, "notice.release", id)
            .await?;
        self.enqueue_task(&Task::ReleaseBroadcast {
            id: id.to_owned(),
            actor: actor.to_owned(),
        })
        .await?;
        self.mark_released(&progress, actor).await
    }

    async fn mark_released(&self, progress: &Progress, actor: &str) -> Result<()> {
        self.change_broadcast_state(progress, |state| state.released_by = Some(actor.to_owned()))
            .await
    }

    /// Has the broadcast release what it delivers from now on, and returns the rooms that it has
    /// made so far, for the caller to release. It works after the job has been forgotten too.
    pub async fn begin_releasing_broadcast(
        &self,
        id: &str,
        actor: &str,
    ) -> Result<BTreeSet<OwnedRoomId>> {
        match self.progress(id).await {
            Err(error) if error.has_status(&[404]) => {}
            progress => self.mark_released(&progress?, actor).await?,
        }
        let mut rooms = BTreeSet::new();
        for (_, delivery) in self.deliveries.list(&format!("{id} ")).await? {
            rooms.extend(delivery.creation.room().map(RoomId::to_owned));
        }
        for (room, record) in self.known_notices() {
            if record.broadcast.as_deref() == Some(id) {
                rooms.extend(RoomId::parse(room));
            }
        }
        Ok(rooms)
    }

    /// Drops the records of jobs that have been forgotten, and never those of one that can resume.
    pub(super) async fn prune_deliveries(&self) -> Result<()> {
        let unfinished = self.context.store.unfinished_jobs().await?;
        if unfinished.iter().all(|(kind, ..)| kind != KIND) {
            self.deliveries.prune(30 * DAY_MS, i64::MAX).await?;
            self.broadcast_states.prune(30 * DAY_MS, i64::MAX).await?;
            self.broadcast_headings.prune(30 * DAY_MS, i64::MAX).await?;
        }
        Ok(())
    }

    /// Runs the stored broadcasts for as long as the process lives.
    pub fn run_broadcasts(self: &Arc<Self>) {
        let notices = self.clone();
        let run = move |job: Job<Broadcast>| {
            let notices = notices.clone();
            async move {
                let recipients = job.payload.recipients.iter();
                let deliveries: Vec<_> = recipients
                    .map(|user| notices.deliver_once(&job, user))
                    .collect();
                stream::iter(deliveries)
                    .buffer_unordered(RECIPIENTS_AT_ONCE)
                    .try_collect()
                    .await
            }
        };
        self.context.store.work(KIND, BROADCASTS_AT_ONCE, run);
    }

    async fn deliver_once(&self, job: &Job<Broadcast>, user: &str) -> Result<()> {
        let key = key_prefix(&job.id, job.created_at) + user;
        let mut delivery = self.deliveries.get(&key).await?.unwrap_or_default();
        if delivery.outcome.is_some() {
            return Ok(());
        }
        if delivery.creation.room().is_none() && self.broadcast_state(job).await?.cancelled {
            return Ok(());
        }
        let outcome = match Box::pin(self.deliver(job, user, &key, &mut delivery)).await {
            Ok(outcome) => outcome,
            Err(error) if error.is_final() => Outcome::Failed {
                error: error.to_string(),
            },
            Err(error) => return Err(error),
        };
        let released_by = self.broadcast_state(job).await?.released_by;
        if let (Some(actor), Some(room)) = (released_by, delivery.creation.room()) {
            self.release(room, &actor).await?;
        }
        delivery.outcome = Some(outcome);
        self.deliveries.put(&key, &delivery).await
    }
}

#[async_trait]
impl SendsNotices for Notices {
    async fn announce(&self, announcement: Announcement) -> Result<()> {
        let service = self.context.homeserver.service_account().await?;
        let broadcast = Broadcast::announcing(&announcement, &service);
        if broadcast.recipients.is_empty() {
            return Ok(());
        }
        let id = format!("{KIND}-{}-0", digest(["announcement", &announcement.id]));
        self.enqueue_broadcast(&id, &broadcast, &announcement.actor)
            .await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_announcement_goes_once_to_each_local_user_as_text_that_fits() {
        let service = serde_json::from_value(json!({ "user_id": "@service:x" })).unwrap();
        let announcement = Announcement {
            id: "block".into(),
            recipients: ["@b:x", "@a:x", "@b:x", "@c:y", "@service:x"]
                .map(String::from)
                .into(),
            title: "é".repeat(200),
            text: format!("<b>{}", "\u{1}".repeat(70_000)),
            actor: "@admin:x".into(),
        };
        let broadcast = Broadcast::announcing(&announcement, &service);
        assert_eq!(broadcast.recipients, ["@a:x", "@b:x"]);
        assert_eq!(broadcast.name.unwrap().len(), 254);
        assert!(broadcast.leavable && broadcast.content["formatted_body"].is_null());
        assert!(broadcast.content.to_string().len() < 60_000);
    }
}
