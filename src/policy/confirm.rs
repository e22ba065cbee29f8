//! What waits for an admin, and the admin's word on it.

use http::StatusCode;
use serde::Serialize;

use super::{Policy, local_bans::LocalBans, quota::Quota};
use crate::matrix::{Error, Result, digest};

/// A rule against this server's users that waits.
#[derive(Serialize)]
pub struct WaitingBan {
    /// An ID, a glob, or a hash after `sha256:`.
    pub entity: String,
    /// How many users it matched when it came, and one of them.
    pub users: usize,
    pub example: String,
}

impl WaitingBan {
    pub(super) fn all_in(bans: &LocalBans) -> impl Iterator<Item = Self> {
        bans.waiting.iter().map(|(entity, matched)| Self {
            entity: entity.clone(),
            users: matched.users,
            example: matched.example.clone(),
        })
    }
}

/// What a confirmation has let through.
#[derive(Default)]
pub struct Confirmed {
    pub rooms: Vec<String>,
    pub bans: Vec<WaitingBan>,
}

/// A list that is applied, and that an admin should look at.
pub struct Alert {
    pub list: String,
    pub waiting_bans: usize,
    pub waiting_rooms: usize,
    pub has_problem: bool,
}

/// A short text that changes whenever the waiting rooms or rules do.
pub(super) fn waiting_digest(quota: &Quota, bans: &LocalBans) -> String {
    let rooms = quota.waiting.iter().map(|room| room.as_str());
    digest(rooms.chain(bans.waiting.keys().map(String::as_str)))
}

impl Policy {
    pub(super) fn require_list(&self, list: &str) -> Result<()> {
        match self.settings().list(list) {
            Some(_) => Ok(()),
            None => Err(Error::not_found("No such list is configured.")),
        }
    }

    /// The lists that wait for an admin, or cannot be read. This reads only memory.
    pub fn alerts(&self) -> Vec<Alert> {
        let mut alerts = Vec::new();
        for list in self
            .snapshot()
            .lists
            .iter()
            .filter(|it| !it.settings.observe)
        {
            let quota = self.quotas.get(list.name()).unwrap_or_default();
            alerts.push(Alert {
                list: list.name().to_owned(),
                waiting_bans: list.local_bans.waiting.len(),
                waiting_rooms: quota.waiting.len(),
                has_problem: list.record.problem.is_some(),
            });
        }
        alerts.retain(|it| it.has_problem || it.waiting_bans + it.waiting_rooms > 0);
        alerts
    }

    /// Lets a list's waiting blocks and bans apply. `seen` is the `waiting_digest` that the admin was
    /// shown: if anything else waits by now, nothing is confirmed.
    pub async fn confirm(&self, actor: &str, list: &str, seen: Option<&str>) -> Result<Confirmed> {
        self.require_list(list)?;
        if self.is_paused(list) || self.settings().list(list).is_some_and(|it| it.observe) {
            return Err(Error::invalid(
                "This list is paused or only observed. Apply it first, and then confirm.",
            ));
        }
        let changed = || {
            let message = "The waiting rooms or bans have changed. Look at them again.";
            Error::refused(StatusCode::CONFLICT, "M_UNKNOWN", message)
        };
        let local_bans = &self.stored.local_bans;
        let quota = self.quotas.refresh(list).await?.unwrap_or_default();
        let bans = local_bans.refresh(list).await?.unwrap_or_default();
        if seen.is_some_and(|seen| seen != waiting_digest(&quota, &bans)) {
            return Err(changed());
        }
        if quota.waiting.is_empty() && !bans.has_waiting() {
            return Ok(Confirmed::default());
        }
        self.context
            .store
            .audit(actor, "policy.confirm", list)
            .await?;

        // Without its record, the list's count of local users starts anew.
        let unless_shown = |stored: Option<LocalBans>| stored.filter(|it| *it != *bans);
        if bans.has_waiting() && local_bans.update(list, unless_shown).await?.is_some() {
            return Err(changed());
        }
        let mut is_confirmed = false;
        let confirm = |stored: Option<Quota>| {
            let mut stored = stored?;
            is_confirmed = stored.waiting == quota.waiting;
            if is_confirmed {
                stored.confirm();
            }
            Some(stored)
        };
        if !quota.waiting.is_empty() {
            self.quotas.update(list, confirm).await?;
        }
        if !is_confirmed && !bans.has_waiting() {
            return Err(changed());
        }
        let rooms = quota.waiting.iter().filter(|_| is_confirmed);
        Ok(Confirmed {
            rooms: rooms.map(ToString::to_string).collect(),
            bans: WaitingBan::all_in(&bans).collect(),
        })
    }
}
