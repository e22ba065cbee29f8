//! The token that takes over when the configured one has expired.
//!
//! A token from a login can expire, and Synapse does not say when. The standby does not expire. It
//! lives in the store, so that replicas and commands share it and no file has to be written. It is
//! encrypted with the configured token, so that a copy of the store is no credential.
//!
//! A token that was logged out is not replaced, since somebody wanted it to stop working.

use std::sync::Arc;

use aws_lc_rs::{
    aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey},
    digest::SHA256,
};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use ruma_common::UserId;
use serde::{Deserialize, Serialize};

use super::{Actor, Credentials, Homeserver, api::unless};
use crate::{
    matrix::{Error, Result, digest},
    store::{Records, STANDBY_TOKEN, TOKEN_STATUS},
};

/// What the store knows of a configured token.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum TokenStatus {
    /// `init` made it with no expiry, so it needs no standby.
    Lasting,
    /// Synapse has said that it has expired.
    Expired,
}

/// The refusals of the configured token that need not apply to the standby.
#[derive(Clone, Copy, PartialEq)]
enum TokenRefusal {
    Expired,
    /// It was logged out, or its device was deleted.
    Unknown,
    /// The limit on monthly active users holds its account back.
    OverUserLimit,
}

impl TokenRefusal {
    fn of(error: &Error) -> Option<Self> {
        let refusal = error.refusal()?;
        match refusal.errcode() {
            "M_UNKNOWN_TOKEN" if refusal.body["soft_logout"] == true => Some(Self::Expired),
            "M_UNKNOWN_TOKEN" => Some(Self::Unknown),
            "M_RESOURCE_LIMIT_EXCEEDED" => Some(Self::OverUserLimit),
            _ => None,
        }
    }
}

/// A standby token that has taken over.
pub(super) struct InUse {
    /// The configured token that it replaces.
    configured: String,
    token: String,
}

fn record_key(configured: &str) -> String {
    digest([STANDBY_TOKEN, configured])
}

fn cipher(configured: &str) -> Option<LessSafeKey> {
    let key = aws_lc_rs::digest::digest(&SHA256, format!("standby key {configured}").as_bytes());
    UnboundKey::new(&AES_256_GCM_SIV, key.as_ref())
        .ok()
        .map(LessSafeKey::new)
}

/// GCM-SIV is safe under one nonce.
fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; NONCE_LEN])
}

fn encrypt(configured: &str, token: &str) -> Option<String> {
    let mut bytes = token.as_bytes().to_vec();
    cipher(configured)?
        .seal_in_place_append_tag(nonce(), Aad::empty(), &mut bytes)
        .ok()?;
    Some(URL_SAFE_NO_PAD.encode(bytes))
}

fn decrypt(configured: &str, stored: &str) -> Option<String> {
    let mut bytes = URL_SAFE_NO_PAD.decode(stored).ok()?;
    let token = cipher(configured)?
        .open_in_place(nonce(), Aad::empty(), &mut bytes)
        .ok()?;
    String::from_utf8(token.to_vec()).ok()
}

impl Homeserver {
    fn standby_records(&self) -> Option<Records<String>> {
        self.store.get().map(|store| store.records(STANDBY_TOKEN))
    }

    fn configured_token(&self) -> String {
        self.config.load().homeserver.admin_token.clone()
    }

    /// The token that the service account's calls carry now.
    pub(super) fn service_token(&self) -> String {
        let configured = self.configured_token();
        match &*self.standby.load() {
            Some(standby) if standby.configured == configured => standby.token.clone(),
            _ => configured,
        }
    }

    /// What the store knows of the configured token.
    pub(super) async fn token_status(&self) -> Result<Option<TokenStatus>> {
        let Some(store) = self.store.get() else {
            return Ok(None);
        };
        let key = record_key(&self.configured_token());
        store.records(TOKEN_STATUS).get(&key).await
    }

    async fn set_token_status(&self, token: &str, status: TokenStatus) -> Result<()> {
        let Some(store) = self.store.get() else {
            return Ok(());
        };
        let records = store.records(TOKEN_STATUS);
        records
            .update(&record_key(token), |_| Some(status))
            .await
            .map(drop)
    }

    /// Stores that the configured token came from `issue_lasting_token`. Synapse cannot be asked that.
    pub async fn note_token_is_lasting(&self) -> Result<()> {
        self.set_token_status(&self.configured_token(), TokenStatus::Lasting)
            .await
    }

