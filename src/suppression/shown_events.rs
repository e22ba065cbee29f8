//! Finds the verdict on an event that Synapse shows in a reply or a push.
//!
//! An event that never crossed the proxy is judged now, by its `m.mentions` and its sender alone.

use std::{borrow::Cow, sync::Arc};

use ruma_common::RoomId;

use super::{
    Suppression,
    detect::RecentCounts,
    evidence::Evidence,
    mentions::{self, Mentions},
    notifying_state,
    verdict::Verdict,
    windows::EventSummary,
};
use crate::{json::Json, matrix::now_ms};

impl Suppression {
    /// The event's verdict, if it has or needs one. This waits for as long as the verdict takes, so
    /// a request must put a deadline on it. The judging then goes on without the request.
    pub(super) async fn verdict_on(
        self: &Arc<Self>,
        room: &RoomId,
        event: Json<'_>,
    ) -> Option<Arc<Verdict>> {
        let [id, sender] = event
            .pick(["event_id", "sender"])
            .map(|value| value.and_then(Json::as_str));
        let sender = sender.unwrap_or_default();
        let Some(id) = id else {
            // A filter has removed the ID, so nothing can be looked up or kept.
            let evidence = self.evidence_in(room, &sender, event)?;
            return Some(Arc::new(Box::pin(self.verdict_from(&evidence)).await));
        };
        if !self.is_decided(&id) {
            self.judging.holds.wait(&sender).await;
            self.judging.holds.wait(&id).await;
        }
        if self.verdicts.get(&id).is_none()
            && let Some(evidence) = self.evidence_in(room, &sender, event)
        {
            self.judge_in_background(&id, evidence);
            self.judging.holds.wait(&id).await;
        }
        self.verdicts.get(&id)
    }

    /// Whether this replica knows that no verdict on the event is still to come.
    pub(super) fn is_decided(&self, event: &str) -> bool {
        self.verdicts.get(event).is_some() || self.judging.judged.contains_key(event)
    }

    /// The evidence that the event alone gives, without its sender's last minute. It is `None`
    /// unless a detector fires on that.
    fn evidence_in(&self, room: &RoomId, sender: &str, event: Json) -> Option<Evidence> {
        let [content, state_key, unsigned] = event.pick(["content", "state_key", "unsigned"]);
        let mentioned = content.map(mentions::listed).unwrap_or_default();
        self.first_reason(sender, mentioned.len(), RecentCounts::default())?;
        let event_type = event.text("type").unwrap_or_default();
        let can_notify = |content| notifying_state::can_notify(&event_type, content);
        if self.context.room_roles.is_official(room)
            || state_key.is_some() && !content.is_some_and(can_notify)
        {
            return None;
        }
        let age: i64 = unsigned
            .and_then(|unsigned| unsigned.get("age")?.decode())
            .unwrap_or(0);
        let summary = EventSummary {
            sender: sender.to_owned(),
            room: room.to_owned(),
            counts_as_traffic: false,
            fingerprint: None,
            mentioned: Vec::new(),
            has_room_mention: false,
            link_text: None,
            unsearched_names: 0,
        };
        Some(Evidence {
            summary: Arc::new(summary),
            arrived_at: now_ms() - age.clamp(0, now_ms()),
            mentions: Mentions {
                count: mentioned.len(),
                users: mentioned.into_iter().map(Cow::into_owned).collect(),
            },
            recent: RecentCounts::default(),
            copies: Vec::new(),
            mentioning: Vec::new(),
            room_mentions: Vec::new(),
            link_copies: Vec::new(),
        })
    }

    /// With too many such tasks waiting, the event is left for the next time that it is shown.
    fn judge_in_background(self: &Arc<Self>, id: &str, evidence: Evidence) {
        let Ok(queue_permit) = self
            .judging
            .late_verdicts_waiting
            .clone()
            .try_acquire_owned()
        else {
            return;
        };
        let (suppression, id) = (self.clone(), id.to_owned());
        let hold = self.judging.holds.place(vec![id.clone()]);
        tokio::spawn(async move {
            let _turn = suppression.judging.late_verdicts_running.acquire().await;
            suppression.judge(&id, &evidence).await;
            drop((hold, queue_permit));
        });
    }
}
