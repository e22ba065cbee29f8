//! Calls in the name of a user whom Synapse keeps out: one who is locked, or whose account has expired.
//!
//! Synapse refuses every token of such a user, so the lockout is lifted for the length of the calls.
//! That is stored first, so that a kill cannot leave it lifted. The user's own tokens work
//! meanwhile too, so the user is suspended for as long, which keeps them from sending.
//!
//! Whoever has lifted a lockout renews its record each second. Another process puts the lockout back
//! only once that has stopped.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use http::Method;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Actor, Homeserver, api::ADMIN};
use crate::{
    matrix::{Error, MINUTE_MS, Result, now_ms},
    store::{Records, Store},
};

/// How often a call is repeated while Synapse's workers have not heard of a lift.
const ATTEMPTS: usize = 20;
const PAUSE: Duration = Duration::from_millis(100);
/// How long the suspension outlasts the lift. Synapse looks at a lockout when a request arrives,
/// and at a suspension only when it makes the event.
const SETTLING: Duration = Duration::from_secs(1);
const RENEWAL: Duration = Duration::from_secs(1);
const ABANDONED_AFTER: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Lockout {
    Locked,
    Expired,
}

impl Lockout {
    fn behind(error: &Error) -> Option<Self> {
        // The service account's own lockout is not the user's.
        let Error::Refused(refusal) = error else {
            return None;
        };
        match refusal.errcode() {
            "M_USER_LOCKED" => Some(Self::Locked),
            "ORG_MATRIX_EXPIRED_ACCOUNT" => Some(Self::Expired),
            _ => None,
        }
    }
}

/// What has to be put back on one user.
#[derive(Serialize, Deserialize)]
struct Lifted {
    lockouts: Vec<Lockout>,
    /// When the record was last written or renewed.
    at: i64,
    /// Whether the user was suspended only for the lift.
    #[serde(default)]
    suspended: bool,
}

fn lifted(store: &Store) -> Records<Lifted> {
    store.records("lifted_lockout")
}

/// Runs `work`, and renews the user's record for as long as `has_record` is set.
async fn renewing<T>(
    store: &Store,
    user: &str,
    has_record: &AtomicBool,
    work: impl Future<Output = T>,
) -> T {
    let renew = |record: Option<Lifted>| {
        Some(Lifted {
            at: now_ms(),
            ..record?
        })
    };
    let renewals = async {
        loop {
            tokio::time::sleep(RENEWAL).await;
            if has_record.load(Relaxed) {
                let _ = lifted(store).update(user, renew).await;
            }
        }
    };
    tokio::select! {
        outcome = work => outcome,
        never = renewals => never,
    }
}

impl Homeserver {
    /// Runs `call`, which acts as `user` and is safe to repeat, whether or not that user is kept out.
    pub async fn despite_lockout<T, F: Future<Output = Result<T>>>(
        &self,
        store: &Store,
        user: &str,
        mut call: impl FnMut() -> F,
    ) -> Result<T> {
        let mut record = Lifted {
            lockouts: Vec::new(),
            at: now_ms(),
            suspended: false,
        };
        let has_record = AtomicBool::new(false);
        let attempts = async {
            for _ in 1..ATTEMPTS {
                let outcome = call().await;
                let Some(lockout) = outcome.as_ref().err().and_then(Lockout::behind) else {
                    return outcome;
                };
                if record.lockouts.contains(&lockout) {
                    tokio::time::sleep(PAUSE).await;
                    continue;
                }
                has_record.store(true, Relaxed);
                self.lift_lockout(store, user, lockout, &mut record).await?;
            }
            call().await
        };
        let outcome = renewing(store, user, &has_record, attempts).await;
        if !record.lockouts.is_empty() {
            let restore = self.restore_lockout(store, user, &record);
            renewing(store, user, &has_record, restore)
                .await
                .map_err(|error| {
                    Error::Upstream(format!(
                        "{user} may be unlocked or suspended until this is run again: {error}"
                    ))
                })?;
        }
        outcome
    }

