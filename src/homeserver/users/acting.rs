//! Credentials with which the sidecar acts as a local user.
//!
//! An application service for all local users gives them on any server. Synapse's admin login gives
//! them too, but does not exist under Matrix Authentication Service.

use http::Method;
use serde_json::json;

use super::{access_token, admin_user};
use crate::{
    homeserver::{Actor, Credentials, Homeserver, api::is_unknown_route},
    matrix::{Error, MINUTE_MS, Result, now_ms},
};

const NO_APPSERVICE: &str = "On this server Astrocyte needs an application service to act for a user. \
    Set one up with `astrocyte init --appservice`.";
const UNKNOWN_APPSERVICE: &str = "Synapse does not take `homeserver.appservice_token_file` for the token \
    of an application service for all users. Put the registration from `astrocyte init --appservice` \
    in `app_service_config_files`, and restart Synapse.";

impl Homeserver {
    /// Credentials of a local user that belong to no device, and last at least five minutes. Where
    /// there is no way to get any, the error is an `Error::Refused` that says what to set up.
    ///
    /// Synapse applies the user's suspension to them, and neither consent nor rate limits. It applies
    /// the user's lock only to those from the admin login.
    pub async fn act_as(&self, user: &str) -> Result<Credentials> {
        if self.service_account().await?.user() == user {
            return self.service_credentials().await;
        }
        let what_to_set_up = match self.through_appservice(user).await {
            Err(error @ Error::Refused(_)) => error,
            outcome => return outcome,
        };
        let path = format!("{}/login", admin_user(1, user));
        let expiry = json!({ "valid_until_ms": now_ms() + 5 * MINUTE_MS });
        let login = self.request(Actor::Service, Method::POST, &path, Some(&expiry));
        match login.await {
            Err(error) if is_unknown_route(&error) => Err(what_to_set_up),
            login => Ok(Credentials::bearer(&access_token(&login?)?)),
        }
    }

    /// Fails as `act_as` would for any user. It is for refusing work before that begins.
    pub async fn check_can_act_as_users(&self) -> Result<()> {
        if self.is_under_mas().await? {
            self.check_appservice().await?;
        }
        Ok(())
    }

    /// Whether the settings name an application service.
    pub fn has_appservice(&self) -> bool {
        self.config.load().homeserver.appservice_token.is_some()
    }

    /// Fails unless Synapse lets the application service act as a user.
    pub async fn check_appservice(&self) -> Result<()> {
        let service = self.service_account().await?;
        self.through_appservice(service.user()).await.map(drop)
    }

    async fn through_appservice(&self, user: &str) -> Result<Credentials> {
        let Some(token) = self.config.load().homeserver.appservice_token.clone() else {
            return Err(Error::forbidden(NO_APPSERVICE));
        };
        let credentials = Credentials::of_appservice(&token, user);
        // Beside any other kind of token Synapse ignores `user_id`, and acts as the token's owner.
        match self.authenticate(&credentials).await {
            Ok(identity) if identity.user() == user => Ok(credentials),
            Err(error) if !error.has_status(&[401, 403]) => Err(error),
            _ => Err(Error::forbidden(UNKNOWN_APPSERVICE)),
        }
    }
}
