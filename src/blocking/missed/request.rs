//! What happens before a sync is forwarded.

use std::time::Duration;

use http::StatusCode;

use super::{
    Blocking, Trouble,
    list::{Kind, Missed, MissedList},
    restart_of, token_of,
};
use crate::{
    homeserver::{Call, Identity, Viewer},
    matrix::{Error, Result},
};

/// The longest that a sync waits for Synapse's tokens to be moved on.
const PATIENCE: Duration = Duration::from_secs(20);

impl Blocking {
    /// Makes a sync of either kind return at once if its token lacks something that can be delivered.
    pub async fn prepare_sync(&self, viewer: &Viewer, call: &mut Call) -> Result<()> {
        // Synapse tells a caller whom it does not know so itself.
        let Ok(caller) = self.context.homeserver.identify(&viewer.credentials).await else {
            return Ok(());
        };
        let Some(list) = self.missed.by_user.get(caller.user()) else {
            return Ok(());
        };
        if self.missed.trouble(&caller).is_none() {
            self.end_ranges(&caller, viewer, &list).await;
        }
        let (token, is_untroubled) = (token_of(viewer), self.missed.trouble(&caller).is_none());
        let has_leaves = !list.leaves_at(token.as_deref()).is_empty();
        let has_gaps = viewer.connection.is_none()
            && list
                .gaps_at(&caller.device_id, token.as_deref())
                .keys()
                .any(|room| !self.is_closed(room.as_str()));
        if is_untroubled && (has_leaves || has_gaps) {
            // Leaves come before a restart, since a client can keep its rooms through one.
            call.override_parameter("timeout=0");
            return Ok(());
        }

        if let Some(restart) = restart_of(&caller, viewer)
            && token.is_some()
            && list
                .entries()
                .iter()
                .any(|missed| self.is_restart_due(missed, &restart))
        {
            return Err(Error::refused(
                StatusCode::BAD_REQUEST,
                "M_UNKNOWN_POS",
                "Unknown position",
            ));
        }
        Ok(())
    }

    pub(super) fn is_restart_due(&self, missed: &Missed, restart: &Kind) -> bool {
        missed.kind == *restart && !self.is_closed(missed.room.as_str())
    }

    /// Ends the ranges of all that this sync can deliver, so that its reply's token is past them.
    async fn end_ranges(&self, caller: &Identity, viewer: &Viewer, list: &MissedList) {
        let is_deliverable = |missed: &Missed| {
            let is_own_gap = viewer.connection.is_none() && missed.is_gap_of(&caller.device_id);
            missed.kind == Kind::Leave || is_own_gap && !self.is_closed(missed.room.as_str())
        };
        let ready: Vec<_> = list
            .entries()
            .iter()
            .filter(|missed| !missed.has_end() && is_deliverable(missed))
            .collect();
        if ready.is_empty() {
            return;
        }
        let advance =
            tokio::time::timeout(PATIENCE, self.context.homeserver.advance_sync_position());
        let until = match advance
            .await
            .unwrap_or_else(|_| Err(Error::Upstream("Synapse is slow".into())))
        {
            Ok(until) => until,
            Err(error) => {
                tracing::warn!(%error, "a device may be told more than once what it missed");
                return self.missed.set_trouble(caller, Trouble::TokensStandStill);
            }
        };
        // The position says nothing about what has been noted, or blocked again, since it was taken.
        let is_still_ready = |missed: &Missed| {
            is_deliverable(missed)
                && ready
                    .iter()
                    .any(|seen| seen.room == missed.room && seen.at == missed.at)
        };
        self.missed
            .change_for_sync(caller, |list| list.end_ranges(until, is_still_ready))
            .await;
    }
}
