//! Runs before a sync is forwarded. Synapse does not know that the sidecar has something to add to
//! the reply, so such a sync is given `timeout=0`. A sliding sync that has to start afresh is
//! refused with `M_UNKNOWN_POS`.

use std::time::Duration;

use super::{
    Blocking, Trouble,
    list::{Kind, Missed, MissedList},
    restart_of, token_of, unknown_position,
};
use crate::{
    homeserver::{Call, Identity, Viewer},
    matrix::Result,
};

/// The longest that a sync waits for its ranges to be ended, where that has not been done already.
const END_RANGES_TIMEOUT: Duration = Duration::from_millis(200);
const RETURN_AT_ONCE: &str = "timeout=0";

impl Blocking {
    /// Makes a sync of either kind return at once if its token lacks something that can be delivered.
    pub(in crate::blocking) async fn prepare_sync(
        &self,
        viewer: &Viewer,
        call: &mut Call,
    ) -> Result<()> {
        let token = token_of(viewer);
        let homeserver = &self.context.homeserver;
        let Some(caller) = homeserver.identify_if_known(&viewer.credentials).await else {
            if token.is_some_and(|token| self.may_lack_something(&token)) {
                Box::pin(self.prepare_for_unknown_caller(viewer, call)).await;
            }
            return Ok(());
        };
        let Some(list) = self.missed.by_user.get(caller.user()) else {
            return Ok(());
        };
        if token
            .as_ref()
            .is_some_and(|token| self.has_nothing_due(&list, token))
        {
            return Ok(());
        }
        let earlier_trouble = self.missed.trouble(&caller, viewer);
        Box::pin(self.end_own_ranges(&caller, viewer)).await;
        let (Some(list), Some(token)) = (self.missed.by_user.get(caller.user()), token) else {
            return Ok(());
        };

        let has_leaves = !list.leaves_at(Some(&token)).is_empty();
        let gaps = list.gaps_at(&caller.device_id, Some(&token));
        let has_gaps =
            viewer.connection.is_none() && gaps.keys().any(|room| !self.is_closed(room.as_str()));
        let would_loop = match earlier_trouble {
            None => false,
            Some(Trouble::RangeNotEnded) => self.has_own_range_to_end(&caller, viewer),
            Some(Trouble::TokensStandStill | Trouble::LookupFailed) => true,
        };
        if (has_leaves || has_gaps) && !would_loop {
            // Leaves come before a restart, since a client can keep its rooms through one.
            call.override_parameter(RETURN_AT_ONCE);
            return Ok(());
        }
        if !self.due_restarts(&caller, viewer, &list, &token).is_empty() {
            return Err(unknown_position());
        }
        Ok(())
    }

    /// Starts to look up whose sync this is, in parallel with the sync. The sync returns at once in
    /// case it has something to deliver. A caller who has missed nothing gets one early reply.
    async fn prepare_for_unknown_caller(&self, viewer: &Viewer, call: &mut Call) {
        if !viewer.credentials.has_token() {
            return;
        }
        if self.context.homeserver.may_look_ahead(call).await {
            self.start_identifying(viewer);
        }
        let fingerprint = viewer.credentials.fingerprint();
        if !self.missed.unidentified.contains_key(fingerprint) {
            call.override_parameter(RETURN_AT_ONCE);
        }
    }

    /// The entries for which a sliding sync from this position has to start afresh.
    pub(super) fn due_restarts<'a>(
        &self,
        caller: &Identity,
        viewer: &Viewer,
        list: &'a MissedList,
        position: &str,
    ) -> Vec<&'a Missed> {
        let Some(restart) = restart_of(caller, viewer) else {
            return Vec::new();
        };
        let mut restarts = list.restarts_at(&restart, position);
        // An ended range is due even if its room is blocked again. Otherwise the client's position
        // would move past it, and the restart would be lost.
        restarts.retain(|missed| missed.has_end() || !self.is_closed(missed.room.as_str()));
        restarts
    }

    fn has_own_range_to_end(&self, caller: &Identity, viewer: &Viewer) -> bool {
        let Some(list) = self.missed.by_user.get(caller.user()) else {
            return false;
        };
        let restart = restart_of(caller, viewer);
        let is_for_this_sync = |missed: &Missed| match &restart {
            _ if missed.kind == Kind::Leave => true,
            Some(restart) => missed.kind == *restart,
            None => missed.is_gap_of(&caller.device_id),
        };
        let mut entries = list.entries().iter();
        entries.any(|missed| is_for_this_sync(missed) && self.is_ready_to_end(missed))
    }

    /// Ends the ranges that this sync can deliver, if the unblock or the deletion has not done so.
    async fn end_own_ranges(&self, caller: &Identity, viewer: &Viewer) {
        if !self.has_own_range_to_end(caller, viewer)
            || self.missed.trouble(caller, viewer).is_some()
        {
            return;
        }
        let ending = self.spawn(|blocking| async move { blocking.end_ranges().await });
        let _ = tokio::time::timeout(END_RANGES_TIMEOUT, ending).await;
        if self.has_own_range_to_end(caller, viewer) {
            self.missed.set_trouble(caller, Trouble::RangeNotEnded);
        }
    }
}
