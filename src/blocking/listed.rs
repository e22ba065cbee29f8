//! Blocks that policy lists ask for. They are ordinary blocks in Synapse, with a record beside them
//! of who wants each, so that the end of a rule ends no admin's block.
//!
//! Each step is stored before Synapse is changed, so the work goes on from there after a kill.

use std::collections::{BTreeMap, BTreeSet};

use async_trait::async_trait;
use ruma_common::{OwnedRoomId, RoomId};
use serde::{Deserialize, Serialize};

use super::{Blocking, key};
use crate::{
    homeserver::Actor,
    matrix::{Error, Result},
    room_blocks::{BlocksRooms, ListBlock, ListBlockState},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Stage {
    /// Synapse is yet to be asked whether an admin has blocked the room already.
    Checking,
    Blocking,
    BlockedByLists,
    Unblocking,
    BlockedByAdmin,
    UnblockedByAdmin,
}

/// A room that lists want blocked, or that an admin has unblocked against a list. Its key is the
/// room's ID, which a list's rule keeps short.
#[derive(Clone, Serialize, Deserialize)]
pub struct ListedRoom {
    lists: BTreeSet<String>,
    stage: Stage,
    /// The account in whose name Synapse holds a block that lists have made.
    service_account: String,
}

/// Who wants a room blocked.
#[derive(Serialize)]
pub struct Blockers {
    /// The account that made the block, unless only lists want it.
    pub admin: Option<String>,
    /// The policy lists that want it, as the configuration names them.
    pub lists: Vec<String>,
}

/// The actor in the audit log for what these lists have caused.
fn audit_actor(lists: &BTreeSet<String>) -> String {
    format!("policy:{}", Vec::from_iter(lists.clone()).join(","))
}

impl Blocking {
    /// Who wants the room blocked. This reads only memory.
    pub fn blockers(&self, room: &str) -> Blockers {
        let by = self.blocks.get(&key(room)).map(|block| block.by.clone());
        let Some(listed) = self.listed.get(&key(room)) else {
            let lists = Vec::new();
            return Blockers { admin: by, lists };
        };
        let is_by_admin = matches!(listed.stage, Stage::Checking | Stage::BlockedByAdmin);
        Blockers {
            admin: by.filter(|by| is_by_admin || *by != listed.service_account),
            lists: listed.lists.iter().cloned().collect(),
        }
    }

    /// Records an admin's block or unblock of a room that lists have a part in. It is called before
    /// the change in Synapse, and again after it in case a list has come in between.
    pub(super) async fn note_admin_decision(&self, room: &RoomId, blocked: bool) -> Result<()> {
        let note = |listed: Option<ListedRoom>| {
            let stage = if blocked {
                Stage::BlockedByAdmin
            } else {
                Stage::UnblockedByAdmin
            };
            let listed = ListedRoom { stage, ..listed? };
            (!blocked || !listed.lists.is_empty()).then_some(listed)
        };
        self.listed.update(&key(room.as_str()), note).await?;
        Ok(())
    }

    /// Moves the record on, unless an admin has done so meanwhile. Returns the stage that it has now.
    async fn advance(&self, room: &RoomId, from: Stage, to: Stage) -> Result<Option<Stage>> {
        let change = |listed: Option<ListedRoom>| {
            let mut listed = listed?;
            if listed.stage == from {
                listed.stage = to;
            }
            Some(listed)
        };
        let listed = self.listed.update(&key(room.as_str()), change).await?;
        Ok(listed.map(|listed| listed.stage))
    }

    /// Changes the block in Synapse and in the sidecar's copy.
    async fn write_list_block(&self, room: &RoomId, blocked: bool) -> Result<()> {
        let homeserver = &self.context.homeserver;
        homeserver
            .set_blocked(Actor::Service, room, blocked)
            .await?;
        if self.reconcile(room).await? != blocked {
            return Err(Error::Upstream("a block has not changed in Synapse".into()));
        }
        if !blocked {
            self.end_ranges().await;
        }
        Ok(())
    }

    async fn block_for_lists(&self, room: &RoomId, lists: &BTreeSet<String>) -> Result<()> {
        let service = self.context.homeserver.service_account().await?;
        let record = |old: Option<ListedRoom>| {
            let mut listed = old.unwrap_or_else(|| ListedRoom {
                lists: BTreeSet::new(),
                stage: Stage::Checking,
                service_account: service.user().to_owned(),
            });
            listed.lists.clone_from(lists);
            if listed.stage == Stage::Unblocking {
                listed.stage = Stage::Blocking;
            }
            Some(listed)
        };
        let listed = self.listed.update(&key(room.as_str()), record).await?;
        let mut stage = listed.map(|listed| listed.stage);
        if stage == Some(Stage::Checking) {
            let next = if self.reconcile(room).await? {
                Stage::BlockedByAdmin
            } else {
                Stage::Blocking
            };
            stage = self.advance(room, Stage::Checking, next).await?;
        }
        if stage != Some(Stage::Blocking) {
            return Ok(());
        }

        if !self.reconcile(room).await? {
            let (store, actor) = (&self.context.store, audit_actor(lists));
            store.audit(&actor, "room.block", room.as_str()).await?;
            self.write_list_block(room, true).await?;
            self.context.metrics.decision("blocking", "blocked");
        }
        let stage = self
            .advance(room, Stage::Blocking, Stage::BlockedByLists)
            .await?;
        if stage == Some(Stage::UnblockedByAdmin) {
            self.write_list_block(room, false).await?;
        }
        Ok(())
    }

    /// The stage of a room that no list wants any more, going by what Synapse holds now.
    async fn stage_without_lists(&self, room: &RoomId, listed: &ListedRoom) -> Result<Stage> {
        let by = self.context.homeserver.blocked_by(room).await?;
        Ok(match (listed.stage, by) {
            (Stage::UnblockedByAdmin | Stage::BlockedByLists | Stage::BlockedByAdmin, None) => {
                Stage::UnblockedByAdmin
            }
            (_, None) => Stage::Unblocking,
            (Stage::Blocking | Stage::BlockedByLists | Stage::Unblocking, Some(by))
                if by == listed.service_account =>
            {
                Stage::Unblocking
            }
            (_, Some(_)) => Stage::BlockedByAdmin,
        })
    }

    async fn unblock_for_lists(&self, room: &RoomId) -> Result<()> {
        let key = key(room.as_str());
        let Some(listed) = self.listed.refresh(&key).await? else {
            return Ok(());
        };
        let next = self.stage_without_lists(room, &listed).await?;
        let stage = self.advance(room, listed.stage, next).await?;
        let is_blocked = self.reconcile(room).await?;
        let is_unblocking = is_blocked && stage == Some(Stage::Unblocking);
        if is_unblocking {
            let (store, actor) = (&self.context.store, audit_actor(&listed.lists));
            store.audit(&actor, "room.unblock", room.as_str()).await?;
            self.write_list_block(room, false).await?;
            self.context.metrics.decision("blocking", "unblocked");
        }

        // An admin's unblock stays on record, or a list could undo it by writing its rule anew.
        let mut last_stage = None;
        let finish = |listed: Option<ListedRoom>| {
            let mut listed = listed?;
            last_stage = Some(listed.stage);
            listed.lists.clear();
            (listed.stage == Stage::UnblockedByAdmin).then_some(listed)
        };
        self.listed.update(&key, finish).await?;
        if is_unblocking && last_stage == Some(Stage::BlockedByAdmin) {
            self.write_list_block(room, true).await?;
        }
        Ok(())
    }

    fn describe_listed(&self, room: &str, listed: &ListedRoom) -> ListBlock {
        let state = match listed.stage {
            Stage::Checking | Stage::Blocking | Stage::Unblocking => ListBlockState::Unfinished,
            // The copy also shows what an admin has done in Synapse directly.
            _ if self.blocks.contains(room) => ListBlockState::Blocked,
            _ => ListBlockState::Unblocked,
        };
        let lists = listed.lists.clone();
        ListBlock { lists, state }
    }
}

#[async_trait]
impl BlocksRooms for Blocking {
    async fn set_lists(&self, room: &RoomId, lists: &BTreeSet<String>) -> Result<()> {
        // A deletion blocks the room for a time, and decides at its end whether the block stays.
        if self.is_being_deleted(room.as_str()) {
            return Err(Error::Busy("The room is being deleted."));
        }
        if lists.is_empty() {
            self.unblock_for_lists(room).await
        } else {
            self.block_for_lists(room, lists).await
        }
    }

    fn list_block(&self, room: &RoomId) -> Option<ListBlock> {
        let listed = self.listed.get(room.as_str())?;
        Some(self.describe_listed(room.as_str(), &listed))
    }

    fn list_blocks(&self) -> BTreeMap<OwnedRoomId, ListBlock> {
        let mut blocks = BTreeMap::new();
        for (room, listed) in self.listed.entries() {
            if let Ok(id) = RoomId::parse(&room) {
                blocks.insert(id, self.describe_listed(&room, &listed));
            }
        }
        blocks
    }

    fn refusal(&self) -> Error {
        Blocking::refusal(self)
    }
}
