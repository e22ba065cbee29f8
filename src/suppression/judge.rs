//! Turns a detector's finding into a verdict, by what the rooms concerned say about the sender and
//! the recipients. This waits for Synapse, so it runs in the background and never in a request.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::timeout;

use super::{
    Suppression,
    detect::{LastMinute, Reason, detect, over},
    evidence::{Evidence, latest_rooms},
    repeats::Audience,
    settings::Mode,
    verdict::Verdict,
    windows::{EventSummary, count_mentioned},
};
use crate::matrix::{Error, Result};

/// How long a verdict waits for facts about its own room. After that the event notifies.
pub const LOOKUP_TIMEOUT: Duration = Duration::from_secs(50);
/// How long a verdict waits for facts that only a count over several events needs. It is short, so
/// that one slow room does not long delay an honest message's push in another.
const OTHER_ROOMS_TIMEOUT: Duration = Duration::from_secs(5);

impl Suppression {
    /// Reaches and records the verdict on an event, if a detector fires on it.
    pub(super) async fn judge(&self, event: &str, evidence: &Evidence) {
        let settings = &self.settings();
        let sender = &evidence.summary.sender;
        if detect(
            settings,
            sender,
            evidence.mentioned.len(),
            evidence.last_minute,
        )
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
        let fires_by_itself = detect(
            settings,
            sender,
            evidence.mentioned.len(),
            LastMinute::default(),
        )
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
        let room = &evidence.summary.room;
        let mut verdict = Verdict {
            room: room.clone(),
            at: evidence.arrived_at,
            reason: None,
            spared: Vec::new(),
            only_for: None,
        };
        let too_slow = |_| Err(Error::Upstream("Synapse was too slow".into()));
        match timeout(LOOKUP_TIMEOUT, self.find_spam(evidence))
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
                self.count_decision("lookup_failed");
            }
        }
        verdict
    }

    /// Why the event is spam, and for whom.
    async fn find_spam(&self, evidence: &Evidence) -> Result<Option<(Reason, Audience)>> {
        let settings = &self.settings();
        let EventSummary { room, sender, .. } = &*evidence.summary;
        let (mut mentions, mut last_minute) = (evidence.mentioned.len(), evidence.last_minute);

        let first = detect(settings, sender, mentions, last_minute);
        if matches!(first, Some(Reason::Mentions | Reason::SpreadMentions)) {
            if self
                .rooms
                .power_levels
                .get(room)
                .await?
                .can_notify_room(sender)
            {
                (mentions, last_minute.mentioned) = (0, 0);
            } else if first == Some(Reason::SpreadMentions) {
                last_minute.mentioned = self.mentioned_without_permission(evidence).await;
            }
        }

        let mut audience = Audience::AllExcept(Vec::new());
        if detect(settings, sender, mentions, last_minute) == Some(Reason::Repeats)
            && let Some(limit) = settings.max_repeats_per_minute
        {
            let repeated_for = self.repeat_audience(evidence, limit).await?;
            if repeated_for.is_nobody()
                || over(settings.max_room_events_per_minute, last_minute.traffic)
            {
                last_minute.repeats = 0;
            } else {
                audience = repeated_for;
            }
        }
        let Some(reason) = detect(settings, sender, mentions, last_minute) else {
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
            let (power, service) = tokio::try_join!(
                self.rooms.power_levels.get(room),
                homeserver.service_account()
            )?;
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
    pub(super) fn other_rooms_timeout(&self) -> Duration {
        OTHER_ROOMS_TIMEOUT.max(self.settings().max_delay)
    }

    /// How many users the sender has mentioned in the last minute, leaving out other rooms in which
    /// they may use `@room` or whose power levels are not known in time.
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
            .map(|room| self.rooms.power_levels.get(room))
            .collect::<Vec<_>>();
        let _ = timeout(self.other_rooms_timeout(), join_all(lookups)).await;
        let has_limit = |other: &&EventSummary| {
            self.rooms
                .power_levels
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
}
