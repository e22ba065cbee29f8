//! What `astrocyte doctor` finds. The command and each feature add their checks to one `Diagnosis`.

pub mod fetch;

use ruma_common::OwnedUserId;

use crate::homeserver::{Actor, Homeserver};

/// The result of one check. A warning and a failure say what is wrong, and then its fix.
pub enum Finding {
    Good(String),
    Warning(String, &'static str),
    Failure(String, &'static str),
}

/// The findings so far, each under the name of its check.
#[derive(Default)]
pub struct Diagnosis(Vec<(&'static str, Finding)>);

impl Diagnosis {
    /// Adds a check's result.
    pub fn add(&mut self, check: &'static str, finding: Finding) {
        self.0.push((check, finding));
    }

    /// The checks' names and results, in the order in which they were added.
    pub fn findings(&self) -> &[(&'static str, Finding)] {
        &self.0
    }

    /// Whether any check has failed.
    pub fn has_failure(&self) -> bool {
        self.0
            .iter()
            .any(|(_, finding)| matches!(finding, Finding::Failure(..)))
    }

    /// Adds a failure for each local user who is given rights by name and has no account.
    pub async fn check_accounts_exist(
        &mut self,
        homeserver: &Homeserver,
        users: &[OwnedUserId],
        fix: &'static str,
    ) {
        for user in users {
            if matches!(homeserver.is_local(user.as_str()).await, Ok(true))
                && matches!(
                    homeserver.account(Actor::Service, user.as_str()).await,
                    Ok(None)
                )
            {
                self.add(
                    "accounts",
                    Finding::Failure(format!("{user} has no account"), fix),
                );
            }
        }
    }
}
