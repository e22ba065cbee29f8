//! Meowlnir's unbans, with which a list spares someone from its own bans.
//!
//! As in Meowlnir, a rule that names its target goes before a glob, and the rules for users, servers
//! and rooms are judged apart. Where a ban and an unban are alike in that, the unban wins. No list
//! can lift another's bans, or one that is taken over could switch off the rest.

use std::sync::Arc;

use ruma_common::RoomId;

use super::{
    index::Index,
    rule::{Kind, Rule},
    subject::Subject,
};

/// The unbans of one list.
pub struct Unbans {
    users: Index,
    servers: Index,
    rooms: Index,
}

impl Unbans {
    /// Indexes the unbans among a list's rules.
    pub fn new<'a>(rules: impl Iterator<Item = &'a Arc<Rule>>) -> Self {
        let unbans = Vec::from_iter(rules.filter_map(|rule| rule.as_unban()).map(Arc::new));
        let index = |kind| {
            let of_kind = unbans.iter().filter(|rule| rule.kind == kind);
            Index::of_unbans(kind, of_kind.cloned())
        };
        Self {
            users: index(Kind::User),
            servers: index(Kind::Server),
            rooms: index(Kind::Room),
        }
    }

    /// Those of one kind.
    pub fn index(&self, kind: Kind) -> &Index {
        match kind {
            Kind::User => &self.users,
            Kind::Server => &self.servers,
            Kind::Room => &self.rooms,
        }
    }

    /// How many apply.
    pub fn count(&self) -> usize {
        let indexes = [&self.users, &self.servers, &self.rooms];
        indexes.into_iter().flat_map(Index::in_force).count()
    }

    /// Whether an ID is spared from a ban of this list that matches it.
    pub fn lift(&self, ban: &Rule, subject: &Subject) -> bool {
        let unban = self.index(ban.kind).find(subject);
        unban.is_some_and(|unban| ban.is_glob() || !unban.is_glob())
    }

    /// Whether a room is spared from a ban that matches `name`, which is its ID or an alias.
    pub fn lift_for_room(&self, ban: &Rule, room: &RoomId, name: &str) -> bool {
        let is_spared = |name| self.lift(ban, &Subject::new(Kind::Room, name));
        !self.rooms.entries().is_empty() && (is_spared(name) || is_spared(room.as_str()))
    }
}
