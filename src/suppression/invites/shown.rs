//! Finds the verdict on an invite that Synapse shows in a reply or a push.
//!
//! An invite that never crossed the proxy is judged now, by its sender alone.

use std::sync::Arc;

use ruma_common::OwnedRoomId;

use super::hold_key;
use crate::{
    json::Json,
    matrix::names::MEMBER,
    rewrite::{Found, Section},
    suppression::{Suppression, verdict::Verdict},
};

/// One user's invite to one room.
#[derive(Clone)]
pub struct Invite {
    pub room: OwnedRoomId,
    pub sender: String,
    pub invitee: String,
}

impl Invite {
    /// Reads an event of this room. It is `None` for any event but an invite.
    pub fn of_event(room: OwnedRoomId, event: Json) -> Option<Self> {
        let [kind, sender, state_key, content] =
            event.pick(["type", "sender", "state_key", "content"]);
        if kind?.as_str()? != MEMBER || content?.text("membership")? != "invite" {
            return None;
        }
        Some(Self {
            room,
            sender: sender?.as_str()?.into(),
            invitee: state_key?.as_str()?.into(),
        })
    }

    /// The invites that a reply's rooms stand for, each with its event.
    pub fn all_in<'a>(found: &Found<'a>) -> Vec<(Json<'a>, Self)> {
        let mut invites = Vec::new();
        for room in &found.rooms {
            // Synapse appends the real invite to the stripped state. The rest is the sender's word.
            let last_of = |list: Option<Json<'a>>| list?.items().last();
            let event = match room.section {
                Section::Invited => last_of(room.json.path(&["invite_state", "events"])),
                Section::Sliding => {
                    let [unstable, stable] = room.json.pick(["invite_state", "stripped_state"]);
                    last_of(unstable.or(stable))
                }
                Section::Notification => room.json.get("event"),
                Section::Other => room.json.get("invite"),
                Section::Joined | Section::Knocked | Section::Left => None,
            };
            if let Some(event) = event
                && let Some(invite) = Self::of_event(room.id.clone(), event)
            {
                invites.push((event, invite));
            }
        }
        invites
    }
}

impl Suppression {
    /// The invite's verdict, if it has or needs one. This waits for as long as the verdict takes, so
    /// a request must put a deadline on it. The judging then goes on without the request.
    pub(in crate::suppression) async fn verdict_on_invite(
        self: &Arc<Self>,
        invite: &Invite,
    ) -> Option<Arc<Verdict>> {
        let holds = &self.invites.holds;
        holds.wait(&hold_key(&invite.room, &invite.invitee)).await;
        let has_verdict = || {
            self.stored_verdict_on(invite)
                .is_some_and(|it| it.detector().is_some())
        };
        if !has_verdict() {
            holds.wait(&invite.sender).await;
        }
        // This is read first. It is withdrawn after the verdict is stored, so one of the two shows.
        let place_in_flood = self
            .invites
            .expected
            .place_in_flood(&invite.sender, &invite.invitee);
        if !has_verdict()
            && let Some(finding) = self.finding_on_invite(invite, place_in_flood).await
            && let Ok(permit) = self
                .judging
                .late_verdicts_waiting
                .clone()
                .try_acquire_owned()
        {
            let (suppression, invite) = (self.clone(), invite.clone());
            let recording = tokio::spawn(async move {
                suppression
                    .record_invite(&invite, None, Some(finding))
                    .await;
                drop(permit);
            });
            let _ = recording.await;
        }
        self.stored_verdict_on(invite)
    }

    /// The verdict that is stored for this invite.
    pub(in crate::suppression) fn stored_verdict_on(
        &self,
        invite: &Invite,
    ) -> Option<Arc<Verdict>> {
        let verdict = self
            .verdicts
            .on_invite(&invite.room, &invite.invitee)?
            .verdict;
        verdict.is_from(&invite.sender).then_some(verdict)
    }
}