    /// Stores and audits a lift, suspends the user, and only then lifts.
    async fn lift_lockout(
        &self,
        store: &Store,
        user: &str,
        lockout: Lockout,
        record: &mut Lifted,
    ) -> Result<()> {
        if record.lockouts.is_empty() {
            let account = self.account(Actor::Service, user).await?;
            // What an earlier lift failed to put back must not be forgotten.
            if let Some(earlier) = lifted(store).get(user).await? {
                *record = earlier;
            }
            record.suspended |= account.is_some_and(|account| !account.suspended);
        }
        if !record.lockouts.contains(&lockout) {
            record.lockouts.push(lockout);
        }
        record.at = now_ms();
        lifted(store).put(user, record).await?;
        if record.suspended {
            self.audit(store, "account.suspend", user).await?;
            self.set_suspended(Actor::Service, user, true).await?;
        }
        match lockout {
            Lockout::Locked => {
                self.audit(store, "account.unlock", user).await?;
                self.set_locked(Actor::Service, user, false).await
            }
            Lockout::Expired => {
                self.audit(store, "account.renew", user).await?;
                self.set_expiry(user, now_ms() + 5 * MINUTE_MS).await
            }
        }
    }

    async fn audit(&self, store: &Store, action: &str, user: &str) -> Result<()> {
        let service = self.service_account().await?;
        store.audit(service.user(), action, user).await
    }

    /// Puts back the lockouts that a process has lifted and abandoned. If there are any records, this
    /// takes some seconds, to see which are still renewed.
    pub async fn restore_lockouts(&self, store: &Store) -> Result<()> {
        let records = lifted(store).list("").await?;
        if !records.is_empty() {
            tokio::time::sleep(ABANDONED_AFTER).await;
        }
        let mut outcome = Ok(());
        for (user, earlier) in records {
            if let Some(record) = lifted(store).get(&user).await?
                && record.at == earlier.at
            {
                outcome = outcome.and(self.restore_abandoned(store, &user, &record).await);
            }
        }
        outcome
    }

    async fn restore_abandoned(&self, store: &Store, user: &str, record: &Lifted) -> Result<()> {
        self.put_back(store, user, record).await?;
        // A new lift may have taken the record over meanwhile, and needs it.
        let unless_same = |stored: Option<Lifted>| stored.filter(|it| it.at != record.at);
        lifted(store).update(user, unless_same).await.map(drop)
    }

    async fn restore_lockout(&self, store: &Store, user: &str, record: &Lifted) -> Result<()> {
        self.put_back(store, user, record).await?;
        lifted(store).delete(user).await
    }

    async fn put_back(&self, store: &Store, user: &str, record: &Lifted) -> Result<()> {
        let mut actions = Vec::new();
        for lockout in &record.lockouts {
            match lockout {
                Lockout::Locked => {
                    self.set_locked(Actor::Service, user, true).await?;
                    actions.push("account.lock");
                }
                Lockout::Expired => {
                    // Synapse does not tell the earlier date. Any date in the past has its effect.
                    self.set_expiry(user, record.at - 5 * MINUTE_MS).await?;
                    actions.push("account.expire");
                }
            }
        }
        if record.suspended {
            tokio::time::sleep(SETTLING).await;
            self.set_suspended(Actor::Service, user, false).await?;
            actions.push("account.unsuspend");
        }
        // Audited afterwards, so that a store which takes no writes cannot leave the user let in.
        for action in actions {
            self.audit(store, action, user).await?;
        }
        Ok(())
    }

    /// This voids the user's link for renewal, so Synapse is told to mail a new one.
    async fn set_expiry(&self, user: &str, at: i64) -> Result<()> {
        let path = format!("{ADMIN}/v1/account_validity/validity");
        let body = json!({ "user_id": user, "expiration_ts": at, "enable_renewal_emails": true });
        self.request_bytes(Actor::Service, Method::POST, &path, Some(&body))
            .await
            .map(drop)
    }
}
