//! What one feature needs to know about a sender from the others. No feature imports another, so
//! those that know register here, and those that need to know ask here.

use std::sync::{Arc, OnceLock};

use ruma_common::OwnedUserId;
use serde::{Deserialize, Serialize};

use crate::rewrite::UnlistedUsers;

/// More than there are features.
const MAX_SOURCES: usize = 8;

/// The moderators, notice staff and notice senders whom the configuration names. Any feature gets
/// them from `Context::settings`.
#[derive(Debug)]
pub struct NamedStaff(pub Vec<OwnedUserId>);

/// The entry of a list that names a sender. Verdicts store it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listing {
    /// A policy list's room, a setting, or the stored list.
    pub list: String,
    /// The ID, glob or hash that matches.
    pub rule: String,
}

/// What a feature knows about senders. Each answer comes from memory. Whenever an answer may have
/// changed, other than by a reload, the feature calls `SenderRules::note_change`.
pub trait KnowsSenders: Send + Sync {
    /// Whether `ban_on` can find anything at present.
    fn has_bans(&self) -> bool {
        false
    }

    /// The ban on this user or on their server.
    fn ban_on(&self, _user: &str) -> Option<Listing> {
        None
    }

    /// Whether this server's staff have said that the user sends no spam.
    fn is_trusted(&self, _user: &str) -> bool {
        false
    }
}

/// The answers of all features together.
#[derive(Default)]
pub struct SenderRules {
    /// The slots are filled from the front, and reading them takes neither a lock nor a write.
    sources: [OnceLock<Arc<dyn KnowsSenders>>; MAX_SOURCES],
    unlisted: UnlistedUsers,
}

impl SenderRules {
    /// Adds a feature that knows about senders. It calls this when it is made.
    pub fn register(&self, source: Arc<dyn KnowsSenders>) {
        let mut slots = self.sources.iter();
        let is_added = slots.any(|slot| slot.set(source.clone()).is_ok());
        assert!(is_added, "`MAX_SOURCES` is too small");
    }

    fn sources(&self) -> impl Iterator<Item = &Arc<dyn KnowsSenders>> {
        self.sources.iter().map_while(OnceLock::get)
    }

    /// Whether any user at all may be banned.
    pub fn has_bans(&self) -> bool {
        self.sources().any(|source| source.has_bans())
    }

    /// The ban on this user, unless they are trusted here.
    pub fn ban_on(&self, user: &str) -> Option<Listing> {
        self.unlisted.find(user, || {
            let ban = self.sources().find_map(|source| source.ban_on(user))?;
            (!self.is_trusted(user)).then_some(ban)
        })
    }

    /// Users for whom `ban_on` has found nothing since the last change.
    pub fn unlisted_users(&self) -> &UnlistedUsers {
        &self.unlisted
    }

    /// Forgets what `ban_on` has found. It is called once the change shows in the features' answers.
    pub fn note_change(&self) {
        self.unlisted.clear();
    }

    /// Whether any feature trusts the user.
    pub fn is_trusted(&self, user: &str) -> bool {
        self.sources().any(|source| source.is_trusted(user))
    }
}
