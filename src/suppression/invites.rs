//! Judges invites: those of listed senders, and floods of invites to strangers.
//!
//! An invite differs from a message in three ways. It is spam for one user. It often has no event ID
//! that the sidecar can know, so its verdict is found by its room and its invitee. And one
//! `createRoom` sends many, before it names their room.
//!
//! - `request` finds the invites in a request, and `window` keeps each sender's recent ones.
//! - `flood` asks Synapse which invitees are strangers.
//! - `expected` has the verdicts on invites whose room is not known yet, and `ahead` bounds their cost.
//! - `shown` finds the verdict on an invite in a reply or a push.

mod ahead;
mod expected;
mod flood;
mod request;
mod shown;
mod window;

use std::{sync::Arc, time::Instant};

use futures_util::future::join_all;
use ruma_common::{OwnedRoomId, RoomId};

pub use request::NewInvites;
pub use shown::Invite;

use super::{
    Suppression,
    detect::{Finding, Reason},
    holds::{Hold, Holds},
    verdict::Verdict,
};
use crate::{
    context::Context,
    homeserver::Cache,
    matrix::{digest, now_ms},
    sender_rules::KnowsSenders,
};
use ahead::{JudgedAhead, UnsentInvites};
use expected::ExpectedVerdicts;
use window::{InviteWindows, PendingInvites};

/// The invites that are being judged, or lately were.
pub struct Invites {
    /// On a room and on `hold_key`, or during a `createRoom` on its sender.
    pub holds: Arc<Holds>,
    pub expected: Arc<ExpectedVerdicts>,
    windows: Arc<InviteWindows>,
    judged_ahead: JudgedAhead,
    /// Whether an invitee shares no room with their inviter.
    strangers: Cache<String, bool>,
}

impl Invites {
    /// Starts empty, and listens to the other replicas.
    pub fn new(context: &Context) -> Self {
        Self {
            holds: Holds::new(&context.store, "invite_hold"),
            expected: ExpectedVerdicts::new(&context.store),
            windows: InviteWindows::new(&context.store),
            judged_ahead: JudgedAhead::default(),
            strangers: flood::stranger_cache(context),
        }
    }

    /// Forgets what has become too old to matter.
    pub fn sweep(&self, window: std::time::Duration) {
        self.holds.sweep();
        self.expected.sweep();
        self.windows.sweep(Instant::now(), window);
    }
}

/// What a hold on one user's invite to one room is placed on.
pub fn hold_key(room: &RoomId, invitee: &str) -> String {
    digest([room.as_str(), invitee])
}

/// The invites of one request, which have entered their sender's window.
pub struct InviteCandidate {
    pending: PendingInvites,
    /// Whether any of them may be spam, or may replace an invite that was.
    pub is_suspect: bool,
    hold: Option<Hold>,
    /// Present if they are judged ahead of Synapse's answer.
    unsent: Option<UnsentInvites>,
}

impl InviteCandidate {
    /// Tells the other replicas of its hold, if it has one.
    pub async fn share_hold(&self) {
        if let Some(hold) = &self.hold {
            hold.share().await;
        }
    }

    /// Leaves no trace of invites that Synapse has refused.
    pub fn withdraw(self) {
        if let Some(hold) = self.hold {
            hold.withdraw();
        }
    }
}

/// What Synapse has made of a request's invites.
pub struct AcceptedInvites {
    /// How many of them it has sent, from the first on.
    pub count: usize,
    /// It is unknown after a `createRoom` that failed halfway.
    pub room: Option<OwnedRoomId>,
    pub event: Option<String>,
}

impl Suppression {
    /// Enters invites into their sender's window. This waits for nothing. It is `None` for those
    /// that are never suppressed.
    pub(super) fn start_judging_invites(&self, invites: NewInvites) -> Option<InviteCandidate> {
        let (settings, room) = (self.settings(), invites.room.as_deref());
        if room.is_some_and(|room| self.context.room_roles.is_official(room)) {
            return None;
        }
        let mut hold_keys = vec![room.map_or_else(|| invites.sender.clone(), ToString::to_string)];
        let mut replaces_spam = false;
        for invitee in &invites.invitees {
            self.invites.expected.remove(&invites.sender, invitee);
            if let Some(room) = room {
                hold_keys.push(hold_key(room, invitee));
                replaces_spam |= self.verdicts.on_invite(room, invitee).is_some();
            }
        }
        let is_listed = self.context.sender_rules.ban_on(&invites.sender).is_some();
        let pending = self
            .invites
            .windows
            .enter(invites, Instant::now(), settings.invite_window);
        let may_be_flood = settings
            .max_invites
            .is_some_and(|limit| pending.invitees_with_pending() > limit);
        let is_suspect = is_listed || replaces_spam || may_be_flood;
        let hold =
            (is_suspect && settings.is_enforcing()).then(|| self.invites.holds.place(hold_keys));
        Some(InviteCandidate {
            pending,
            is_suspect,
            hold,
            unsent: None,
        })
    }

