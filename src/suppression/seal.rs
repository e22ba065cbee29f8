//! Encrypts a pusher's user and gateway into the relay URL that Synapse calls. The relay therefore
//! needs no table of pushers, and forwards only where a user has asked it to.

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};

use super::Suppression;
use crate::matrix::{Error, Result};

type Key = [u8; 32];

/// The relay's key. To *seal* is to encrypt with authentication, so that any tampering is detected.
pub struct Seal(LessSafeKey);

/// The nonce is fixed, so that a pusher that is set again keeps its URL. GCM-SIV is designed for
/// that: reusing a nonce reveals only whether two plaintexts are equal.
fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; NONCE_LEN])
}

fn failure(_: aws_lc_rs::error::Unspecified) -> Error {
    Error::Busy("The push relay's key cannot be used.")
}

impl Seal {
    fn new(key: &Key) -> Result<Self> {
        Ok(Self(LessSafeKey::new(
            UnboundKey::new(&AES_256_GCM_SIV, key).map_err(failure)?,
        )))
    }

    /// Seals a user and their gateway's URL.
    pub fn close(&self, user: &str, gateway: &str) -> Result<String> {
        self.encrypt(serde_json::json!([user, gateway]).to_string().into_bytes())
    }

    /// Seals any bytes, as text that is safe in a URL.
    pub fn encrypt(&self, mut text: Vec<u8>) -> Result<String> {
        self.0
            .seal_in_place_append_tag(nonce(), Aad::empty(), &mut text)
            .map_err(failure)?;
        Ok(URL_SAFE_NO_PAD.encode(text))
    }

    /// The user and the gateway, unless this is not the work of this key.
    pub fn open(&self, sealed: &str) -> Option<(String, String)> {
        serde_json::from_slice(&self.decrypt(sealed)?).ok()
    }

    /// The bytes that `encrypt` sealed with this key.
    pub fn decrypt(&self, sealed: &str) -> Option<Vec<u8>> {
        let mut bytes = URL_SAFE_NO_PAD.decode(sealed).ok()?;
        Some(
            self.0
                .open_in_place(nonce(), Aad::empty(), &mut bytes)
                .ok()?
                .to_vec(),
        )
    }
}

impl Suppression {
    /// The key is made on first use, and then lives in the store.
    pub(super) async fn seal(&self) -> Result<&Seal> {
        let load = || async {
            let mut fresh = Key::default();
            aws_lc_rs::rand::fill(&mut fresh).map_err(failure)?;
            let keys = self.context.store.records::<Key>("key");
            Seal::new(
                &keys
                    .update("push_relay", |stored| stored.or(Some(fresh)))
                    .await?
                    .unwrap_or(fresh),
            )
        };
        self.pushes.seal.get_or_try_init(load).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_untouched_seal_of_the_same_key_opens() {
        let seal = Seal::new(&[1; 32]).unwrap();
        let sealed = seal.close("@a:x", "https://push.test/").unwrap();
        assert_eq!(
            seal.open(&sealed),
            Some(("@a:x".into(), "https://push.test/".into()))
        );
        assert_eq!(Seal::new(&[2; 32]).unwrap().open(&sealed), None);
        for index in 0..sealed.len() {
            let other = if &sealed[index..=index] == "A" {
                "B"
            } else {
                "A"
            };
            assert_eq!(
                seal.open(&format!(
                    "{}{other}{}",
                    &sealed[..index],
                    &sealed[index + 1..]
                )),
                None
            );
        }
    }
}
