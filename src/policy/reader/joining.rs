//! Finds the room that holds a list now, and has the service account in it.

use std::time::Duration;

use bytes::Bytes;
use ruma_common::{OwnedRoomId, RoomId, RoomOrAliasId};
use tokio::time::{Instant, timeout};

use super::Reader;
use crate::{
    json::Json,
    matrix::{Error, Result, names::MEMBER, server_of},
    policy::{audit_actor, stored::ListRecord, watch::TOMBSTONE},
};

/// Where a tombstone says whether its upgrade is a `move` or a `transition`.
const UPGRADE_TYPE: &str = "org.matrix.msc4321.policy_room_upgrade_type";
/// How many upgrades are followed in one read, and how many earlier rooms are remembered.
const MAX_UPGRADES: usize = 5;
/// How many upgrades that were followed earlier are checked in one read.
const MAX_EARLIER_UPGRADES: usize = 20;
/// This ends a contest with a bot that removes the service account each time that it joins.
const MAX_JOINS_PER_HOUR: usize = 10;
const HOUR: Duration = Duration::from_secs(3600);
/// The longest wait for an alias's server, where the room is known from before.
const ALIAS_TIMEOUT: Duration = Duration::from_secs(5);

/// The room from which a list is to be read.
pub struct Joined {
    pub room: OwnedRoomId,
    /// Why a newer room is not read instead.
    pub problem: Option<String>,
    /// The rooms that it has replaced while the list was followed, newest first.
    pub earlier_rooms: Vec<OwnedRoomId>,
}

/// What a tombstone says.
struct Successor {
    room: OwnedRoomId,
    /// The server that has upgraded the room, and so is in the new one.
    server: String,
    /// Whether the old room's rules go on beside the new one's, as MSC4321 lets keepers say.
    is_transition: bool,
}

impl Reader {
    /// Joins the room that the list's name leads to, and each room that has replaced it.
    pub(super) async fn join_list(&mut self) -> Result<Joined> {
        let settings = self.policy.settings();
        let list = settings.list(&self.name);
        let list = list.ok_or(Error::Busy("The list is no longer configured."))?;
        let record = self.policy.stored.list(&self.name);
        let resolved = self.resolve(&list.room, &record).await?;
        if record.resolved_to.is_none() {
            // Stored before the join, which would fail for as long as another list blocks the room.
            let note = |record: &mut ListRecord| record.resolved_to = Some(resolved.clone());
            self.policy.stored.change_list(&self.name, note).await?;
        }
        let mut room = resolved.clone();
        if let Some(followed) = &record.room_id
            && record.resolved_to.as_ref() == Some(&resolved)
            && self.may_lead_to(&resolved, followed).await?
        {
            room = followed.clone();
        }
        self.watch(&room, &resolved);
        // An alias tells Synapse which servers are in the room.
        let name = if room == resolved {
            list.room.clone()
        } else {
            room.clone().into()
        };
        self.join(&room, &name, &list.via).await?;

        let (mut problem, mut passed) = (None, Vec::new());
        for _ in 0..MAX_UPGRADES {
            let Some(next) = self.successor(&room).await? else {
                break;
            };
            self.inbox.watch_also(&next.room);
            let via = [list.via.clone(), vec![next.server]].concat();
            if let Err(error) = self.join(&next.room, (&*next.room).into(), &via).await {
                problem = Some(format!(
                    "the room that replaces it cannot be joined: {error}"
                ));
                break;
            }
            passed.insert(0, std::mem::replace(&mut room, next.room));
            self.watch(&room, &resolved);
        }
        // An upgrade moves the alias, which then leads past the old room.
        passed.extend(record.room_id.iter().chain(&record.earlier_rooms).cloned());
        passed.push(resolved.clone());
        let earlier_rooms = self.replaced_by(&room, passed).await?;

        if record.room_id.as_ref() != Some(&room) {
            let (store, actor) = (&self.policy.context.store, audit_actor(&self.name));
            store.audit(&actor, "policy.follow", room.as_str()).await?;
        }
        let note = |record: &mut ListRecord| {
            record.resolved_to = Some(resolved.clone());
            record.room_id = Some(room.clone());
            record.earlier_rooms.clone_from(&earlier_rooms);
        };
        self.policy.stored.change_list(&self.name, note).await?;
        Ok(Joined {
            room,
            problem,
            earlier_rooms,
        })
    }

    /// Those of these rooms whose tombstones lead to `room`. They are watched from now on, since
    /// keepers can mark an upgrade later.
    async fn replaced_by(
        &self,
        room: &RoomId,
        rooms: Vec<OwnedRoomId>,
    ) -> Result<Vec<OwnedRoomId>> {
        let mut replaced = Vec::new();
        for earlier in rooms {
            let is_new = earlier != room && !replaced.contains(&earlier);
            if is_new && replaced.len() < MAX_UPGRADES && self.may_lead_to(&earlier, room).await? {
                self.inbox.watch_also(&earlier);
                replaced.push(earlier);
            }
        }
        Ok(replaced)
    }