    /// Judges the invites of a `createRoom` while Synapse is still sending them, and ends their hold.
    /// It sends them in their order, so one that shows proves that those before it were accepted.
    pub(super) async fn judge_invites_ahead(&self, candidate: &mut InviteCandidate) {
        if candidate.hold.is_none() {
            return;
        }
        let invites = &candidate.pending.invites;
        let judged_ahead = &self.invites.judged_ahead;
        candidate.unsent = judged_ahead.admit(&invites.sender, invites.invitees.len());
        if candidate.unsent.is_none() {
            return;
        }
        let flood = self.find_flood(&candidate.pending).await;
        self.invites.expected.add(&invites.sender, flood).await;
        candidate.hold = None;
    }

    /// Counts the invites that Synapse has accepted, and records the verdicts on them.
    pub(super) async fn judge_invites(
        &self,
        mut candidate: InviteCandidate,
        accepted: AcceptedInvites,
    ) {
        if let Some(unsent) = candidate.unsent.take() {
            unsent.note_sent(accepted.count);
        }
        candidate.share_hold().await;
        let requested = candidate.pending.invites.clone();
        // Another server sends an invite by itself, and then again in a transaction.
        if accepted
            .event
            .as_ref()
            .is_some_and(|event| self.is_decided(event))
        {
            return;
        }
        candidate
            .pending
            .accept(accepted.count, accepted.room.clone());
        let judging = async {
            if candidate.is_suspect {
                self.record_invite_verdicts(
                    &candidate.pending,
                    &requested,
                    accepted.event.as_deref(),
                )
                .await;
            }
            if let Some(event) = &accepted.event {
                self.judging.judged.insert(event.clone(), ());
            }
        };
        tokio::join!(candidate.pending.share(&self.context.store), judging);
    }

    async fn record_invite_verdicts(
        &self,
        pending: &PendingInvites,
        requested: &NewInvites,
        event: Option<&str>,
    ) {
        let NewInvites {
            sender,
            room,
            invitees,
        } = &*pending.invites;
        let mut flood = self.find_flood(pending).await;
        if let Some(room) = room {
            let mut records = Vec::new();
            for invitee in invitees {
                let invite = Invite {
                    room: room.clone(),
                    sender: sender.clone(),
                    invitee: invitee.clone(),
                };
                let place = flood.remove(invitee);
                records.push(async move {
                    let finding = self.finding_on_invite(&invite, place).await;
                    self.record_invite(&invite, event, finding).await;
                });
            }
            join_all(records).await;
        }
        // What is left of the flood has no known room. It gets its verdicts when it is shown.
        if requested.room.is_none() && self.is_enforcing() {
            self.invites.expected.replace(requested, flood).await;
        }
    }

    /// Why an invite is spam, if it is. `place_in_flood` counts the strangers up to its invitee.
    async fn finding_on_invite(
        &self,
        invite: &Invite,
        place_in_flood: Option<usize>,
    ) -> Option<Finding> {
        let settings = self.settings();
        let finding = match self.context.sender_rules.ban_on(&invite.sender) {
            Some(listing) => Finding::Listed(listing),
            None => Finding::OverLimit {
                reason: Reason::InviteFlood,
                count: place_in_flood?,
                limit: settings.max_invites?,
            },
        };
        let service = self.context.homeserver.service_account().await.ok()?;
        let is_exempt = !service.shares_server_with(&invite.invitee)
            || service.user() == invite.sender
            || self.senders.is_trusted(&invite.sender)
            || self.context.room_roles.is_official(&invite.room)
            || settings
                .never_suppress_for
                .iter()
                .any(|user| *user == *invite.invitee);
        (!is_exempt).then_some(finding)
    }

    /// Stores the verdict on an invite, where it differs from that on the user's last one to the room.
    async fn record_invite(&self, invite: &Invite, event: Option<&str>, finding: Option<Finding>) {
        let Invite {
            room,
            sender,
            invitee,
        } = invite;
        let last = self.verdicts.on_invite(room, invitee);
        let same_senders = last.as_ref().filter(|last| last.verdict.is_from(sender));
        let is_news = match (&finding, same_senders) {
            (None, None) => false,
            (None, Some(last)) => last.verdict.reason.is_some(),
            (Some(_), None) => true,
            // Without an ID, a second invite cannot be told from a retry of the first.
            (Some(_), Some(last)) => event.is_some() || last.verdict.detector().is_none(),
        };
        if !is_news {
            return;
        }
        if let Some(finding) = &finding {
            let reason = finding.reason().name();
            self.count_decision(reason);
            if !self.is_enforcing() {
                tracing::info!(
                    room = room.as_str(),
                    event,
                    sender,
                    invitee,
                    reason,
                    "would suppress"
                );
            }
        }
        if !self.is_enforcing() {
            return;
        }
        let after_last = last.as_ref().map_or(0, |last| last.verdict.at + 1);
        let mut verdict = Verdict::notifying(room.clone(), sender, now_ms().max(after_last));
        verdict.invitee = Some(invitee.as_str().into());
        if let Some(finding) = finding {
            verdict.set_finding(finding);
        }
        // Replicas that judge one invite at the same time make up the same ID.
        let last_event = last.as_ref().map_or("", |last| &*last.event);
        let made_up = format!(
            "$invite-{}",
            digest([room.as_str(), sender, invitee, last_event])
        );
        self.verdicts
            .record(event.unwrap_or(&made_up), verdict)
            .await;
    }
}
