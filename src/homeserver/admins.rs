//! Who is a server admin.
//!
//! A caller's rights always come from their token. Some rules also spare admins who are not calling,
//! and for those Synapse has a flag on each account. Under Matrix Authentication Service (MAS) nothing
//! sets that flag. MAS's admin API then tells, where it is configured. Beside that, the sidecar notes
//! whose token has had the admin scope. Such a note spares its user, and gives them no right.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use super::{
    Account, Actor, Credentials, Homeserver, Identity,
    api::{ADMIN, unless},
};
use crate::{
    matrix::{DAY_MS, Error, Result, localpart_of, now_ms},
    store::{Mirror, Store},
};

const MAX_ADMINS: usize = 1000;
/// For how long a user counts as an admin after their token has had the scope.
const SEEN_FOR_MS: i64 = 30 * DAY_MS;
const MAX_TESTED_TOKENS: u64 = 10_000;
const SCOPE_TEST_TIMEOUT: Duration = Duration::from_secs(10);

/// The users whose token has had the admin scope under MAS.
pub(super) struct SeenAdmins {
    /// When each was last seen, to within a day.
    times: OnceLock<Arc<Mirror<i64>>>,
    /// The fingerprints of the credentials that `note_if_admin` has tested. A token's scope is fixed.
    tested: moka::future::Cache<String, ()>,
}

impl Default for SeenAdmins {
    fn default() -> Self {
        Self {
            times: OnceLock::new(),
            tested: moka::future::Cache::new(MAX_TESTED_TOKENS),
        }
    }
}

impl SeenAdmins {
    pub(super) fn use_store(&self, store: &Store) {
        self.times.get_or_init(|| store.mirror("seen_admin"));
    }

    fn was_seen_within(&self, user: &str, span_ms: i64) -> bool {
        let time = self.times.get().and_then(|times| times.get(user));
        time.is_some_and(|time| now_ms() - *time < span_ms)
    }

    /// If the store is away, this process alone knows.
    async fn note(&self, user: &str) {
        if let Some(times) = self.times.get()
            && !self.was_seen_within(user, DAY_MS)
        {
            times.assume(user, Some(now_ms()));
            let _ = times.update(user, |_| Some(now_ms())).await;
        }
    }

    fn users(&self) -> Vec<String> {
        let entries = self.times.get().into_iter().flat_map(|it| it.entries());
        let users = entries.map(|(user, _)| user);
        users
            .filter(|user| self.was_seen_within(user, SEEN_FOR_MS))
            .collect()
    }
}

impl Homeserver {
    /// Whether Synapse lets the actor use its admin API, asked now. Under MAS that is a property of
    /// the token, so the test is a harmless admin call.
    pub async fn is_admin(&self, actor: Actor<'_>) -> Result<bool> {
        let path = format!("{ADMIN}/v1/rooms/%21probe%3Aastrocyte.invalid/block");
        let is_admin = unless(&[403], self.get(actor, &path).await)?.is_some();
        if is_admin
            && self.is_known_to_be_under_mas()
            && let Actor::Caller(credentials) = actor
            && let Ok(admin) = self.identify(credentials).await
        {
            self.seen_admins.note(admin.user()).await;
        }
        Ok(is_admin)
    }

    /// As `authenticate`, and refuses with 403 a caller who is no admin.
    pub async fn require_admin(&self, credentials: &Credentials) -> Result<Arc<Identity>> {
        let caller = self.authenticate(credentials).await?;
        if caller.is_guest || !self.is_admin(Actor::Caller(credentials)).await? {
            return Err(Error::forbidden("You are not a server admin."));
        }
        Ok(caller)
    }

    /// Under MAS, tests a token for the admin scope, once. It is for an identified caller who is
    /// about to be taken for a spammer.
    pub async fn note_if_admin(&self, credentials: &Credentials) {
        if !self.is_known_to_be_under_mas() {
            return;
        }
        let test = async { self.is_admin(Actor::Caller(credentials)).await.map(drop) };
        let tested = &self.seen_admins.tested;
        let once = tested.try_get_with_by_ref(credentials.fingerprint(), Box::pin(test));
        let _ = tokio::time::timeout(SCOPE_TEST_TIMEOUT, once).await;
    }

    /// Whether a token of the user's has lately had the admin scope. This asks nobody.
    pub fn was_seen_as_admin(&self, user: &str) -> bool {
        self.seen_admins.was_seen_within(user, SEEN_FOR_MS)
    }

    /// Forgets the users whose tokens have not had the admin scope for long.
    pub async fn forget_former_admins(&self) -> Result<()> {
        match self.seen_admins.times.get() {
            Some(times) => times.prune(SEEN_FOR_MS, MAX_ADMINS as i64).await,
            None => Ok(()),
        }
    }

    /// As `account`, with `admin` and `locked` from MAS's admin API where that is configured.
    pub async fn account_with_mas(&self, actor: Actor<'_>, user: &str) -> Result<Option<Account>> {
        let Some(mut account) = self.account(actor, user).await? else {
            return Ok(None);
        };
        if let Some(api) = self.mas_admin_api().await? {
            let in_mas = api.user(localpart_of(user)).await?.map(|it| it.attributes);
            account.admin = in_mas.as_ref().is_some_and(|it| it.admin);
            account.locked = in_mas.is_some_and(|it| it.locked_at.is_some());
        }
        Ok(Some(account))
    }

    /// Whether a local user who has sent an event is a server admin or belongs to an appservice.
    pub async fn is_admin_or_bridged(&self, user: &str) -> Result<bool> {
        // An appservice's own user can send without having an account.
        let account = self.account_with_mas(Actor::Service, user).await?;
        Ok(account.is_none_or(|account| account.admin || account.is_bridged))
    }

    /// The users whom Synapse or MAS marks as server admins, and those who were seen as one.
    pub async fn server_admins(&self) -> Result<Vec<String>> {
        // Under MAS, Synapse refuses a list that could have guests.
        let query = format!("admins=true&guests=false&locked=true&limit={MAX_ADMINS}");
        let path = format!("{ADMIN}/v2/users?{query}");
        let reply = self.get(Actor::Service, &path).await?;
        let unusable = || Error::Upstream("the list of admins is not what Synapse sends".into());
        let flagged = reply["users"].as_array().ok_or_else(unusable)?.iter();

        let mut admins = self.seen_admins.users();
        admins.extend(flagged.map(|user| Account::of(user).name));
        if let Some(api) = self.mas_admin_api().await? {
            let server = self.server_name(Actor::Service).await?;
            let localparts = api.admins().await?.into_iter();
            admins.extend(localparts.map(|localpart| format!("@{localpart}:{server}")));
        }
        admins.sort_unstable();
        admins.dedup();
        Ok(admins)
    }
}
