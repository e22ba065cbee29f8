//! Shows moderators what was silenced and why, and undoes it. The command line and the console both
//! call these methods.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
};

use serde::Serialize;

use super::{
    Suppression,
    detect::Reason,
    history::{HourTotals, Position, SenderTotals},
    invites::Invite,
    verdict::Verdict,
    verdicts::StoredVerdict,
};
use crate::{
    config::values,
    homeserver::NewerRoute,
    json::Json,
    matrix::{Error, Result, now_ms},
};

/// Which silenced events are wanted.
#[derive(Default)]
pub struct EventQuery {
    pub since: Option<i64>,
    pub sender: Option<String>,
    pub detector: Option<Reason>,
    /// The `next` of the page before.
    pub before: Option<String>,
    /// The most events on a page.
    pub limit: usize,
}

impl EventQuery {
    fn accepts(&self, verdict: &Verdict) -> bool {
        self.sender.as_ref().is_none_or(|it| verdict.is_from(it))
            && self
                .detector
                .is_none_or(|it| verdict.detector() == Some(it))
    }

    fn position(&self) -> Option<Position> {
        let (at, event) = self.before.as_ref()?.split_once(',')?;
        Some((at.parse().ok()?, event.into()))
    }
}

/// Some silenced events, newest first.
pub struct EventPage {
    pub events: Vec<SilencedEvent>,
    /// Leads to the older events, if there are any.
    pub next: Option<String>,
}

/// An event that is or was silenced. `Verdict` says what most fields mean.
#[derive(Serialize)]
pub struct SilencedEvent {
    /// An invite whose ID Synapse did not tell has a made-up one.
    pub event_id: String,
    pub room_id: String,
    pub sender: Option<String>,
    pub at: i64,
    pub detector: Reason,
    /// The reason with its figures, in full sentences.
    pub explanation: String,
    pub count: Option<u32>,
    pub limit: Option<u32>,
    pub list: Option<String>,
    pub rule: Option<String>,
    pub invitee: Option<String>,
    pub spared: Vec<String>,
    pub only_for: Option<Vec<String>>,
    pub undone_by: Option<String>,
    pub undone_at: Option<i64>,
}

/// What one detector has silenced of one sender.
#[derive(Serialize)]
pub struct SenderSummary {
    pub sender: Option<String>,
    pub detector: Reason,
    /// The events that are still silent.
    pub events: usize,
    pub undone: usize,
    pub rooms: usize,
    pub last_at: i64,
    pub last_event: String,
}

fn explanation(detector: Reason, verdict: &Verdict) -> String {
    if let Some(listing) = &verdict.listing {
        return format!("The sender matches {} in {}.", listing.rule, listing.list);
    }
    let (Some(count), Some(limit)) = (verdict.count, verdict.limit) else {
        return format!(
            "{}. An earlier release judged it, and kept no figures.",
            detector.label()
        );
    };
    let fact = match detector {
        Reason::Listed => "The sender is listed".to_owned(),
        Reason::Mentions => format!("It counts as {count} mentions"),
        Reason::SpreadMentions => format!("The sender mentioned {count} users in a minute"),
        Reason::Repeats => format!("The sender sent this message {count} times in a minute"),
        Reason::Traffic => format!("The room had {count} events in a minute"),
        Reason::InviteFlood => {
            format!("The sender invited {count} users with whom they share no room")
        }
        Reason::NewAccounts => {
            format!("{count} accounts that had just joined posted this text with a link")
        }
        Reason::RoomMentions => {
            format!("@room was used {count} times in a minute, in this room or by the sender")
        }
    };
    format!("{fact}. The limit is {limit}.")
}

impl SilencedEvent {
    /// It is `None` for an event that was never silenced.
    fn of(event: &str, verdict: &Verdict) -> Option<Self> {
        let detector = verdict.detector()?;
        Some(Self {
            event_id: event.to_owned(),
            room_id: verdict.room.to_string(),
            sender: verdict.sender.as_deref().map(str::to_owned),
            at: verdict.at,
            detector,
            explanation: explanation(detector, verdict),
            count: verdict.count,
            limit: verdict.limit,
            list: verdict.listing.as_ref().map(|it| it.list.clone()),
            rule: verdict.listing.as_ref().map(|it| it.rule.clone()),
            invitee: verdict.invitee.as_deref().map(str::to_owned),
            spared: verdict.spared.clone(),
            only_for: verdict.only_for.clone(),
            undone_by: verdict.undone.as_ref().map(|it| it.by.clone()),
            undone_at: verdict.undone.as_ref().map(|it| it.at),
        })
    }
}

fn never_silenced(event: &str) -> Error {
    Error::not_found(format!("{event} was not silenced in the last 30 days."))
}

impl Suppression {
    /// What was silenced in the present hour and in each of the 23 before it, oldest first.
    pub fn last_day(&self) -> Vec<HourTotals> {
        self.verdicts.history().last_day(now_ms())
    }

    /// The senders with the most silenced events in the last 24 hours.
    pub fn top_senders(&self, most: usize) -> Vec<SenderTotals> {
        self.verdicts.history().top_senders(now_ms(), most)
    }

    /// One page of silenced events, with those that were undone.
    pub fn silenced(&self, query: &EventQuery) -> EventPage {
        let history = self.verdicts.history();
        let mut wanted = history
            .newest_first(query.since.unwrap_or(i64::MIN), query.position())
            .filter(|(_, verdict)| query.accepts(verdict));
        let page = wanted.by_ref().take(query.limit);
        let events: Vec<_> = page
            .filter_map(|(event, verdict)| SilencedEvent::of(event, verdict))
            .collect();
        let mut next = None;
        if let Some(last) = events.last()
            && wanted.next().is_some()
        {
            next = Some(format!("{},{}", last.at, last.event_id));
        }
        EventPage { events, next }
    }

