//! Each user's unread notifications in rooms that have verdicts, read from Synapse and kept so
//! that the next sync needs only what is new.

use std::{sync::Arc, time::Duration};

use ruma_common::{OwnedRoomId, RoomId};

use super::{
    Suppression,
    counts::{Counts, unread},
};
use crate::{
    homeserver::{Credentials, Identity},
    json::Json,
    matrix::{MINUTE_MS, Result, now_ms},
};

const FIRST_PAGE: usize = 20;
const PAGE: usize = 500;
/// How far back in a user's notifications one sync looks.
const MAX_READ: usize = 5000;
/// Over all users.
const MAX_KEPT: u64 = 1_000_000;
/// For each sync: lookups of the thread that an edited event is in.
const MAX_PARENT_LOOKUPS: usize = 20;

#[derive(Clone, Debug)]
pub struct Notification {
    pub event: Box<str>,
    pub highlight: bool,
    thread: Option<String>,
    suppressed: bool,
}

impl Notification {
    pub fn counted_under(&self, counts: &Counts) -> Option<String> {
        self.thread.clone().filter(|_| counts.len() > 1)
    }

    #[cfg(test)]
    pub fn example(name: &str) -> Self {
        Self {
            event: name.into(),
            highlight: name != name.to_lowercase(),
            thread: (name == "t").then(|| "$root".into()),
            suppressed: false,
        }
    }
}

/// One user's standing in one room.
#[derive(Default)]
struct Ledger {
    /// The user's newest notification in any room when this was made.
    head: Option<Box<str>>,
    total: usize,
    unread: Vec<Notification>,
    /// Suppressed ones that Synapse still counts and no longer lists, as after a redaction.
    unlisted: Vec<Notification>,
    made_at: i64,
}

impl Ledger {
    fn suppressed(&self) -> impl Iterator<Item = &Notification> {
        self.unread.iter().filter(|it| it.suppressed).chain(&self.unlisted)
    }
}

pub struct Ledgers(moka::sync::Cache<(String, OwnedRoomId), Arc<Ledger>>);

impl Default for Ledgers {
    fn default() -> Self {
        let builder = moka::sync::Cache::builder()
            .max_capacity(MAX_KEPT)
            .time_to_idle(Duration::from_secs(30 * 86_400));
        Self(
            builder
                .weigher(|_, ledger: &Arc<Ledger>| (4 + ledger.unread.len() + ledger.unlisted.len()) as u32)
                .build(),
        )
    }
}

/// The user's notifications in all rooms, from the newest, read as far as is needed.
struct Listing<'a> {
    suppression: &'a Suppression,
    caller: &'a Identity,
    credentials: &'a Credentials,
    entries: Vec<(OwnedRoomId, Notification)>,
    next: Option<String>,
    is_complete: bool,
    parent_lookups: usize,
}

