//! Which moderators an event rings for although it is spam: those who could act on it for others.
//! A user who only looks like one, as in a direct chat, is its victim.

use std::time::Duration;

use ruma_common::{OwnedRoomId, RoomId};
use tokio::time::timeout;

use super::{Suppression, power_levels::RoomPower};
use crate::{context::Context, homeserver::Cache, matrix::Result};

const MAX_ROOMS: u64 = 10_000;
/// A third member can join at any time, so a direct chat is soon looked at again.
const FRESH: Duration = Duration::from_secs(2);
const GROUP_LIFETIME: Duration = Duration::from_secs(600);

/// Whether rooms have more than two members.
pub struct RoomSizes {
    fresh: Cache<OwnedRoomId, bool>,
    groups: moka::sync::Cache<OwnedRoomId, ()>,
}

impl RoomSizes {
    /// Starts with no room's size.
    pub fn new(context: &Context) -> Self {
        let groups = moka::sync::Cache::builder().max_capacity(MAX_ROOMS);
        Self {
            fresh: Cache::new("room_sizes", MAX_ROOMS, FRESH, &context.metrics),
            groups: groups.time_to_live(GROUP_LIFETIME).build(),
        }
    }
}

/// The users who have a level of their own with which they can ban the sender. There are none in a
/// room that the sender made, since the sender chose who has power there.
fn able_to_ban<'a>(power: &'a RoomPower, sender: &str) -> Vec<&'a str> {
    if power.creator == sender {
        return Vec::new();
    }
    let is_able = |user: &&str| power.can_ban(user) && power.level(user) > power.level(sender);
    power.listed_users().filter(is_able).collect()
}

impl Suppression {
    /// The local moderators whom spam from this sender still notifies.
    pub(super) async fn moderators_to_spare(
        &self,
        room: &RoomId,
        sender: &str,
    ) -> Result<Vec<String>> {
        let (power, service) = tokio::try_join!(
            self.rooms.power_levels.get(room),
            self.context.homeserver.service_account()
        )?;
        let mut moderators = able_to_ban(&power, sender);
        moderators.retain(|user| service.shares_server_with(user));
        moderators.sort_unstable();
        moderators.dedup();
        // A room that a listed account made is as good as the sender's own.
        let is_spammers_room = self.context.sender_rules.ban_on(&power.creator).is_some();
        if moderators.is_empty() || is_spammers_room || self.is_group(room).await == Some(false) {
            return Ok(Vec::new());
        }
        Ok(moderators.into_iter().map(str::to_owned).collect())
    }

    /// Whether the room has more than two members. It is `None` if Synapse does not say in time.
    pub(super) async fn is_group(&self, room: &RoomId) -> Option<bool> {
        let sizes = &self.rooms.sizes;
        let members = self.rooms.members.known(room);
        if sizes.groups.contains_key(room) || members.is_some_and(|it| it.names.read().len() > 2) {
            return Some(true);
        }
        let read = async { Ok(self.context.homeserver.known_members(room).await?.len() > 2) };
        let lookup = timeout(self.other_rooms_timeout(), sizes.fresh.get_or(room, read));
        let is_group = lookup.await.ok()?.ok()?;
        if is_group {
            sizes.groups.insert(room.to_owned(), ());
        }
        Some(is_group)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::matrix::{
        StateEvent,
        names::{CREATE, POWER_LEVELS},
    };

    #[test]
    fn a_moderator_is_one_who_outranks_the_sender_in_a_room_of_someone_elses() {
        for (creator, levels, expected) in [
            ("@owner", json!({ "users": { "@user": 50 } }), true),
            ("@owner", json!({ "users": { "@user": 10 } }), false),
            (
                "@owner",
                json!({ "users": { "@user": 0 }, "ban": 0 }),
                false,
            ),
            (
                "@owner",
                json!({ "users": { "@user": 100, "@sender": 100 } }),
                false,
            ),
            (
                "@sender",
                json!({ "users": { "@user": 100, "@sender": 0 } }),
                false,
            ),
        ] {
            let power = RoomPower::of(&[
                StateEvent::example(CREATE, "", creator, json!({ "room_version": "11" })),
                StateEvent::example(POWER_LEVELS, "", creator, levels.clone()),
            ]);
            assert_eq!(
                able_to_ban(&power, "@sender").contains(&"@user"),
                expected,
                "{levels}"
            );
        }
    }
}
