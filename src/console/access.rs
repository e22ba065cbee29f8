//! Who a token belongs to, and what that person may do. Synapse is asked each time.

use std::time::Duration;

use crate::{
    accounts::Accounts,
    homeserver::{Actor, Credentials},
    matrix::{Error, Result},
    moderators::ServerModerators,
    notices::Notices,
    pipeline::Pipeline,
    reports::Report,
};

/// After this long, a page says that Synapse does not answer.
const SYNAPSE_TIMEOUT: Duration = Duration::from_secs(60);

const NO_ROLE: &str = "This account is neither an admin nor a moderator of this server. \
    An operator can add it to reports.moderators or notices.staff.";
const NO_ROLE_UNDER_MAS: &str = "This account is not a moderator of this server, and did not sign in \
    as a server admin. An operator can add it to reports.moderators or notices.staff.";
const LOCKED: &str = "This account is locked.";
const SUSPENDED: &str = "This account is suspended.";

/// What a person may do.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    /// Reports and appeals.
    Staff,
    Admin,
}

/// Someone who may use the console now.
pub struct Person {
    pub user: String,
    /// Their own token, with their browser's address.
    pub credentials: Credentials,
    role: Role,
}

impl Person {
    /// Whether they may do everything.
    pub fn is_admin(&self) -> bool {
        self.role == Role::Admin
    }

    /// The user whose cases are kept from this person: themselves, unless they are an admin, who
    /// can read any room through Synapse anyway.
    pub fn hidden_subject(&self) -> Option<&str> {
        (!self.is_admin()).then_some(&self.user)
    }

    /// Whether they may know of this report.
    pub fn may_read(&self, report: &Report) -> bool {
        self.is_admin() || !report.is_against(&self.user)
    }
}

/// Whether a token lets someone in.
pub enum Admission {
    Granted(Person),
    /// With the reason, for the person.
    Denied(&'static str),
}

/// Asks Synapse about a token. An error means that there is no answer, which is no reason to end
/// a session.
pub async fn admit(app: &Pipeline, credentials: &Credentials) -> Result<Admission> {
    let outcome = tokio::time::timeout(SYNAPSE_TIMEOUT, look_up(app, credentials)).await;
    match outcome.map_err(|_| Error::Upstream("Synapse did not answer in time".into()))? {
        Err(error) => account_problem(&error).map(Admission::Denied).ok_or(error),
        admission => admission,
    }
}

async fn look_up(app: &Pipeline, credentials: &Credentials) -> Result<Admission> {
    let homeserver = &app.context.homeserver;
    let identity = homeserver.authenticate(credentials).await?;
    if identity.is_guest {
        return Ok(Admission::Denied(NO_ROLE));
    }
    if app
        .features
        .get::<Accounts>()
        .is_newly_locked(identity.user())
    {
        return Ok(Admission::Denied(LOCKED));
    }
    let notices = app.features.get::<Notices>();
    let moderators = app.context.settings::<ServerModerators>();
    let role = if homeserver.is_admin(Actor::Caller(credentials)).await? {
        Role::Admin
    } else if moderators.0.contains(&identity.user_id)
        || notices.staff().contains(&identity.user_id)
    {
        Role::Staff
    } else if homeserver.is_known_to_be_under_mas() {
        return Ok(Admission::Denied(NO_ROLE_UNDER_MAS));
    } else {
        return Ok(Admission::Denied(NO_ROLE));
    };
    // A suspended user's token still passes both calls above. An appeal lifts their suspension for
    // a moment, which must not let them in.
    let user = identity.user();
    let is_suspended = homeserver.is_suspended(user);
    if notices.outside_appeal(user, is_suspended).await? {
        return Ok(Admission::Denied(SUSPENDED));
    }
    Ok(Admission::Granted(Person {
        user: user.to_owned(),
        credentials: credentials.clone(),
        role,
    }))
}

/// What to tell a person whose own account or token Synapse has refused, if the error is that.
pub fn account_problem(error: &Error) -> Option<&'static str> {
    let Error::Refused(refusal) = error else {
        return None;
    };
    Some(match refusal.errcode() {
        "M_UNKNOWN_TOKEN" | "M_MISSING_TOKEN" => {
            "Synapse does not accept this access token. It may have been logged out, or have expired."
        }
        "M_USER_LOCKED" => LOCKED,
        "M_USER_SUSPENDED" => SUSPENDED,
        "M_USER_DEACTIVATED" => "This account has been deactivated.",
        "ORG_MATRIX_EXPIRED_ACCOUNT" => "This account has expired. An admin can renew it.",
        "M_CONSENT_NOT_GIVEN" => {
            "This account has not agreed to the server's terms. Do that in a Matrix client first."
        }
        _ => return None,
    })
}
