//! A user's `/notifications`, read from the newest and only as far as is needed.

use std::sync::Arc;

use ruma_common::{OwnedRoomId, RoomId};

use super::values::{Count, Counts, Thread};
use crate::{
    homeserver::Credentials,
    json::{Json, Malformed},
    matrix::Result,
    suppression::Suppression,
};

const MAX_PAGE: usize = 500;
/// How far back one sync looks.
const MAX_READ: usize = 1000;
/// For each sync: lookups of the thread that an edited event is in.
const MAX_PARENT_LOOKUPS: usize = 20;

/// One event that has notified the user.
#[derive(Clone, Debug)]
pub struct Notification {
    pub room: OwnedRoomId,
    pub event: String,
    /// When Synapse received the event.
    pub received_at: i64,
    pub is_highlight: bool,
    pub is_spam: bool,
    /// `None` where it is not known which thread Synapse counts it in.
    pub thread: Option<Thread>,
}

impl Notification {
    /// What it adds to an unread count.
    pub fn count(&self) -> Count {
        Count {
            all: 1,
            highlights: self.is_highlight.into(),
        }
    }
}

/// The spam among a room's unread notifications.
pub struct Unread {
    pub spam: Counts,
    /// Whether the list has accounted for all that is unread.
    pub is_explained: bool,
}

/// A receipt cuts the oldest notifications off a thread, so a count of n stands for that thread's n
/// newest. `counts` must have every thread apart.
pub fn find_unread<'a>(
    counts: &Counts,
    newest_first: impl Iterator<Item = &'a Notification>,
) -> Unread {
    let (mut taken, mut spam) = (Counts::default(), Counts::default());
    for notification in newest_first {
        // One whose thread is unknown takes a place in each, so that no older spam can take it.
        let threads = counts
            .threads()
            .filter(|thread| notification.thread.as_ref().is_none_or(|it| it == *thread));
        for thread in threads {
            let (limit, used) = (counts.get(thread), taken.get(thread));
            // Synapse keeps read highlights long after it has dropped the rest, so each has its own places.
            let has_place = if notification.is_highlight {
                used.highlights < limit.highlights.min(limit.all)
            } else {
                used.all - used.highlights < limit.all.saturating_sub(limit.highlights)
            };
            if !has_place {
                continue;
            }
            taken.add(thread.clone(), notification.count());
            if notification.is_spam && notification.thread.is_some() {
                spam.add(thread.clone(), notification.count());
            }
        }
    }
    Unread {
        spam,
        is_explained: taken.total().all >= counts.total().all,
    }
}

enum Relation {
    Known(Thread),
    /// An edit or a reaction is counted in the thread of the event that it points at.
    SameAs(String),
}

fn relation(event: Json) -> Relation {
    let relates_to = event.path(&["content", "m.relates_to"]);
    let field = |key| relates_to?.text(key);
    match (field("rel_type"), field("event_id")) {
        (Some(kind), Some(root)) if kind == "m.thread" => {
            Relation::Known(Some(root.into_owned()).filter(|root| root != "main"))
        }
        (Some(_), Some(parent)) => Relation::SameAs(parent.into()),
        _ => Relation::Known(None),
    }
}

fn is_highlight(action: Json) -> bool {
    action
        .text("set_tweak")
        .is_some_and(|tweak| tweak == "highlight")
        && action
            .get("value")
            .is_none_or(|value| value.bytes() == b"true")
}

/// The user's notifications in all rooms, up to a place in Synapse's stream.
pub struct Listing<'a> {
    suppression: &'a Arc<Suppression>,
    user: &'a str,
    credentials: &'a Credentials,
    pub entries: Vec<Notification>,
    /// The entries still to be read lie before this position. `None` is the newest of all.
    before: Option<u64>,
    is_exhausted: bool,
    parent_lookups: usize,
}

impl<'a> Listing<'a> {
    /// Leaves out what has come after `position`, which a sync's counts do not include.
    pub fn new(
        suppression: &'a Arc<Suppression>,
        user: &'a str,
        credentials: &'a Credentials,
        position: Option<u64>,
    ) -> Self {
        let before = position.map(|position| position.saturating_add(1));
        Self {
            suppression,
            user,
            credentials,
            entries: Vec::new(),
            before,
            is_exhausted: false,
            parent_lookups: 0,
        }
    }

    /// One room's entries among those read so far, newest first.
    pub fn in_room(&self, room: &RoomId) -> impl Iterator<Item = &Notification> {
        self.entries.iter().filter(move |entry| entry.room == room)
    }

    /// Whether every notification after this position has been read.
    pub fn reaches(&self, position: u64) -> bool {
        self.is_exhausted
            || self
                .before
                .is_some_and(|before| before <= position.saturating_add(1))
    }

