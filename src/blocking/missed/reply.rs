//! Adds to a sync's reply what the client has missed: the events of unblocked rooms, and the leaves
//! of deleted ones.

use serde_json::{Value, json};

use super::{
    Blocking, Trouble,
    entry::{self, Changes, Entry, JOINED, LEFT, SLIDING, find_room},
    leave,
    list::{Missed, MissedList, SyncStep, is_earlier},
    next_position, restart_of, token_of, unknown_position,
};
use crate::{
    homeserver::{Actor, Identity, Viewer},
    json::{self, Json},
    matrix::{Error, Result, SyncPosition},
    rewrite::{Edits, Reply},
    wire::{self, Response},
};

/// How many rooms one sync catches up on. The others follow in the next.
const MAX_CATCH_UPS: usize = 10;
/// A sliding sync position that Synapse never issues, and so answers with `M_UNKNOWN_POS`.
const UNKNOWN_POS: &str = "9223372036854775807/s0";

impl Blocking {
    /// Synapse answers 404 to a sliding sync from before a purge that removed its user, every time.
    /// This gives an empty reply in its place, to which `complete_sync` adds the leave. Its position
    /// is one that Synapse does not know, so the client then starts afresh.
    pub async fn replace_failed_sliding_sync(&self, viewer: &Viewer) -> Option<Response> {
        let caller = self
            .context
            .homeserver
            .identify(&viewer.credentials)
            .await
            .ok()?;
        let list = self.missed.by_user.get(caller.user())?;
        if list.leaves_at(token_of(viewer).as_deref()).is_empty() {
            return None;
        }
        Some(wire::ok(
            &json!({ "pos": UNKNOWN_POS, "lists": {}, "rooms": {}, "extensions": {} }),
        ))
    }

    /// Runs on the reply to a sync of either kind, before the features look at it. It finds out
    /// whose the sync is, and whether they lack anything. The rarer steps are boxed, so that an
    /// ordinary sync does not allocate room for them.
    pub async fn complete_sync(&self, viewer: &Viewer, reply: &mut Reply) -> Result<()> {
        let homeserver = &self.context.homeserver;
        let mut caller = homeserver.identify_if_known(&viewer.credentials).await;
        let Some(token) = token_of(viewer) else {
            if let Some(caller) = caller {
                Box::pin(self.note_fresh_start(&caller, viewer, reply)).await?;
            }
            return Ok(());
        };
        if caller.is_none() && self.may_lack_something(&token) {
            caller = Box::pin(self.identify_or_postpone(viewer, &token, reply)).await?;
        }
        let list = caller
            .as_ref()
            .and_then(|caller| self.missed.by_user.get(caller.user()));
        if caller.is_some() && list.is_none() {
            return Ok(());
        }
        if viewer.connection.is_some() {
            self.keep_position(&token, reply)?;
        }
        if let (Some(caller), Some(list)) = (caller, list)
            && !self.has_nothing_due(&list, &token)
        {
            Box::pin(self.deliver(&caller, viewer, &list, &token, reply)).await?;
        }
        Ok(())
    }

    /// Adds to a reply what its token lacks. What cannot be fetched now is noted for the new token,
    /// and the reply goes on without it.
    async fn deliver(
        &self,
        caller: &Identity,
        viewer: &Viewer,
        list: &MissedList,
        token: &str,
        reply: &mut Reply,
    ) -> Result<()> {
        let is_sliding = viewer.connection.is_some();
        let leaves = list.leaves_at(Some(token));
        let restarts = self.due_restarts(caller, viewer, list, token);
        if leaves.is_empty() && !restarts.is_empty() {
            return Err(unknown_position());
        }
        let has_gaps = !is_sliding && !list.gaps_at(&caller.device_id, Some(token)).is_empty();
        if leaves.is_empty() && !has_gaps {
            return Ok(());
        }
        // This reply delivers the leaves in place of the restart. Record the restart again, so that
        // it also applies to the position that this reply gives.
        let carry_over = |list: &mut MissedList| {
            for missed in &restarts {
                list.add_restart(&missed.room, &missed.kind);
            }
        };
        self.missed
            .change_or_remember(caller.user(), carry_over)
            .await;

        let mut changes = Changes::new();
        let step = SyncStep {
            device: &caller.device_id,
            since: Some(token),
            next: next_position(viewer, reply.body()),
        };
        if has_gaps {
            self.fill_gaps(caller, viewer, list, step, &mut changes)
                .await;
        }
        if !leaves.is_empty() {
            let root = reply.json()?;
            self.add_leaves(caller, viewer, &leaves, root, &mut changes)
                .await;
            self.end_leaves_at_new_invites(caller, viewer, &leaves, root, step.next)
                .await;
        }
        // Without this, a client whose token stays in a range would sync in a tight loop.
        let is_delivering = changes.values().any(Option::is_some);
        if is_delivering
            && step.next == SyncPosition::of(token)
            && self.missed.trouble(caller, viewer).is_none()
        {
            self.missed.set_trouble(caller, Trouble::TokensStandStill);
        }
        entry::apply(changes, reply)
    }

