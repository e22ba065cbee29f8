//! Takes suppressed events out of the unread counts in `/sync`.
//!
//! Synapse gives only totals, so the sidecar has to work out how much of each is spam. A *baseline*
//! is a room's counts at one sync token, with the part of them that is spam. Each sync starts from
//! the baseline of the one before.
//!
//! For example, the baseline has 10 notifications, of which 2 are spam. The next sync has 13, and
//! its timeline has two spam events and one other. All three must have notified, so 4 are now spam
//! and the client is told 9.
//!
//! Most syncs can be settled in that way (`infer`). For the rest, Synapse is asked (`lookup`).
//! Where neither gives an answer in time, the counts stay as Synapse gave them.

mod infer;
mod lookup;
mod notifications;
mod resend;
mod shared_baseline;
mod values;

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use ruma_common::OwnedRoomId;
use tokio::time::{timeout, timeout_at};

pub use resend::Undos;
pub use values::Thread;

use super::{Suppression, judge::LOOKUP_TIMEOUT, reply::SyncReply};
use crate::{
    json::Json,
    matrix::names::MEMBER,
    rewrite::{Edits, Section},
    wire::Pace,
};
use infer::{Activity, Baseline, Inference, infer};
use lookup::{Lookup, Question, Scope};
use shared_baseline::SharedBaseline;
use values::{Counts, RoomEntry};

/// How many rooms' baselines are kept for each device.
const MAX_ROOMS: usize = 1000;

/// What is known of a device's counts at one sync token.
pub type Baselines = HashMap<OwnedRoomId, SharedBaseline>;

/// The place in Synapse's stream of events that a sync token stands for. With several writers the
/// token has one for each, as in `m12~1.15~2.14_…`.
fn stream_position(token: &str) -> Option<u64> {
    let rooms_part = token.split('_').next()?.strip_prefix(['s', 'm'])?;
    let positions = rooms_part
        .split('~')
        .filter_map(|part| part.rsplit('.').next()?.parse().ok());
    positions.max()
}

fn has_receipt_of(user: &str, room: &RoomEntry) -> bool {
    let ephemeral = room
        .ephemeral
        .and_then(|ephemeral| ephemeral.get("events"))
        .into_iter()
        .flat_map(Json::items);
    let receipts =
        ephemeral.filter(|event| event.text("type").is_some_and(|kind| kind == "m.receipt"));
    let by_event = receipts
        .filter_map(|event| event.get("content"))
        .flat_map(Json::members);
    by_event
        .flat_map(|(_, by_type)| by_type.members())
        .any(|(_, by_user)| by_user.get(user).is_some())
}

/// Whether Synapse's default rules let this event notify nobody.
fn is_quiet(event_type: &str, event: Json) -> bool {
    matches!(event_type, "m.reaction" | "m.room.redaction" | MEMBER)
        && event.path(&["content", "m.mentions"]).is_none()
}

fn mentions(event: Json, user: &str) -> bool {
    let users = event.path(&["content", "m.mentions", "user_ids"]);
    let mut users = users.into_iter().flat_map(Json::items);
    users.any(|mentioned| mentioned.as_str().is_some_and(|id| id == user))
}

impl Suppression {
    /// Corrects the counts in a `/sync` reply, and brings `baselines` up to its token.
    pub(super) async fn correct_counts(
        self: &Arc<Self>,
        sync: &SyncReply<'_>,
        baselines: &mut Baselines,
        edits: &mut Edits,
    ) {
        let position = sync.next_token.as_deref().and_then(stream_position);
        let (mut questions, mut asked, mut pace) = (Vec::new(), Vec::new(), Pace::default());
        for room in &sync.found.rooms {
            let before = baselines.remove(&room.id);
            let Some(spam) = self
                .verdicts
                .spam_in(room.id.as_str())
                .filter(|_| room.section == Section::Joined)
            else {
                continue;
            };
            pace.after(room.json.bytes().len()).await;
            let entry = RoomEntry::of(room.json);
            let given = Counts::read(&entry);
            let shared = SharedBaseline::new(spam);
            if position.is_some() && !sync.has_pending_verdicts && baselines.len() < MAX_ROOMS {
                baselines.insert(room.id.clone(), shared.clone());
            }
            let before = before.filter(|before| before.holds_for(spam));
            let before = before.as_ref().and_then(|before| before.baseline.get());
            match self.without_lookup(sync, &entry, before, &given, spam.events) {
                Ok((hidden, next)) => {
                    hidden.subtract_in(&entry, edits);
                    shared.fill(next);
                }
                Err(scope) => {
                    asked.push((entry, shared.clone()));
                    questions.push(Question {
                        room: room.id.clone(),
                        given,
                        spam,
                        scope: *scope,
                        shared,
                    });
                }
            }
        }
        if questions.is_empty() {
            return;
        }
        self.ask(sync, position, questions).await;
        for (entry, shared) in asked {
            if let Some(baseline) = shared.baseline.get() {
                baseline.hidden.subtract_in(&entry, edits);
            }
        }
    }

