//! How far broadcasts have got, and what has become of each recipient's notice.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{
    Broadcast, Notices, Outcome, Status,
    broadcast::{KIND, key_prefix},
    delivery::Delivery,
};
use crate::{
    matrix::{Error, Result},
    store::{Cursor, JobState, List, Page},
};

const NO_STAFF: &str = "none of the staff could be brought in to read encrypted answers";

/// What lists show of a broadcast's job. It is stored apart, since the job holds every recipient.
#[derive(Clone, Serialize, Deserialize)]
pub struct Heading {
    name: Option<String>,
    recipients: usize,
}

/// Whether a broadcast is still being sent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Running,
    Finished,
    Cancelled,
}

impl Stage {
    /// The word for it in text and in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::Finished => "finished",
            Self::Cancelled => "cancelled",
        }
    }
}

/// A broadcast in numbers.
pub struct Progress {
    pub id: String,
    pub created_at: i64,
    pub name: Option<String>,
    pub stage: Stage,
    pub recipients: usize,
    pub sent: usize,
    pub failed: usize,
    /// Whether it has been released as a whole.
    pub released: bool,
}

/// Which of a broadcast's recipients to list.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Results {
    Sent,
    Failed,
}

/// What has become of one recipient's notice.
#[derive(Default)]
pub struct Receipt {
    pub user_id: String,
    /// How the delivery ended: `sent` or `failed`, or else `pending` or `cancelled`.
    pub result: &'static str,
    /// For one that was sent, how far the recipient has got since. Otherwise the same as `result`.
    pub status: &'static str,
    pub room_id: Option<String>,
    pub encrypted: bool,
    /// Why it failed, or what keeps it from being read or its answers from being heard.
    pub note: Option<String>,
    /// Whether the recipient may be unable to read it or to answer.
    pub is_hindered: bool,
    /// Whether it is encrypted and takes answers, and none of the staff could be brought in.
    pub lacks_staff: bool,
}

impl Receipt {
    fn unsent(user: &str, result: &'static str) -> Self {
        Self {
            user_id: user.to_owned(),
            result,
            status: result,
            ..Self::default()
        }
    }
}

fn unknown_broadcast() -> Error {
    Error::not_found("There is no broadcast with this ID. They are kept for 7 days.")
}

impl Notices {
    /// One page of the broadcasts whose jobs are on record, newest first.
    pub async fn broadcasts(&self, after: Option<&Cursor>) -> Result<Page<Progress>> {
        let jobs = self.context.store.job_page(KIND, after).await?;
        Ok(Page {
            items: self.progress_of(jobs.items).await?,
            next: jobs.next,
        })
    }

    /// One broadcast's progress. Its cost does not grow with the number of recipients.
    pub async fn progress(&self, id: &str) -> Result<Progress> {
        let job = self.context.store.job_state(KIND, id).await?;
        let mut found = self.progress_of(Vec::from_iter(job)).await?;
        found.pop().ok_or_else(unknown_broadcast)
    }

    /// Whether a broadcast's job is over. One that is cancelled first ends the deliveries under way.
    pub async fn has_broadcast_ended(&self, id: &str) -> Result<bool> {
        let job = self.context.store.job_state(KIND, id).await?;
        Ok(job.is_none_or(|job| job.is_finished))
    }

    async fn progress_of(&self, jobs: Vec<JobState>) -> Result<Vec<Progress>> {
        if jobs.is_empty() {
            return Ok(Vec::new());
        }
        let store = &self.context.store;
        let keys = Vec::from_iter(jobs.iter().map(|job| key_prefix(&job.id, job.created_at)));
        let states = self.broadcast_states.get_each(&keys).await?;
        let mut headings = self.broadcast_headings.get_each(&keys).await?;
        let sent = store.list_sizes(List::Sent, &keys).await?;
        let failed = store.list_sizes(List::Failed, &keys).await?;
        let mut all = Vec::new();
        for (job, key) in jobs.into_iter().zip(&keys) {
            let heading = match headings.remove(key) {
                Some(heading) => heading,
                None => self.store_heading(&job.id, key).await?,
            };
            let state = states.get(key).cloned().unwrap_or_default();
            all.push(Progress {
                id: job.id,
                created_at: job.created_at,
                name: heading.name,
                stage: match job.is_finished {
                    _ if state.cancelled => Stage::Cancelled,
                    true => Stage::Finished,
                    false => Stage::Running,
                },
                recipients: heading.recipients,
                sent: sent.get(key).copied().unwrap_or(0),
                failed: failed.get(key).copied().unwrap_or(0),
                released: state.released_by.is_some(),
            });
        }
        Ok(all)
    }

