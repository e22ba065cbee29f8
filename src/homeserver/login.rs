//! Logging a person in on a new device, and taking that device away again.

use http::Method;
use serde::Deserialize;
use serde_json::{Value, json};
use url::Url;

use super::{
    Actor, Credentials, Homeserver,
    api::{CLIENT, is_unknown_route, unless},
    users::admin_user,
};
use crate::{
    matrix::{Error, Result},
    wire::query::escape,
};

/// The ways of logging in that Synapse offers.
#[derive(Default)]
pub struct LoginFlows {
    pub password: bool,
    pub single_sign_on: bool,
    /// Matrix Authentication Service handles logins, and Synapse offers none of its own.
    pub mas: bool,
}

/// What a person logs in with.
pub enum Proof<'a> {
    /// `user` is a user ID or a localpart.
    Password { user: &'a str, password: &'a str },
    /// The token with which single sign-on ends.
    LoginToken(&'a str),
}

/// Synapse's answer to a login.
#[derive(Deserialize)]
pub struct Login {
    pub user_id: String,
    pub device_id: String,
    pub access_token: String,
}

impl Homeserver {
    /// Asks Synapse how people can log in.
    pub async fn login_flows(&self) -> Result<LoginFlows> {
        if self.auth_metadata().await?.is_some() {
            return Ok(LoginFlows {
                mas: true,
                ..LoginFlows::default()
            });
        }
        let reply = match self.get(Actor::Nobody, &format!("{CLIENT}/login")).await {
            Err(error) if is_unknown_route(&error) => return Ok(LoginFlows::default()),
            reply => reply?,
        };
        let offers = |kind: &str| {
            let mut flows = reply["flows"].as_array().into_iter().flatten();
            flows.any(|flow| flow["type"] == kind)
        };
        Ok(LoginFlows {
            password: offers("m.login.password"),
            single_sign_on: offers("m.login.sso"),
            mas: false,
        })
    }

    /// Logs in on a new device. `browser` holds no token, and tells Synapse whose limits apply.
    pub async fn log_in_from(
        &self,
        browser: &Credentials,
        proof: Proof<'_>,
        device_name: &str,
    ) -> Result<Login> {
        let mut body = match proof {
            Proof::Password { user, password } => json!({
                "type": "m.login.password",
                "identifier": { "type": "m.id.user", "user": user },
                "password": password,
            }),
            Proof::LoginToken(token) => json!({ "type": "m.login.token", "token": token }),
        };
        body["initial_device_display_name"] = device_name.into();
        let path = format!("{CLIENT}/login");
        let reply = self
            .request(Actor::Caller(browser), Method::POST, &path, Some(&body))
            .await?;
        serde_json::from_value(reply)
            .map_err(|_| Error::Upstream("Synapse gave no access token".into()))
    }

    /// Where a browser begins single sign-on. Synapse sends it to `return_url` afterwards.
    pub async fn single_sign_on_url(&self, return_url: &str) -> Result<String> {
        let base = self.public_base_url().await?;
        Ok(format!(
            "{}{CLIENT}/login/sso/redirect?redirectUrl={}",
            base.trim_end_matches('/'),
            escape(return_url)
        ))
    }

    /// `homeserver.public_url`, or else Synapse's `public_baseurl`, or else the default for that.
    async fn public_base_url(&self) -> Result<String> {
        if let Some(url) = &self.config.load().homeserver.public_url {
            return Ok(url.to_string());
        }
        let published = self.get(Actor::Nobody, "/.well-known/matrix/client").await;
        let published = published.unwrap_or(Value::Null);
        if let Some(text) = published["m.homeserver"]["base_url"].as_str()
            && let Ok(url) = Url::parse(text)
        {
            return Ok(url.into());
        }
        let service = self.service_account().await?;
        Ok(format!("https://{}", service.user_id.server_name()))
    }

    /// Logs a device out without its token. A device that is gone already is no error.
    pub async fn remove_device(&self, user: &str, device: &str) -> Result<()> {
        let path = format!("{}/devices/{}", admin_user(2, user), escape(device));
        let outcome = self
            .request_bytes(Actor::Service, Method::DELETE, &path, None)
            .await;
        unless(&[400, 404], outcome).map(drop)
    }
}
