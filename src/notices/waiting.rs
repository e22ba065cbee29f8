//! Which notices wait for a reply, kept in their records so that a list of them asks Synapse nothing.
//!
//! The room itself decides, as `summary` reads it. The record follows the messages that pass the
//! sidecar, and is corrected whenever the room is read.

use std::cmp::Reverse;

use ruma_common::RoomId;
use serde::{Deserialize, Serialize};

use super::{NoticeRoom, Notices};
use crate::matrix::{Result, now_ms};

/// How many notices of an earlier release are read from Synapse in one go.
const MAX_CHECKED: usize = 200;

/// What a notice waits for. The scripts in `store/lists` read this by its stored names.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Awaits {
    Nothing,
    /// A reply to the recipient, who wrote first at `since` and last at `latest`.
    Reply {
        since: i64,
        latest: i64,
    },
}

impl NoticeRoom {
    /// Since when a recipient has had the last word, if one has.
    pub fn waiting_since(&self) -> Option<i64> {
        match self.awaits {
            Some(Awaits::Reply { since, .. }) => Some(since),
            Some(Awaits::Nothing) => None,
            // An earlier release stored no replies, so this holds until the room has been read.
            None => self
                .answered_at
                .filter(|at| *at > self.released_singly_at.unwrap_or(0)),
        }
    }

    /// Notes that a recipient has just written.
    pub(super) fn begin_wait(&mut self) {
        let latest = now_ms();
        let since = self.waiting_since().unwrap_or(latest);
        self.awaits = Some(Awaits::Reply { since, latest });
        self.answered_at.get_or_insert(latest);
    }
}

impl Notices {
    /// What the notice's record now says that it waits for.
    pub(super) fn awaited(&self, room: &RoomId) -> Option<Awaits> {
        self.rooms.get(room.as_str())?.awaits
    }

    /// Stores since when the notice waits, or that it does not, unless its record has changed from
    /// `seen`. A message that has arrived meanwhile then still waits. A failure is only logged.
    pub(super) async fn replace_wait(
        &self,
        room: &RoomId,
        seen: Option<Awaits>,
        since: Option<i64>,
    ) {
        let awaits = match (seen, since) {
            (Some(Awaits::Nothing), None) | (Some(Awaits::Reply { .. }), Some(_)) => return,
            (_, None) => Awaits::Nothing,
            (_, Some(since)) => Awaits::Reply {
                since,
                latest: since,
            },
        };
        let replace = |record: &mut NoticeRoom| {
            if record.awaits == seen {
                record.awaits = Some(awaits);
                record.answered_at = record.answered_at.or(since);
            }
        };
        if let Err(error) = self.change_record(room, replace).await {
            tracing::warn!(%room, %error, "cannot store whether a notice waits for a reply");
        }
    }

    /// The next notices whose records are from an earlier release and may be wrong about a wait.
    /// Those that are known to have been answered come first, and then the newest.
    pub(super) fn unchecked_notices(&self) -> Vec<String> {
        let mut rooms = self.rooms.entries();
        rooms.retain(|(_, record)| {
            let may_wait = record.answered_at.is_some() || record.broadcast.is_none();
            record.genuine && record.awaits.is_none() && may_wait
        });
        rooms.sort_by_key(|(_, record)| Reverse((record.answered_at, record.created_at)));
        let rooms = rooms.into_iter().take(MAX_CHECKED);
        rooms.map(|(room, _)| room).collect()
    }

    /// Reads those notices from Synapse, which corrects their records.
    pub(super) async fn check_waits(&self) -> Result<()> {
        for room in self.unchecked_notices().into_iter().flat_map(RoomId::parse) {
            match self.summary(&room).await {
                Err(error) if error.is_final() => self.replace_wait(&room, None, None).await,
                outcome => drop(outcome?),
            }
        }
        Ok(())
    }
}
