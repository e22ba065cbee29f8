//! Which replicas must be waited for, and how one that was dropped finds that out.
//!
//! A replica runs a query on its listening connection every second. The others drop one that has
//! run none for `DROP_AFTER`. It stops trusting its own mirrors sooner, after `LEASE`, and trusts
//! them again only when it has read everything anew. So a replica is either waited for, or knows
//! that it may not have been.

use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use tokio::{sync::mpsc, time::timeout};

use super::{
    Store,
    database::Argument::{Number, Text},
};
use crate::matrix::{Error, Result, unique_id};

/// A serving replica's listening connection carries this name and the replica's ID.
pub const REPLICA_NAME_PREFIX: &str = "astrocyte replica ";
const LEASE: Duration = Duration::from_secs(6);
const DROP_AFTER_MS: i64 = 7000;
/// How often an asker looks whether the silent replicas are still there.
const RECOUNT: Duration = Duration::from_millis(500);
const MAX_CATCH_UP: Duration = Duration::from_secs(10);
const CATCH_UP_POLL: Duration = Duration::from_millis(20);

/// Whether this process can trust what it has read from the store.
#[derive(Clone, Copy, PartialEq, Eq, Default)]
pub enum ReplicaState {
    /// It hears of no other: the store is SQLite, or cannot be reached.
    #[default]
    Alone,
    /// It may have been dropped, and has yet to read the store again.
    Behind,
    /// The others have waited for it ever since it read the store.
    Current,
}

/// An instant on two clocks, since the monotonic one stands still while a machine is suspended.
#[derive(Clone, Copy)]
pub struct Moment(Instant, SystemTime);

impl Moment {
    /// The present instant.
    pub fn now() -> Self {
        Self(Instant::now(), SystemTime::now())
    }

    fn is_within_lease(self) -> bool {
        self.0.elapsed() < LEASE && self.1.elapsed().unwrap_or_default() < LEASE
    }
}

/// This replica's own view of whether the others wait for it.
#[derive(Default)]
pub struct Lease {
    state: Mutex<ReplicaState>,
    /// When the listening connection's last query was sent. Nothing while there is no connection.
    renewed: Mutex<Option<Moment>>,
}

impl Lease {
    /// Starts the lease of a connection that was asked for at `sent`.
    pub fn begin(&self, sent: Moment) {
        *self.renewed.lock() = Some(sent);
    }

    /// Extends the lease by a query that has been answered. One that has run out stays so.
    pub fn renew(&self, sent: Moment) -> Result<()> {
        let mut renewed = self.renewed.lock();
        if !renewed.is_some_and(Moment::is_within_lease) {
            return Err(Error::Store("this replica was silent for too long".into()));
        }
        *renewed = Some(sent);
        Ok(())
    }

    /// Ends the lease, because its connection is lost.
    pub fn end(&self) {
        *self.renewed.lock() = None;
    }

    /// Notes how far this replica has come in reading the store.
    pub fn set_state(&self, state: ReplicaState) {
        *self.state.lock() = state;
    }

    fn state(&self) -> ReplicaState {
        match *self.state.lock() {
            ReplicaState::Current if !self.renewed.lock().is_some_and(Moment::is_within_lease) => {
                ReplicaState::Behind
            }
            state => state,
        }
    }
}

impl Store {
    /// Waits while this replica may have been dropped, until it has read the store again or has
    /// found that it cannot.
    pub async fn catch_up(&self) -> Result<()> {
        let started = Instant::now();
        while self.bus.lease.state() == ReplicaState::Behind {
            if started.elapsed() > MAX_CATCH_UP {
                return Err(Error::Busy(
                    "This replica is catching up with the others. Try again.",
                ));
            }
            tokio::time::sleep(CATCH_UP_POLL).await;
        }
        Ok(())
    }

    /// Tells the other replicas, and waits until each has dealt with this and all that came before,
    /// or has been dropped.
    pub async fn ask_replicas(&self, topic: &str, payload: &str, patience: Duration) -> Result<()> {
        if !self.has_replicas() {
            return Ok(());
        }
        let mut silent = self.other_replicas().await?;
        if silent.is_empty() {
            return Ok(());
        }
        let question = unique_id();
        let (sender, mut answers) = mpsc::channel(256);
        {
            let mut questions = self.bus.questions.lock();
            questions.retain(|_, asker| !asker.is_closed());
            questions.insert(question.clone(), sender);
        }
        self.send(topic, payload, Some(question)).await?;
        let all_answered = async {
            while !silent.is_empty() {
                if let Ok(Some(replica)) = timeout(RECOUNT, answers.recv()).await {
                    silent.retain(|id| *id != replica);
                } else {
                    let present = self.other_replicas().await?;
                    silent.retain(|id| present.contains(id));
                }
            }
            Ok(())
        };
        let late = Error::Busy("Another replica did not answer in time. Try again.");
        timeout(patience, all_answered).await.unwrap_or(Err(late))
    }

    /// The IDs of the other replicas that are running. Frozen ones are dropped on the way.
    async fn other_replicas(&self) -> Result<Vec<String>> {
        // Where PostgreSQL does not show a connection's activity, its replica counts as running.
        let sql = "SELECT application_name, CAST(pid AS BIGINT), COALESCE(state <> 'disabled' AND \
            COALESCE(query_start, backend_start) < clock_timestamp() - $2 * INTERVAL '1 millisecond', FALSE) \
            FROM pg_stat_activity WHERE datname = current_database() AND starts_with(application_name, $1)";
        let connections: Vec<(String, i64, bool)> = self
            .database
            .fetch(sql, &[Text(REPLICA_NAME_PREFIX), Number(DROP_AFTER_MS)])
            .await?;
        let mut running = Vec::new();
        for (name, backend, is_frozen) in connections {
            let replica = name.trim_start_matches(REPLICA_NAME_PREFIX);
            if is_frozen {
                tracing::warn!(replica, "dropped a replica that has gone silent");
                // PostgreSQL would keep every notification for it. Its lease is over in any case.
                let sql = "SELECT pg_terminate_backend(CAST($1 AS INTEGER))";
                let _ = self
                    .database
                    .fetch::<(bool,)>(sql, &[Number(backend)])
                    .await;
            } else if replica != self.bus.id {
                running.push(replica.to_owned());
            }
        }
        Ok(running)
    }
}
