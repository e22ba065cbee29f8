//! One task's ownership of a stored lift.
//!
//! The owner renews the record every second. Once it has stopped, through a kill or a freeze, any
//! replica can take the record over and put the suspension back.

use std::{sync::Arc, time::Duration};

use tokio_util::task::AbortOnDropHandle;

use super::record::Lift;
use crate::{
    matrix::{Error, Result, now_ms, unique_id},
    store::Mirror,
};

const LEASE_MS: i64 = 5000;
const RENEWAL: Duration = Duration::from_secs(1);
const TOO_LONG: Error = Error::Busy("The appeal took too long. Try again.");

/// A lift that this task owns. It is renewed until it is dropped.
pub struct Lease {
    claim: Claim,
    _renewal: AbortOnDropHandle<()>,
}

#[derive(Clone)]
struct Claim {
    lifts: Arc<Mirror<Lift>>,
    user: String,
    owner: String,
}

impl Claim {
    /// Extends the lease and makes one more change, if the record is still this owner's.
    async fn renew_with(&self, change: impl Fn(&mut Lift)) -> Result<()> {
        let extend = |stored: Option<Lift>| {
            let mut lift = stored?;
            if lift.owner == self.owner {
                lift.until = now_ms() + LEASE_MS;
                change(&mut lift);
            }
            Some(lift)
        };
        let stored = self.lifts.update(&self.user, extend).await?;
        self.check(stored.as_deref())
    }

    fn check(&self, stored: Option<&Lift>) -> Result<()> {
        match stored {
            Some(lift) if lift.owner == self.owner => Ok(()),
            _ => Err(TOO_LONG),
        }
    }
}

impl Lease {
    /// Takes the user's lift, if `is_free` says so of the record that is stored now.
    pub async fn take(
        lifts: &Arc<Mirror<Lift>>,
        user: &str,
        is_free: impl Fn(Option<&Lift>) -> bool,
    ) -> Result<Option<Self>> {
        let claim = Claim {
            lifts: lifts.clone(),
            user: user.to_owned(),
            owner: unique_id(),
        };
        let take_if_free = |old: Option<Lift>| {
            if !is_free(old.as_ref()) {
                return old;
            }
            Some(Lift {
                owner: claim.owner.clone(),
                until: now_ms() + LEASE_MS,
                lifted: old.is_some_and(|old| old.lifted),
            })
        };
        let stored = lifts.update(user, take_if_free).await?;
        if claim.check(stored.as_deref()).is_err() {
            return Ok(None);
        }
        let renewed = claim.clone();
        let renewal = tokio::spawn(async move {
            loop {
                tokio::time::sleep(RENEWAL).await;
                let _ = renewed.renew_with(|_| {}).await;
            }
        });
        Ok(Some(Self {
            claim,
            _renewal: AbortOnDropHandle::new(renewal),
        }))
    }

    /// Stores that Synapse is about to be told to lift the suspension.
    pub async fn mark_lifted(&self) -> Result<()> {
        self.claim.renew_with(|lift| lift.lifted = true).await
    }

    /// Fails with `Error::Busy` if the lift is no longer this lease's, as after a freeze.
    pub async fn check_owned(&self) -> Result<()> {
        let stored = self.claim.lifts.refresh(&self.claim.user).await?;
        self.claim.check(stored.as_deref())
    }

    /// Removes the record, which lets the user's other requests go on.
    pub async fn end(self) -> Result<()> {
        let Claim { lifts, user, owner } = &self.claim;
        let unless_ours = |lift: Option<Lift>| lift.filter(|lift| lift.owner != *owner);
        lifts.update(user, unless_ours).await?;
        Ok(())
    }
}
