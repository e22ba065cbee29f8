//! Who is signed in. Sessions are in the store, so they work on every replica.
//!
//! The browser's cookie is a random secret. The store has a digest of it, and the person's access
//! token encrypted with a key that is derived from it. A copy of the store so gives neither.

use std::sync::Arc;

use aws_lc_rs::{aead, constant_time, hmac, rand};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde::{Deserialize, Serialize};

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

/// The value of a cookie that nobody can guess.
pub struct Secret(String);

impl Secret {
    /// Makes a new one.
    pub fn random() -> Result<Self> {
        let mut bytes = [0; 32];
        rand::fill(&mut bytes).map_err(|_| Error::Busy("The system gives no random numbers."))?;
        Ok(Self(URL_SAFE_NO_PAD.encode(bytes)))
    }

    /// Takes a cookie's value, if it has the form of a secret.
    pub fn parse(cookie: &str) -> Option<Self> {
        let bytes = URL_SAFE_NO_PAD.decode(cookie).ok()?;
        (bytes.len() == 32).then(|| Self(cookie.to_owned()))
    }

    /// The cookie's value.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    fn derive(&self, purpose: &str) -> hmac::Tag {
        let key = hmac::Key::new(hmac::HMAC_SHA256, self.0.as_bytes());
        hmac::sign(&key, purpose.as_bytes())
    }

    /// A value for one purpose, which shows nothing of the secret or of the other values.
    pub fn token_for(&self, purpose: &str) -> String {
        URL_SAFE_NO_PAD.encode(self.derive(purpose))
    }

    /// Whether `token` is what `token_for` gives.
    pub fn accepts(&self, purpose: &str, token: &str) -> bool {
        let expected = self.token_for(purpose);
        constant_time::verify_slices_are_equal(expected.as_bytes(), token.as_bytes()).is_ok()
    }

    fn record_key(&self) -> String {
        self.token_for("record")
    }

    /// Each secret encrypts one token once, so the nonce can be fixed.
    fn cipher(&self) -> Option<(aead::LessSafeKey, aead::Nonce)> {
        let key = self.derive("encryption");
        let key = aead::UnboundKey::new(&aead::AES_256_GCM, key.as_ref()).ok()?;
        let nonce = aead::Nonce::assume_unique_for_key([0; aead::NONCE_LEN]);
        Some((aead::LessSafeKey::new(key), nonce))
    }

    fn encrypt(&self, token: &str) -> Option<String> {
        let (key, nonce) = self.cipher()?;
        let mut bytes = token.as_bytes().to_vec();
        key.seal_in_place_append_tag(nonce, aead::Aad::empty(), &mut bytes)
            .ok()?;
        Some(URL_SAFE_NO_PAD.encode(bytes))
    }

    fn decrypt(&self, encrypted: &str) -> Option<String> {
        let (key, nonce) = self.cipher()?;
        let mut bytes = URL_SAFE_NO_PAD.decode(encrypted).ok()?;
        let token = key.open_in_place(nonce, aead::Aad::empty(), &mut bytes);
        String::from_utf8(token.ok()?.to_vec()).ok()
    }
}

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_its_own_secret_opens_a_token_or_passes_a_form() {
        let (own, other) = (Secret::random().unwrap(), Secret::random().unwrap());
        let encrypted = own.encrypt("syt_token").unwrap();
        assert_eq!(own.decrypt(&encrypted).unwrap(), "syt_token");
        assert!(other.decrypt(&encrypted).is_none() && own.decrypt("").is_none());
        assert!(own.accepts("form", &own.token_for("form")));
        for wrong in [other.token_for("form"), own.record_key(), String::new()] {
            assert!(!own.accepts("form", &wrong));
        }
        assert!(Secret::parse(own.as_str()).is_some() && Secret::parse("short").is_none());
    }
}
