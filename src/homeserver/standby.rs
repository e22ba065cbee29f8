//! The token that takes over when the configured one has ended.
//!
//! A token from a login can expire, and Synapse does not say when. The standby does not expire. It
//! lives in the store, so that replicas and commands share it and no file has to be written. It is
//! encrypted with the configured token, so that a copy of the store is no credential.

use std::sync::Arc;

use aws_lc_rs::{
    aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey},
    digest::SHA256,
};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use ruma_common::UserId;

use super::{Actor, Credentials, Homeserver, api::unless};
use crate::{
    matrix::{Error, Result, digest},
    store::{Records, Store},
};

const KIND: &str = "standby_token";

/// A standby token that has taken over.
pub(super) struct InUse {
    /// The configured token that it replaces.
    configured: String,
    token: String,
}

fn record_key(configured: &str) -> String {
    digest([KIND, configured])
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

/// Whether a refusal is of a kind that the standby does not meet.
pub(super) fn could_help(error: &Error) -> bool {
    let errcode = error.refusal().map(|refusal| refusal.errcode());
    matches!(
        errcode,
        Some("M_UNKNOWN_TOKEN" | "M_RESOURCE_LIMIT_EXCEEDED")
    )
}

impl Homeserver {
    /// Names the store that holds the standby token. Without one, only the configured token is used.
    pub fn use_store(&self, store: &Store) {
        self.store.get_or_init(|| store.clone());
    }

    fn standby_records(&self) -> Option<Records<String>> {
        self.store.get().map(|store| store.records(KIND))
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
        Ok(unless(
            &[401],
            self.authenticate(&Credentials::bearer(&token)).await,
        )?
        .is_some())
    }

    /// Makes a standby and stores it. Of several processes that do so at once, the first counts.
    pub(super) async fn make_standby(&self, service: &UserId) -> Result<()> {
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
        if kept
            .as_ref()
            .is_ok_and(|kept| kept.is_some() && *kept == ours)
        {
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
