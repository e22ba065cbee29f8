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
    pub event: &'a NewEvent,
    content: Json<'a>,
    arrived_at: i64,
    pending: PendingEvent,
    mentioned: Mentions,
    /// Whether the room's members were of use for it, so that they are worth keeping current.
    uses_members: bool,
    /// Whether its text could name too many members, who have yet to be read.
    needs_members: bool,
    /// Whether its sender could pass `max_mentions_per_minute` once the texts in `unsearched_texts`
    /// are searched for names.
    could_spread_names: bool,
    /// Whether it may be spam, assuming that Synapse accepts the events that it has not answered
    /// yet. Only then is it judged.
    pub is_suspect: bool,
    /// The detector that would fire, on the same assumption.
    reason: Option<Reason>,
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
    /// Enters an event into the windows. This asks nobody. It is `None` for an event that is never
    /// suppressed.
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
        let members = self.rooms.members.known(&event.room);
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
            unsearched_names: if members.is_none() { most_named } else { 0 },
        };
        let pending = self.judging.windows.enter(summary, Instant::now());
        if pending.summary.unsearched_names > 0 {
            self.judging.unsearched_texts.keep(&pending, &event.content);
        }
        let uses_members = could_name_too_many
            || most_named > 0 && members.is_some() && !mentioned.users.is_empty();

        let reason = self.first_reason(
            &event.sender,
            mentioned.count,
            pending.recent(Include::Pending),
        );
        let needs_members = could_name_too_many && members.is_none();
        let is_past_limit = matches!(reason, Some(Reason::Listed | Reason::Mentions));
        let could_spread_names = !is_past_limit && self.could_spread_names(&pending);
        let is_suspect = reason.is_some() || needs_members || could_spread_names;
        let hold = (is_suspect && self.is_enforcing()).then(|| self.hold(event));
        Some(Candidate {
            event,
            content,
            arrived_at: now_ms(),
            pending,
            mentioned,
            uses_members,
            needs_members,
            could_spread_names,
            is_suspect,
            reason,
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
        let members = self.rooms.members.known(&event.room);
        let Some(power) = self.rooms.power_levels.known(&event.room) else {
            return false;
        };
        members.is_some_and(|members| members.names.read().contains(&event.sender))
            && power.can_send(&event.sender, &event.event_type)
    }

    /// Starts to read what later events in an accepted event's room will be counted by.
    fn keep_room_current(&self, candidate: &Candidate) {
        let room = &candidate.event.room;
        let counts_remote_traffic =
            candidate.event.pdu.is_some() && self.settings().max_room_events_per_minute.is_some();
        if candidate.uses_members || counts_remote_traffic {
            self.rooms.members.request(room);
        }
        if counts_remote_traffic && self.rooms.power_levels.known(room).is_none() {
            self.rooms.power_levels.request(room);
        }
    }

    /// Starts reading the power levels and members that the verdict will need. Synapse answers
    /// while it handles the event, so the verdict rarely has to wait.
    pub(super) fn start_lookups(&self, candidate: &Candidate) {
        let (pending, own) = (&candidate.pending, &candidate.pending.summary);
        self.rooms.power_levels.request(&own.room);
        if candidate.needs_members {
            self.rooms.members.request(&own.room);
        }
        if candidate.reason != Some(Reason::Repeats) {
            return;
        }
        let copies = pending.copies(Include::Pending);
        let in_this_room = 1 + copies
            .iter()
            .filter(|copy| copy.summary.room == own.room)
            .count();
        if !over(self.settings().max_repeats_per_minute, in_this_room) {
            // A room in which Synapse has accepted no copy could be made up.
            let accepted = pending.copies(Include::Accepted);
            for room in latest_rooms(accepted.iter()).iter().chain([&own.room]) {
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

    /// Leaves no trace of an event that Synapse has refused.
    pub(super) fn withdraw(&self, candidate: Candidate) {
        self.judging.unsearched_texts.forget(&candidate.pending);
        if let Some(hold) = candidate.hold {
            hold.withdraw();
        }
    }

    /// Judges the candidates that Synapse has accepted, side by side. Each comes with its ID.
    pub(super) async fn judge_accepted(&self, candidates: Vec<(String, Candidate<'_>)>) {
        let mut accepted = Vec::new();
        for (id, candidate) in candidates {
            if !self.judging.judged.contains_key(&id) && candidate.pending.accept(hash(&id)) {
                accepted.push(self.judge_candidate(id, candidate));
            }
        }
        join_all(accepted).await;
    }

    async fn judge_candidate(&self, id: String, mut candidate: Candidate<'_>) {
        self.keep_room_current(&candidate);
        if !candidate.is_suspect {
            self.judging.judged.insert(id.clone(), ());
            return self.share_with_replicas(&id, &candidate.pending).await;
        }
        // A local event had no ID until now, so its hold was on its sender and its room. Replace
        // that with a hold on the ID, so that their other events no longer wait.
        let mut hold = candidate.hold.take();
        let wide_hold = hold.take_if(|_| candidate.event.pdu.is_none());
        let narrow_hold = wide_hold
            .is_some()
            .then(|| self.judging.holds.place(vec![id.clone()]));
        let narrowing = async {
            if let Some(hold) = narrow_hold.as_ref().or(hold.as_ref()) {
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
            copies: pending.copies(Include::Accepted),
            mentioning: pending.mentioning(Include::Accepted),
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
