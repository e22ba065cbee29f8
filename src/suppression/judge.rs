//! Turns a detector's finding into a verdict, by what the rooms concerned say about the sender and
//! the recipients. This waits for Synapse, so it runs in the background and never in a request.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use foldhash::HashMap;
use futures_util::future::join_all;
use ruma_common::{OwnedRoomId, RoomId};
use tokio::time::timeout;

use super::{
    Suppression,
    detect::{Reason, Tally, detect, over},
    repeats::{Audience, CopiesInRoom, audience_over_rooms},
    settings::Mode,
    verdict::Verdict,
    windows::{EarlierEvent, EventSummary, count_mentioned, hash_user},
};
use crate::matrix::{Error, Result};

/// How long a verdict waits for facts about its own room. After that the event notifies.
pub const PATIENCE: Duration = Duration::from_secs(50);
/// How long a verdict waits for facts that only a count over several events needs. It is short, so
/// that one slow room does not long delay an honest message's push in another.
const OTHER_ROOMS_PATIENCE: Duration = Duration::from_secs(5);
/// How many of the sender's other rooms are looked at.
const MAX_OTHER_ROOMS: usize = 50;
/// A repeat that is new to more of the users whom it mentions rings for everyone.
const MAX_NEWLY_MENTIONED: usize = 100;
/// Synapse makes no account with a longer ID.
const MAX_USER_ID: usize = 255;

/// An accepted event, with all that the detectors go by.
pub struct Evidence {
    pub summary: Arc<EventSummary>,
    /// In milliseconds since 1970.
    pub arrived_at: i64,
    pub mentioned: BTreeSet<String>,
    pub tally: Tally,
    pub earlier: Vec<EarlierEvent>,
}

impl Evidence {
    fn copies(&self) -> impl DoubleEndedIterator<Item = &EarlierEvent> {
        self.earlier
            .iter()
            .filter(|other| other.summary.fingerprint == self.summary.fingerprint)
    }
}

/// The rooms of these events, from the newest.
pub fn latest_rooms<'a>(
    events: impl DoubleEndedIterator<Item = &'a EarlierEvent>,
) -> Vec<OwnedRoomId> {
    let mut rooms = Vec::new();
    for event in events.rev() {
        if rooms.len() < MAX_OTHER_ROOMS && !rooms.contains(&event.summary.room) {
            rooms.push(event.summary.room.clone());
        }
    }
    rooms
}

impl Suppression {
    /// Reaches and records the verdict on an event, if a detector fires on it.
    pub(super) async fn judge(&self, event: &str, evidence: &Evidence) {
        let settings = &self.settings();
        let sender = &evidence.summary.sender;
        if detect(settings, sender, evidence.mentioned.len(), evidence.tally).is_none() {
            return;
        }
        let mut verdict = self.verdict_from(evidence).await;
        let room = evidence.summary.room.as_str();
        if let Some(reason) = verdict.reason {
            self.decided(reason.name());
            if settings.mode == Mode::Observe {
                tracing::info!(
                    room,
                    event,
                    sender,
                    reason = reason.name(),
                    "would suppress"
                );
            } else if settings.allow_one_per_minute
                && self
                    .let_through
                    .entry_by_ref(&verdict.room)
                    .or_insert(())
                    .is_fresh()
            {
                self.decided("let_through");
                verdict.reason = None;
            }
        }
        // Without a record, such an event would be judged again each time that it is shown.
        let fires_by_itself =
            detect(settings, sender, evidence.mentioned.len(), Tally::default()).is_some();
        if settings.mode == Mode::Enforce && (verdict.reason.is_some() || fires_by_itself) {
            tracing::debug!(
                room,
                event,
                sender,
                reason = verdict.reason.map(Reason::name),
                "verdict"
            );
            self.verdicts.record(event, verdict).await;
        }
    }

