//! Accounts, and calls made in a user's name.

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::Method;
use ruma_common::RoomId;
use serde_json::{Value, json};

use super::{
    Actor, Credentials, Homeserver,
    api::{ADMIN, CLIENT, list, strings, unless},
};
use crate::{
    matrix::{Error, MINUTE_MS, Result, now_ms},
    wire::query::escape,
};

const DELAYED_EVENTS: &str = "/_matrix/client/unstable/org.matrix.msc4140/delayed_events";

pub struct Account {
    pub name: String,
    pub admin: bool,
    pub deactivated: bool,
    pub suspended: bool,
    pub locked: bool,
    pub shadow_banned: bool,
    /// Neither a bot, a support account nor an appservice's user.
    pub is_person: bool,
    /// A bot or a support account. Synapse asks neither for consent.
    pub is_automated: bool,
    pub display_name: String,
}

impl Account {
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
            is_automated: matches!(reply["user_type"].as_str(), Some("bot" | "support")),
            display_name: reply["displayname"].as_str().unwrap_or_default().to_owned(),
        }
    }
}

pub(super) fn admin_user(version: u8, user: &str) -> String {
    format!("{ADMIN}/v{version}/users/{}", escape(user))
}

pub(super) fn access_token(reply: &Value) -> Result<String> {
    reply["access_token"]
        .as_str()
        .map(str::to_owned)
        .ok_or_else(|| Error::Upstream("Synapse gave no access token".into()))
}

impl Homeserver {
    pub async fn account(&self, actor: Actor<'_>, user: &str) -> Result<Option<Account>> {
        Ok(
            unless(&[400, 404], self.get(actor, &admin_user(2, user)).await)?
                .as_ref()
                .map(Account::of),
        )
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

    /// The users who are people, and can log in. The list does not say which belong to an appservice.
    pub async fn people(&self) -> Result<Vec<String>> {
        let listed = self
            .accounts()
            .await?
            .into_iter()
            .filter(|account| account.is_person && !account.locked);
        let details = stream::iter(listed)
            .map(|account| async move { self.account(Actor::Service, &account.name).await });
        let details: Vec<_> = details.buffered(8).try_collect().await?;
        Ok(details
            .into_iter()
            .flatten()
            .filter(|account| account.is_person)
            .map(|account| account.name)
            .collect())
    }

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

    pub async fn lift_rate_limit(&self, actor: Actor<'_>, user: &str) -> Result<()> {
        let (path, none) = (
            format!("{}/override_ratelimit", admin_user(1, user)),
            json!({ "messages_per_second": 0, "burst_count": 0 }),
        );
        self.request_bytes(actor, Method::POST, &path, Some(&none))
            .await
            .map(drop)
    }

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

    /// Credentials of a local user that last five minutes and belong to no device. Synapse has no
    /// such call under Matrix Authentication Service.
    pub async fn act_as(&self, user: &str) -> Result<Credentials> {
        if self.service_account().await?.user() == user {
            return self.service_credentials().await;
        }
        let (path, expiry) = (
            format!("{}/login", admin_user(1, user)),
            json!({ "valid_until_ms": now_ms() + 5 * MINUTE_MS }),
        );
        Ok(Credentials::bearer(&access_token(
            &self
                .request(Actor::Service, Method::POST, &path, Some(&expiry))
                .await?,
        )?))
    }

    pub async fn joined_rooms(&self, actor: Actor<'_>) -> Result<Vec<String>> {
        Ok(strings(
            &self.get(actor, &format!("{CLIENT}/joined_rooms")).await?["joined_rooms"],
        ))
    }

    pub async fn tag_room(
        &self,
        caller: &Credentials,
        user: &str,
        room: &RoomId,
        tag: &str,
    ) -> Result<()> {
        let path = format!(
            "{CLIENT}/user/{}/rooms/{}/tags/{}",
            escape(user),
            escape(room),
            escape(tag)
        );
        self.request_bytes(Actor::Caller(caller), Method::PUT, &path, Some(&json!({})))
            .await
            .map(drop)
    }

    /// Cancels all that the caller has scheduled, and returns how many there were.
    pub async fn cancel_delayed_events(&self, caller: &Credentials) -> Result<usize> {
        // With delayed events off, Synapse does not know the route, which a lookup would count as a fault.
        let versions: Value = self.get(Actor::Nobody, "/_matrix/client/versions").await?;
        if versions["unstable_features"]["org.matrix.msc4140"] != true {
            return Ok(0);
        }
        let scheduled = list(
            self.get(Actor::Caller(caller), DELAYED_EVENTS).await?,
            "delayed_events",
        );
        for event in &scheduled {
            let path = format!(
                "{DELAYED_EVENTS}/{}",
                escape(event["delay_id"].as_str().unwrap_or_default())
            );
            unless(
                &[404],
                self.request_bytes(
                    Actor::Caller(caller),
                    Method::POST,
                    &path,
                    Some(&json!({ "action": "cancel" })),
                )
                .await,
            )?;
        }
        Ok(scheduled.len())
    }

    pub async fn filter(&self, caller: &Credentials, user: &str, id: &str) -> Result<Value> {
        self.get(
            Actor::Caller(caller),
            &format!("{CLIENT}/user/{}/filter/{}", escape(user), escape(id)),
        )
        .await
    }

    /// A `/sync` that returns at once and leaves the caller's presence alone.
    pub async fn sync_now(
        &self,
        caller: &Credentials,
        parameters: &[(&str, String)],
    ) -> Result<Bytes> {
        let query: String = parameters
            .iter()
            .map(|(name, value)| format!("&{name}={}", escape(value)))
            .collect();
        let path = format!("{CLIENT}/sync?timeout=0&set_presence=offline{query}");
        self.request_bytes(Actor::Caller(caller), Method::GET, &path, None)
            .await
    }

    pub async fn notifications(
        &self,
        caller: &Credentials,
        from: Option<&str>,
        limit: usize,
    ) -> Result<Bytes> {
        let from = from.map_or_else(String::new, |from| format!("&from={}", escape(from)));
        self.request_bytes(
            Actor::Caller(caller),
            Method::GET,
            &format!("{CLIENT}/notifications?limit={limit}{from}"),
            None,
        )
        .await
    }

    pub async fn pushers(&self, user: &str) -> Result<Vec<Value>> {
        Ok(list(
            self.get(Actor::Service, &format!("{}/pushers", admin_user(1, user)))
                .await?,
            "pushers",
        ))
    }

    pub async fn set_pusher(&self, caller: &Credentials, pusher: &Value) -> Result<()> {
        self.request_bytes(
            Actor::Caller(caller),
            Method::POST,
            &format!("{CLIENT}/pushers/set"),
            Some(pusher),
        )
        .await
        .map(drop)
    }
}
