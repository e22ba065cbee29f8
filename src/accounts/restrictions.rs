//! `GET` and `PUT` on `/_matrix/client/v1/admin/{suspend,lock}/{userId}`, from Matrix 1.18.

use http::Method;
use ruma_common::UserId;
use serde_json::json;

use crate::{
    context::Context,
    endpoint::{Endpoint, Route},
    homeserver::{Account, Actor, Call},
    matrix::{Error, Result},
    wire::{self, Response},
};

/// What an admin can put on an account. A suspended user can still read, and a locked one cannot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Restriction {
    Suspended,
    Locked,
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
enum Access {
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

/// Reads or changes a restriction on `user`, with the calling admin's own token.
pub async fn answer(
    context: &Context,
    restriction: Restriction,
    user: &str,
    mut call: Call,
) -> Result<Response> {
    let homeserver = &context.homeserver;
    let credentials = call.credentials().await?;
    let caller = homeserver.require_admin(&credentials).await?;
    if UserId::parse(user).is_err() || !caller.shares_server_with(user) {
        return Err(Error::invalid("The user must be one of this server's."));
    }
    let actor = Actor::Caller(&credentials);
    let access = if call.method() == Method::PUT {
        Access::Change
    } else {
        Access::Read
    };
    let account = check_target(
        caller.user(),
        homeserver.account(actor, user).await?,
        access,
    )?;
    // Under Matrix Authentication Service its account shows no admin flag.
    if access == Access::Change && homeserver.service_account().await?.user() == user {
        return Err(Error::forbidden("That user is a server admin."));
    }
    let key = restriction.key();
    if access == Access::Read {
        return Ok(wire::ok(&json!({ key: restriction.applies_to(&account) })));
    }

    let wanted = call.flag(key, None).await?;
    let action = match (restriction, wanted) {
        (Restriction::Suspended, true) => "account.suspend",
        (Restriction::Suspended, false) => "account.unsuspend",
        (Restriction::Locked, true) => "account.lock",
        (Restriction::Locked, false) => "account.unlock",
    };
    context.store.audit(caller.user(), action, user).await?;
    match restriction {
        Restriction::Suspended => homeserver.set_suspended(actor, user, wanted).await?,
        Restriction::Locked => homeserver.set_locked(actor, user, wanted).await?,
    }
    context.metrics.decision("accounts", action);
    Ok(wire::ok(&json!({ key: wanted })))
}
