//! Who is signed in. Sessions are in the store, so they work on every replica.
//!
//! The browser's cookie is a random secret. The store has a digest of it, and the person's access
//! token encrypted with a key that is derived from it. A copy of the store so gives neither.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::secret::Secret;
use crate::{
    context::Context,
    homeserver::Credentials,
    matrix::{DAY_MS, Error, HOUR_MS, Result, now_ms},
    store::Records,
};

const LIFETIME_MS: i64 = 12 * HOUR_MS;
/// A further sign-in ends the person's oldest session.
const MAX_EACH: usize = 10;
const MAX_IN_ALL: usize = 1000;
/// For how long after a session's end its device's logout is tried again.
const LOGOUT_RETRY_MS: i64 = 7 * DAY_MS;

/// What the store holds about a session.
#[derive(Serialize, Deserialize)]
struct Record {
    user: String,
    /// The device that the sign-in made. There is none if the person brought their own token.
    device: Option<String>,
    /// Empty once the session has ended and only its device is left to log out.
    encrypted_token: String,
    expires_at: i64,
}

/// A person's access token, and whose it is.
pub struct Session {
    pub user: String,
    /// The device that the sign-in made. A token that the person brought is never logged out.
    pub device: Option<String>,
    pub token: String,
}

/// The sessions in the store.
pub struct Sessions {
    context: Arc<Context>,
    records: Records<Record>,
}

impl Sessions {
    /// Reads nothing yet.
    pub fn new(context: &Arc<Context>) -> Self {
        Self {
            context: context.clone(),
            records: context.store.records("console_session"),
        }
    }

    /// Stores a new session, and returns the secret for its cookie.
    pub async fn begin(&self, session: &Session) -> Result<Secret> {
        let mut running = self.records.list("").await?;
        running.retain(|(_, record)| record.expires_at > now_ms());
        if running.len() >= MAX_IN_ALL {
            return Err(Error::Busy("Too many people are signed in. Try later."));
        }
        let secret = Secret::random()?;
        let record = Record {
            user: session.user.clone(),
            device: session.device.clone(),
            encrypted_token: secret.encrypt(&session.token).unwrap_or_default(),
            expires_at: now_ms() + LIFETIME_MS,
        };
        self.records.put(&secret.record_key(), &record).await?;

        running.retain(|(_, record)| record.user == session.user);
        running.sort_by_key(|(_, record)| -record.expires_at);
        for (key, record) in running.into_iter().skip(MAX_EACH - 1) {
            self.mark_ended(&key, &record.user, record.device).await?;
        }
        Ok(secret)
    }

    /// The session of a cookie, unless it has ended.
    pub async fn find(&self, secret: &Secret) -> Result<Option<Session>> {
        let record = self.records.get(&secret.record_key()).await?;
        let Some(record) = record.filter(|record| record.expires_at > now_ms()) else {
            return Ok(None);
        };
        Ok(secret
            .decrypt(&record.encrypted_token)
            .map(|token| Session {
                user: record.user,
                device: record.device,
                token,
            }))
    }

    /// Ends a session at once, also while Synapse is away. `credentials` hold its token.
    pub async fn end(
        &self,
        secret: &Secret,
        session: &Session,
        credentials: &Credentials,
    ) -> Result<()> {
        let key = secret.record_key();
        self.mark_ended(&key, &session.user, session.device.clone())
            .await?;
        if self.log_out(session, credentials).await {
            self.records.delete(&key).await?;
        }
        Ok(())
    }

    /// Logs out the device of a sign-in that gets no session, now or else at a later `tidy`.
    pub async fn discard(&self, session: &Session, credentials: &Credentials) -> Result<()> {
        if self.log_out(session, credentials).await {
            return Ok(());
        }
        let key = Secret::random()?.record_key();
        self.mark_ended(&key, &session.user, session.device.clone())
            .await
    }

    /// Whether the sign-in has no device in Synapse any more. A token can expire and leave its
    /// device behind, so a refusal does not show that.
    async fn log_out(&self, session: &Session, credentials: &Credentials) -> bool {
        session.device.is_none() || self.context.homeserver.log_out(credentials).await.is_ok()
    }

    async fn mark_ended(&self, key: &str, user: &str, device: Option<String>) -> Result<()> {
        if device.is_none() {
            return self.records.delete(key).await;
        }
        let ended = Record {
            user: user.to_owned(),
            device,
            encrypted_token: String::new(),
            expires_at: now_ms(),
        };
        self.records.put(key, &ended).await
    }

    /// Logs out the devices of sessions that have ended, and forgets those sessions.
    pub async fn tidy(&self) -> Result<()> {
        let mut outcome = Ok(());
        for (key, record) in self.records.list("").await? {
            if record.expires_at > now_ms() {
                continue;
            }
            let homeserver = &self.context.homeserver;
            if let Some(device) = &record.device
                && let Err(error) = homeserver.remove_device(&record.user, device).await
                && now_ms() < record.expires_at + LOGOUT_RETRY_MS
            {
                outcome = Err(error);
                continue;
            }
            self.records.delete(&key).await?;
        }
        outcome
    }
}
