//! Follows one event from its arrival to its verdict. `ingress` calls `start_judging` before the
//! event is forwarded, which counts it in the `windows` and places a hold if it may be spam. Once
//! Synapse has accepted it, `judge_accepted` gathers the evidence and passes it to `judge`.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use tokio::time::timeout;

use super::{
    Suppression,
    detect::{Reason, over},
    evidence::{Evidence, latest_rooms},
    fingerprint::{content_fingerprint, hash},
    holds::Hold,
    judge,
    link_text::LinkText,
    mentions::{self, Mentions},
    new_event::NewEvent,
    notifying_state,
    windows::{self, EventSummary, Include, PendingEvent, hash_users},
};
use crate::{json::Json, matrix::now_ms, sender_rules::KnowsSenders};

/// How long a verdict waits for Synapse's word on a local sender's earlier events. Under a flood
/// it answers parallel sends slowly, and in any order.
const EARLIER_SENDS_TIMEOUT: Duration = Duration::from_secs(10);

/// A new event that has entered the windows.
pub struct Candidate<'a> {
    event: &'a NewEvent,
    content: Json<'a>,
    arrived_at: i64,
    pending: PendingEvent,
    mentioned: Mentions,
    /// Whether its text could name too many members, who have yet to be read.
    needs_members: bool,
    /// Whether its sender could pass `max_mentions_per_minute` once the texts in `unsearched_texts`
    /// are searched for names.
    could_spread_names: bool,
    /// Whether it may be spam, assuming that Synapse accepts the events that it has not answered
    /// yet. Only then is it judged.
    is_suspect: bool,
    hold: Option<Hold>,
}

impl Candidate<'_> {
    /// Tells the other replicas of the event's hold, if it has one.
    pub async fn share_hold(&self) {
        if let Some(hold) = &self.hold {
            hold.share().await;
        }
    }
}

