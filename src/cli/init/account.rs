//! The steps of `init` in Synapse, and their undoing.
//!
//! Synapse cannot delete an account. So the accounts are made with no password and no rights, and
//! the next run takes up those that a failed one made.

use std::sync::Arc;

use anyhow::{Result, anyhow, bail};
use http::StatusCode;
use ruma_common::{OwnedUserId, UserId};

use super::questions::Access;
use crate::{
    cli::output,
    homeserver::{
        Actor, Credentials, Homeserver, Identity, RateLimitOverride, SERVICE_NAME,
        is_unknown_route, issuer_of,
    },
    matrix::Error,
};

/// The service account, ready for use.
pub struct Service {
    pub user: OwnedUserId,
    pub token: String,
}

/// How an account that the operator made was before this run changed it.
struct EarlierState {
    user: String,
    rate_limit: RateLimitOverride,
    was_person: bool,
}

/// One run's changes in Synapse. Each is noted before it is asked for, since Synapse may carry out
/// a call whose answer never comes.
pub struct Setup<'a> {
    homeserver: &'a Homeserver,
    admin: Credentials,
    is_own_login: bool,
    promoted: Vec<String>,
    issued: Option<Credentials>,
    earlier: Option<EarlierState>,
}

impl<'a> Setup<'a> {
    /// A run that has changed nothing yet.
    pub fn new(homeserver: &'a Homeserver) -> Self {
        Self {
            homeserver,
            admin: Credentials::default(),
            is_own_login: false,
            promoted: Vec::new(),
            issued: None,
            earlier: None,
        }
    }

    /// Makes the service account `localpart`, or prepares the one that the operator made.
    pub async fn run(&mut self, access: Access, localpart: &str) -> Result<Service> {
        match access {
            Access::ServiceToken(token) => return self.prepare_existing(token).await,
            Access::AdminToken(token) => self.admin = Credentials::bearer(&token),
            Access::Login { user, password } => {
                // The same device each time, so that logging out also ends a killed run's login.
                let device = format!("astrocyte-init-{localpart}");
                let token = self
                    .homeserver
                    .log_in(&user, &password, &device)
                    .await
                    .map_err(|error| {
                        anyhow!(
                            "cannot log in as {user} ({}); check the name and the password",
                            cause(&error)
                        )
                    })?;
                self.admin = Credentials::bearer(&token);
                self.is_own_login = true;
            }
        }
        let server = self
            .require_admin(&self.admin)
            .await?
            .user_id
            .server_name()
            .to_owned();
        let user = UserId::parse(format!("@{localpart}:{server}")).ok();
        let user = user.filter(|user| user.localpart() == localpart && !localpart.is_empty());
        let user =
            user.ok_or_else(|| anyhow!("--service-user must be a name alone, as in astrocyte"))?;
        match self.create(&user).await {
            Ok(token) => Ok(Service { user, token }),
            Err(error) => Err(anyhow!(
                "cannot set up {user} ({}); {}",
                cause(&error),
                fix(&error)
            )),
        }
    }

    async fn require_admin(&self, credentials: &Credentials) -> Result<Arc<Identity>> {
        let fix = if self.homeserver.is_known_to_be_under_mas() {
            "`mas-cli manage issue-compatibility-token NAME --yes-i-want-to-grant-synapse-admin-privileges`"
        } else {
            "`register_new_matrix_user --admin`"
        };
        let outcome = self.homeserver.require_admin(credentials).await;
        outcome.map_err(|error| match error.refusal() {
            Some(_) => anyhow!("that is not an admin's login ({error}); {fix} makes one"),
            None => error.into(),
        })
    }

    async fn create(&mut self, user: &UserId) -> Result<String, Error> {
        let (homeserver, admin) = (self.homeserver, Actor::Caller(&self.admin));
        let account = homeserver
            .create_own_account(admin, user.as_str(), SERVICE_NAME)
            .await?;
        if account.deactivated {
            return Err(Error::refused(
                StatusCode::CONFLICT,
                "M_USER_IN_USE",
                "it is deactivated",
            ));
        }
        homeserver.mark_as_support(admin, user.as_str()).await?;
        homeserver.extend_validity(admin, user.as_str()).await?;
        homeserver.lift_rate_limit(admin, user.as_str()).await?;

        homeserver.create_issuer(admin, user).await?;
        self.promoted.push(issuer_of(user));
        let token = homeserver.issue_lasting_token(admin, user).await?;
        let service = self.issued.insert(Credentials::bearer(&token));
        // One that is an admin already may be at work for a running sidecar.
        if !account.admin {
            self.promoted.push(user.to_string());
            homeserver.promote(admin, user.as_str()).await?;
        }
        homeserver.require_admin(service).await?;
        Ok(token)
    }

