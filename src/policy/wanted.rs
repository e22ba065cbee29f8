//! Works out which rooms a list's rules mean.
//!
//! A glob or a hash does not say which rooms it means. It is tried on the rooms that Synapse knows,
//! and on each room that a join or an invite is about to bring in.

use std::collections::{BTreeMap, BTreeSet};

use ruma_common::{OwnedRoomId, RoomId, RoomOrAliasId};

use super::{
    Policy,
    rule::{Kind, MAX_ENTITY_BYTES, Rule},
    snapshot::{ListRules, Snapshot},
    subject::Subject,
};
use crate::{homeserver::KnownRoom, matrix::is_manageable_room_id};

/// The most of the service's rooms that are shown for one list.
const MAX_SERVICE_ROOMS: usize = 100;

/// The rooms that one list's rules mean, without the local exceptions.
#[derive(Default)]
pub struct Wanted {
    pub rooms: BTreeSet<OwnedRoomId>,
    /// Those that are left out for being the service's own, each with the entity that matched.
    pub service_rooms: BTreeMap<OwnedRoomId, String>,
}

impl Policy {
    /// The rooms that the list means, among those that it names and `candidates`.
    pub(super) fn rooms_wanted_by<'a>(
        &self,
        snapshot: &Snapshot,
        list: &ListRules,
        candidates: impl Iterator<Item = &'a KnownRoom>,
    ) -> Wanted {
        let mut wanted = Wanted::default();
        let mut add = |room: &RoomId, rule: &Rule| {
            let id = room.as_str();
            let can_be_blocked = id.len() <= MAX_ENTITY_BYTES && is_manageable_room_id(id);
            if !can_be_blocked || snapshot.settings.exceptions.cover(Kind::Room, id) {
                return;
            }
            if !snapshot.is_service_room(&self.context, room) {
                wanted.rooms.insert(room.to_owned());
            } else if wanted.service_rooms.len() < MAX_SERVICE_ROOMS {
                wanted.service_rooms.insert(room.to_owned(), rule.label());
            }
        };
        for rule in list.rooms.in_force() {
            let Some(name) = rule.literal() else {
                continue;
            };
            let pinned = self.aliases.get(name);
            let by_alias = pinned.as_ref().map(|room| -> &RoomId { room });
            if let Some(room) = <&RoomId>::try_from(name).ok().or(by_alias)
                && !list.unbans.lift_for_room(rule, room, name)
            {
                add(room, rule);
            }
        }
        if list.counts.indirect_rooms > 0 {
            for room in candidates {
                let alias = room.canonical_alias.as_deref();
                if let Some(rule) = indirect_rule(list, &room.id, alias) {
                    add(&room.id, rule);
                }
            }
        }
        wanted
    }

    /// Whether a join or an invite is to be refused as if the room were blocked. `named` is how the
    /// request names the room.
    pub(super) fn keeps_out_of(&self, room: &RoomId, named: &RoomOrAliasId) -> bool {
        let snapshot = self.snapshot();
        let alias = named.is_room_alias_id().then_some(named.as_str());
        let is_listed = snapshot.lists_that_block().any(|list| {
            let quota = self.quotas.get(list.name());
            let is_waiting = quota.is_some_and(|quota| !quota.waiting.is_empty());
            !is_waiting && indirect_rule(list, room, alias).is_some()
        });
        // With a record, the room is either blocked in the ordinary way or unblocked by an admin.
        is_listed
            && self.context.room_blocks.get().list_block(room).is_none()
            && !snapshot
                .settings
                .exceptions
                .cover(Kind::Room, room.as_str())
            && !snapshot.is_service_room(&self.context, room)
    }
}

/// The glob or the hash that matches a room's ID or its alias, unless the list spares the room.
fn indirect_rule<'a>(list: &'a ListRules, room: &RoomId, alias: Option<&str>) -> Option<&'a Rule> {
    for name in [Some(room.as_str()), alias].into_iter().flatten() {
        if let Some(rule) = list.rooms.find(&Subject::new(Kind::Room, name))
            && rule.literal().is_none()
            && !list.unbans.lift_for_room(rule, room, name)
        {
            return Some(rule);
        }
    }
    None
}
