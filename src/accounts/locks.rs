//! Locking an account, in Synapse or in Matrix Authentication Service (MAS).
//!
//! Under MAS, Synapse's own flag stops nothing. Synapse also keeps MAS's answer about a token for two
//! minutes, so for that long the sidecar refuses a newly locked user's requests itself.

use std::sync::Arc;

use http::{StatusCode, header::AUTHORIZATION};
use serde_json::json;

use crate::{
    context::Context,
    homeserver::{Actor, AdminApi, Call, Credentials, MasUser},
    matrix::{Error, Refusal, Result, localpart_of, now_ms},
    store::Mirror,
};

/// Synapse's two minutes, and a margin.
const ENFORCED_FOR_MS: i64 = 130_000;
const MAX_RECENT: i64 = 100_000;
const MEDIA: &str = "/_matrix/media/";
const GUARDED: [&str; 3] = ["/_matrix/client/", MEDIA, "/_synapse/admin/"];
const LOCK_IN_MAS: &str = "On this server Matrix Authentication Service keeps the locks. Use \
    `mas-cli manage lock-user` or `unlock-user` there, or set `mas.admin_url` for Astrocyte to do it.";

/// Who keeps one user's lock.
pub enum Keeper<'a> {
    Synapse,
    Mas(AdminApi<'a>, MasUser),
}

/// Sets locks, and enforces those that Synapse has yet to hear of.
pub struct Locks {
    context: Arc<Context>,
    /// When each user was locked in MAS.
    recent: Arc<Mirror<i64>>,
}

impl Locks {
    /// Reads nothing yet.
    pub fn new(context: &Arc<Context>) -> Arc<Self> {
        Arc::new(Self {
            context: context.clone(),
            recent: context.store.mirror("recent_lock"),
        })
    }

    /// Whether this server's set-up lets the sidecar lock anyone, as far as is known without asking.
    pub fn are_possible(&self) -> bool {
        let homeserver = &self.context.homeserver;
        !homeserver.is_known_to_be_under_mas() || homeserver.mas.has_admin_api()
    }

    /// Finds who keeps the user's lock, or says why the sidecar cannot change it.
    pub async fn keeper_for(&self, user: &str) -> Result<Keeper<'_>> {
        let homeserver = &self.context.homeserver;
        if homeserver.auth_metadata().await?.is_none() {
            return Ok(Keeper::Synapse);
        }
        let api = homeserver.mas_admin_api().await?;
        let api = api.ok_or_else(|| Error::forbidden(LOCK_IN_MAS))?;
        let unknown = "Matrix Authentication Service has no such user, so cannot lock them. Suspend them instead.";
        let in_mas = api.user(localpart_of(user)).await?;
        let in_mas = in_mas.ok_or_else(|| Error::forbidden(unknown))?;
        Ok(Keeper::Mas(api, in_mas))
    }

    /// Locks or unlocks a user. `admin` is the caller, whom Synapse has accepted as an admin.
    pub async fn set(
        &self,
        admin: Actor<'_>,
        user: &str,
        keeper: &Keeper<'_>,
        locked: bool,
    ) -> Result<()> {
        let homeserver = &self.context.homeserver;
        if let Keeper::Mas(api, in_mas) = keeper {
            api.set_locked(in_mas, locked).await?;
            self.recent.update(user, |_| locked.then(now_ms)).await?;
        }
        // Under MAS the flag only shows the lock. MAS copies it later, and only to a newer Synapse.
        homeserver.set_locked(admin, user, locked).await
    }

    /// Whether a request for this path has to pass `refuse_locked_caller`.
    pub fn concern(&self, path: &str) -> bool {
        !self.recent.is_empty() && GUARDED.iter().any(|prefix| path.starts_with(prefix))
    }

    /// Whether the user was locked in MAS so lately that Synapse may still accept their tokens.
    pub fn is_newly_locked(&self, user: &str) -> bool {
        let locked_at = self.recent.get(user);
        locked_at.is_some_and(|at| now_ms() - *at < ENFORCED_FOR_MS)
    }

    /// Refuses a caller who has just been locked in MAS.
    pub async fn refuse_locked_caller(&self, call: &mut Call) -> Result<()> {
        // An upload can call itself a form, and must still be streamed. Synapse refuses a token in
        // the form beside one in the header.
        let is_upload = call.uri().path().starts_with(MEDIA);
        let credentials = if is_upload && call.headers().contains_key(AUTHORIZATION) {
            Credentials::of(call.headers(), call.uri(), &[])?
        } else {
            call.credentials().await?
        };
        let homeserver = &self.context.homeserver;
        // A false token must cost Synapse no second call. For a write, the lookup's refusal is the
        // answer. A read may need no valid token, and so is checked only against what is known.
        let caller = if credentials.has_token() && !call.method().is_safe() {
            Some(homeserver.identify(&credentials).await?)
        } else {
            homeserver.identify_if_known(&credentials).await
        };
        if !caller.is_some_and(|caller| self.is_newly_locked(caller.user())) {
            return Ok(());
        }
        let body = json!({ "errcode": "M_USER_LOCKED", "error": "This account has been locked.", "soft_logout": true });
        let status = StatusCode::UNAUTHORIZED;
        Err(Error::Refused(Box::new(Refusal { status, body })))
    }

    /// Forgets the locks that Synapse enforces by now.
    pub async fn forget_old(&self) -> Result<()> {
        if self.recent.is_empty() {
            return Ok(());
        }
        self.recent.prune(ENFORCED_FOR_MS, MAX_RECENT).await
    }
}
