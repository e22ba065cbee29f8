//! Turns a detector's finding into a verdict, by what the rooms concerned say about the sender and
//! the recipients. This waits for Synapse, so it runs in the background and never in a request.

use std::time::Duration;

use foldhash::{HashMap, HashSet};
use futures_util::{FutureExt, future::join_all};
use tokio::time::timeout;

use super::{
    Suppression,
    detect::{Finding, Reason, RecentCounts, detect, over},
    evidence::{Evidence, latest_rooms},
    repeats::Audience,
    settings::Mode,
    verdict::Verdict,
    windows::{EarlierEvent, EventSummary, count_mentioned},
};
use crate::{
    matrix::{Error, Result},
    sender_rules::KnowsSenders,
};

/// How long a verdict waits for facts about its own room. After that the event notifies.
pub const LOOKUP_TIMEOUT: Duration = Duration::from_secs(50);
/// How long a verdict waits for facts that only a count over several events needs. It is short, so
/// that one slow room does not long delay an honest message's push in another.
const OTHER_ROOMS_TIMEOUT: Duration = Duration::from_secs(5);
/// How many of the accounts that have posted one link are looked at. It is above the highest limit.
const MAX_NEW_ACCOUNTS: usize = 200;

impl Suppression {
    /// The first detector that fires on a message, going by these counts.
    pub(super) fn first_finding(
        &self,
        sender: &str,
        mentions: usize,
        recent: RecentCounts,
    ) -> Option<Finding> {
        if let Some(listing) = self.context.sender_rules.ban_on(sender) {
            return Some(Finding::Listed(listing));
        }
        let finding = detect(&self.settings(), mentions, recent)?;
        (!self.senders.is_trusted(sender)).then_some(finding)
    }

    /// As `first_finding`, without the figures.
    pub(super) fn first_reason(
        &self,
        sender: &str,
        mentions: usize,
        recent: RecentCounts,
    ) -> Option<Reason> {
        Some(self.first_finding(sender, mentions, recent)?.reason())
    }

    /// Reaches and records the verdict on an event, if a detector fires on it.
    pub(super) async fn judge(&self, event: &str, evidence: &Evidence) {
        let settings = &self.settings();
        let (sender, mentions) = (&evidence.summary.sender, evidence.mentions.count);
        if self
            .first_reason(sender, mentions, evidence.recent)
            .is_none()
        {
            return;
        }
        let mut verdict = self.verdict_from(evidence).await;
        let room = evidence.summary.room.as_str();
        if let Some(reason) = verdict.reason {
            self.count_decision(reason.name());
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
                    .judging
                    .let_through
                    .entry_by_ref(&verdict.room)
                    .or_insert(())
                    .is_fresh()
            {
                self.count_decision("let_through");
                verdict.reason = None;
            }
        }
        // Without a record, such an event would be judged again each time that it is shown.
        let fires_by_itself = self
            .first_reason(sender, mentions, RecentCounts::default())
            .is_some();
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
        let EventSummary { room, sender, .. } = &*evidence.summary;
        let mut verdict = Verdict::notifying(room.clone(), sender, evidence.arrived_at);
        let too_slow = |_| Err(Error::Upstream("Synapse was too slow".into()));
        match timeout(LOOKUP_TIMEOUT, self.find_spam(evidence).boxed())
            .await
            .unwrap_or_else(too_slow)
        {
            Ok(None) => {}
            Ok(Some((finding, audience))) => {
                verdict.set_finding(finding);
                match audience {
                    Audience::AllExcept(spared) => verdict.spared = spared,
                    Audience::Only(silenced) => verdict.only_for = Some(silenced),
                }
            }
            Err(error) => {
                tracing::warn!(room = room.as_str(), %error, "an event notifies because its room could not be read");
                self.count_decision("lookup_failed");
            }
        }
        verdict
    }

