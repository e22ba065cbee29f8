//! Lifts a suspension for one request, and puts it back whatever happens.
//!
//! The lift is a stored record with a lease. While it exists the gate holds the user's other
//! requests, and once the lease has run out any replica restores the suspension and removes it.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep, timeout};

use super::{
    forbidden::SUSPENDED,
    lease::Lease,
    record::{Lift, RecentLift},
};
use crate::{
    homeserver::{Actor, Credentials, patiently},
    matrix::{Error, Result, now_ms},
    notices::Notices,
};

const RECOVERY_POLL: Duration = Duration::from_millis(250);
/// The pauses, in milliseconds, between attempts while a worker has not heard of the lift. They add
/// up to a minute. Each attempt to join counts against Synapse's limit of ten and then one in ten seconds.
const PAUSES_MS: [u64; 12] = [
    50, 150, 400, 1000, 2000, 4000, 6000, 8000, 10_000, 10_000, 10_000, 10_000,
];
/// Before a pause of this length or more, Synapse is told of the lift once more.
const LIFT_AGAIN_FROM_MS: u64 = 1000;
/// Synapse limits how often a user may list their delayed events, by default to once a second. The
/// user cannot schedule any while suspended, so lifts that follow each other closely share one look.
const DELAYED_EVENTS_FRESH_MS: i64 = 3000;
/// How long an appeal waits for Synapse to let its delayed events be cancelled.
const MAX_CANCELLING: Duration = Duration::from_secs(20);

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
    /// The action is repeated if it fails because the user is suspended.
    pub(in crate::notices) async fn while_lifted<T, F: Future<Output = Result<T>>>(
        &self,
        user: &str,
        credentials: &Credentials,
        action: impl Fn() -> F,
    ) -> Result<T> {
        let lease = loop {
            match Lease::take(&self.gate.lifts, user, |stored| stored.is_none()).await? {
                Some(lease) => break lease,
                None => self.gate.wait_for_end_of_lift(user).await?,
            }
        };
        let mut progress = Progress::NotLifted;
        let mut rooms_before = Vec::new();
        let outcome = async {
            self.gate.drain_everywhere(user).await?;
            // An admin may have ended the suspension while this request waited.
            if !self.context.homeserver.is_suspended(user).await? {
                return action().await;
            }
            let homeserver = &self.context.homeserver;
            self.prepare_lift(user, credentials).await?;
            rooms_before = homeserver.rooms_joined_by(user).await?;
            self.context.store.audit(user, "appeal.lift", user).await?;
            lease.mark_lifted().await?;
            self.lift(user, &lease, &mut progress).await?;
            for pause in PAUSES_MS {
                match action().await {
                    Err(error) if error.refusal().is_some_and(|it| it.errcode() == SUSPENDED) => {}
                    outcome => return outcome,
                }
                if pause >= LIFT_AGAIN_FROM_MS {
                    // A worker that has missed the news keeps its cached answer until it is told again.
                    lease.check_owned().await?;
                    self.lift(user, &lease, &mut progress).await?;
                }
                sleep(Duration::from_millis(pause)).await;
            }
            action().await
        };
        let outcome = outcome.await;

        if matches!(progress, Progress::Lifted)
            && matches!(lease.check_owned().await, Err(Error::Busy(_)))
        {
            // Whoever took the record over puts the suspension back, and an admin may have ended it since.
            return outcome;
        }
        let end = async {
            if !matches!(progress, Progress::NotLifted) {
                let homeserver = &self.context.homeserver;
                homeserver.set_suspended(Actor::Service, user, true).await?;
                if let Err(error) = self.undo_joins(user, credentials, &rooms_before).await {
                    tracing::warn!(user, %error, "cannot check for rooms that were joined during an appeal");
                }
                self.gate.lift_ends.insert(user.to_owned(), Instant::now());
            }
            lease.end().await
        };
        // On an error the record stays, and `recover_lifts` tries again.
        if let Err(error) = end.await {
            tracing::error!(user, %error, "a suspension is not back yet; the user's requests are held until it is");
        }
        outcome
    }

    /// Takes the suspension off in Synapse, and notes how far that has got.
    async fn lift(&self, user: &str, lease: &Lease, progress: &mut Progress) -> Result<()> {
        *progress = Progress::Asked;
        let homeserver = &self.context.homeserver;
        homeserver
            .set_suspended(Actor::Service, user, false)
            .await?;
        lease.check_owned().await?;
        *progress = Progress::Lifted;
        Ok(())
    }

    /// Cancels the user's delayed events, which could fire during the lift, and stores a `RecentLift`.
    async fn prepare_lift(&self, user: &str, credentials: &Credentials) -> Result<()> {
        let recent = self.gate.recent_lifts.get(user);
        if recent.is_some_and(|recent| now_ms() - recent.at < DELAYED_EVENTS_FRESH_MS) {
            return Ok(());
        }
        let homeserver = &self.context.homeserver;
        match homeserver.cancel_delayed_events(credentials).await {
            Err(error) if error.retry_after().is_some() => {
                let borrowed = self.credentials_of(user).await;
                let credentials = borrowed.as_ref().unwrap_or(credentials);
                let cancel = || homeserver.cancel_delayed_events(credentials);
                timeout(MAX_CANCELLING, patiently(cancel))
                    .await
                    .unwrap_or(Err(error))?;
            }
            outcome => outcome?,
        }
        self.store_recent_lift(user).await
    }

    async fn store_recent_lift(&self, user: &str) -> Result<()> {
        let recent = |_| Some(RecentLift { at: now_ms() });
        self.gate.recent_lifts.update(user, recent).await?;
        Ok(())
    }

    /// Ends the lifts whose owner has died or given up, for as long as the process lives.
    pub(in crate::notices) async fn recover_lifts(self: Arc<Self>) {
        loop {
            for (user, lift) in self.gate.lifts.entries() {
                if is_expired(&lift) {
                    self.recover_lift(&user).await;
                }
            }
            for (user, recent) in self.gate.recent_lifts.entries() {
                if recent.is_over() && !self.gate.lifts.contains(&user) {
                    let unless_over = |it: Option<RecentLift>| it.filter(|it| !it.is_over());
                    let _ = self.gate.recent_lifts.update(&user, unless_over).await;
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
        let end = async {
            if lifts.get(user).is_some_and(|lift| lift.lifted) {
                self.store_recent_lift(user).await?;
                let homeserver = &self.context.homeserver;
                homeserver.set_suspended(Actor::Service, user, true).await?;
                self.gate.lift_ends.insert(user.to_owned(), Instant::now());
            }
            lease.end().await
        };
        match end.await {
            Ok(()) => tracing::warn!(user, "ended an appeal that was interrupted"),
            Err(error) => tracing::error!(user, %error, "cannot put a suspension back yet"),
        }
    }
}

fn is_expired(lift: &Lift) -> bool {
    lift.until < now_ms()
}
