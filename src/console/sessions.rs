//! Who is signed in. Sessions are in the store, so they work on every replica.
//!
//! The browser's cookie is a random secret. The store has a digest of it, and the person's access
//! token encrypted with a key that is derived from it. A copy of the store so gives neither.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};

use super::secret::Secret;
use crate::{
    context::Context,
    homeserver::{Credentials, Grant, MasError},
    matrix::{DAY_MS, Error, HOUR_MS, Result, now_ms},
    store::Records,
};

const LIFETIME_MS: i64 = 12 * HOUR_MS;
/// A further sign-in ends the person's oldest session.
const MAX_EACH: usize = 10;
const MAX_IN_ALL: usize = 1000;
/// For how long after a session's end its device's logout is tried again.
const LOGOUT_RETRY_MS: i64 = 7 * DAY_MS;
/// Longer than a call to MAS can take.
const REFRESH_LEASE_MS: i64 = 15_000;
const REFRESH_POLL: Duration = Duration::from_millis(50);

/// What the store holds about a session.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Record {
    user: String,
    /// The device that the sign-in made. There is none if the person brought their own token.
    device: Option<String>,
    /// Empty once the session has ended and only its device is left to log out.
    /// It is empty too for a session from MAS.
    encrypted_token: String,
    /// The tokens of a session from MAS, as `Secret::seal` gives them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    sealed_grant: Option<String>,
    /// Until when one request has the right to refresh those tokens.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    refreshing_until: Option<i64>,
    expires_at: i64,
}

impl Record {
    fn into_session(self, secret: &Secret) -> Option<Session> {
        if self.expires_at <= now_ms() {
            return None;
        }
        let grant: Option<Grant> = self.sealed_grant.and_then(|sealed| secret.open(&sealed));
        let token = match &grant {
            Some(grant) => grant.access_token.clone(),
            None => secret.decrypt(&self.encrypted_token)?,
        };
        Some(Session {
            user: self.user,
            device: self.device,
            token,
            grant,
        })
    }
}

/// A person's access token, and whose it is.
pub struct Session {
    pub user: String,
    /// The device that the sign-in made. A token that the person brought is never logged out.
    pub device: Option<String>,
    pub token: String,
    /// Present where the person signed in through Matrix Authentication Service (MAS).
    pub grant: Option<Grant>,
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
        let mut record = Record {
            user: session.user.clone(),
            device: session.device.clone(),
            expires_at: now_ms() + LIFETIME_MS,
            ..Record::default()
        };
        match &session.grant {
            Some(grant) => record.sealed_grant = Some(secret.seal(grant)?),
            None => record.encrypted_token = secret.encrypt(&session.token).unwrap_or_default(),
        }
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
        Ok(record.and_then(|record| record.into_session(secret)))
    }

    /// Replaces `stale`, the access token of a session from MAS, and returns the session as it then
    /// is. It is `None` if MAS has ended it.
    ///
    /// A refresh ends the tokens before it. So of the requests that come at once, to any replica, one
    /// refreshes and the rest wait for its result.
    pub async fn refresh(&self, secret: &Secret, stale: &str) -> Result<Option<Session>> {
        let key = secret.record_key();
        loop {
            let mut has_lease = false;
            let take_lease = |record: Option<Record>| {
                has_lease = false;
                let mut record = record?;
                let session = record.clone().into_session(secret);
                has_lease = session.is_some_and(|session| session.token == stale)
                    && record.refreshing_until.is_none_or(|until| until < now_ms());
                if has_lease {
                    record.refreshing_until = Some(now_ms() + REFRESH_LEASE_MS);
                }
                Some(record)
            };
            let record = self.records.update(&key, take_lease).await?;
            let session = record.and_then(|record| record.into_session(secret));
            match session.as_ref().and_then(|session| session.grant.as_ref()) {
                Some(grant) if has_lease => return self.exchange(secret, grant).await,
                Some(grant) if grant.access_token == stale => {
                    tokio::time::sleep(REFRESH_POLL).await
                }
                _ => return Ok(session),
            }
        }
    }

    /// Has MAS refresh a session's tokens, stores the outcome, and gives up the lease.
    async fn exchange(&self, secret: &Secret, grant: &Grant) -> Result<Option<Session>> {
        let homeserver = &self.context.homeserver;
        let ask = async {
            let Some(metadata) = homeserver.recent_auth_metadata().await? else {
                return Ok(None);
            };
            match homeserver.mas.refresh(&metadata, grant).await {
                Err(MasError::Refused(_)) => Ok(None),
                outcome => secret.seal(&outcome?).map(Some),
            }
        };
        let outcome = ask.await;
        let apply = |record: Option<Record>| {
            let mut record = record?;
            record.refreshing_until = None;
            match &outcome {
                Ok(Some(sealed)) => record.sealed_grant = Some(sealed.clone()),
                Ok(None) => return None,
                Err(_) => {}
            }
            Some(record)
        };
        let record = self.records.update(&secret.record_key(), apply).await?;
        outcome?;
        Ok(record.and_then(|record| record.into_session(secret)))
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
        let homeserver = &self.context.homeserver;
        // Where this fails, MAS goes on listing a session whose tokens nobody has.
        if let Some(grant) = &session.grant
            && let Ok(Some(metadata)) = homeserver.recent_auth_metadata().await
            && let Err(error) = homeserver.mas.revoke(&metadata, grant).await
        {
            tracing::warn!(%error, "a console session has not been ended in MAS");
        }
        session.device.is_none() || homeserver.log_out(credentials).await.is_ok()
    }

    async fn mark_ended(&self, key: &str, user: &str, device: Option<String>) -> Result<()> {
        if device.is_none() {
            return self.records.delete(key).await;
        }
        let ended = Record {
            user: user.to_owned(),
            device,
            expires_at: now_ms(),
            ..Record::default()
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