    /// The ID of the newest notification at or before this position.
    pub async fn newest_up_to(&self, position: u64) -> Result<Option<String>> {
        let (homeserver, from) = (
            &self.suppression.context.homeserver,
            position.saturating_add(1).to_string(),
        );
        let page = homeserver
            .notifications(self.credentials, Some(&from), 1)
            .await?;
        let newest = Json::parse(&page)?
            .get("notifications")
            .and_then(|list| list.items().next());
        Ok(newest
            .and_then(|item| item.get("event")?.text("event_id"))
            .map(Into::into))
    }

    /// Reads at least `wanted` more, and returns `false` if no more can be read.
    pub async fn read_more(&mut self, wanted: usize) -> Result<bool> {
        if self.is_exhausted || self.entries.len() >= MAX_READ {
            return Ok(false);
        }
        let limit = wanted.max(2 * self.entries.len()).clamp(1, MAX_PAGE);
        let (homeserver, from) = (
            &self.suppression.context.homeserver,
            self.before.map(|it| it.to_string()),
        );
        let page = homeserver
            .notifications(self.credentials, from.as_deref(), limit)
            .await?;
        let [items, next] = Json::parse(&page)?.pick(["notifications", "next_token"]);
        let items: Vec<_> = items.into_iter().flat_map(Json::items).collect();
        self.before = next.and_then(|next| next.as_str()?.parse().ok());
        self.is_exhausted = items.len() < limit || self.before.is_none();
        for item in items {
            let notification = self.read(item).await?;
            self.entries.push(notification);
        }
        Ok(true)
    }

    async fn read(&mut self, item: Json<'_>) -> Result<Notification> {
        let [room, event, actions, time] = item.pick(["room_id", "event", "actions", "ts"]);
        let room = room
            .and_then(|room| RoomId::parse(room.as_str()?).ok())
            .ok_or(Malformed)?;
        let event = event.ok_or(Malformed)?;
        let (mut is_spam, mut thread) = (false, None);
        if self.suppression.has_spam_in(room.as_str()) {
            let verdict = self.suppression.verdict_on(&room, event).await;
            is_spam = verdict.is_some_and(|verdict| verdict.silences(self.user));
            thread = match relation(event) {
                Relation::Known(thread) => Some(thread),
                Relation::SameAs(parent) => self.thread_of(&room, parent).await?,
            };
        }
        Ok(Notification {
            room,
            event: event.text("event_id").unwrap_or_default().into(),
            received_at: time.and_then(Json::decode).unwrap_or(0),
            is_highlight: actions.into_iter().flat_map(Json::items).any(is_highlight),
            is_spam,
            thread,
        })
    }

    /// The thread that an event is in, if that can be told.
    async fn thread_of(&mut self, room: &RoomId, event: String) -> Result<Option<Thread>> {
        let (threads, key) = (
            &self.suppression.syncs.threads,
            crate::matrix::digest([room.as_str(), &event]),
        );
        if let Some(thread) = threads.get(&key) {
            return Ok(Some(thread));
        }
        if self.parent_lookups >= MAX_PARENT_LOOKUPS {
            return Ok(None);
        }
        self.parent_lookups += 1;
        let homeserver = &self.suppression.context.homeserver;
        let Some(reply) = homeserver
            .visible_event(self.credentials, room, &event)
            .await?
        else {
            return Ok(None);
        };
        let parent = Json::parse(&reply)?;
        // A redaction takes the relation away.
        let is_redacted = parent.path(&["unsigned", "redacted_because"]).is_some();
        match relation(parent) {
            Relation::Known(thread)
                if !is_redacted && thread.as_ref().is_none_or(|root| root.len() < 256) =>
            {
                threads.insert(key, thread.clone());
                Ok(Some(thread))
            }
            _ => Ok(None),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `s` is spam and `r` is real, a capital is a highlight, and `t` or `?` give the thread.
    fn notification(code: &str) -> Notification {
        Notification {
            room: "!r".parse().unwrap(),
            event: String::new(),
            received_at: 0,
            is_highlight: code.starts_with(char::is_uppercase),
            is_spam: code.starts_with(['s', 'S']),
            thread: (!code.ends_with('?')).then(|| code.ends_with('t').then(|| "$root".into())),
        }
    }

    #[test]
    fn spam_is_hidden_only_where_it_is_certainly_unread() {
        for (newest_first, main, thread, expected) in [
            ("s r s", [2, 0], [0, 0], [1, 0]),
            ("St R", [1, 1], [0, 0], [0, 0]),
            ("St R S", [2, 2], [1, 1], [2, 2]),
            // Old real ones that Synapse still counts and no longer lists.
            ("S", [3, 0], [0, 0], [0, 0]),
            ("r? s", [1, 0], [0, 0], [0, 0]),
            ("s? r", [1, 0], [0, 0], [0, 0]),
        ] {
            let threads = [(None, main), (Some("$root".into()), thread)];
            let counts = threads
                .into_iter()
                .map(|(key, [all, highlights])| (key, Count { all, highlights }));
            let list: Vec<_> = newest_first.split(' ').map(notification).collect();
            let spam = find_unread(&counts.collect(), list.iter()).spam.total();
            assert_eq!([spam.all, spam.highlights], expected, "{newest_first}");
        }
    }
}
