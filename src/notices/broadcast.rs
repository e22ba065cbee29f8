//! Notices from the service account to many users, as a durable job.
//!
//! A recipient's room is made and filled first, and the invite comes last. So a kill at any point
//! leaves them either with no notice yet or with the whole one.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use ruma_common::RoomId;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::{
    Notices, Preset,
    create::{Encryption, expand},
};
use crate::{
    homeserver::Creation,
    matrix::{DAY_MS, Result, names::LEAVE_RULES, now_ms},
    store::Job,
};

/// The kind of its jobs in the store.
pub const KIND: &str = "broadcast";
const RECIPIENTS_AT_ONCE: usize = 4;

#[derive(Serialize, Deserialize)]
pub struct Broadcast {
    pub name: Option<String>,
    pub content: Value,
    pub preset: Preset,
    pub leavable: bool,
    pub recipients: Vec<String>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", tag = "result")]
pub enum Outcome {
    Sent { room_id: String },
    Failed { error: String },
}

#[derive(Default, Serialize, Deserialize)]
pub struct Delivery {
    creation: Creation,
    outcome: Option<Outcome>,
}

/// What the keys of a job's deliveries start with. They outlast the job, whose ID can then be used again.
fn key_prefix(job: &Job<Broadcast>) -> String {
    format!("{} {} ", job.id, job.created_at)
}

impl Notices {
    pub async fn enqueue_broadcast(
        &self,
        id: &str,
        broadcast: &Broadcast,
        actor: &str,
    ) -> Result<()> {
        self.context
            .store
            .audit(actor, "notice.broadcast", id)
            .await?;
        self.context
            .store
            .enqueue(KIND, id, broadcast)
            .await
            .map(drop)
    }

    /// The recipients who have been dealt with so far.
    pub async fn outcomes(&self, job: &Job<Broadcast>) -> Result<Vec<(String, Outcome)>> {
        let prefix = key_prefix(job);
        let deliveries = self.deliveries.list(&prefix).await?.into_iter();
        Ok(deliveries
            .filter_map(|(key, delivery)| {
                Some((key.strip_prefix(&prefix)?.to_owned(), delivery.outcome?))
            })
            .collect())
    }

    /// Drops the deliveries of jobs that have been forgotten, and never those of one that can resume.
    pub(super) async fn prune_deliveries(&self) -> Result<()> {
        if self
            .context
            .store
            .unfinished_jobs()
            .await?
            .iter()
            .all(|(kind, ..)| kind != KIND)
        {
            self.deliveries.prune(30 * DAY_MS, i64::MAX).await?;
        }
        Ok(())
    }

    pub fn run_broadcasts(self: &Arc<Self>) {
        let notices = self.clone();
        self.context
            .store
            .work(KIND, 2, move |job: Job<Broadcast>| {
                let notices = notices.clone();
                async move {
                    let deliveries = job
                        .payload
                        .recipients
                        .iter()
                        .map(|user| notices.deliver(&job, user))
                        .collect::<Vec<_>>();
                    stream::iter(deliveries)
                        .buffer_unordered(RECIPIENTS_AT_ONCE)
                        .try_collect()
                        .await
                }
            });
    }

    async fn deliver(&self, job: &Job<Broadcast>, user: &str) -> Result<()> {
        let key = key_prefix(job) + user;
        let mut delivery = self.deliveries.get(&key).await?.unwrap_or_default();
        if delivery.outcome.is_some() {
            return Ok(());
        }
        delivery.outcome = Some(
            match self
                .send_notice(&key, &job.payload, user, &mut delivery)
                .await
            {
                Ok(room_id) => Outcome::Sent { room_id },
                Err(error) if error.is_final() => Outcome::Failed {
                    error: error.to_string(),
                },
                Err(error) => return Err(error),
            },
        );
        self.deliveries.put(&key, &delivery).await
    }

    async fn send_notice(
        &self,
        key: &str,
        broadcast: &Broadcast,
        user: &str,
        delivery: &mut Delivery,
    ) -> Result<String> {
        let homeserver = &self.context.homeserver;
        let stable_names = self.settings().stable_names;
        let mut request = Map::from_iter(
            broadcast
                .name
                .iter()
                .map(|name| ("name".to_owned(), json!(name))),
        );
        if broadcast.leavable {
            let rule = json!({ "type": LEAVE_RULES.written(stable_names), "state_key": "", "content": { "leave_rule": "allow" } });
            request.insert("initial_state".into(), json!([rule]));
        }
        // Unencrypted: the sidecar holds no keys, and has to be able to show the replies.
        let request = expand(
            request,
            broadcast.preset,
            Encryption::LeftToSynapse,
            &self.settings(),
        )?;

        let earlier = delivery.creation.clone();
        if earlier.room().is_none() {
            delivery.creation = Creation::TriedAt(now_ms());
            self.deliveries.put(key, delivery).await?;
        }
        let is_accounted_for = |room: &RoomId| {
            self.rooms
                .get(room.as_str())
                .is_some_and(|record| record.recipient.is_some())
        };
        let room = homeserver
            .create_room_once(
                &crate::matrix::digest([key]),
                request,
                &earlier,
                is_accounted_for,
            )
            .await?;
        delivery.creation = Creation::Made(room.clone());
        self.deliveries.put(key, delivery).await?;

        self.fill_and_invite(&room, user, &broadcast.content, earlier.room().is_some())
            .await?;
        Ok(room.into())
    }

    async fn fill_and_invite(
        &self,
        room: &RoomId,
        user: &str,
        content: &Value,
        is_repeat: bool,
    ) -> Result<()> {
        let homeserver = &self.context.homeserver;
        self.record_genuine(
            room,
            homeserver.service_account().await?.user(),
            Some(user.to_owned()),
        )
        .await?;
        homeserver
            .send_opening_message(room, content, is_repeat)
            .await?;
        homeserver.invite_once(room, user, true).await
    }
}
