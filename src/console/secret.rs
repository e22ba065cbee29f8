//! The secret in a browser's cookie, and the tokens and keys that are derived from it.

use aws_lc_rs::{aead, constant_time, hmac, rand};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde::{Serialize, de::DeserializeOwned};

use crate::matrix::{Error, Result};

/// The value of a cookie that nobody can guess.
#[derive(Clone)]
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

    /// The key of its session in the store.
    pub fn record_key(&self) -> String {
        self.token_for("record")
    }

    /// Encrypts a value with a key of its own, so that a secret can seal any number of them.
    pub fn seal(&self, value: &impl Serialize) -> Result<String> {
        let salt = Self::random()?.0;
        let text = serde_json::to_string(value).ok();
        let sealed = text.and_then(|text| Self(self.token_for(&salt)).encrypt(&text));
        let sealed = sealed.ok_or(Error::Busy("A value cannot be encrypted."))?;
        Ok(format!("{salt}.{sealed}"))
    }

    /// The value that `seal` was given, if it was with this secret.
    pub fn open<T: DeserializeOwned>(&self, sealed: &str) -> Option<T> {
        let (salt, encrypted) = sealed.split_once('.')?;
        let text = Self(self.token_for(&Self::parse(salt)?.0)).decrypt(encrypted)?;
        serde_json::from_str(&text).ok()
    }

    /// Each secret encrypts one token once, so the nonce can be fixed.
    fn cipher(&self) -> Option<(aead::LessSafeKey, aead::Nonce)> {
        let key = self.derive("encryption");
        let key = aead::UnboundKey::new(&aead::AES_256_GCM, key.as_ref()).ok()?;
        let nonce = aead::Nonce::assume_unique_for_key([0; aead::NONCE_LEN]);
        Some((aead::LessSafeKey::new(key), nonce))
    }

    /// Encrypts the one token of its session.
    pub fn encrypt(&self, token: &str) -> Option<String> {
        let (key, nonce) = self.cipher()?;
        let mut bytes = token.as_bytes().to_vec();
        key.seal_in_place_append_tag(nonce, aead::Aad::empty(), &mut bytes)
            .ok()?;
        Some(URL_SAFE_NO_PAD.encode(bytes))
    }

    /// The token that `encrypt` was given, if it was with this secret.
    pub fn decrypt(&self, encrypted: &str) -> Option<String> {
        let (key, nonce) = self.cipher()?;
        let mut bytes = URL_SAFE_NO_PAD.decode(encrypted).ok()?;
        let token = key.open_in_place(nonce, aead::Aad::empty(), &mut bytes);
        String::from_utf8(token.ok()?.to_vec()).ok()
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
        let sealed = [(); 2].map(|()| own.seal(&"value").unwrap());
        assert!(sealed[0] != sealed[1] && other.open::<String>(&sealed[0]).is_none());
        assert_eq!(own.open::<String>(&sealed[1]).unwrap(), "value");
        assert!(own.accepts("form", &own.token_for("form")));
        for wrong in [other.token_for("form"), own.record_key(), String::new()] {
            assert!(!own.accepts("form", &wrong));
        }
        assert!(Secret::parse(own.as_str()).is_some() && Secret::parse("short").is_none());
    }
}
