//! Whether the local users who are given rights by name exist.

use super::{Failure, Report};
use crate::{
    config::Config,
    homeserver::{Actor, Homeserver},
};

/// Adds a failure for each name that has no account.
pub async fn check(homeserver: &Homeserver, config: &Config, report: &mut Report) {
    let fix =
        "correct `notices.senders` or `reports.moderators`: whoever registers that name gets its rights";
    for user in config.notices.senders.iter().chain(&config.reports.moderators) {
        if matches!(homeserver.is_local(user.as_str()).await, Ok(true))
            && matches!(homeserver.account(Actor::Service, user.as_str()).await, Ok(None))
        {
            report.add("accounts", Failure(format!("{user} has no account"), fix));
        }
    }
}