    /// The state of an earlier room, if its upgrade is marked as a transition.
    pub(super) async fn state_in_transition(&mut self, room: &RoomId) -> Result<Option<Bytes>> {
        let successor = self.successor(room).await?;
        let Some(successor) = successor.filter(|it| it.is_transition) else {
            return Ok(None);
        };
        // A former member would get the state as it was when they left.
        self.join(room, room.into(), &[successor.server]).await?;
        self.homeserver.whole_state_as_service(room).await.map(Some)
    }

    /// Watches the room that is read, and the one that the name leads to, whose tombstone can change.
    fn watch(&self, room: &RoomId, resolved: &RoomId) {
        self.inbox.watch_only(room);
        if room != resolved {
            self.inbox.watch_also(resolved);
        }
    }

    /// Whether the tombstones still lead from `first` to `last`, as far as the service account can
    /// see. Keepers who get their list back from an intruder take the intruder's tombstone away.
    async fn may_lead_to(&self, first: &RoomId, last: &RoomId) -> Result<bool> {
        if first == last || !self.is_joined(first).await? {
            return Ok(true);
        }
        let mut room = first.to_owned();
        for _ in 0..MAX_EARLIER_UPGRADES {
            let Some(next) = self.successor(&room).await? else {
                return Ok(false);
            };
            if next.room.as_str() == last.as_str() {
                return Ok(true);
            }
            let membership = self.membership(&next.room).await?;
            match membership.as_deref() {
                Some("join") => room = next.room,
                // It has been removed from a room on the way, and cannot see that one's tombstone.
                Some("leave" | "ban") => return Ok(true),
                _ => return Ok(false),
            }
        }
        Ok(true)
    }

    /// The room that the name leads to. While an alias's server is away, it is the one from before.
    async fn resolve(&self, name: &RoomOrAliasId, record: &ListRecord) -> Result<OwnedRoomId> {
        let lookup = self.homeserver.resolve(name);
        let Some(earlier) = &record.resolved_to else {
            let unknown = || Error::Upstream("no room has this alias".into());
            return lookup.await?.ok_or_else(unknown);
        };
        match timeout(ALIAS_TIMEOUT, lookup).await {
            Ok(Ok(Some(room))) => Ok(room),
            _ => Ok(earlier.clone()),
        }
    }

    async fn is_joined(&self, room: &RoomId) -> Result<bool> {
        Ok(self.membership(room).await?.as_deref() == Some("join"))
    }

    /// The service account's membership, if it has ever been in the room.
    async fn membership(&self, room: &RoomId) -> Result<Option<String>> {
        let service = self.policy.context.homeserver.service_account().await?;
        let lookup = self
            .homeserver
            .state_event_as_service(room, MEMBER, service.user());
        let event = match lookup.await {
            Ok(Some(event)) => event,
            Err(error) if !error.has_status(&[403]) => return Err(error),
            _ => return Ok(None),
        };
        let membership = Json::parse(&event)?.path(&["content", "membership"]);
        Ok(membership.and_then(Json::as_str).map(String::from))
    }

    /// Joins `room` under the given name, unless the service account is in it.
    async fn join(&mut self, room: &RoomId, name: &RoomOrAliasId, via: &[String]) -> Result<()> {
        if self.is_joined(room).await? {
            return Ok(());
        }
        self.joins.retain(|at| at.elapsed() < HOUR);
        if self.joins.len() >= MAX_JOINS_PER_HOUR {
            return Err(Error::Busy(
                "the service account keeps being removed from it",
            ));
        }
        let joined = self.homeserver.join_as_service(name, via).await?;
        self.joins.push(Instant::now());
        if *joined != *room {
            return Err(Error::Busy("its alias has just moved to another room"));
        }
        Ok(())
    }

    async fn successor(&self, room: &RoomId) -> Result<Option<Successor>> {
        let lookup = self.homeserver.state_event_as_service(room, TOMBSTONE, "");
        let Some(event) = lookup.await? else {
            return Ok(None);
        };
        let event = Json::parse(&event)?;
        let replacement = event.path(&["content", "replacement_room"]);
        let Some(Ok(room)) = replacement.and_then(Json::as_str).map(RoomId::parse) else {
            return Ok(None);
        };
        let server = server_of(&event.text("sender").unwrap_or_default()).to_owned();
        let upgrade_type = event
            .path(&["content", UPGRADE_TYPE])
            .and_then(Json::as_str);
        let is_transition = upgrade_type.is_some_and(|it| it == "transition");
        Ok(Some(Successor {
            room,
            server,
            is_transition,
        }))
    }
}
