//! The steps of `init` in Synapse, and their undoing.
//!
//! Synapse cannot delete an account. So the accounts are made with no password and no rights, and
//! the next run takes up those that a failed one made.

use std::sync::Arc;

use anyhow::{Result, anyhow};
use http::StatusCode;
use ruma_common::{OwnedUserId, UserId};

use super::questions::Access;
use crate::{
    cli::output,
    homeserver::{Actor, Credentials, Homeserver, Identity, SERVICE_NAME, issuer_of},
    matrix::Error,
};

/// The service account, ready for use.
pub struct Service {
    pub user: OwnedUserId,
    pub token: String,
}

/// One run's changes in Synapse. Each is noted before it is asked for, since Synapse may carry out
/// a call whose answer never comes.
pub struct Setup<'a> {
    homeserver: &'a Homeserver,
    admin: Credentials,
    is_own_login: bool,
    promoted: Vec<String>,
    issued: Option<Credentials>,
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
        self.homeserver.require_admin(credentials).await.map_err(|error| match error.refusal() {
            Some(_) => anyhow!(
                "that is not an admin's login ({error}); `register_new_matrix_user --admin` makes one"
            ),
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

    async fn prepare_existing(&self, token: String) -> Result<Service> {
        let (homeserver, credentials) = (self.homeserver, Credentials::bearer(&token));
        let (service, actor) = (
            self.require_admin(&credentials).await?,
            Actor::Caller(&credentials),
        );
        homeserver.lift_rate_limit(actor, service.user()).await?;
        homeserver.extend_validity(actor, service.user()).await?;
        if homeserver
            .account(actor, service.user())
            .await?
            .is_some_and(|account| account.is_person)
        {
            homeserver.mark_as_support(actor, service.user()).await?;
            output::note(&format!(
                "{} is now a support account, which Synapse does not hold back.",
                service.user()
            ));
        }
        Ok(Service {
            user: service.user_id.clone(),
            token,
        })
    }

    /// Takes back the rights and the token that this run gave out, as far as Synapse answers.
    pub async fn undo(&self) {
        if let Some(issued) = &self.issued {
            let _ = self.homeserver.log_out(issued).await;
        }
        for user in self.promoted.iter().rev() {
            let _ = self
                .homeserver
                .demote(Actor::Caller(&self.admin), user)
                .await;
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