    /// The verdict that the evidence leads to. Where a lookup fails, it lets the event through.
    pub(super) async fn verdict_from(&self, evidence: &Evidence) -> Verdict {
        let room = &evidence.summary.room;
        let mut verdict = Verdict {
            room: room.clone(),
            at: evidence.arrived_at,
            reason: None,
            spared: Vec::new(),
            only_for: None,
        };
        let too_slow = |_| Err(Error::Upstream("Synapse was too slow".into()));
        match timeout(PATIENCE, self.find_spam(evidence))
            .await
            .unwrap_or_else(too_slow)
        {
            Ok(None) => {}
            Ok(Some((reason, Audience::AllExcept(spared)))) => {
                (verdict.reason, verdict.spared) = (Some(reason), spared);
            }
            Ok(Some((reason, Audience::Only(silenced)))) => {
                (verdict.reason, verdict.only_for) = (Some(reason), Some(silenced));
            }
            Err(error) => {
                tracing::warn!(room = room.as_str(), %error, "an event notifies because its room could not be read");
                self.decided("lookup_failed");
            }
        }
        verdict
    }

    /// Why the event is spam, and for whom.
    async fn find_spam(&self, evidence: &Evidence) -> Result<Option<(Reason, Audience)>> {
        let settings = &self.settings();
        let EventSummary { room, sender, .. } = &*evidence.summary;
        let (mut mentions, mut tally) = (evidence.mentioned.len(), evidence.tally);

        let first = detect(settings, sender, mentions, tally);
        if matches!(first, Some(Reason::Mentions | Reason::SpreadMentions)) {
            if self.power_levels.get(room).await?.can_notify_room(sender) {
                (mentions, tally.mentioned) = (0, 0);
            } else if first == Some(Reason::SpreadMentions) {
                tally.mentioned = self.mentioned_without_permission(evidence).await;
            }
        }

        let mut audience = Audience::AllExcept(Vec::new());
        if detect(settings, sender, mentions, tally) == Some(Reason::Repeats)
            && let Some(limit) = settings.max_repeats_per_minute
        {
            let repeated_for = self.repeat_audience(evidence, limit).await?;
            if repeated_for.is_nobody() || over(settings.max_room_events_per_minute, tally.traffic)
            {
                tally.repeats = 0;
            } else {
                audience = repeated_for;
            }
        }
        let Some(reason) = detect(settings, sender, mentions, tally) else {
            return Ok(None);
        };

        audience.spare(
            settings
                .never_suppress_for
                .iter()
                .map(ToString::to_string)
                .collect(),
        );
        audience.spare(vec![sender.clone()]);
        if settings.spare_moderators {
            let homeserver = &self.context.homeserver;
            let (power, service) =
                tokio::try_join!(self.power_levels.get(room), homeserver.service_account())?;
            if power.can_anyone_ban() {
                return Ok(None);
            }
            let moderators = power.listed_users().filter(|user| power.can_ban(user));
            let local = moderators.filter(|user| service.shares_server_with(user));
            audience.spare(local.map(str::to_owned).collect());
        }
        Ok((!audience.is_nobody()).then_some((reason, audience)))
    }

    /// How long a verdict waits for facts about the sender's other rooms.
    pub(super) fn patience_with_other_rooms(&self) -> Duration {
        OTHER_ROOMS_PATIENCE.max(self.settings().max_delay)
    }

    /// The users that the sender has mentioned in rooms where they are known to have a limit.
    async fn mentioned_without_permission(&self, evidence: &Evidence) -> usize {
        let with_mentions = || {
            evidence
                .earlier
                .iter()
                .filter(|other| !other.summary.mentioned.is_empty())
        };
        let rooms = latest_rooms(with_mentions());
        let lookups = rooms
            .iter()
            .map(|room| self.power_levels.get(room))
            .collect::<Vec<_>>();
        let _ = timeout(self.patience_with_other_rooms(), join_all(lookups)).await;
        let has_limit = |other: &&EventSummary| {
            self.power_levels
                .known(&other.room)
                .is_some_and(|power| !power.can_notify_room(&other.sender))
        };
        count_mentioned(
            &evidence.summary,
            with_mentions()
                .map(|other| &*other.summary)
                .filter(has_limit),
        )
    }

