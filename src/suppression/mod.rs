//! Notification suppression (MSC4184): keeps spam from ringing phones and from counting as unread.
//!
//! An event is judged once, as it passes on its way in. If a detector fires, the outcome is stored
//! as the event's *verdict*: whether it is spam, and for whom. Everything that a user is then shown
//! or sent goes by that verdict. To follow the work, start at `feature`, and then read:
//!
//! - for an event coming in: `ingress`, `candidate`, `detect`, `judge` and `verdict`;
//! - for an invite coming in: `invite_ingress` and `invites`;
//! - for a reply going out: `markers`, `sync_edits`, `counts` and `push_rule`;
//! - for a push: `pushers`, `relay` and `deferred_push`;
//! - for a moderator: `review`, `senders` and `waves`.
//!
//! Three more terms recur:
//!
//! - A *window* is the last minute of events from one sender or in one room. See `windows`.
//! - A *hold* says that a suspect event's verdict is still to come. It makes syncs and pushes wait,
//!   and never keeps the event from Synapse. See `holds`.
//! - A *marker* is the field in `unsigned` that tells a client not to notify. See `markers`.
//!
//! Suppression never refuses an event, and no request waits for it longer than
//! `suppression.max_delay_ms`. What takes longer goes on in the background, and meanwhile the event
//! notifies. Only its push waits.

mod candidate;
mod counts;
mod deferred_push;
mod detect;
mod doctor;
mod evidence;
mod feature;
mod fingerprint;
mod history;
mod holds;
mod ingress;
mod invite_ingress;
mod invites;
mod judge;
mod link_text;
mod markers;
mod member_names;
mod members;
mod mentions;
mod new_event;
mod newcomers;
mod notifying_state;
#[cfg(test)]
mod ordinary_day;
mod power_levels;
mod push_rule;
mod pushers;
mod relay;
mod repeats;
mod reply;
mod review;
mod room_changes;
mod rule_delivery;
mod seal;
mod senders;
mod settings;
mod shown_events;
mod spared;
mod state;
mod sync_edits;
mod sync_filter;
mod sync_history;
mod unsearched_texts;
mod verdict;
mod verdicts;
mod waiting_callers;
mod waves;
mod windows;

use std::sync::Arc;

use tokio::time::{Instant, timeout_at};

pub use detect::Reason;
pub use history::HourTotals;
pub use pushers::Move;
use relay::NOTIFY_PATH;
pub use review::{EventQuery, SilencedEvent};
pub use senders::{SenderEntry, Standing};
pub use settings::Settings;

use crate::{
    context::Context,
    homeserver::{Credentials, Identity},
    store::Mirror,
};

/// The feature. Most files in this folder add the methods for their own part to it.
pub struct Suppression {
    context: Arc<Context>,
    verdicts: verdicts::Verdicts,
    senders: Arc<senders::Senders>,
    /// The users who have switched the push rule off.
    rule_off_for: Arc<Mirror<()>>,
    judging: state::Judging,
    invites: invites::Invites,
    rooms: state::RoomState,
    syncs: state::SyncState,
    pushes: state::PushState,
}

impl Suppression {
    fn with_empty_caches(context: &Arc<Context>) -> Self {
        Self {
            context: context.clone(),
            verdicts: verdicts::Verdicts::new(&context.store),
            senders: senders::Senders::new(context),
            rule_off_for: context.store.mirror("push_rule_off"),
            judging: state::Judging::new(context),
            invites: invites::Invites::new(context),
            rooms: state::RoomState::new(context),
            syncs: state::SyncState::new(context),
            pushes: state::PushState::new(context),
        }
    }

    /// The settings in force.
    pub fn settings(&self) -> Arc<Settings> {
        self.context.settings()
    }

    /// Whether spam is silenced, and not only observed.
    pub fn is_enforcing(&self) -> bool {
        self.settings().is_enforcing()
    }

    /// Whether any event in this room is suppressed.
    pub fn has_spam_in(&self, room: &str) -> bool {
        self.verdicts.spam_in(room).is_some()
    }

    /// The caller, if Synapse names them in time. A slow lookup goes on, for their next request.
    async fn identify_before(
        &self,
        deadline: Instant,
        credentials: &Credentials,
    ) -> Option<Arc<Identity>> {
        let (context, credentials) = (self.context.clone(), credentials.clone());
        let lookup = tokio::spawn(async move { context.homeserver.identify(&credentials).await });
        timeout_at(deadline, lookup).await.ok()?.ok()?.ok()
    }

    /// Counts one decision in the metrics.
    fn count_decision(&self, decision: &'static str) {
        self.context.metrics.decision("suppression", decision);
    }
}