    /// The spam in a room's counts and the next baseline, or else what Synapse must be asked.
    fn without_lookup(
        &self,
        sync: &SyncReply,
        room: &RoomEntry,
        before: Option<&Baseline>,
        given: &Counts,
        spam_in_room: usize,
    ) -> Result<(Counts, Baseline), Box<Scope>> {
        let position = sync
            .next_token
            .as_deref()
            .and_then(stream_position)
            .unwrap_or(0);
        if given.is_empty() {
            return Ok((
                Counts::default(),
                Baseline {
                    position,
                    ..Baseline::default()
                },
            ));
        }
        let Some(since) = sync.since.as_deref().and_then(stream_position) else {
            return Err(Box::new(Scope::All));
        };
        let [limited, events] = room
            .timeline
            .map_or([None; 2], |timeline| timeline.pick(["limited", "events"]));
        let is_limited = limited.and_then(Json::decode) == Some(true);
        let is_complete = sync.filter.hides_nothing && !is_limited;
        if before.is_none() && !is_complete {
            return Err(Box::new(Scope::All));
        }
        let shown = Activity {
            is_complete,
            has_read: has_receipt_of(sync.caller.user(), room),
            ..Activity::default()
        };
        let (activity, events) = self.add_events(shown, sync, events);
        let Some(before) = before else {
            let shows_all_spam = activity.is_complete && activity.events.spam == spam_in_room;
            let is_first = shows_all_spam && !activity.has_read;
            return Err(Box::new(if is_first {
                Scope::FirstSpam { since, events }
            } else {
                Scope::All
            }));
        };
        match infer(before, given, position, &activity) {
            Inference::Known { hidden, next } => Ok((hidden, next)),
            Inference::AskAboutAll => Err(Box::new(Scope::All)),
            Inference::AskAboutNew => {
                let has_all_events = activity.is_complete && before.carried == Default::default();
                let events = has_all_events.then_some(events);
                Err(Box::new(Scope::After {
                    baseline: before.clone(),
                    events,
                }))
            }
        }
    }

    /// Adds a timeline's events to `activity`. It also returns the IDs of other users' events.
    fn add_events(
        &self,
        mut activity: Activity,
        sync: &SyncReply,
        events: Option<Json>,
    ) -> (Activity, HashSet<String>) {
        let user = sync.caller.user();
        let is_spam = |id: &str| {
            self.verdicts
                .get(id)
                .is_some_and(|verdict| verdict.silences(user))
        };
        let mut ids = HashSet::default();
        for event in events.into_iter().flat_map(Json::items) {
            let [id, kind, sender, state_key, redacts] = event
                .pick(["event_id", "type", "sender", "state_key", "redacts"])
                .map(|value| value.and_then(Json::as_str).unwrap_or_default());
            activity.has_read |= kind == MEMBER && state_key == user;
            let in_content = || event.get("content")?.text("redacts");
            if kind == "m.room.redaction"
                && (is_spam(&redacts) || in_content().is_some_and(|id| is_spam(&id)))
            {
                activity.redacts_spam = true;
            } else if is_spam(&id) {
                activity.events.spam += 1;
            } else if sender != user {
                activity.events.others += 1;
                if is_quiet(&kind, event) {
                    activity.quiet_events += 1;
                }
                if mentions(event, user) {
                    activity.mentions += 1;
                }
            }
            if sender != user {
                ids.insert(id.into_owned());
            }
        }
        (activity, ids)
    }

    /// Waits for the answers until the sync's deadline. A device has one lookup under way at a time.
    async fn ask(
        self: &Arc<Self>,
        sync: &SyncReply<'_>,
        position: Option<u64>,
        questions: Vec<Question>,
    ) {
        let Ok(Ok(turn)) =
            timeout_at(sync.deadline, sync.lookup_permit.clone().acquire_owned()).await
        else {
            return;
        };
        let lookup = Lookup {
            suppression: self.clone(),
            user: sync.caller.user().to_owned(),
            credentials: sync.viewer.credentials.clone(),
            since: sync.since.clone(),
            position,
            splits_threads: sync.filter.splits_threads,
            questions,
        };
        let task = tokio::spawn(async move {
            if let Ok(Err(error)) = timeout(LOOKUP_TIMEOUT, lookup.run()).await {
                tracing::warn!(%error, "unread counts are left as Synapse gave them");
                lookup.suppression.count_decision("lookup_failed");
            }
            drop(turn);
        });
        if timeout_at(sync.deadline, task).await.is_err() {
            self.count_decision("counts_late");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_gives_its_newest_position() {
        let positions = ["s72_5_0_1", "m12~1.15~2.14_5_0", "t1-2_3", ""].map(stream_position);
        assert_eq!(positions, [Some(72), Some(15), None, None]);
    }
}