    /// A sliding sync that starts afresh lacks nothing of the open rooms. If its ranges have no end
    /// yet, they end at its position, or it would be told to start afresh for ever.
    async fn note_fresh_start(
        &self,
        caller: &Identity,
        viewer: &Viewer,
        reply: &Reply,
    ) -> Result<()> {
        let Some(restart) = restart_of(caller, viewer) else {
            return Ok(());
        };
        if !self.missed.by_user.contains(caller.user()) {
            return Ok(());
        }
        let position = next_position(viewer, reply.body());
        let is_done = |missed: &Missed| missed.kind == restart && self.is_ready_to_end(missed);
        let end = |list: &mut MissedList| list.end_ranges(position, is_done);
        self.missed.change_or_remember(caller.user(), end).await;
        Ok(())
    }

    /// A sliding sync that times out can get an older position than the one it sent. Where that
    /// could put it back into a range, the client keeps its own.
    fn keep_position(&self, sent: &str, reply: &mut Reply) -> Result<()> {
        let latest_end = self.missed.index.lock().latest_end();
        let mut edits = Edits::default();
        if let Some(place) = json::first_member(reply.body(), "pos")
            && let Some(given) = place.as_str()
            && given != UNKNOWN_POS
            && SyncPosition::of(&given) < latest_end.min(SyncPosition::of(sent))
            && let (Some((connection, _)), Some((_, streams))) =
                (given.split_once('/'), sent.split_once('/'))
        {
            edits.replace(
                place,
                Value::from(format!("{connection}/{streams}")).to_string(),
            );
        }
        reply.apply(edits)
    }