impl Suppression {
    /// Enters an event into the windows, and starts the lookups that its verdict would need. This
    /// waits for nothing. It is `None` for an event that is never suppressed.
    pub(super) fn start_judging<'a>(&self, event: &'a NewEvent) -> Option<Candidate<'a>> {
        let settings = &self.settings();
        let content = Json::parse(&event.content).ok()?;
        let most_named = mentions::most_by_text(content);
        let most_mentioned = most_named + mentions::listed(content).len();
        if self.context.room_roles.is_official(&event.room)
            || self.senders.is_trusted(&event.sender)
            || event.is_state && !notifying_state::can_notify(&event.event_type, content)
        {
            return None;
        }

        let could_name_too_many = most_named > 0 && over(settings.max_mentions, most_mentioned);
        let members = if could_name_too_many {
            self.rooms.members.request(&event.room)
        } else {
            self.rooms.members.known(&event.room)
        };
        let mentioned = mentions::all(
            content,
            members.as_ref().map(|it| it.names.read()).as_deref(),
        );
        let summary = EventSummary {
            sender: event.sender.clone(),
            room: event.room.clone(),
            counts_as_traffic: settings.max_room_events_per_minute.is_some()
                && self.is_known_to_be_allowed(event),
            fingerprint: content_fingerprint(&event.event_type, content),
            mentioned: hash_users(&mentioned.users),
            has_room_mention: settings.max_room_mentions_per_minute.is_some()
                && mentions::has_room_mention(content),
            link_text: self.newcomers_link(event, content),
        };
        let pending = self.judging.windows.enter(summary, Instant::now());
        if most_named > 0 && members.is_none() {
            self.judging
                .unsearched_texts
                .keep(&pending, &event.content, most_named);
        } else if most_named > 0 && !mentioned.users.is_empty() {
            // The members are in use, so they are read again if they are old.
            self.rooms.members.request(&event.room);
        }

        let reason = self.first_reason(
            &event.sender,
            mentioned.count,
            pending.recent(Include::Pending),
        );
        let needs_members = could_name_too_many && members.is_none();
        let is_past_limit = matches!(reason, Some(Reason::Listed | Reason::Mentions));
        let could_spread_names = !is_past_limit && self.could_spread_names(&pending);
        let is_suspect = reason.is_some() || needs_members || could_spread_names;
        if is_suspect {
            self.start_lookups(&pending, reason);
        }
        let hold = (is_suspect && self.is_enforcing()).then(|| self.hold(event));
        Some(Candidate {
            event,
            content,
            arrived_at: now_ms(),
            pending,
            mentioned,
            needs_members,
            could_spread_names,
            is_suspect,
            hold,
        })
    }

    /// The event's text and link, if it has one and its sender seems to have just joined.
    fn newcomers_link(&self, event: &NewEvent, content: Json) -> Option<LinkText> {
        self.settings().max_new_accounts_per_link?;
        if !event.follows_join && !self.rooms.newcomers.may_be_new(&event.room, &event.sender) {
            return None;
        }
        LinkText::of(content)
    }

    /// Whether the sender is known to be allowed to send this event. Synapse reports a federated
    /// event as accepted before it checks that, so its answer alone would let an outsider raise a
    /// room's traffic count.
    fn is_known_to_be_allowed(&self, event: &NewEvent) -> bool {
        if event.pdu.is_none() {
            return true;
        }
        let members = self.rooms.members.request(&event.room);
        let Some(power) = self.rooms.power_levels.known(&event.room) else {
            self.rooms.power_levels.request(&event.room);
            return false;
        };
        members.is_some_and(|members| members.names.read().contains(&event.sender))
            && power.can_send(&event.sender, &event.event_type)
    }

    /// Starts reading the power levels and members that the verdict will need. Synapse answers
    /// while it handles the event, so the verdict rarely has to wait.
    fn start_lookups(&self, pending: &PendingEvent, reason: Option<Reason>) {
        let own = &pending.summary;
        self.rooms.power_levels.request(&own.room);
        if reason != Some(Reason::Repeats) {
            return;
        }
        let mut copies = pending.earlier(Include::Pending);
        copies.retain(|other| other.summary.fingerprint == own.fingerprint);
        let in_this_room = 1 + copies
            .iter()
            .filter(|copy| copy.summary.room == own.room)
            .count();
        if !over(self.settings().max_repeats_per_minute, in_this_room) {
            for room in latest_rooms(copies.iter()).iter().chain([&own.room]) {
                self.rooms.members.request(room);
            }
        }
    }

    fn hold(&self, event: &NewEvent) -> Hold {
        match event.pdu {
            Some(_) => self.judging.holds.place(Vec::from_iter(
                event.possible_ids().collect::<BTreeSet<_>>(),
            )),
            None => self
                .judging
                .holds
                .place(vec![event.sender.clone(), event.room.to_string()]),
        }
    }

    /// Judges the candidates that Synapse's answer accepts, side by side.
    pub(super) async fn judge_accepted(&self, candidates: Vec<Candidate<'_>>, answer: Json<'_>) {
        let mut accepted = Vec::new();
        for candidate in candidates {
            if let Some(id) = candidate.event.accepted_id(answer)
                && !self.judging.judged.contains_key(&id)
                && candidate.pending.accept(hash(&id))
            {
                accepted.push(self.judge_candidate(id, candidate));
            }
        }
        join_all(accepted).await;
    }

    async fn judge_candidate(&self, id: String, mut candidate: Candidate<'_>) {
        if !candidate.is_suspect {
            self.judging.judged.insert(id.clone(), ());
            return self.share_with_replicas(&id, &candidate.pending).await;
        }
        // A local event had no ID until now, so its hold was on its sender and its room. Replace
        // that with a hold on the ID, so that their other events no longer wait.
        let wide_hold = candidate.hold.take_if(|_| candidate.event.pdu.is_none());
        let narrow_hold = wide_hold
            .is_some()
            .then(|| self.judging.holds.place(vec![id.clone()]));
        let narrowing = async {
            if let Some(hold) = &narrow_hold {
                hold.share().await;
            }
            drop(wide_hold);
        };
        let judging = async {
            let evidence = self.gather_evidence(&mut candidate).await;
            tokio::join!(
                self.share_with_replicas(&id, &candidate.pending),
                self.judge(&id, &evidence)
            );
            self.judging.judged.insert(id.clone(), ());
        };
        tokio::join!(narrowing, judging);
    }

    async fn gather_evidence(&self, candidate: &mut Candidate<'_>) -> Evidence {
        let Candidate {
            event,
            content,
            pending,
            mentioned,
            ..
        } = candidate;
        if candidate.needs_members {
            let _ = timeout(
                judge::LOOKUP_TIMEOUT,
                self.rooms.members.wait_for(&event.room),
            )
            .await;
        }
        if candidate.could_spread_names {
            self.search_earlier_texts(pending).await;
        }
        if (candidate.needs_members || candidate.could_spread_names)
            && let Some(members) = self.rooms.members.known(&event.room)
        {
            *mentioned = mentions::all(*content, Some(&members.names.read()));
            pending.set_mentioned(&mentioned.users);
            self.judging.unsearched_texts.forget(pending);
        }
        let reason =
            |include| self.first_reason(&event.sender, mentioned.count, pending.recent(include));
        // Synapse takes one transaction at a time from a server, so any other under way is a
        // forgery or will be refused, and must not hold this one up.
        if event.pdu.is_none() && reason(Include::Accepted) != reason(Include::Pending) {
            let _ = timeout(EARLIER_SENDS_TIMEOUT, pending.wait_for_earlier()).await;
        }
        Evidence {
            summary: pending.summary.clone(),
            arrived_at: candidate.arrived_at,
            mentions: mentioned.clone(),
            recent: pending.recent(Include::Accepted),
            earlier: pending.earlier(Include::Accepted),
            room_mentions: pending.earlier_room_mentions(),
            link_copies: pending.earlier_link_copies(),
        }
    }

    async fn share_with_replicas(&self, id: &str, pending: &PendingEvent) {
        if self.context.store.has_replicas() {
            let message = serde_json::json!([hash(id), pending.summary]).to_string();
            let _ = self
                .context
                .store
                .tell_replicas(windows::TOPIC, &message)
                .await;
        }
    }
}
