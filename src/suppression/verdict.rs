//! One verdict for each event, reached once and then read by every route, device and replica.

use std::{sync::Arc, time::Duration};

use foldhash::HashMap;
use parking_lot::RwLock;
use ruma_common::{OwnedRoomId, RoomId};
use serde::{Deserialize, Serialize};

use super::{
    Suppression,
    detect::{Reason, Tally, detect},
    mentions,
};
use crate::{
    config::Mode,
    json::Json,
    matrix::{DAY_MS, Result, now_ms},
    store::{Mirror, Store},
};

const KEPT_MS: i64 = 30 * DAY_MS;
const MAX_VERDICTS: usize = 250_000;
/// Power levels are read at most this long before a verdict.
const POWER_AGE: Duration = Duration::from_secs(2);

/// Kept only for an event on which a detector fired.
#[derive(Clone, Serialize, Deserialize)]
pub struct Verdict {
    room: OwnedRoomId,
    at: i64,
    /// `None` if it was let through all the same.
    reason: Option<Reason>,
    /// Fixed with the verdict, so that a later change of power or settings cannot split it.
    spared: Vec<String>,
}

impl Verdict {
    pub fn silences(&self, user: &str) -> bool {
        self.reason.is_some() && self.spared.iter().all(|spared| spared != user)
    }
}

/// For each room: its number of verdicts, and the time of the latest.
type Index = RwLock<HashMap<OwnedRoomId, (usize, i64)>>;

pub struct Verdicts {
    by_event: Arc<Mirror<Verdict>>,
    by_room: Arc<Index>,
    pruning: tokio::sync::Mutex<()>,
}

impl Verdicts {
    pub fn new(store: &Store) -> Self {
        let by_room = Arc::<Index>::default();
        let index = by_room.clone();
        let by_event = store.observed_mirror("verdict", move |_, old: Option<&Arc<Verdict>>, new| {
            let mut index = index.write();
            if let Some(new) = new {
                let (count, latest) = index.entry(new.room.clone()).or_default();
                (*count, *latest) = (*count + 1, new.at.max(*latest));
            }
            if let Some(old) = old
                && let Some((count, _)) = index.get_mut(&old.room)
            {
                *count -= 1;
                if *count == 0 {
                    index.remove(&old.room);
                }
            }
        });
        Self { by_event, by_room, pruning: tokio::sync::Mutex::default() }
    }

    pub fn len(&self) -> usize {
        self.by_event.len()
    }

    pub fn get(&self, event: &str) -> Option<Arc<Verdict>> {
        self.by_event.get(event)
    }

    pub fn latest_in(&self, room: &str) -> Option<i64> {
        self.by_room.read().get(room).map(|(_, latest)| *latest)
    }

    /// Leaves a fifth of the room free.
    pub async fn prune(&self) -> Result<()> {
        match self.pruning.try_lock() {
            Ok(_pruning) => self.by_event.prune(KEPT_MS, (MAX_VERDICTS / 5 * 4) as i64).await,
            Err(_) => Ok(()),
        }
    }

    async fn settle(&self, event: &str, verdict: Verdict) -> Option<Arc<Verdict>> {
        if self.len() >= MAX_VERDICTS && self.prune().await.is_err() {
            return None;
        }
        match self.by_event.settle(event, verdict.clone()).await {
            Ok(standing) => Some(standing),
            Err(error) => {
                tracing::warn!(%error, "a verdict holds in this process only");
                self.get(event).or_else(|| self.by_event.assume(event, Some(verdict)))
            }
        }
    }
}

impl Suppression {
    /// Reaches the verdict on an event for which a detector fired.
    pub(super) async fn pronounce(
        &self,
        room: &RoomId,
        event: &str,
        sender: &str,
        reason: Reason,
    ) -> Option<Arc<Verdict>> {
        let config = self.context.config().clone();
        let settings = &config.suppression;
        self.decided(reason.name());
        if settings.mode == Mode::Observe {
            tracing::info!(room = room.as_str(), event, sender, reason = reason.name(), "would suppress");
            return None;
        }
        let mut verdict = Verdict { room: room.to_owned(), at: now_ms(), reason: None, spared: Vec::new() };
        if settings.allow_one_per_minute && self.let_through.entry_by_ref(room).or_insert(()).is_fresh() {
            self.decided("let_through");
        } else if let Some(suppressing) = self.suppressing(room, sender, reason).await {
            verdict = suppressing;
        }
        tracing::debug!(
            room = room.as_str(),
            event,
            sender,
            reason = verdict.reason.map(Reason::name),
            "verdict"
        );
        self.verdicts.settle(event, verdict).await
    }

    /// A verdict that suppresses, unless it cannot be known who must be spared.
    async fn suppressing(&self, room: &RoomId, sender: &str, reason: Reason) -> Option<Verdict> {
        let config = self.context.config().clone();
        let listed = config.suppression.never_suppress_for.iter().map(ToString::to_string);
        let mut spared: Vec<_> = listed.chain([sender.to_owned()]).collect();
        if config.suppression.spare_moderators {
            let lookups = tokio::try_join!(
                self.roster(room, Some(POWER_AGE)),
                self.context.homeserver.service_account()
            );
            let failed = |error: &_| {
                tracing::warn!(room = room.as_str(), %error, "an event notifies because its room could not be read");
                self.decided("lookup_failed");
            };
            let (roster, service) = lookups.inspect_err(failed).ok()?;
            spared.extend(
                roster
                    .joined
                    .iter()
                    .filter(|user| service.shares_server_with(user) && roster.power.can_ban(user))
                    .cloned(),
            );
        }
        Some(Verdict { room: room.to_owned(), at: now_ms(), reason: Some(reason), spared })
    }

    /// The verdict on an event that Synapse has shown.
    ///
    /// One that never crossed the proxy is judged now, by what it says itself. Where a filter has
    /// removed its ID, nothing can be looked up or kept.
    pub(super) async fn verdict_on(&self, room: &RoomId, event: Json<'_>) -> Option<Arc<Verdict>> {
        let [id, sender, content, state_key] = event.pick(["event_id", "sender", "content", "state_key"]);
        let (id, sender) = (id.and_then(Json::as_str), sender.and_then(Json::as_str).unwrap_or_default());
        if let Some(id) = &id {
            if self.verdicts.get(id).is_none() && !self.judged.contains_key(&**id) {
                self.holds.wait(id).await;
                self.holds.wait(&sender).await;
            }
            if let Some(verdict) = self.verdicts.get(id) {
                return Some(verdict);
            }
        }
        let mentions = content.map_or(0, |content| mentions::listed(content).len());
        let reason = detect(&self.context.config().suppression, &sender, mentions, Tally::default())?;
        if (self.is_exempt)(room) || state_key.is_some() && mentions == 0 {
            return None;
        }
        match id {
            Some(id) => self.pronounce(room, &id, &sender, reason).await,
            None => self.suppressing(room, &sender, reason).await.map(Arc::new),
        }
    }
}