impl Listing<'_> {
    /// Reads another page. `false` if there is none.
    async fn extend(&mut self, wanted: usize) -> Result<bool> {
        if self.is_complete || self.entries.len() >= MAX_READ {
            return Ok(false);
        }
        let limit = wanted.max(2 * self.entries.len()).clamp(FIRST_PAGE, PAGE);
        let page = self
            .suppression
            .context
            .homeserver
            .notifications(self.credentials, self.next.as_deref(), limit)
            .await?;
        let page = Json::parse(&page)?;
        let items: Vec<_> = page.get("notifications").into_iter().flat_map(Json::items).collect();
        self.next = page.text("next_token").map(Into::into);
        self.is_complete = items.len() < limit || self.next.is_none();
        for item in items {
            let room = item
                .text("room_id")
                .and_then(|room| RoomId::parse(room).ok())
                .ok_or(crate::json::Malformed)?;
            let notification = self.read(&room, item).await?;
            self.entries.push((room, notification));
        }
        Ok(true)
    }

    async fn read(&mut self, room: &RoomId, item: Json<'_>) -> Result<Notification> {
        let event = item.get("event").ok_or(crate::json::Malformed)?;
        let is_highlight = |action: Json| {
            action.text("set_tweak").is_some_and(|it| it == "highlight")
                && action.get("value").is_none_or(|it| it.bytes() == b"true")
        };
        let has_verdicts = self.suppression.concerns_room(room.as_str());
        let verdict = if has_verdicts { self.suppression.verdict_on(room, event).await } else { None };
        let suppressed = verdict.is_some_and(|verdict| verdict.silences(self.caller.user()));
        let thread = match relation(event) {
            Some((true, root)) => Some(root),
            // An edit is counted in the thread of the event that it edits.
            Some((false, parent)) if has_verdicts && self.parent_lookups < MAX_PARENT_LOOKUPS => {
                self.parent_lookups += 1;
                let parent = self
                    .suppression
                    .context
                    .homeserver
                    .visible_event(self.credentials, room, &parent)
                    .await?;
                parent
                    .and_then(|parent| relation(Json::parse(&parent).ok()?))
                    .filter(|(is_thread, _)| *is_thread)
                    .map(|(_, root)| root)
            }
            _ => None,
        };
        let highlight = item.get("actions").into_iter().flat_map(Json::items).any(is_highlight);
        Ok(Notification {
            event: event.text("event_id").unwrap_or_default().into(),
            highlight,
            thread,
            suppressed,
        })
    }

    fn in_room(&self, room: &RoomId, until: usize) -> Vec<Notification> {
        self.entries[..until]
            .iter()
            .filter(|(id, _)| id == room)
            .map(|(_, notification)| notification.clone())
            .collect()
    }

    /// The room's notifications, as many as `counts` stand for.
    async fn of_room(
        &mut self,
        room: &RoomId,
        counts: &Counts,
        total: usize,
        earlier: &Ledger,
    ) -> Result<Vec<Notification>> {
        let mut wanted = if earlier.head.is_some() { FIRST_PAGE } else { total };
        loop {
            // If the count has grown by just what is new, nothing older has been read or redacted.
            if let Some(head) =
                self.entries.iter().position(|(_, it)| Some(&it.event) == earlier.head.as_ref())
            {
                let new = self.in_room(room, head);
                if earlier.total + new.len() == total {
                    return Ok([new, earlier.unread.clone()].concat());
                }
                wanted = total;
            }
            let listed = self.in_room(room, self.entries.len());
            if unread(counts, &listed).len() >= total || !self.extend(wanted).await? {
                return Ok(listed);
            }
        }
    }
}

/// Whether an event's relation is to a thread, and the event that it points at.
fn relation(event: Json) -> Option<(bool, String)> {
    let relation = event.path(&["content", "m.relates_to"])?;
    Some((relation.text("rel_type")? == "m.thread", relation.text("event_id")?.into()))
}

impl Suppression {
    /// For each room, how much of its counts is suppressed. The flag says that the reply itself
    /// has a suppressed event of that room.
    pub(super) async fn hidden_counts(
        &self,
        caller: &Identity,
        credentials: &Credentials,
        rooms: &[(&RoomId, Counts, bool)],
    ) -> Result<Vec<Counts>> {
        let mut listing = Listing {
            suppression: self,
            caller,
            credentials,
            entries: vec![],
            next: None,
            is_complete: false,
            parent_lookups: 0,
        };
        let mut all_hidden = Vec::new();
        for (room, counts, has_mark) in rooms {
            let key = (caller.user().to_owned(), (*room).to_owned());
            let total = counts.values().map(|count| count.all).sum();
            let mut ledger = self.ledgers.0.get(&key).unwrap_or_default();
            // Synapse can count a federated event some time after its verdict.
            let is_past_verdicts = self
                .verdicts
                .latest_in(room.as_str())
                .is_none_or(|latest| latest + MINUTE_MS < ledger.made_at);
            if *has_mark || !is_past_verdicts || ledger.suppressed().next().is_some() {
                let listed = if total == 0 {
                    Vec::new()
                } else {
                    listing.of_room(room, counts, total, &ledger).await?
                };
                let unread: Vec<_> = unread(counts, &listed).into_iter().cloned().collect();
                let still_listed: foldhash::HashSet<_> = listed.iter().map(|it| &it.event).collect();
                let gone = ledger.suppressed().filter(|it| !still_listed.contains(&it.event));
                let unlisted = gone
                    .take(total - unread.len())
                    .map(|it| Notification { highlight: false, ..it.clone() })
                    .collect();
                let head =
                    listing.entries.first().map(|(_, newest)| newest.event.clone()).filter(|_| total > 0);
                ledger = Arc::new(Ledger { head, total, unread, unlisted, made_at: now_ms() });
                self.ledgers.0.insert(key, ledger.clone());
            }
            let mut hidden = Counts::new();
            for notification in ledger.suppressed() {
                let count = hidden.entry(notification.counted_under(counts)).or_default();
                count.all += 1;
                count.highlights += usize::from(notification.highlight);
            }
            all_hidden.push(hidden);
        }
        Ok(all_hidden)
    }
}
