//! Durable jobs. One process at a time holds a job, by a lease that it keeps renewing.
//!
//! A job can be stopped at any instant and started again, so its handler keeps its own progress
//! in records and makes each step safe to repeat.

use std::{future::poll_fn, pin::pin, sync::Arc, task::Poll, time::Duration};

use serde::Serialize;
use tokio::{
    sync::{Semaphore, watch},
    time::{Instant, sleep_until, timeout_at},
};
use tokio_util::task::AbortOnDropHandle;

use super::{
    Store,
    database::Argument::{Number, Text},
    paging::{Cursor, PAGE_ROWS, Page, ROWS_READ, as_indexed},
    records::{Value, decode, encode},
};
use crate::matrix::{Result, unique_id};

const LEASE: Duration = Duration::from_secs(6);
const RENEWAL: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(500);
const MAX_BACK_OFF: Duration = Duration::from_secs(600);

/// A job as its handler gets it. `created_at` is in milliseconds since 1970.
pub struct Job<P> {
    pub id: String,
    pub payload: P,
    pub created_at: i64,
}

/// A job without its payload, which can be large.
pub struct JobState {
    pub id: String,
    pub created_at: i64,
    pub is_finished: bool,
}

impl JobState {
    fn of((id, created_at, finished_at): (String, i64, i64)) -> Self {
        Self {
            id,
            created_at,
            is_finished: finished_at > 0,
        }
    }
}

/// A job that this process has taken.
struct Claim {
    id: String,
    payload: String,
    created_at: i64,
    starts: i64,
    /// What marks the job in the store as taken by this claim.
    owner: String,
    /// When the lease was asked for. It is counted from then.
    asked_at: Instant,
}

fn milliseconds(duration: Duration) -> i64 {
    duration.as_millis().try_into().unwrap_or(i64::MAX / 2)
}

/// A second at first, and half as long again after each start.
fn back_off(starts: i64) -> Duration {
    Duration::from_secs_f64(1.5f64.powi(starts.clamp(1, 30) as i32 - 1)).min(MAX_BACK_OFF)
}

/// Looks at the clock before each step of `work`. A process that wakes from a freeze must not take
/// even one step of a job that has passed to another.
async fn until_deadline<T>(
    deadline: &watch::Receiver<Instant>,
    work: impl Future<Output = T>,
) -> Option<T> {
    let mut work = pin!(work);
    poll_fn(|context| {
        if Instant::now() >= *deadline.borrow() {
            return Poll::Ready(None);
        }
        work.as_mut().poll(context).map(Some)
    })
    .await
}

impl Store {
    /// Adds a job, unless one with this ID exists. Returns whether it is new.
    pub async fn enqueue(&self, kind: &str, id: &str, payload: &impl Serialize) -> Result<bool> {
        let sql =
            "INSERT INTO jobs VALUES ($1, $2, $3, NOW_MS, 0, '', 0, 0) ON CONFLICT DO NOTHING";
        let added = self
            .database
            .execute(sql, &[Text(id), Text(kind), Text(&encode(payload)?)])
            .await?;
        self.work.notify_waiters();
        Ok(added)
    }

    /// A job, and whether it has finished.
    pub async fn job<P: Value>(&self, id: &str) -> Result<Option<(Job<P>, bool)>> {
        let sql = "SELECT payload, created_at, finished_at FROM jobs WHERE id = $1";
        let Some((payload, created_at, finished_at)) = self
            .database
            .fetch::<(String, i64, i64)>(sql, &[Text(id)])
            .await?
            .pop()
        else {
            return Ok(None);
        };
        Ok(Some((
            Job {
                id: id.to_owned(),
                payload: decode("job", &payload)?,
                created_at,
            },
            finished_at > 0,
        )))
    }

    /// The state of the job of this kind that has this ID, if there is one.
    pub async fn job_state(&self, kind: &str, id: &str) -> Result<Option<JobState>> {
        let sql = "SELECT id, created_at, finished_at FROM jobs WHERE id = $1 AND kind = $2";
        let id = as_indexed(id);
        let mut rows = self.database.fetch(sql, &[Text(&id), Text(kind)]).await?;
        Ok(rows.pop().map(JobState::of))
    }

    /// One page of the jobs of a kind, newest first.
    pub async fn job_page(&self, kind: &str, after: Option<&Cursor>) -> Result<Page<JobState>> {
        let sql = "SELECT id, created_at, finished_at FROM jobs WHERE kind = $1 AND (created_at, id) < ($2, $3) \
            ORDER BY created_at DESC, id DESC LIMIT $4";
        let [at, id] = Cursor::arguments(after);
        let arguments = [Text(kind), at, id, Number(ROWS_READ)];
        let rows = self.database.fetch(sql, &arguments).await?;
        let jobs = rows.into_iter().map(JobState::of).collect();
        Ok(Page::of(jobs, PAGE_ROWS, |job: &JobState| Cursor {
            at: job.created_at,
            key: job.id.clone(),
        }))
    }

    /// The jobs whose IDs start with `prefix`, and whether each has finished.
    pub async fn jobs_named(&self, prefix: &str) -> Result<Vec<(String, bool)>> {
        let sql = "SELECT id, finished_at FROM jobs WHERE substr(id, 1, length($1)) = $1";
        let rows: Vec<(String, i64)> = self.database.fetch(sql, &[Text(prefix)]).await?;
        Ok(rows
            .into_iter()
            .map(|(id, finished_at)| (id, finished_at > 0))
            .collect())
    }

    /// For each kind: how many jobs are unfinished, and the most starts that one of them has had.
    pub async fn unfinished_jobs(&self) -> Result<Vec<(String, i64, i64)>> {
        self.database
            .fetch(
                "SELECT kind, COUNT(*), MAX(starts) FROM jobs WHERE finished_at = 0 GROUP BY kind",
                &[],
            )
            .await
    }

