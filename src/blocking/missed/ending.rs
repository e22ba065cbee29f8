//! Ends ranges after an unblock or a purge, so that a client which has caught up is not told again.

use std::time::Duration;

use super::{
    Blocking,
    list::{Kind, Missed, MissedList},
};
use crate::matrix::{Error, Result, SyncPosition};

/// The longest that an unblock or a deletion waits for Synapse's tokens to be moved on.
const ADVANCE_TIMEOUT: Duration = Duration::from_secs(10);

impl Blocking {
    /// Whether the range has no end, though a sync could now bring what it lacks.
    pub(super) fn is_ready_to_end(&self, missed: &Missed) -> bool {
        let is_deliverable = missed.kind == Kind::Leave || !self.is_closed(missed.room.as_str());
        is_deliverable && !missed.has_end()
    }

    /// Whether a sync from this token has nothing to deliver and nothing to note: each range has
    /// either ended before it, or waits for an unblock. That is how most syncs find a user's list.
    pub(super) fn has_nothing_due(&self, list: &MissedList, token: &str) -> bool {
        let position = SyncPosition::of(token);
        list.entries().iter().all(|missed| match missed.end() {
            Some(end) => end <= position,
            None => !self.is_ready_to_end(missed),
        })
    }

    /// Whether `is_ready_to_end` holds for a range of any user.
    pub(super) fn has_range_to_end(&self) -> bool {
        let revision = self.blocks.revision() + self.deletions.revision();
        let mut index = self.missed.index.lock();
        index.has_range_to_end(revision, |room| self.is_closed(room))
    }

    /// Moves Synapse's tokens on once, and ends there every user's ranges that are ready. A failure
    /// loses nothing: a range without an end is delivered too, and its next sync tries this again.
    pub(in crate::blocking) async fn end_ranges(&self) {
        if let Err(error) = self.try_to_end_ranges().await {
            tracing::warn!(%error, "a device may be told more than once what it missed");
        }
    }

    async fn try_to_end_ranges(&self) -> Result<()> {
        if !self.has_range_to_end() {
            return Ok(());
        }
        let deadline = tokio::time::Instant::now() + ADVANCE_TIMEOUT;
        let too_slow = |_| Error::Upstream("Synapse is slow".into());
        let _alone = tokio::time::timeout_at(deadline, self.missed.ending.lock())
            .await
            .map_err(too_slow)?;

        let mut ready = Vec::new();
        for (user, list) in self.missed.by_user.entries() {
            let mut ranges = list.entries().to_vec();
            ranges.retain(|missed| self.is_ready_to_end(missed));
            if !ranges.is_empty() {
                ready.push((user, ranges));
            }
        }
        if ready.is_empty() {
            return Ok(());
        }
        // Another process withholds a room until it has heard of the unblock.
        if self.context.store.has_replicas() {
            self.context.store.let_servers_catch_up().await;
        }
        let advance = self.context.homeserver.advance_sync_position();
        let until = tokio::time::timeout_at(deadline, advance)
            .await
            .map_err(too_slow)??;

        for (user, ranges) in ready {
            // Skip ranges that were added, or whose room was blocked again, after `until` was read:
            // later tokens can lack those too.
            let is_still_ready = |missed: &Missed| {
                let is_same = |seen: &Missed| seen.room == missed.room && seen.at == missed.at;
                self.is_ready_to_end(missed) && ranges.iter().any(is_same)
            };
            let end = |list: &mut MissedList| list.end_ranges(until, is_still_ready);
            self.missed.change_or_remember(&user, end).await;
        }
        Ok(())
    }
}
