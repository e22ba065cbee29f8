//! Local accounts, as Synapse's admin API shows and changes them.

mod acting;
mod as_user;
mod ignoring;

use futures_util::{StreamExt, TryStreamExt, stream};
use http::Method;
use serde_json::{Value, json};

use super::{
    Actor, Credentials, Homeserver,
    api::{ADMIN, CLIENT, list, unless},
};
use crate::{
    matrix::{Error, Result},
    wire::query::escape,
};

/// What the admin API says about a local account.
pub struct Account {
    pub name: String,
    pub admin: bool,
    pub deactivated: bool,
    pub suspended: bool,
    pub locked: bool,
    pub shadow_banned: bool,
    /// It has no `user_type` at all, and is no appservice's user.
    pub is_person: bool,
    /// It belongs to an appservice. A list of accounts does not show this.
    pub(super) is_bridged: bool,
    /// A bot or a support account. Synapse asks neither for consent.
    pub is_automated: bool,
    pub display_name: String,
}

impl Account {
    /// Reads an account from a reply of the admin API.
    pub(super) fn of(reply: &Value) -> Self {
        // On SQLite some of these come as numbers.
        let flag = |key: &str| reply[key] == true || reply[key] == 1;
        Self {
            name: reply["name"].as_str().unwrap_or_default().to_owned(),
            admin: flag("admin"),
            deactivated: flag("deactivated"),
            suspended: flag("suspended"),
            locked: flag("locked"),
            shadow_banned: flag("shadow_banned"),
            is_person: reply["user_type"].is_null() && reply["appservice_id"].is_null(),
            is_bridged: !reply["appservice_id"].is_null(),
            is_automated: matches!(reply["user_type"].as_str(), Some("bot" | "support")),
            display_name: reply["displayname"].as_str().unwrap_or_default().to_owned(),
        }
    }
}

/// The path of a user in this version of the admin API.
pub(super) fn admin_user(version: u8, user: &str) -> String {
    format!("{ADMIN}/v{version}/users/{}", escape(user))
}

/// The token in the reply to a login.
pub(super) fn access_token(reply: &Value) -> Result<String> {
    reply["access_token"]
        .as_str()
        .map(str::to_owned)
        .ok_or_else(|| Error::Upstream("Synapse gave no access token".into()))
}

impl Homeserver {
    /// The account, or `None` if this server has no such user.
    pub async fn account(&self, actor: Actor<'_>, user: &str) -> Result<Option<Account>> {
        let reply = self.get(actor, &admin_user(2, user)).await;
        Ok(unless(&[400, 404], reply)?.as_ref().map(Account::of))
    }

    /// Whether Synapse has the user as suspended now.
    pub async fn is_suspended(&self, user: &str) -> Result<bool> {
        let account = self.account(Actor::Service, user).await?;
        Ok(account.is_some_and(|account| account.suspended))
    }

    /// Every account that is neither deactivated nor a guest.
    pub async fn accounts(&self) -> Result<Vec<Account>> {
        let mut accounts = Vec::new();
        loop {
            let path = format!(
                "{ADMIN}/v2/users?guests=false&locked=true&order_by=creation_ts&limit=500&from={}",
                accounts.len()
            );
            let page: Value = self.get(Actor::Service, &path).await?;
            let is_last = page["next_token"].is_null();
            accounts.extend(list(page, "users").iter().map(Account::of));
            if is_last {
                return Ok(accounts);
            }
        }
    }

    /// The users who can log in and are no bots, support accounts or appservices' users. A type that
    /// the server has defined for itself counts as a person's.
    pub async fn people(&self) -> Result<Vec<String>> {
        let listed = self
            .accounts()
            .await?
            .into_iter()
            .filter(|account| !account.is_automated && !account.locked);
        let details = stream::iter(listed)
            .map(|account| async move { self.account(Actor::Service, &account.name).await });
        let details: Vec<_> = details.buffered(8).try_collect().await?;
        Ok(details
            .into_iter()
            .flatten()
            .filter(|account| !account.is_bridged)
            .map(|account| account.name)
            .collect())
    }

    /// Suspends an account, or ends its suspension.
    pub async fn set_suspended(&self, actor: Actor<'_>, user: &str, suspended: bool) -> Result<()> {
        let path = format!("{ADMIN}/v1/suspend/{}", escape(user));
        self.request_bytes(
            actor,
            Method::PUT,
            &path,
            Some(&json!({ "suspend": suspended })),
        )
        .await
        .map(drop)
    }

    /// The account must exist: this call would create it.
    pub async fn set_locked(&self, actor: Actor<'_>, user: &str, locked: bool) -> Result<()> {
        self.change_account(actor, user, &json!({ "locked": locked }))
            .await
    }

    /// Sets the given fields of an account, which is created if it does not exist.
    pub(super) async fn change_account(
        &self,
        actor: Actor<'_>,
        user: &str,
        change: &Value,
    ) -> Result<()> {
        self.request_bytes(actor, Method::PUT, &admin_user(2, user), Some(change))
            .await
            .map(drop)
    }

    /// Exempts a user from Synapse's rate limits.
    pub async fn lift_rate_limit(&self, actor: Actor<'_>, user: &str) -> Result<()> {
        let path = format!("{}/override_ratelimit", admin_user(1, user));
        let none = json!({ "messages_per_second": 0, "burst_count": 0 });
        self.request_bytes(actor, Method::POST, &path, Some(&none))
            .await
            .map(drop)
    }

    /// Whether a user is exempt from Synapse's rate limits.
    pub async fn is_rate_limit_lifted(&self, user: &str) -> Result<bool> {
        let reply: Value = self
            .get(
                Actor::Service,
                &format!("{}/override_ratelimit", admin_user(1, user)),
            )
            .await?;
        Ok(reply["messages_per_second"] == 0)
    }

    /// Logs in on the given device, and returns the token.
    pub async fn log_in(&self, user: &str, password: &str, device: &str) -> Result<String> {
        let identifier = json!({ "type": "m.id.user", "user": user });
        let login = json!({ "type": "m.login.password", "identifier": identifier, "password": password, "device_id": device, "initial_device_display_name": "Astrocyte" });
        access_token(
            &self
                .request(
                    Actor::Nobody,
                    Method::POST,
                    &format!("{CLIENT}/login"),
                    Some(&login),
                )
                .await?,
        )
    }

    /// Ends the token of these credentials.
    pub async fn log_out(&self, credentials: &Credentials) -> Result<()> {
        self.request_bytes(
            Actor::Caller(credentials),
            Method::POST,
            &format!("{CLIENT}/logout"),
            Some(&json!({})),
        )
        .await
        .map(drop)
    }
}
