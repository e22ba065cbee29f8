//! Whether the service account works, and whether it will go on working.

use ruma_common::OwnedUserId;

use super::{Account, Actor, Homeserver, standby::TokenStatus};
use crate::matrix::{Error, Result};

/// What Synapse says of a service account whose token it accepts as an admin's.
pub struct ServiceStatus {
    pub user: OwnedUserId,
    account: Account,
    /// Whether its token, or a standby for it, is known not to expire.
    pub has_lasting_token: bool,
    /// Whether the configured token expired and was then deleted, so that only the standby works.
    pub is_token_gone: bool,
    /// Matrix Authentication Service alone then decides how long the token lasts, and does not say.
    pub is_under_mas: bool,
}

impl ServiceStatus {
    /// What keeps the account's notices and reports from arriving, if anything does.
    pub fn restriction(&self) -> Option<&'static str> {
        if self.account.deactivated {
            Some("deactivated")
        } else if self.account.suspended {
            Some("suspended")
        } else if self.account.shadow_banned {
            Some("shadow-banned")
        } else {
            None
        }
    }

    /// Whether the account is a bot's or a support account. Any other could be a person's, and
    /// Synapse's limits on a person are left in force.
    pub fn is_automated(&self) -> bool {
        self.account.is_automated
    }

    /// Whether one of Synapse's settings could stop the account with no warning, or the operator
    /// may have meant to stop it.
    pub fn may_lapse(&self) -> bool {
        let may_expire = !self.has_lasting_token || self.is_token_gone;
        may_expire && !self.is_under_mas || !self.is_automated()
    }
}

impl Homeserver {
    /// Asks Synapse now, and changes nothing.
    pub async fn service_status(&self) -> Result<ServiceStatus> {
        let is_under_mas = self.is_under_mas().await?;
        let service = self.whoami(Actor::Service).await?;
        let account = self.account(Actor::Service, service.user()).await?;
        let account =
            account.ok_or_else(|| Error::Upstream("Synapse has no service account".into()))?;
        let is_token_gone = self.is_configured_token_gone().await?;
        let is_lasting = self.token_status().await? == Some(TokenStatus::Lasting);
        let has_lasting_token = is_lasting || self.has_standby().await?;
        Ok(ServiceStatus {
            user: service.user_id.clone(),
            account,
            has_lasting_token,
            is_token_gone,
            is_under_mas,
        })
    }

    /// Does what keeps the account from lapsing, and notes the outcome in `status`.
    pub async fn prevent_lapse(&self, status: &mut ServiceStatus) -> Result<()> {
        if status.is_under_mas || !status.is_automated() || status.account.deactivated {
            return Ok(());
        }
        // Synapse gives every account an expiry on the day that `account_validity` is turned on.
        self.extend_validity(Actor::Service, status.user.as_str())
            .await?;
        if !status.has_lasting_token {
            self.make_standby(&status.user).await?;
            status.has_lasting_token = true;
        }
        Ok(())
    }
}
