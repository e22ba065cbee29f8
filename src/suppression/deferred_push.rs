//! Pushes that the relay has accepted from Synapse while their event's verdict is still to come.
//!
//! Each is stored, sealed, until it has been dropped or delivered, so that a kill loses none.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::{Suppression, holds, relay::Push};
use crate::matrix::{HOUR_MS, MINUTE_MS, Result, now_ms, unique_id};

/// On each replica. Past this, a push that would have to wait rings.
pub const MAX_DEFERRED: usize = 10_000;
/// A push that is still stored after this long has lost its process, or its gateway has failed.
const RETRY_MS: i64 = 90_000;
const GIVE_UP_MS: i64 = HOUR_MS;
/// How often the store is searched for such pushes.
pub const RETRY_INTERVAL: Duration = Duration::from_millis(MINUTE_MS as u64 / 2);

/// A push as it is stored.
#[derive(Clone, Serialize, Deserialize)]
pub struct DeferredPush {
    /// The user and the gateway, sealed as in a pusher's URL.
    destination: String,
    sealed_body: String,
    accepted_at: i64,
    /// Until then it belongs to the process that last took it.
    retry_at: i64,
}

impl Suppression {
    /// Takes a push over. It returns `false` if the push cannot be kept, and so must go out now.
    pub(super) async fn defer(self: &Arc<Self>, push: &Arc<Push>) -> bool {
        let Ok(permit) = self.pushes.deferred_permits.clone().try_acquire_owned() else {
            return false;
        };
        let key = unique_id();
        if let Err(error) = self.store_push(&key, push).await {
            tracing::warn!(%error, "a push goes out without its verdict");
            return false;
        }
        self.count_decision("push_deferred");
        let (suppression, push) = (self.clone(), push.clone());
        tokio::spawn(async move {
            suppression.finish_push(&key, &push).await;
            drop(permit);
        });
        true
    }

    async fn store_push(&self, key: &str, push: &Push) -> Result<()> {
        let seal = self.seal().await?;
        let record = DeferredPush {
            destination: seal.close(&push.user, push.gateway.as_str())?,
            sealed_body: seal.encrypt(push.body.to_vec())?,
            accepted_at: now_ms(),
            retry_at: now_ms() + RETRY_MS,
        };
        self.pushes.deferred.put(key, &record).await
    }

    /// Drops or delivers a push. It stays stored if its gateway may take it later.
    async fn finish_push(self: &Arc<Self>, key: &str, push: &Push) {
        let must_drop = timeout(holds::LIFETIME, self.must_drop(push)).await == Ok(true);
        let is_done = must_drop || self.try_to_deliver(push).await;
        if is_done {
            let _ = self.pushes.deferred.delete(key).await;
        }
    }

    /// Returns `false` if the gateway has failed in a way that is worth another try.
    async fn try_to_deliver(&self, push: &Push) -> bool {
        match self.deliver(push).await {
            Ok(answer) => !answer.status().is_server_error() && answer.status() != 429,
            Err(error) => error.is_final(),
        }
    }

    /// Takes up the stored pushes that no process is working on.
    pub(super) async fn retry_deferred_pushes(self: &Arc<Self>) -> Result<()> {
        for (key, stored) in self.pushes.deferred.list("").await? {
            if stored.retry_at > now_ms() {
                continue;
            }
            let Ok(permit) = self.pushes.deferred_permits.clone().try_acquire_owned() else {
                break;
            };
            let Some(push) = self.claim_push(&key).await? else {
                continue;
            };
            let suppression = self.clone();
            tokio::spawn(async move {
                suppression.finish_push(&key, &push).await;
                drop(permit);
            });
        }
        Ok(())
    }

    /// `None` if another replica was first, or the push is too old to be of use.
    async fn claim_push(&self, key: &str) -> Result<Option<Push>> {
        let (now, mut is_claimed) = (now_ms(), false);
        let claim = |stored: Option<DeferredPush>| {
            let stored = stored.filter(|stored| now - stored.accepted_at < GIVE_UP_MS)?;
            is_claimed = stored.retry_at <= now;
            Some(if is_claimed {
                DeferredPush {
                    retry_at: now + RETRY_MS,
                    ..stored
                }
            } else {
                stored
            })
        };
        let stored = self.pushes.deferred.update(key, claim).await?;
        let seal = self.seal().await?;
        Ok(stored.filter(|_| is_claimed).and_then(|stored| {
            let (user, gateway) = seal.open(&stored.destination)?;
            Some(Push {
                user,
                gateway: gateway.parse().ok()?,
                body: seal.decrypt(&stored.sealed_body)?.into(),
            })
        }))
    }
}
