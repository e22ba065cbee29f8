//! Lifts a suspension for one request, and puts it back whatever happens.
//!
//! The lift is a stored record with a lease. While it exists the gate holds the user's other
//! requests, and once the lease has run out any replica restores the suspension and removes it.

use std::{sync::Arc, time::Duration};

use tokio::time::sleep;

use super::{lease::Lease, record::Lift};
use crate::{
    homeserver::{Actor, Credentials},
    matrix::{Error, Result, now_ms},
    notices::Notices,
};

const RECOVERY_POLL: Duration = Duration::from_millis(250);

/// How far a lift has got, which decides what must be put back.
#[derive(Clone, Copy)]
enum Progress {
    NotLifted,
    /// Synapse has been asked to lift the suspension, and may have.
    Asked,
    /// Synapse lifted it while the record was still this task's.
    Lifted,
}

impl Notices {
    /// Runs `action` while the user is not suspended. `credentials` are that user's.
    pub(in crate::notices) async fn while_lifted<T, F: Future<Output = Result<T>>>(
        &self,
        user: &str,
        credentials: &Credentials,
        action: impl FnOnce() -> F,
    ) -> Result<T> {
        let lease = loop {
            match Lease::take(&self.gate.lifts, user, |stored| stored.is_none()).await? {
                Some(lease) => break lease,
                None => self.gate.wait_for_end_of_lift(user).await?,
            }
        };
        let mut progress = Progress::NotLifted;
        let outcome = async {
            self.gate.drain_everywhere(user).await?;
            // An admin may have ended the suspension while this request waited.
            if !self.context.homeserver.is_suspended(user).await? {
                return action().await;
            }
            let homeserver = &self.context.homeserver;
            homeserver.cancel_delayed_events(credentials).await?;
            self.context.store.audit(user, "appeal.lift", user).await?;
            lease.mark_lifted().await?;
            progress = Progress::Asked;
            homeserver
                .set_suspended(Actor::Service, user, false)
                .await?;
            lease.check_owned().await?;
            progress = Progress::Lifted;
            action().await
        };
        let outcome = outcome.await;
        if let Err(error) = self.end_lift(user, lease, progress).await {
            tracing::error!(user, %error, "a suspension is not back yet; the user's requests are held until it is");
        }
        outcome
    }

    /// On an error the record stays, and `recover_lifts` tries again.
    async fn end_lift(&self, user: &str, lease: Lease, progress: Progress) -> Result<()> {
        let must_suspend = match progress {
            Progress::NotLifted => false,
            Progress::Asked => true,
            // Whoever took the record over puts the suspension back, and an admin may have ended it since.
            Progress::Lifted => !matches!(lease.check_owned().await, Err(Error::Busy(_))),
        };
        if must_suspend {
            let homeserver = &self.context.homeserver;
            homeserver.set_suspended(Actor::Service, user, true).await?;
        }
        lease.end().await
    }

    /// Ends the lifts whose owner has died or given up, for as long as the process lives.
    pub(in crate::notices) async fn recover_lifts(self: Arc<Self>) {
        loop {
            for (user, lift) in self.gate.lifts.entries() {
                if is_expired(&lift) {
                    self.recover_lift(&user).await;
                }
            }
            sleep(RECOVERY_POLL).await;
        }
    }

    async fn recover_lift(&self, user: &str) {
        let lifts = &self.gate.lifts;
        let taken = Lease::take(lifts, user, |stored| stored.is_some_and(is_expired)).await;
        let Ok(Some(lease)) = taken else {
            return;
        };
        let progress = match lifts.get(user) {
            Some(lift) if lift.lifted => Progress::Asked,
            _ => Progress::NotLifted,
        };
        match self.end_lift(user, lease, progress).await {
            Ok(()) => tracing::warn!(user, "ended an appeal that was interrupted"),
            Err(error) => tracing::error!(user, %error, "cannot put a suspension back yet"),
        }
    }
}

fn is_expired(lift: &Lift) -> bool {
    lift.until < now_ms()
}