    /// The silenced events summed up by sender and detector, the largest sum first. This reads all
    /// that the query accepts, whatever its limit.
    pub fn silenced_by_sender(&self, query: &EventQuery) -> Vec<SenderSummary> {
        let history = self.verdicts.history();
        let mut groups = BTreeMap::new();
        for (event, verdict) in history.newest_first(query.since.unwrap_or(i64::MIN), None) {
            let Some(detector) = verdict.detector().filter(|_| query.accepts(verdict)) else {
                continue;
            };
            let sender = verdict.sender.as_deref();
            let (summary, rooms) = groups.entry((sender, detector.name())).or_insert_with(|| {
                let summary = SenderSummary {
                    sender: sender.map(str::to_owned),
                    detector,
                    events: 0,
                    undone: 0,
                    rooms: 0,
                    last_at: verdict.at,
                    last_event: event.to_owned(),
                };
                (summary, BTreeSet::new())
            });
            rooms.insert(&verdict.room);
            summary.rooms = rooms.len();
            match verdict.undone {
                Some(_) => summary.undone += 1,
                None => summary.events += 1,
            }
        }
        let mut summaries: Vec<_> = groups.into_values().map(|(summary, _)| summary).collect();
        summaries.sort_by_key(|summary| Reverse(summary.events));
        summaries
    }

    /// Why an event was silenced. It fails for one that never was.
    pub async fn explain(&self, event: &str) -> Result<SilencedEvent> {
        let found = self.find_verdict(event).await?;
        SilencedEvent::of(&found.event, &found.verdict).ok_or_else(|| never_silenced(event))
    }

    async fn find_verdict(&self, event: &str) -> Result<StoredVerdict> {
        if !event.starts_with('$') {
            return Err(Error::invalid(
                "An event ID starts with $. In a shell, put it in single quotes.",
            ));
        }
        let found = match self.verdicts.get(event) {
            Some(verdict) => Some(StoredVerdict {
                event: event.into(),
                verdict,
            }),
            None => self.find_invites_verdict(event).await,
        };
        if found.is_none()
            && let Err(Error::Refused(lack)) = self
                .context
                .homeserver
                .require_route(&NewerRoute::FETCH_EVENT)
                .await
        {
            return Err(Error::not_found(format!(
                "No verdict is stored under {event}. {} Undo its sender's instead.",
                lack.message()
            )));
        }
        found
            .filter(|found| found.verdict.detector().is_some())
            .ok_or_else(|| never_silenced(event))
    }

    /// The verdict on a local invite is stored under a made-up ID, and found by what the event says.
    async fn find_invites_verdict(&self, event: &str) -> Option<StoredVerdict> {
        let reply = self.context.homeserver.event_by_id(event).await.ok()?;
        let event = Json::parse(&reply).ok()?.get("event")?;
        let invite = Invite::of_event(event.get("room_id")?.decode()?, event)?;
        let found = self.verdicts.on_invite(&invite.room, &invite.invitee)?;
        found.verdict.is_from(&invite.sender).then_some(found)
    }

    /// Lets a silenced event notify and count again. It returns 0 if that was done before, and else 1.
    pub async fn undo_event(&self, actor: &str, event: &str) -> Result<usize> {
        let found = self.find_verdict(event).await?;
        self.undo(actor, event, vec![found]).await
    }

    /// As `undo_event`, for all that is silenced of one sender. Their later events are still judged.
    pub async fn undo_sender(&self, actor: &str, sender: &str) -> Result<usize> {
        values::user(sender).map_err(Error::invalid)?;
        let events = self.verdicts_where(|verdict| verdict.is_from(sender));
        self.undo(actor, sender, events).await
    }

    /// As `undo_event`, for all that a policy list has silenced.
    pub async fn undo_list(&self, actor: &str, list: &str) -> Result<usize> {
        // A command has loaded the verdicts at its start, when the list was still in force.
        self.verdicts.reread().await?;
        let is_by_list = |it: &Verdict| it.listing.as_ref().is_some_and(|it| it.list == list);
        self.undo(actor, list, self.verdicts_where(is_by_list))
            .await
    }

    fn verdicts_where(&self, test: impl Fn(&Verdict) -> bool) -> Vec<StoredVerdict> {
        self.verdicts
            .history()
            .newest_first(i64::MIN, None)
            .filter(|(_, verdict)| test(verdict))
            .map(|(event, verdict)| StoredVerdict {
                event: event.into(),
                verdict: verdict.clone(),
            })
            .collect()
    }

    async fn undo(
        &self,
        actor: &str,
        subject: &str,
        mut events: Vec<StoredVerdict>,
    ) -> Result<usize> {
        events.retain(|stored| stored.verdict.reason.is_some());
        if events.is_empty() {
            return Ok(0);
        }
        self.context
            .store
            .audit(actor, "suppression.undo", subject)
            .await?;
        let (mut rooms, mut outcome) = (BTreeSet::new(), Ok(()));
        for stored in &events {
            outcome = self.verdicts.undo(stored, actor).await;
            if outcome.is_err() {
                break;
            }
            if stored.verdict.invitee.is_none() {
                rooms.insert(stored.verdict.room.clone());
            }
        }
        // This is also for those that were undone before a failure.
        let resent = self.resend_counts(rooms).await;
        outcome.and(resent).map(|()| events.len())
    }
}