    /// Whether the standby may stand in for `token`, which Synapse has refused.
    async fn may_replace(&self, token: &str, refusal: TokenRefusal) -> Result<bool> {
        match refusal {
            TokenRefusal::OverUserLimit => Ok(true),
            TokenRefusal::Expired => {
                // If the store takes no writes just now, the next upkeep notes it.
                let _ = self.set_token_status(token, TokenStatus::Expired).await;
                Ok(true)
            }
            // Nobody uses an expired token's device, so `delete_stale_devices_after` deletes it in
            // time. That cannot be told from a logout.
            TokenRefusal::Unknown => Ok(self.token_status().await? == Some(TokenStatus::Expired)),
        }
    }

    /// Takes a call's `error` into account, and returns whether there is now another token than
    /// `refused` to try.
    pub(super) async fn recover_from(&self, error: &Error, refused: &str) -> bool {
        let Some(refusal) = TokenRefusal::of(error) else {
            return false;
        };
        matches!(self.may_replace(refused, refusal).await, Ok(true))
            && self.switch_to_standby(refused).await
    }

    /// While the standby is in use, asks whether Synapse has forgotten the configured token. If that
    /// was logged out before it expired, this gives up the standby and fails.
    pub(super) async fn is_configured_token_gone(&self) -> Result<bool> {
        let configured = self.configured_token();
        if self.service_token() == configured {
            return Ok(false);
        }
        let Err(error) = self.authenticate(&Credentials::bearer(&configured)).await else {
            return Ok(false);
        };
        let Some(refusal) = TokenRefusal::of(&error) else {
            return Err(error);
        };
        if !self.may_replace(&configured, refusal).await? {
            self.standby.store(None);
            return Err(error);
        }
        Ok(refusal == TokenRefusal::Unknown)
    }

    /// Changes to the standby, and returns whether there is now another token than `refused` to try.
    pub(super) async fn switch_to_standby(&self, refused: &str) -> bool {
        if self.service_token() != refused {
            return true;
        }
        let (configured, Some(records)) = (self.configured_token(), self.standby_records()) else {
            return false;
        };
        let Ok(Some(stored)) = records.get(&record_key(&configured)).await else {
            return false;
        };
        let Some(token) = decrypt(&configured, &stored).filter(|token| token != refused) else {
            return false;
        };
        tracing::info!("Synapse refuses the configured token, so the standby token is used");
        self.standby
            .store(Some(Arc::new(InUse { configured, token })));
        true
    }

    /// Whether the store holds a standby that Synapse accepts.
    pub(super) async fn has_standby(&self) -> Result<bool> {
        let (configured, Some(records)) = (self.configured_token(), self.standby_records()) else {
            return Ok(false);
        };
        let stored = records.get(&record_key(&configured)).await?;
        let Some(token) = stored.and_then(|stored| decrypt(&configured, &stored)) else {
            return Ok(false);
        };
        let outcome = self.authenticate(&Credentials::bearer(&token)).await;
        Ok(unless(&[401], outcome)?.is_some())
    }

    /// Makes a standby and stores it. Of several processes that do so at once, the first counts.
    pub async fn make_standby(&self, service: &UserId) -> Result<()> {
        let records = self
            .standby_records()
            .ok_or_else(|| Error::Store("it is not open".into()))?;
        let configured = self.configured_token();
        let key = record_key(&configured);
        let earlier = records.get(&key).await?;
        // A store that takes no writes must not cost Synapse a new token at each attempt.
        if let Some(store) = self.store.get() {
            store.probe().await?;
        }
        self.create_issuer(Actor::Service, service).await?;
        let token = self.issue_lasting_token(Actor::Service, service).await?;
        let ours = encrypt(&configured, &token);
        let kept = records
            .update(&key, |stored| {
                if stored == earlier {
                    ours.clone()
                } else {
                    stored
                }
            })
            .await;
        let is_ours_kept = matches!(&kept, Ok(kept) if kept.is_some() && *kept == ours);
        if is_ours_kept {
            tracing::info!("made a standby token for the service account");
            return Ok(());
        }
        let _ = self.log_out(&Credentials::bearer(&token)).await;
        kept.map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_configured_token_opens_the_standby() {
        let stored = encrypt("configured", "standby").unwrap();
        assert_eq!(decrypt("configured", &stored).as_deref(), Some("standby"));
        assert_eq!(decrypt("another", &stored), None);
        assert_eq!(decrypt(&record_key("configured"), &stored), None);
        assert_eq!(decrypt("configured", "damaged"), None);
    }
}