    fn copies_in(&self, room: &RoomId, evidence: &Evidence) -> CopiesInRoom {
        let copies = evidence.copies().filter(|copy| copy.summary.room == room);
        CopiesInRoom {
            times: copies.map(|copy| copy.arrived_at).collect(),
            recent_joins: self.members.recent_joins(room),
        }
    }

    /// The recipients who have been sent `limit` copies of this message already.
    async fn repeat_audience(&self, evidence: &Evidence, limit: usize) -> Result<Audience> {
        let mut audience = match self
            .copies_in(&evidence.summary.room, evidence)
            .audience(limit)
        {
            Some(audience) => audience,
            None => self.repeat_audience_over_rooms(evidence, limit).await?,
        };
        // A copy that mentions a user is new to them, whatever was addressed to others before.
        let newly_mentioned = self.newly_mentioned(evidence, limit).await?;
        if newly_mentioned.len() > MAX_NEWLY_MENTIONED {
            return Ok(Audience::Only(Vec::new()));
        }
        audience.spare(newly_mentioned);
        Ok(audience)
    }

    /// The local users whom this copy mentions, and fewer than `limit` earlier ones did. The list
    /// ends once it is past `MAX_NEWLY_MENTIONED`.
    async fn newly_mentioned(&self, evidence: &Evidence, limit: usize) -> Result<Vec<String>> {
        if evidence.mentioned.is_empty() {
            return Ok(Vec::new());
        }
        let service = self.context.homeserver.service_account().await?;
        let mut local: Vec<_> = evidence.mentioned.iter().collect();
        local.retain(|user| user.len() <= MAX_USER_ID && service.shares_server_with(user));
        // So many are likely to be made up.
        if local.len() > MAX_NEWLY_MENTIONED {
            let read = self.members.wait_for(&evidence.summary.room);
            if let Ok(Some(members)) = timeout(self.patience_with_other_rooms(), read).await {
                let names = members.names.read();
                local.retain(|user| names.contains(user));
            }
        }
        if local.is_empty() {
            return Ok(Vec::new());
        }

        let mut times_mentioned = HashMap::<u32, usize>::default();
        for user in evidence.copies().flat_map(|copy| &copy.summary.mentioned) {
            *times_mentioned.entry(*user).or_default() += 1;
        }
        let is_new = |user: &&String| {
            times_mentioned
                .get(&hash_user(user))
                .is_none_or(|times| *times < limit)
        };
        let new = local.into_iter().filter(is_new);
        Ok(new.take(MAX_NEWLY_MENTIONED + 1).cloned().collect())
    }

    async fn repeat_audience_over_rooms(
        &self,
        evidence: &Evidence,
        limit: usize,
    ) -> Result<Audience> {
        let service = self.context.homeserver.service_account().await?;
        let (room, earlier_rooms) = (&evidence.summary.room, latest_rooms(evidence.copies()));
        let reads: Vec<_> = earlier_rooms
            .iter()
            .chain([room])
            .map(|room| self.members.wait_for(room))
            .collect();
        let _ = timeout(self.patience_with_other_rooms(), join_all(reads)).await;

        let mut recipients = Vec::new();
        if let Some(members) = self.members.known(room) {
            let names = members.names.read();
            recipients.extend(
                names
                    .users()
                    .filter(|user| service.shares_server_with(user))
                    .map(str::to_owned),
            );
        }
        let copies: Vec<_> = earlier_rooms
            .iter()
            .map(|room| self.copies_in(room, evidence))
            .collect();
        let has_member = |room: &OwnedRoomId| {
            let members = self.members.known(room);
            move |user: &str| {
                members
                    .as_ref()
                    .is_some_and(|members| members.names.read().contains(user))
            }
        };
        let rooms: Vec<_> = copies
            .iter()
            .zip(earlier_rooms.iter().map(has_member))
            .collect();
        Ok(audience_over_rooms(recipients, &rooms, limit))
    }
}