    /// Why the event is spam, and for whom. The windows count without asking Synapse, so each count
    /// that is past its limit is checked here, in the order of the detectors.
    async fn find_spam(&self, evidence: &Evidence) -> Result<Option<(Finding, Audience)>> {
        let settings = &self.settings();
        let EventSummary { room, sender, .. } = &*evidence.summary;
        let (mut mentions, mut recent) = (evidence.mentions.count, evidence.recent);

        let first = self.first_reason(sender, mentions, recent);
        if matches!(first, Some(Reason::Mentions | Reason::SpreadMentions)) {
            let power = self.rooms.power_levels.get(room).await?;
            if power.can_notify_room(sender) {
                (mentions, recent.mentioned) = (0, 0);
            } else if first == Some(Reason::SpreadMentions) {
                recent.mentioned = self.mentioned_without_permission(evidence).await;
            }
        }
        if self.first_reason(sender, mentions, recent) == Some(Reason::NewAccounts) {
            recent.new_accounts = self.count_new_accounts(evidence).await;
        }

        // High traffic is spam for everyone, so it goes before what is spam for some.
        if over(settings.max_room_events_per_minute, recent.traffic) {
            (recent.repeats, recent.room_mentions) = (0, 0);
        }
        let mut audience = Audience::AllExcept(Vec::new());
        if self.first_reason(sender, mentions, recent) == Some(Reason::Repeats)
            && let Some(limit) = settings.max_repeats_per_minute
        {
            audience = self
                .repeat_audience(evidence, &Vec::from_iter(&evidence.copies), limit)
                .await?;
            if audience.is_nobody() {
                recent.repeats = 0;
            }
        }
        if self.first_reason(sender, mentions, recent) == Some(Reason::RoomMentions)
            && let Some(limit) = settings.max_room_mentions_per_minute
        {
            let earlier = self.room_mentions_that_rang(evidence).await?;
            if earlier.len() < limit {
                return Ok(None);
            }
            recent.room_mentions = earlier.len() + 1;
            audience = self.repeat_audience(evidence, &earlier, limit).await?;
        }
        let Some(finding) = self.first_finding(sender, mentions, recent) else {
            return Ok(None);
        };

        let always_notified = settings.never_suppress_for.iter();
        audience.spare(always_notified.map(ToString::to_string).collect());
        if let Audience::Only(silenced) = &mut audience {
            silenced.retain(|user| user != sender);
        }
        if settings.spare_moderators {
            audience.spare(self.moderators_to_spare(room, sender).await?);
        }
        Ok((!audience.is_nobody()).then_some((finding, audience)))
    }

    /// How long a verdict waits for facts about the sender's other rooms.
    pub(super) fn other_rooms_timeout(&self) -> Duration {
        OTHER_ROOMS_TIMEOUT.max(self.settings().max_delay)
    }

    /// Those of these events whose senders may use `@room` in their rooms, or else may not. An event
    /// is left out if Synapse does not give its room's power levels in time.
    async fn by_power<'a>(
        &self,
        events: &'a [EarlierEvent],
        can_notify_room: bool,
    ) -> Vec<&'a EarlierEvent> {
        let (levels, rooms) = (&self.rooms.power_levels, latest_rooms(events.iter()));
        let lookups: Vec<_> = rooms.iter().map(|room| levels.get(room)).collect();
        let _ = timeout(self.other_rooms_timeout(), join_all(lookups)).await;
        let mut answers = HashMap::default();
        let is_wanted = |event: &&'a EarlierEvent| {
            let EventSummary { room, sender, .. } = &*event.summary;
            let answer = || Some(levels.known(room)?.can_notify_room(sender));
            *answers.entry((room, sender)).or_insert_with(answer) == Some(can_notify_room)
        };
        events.iter().filter(is_wanted).collect()
    }

    /// How many users the sender has mentioned in the last minute, leaving out other rooms in which
    /// they may use `@room` or whose power levels are not known in time.
    async fn mentioned_without_permission(&self, evidence: &Evidence) -> usize {
        let earlier = self.by_power(&evidence.mentioning, false).await;
        count_mentioned(
            &evidence.summary,
            earlier.iter().map(|other| &*other.summary),
        )
    }

    /// The earlier uses of `@room` that count against this one. Without the power to use it, `@room`
    /// is only text. In a direct chat it reaches nobody whom any message would not.
    async fn room_mentions_that_rang<'a>(
        &self,
        evidence: &'a Evidence,
    ) -> Result<Vec<&'a EarlierEvent>> {
        let EventSummary { room, sender, .. } = &*evidence.summary;
        let power = self.rooms.power_levels.get(room).await?;
        if !power.can_notify_room(sender) || self.is_group(room).await != Some(true) {
            return Ok(Vec::new());
        }
        Ok(self.by_power(&evidence.room_mentions, true).await)
    }

    /// How many accounts that Synapse confirms as new have posted this text, with its sender.
    async fn count_new_accounts(&self, evidence: &Evidence) -> usize {
        if !self.is_newcomer(&evidence.summary).await {
            return 0;
        }
        let (mut senders, mut lookups) = (HashSet::default(), Vec::new());
        for copy in &evidence.link_copies {
            if lookups.len() < MAX_NEW_ACCOUNTS && senders.insert(&copy.summary.sender) {
                lookups.push(self.is_newcomer(&copy.summary));
            }
        }
        let answers = join_all(lookups).await;
        1 + answers.into_iter().filter(|is_new| *is_new).count()
    }

    async fn is_newcomer(&self, event: &EventSummary) -> bool {
        let lookup = self.rooms.newcomers.confirm(&event.room, &event.sender);
        matches!(
            timeout(self.other_rooms_timeout(), lookup).await,
            Ok(Ok(true))
        )
    }
}
