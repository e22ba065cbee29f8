//! Makes the service account, and a token for it that does not expire.
//!
//! Synapse's lifetimes apply to logins, and its clean-up to devices. A token from the admin API's
//! login has neither. It ends when the admin who asked for it logs out everywhere, and no admin may
//! ask for their own. So a second account, the issuer, asks for it. The issuer has no password, and
//! is an admin only for that moment.

use http::{Method, StatusCode};
use ruma_common::UserId;
use serde_json::{Value, json};

use super::{
    Account, Actor, Credentials, Homeserver,
    api::{ADMIN, is_unknown_route},
    users::{access_token, admin_user},
};
use crate::matrix::{Error, MINUTE_MS, Result, now_ms};

/// The display name of the service account.
pub const SERVICE_NAME: &str = "Server Safety";
const ISSUER_NAME: &str = "Holds Astrocyte's token (do not deactivate)";
/// The first moment of the year 2200.
const FAR_FUTURE_MS: i64 = 7_258_118_400_000;

/// The ID of the account that issues a service account's token.
pub fn issuer_of(service: &UserId) -> String {
    format!("@{}-issuer:{}", service.localpart(), service.server_name())
}

/// An account's own rate limit as Synapse gave it, or that it has none.
pub struct RateLimitOverride(Value);

impl Account {
    /// Whether Astrocyte made this account under that display name. Only an admin can set an
    /// account's type, so nobody can register one that passes.
    fn is_made_as(&self, display_name: &str) -> bool {
        self.is_automated && self.display_name == display_name
    }
}

impl Homeserver {
    /// Creates an account with no password and no rights, or finds the one that an earlier attempt
    /// made. Any other account of that name is refused.
    pub async fn create_own_account(
        &self,
        admin: Actor<'_>,
        user: &str,
        name: &str,
    ) -> Result<Account> {
        if let Some(account) = self.account(admin, user).await? {
            if !account.is_made_as(name) {
                return Err(Error::refused(
                    StatusCode::CONFLICT,
                    "M_USER_IN_USE",
                    format!("{user} exists already"),
                ));
            }
            return Ok(account);
        }
        // Neither `user_consent` nor the limit on monthly active users applies to this type.
        let account = json!({ "user_type": "support", "displayname": name });
        Ok(Account::of(
            &self
                .request(admin, Method::PUT, &admin_user(2, user), Some(&account))
                .await?,
        ))
    }

    /// Makes an existing account an admin.
    pub async fn promote(&self, admin: Actor<'_>, user: &str) -> Result<()> {
        self.change_account(admin, user, &json!({ "admin": true }))
            .await
    }

    /// Takes an existing account's admin rights away.
    pub async fn demote(&self, admin: Actor<'_>, user: &str) -> Result<()> {
        self.change_account(admin, user, &json!({ "admin": false }))
            .await
    }

    /// Gives an existing account the type that is exempt from consent and from the limit on users.
    pub async fn mark_as_support(&self, admin: Actor<'_>, user: &str) -> Result<()> {
        self.change_account(admin, user, &json!({ "user_type": "support" }))
            .await
    }

    /// Makes an existing account a person's again.
    pub async fn clear_user_type(&self, admin: Actor<'_>, user: &str) -> Result<()> {
        self.change_account(admin, user, &json!({ "user_type": null }))
            .await
    }

    /// The account's own rate limit, for `restore_rate_limit`.
    pub async fn rate_limit_override(
        &self,
        admin: Actor<'_>,
        user: &str,
    ) -> Result<RateLimitOverride> {
        let path = format!("{}/override_ratelimit", admin_user(1, user));
        self.get(admin, &path).await.map(RateLimitOverride)
    }

    /// Gives the account the rate limit that it had earlier.
    pub async fn restore_rate_limit(
        &self,
        admin: Actor<'_>,
        user: &str,
        earlier: &RateLimitOverride,
    ) -> Result<()> {
        let path = format!("{}/override_ratelimit", admin_user(1, user));
        let (method, body) = match earlier.0.get("messages_per_second") {
            Some(_) => (Method::POST, Some(&earlier.0)),
            None => (Method::DELETE, None),
        };
        self.request_bytes(admin, method, &path, body)
            .await
            .map(drop)
    }

    /// Keeps `account_validity` from ending an account. Where that is off, nothing changes.
    pub async fn extend_validity(&self, admin: Actor<'_>, user: &str) -> Result<()> {
        let path = format!("{ADMIN}/v1/account_validity/validity");
        let body = json!({ "user_id": user, "expiration_ts": FAR_FUTURE_MS, "enable_renewal_emails": false });
        match self
            .request_bytes(admin, Method::POST, &path, Some(&body))
            .await
        {
            // Matrix Authentication Service removes the route, and a module that takes it over may
            // refuse an account that it does not track.
            Err(error) if is_unknown_route(&error) || error.has_status(&[400, 404]) => Ok(()),
            outcome => outcome.map(drop),
        }
    }

    /// Makes the service account's issuer, or finds it. One that was deactivated has lost its
    /// tokens, and can still ask for new ones.
    pub async fn create_issuer(&self, admin: Actor<'_>, service: &UserId) -> Result<()> {
        let issuer = issuer_of(service);
        self.create_own_account(admin, &issuer, ISSUER_NAME).await?;
        self.extend_validity(admin, &issuer).await?;
        // Most of Synapse's rate limits look at who asked for a token, and not at whose it is.
        self.lift_rate_limit(admin, &issuer).await
    }

    /// A new token for the service account that does not expire. `create_issuer` must come first.
    /// Both can be repeated after a kill.
    pub async fn issue_lasting_token(&self, admin: Actor<'_>, service: &UserId) -> Result<String> {
        let issuer = issuer_of(service);
        let expiry = json!({ "valid_until_ms": now_ms() + 5 * MINUTE_MS });
        let path = format!("{}/login", admin_user(1, &issuer));
        let login = self
            .request(admin, Method::POST, &path, Some(&expiry))
            .await?;
        let as_issuer = Credentials::bearer(&access_token(&login)?);

        let issue = async {
            self.promote(admin, &issuer).await?;
            let path = format!("{}/login", admin_user(1, service.as_str()));
            let login = self
                .request(
                    Actor::Caller(&as_issuer),
                    Method::POST,
                    &path,
                    Some(&json!({})),
                )
                .await?;
            access_token(&login)
        };
        let issued = issue.await;
        let demoted = self.demote(admin, &issuer).await;
        // It expires by itself if this fails.
        let _ = self.log_out(&as_issuer).await;
        let token = issued?;
        if let Err(error) = demoted {
            let _ = self.log_out(&Credentials::bearer(&token)).await;
            return Err(error);
        }
        Ok(token)
    }
}
