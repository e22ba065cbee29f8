//! Keeps a user's other requests away from Synapse while their suspension is lifted.
//!
//! Every write is registered here before it looks for a lift, and a lift is stored before it waits
//! for the registered writes. So of a write and a lift, at least one sees the other. A replica that
//! froze is not waited for, so it looks for a lift only when it has caught up with the store.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use foldhash::HashMap;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

use super::record::{Lift, RecentLift};
use crate::{
    context::Context,
    homeserver::Credentials,
    matrix::{Error, Result},
    store::{Mirror, Subscriber},
};

const TOPIC: &str = "drain_writes";
/// How long a write waits for a lift to end. A lift can wait a minute for a worker to hear of it.
const MAX_HOLD: Duration = Duration::from_secs(90);
/// How long a lift waits for earlier writes to end.
const MAX_DRAIN: Duration = Duration::from_secs(10);
/// How long a lift waits for other people's invites to the user. It then goes ahead, or anyone
/// could stop an appeal with a slow request.
const MAX_INVITE_DRAIN: Duration = Duration::from_secs(4);
const STILL_BUSY: Error =
    Error::Busy("Another request of this account is still under way. Try again.");

/// The lifts on all replicas, and the writes that this one is forwarding.
pub struct Gate {
    context: Arc<Context>,
    pub(super) lifts: Arc<Mirror<Lift>>,
    pub(super) recent_lifts: Arc<Mirror<RecentLift>>,
    /// When this process last put each user's suspension back, for those where that was just now.
    pub(super) lift_ends: moka::sync::Cache<String, Instant>,
    /// One entry for each write under way, so the limit on connections bounds it.
    writes: Mutex<HashMap<u64, Write>>,
    next_number: AtomicU64,
}

/// The account whose lift a write must not overlap with.
pub enum Affected {
    /// Callers are identified only when there is a lift, so the gate costs Synapse nothing otherwise.
    Caller(Credentials),
    /// The user whose suspension or lock an admin is reading or changing.
    Target(String),
    /// The users whom the request invites.
    Invitees(Vec<String>),
}

#[derive(Clone)]
struct Write {
    affected: Arc<Affected>,
    finished: CancellationToken,
}

/// Marks a write as under way until it is dropped.
pub struct WriteInFlight {
    gate: Arc<Gate>,
    number: u64,
}

impl Drop for WriteInFlight {
    fn drop(&mut self) {
        if let Some(write) = self.gate.writes.lock().remove(&self.number) {
            write.finished.cancel();
        }
    }
}

impl Gate {
    /// Makes the gate, which from then on answers other replicas' requests to drain.
    pub fn new(context: &Arc<Context>) -> Arc<Self> {
        let gate = Arc::new(Self {
            context: context.clone(),
            lifts: context.store.mirror("suspension_lift"),
            recent_lifts: context.store.mirror("recent_lift"),
            lift_ends: moka::sync::Cache::builder()
                .max_capacity(100_000)
                .time_to_live(Duration::from_secs(60))
                .build(),
            writes: Mutex::default(),
            next_number: AtomicU64::new(0),
        });
        context.store.subscribe(TOPIC, gate.clone());
        gate
    }

    /// Whether any user's suspension is being lifted, or has been lately.
    pub fn has_lifts(&self) -> bool {
        !self.lifts.is_empty() || !self.recent_lifts.is_empty()
    }

    async fn users(&self, affected: &Affected) -> Result<Vec<String>> {
        match affected {
            Affected::Target(user) => Ok(vec![user.clone()]),
            Affected::Invitees(users) => Ok(users.clone()),
            Affected::Caller(credentials) => {
                let homeserver = &self.context.homeserver;
                let caller = homeserver.identify_if_valid(credentials).await?;
                Ok(Vec::from_iter(caller.map(|it| it.user().to_owned())))
            }
        }
    }

    async fn lifted_user(&self, affected: &Affected) -> Result<Option<String>> {
        if self.lifts.is_empty() {
            return Ok(None);
        }
        let users = self.users(affected).await?;
        Ok(users.into_iter().find(|user| self.lifts.contains(user)))
    }

    fn register(self: &Arc<Self>, affected: &Arc<Affected>) -> WriteInFlight {
        let number = self.next_number.fetch_add(1, Relaxed);
        let write = Write {
            affected: affected.clone(),
            finished: CancellationToken::new(),
        };
        self.writes.lock().insert(number, write);
        WriteInFlight {
            gate: self.clone(),
            number,
        }
    }

    /// Waits until the account has no lift. No new one begins until the result is dropped.
    pub async fn admit(self: &Arc<Self>, affected: Affected) -> Result<WriteInFlight> {
        let affected = Arc::new(affected);
        loop {
            self.context.store.catch_up().await?;
            let write = self.register(&affected);
            let Some(user) = self.lifted_user(&affected).await? else {
                return Ok(write);
            };
            drop(write);
            self.wait_for_end_of_lift(&user).await?;
        }
    }

    /// Fails with `Error::Busy` if the user's lift does not end in time.
    pub(super) async fn wait_for_end_of_lift(&self, user: &str) -> Result<()> {
        let ended = timeout(MAX_HOLD, self.lifts.absence_of(user)).await;
        ended.map_err(|_| STILL_BUSY)
    }

    /// Waits until no replica has a write of this user under way.
    pub(super) async fn drain_everywhere(&self, user: &str) -> Result<()> {
        let elsewhere = self.context.store.ask_replicas(TOPIC, user, MAX_DRAIN);
        tokio::try_join!(self.drain(user), elsewhere)?;
        Ok(())
    }

    async fn drain(&self, user: &str) -> Result<()> {
        let writes: Vec<_> = self.writes.lock().values().cloned().collect();
        let patience_for_invites = Instant::now() + MAX_INVITE_DRAIN;
        let drained = async {
            for write in writes {
                if write.finished.is_cancelled() {
                    continue;
                }
                let users = self.users(&write.affected).await?;
                if !users.iter().any(|affected| affected == user) {
                    continue;
                }
                let finished = write.finished.cancelled();
                match *write.affected {
                    Affected::Invitees(_) => {
                        let _ = timeout_at(patience_for_invites, finished).await;
                    }
                    _ => finished.await,
                }
            }
            Ok(())
        };
        timeout(MAX_DRAIN, drained).await.unwrap_or(Err(STILL_BUSY))
    }
}

impl Subscriber for Gate {
    fn told<'a>(&'a self, user: &'a str) -> BoxFuture<'a, Result<()>> {
        Box::pin(self.drain(user))
    }
}
