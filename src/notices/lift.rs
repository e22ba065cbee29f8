//! Lifts a suspension for one request, and puts it back whatever happens.
//!
//! The lift is a record with a lease. While it exists the gate holds the user's other requests,
//! and once the lease has run out any replica restores the suspension and removes it.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::gate::Gate;
use crate::{
    homeserver::{Actor, Call},
    matrix::{Error, Result, now_ms, unique_id},
    wire::Response,
};

const LEASE_MS: i64 = 5000;
const RENEWAL: Duration = Duration::from_secs(1);
const RECOVERY_POLL: Duration = Duration::from_millis(250);
const TOO_LONG: Error = Error::Busy("The appeal took too long. Try again.");

#[derive(Clone, Serialize, Deserialize)]
pub struct Lift {
    owner: String,
    until: i64,
    /// Whether Synapse may have been told to lift. Until then there is nothing to put back.
    lifted: bool,
}

/// A lift that this process owns, renewed until it is dropped.
struct Lease<'a> {
    user: &'a str,
    owner: String,
    _renewal: AbortOnDropHandle<()>,
}

impl Gate {
    /// Takes the user's lift if `is_free` says so of the present one.
    async fn take<'a>(
        self: &Arc<Self>,
        user: &'a str,
        is_free: impl Fn(Option<&Lift>) -> bool,
    ) -> Result<Option<Lease<'a>>> {
        let owner = unique_id();
        let claim = |old: Option<Lift>| match is_free(old.as_ref()) {
            true => Some(Lift {
                owner: owner.clone(),
                until: now_ms() + LEASE_MS,
                lifted: old.is_some_and(|old| old.lifted),
            }),
            false => old,
        };
        if self
            .lifts
            .update(user, claim)
            .await?
            .is_none_or(|lift| lift.owner != owner)
        {
            return Ok(None);
        }
        let (gate, renewed, renewer) = (self.clone(), user.to_owned(), owner.clone());
        let renewal = tokio::spawn(async move {
            loop {
                sleep(RENEWAL).await;
                let _ = gate.renew(&renewed, &renewer, false).await;
            }
        });
        Ok(Some(Lease {
            user,
            owner,
            _renewal: AbortOnDropHandle::new(renewal),
        }))
    }

    async fn renew(&self, user: &str, owner: &str, lifting: bool) -> Result<()> {
        let extend = |lift: Lift| match lift.owner == owner {
            true => Lift {
                until: now_ms() + LEASE_MS,
                lifted: lift.lifted || lifting,
                ..lift
            },
            false => lift,
        };
        let standing = self.lifts.update(user, |lift| lift.map(extend)).await?;
        standing
            .filter(|lift| lift.owner == owner)
            .map(drop)
            .ok_or(TOO_LONG)
    }

    /// Fails with `Error::Busy` if the lift is no longer this lease's, as after a freeze.
    async fn check_owned(&self, lease: &Lease<'_>) -> Result<()> {
        match self.lifts.refresh(lease.user).await? {
            Some(lift) if lift.owner == lease.owner => Ok(()),
            _ => Err(TOO_LONG),
        }
    }

    /// On an error the record stays, and `recover_lifts` tries again.
    async fn end(&self, lease: Lease<'_>, lifted: bool) -> Result<()> {
        if lifted {
            self.context
                .homeserver
                .set_suspended(Actor::Service, lease.user, true)
                .await?;
        }
        self.lifts
            .update(lease.user, |lift| {
                lift.filter(|lift| lift.owner != lease.owner)
            })
            .await
            .map(drop)
    }

    pub async fn forward_lifted(self: &Arc<Self>, user: &str, mut call: Call) -> Result<Response> {
        let homeserver = &self.context.homeserver;
        let credentials = call.credentials().await?;
        let lease = loop {
            match self.take(user, |present| present.is_none()).await? {
                Some(lease) => break lease,
                None => self.wait_for_end_of_lift(user).await?,
            }
        };
        let mut lifted = false;
        // Whether Synapse lifted the suspension while the record was still this lease's.
        let mut lifted_in_time = false;
        let outcome = async {
            self.drain_everywhere(user).await?;
            // An admin may have ended the suspension while this request waited.
            if homeserver
                .account(Actor::Service, user)
                .await?
                .is_some_and(|account| account.suspended)
            {
                homeserver.cancel_delayed_events(&credentials).await?;
                self.context.store.audit(user, "appeal.lift", user).await?;
                self.renew(user, &lease.owner, true).await?;
                lifted = true;
                homeserver
                    .set_suspended(Actor::Service, user, false)
                    .await?;
                self.check_owned(&lease).await?;
                lifted_in_time = true;
            }
            homeserver.exchange(call).await
        };
        let outcome = outcome.await;
        // Whoever took the record over puts the suspension back, and an admin may have ended it since.
        if lifted_in_time && matches!(self.check_owned(&lease).await, Err(Error::Busy(_))) {
            lifted = false;
        }
        if let Err(error) = self.end(lease, lifted).await {
            tracing::error!(user, %error, "a suspension is not back yet; the user's requests are held until it is");
        }
        Ok(outcome?.unedited())
    }

    /// Ends the lifts whose owner has died or given up.
    pub async fn recover_lifts(self: Arc<Self>) {
        let is_expired = |lift: &Lift| lift.until < now_ms();
        loop {
            for (user, _) in self
                .lifts
                .entries()
                .into_iter()
                .filter(|(_, lift)| is_expired(lift))
            {
                let Ok(Some(lease)) = self
                    .take(&user, |present| present.is_some_and(is_expired))
                    .await
                else {
                    continue;
                };
                match self
                    .end(lease, self.lifts.get(&user).is_some_and(|lift| lift.lifted))
                    .await
                {
                    Ok(()) => tracing::warn!(user, "ended an appeal that was interrupted"),
                    Err(error) => tracing::error!(user, %error, "cannot put a suspension back yet"),
                }
            }
            sleep(RECOVERY_POLL).await;
        }
    }
}
