//! Texts that have not been searched for members' names, because their room's members were unknown.
//!
//! A short text is no reason to read a room's members. It is kept for the length of the window, and
//! searched only if its sender's texts could together name too many.

use std::{collections::BTreeSet, time::Duration};

use bytes::Bytes;
use foldhash::HashSet;
use futures_util::future::join_all;
use moka::{policy::EvictionPolicy, sync::Cache};
use tokio::time::timeout;

use super::{
    Suppression,
    detect::over,
    evidence::latest_rooms,
    mentions,
    windows::{EarlierEvent, Include, PendingEvent},
};
use crate::json::Json;

const MAX_BYTES: u64 = 32 << 20;
/// What an entry takes beside its content.
const ENTRY_BYTES: usize = 200;
const LIFETIME: Duration = Duration::from_secs(120);

/// The texts, by their event's number in the windows.
pub struct UnsearchedTexts(Cache<u64, Bytes>);

impl Default for UnsearchedTexts {
    fn default() -> Self {
        let cache = Cache::builder()
            .max_capacity(MAX_BYTES)
            .eviction_policy(EvictionPolicy::lru())
            .time_to_live(LIFETIME)
            .weigher(|_, content: &Bytes| (content.len() + ENTRY_BYTES) as u32);
        Self(cache.build())
    }
}

impl UnsearchedTexts {
    /// Keeps an event's content.
    pub fn keep(&self, event: &PendingEvent, content: &[u8]) {
        self.0.insert(event.number, Bytes::copy_from_slice(content));
    }

    /// Forgets the text of an event that has now been searched, or that Synapse has refused.
    pub fn forget(&self, event: &PendingEvent) {
        self.0.invalidate(&event.number);
    }
}

impl Suppression {
    /// Whether the sender's unsearched texts could take this event past the limit for a minute.
    pub(super) fn could_spread_names(&self, event: &PendingEvent) -> bool {
        let earlier = event.mentioning(Include::Pending);
        let summaries = || earlier.iter().map(|it| &it.summary).chain([&event.summary]);
        let unsearched: usize = summaries().map(|it| it.unsearched_names).sum();
        if unsearched == 0 {
            return false;
        }
        let known = HashSet::from_iter(summaries().flat_map(|it| &it.mentioned));
        over(
            self.settings().max_mentions_per_minute,
            known.len() + unsearched,
        )
    }

    /// Reads the members of this event's room and of those in which its sender has unsearched
    /// texts, and searches the earlier texts. Those in a room that is too slow stay unsearched.
    pub(super) async fn search_earlier_texts(&self, event: &PendingEvent) {
        let mut earlier = event.mentioning(Include::Pending);
        earlier.retain(|other| other.summary.unsearched_names > 0);
        let mut rooms = latest_rooms(earlier.iter());
        if event.summary.unsearched_names > 0 {
            rooms.push(event.summary.room.clone());
        }
        let reads: Vec<_> = rooms
            .iter()
            .map(|room| self.rooms.members.wait_for(room))
            .collect();
        let _ = timeout(self.other_rooms_timeout(), join_all(reads)).await;
        for other in &earlier {
            if let Some(mentioned) = self.mentioned_by(other) {
                self.judging.windows.set_mentioned(other, &mentioned);
                self.judging.unsearched_texts.0.invalidate(&other.number);
            }
        }
    }

    fn mentioned_by(&self, event: &EarlierEvent) -> Option<BTreeSet<String>> {
        let content = self.judging.unsearched_texts.0.get(&event.number)?;
        let members = self.rooms.members.known(&event.summary.room)?;
        let content = Json::parse(&content).ok()?;
        Some(mentions::all(content, Some(&members.names.read())).users)
    }
}