    /// Fetches what the token lacks of open rooms, and notes the rest as lacking from the new token too.
    async fn fill_gaps<'a>(
        &self,
        caller: &Identity,
        viewer: &Viewer,
        list: &'a MissedList,
        step: SyncStep<'_>,
        changes: &mut Changes<'a>,
    ) {
        let mut closed = Vec::new();
        let mut postponed = Vec::new();
        let mut catch_ups = 0;
        for (room, gap) in list.gaps_at(step.device, step.since) {
            let trouble = self.missed.trouble(caller, viewer);
            if self.is_closed(room.as_str()) {
                closed.push(room);
            } else if !is_earlier(gap.since.as_deref(), step.since) {
                // Synapse's own reply reaches back far enough.
            } else if trouble == Some(Trouble::LookupFailed) {
                postponed.push(room);
            } else if catch_ups == MAX_CATCH_UPS || !gap.has_end && trouble.is_none() {
                // A range has no end if the room has only just been opened. The next sync
                // returns at once, with the room's events in their order.
                postponed.push(room);
                changes.insert(room, None);
            } else {
                catch_ups += 1;
                match self
                    .catch_up(viewer, caller, room, gap.since.as_deref())
                    .await
                {
                    Ok(Some(entry)) => drop(changes.insert(room, Some(entry))),
                    Ok(None) => {}
                    Err(error) => {
                        self.note_failure(caller, viewer, &error);
                        postponed.push(room);
                    }
                }
            }
        }
        let carry_over = |list: &mut MissedList| {
            for room in &closed {
                list.add_gap(room, step);
            }
            for room in &postponed {
                list.extend_gap(room, step);
            }
        };
        self.missed
            .change_or_remember(caller.user(), carry_over)
            .await;
    }

    /// Adds the user's leave from each deleted room that they have not come back to.
    async fn add_leaves<'a>(
        &self,
        caller: &Identity,
        viewer: &Viewer,
        leaves: &[&'a Missed],
        reply: Json<'_>,
        changes: &mut Changes<'a>,
    ) {
        let Some(joined) = self.joined_rooms(caller, viewer).await else {
            // The reply's token will be past the ranges that have ended, so they are opened again.
            let reopen = |list: &mut MissedList| {
                for missed in leaves.iter().filter(|missed| missed.has_end()) {
                    list.add_leave(&missed.room, missed.reason.as_deref());
                }
            };
            return self.missed.change_or_remember(caller.user(), reopen).await;
        };
        for original in leaves {
            let mut missed = Missed::clone(original);
            if self.settings().answer_not_found {
                missed.reason = None;
            }
            let (room, missed) = (&*original.room, &missed);
            let has_come_back = joined.iter().any(|joined| joined == room.as_str());
            if has_come_back || matches!(changes.get(room), Some(Some(_))) {
                continue;
            }
            if viewer.connection.is_some() {
                if reply.path(&["rooms", room.as_str()]).is_none() {
                    let json = leave::sliding_entry(missed, caller.user());
                    changes.insert(
                        room,
                        Some(Entry {
                            section: SLIDING,
                            json,
                        }),
                    );
                }
            // Synapse keeps its replies for two minutes, so one can still show the room as joined.
            } else if find_room(reply, room).is_none_or(|(section, _)| section == JOINED) {
                let json = leave::sync_entry(missed, caller.user(), viewer);
                changes.insert(
                    room,
                    Some(Entry {
                        section: LEFT,
                        json,
                    }),
                );
            }
        }
    }

    /// A poll that has waited since before a deletion ended can bring a new invite to the room. The
    /// range must end there, or the next sync would take the invite away again.
    async fn end_leaves_at_new_invites(
        &self,
        caller: &Identity,
        viewer: &Viewer,
        leaves: &[&Missed],
        reply: Json<'_>,
        next: SyncPosition,
    ) {
        let is_invited = |missed: &Missed| {
            let room = missed.room.as_str();
            let invite = reply.path(&["rooms", "invite", room]).or(reply.path(&[
                "rooms",
                room,
                "invite_state",
            ]));
            invite.is_some()
        };
        let overtaken: Vec<_> = leaves
            .iter()
            .copied()
            .filter(|missed| !missed.has_end() && is_invited(missed))
            .collect();
        if overtaken.is_empty()
            || self.missed.trouble(caller, viewer) == Some(Trouble::LookupFailed)
        {
            return;
        }
        self.missed
            .change_or_remember(caller.user(), |list| {
                list.end_ranges(next, |missed| overtaken.contains(&missed))
            })
            .await;
    }

    /// The reply alone does not show who is back in a room: Synapse leaves a room out while it
    /// fetches its state.
    async fn joined_rooms(&self, caller: &Identity, viewer: &Viewer) -> Option<Vec<String>> {
        if self.missed.trouble(caller, viewer) == Some(Trouble::LookupFailed) {
            return None;
        }
        match self
            .context
            .homeserver
            .joined_rooms(Actor::Caller(&viewer.credentials))
            .await
        {
            Ok(rooms) => Some(rooms),
            Err(error) => {
                self.note_failure(caller, viewer, &error);
                None
            }
        }
    }

    fn note_failure(&self, caller: &Identity, viewer: &Viewer, error: &Error) {
        // An access token can expire while its poll waits. The device's next one need not wait.
        if matches!(error, Error::Refused(_)) && error.has_status(&[401]) {
            let fingerprint = viewer.credentials.fingerprint().to_owned();
            self.missed.refused.insert(fingerprint, ());
            return;
        }
        tracing::warn!(%error, "a device is told later what it missed");
        self.missed.set_trouble(caller, Trouble::LookupFailed);
    }
}