    async fn load_broadcast(&self, id: &str) -> Result<Broadcast> {
        let job = self.context.store.job::<Broadcast>(id).await?;
        Ok(job.ok_or_else(unknown_broadcast)?.0.payload)
    }

    async fn store_heading(&self, id: &str, key: &str) -> Result<Heading> {
        let broadcast = self.load_broadcast(id).await?;
        let heading = Heading {
            name: broadcast.name,
            recipients: broadcast.recipients.len(),
        };
        // It only saves work, so a store that takes no writes can still be read.
        let _ = self.broadcast_headings.put(key, &heading).await;
        Ok(heading)
    }

    /// One page of the recipients who have been dealt with, the latest first.
    pub async fn receipts(
        &self,
        progress: &Progress,
        results: Results,
        after: Option<&Cursor>,
    ) -> Result<Page<Receipt>> {
        let list = match results {
            Results::Sent => List::Sent,
            Results::Failed => List::Failed,
        };
        let prefix = key_prefix(&progress.id, progress.created_at);
        let page = self.context.store.list_page(list, &prefix, after).await?;
        Ok(page.map(|(key, delivery): (String, Delivery)| {
            let user = key.strip_prefix(&prefix).unwrap_or(&key);
            self.receipt(user, delivery.outcome, progress.stage)
        }))
    }

    /// Every recipient, also those who have not been dealt with, in the order of their IDs.
    pub async fn all_receipts(&self, progress: &Progress) -> Result<Vec<Receipt>> {
        let prefix = key_prefix(&progress.id, progress.created_at);
        let mut deliveries = BTreeMap::from_iter(self.deliveries.list(&prefix).await?);
        let mut receipts = Vec::new();
        for user in self.load_broadcast(&progress.id).await?.recipients {
            let delivery = deliveries.remove(&format!("{prefix}{user}"));
            let outcome = delivery.and_then(|delivery| delivery.outcome);
            receipts.push(self.receipt(&user, outcome, progress.stage));
        }
        Ok(receipts)
    }

    fn receipt(&self, user: &str, outcome: Option<Outcome>, stage: Stage) -> Receipt {
        match outcome {
            Some(Outcome::Sent {
                room_id,
                joined,
                encrypted,
                lacks_staff,
                note,
            }) => {
                let at_first = if joined {
                    Status::Delivered
                } else {
                    Status::Invited
                };
                let record = self.record(&room_id).unwrap_or_default();
                let has_joined_since = !joined && record.joined_at.is_some();
                let since = record
                    .status()
                    .or(has_joined_since.then_some(Status::Delivered));
                let obstacle = note.as_deref().filter(|_| since.is_none());
                let mut notes = Vec::from_iter(obstacle);
                notes.extend(lacks_staff.then_some(NO_STAFF));
                Receipt {
                    user_id: user.to_owned(),
                    result: "sent",
                    status: since.unwrap_or(at_first).name(),
                    room_id: Some(room_id),
                    encrypted,
                    note: (!notes.is_empty()).then(|| notes.join("; ")),
                    is_hindered: obstacle.is_some(),
                    lacks_staff,
                }
            }
            Some(Outcome::Failed { error }) => Receipt {
                note: Some(error),
                ..Receipt::unsent(user, "failed")
            },
            None if stage == Stage::Cancelled => Receipt::unsent(user, "cancelled"),
            None => Receipt::unsent(user, "pending"),
        }
    }
}
