//! Keeps a user's other requests away from Synapse while their suspension is lifted.
//!
//! Every write takes a pass before it looks for a lift, and a lift is recorded before it waits for
//! the passes. So of a write and a lift, at least one sees the other. A replica that froze is
//! not waited for, so it looks for a lift only when it has caught up with the store.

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
use tokio_util::sync::CancellationToken;

use super::lift::Lift;
use crate::{
    context::Context,
    homeserver::{Call, Credentials},
    matrix::{Error, Result},
    store::{Mirror, Subscriber},
};

const TOPIC: &str = "drain_writes";
const MAX_HOLD: Duration = Duration::from_secs(30);
const MAX_DRAIN: Duration = Duration::from_secs(10);

pub struct Gate {
    pub(super) context: Arc<Context>,
    pub(super) lifts: Arc<Mirror<Lift>>,
    /// One entry for each write under way.
    writes: Mutex<HashMap<u64, (Arc<Whose>, CancellationToken)>>,
    next: AtomicU64,
}

/// Callers are identified only when there is a lift, so the gate costs Synapse nothing otherwise.
enum Whose {
    Caller(Credentials),
    Target(String),
}

/// Marks a write as under way until it is dropped.
pub struct Pass {
    gate: Arc<Gate>,
    number: u64,
}

impl Drop for Pass {
    fn drop(&mut self) {
        if let Some((_, finished)) = self.gate.writes.lock().remove(&self.number) {
            finished.cancel();
        }
    }
}

impl Gate {
    pub fn new(context: &Arc<Context>) -> Arc<Self> {
        let lifts = context.store.mirror("suspension_lift");
        let gate = Arc::new(Self {
            context: context.clone(),
            lifts,
            writes: Mutex::default(),
            next: AtomicU64::new(0),
        });
        context.store.subscribe(TOPIC, gate.clone());
        gate
    }

    pub fn has_lifts(&self) -> bool {
        !self.lifts.is_empty()
    }

    async fn user(&self, whose: &Whose) -> Result<Option<String>> {
        Ok(match whose {
            Whose::Target(user) => Some(user.clone()),
            Whose::Caller(credentials) => self
                .context
                .homeserver
                .identify_if_valid(credentials)
                .await?
                .map(|it| it.user().to_owned()),
        })
    }

    /// The write's user, if they have a lift.
    async fn lifted_user(&self, whose: &Whose) -> Result<Option<String>> {
        if !self.has_lifts() {
            return Ok(None);
        }
        Ok(self
            .user(whose)
            .await?
            .filter(|user| self.lifts.contains(user)))
    }

    pub async fn admit(self: &Arc<Self>, call: &mut Call, target: Option<&str>) -> Result<Pass> {
        let whose = Arc::new(match target {
            Some(user) => Whose::Target(user.to_owned()),
            None => Whose::Caller(call.credentials().await?),
        });
        loop {
            self.context.store.catch_up().await?;
            let number = self.next.fetch_add(1, Relaxed);
            let pass = Pass {
                gate: self.clone(),
                number,
            };
            self.writes
                .lock()
                .insert(number, (whose.clone(), CancellationToken::new()));
            let Some(user) = self.lifted_user(&whose).await? else {
                return Ok(pass);
            };
            drop(pass);
            self.wait_for_end_of_lift(&user).await?;
        }
    }

    pub(super) async fn wait_for_end_of_lift(&self, user: &str) -> Result<()> {
        let ended = tokio::time::timeout(MAX_HOLD, self.lifts.absence_of(user)).await;
        ended.map_err(|_| {
            Error::Busy("Another request of this account is still under way. Try again.")
        })
    }

    /// Waits until no replica has a write of this user under way.
    pub(super) async fn drain_everywhere(&self, user: &str) -> Result<()> {
        tokio::try_join!(
            self.drain(user),
            self.context.store.ask_replicas(TOPIC, user, MAX_DRAIN)
        )
        .map(drop)
    }

    async fn drain(&self, user: &str) -> Result<()> {
        let writes: Vec<_> = self.writes.lock().values().cloned().collect();
        let drained = async {
            for (whose, finished) in writes {
                if !finished.is_cancelled()
                    && self.user(&whose).await?.is_some_and(|owner| owner == user)
                {
                    finished.cancelled().await;
                }
            }
            Ok(())
        };
        let late = Error::Busy("Another request of this account is still under way. Try again.");
        tokio::time::timeout(MAX_DRAIN, drained)
            .await
            .unwrap_or(Err(late))
    }
}

impl Subscriber for Gate {
    fn told<'a>(&'a self, user: &'a str) -> BoxFuture<'a, Result<()>> {
        Box::pin(self.drain(user))
    }
}
