//! The routes of the admin API that an older Synapse lacks, and what needs each.

use http::Method;

use super::{
    Actor, Homeserver,
    api::{ADMIN, is_unknown_route},
};
use crate::matrix::{Error, Result};

/// A route that came with a release of Synapse.
pub struct NewerRoute {
    method: Method,
    path: &'static str,
    since: &'static str,
    needed_for: &'static str,
}

impl NewerRoute {
    /// Suspends a user.
    pub const SUSPEND: Self = Self {
        method: Method::PUT,
        path: "v1/suspend/%40probe%3Aastrocyte.invalid",
        since: "1.122",
        needed_for: "Suspending a user",
    };
    /// Shows whether a room's purge is waiting in Synapse's queue.
    pub const SCHEDULED_TASKS: Self = Self {
        method: Method::GET,
        path: "v1/scheduled_tasks",
        since: "1.130",
        needed_for: "Deleting a room",
    };
    /// Gives an event whose room is not known.
    pub const FETCH_EVENT: Self = Self {
        method: Method::GET,
        path: "v1/fetch_event/%24probe",
        since: "1.140",
        needed_for: "Finding a silenced invite by its event ID",
    };
    /// All of them.
    pub const ALL: [Self; 3] = [Self::SUSPEND, Self::SCHEDULED_TASKS, Self::FETCH_EVENT];
}

impl Homeserver {
    /// Fails with an `Error::Refused` that names the release, if Synapse lacks the route. The request
    /// has no token, so a Synapse that has the route refuses it and changes nothing.
    pub async fn require_route(&self, route: &NewerRoute) -> Result<()> {
        let path = format!("{ADMIN}/{}", route.path);
        let probe = self.request_bytes(Actor::Nobody, route.method.clone(), &path, None);
        match probe.await {
            Err(error) if is_unknown_route(&error) => Err(Error::forbidden(format!(
                "{} needs Synapse {} or later.",
                route.needed_for, route.since
            ))),
            Err(error) if error.refusal().is_none() => Err(error),
            _ => Ok(()),
        }
    }
}