    async fn prepare_existing(&mut self, token: String) -> Result<Service> {
        self.admin = Credentials::bearer(&token);
        let service = self.require_admin(&self.admin).await?;
        let (homeserver, admin) = (self.homeserver, Actor::Caller(&self.admin));
        let user = service.user();
        let account = homeserver.account(admin, user).await?;
        let was_person = account.is_some_and(|account| account.is_person);
        self.earlier = Some(EarlierState {
            user: user.to_owned(),
            rate_limit: homeserver.rate_limit_override(admin, user).await?,
            was_person,
        });
        homeserver.lift_rate_limit(admin, user).await?;
        if was_person {
            homeserver.mark_as_support(admin, user).await?;
        }
        Ok(Service {
            user: service.user_id.clone(),
            token,
        })
    }

    /// The steps that need the store. `as_service` has the store and the service account's token.
    pub async fn keep_from_lapsing(
        &mut self,
        as_service: &Homeserver,
        user: &UserId,
    ) -> Result<()> {
        if self.issued.is_some() {
            return Ok(as_service.note_token_is_lasting().await?);
        }
        // The operator's token may have expired by the time that the server first starts.
        match self.make_standby(as_service, user).await {
            Ok(()) => {}
            // Running this again would not help: the issuer's name is taken, or Synapse makes no tokens.
            Err(error) if error.has_status(&[409]) || is_unknown_route(&error) => {
                output::note(&format!(
                    "No standby token can be made ({}), so make sure that this token does not expire.",
                    cause(&error)
                ))
            }
            Err(error) => bail!(
                "cannot make a standby token for {user} ({}); run this again",
                cause(&error)
            ),
        }
        // This comes last because it cannot be undone: Synapse does not tell the earlier date.
        as_service
            .extend_validity(Actor::Service, user.as_str())
            .await?;
        if self
            .earlier
            .as_ref()
            .is_some_and(|earlier| earlier.was_person)
        {
            output::note(&format!(
                "{user} is now a support account, which Synapse does not hold back."
            ));
        }
        Ok(())
    }

    async fn make_standby(&mut self, as_service: &Homeserver, user: &UserId) -> Result<(), Error> {
        let status = as_service.service_status().await?;
        if status.is_under_mas || status.has_lasting_token || !status.is_automated() {
            return Ok(());
        }
        // Only an account that is known to be the issuer may be demoted by `undo`.
        as_service.create_issuer(Actor::Service, user).await?;
        self.promoted.push(issuer_of(user));
        as_service.make_standby(user).await
    }

    /// Takes back this run's changes, as far as Synapse answers.
    pub async fn undo(&self) {
        let (homeserver, admin) = (self.homeserver, Actor::Caller(&self.admin));
        if let Some(issued) = &self.issued {
            let _ = self.homeserver.log_out(issued).await;
        }
        for user in self.promoted.iter().rev() {
            let _ = homeserver.demote(admin, user).await;
        }
        if let Some(earlier) = &self.earlier {
            let user = &earlier.user;
            let _ = homeserver
                .restore_rate_limit(admin, user, &earlier.rate_limit)
                .await;
            if earlier.was_person {
                let _ = homeserver.clear_user_type(admin, user).await;
            }
        }
    }

    /// Ends the admin's session, if this run began it.
    pub async fn log_out(&self) {
        if self.is_own_login {
            let _ = self.homeserver.log_out(&self.admin).await;
        }
    }
}

fn cause(error: &Error) -> String {
    error
        .refusal()
        .map_or_else(|| error.to_string(), ToString::to_string)
}

fn fix(error: &Error) -> &'static str {
    match error.refusal().map(|refusal| refusal.errcode()) {
        Some("M_USER_IN_USE" | "M_INVALID_USERNAME" | "M_EXCLUSIVE") => {
            "pick another name with --service-user, or pass an account's token with --service-token-file"
        }
        Some(_) => {
            "where Synapse does not manage accounts, make one yourself and pass --service-token-file"
        }
        None => "run this again",
    }
}
