//! `GET` and `PUT` on `/_matrix/client/v1/admin/{suspend,lock}/{userId}`, from Matrix 1.18.

use std::sync::Arc;

use http::Method;
use ruma_common::UserId;
use serde_json::json;

use super::locks::Locks;
use crate::{
    context::Context,
    endpoint::{Endpoint, Route},
    homeserver::{Account, Actor, Call, Credentials, Identity, NewerRoute},
    matrix::{Error, Result},
    wire::{self, Response},
};

/// What an admin can put on an account. A suspended user can still read, and a locked one cannot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Restriction {
    Suspended,
    Locked,
}

/// What an admin does with a restriction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Impose,
    End,
}

const PREFIXES: &[&str] = &[
    "/_matrix/client/v1/admin/",
    "/_matrix/client/unstable/uk.timedout.msc4323/admin/",
];
const METHODS: &[Method] = &[Method::GET, Method::PUT];

/// The routes that suspend and that lock.
pub static ROUTES: [Route; 2] = [
    Route::new(METHODS, PREFIXES, "suspend/{user}", "account_admin").restricting_an_account(),
    Route::new(METHODS, PREFIXES, "lock/{user}", "account_admin").restricting_an_account(),
];

impl Restriction {
    /// `None` for a request to any other route.
    pub fn of(endpoint: &Endpoint) -> Option<Self> {
        let [suspend, lock] = &ROUTES;
        if endpoint.is(suspend) {
            Some(Self::Suspended)
        } else if endpoint.is(lock) {
            Some(Self::Locked)
        } else {
            None
        }
    }

    /// The key of the state in a request's and a reply's body.
    fn key(self) -> &'static str {
        match self {
            Self::Suspended => "suspended",
            Self::Locked => "locked",
        }
    }

    fn applies_to(self, account: &Account) -> bool {
        match self {
            Self::Suspended => account.suspended,
            Self::Locked => account.locked,
        }
    }
}

/// What a request does with a restriction.
#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    Read,
    Change,
}

/// An admin may look at their own account, and may neither change it nor touch another admin's.
fn check_target(caller: &str, target: Option<Account>, access: Access) -> Result<Account> {
    match target.filter(|account| !account.deactivated) {
        None => Err(Error::not_found(
            "There is no such user, or the account is deactivated.",
        )),
        Some(account) if account.name == caller && access == Access::Change => {
            Err(Error::forbidden("You cannot restrict your own account."))
        }
        Some(account) if account.name != caller && account.admin => {
            Err(Error::forbidden("That user is a server admin."))
        }
        Some(account) => Ok(account),
    }
}

/// An account that the calling admin has been found to have access to.
pub struct Target<'a> {
    context: &'a Context,
    credentials: &'a Credentials,
    caller: Arc<Identity>,
    account: Account,
}

impl<'a> Target<'a> {
    /// Looks the user up with the caller's own token. It fails unless the access is allowed.
    pub async fn find(
        context: &'a Context,
        credentials: &'a Credentials,
        user: &str,
        access: Access,
    ) -> Result<Self> {
        let homeserver = &context.homeserver;
        let caller = homeserver.require_admin(credentials).await?;
        if UserId::parse(user).is_err() || !caller.shares_server_with(user) {
            return Err(Error::invalid("The user must be one of this server's."));
        }
        let account = homeserver
            .account_with_mas(Actor::Caller(credentials), user)
            .await?;
        let account = check_target(caller.user(), account, access)?;
        // Under Matrix Authentication Service its account shows no admin flag.
        if access == Access::Change && homeserver.service_account().await?.user() == user {
            return Err(Error::forbidden("That user is a server admin."));
        }
        Ok(Self {
            context,
            credentials,
            caller,
            account,
        })
    }

    /// Makes the change with the caller's own token, and audits it.
    pub async fn change(
        &self,
        locks: &Locks,
        restriction: Restriction,
        change: Change,
    ) -> Result<()> {
        let (context, user) = (self.context, &self.account.name);
        let action = match (restriction, change) {
            (Restriction::Suspended, Change::Impose) => "account.suspend",
            (Restriction::Suspended, Change::End) => "account.unsuspend",
            (Restriction::Locked, Change::Impose) => "account.lock",
            (Restriction::Locked, Change::End) => "account.unlock",
        };
        let audit = context.store.audit(self.caller.user(), action, user);
        let (homeserver, actor) = (&context.homeserver, Actor::Caller(self.credentials));
        let wanted = change == Change::Impose;
        match restriction {
            Restriction::Suspended => {
                homeserver.require_route(&NewerRoute::SUSPEND).await?;
                audit.await?;
                homeserver.set_suspended(actor, user, wanted).await?;
            }
            Restriction::Locked => {
                let keeper = locks.keeper_for(user).await?;
                audit.await?;
                locks.set(actor, user, &keeper, wanted).await?;
            }
        }
        context.metrics.decision("accounts", action);
        Ok(())
    }
}

/// Reads or changes a restriction on `user`, with the calling admin's own token.
pub async fn answer(
    context: &Context,
    locks: &Locks,
    restriction: Restriction,
    user: &str,
    mut call: Call,
) -> Result<Response> {
    let credentials = call.credentials().await?;
    let access = if call.method() == Method::PUT {
        Access::Change
    } else {
        Access::Read
    };
    let target = Target::find(context, &credentials, user, access).await?;
    let key = restriction.key();
    if access == Access::Read {
        let applies = restriction.applies_to(&target.account);
        return Ok(wire::ok(&json!({ key: applies })));
    }
    let wanted = call.flag(key, None).await?;
    let change = if wanted { Change::Impose } else { Change::End };
    target.change(locks, restriction, change).await?;
    Ok(wire::ok(&json!({ key: wanted })))
}