    /// Forgets finished jobs, after which their IDs can be used again.
    pub async fn prune_jobs(&self, max_age_ms: i64) -> Result<bool> {
        self.database
            .execute(
                "DELETE FROM jobs WHERE finished_at > 0 AND finished_at < NOW_MS - $1",
                &[Number(max_age_ms)],
            )
            .await
    }

    /// Runs jobs of one kind, `at_once` at a time, for as long as the process lives. A job that
    /// fails is tried again, without end.
    pub fn work<P: Value, F>(
        &self,
        kind: &'static str,
        at_once: usize,
        handler: impl Fn(Job<P>) -> F + Send + Sync + 'static,
    ) where
        F: Future<Output = Result<()>> + Send,
    {
        let (store, handler, slots) = (
            self.clone(),
            Arc::new(handler),
            Arc::new(Semaphore::new(at_once)),
        );
        tokio::spawn(async move {
            while let Ok(slot) = slots.clone().acquire_owned().await {
                let job_added = store.work.notified();
                let Ok(Some(claim)) = store.claim(kind).await else {
                    let _ = tokio::time::timeout(POLL, job_added).await;
                    continue;
                };
                let (store, handler) = (store.clone(), handler.clone());
                tokio::spawn(async move {
                    let run = async {
                        let job = Job {
                            id: claim.id.clone(),
                            payload: decode(kind, &claim.payload)?,
                            created_at: claim.created_at,
                        };
                        handler(job).await
                    };
                    store.run_under_lease(kind, &claim, run).await;
                    drop(slot);
                });
            }
        });
    }

    /// Runs a job for as long as its lease holds, and stores how it ended.
    async fn run_under_lease(
        &self,
        kind: &str,
        claim: &Claim,
        run: impl Future<Output = Result<()>>,
    ) {
        // The lease is renewed from a task of its own: a handler that is paused while it holds
        // SQLite's one connection must not stand in the renewal's way.
        let (extend, deadline) = watch::channel(claim.asked_at + LEASE - RENEWAL);
        let renewal = self
            .clone()
            .keep_lease(claim.id.clone(), claim.owner.clone(), extend);
        let renewal = AbortOnDropHandle::new(tokio::spawn(renewal));
        let outcome = tokio::select! {
            outcome = until_deadline(&deadline, run) => outcome,
            _ = renewal => None,
        };
        match outcome {
            Some(outcome) => {
                self.release(kind, &claim.id, &claim.owner, claim.starts, outcome)
                    .await
            }
            None => tracing::warn!(
                kind,
                job = claim.id,
                "lost a job's lease; it will start again"
            ),
        }
    }

    /// Takes the job of this kind that has been due the longest, if there is one.
    async fn claim(&self, kind: &str) -> Result<Option<Claim>> {
        let (owner, asked_at) = (unique_id(), Instant::now());
        let due = "SELECT id FROM jobs WHERE finished_at = 0 AND kind = $1 AND due_at <= NOW_MS ORDER BY due_at, created_at LIMIT 8";
        let claim = "UPDATE jobs SET owner = $2, due_at = NOW_MS + $3, starts = starts + 1 \
            WHERE id = $1 AND finished_at = 0 AND due_at <= NOW_MS RETURNING id, payload, created_at, starts";
        for (id,) in self.database.fetch::<(String,)>(due, &[Text(kind)]).await? {
            let arguments = [Text(&id), Text(&owner), Number(milliseconds(LEASE))];
            let mut claimed: Vec<(String, String, i64, i64)> =
                self.database.fetch(claim, &arguments).await?;
            if let Some((id, payload, created_at, starts)) = claimed.pop() {
                return Ok(Some(Claim {
                    id,
                    payload,
                    created_at,
                    starts,
                    owner,
                    asked_at,
                }));
            }
        }
        Ok(None)
    }

    /// Returns before the lease can have passed to another process.
    async fn keep_lease(self, id: String, owner: String, extend: watch::Sender<Instant>) {
        let sql = "UPDATE jobs SET due_at = NOW_MS + $3 WHERE id = $1 AND owner = $2";
        loop {
            let deadline = *extend.borrow();
            sleep_until(deadline.min(Instant::now() + RENEWAL)).await;
            let asked = Instant::now();
            match timeout_at(
                deadline,
                self.database
                    .execute(sql, &[Text(&id), Text(&owner), Number(milliseconds(LEASE))]),
            )
            .await
            {
                Ok(Ok(true)) => {
                    extend.send_replace(asked + LEASE - RENEWAL);
                }
                Ok(Err(_)) if asked < deadline => {}
                _ => return,
            }
        }
    }

    async fn release(&self, kind: &str, id: &str, owner: &str, starts: i64, outcome: Result<()>) {
        let (sql, wait) = match outcome {
            Ok(()) => (
                "UPDATE jobs SET owner = '', finished_at = NOW_MS + $3 WHERE id = $1 AND owner = $2",
                Duration::ZERO,
            ),
            Err(error) => {
                let wait = error
                    .retry_after()
                    .map_or_else(|| back_off(starts), |wait| wait.min(MAX_BACK_OFF));
                tracing::warn!(kind, job = id, starts, %error, "a job failed, and will be tried again in {:.0} s", wait.as_secs_f64());
                (
                    "UPDATE jobs SET owner = '', due_at = NOW_MS + $3 WHERE id = $1 AND owner = $2",
                    wait,
                )
            }
        };
        // If this fails, the lease runs out and the job finds its steps done.
        let _ = self
            .database
            .execute(sql, &[Text(id), Text(owner), Number(milliseconds(wait))])
            .await;
    }
}
